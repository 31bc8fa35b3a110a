//! Volumes, admission control and disk and link schedules for Cadmus.

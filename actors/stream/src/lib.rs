//! Stream control agents and smoothing for Cadmus.

//! Name, file and directory servers for Cadmus.

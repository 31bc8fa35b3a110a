//! Client parts, units and the client library of Cadmus.

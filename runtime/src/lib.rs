//! Typed actor addresses over QUIC, identity and the cycle clock for Cadmus.

mod workers;

pub use workers::Workers;

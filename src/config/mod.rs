//! The TOML files that describe a node and a client. `docs/configuration.md` lists every key.

mod address;
mod client;
mod cluster;
mod document;
mod error;
mod schema;
mod text;

pub use address::Endpoint;
pub use client::ClientFile;
pub use error::ConfigError;
pub use text::read_text;

//! The TOML files that describe a node and a client. `docs/configuration.md` lists every key.

mod address;
mod client;
mod cluster;
mod document;
mod error;
mod hardware;
mod node;
mod node_file;
mod schema;
#[cfg(test)]
mod tests;
mod text;

pub use address::Endpoint;
pub use client::ClientFile;
pub use error::ConfigError;
pub use hardware::Hardware;
pub use node::{CpuOverrides, DiskOverrides, DiskSettings, GatewaySettings, NodeConfig};
pub use node_file::real_path;
pub use text::read_text;

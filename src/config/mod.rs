//! The TOML files that describe a node and a client. `docs/configuration.md` lists every key.

mod address;
mod client;
mod cluster;
mod control_group;
mod document;
mod error;
mod hardware;
mod interface;
mod links;
mod node;
mod node_file;
mod schema;
mod secrets;
#[cfg(test)]
mod tests;
mod text;

pub use address::Endpoint;
pub use cadmus_gateway::{Network, NetworkError, SharedLink};
pub use cadmus_repair::RepairConfig;
pub use cadmus_storage::{CpuProfile, DiskModel, DiskOrder, DiskProfile, LogicalZones, Reserves, Zone};
pub use client::ClientFile;
pub(crate) use control_group::{ControlGroups, CpuQuota};
pub use error::ConfigError;
pub use hardware::Hardware;
pub use node::{CpuOverrides, DiskOverrides, DiskSettings, GatewaySettings, NodeConfig};
pub use secrets::SecretFiles;
// The command shares these two with the library.
#[doc(hidden)]
pub use {node_file::real_path, text::read_text};

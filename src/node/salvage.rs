//! Salvages the tables of a stopped node's volumes.

use cadmus_protocol::{DiskNo, ServerId};
use cadmus_storage::{Salvage, VolumeConfig};

use super::NodeError;
use super::state::StateFolder;
use crate::config::NodeConfig;

/// Makes new tables for each disk whose own are damaged, from what can still be read of them, and lists those disks.
///
/// The node must not be running. This blocks. A panic in reading a damaged page is caught, but the process's
/// panic hook sees it.
pub fn salvage(config: &NodeConfig) -> Result<Vec<(DiskNo, Salvage)>, NodeError> {
    let _lock = StateFolder::open(config)?;
    let mut salvaged = Vec::new();
    for disk in &config.disks {
        let server = ServerId { node: config.id, disk: disk.number };
        let volume = VolumeConfig {
            device: disk.device.clone(),
            ..VolumeConfig::new(server, config.credentials.cluster(), &disk.path)
        };
        salvaged.extend(cadmus_storage::salvage(&volume)?.map(|salvage| (disk.number, salvage)));
    }
    Ok(salvaged)
}

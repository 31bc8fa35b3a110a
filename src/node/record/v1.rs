//! Version 1 of each file in the state folder.

use std::collections::BTreeMap;

use cadmus_protocol::{DiskNo, NodeId, VolumeId};
use cadmus_storage::CpuProfile;
use serde::{Deserialize, Serialize};

use super::Record;

/// Whose the folder is, and the volume that was last seen on each disk.
#[derive(Serialize, Deserialize)]
pub(crate) struct Identity {
    pub(crate) cluster: u64,
    pub(crate) node: NodeId,
    pub(crate) volumes: BTreeMap<DiskNo, VolumeId>,
}

impl Record for Identity {
    const FILE: &'static str = "identity.json";
    const VERSION: u32 = 1;
    /// Without it, a disk that is not mounted would be taken for a new one.
    const IS_DISPOSABLE: bool = false;
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredCpu {
    pub(crate) conditions: Conditions,
    pub(crate) profile: CpuProfile,
}

/// What changes the costs several times over. Figures that were measured under others are not used.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Conditions {
    pub(crate) debug_build: bool,
    /// Loopback carries far larger packets than Ethernet.
    pub(crate) loopback: bool,
}

impl Record for StoredCpu {
    const FILE: &'static str = "cpu.json";
    const VERSION: u32 = 1;
}

/// Whether any of the stored figures may have been measured while other programs were at work.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct CalibrationStatus {
    pub(crate) busy: bool,
}

impl Record for CalibrationStatus {
    const FILE: &'static str = "calibration.json";
    const VERSION: u32 = 1;
}

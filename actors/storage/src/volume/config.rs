//! What a volume is opened with, and why that can fail.

use std::io;
use std::path::PathBuf;

use cadmus_protocol::{ByteSize, ServerId, VolumeId};

use super::LogicalZones;
use crate::disk::DiskModel;

/// Where a volume is and whose it should be.
#[derive(Clone, Debug)]
pub struct VolumeConfig {
    /// The storage server that it belongs to.
    pub server: ServerId,
    /// The fingerprint of the cluster's authority.
    pub cluster: u64,
    /// Its folder.
    pub path: PathBuf,
    /// A block device for the data. The tables stay in the folder.
    pub device: Option<PathBuf>,
    /// The most that its pieces may take, if less than the disk holds.
    pub capacity: Option<ByteSize>,
    /// The drive whose timing and capacity it imitates.
    pub emulate: Option<DiskModel>,
    /// The zones over which new blocks go round.
    pub zones: LogicalZones,
    /// The volume that the node saw here last time.
    pub expected: Option<VolumeId>,
    /// Whether an empty disk in the place of the expected volume is its replacement.
    pub adopt_empty: bool,
}

impl VolumeConfig {
    /// A volume in `path` that is made if there is none, with no limit and no emulation.
    pub fn new(server: ServerId, cluster: u64, path: impl Into<PathBuf>) -> Self {
        Self {
            server,
            cluster,
            path: path.into(),
            device: None,
            capacity: None,
            emulate: None,
            zones: LogicalZones::default(),
            expected: None,
            adopt_empty: false,
        }
    }
}

/// Why a volume cannot be opened. Nothing stored has been changed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum VolumeError {
    /// There is nothing where a volume used to be.
    #[error(
        "{path} is empty but held {expected}: mount the disk, or pass --adopt-empty-disks if it was replaced"
    )]
    MissingMount {
        /// The folder or device.
        path: PathBuf,
        /// The volume that was there.
        expected: VolumeId,
    },
    /// The volume is another than the one that was here.
    #[error("{path} holds {found} and not {expected}: the wrong disk is mounted")]
    WrongDisk {
        /// The folder or device.
        path: PathBuf,
        /// The volume that was there.
        expected: VolumeId,
        /// The volume that is there.
        found: VolumeId,
    },
    /// The volume belongs to another storage server of this cluster.
    #[error("{path} holds the volume of {found} and not of {expected}: the wrong disk is mounted")]
    OtherServer {
        /// The folder or device.
        path: PathBuf,
        /// The server that opened it.
        expected: ServerId,
        /// The server that it belongs to.
        found: ServerId,
    },
    /// The volume belongs to another cluster.
    #[error("{0} holds a volume of another cluster")]
    OtherCluster(PathBuf),
    /// The volume was written by a newer release.
    #[error("the volume in {path} has format version {found}, and this release reads up to version {known}")]
    NewerFormat {
        /// The folder or device.
        path: PathBuf,
        /// Its version.
        found: u32,
        /// The newest version that this release reads.
        known: u32,
    },
    /// Another process has the volume open, or the device is mounted.
    #[error("{0} is in use by another process")]
    InUse(PathBuf),
    /// The data file or device holds something else, which is not overwritten.
    #[error("{0} holds data that is not a volume: zero its first mebibyte if it may be overwritten")]
    Foreign(PathBuf),
    /// Part of the volume is missing or makes no sense.
    #[error("the volume in {path} is damaged: {cause}")]
    Damaged {
        /// The folder or device.
        path: PathBuf,
        /// What is wrong.
        cause: String,
    },
    /// The system refused.
    #[error("cannot open the volume in {path}: {cause}")]
    Io {
        /// The folder or device.
        path: PathBuf,
        /// What the system reported.
        cause: io::Error,
    },
}

//! Opens a node's volumes, and checks each against what the node saw there last.

use cadmus_protocol::{ServerId, VolumeId};
use cadmus_runtime::Workers;
use cadmus_storage::{Volume, VolumeConfig};

use super::NodeError;
use super::state::StateFolder;
use crate::config::NodeConfig;

/// The deepest queue that calibration chooses.
const MEASURED_DEPTH: usize = 8;
/// The threads that work on a volume's tables may take.
const TABLE_THREADS: usize = 3;

/// Opens every disk of `config`, in its order, and formats those that are new.
///
/// A replacement is recorded at once. A disk's first volume waits for [`remember`], so that a first start which is
/// given up does not leave the node expecting it.
pub(super) async fn open(
    config: &NodeConfig,
    state: &mut StateFolder,
    workers: impl Fn(&str, usize) -> Workers,
    random: impl Fn() -> u64,
) -> Result<Vec<Volume>, NodeError> {
    let mut volumes = Vec::new();
    for disk in &config.disks {
        let volume = VolumeConfig {
            server: ServerId { node: config.id, disk: disk.number },
            cluster: config.credentials.cluster(),
            path: disk.path.clone(),
            device: disk.device.clone(),
            capacity: disk.capacity,
            emulate: disk.emulate,
            zones: disk.zones,
            expected: state.volume_on(disk.number),
            adopt_empty: config.adopt_empty_disks,
        };
        let threads = TABLE_THREADS + disk.overrides.queue_depth.unwrap_or(MEASURED_DEPTH);
        let volume =
            Volume::open(volume, workers(&disk.number.to_string(), threads), VolumeId(random())).await?;
        if state.volume_on(disk.number).is_some() {
            state.remember_volume(disk.number, volume.id())?;
        }
        volumes.push(volume);
    }
    Ok(volumes)
}

/// Records the volumes, which must be done before anything is stored on them.
pub(super) fn remember(volumes: &[Volume], state: &mut StateFolder) -> Result<(), NodeError> {
    volumes.iter().try_for_each(|volume| state.remember_volume(volume.server().disk, volume.id()))
}

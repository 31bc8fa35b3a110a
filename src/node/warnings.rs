//! Tells the operator what admission cannot know about the host, and which setting mends that.

use cadmus_runtime::Host;
use cadmus_storage::Volume;

use crate::config::{DiskSettings, NodeConfig};

pub(super) fn log(config: &NodeConfig, host: &Host, volumes: &[Volume]) {
    if let Some(address) = config.outward_address().filter(|_| config.link_rate.is_none()) {
        tracing::warn!(
            "the speed of the link at {address} is unknown, as it is for veth, tun, bridge and most virtual and \
             wireless devices, so streams are admitted as if it had no limit; set `link_rate`"
        );
    }
    if let Some(warning) = host.socket_buffer_warning() {
        tracing::warn!("{warning}");
    }
    for (settings, volume) in config.disks.iter().zip(volumes) {
        log_file_system(settings, volume);
    }
}

/// Says so if the disk cannot be measured through its file system.
pub(super) fn log_file_system(settings: &DiskSettings, volume: &Volume) {
    let DiskSettings { number, overrides, emulate, .. } = settings;
    if emulate.is_some() || (overrides.access_time.is_some() && overrides.transfer_rate.is_some()) {
        return;
    }
    let file_system = volume.file_system();
    if file_system.hides_disk {
        tracing::warn!(
            "{number} is on a file system ({}) that can answer reads from a cache, so it is taken for one hard disk; \
             set its `access_time`, `stroke_time`, `transfer_rate` and `queue_depth` to those of the real disks",
            file_system.name
        );
    } else if file_system.is_layered() {
        tracing::info!(
            "{number} is on {}, whose direct reads were seen to reach a device, so its calibration is used; \
             `access_time` and `transfer_rate` override it",
            file_system.name
        );
    }
}

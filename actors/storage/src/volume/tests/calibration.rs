//! Calibration of volumes that hold data. What it measures is tested on emulated drives, in `disk`.

use super::*;
use crate::volume::medium::Medium;
use crate::volume::mount::DATA_FILE;
use crate::{DiskProfile, Effort};

const BLOCK: u64 = 64 * KIB;

fn assert_usable(profile: &DiskProfile) {
    assert!(profile.access > Duration::ZERO && profile.write_factor >= 1.0, "{profile:?}");
    assert!(
        profile.queue_depth >= 2 && profile.transfer_time(0, ByteSize::mib(1)) > Duration::ZERO,
        "{profile:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn the_first_profile_is_measured_harmlessly_and_kept_across_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    let volume = open(config(folder.path())).await.unwrap();
    put(&volume, A, BLOCK, &blocks(4, BLOCK, 1)).await.unwrap();
    volume.open_piece(B, unit(BLOCK), ByteSize(BLOCK)).await.unwrap();
    volume.write(B, block(0, BLOCK, 2)).await.unwrap();

    let profile = volume.profile().await.unwrap();
    assert_usable(&profile);
    volume.sync_piece(B, None).await.unwrap();
    assert_eq!(volume.space().used.0, 5 * BLOCK);
    assert!(folder.path().join(DATA_FILE).metadata().unwrap().len() < MIB);
    drop(volume);

    let volume = open(config(folder.path())).await.unwrap();
    assert_eq!(volume.profile().await.unwrap(), profile);
    assert_eq!(get(&volume, A).await.unwrap(), blocks(4, BLOCK, 1));
    assert_eq!(get(&volume, B).await.unwrap(), blocks(1, BLOCK, 2));
}

#[tokio::test]
async fn a_device_is_measured_around_its_pieces_however_full_it_is() {
    for count in [0, 20, 64] {
        let disk = MemoryDisk::device(vec![0; (4 * KIB + 64 * BLOCK) as usize]);
        let volume = disk.mount().unwrap();
        put(&volume, A, BLOCK, &blocks(count, BLOCK, 1)).await.unwrap();
        assert_usable(&volume.calibrate(Effort::Quick).await.unwrap());
        assert_eq!(volume.space().used.0, u64::from(count) * BLOCK);
        assert_eq!(get(&volume, A).await.unwrap(), blocks(count, BLOCK, 1));
    }
}

#[tokio::test]
async fn a_failed_calibration_gives_its_space_back() {
    let disk = MemoryDisk::new();
    disk.data.set_largest(8 * MIB);
    let volume = disk.mount().unwrap();
    let second_write = disk.changes() + 2;
    disk.set_trouble(Some(Trouble { changes: second_write..second_write + 1, kind: io::ErrorKind::Other }));
    assert!(matches!(volume.calibrate(Effort::Thorough).await, Err(Error::Disk { .. })));
    assert_eq!(volume.space().used, ByteSize(0));
    assert!(disk.data.length().unwrap() < MIB);
}

#[tokio::test]
async fn a_calibration_that_is_dropped_stores_nothing_and_gives_its_space_back() {
    let disk = MemoryDisk::new();
    disk.data.set_largest(8 * MIB);
    let volume = disk.mount_with(config(Path::new("memory")), Workers::threads("test", 4)).unwrap();
    let (is_flushing, release) = disk.data.stall_next_sync();
    tokio::select! {
        _ = volume.calibrate(Effort::Thorough) => panic!("it did not wait for its flush"),
        _ = is_flushing => assert!(disk.data.length().unwrap() > MIB),
    }
    drop(release);
    volume.wind_down().await.unwrap();
    assert_eq!(volume.known_profile().await, Ok(None));
    assert!(disk.data.length().unwrap() < MIB);
}

#[tokio::test]
async fn a_calibration_of_a_newer_release_is_refused_by_its_version() {
    let volume = MemoryDisk::new().mount().unwrap();
    volume.store().tables.set_calibration(&2_u32.to_le_bytes()).unwrap();
    assert_eq!(
        volume.profile().await.unwrap_err().to_string(),
        "the disk calibration has format version 2, and this release reads up to version 1"
    );
}

#[tokio::test]
async fn a_volume_that_waits_for_a_turn_to_be_measured_goes_on_storing_and_shows_no_less_space() {
    let disk = MemoryDisk::new();
    disk.data.set_largest(64 * MIB);
    let volume = disk.mount_with(config(Path::new("memory")), Workers::threads("test", 4)).unwrap();
    let first_turn = tokio::sync::OnceCell::new();
    let next_turn = async |_| {
        let store = async || {
            put(&volume, A, BLOCK, &blocks(4, BLOCK, 1)).await.unwrap();
            assert_eq!(volume.space().used.0, 4 * BLOCK);
        };
        Ok(first_turn.get_or_init(store).await)
    };
    assert_usable(&volume.measure_in_turns(next_turn).await.unwrap());
    assert!(first_turn.initialized());
    assert_eq!(volume.known_profile().await, Ok(None));
    assert_eq!(volume.space().used.0, 4 * BLOCK);
    assert_eq!(get(&volume, A).await.unwrap(), blocks(4, BLOCK, 1));
}

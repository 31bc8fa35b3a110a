//! Emulated drives and injected faults, on virtual time.

use futures_util::{StreamExt, stream};
use tokio::time::{Instant, sleep, timeout};

use super::*;

const BLOCK: u64 = 64 * KIB;

async fn volume_with_blocks(emulate: Option<DiskModel>, count: u32) -> (Volume, Arc<Piece>) {
    let config = VolumeConfig { emulate, ..config(Path::new("memory")) };
    let volume = MemoryDisk::new().mount_with(config, Workers::inline()).unwrap();
    put(&volume, A, BLOCK, &blocks(count, BLOCK, 1)).await.unwrap();
    let piece = volume.piece(A).await.unwrap();
    (volume, piece)
}

async fn time_to_read(volume: &Volume, piece: &Arc<Piece>, depth: usize) -> Duration {
    let began = Instant::now();
    let mut reads =
        stream::iter(piece.blocks()).map(|(number, _)| volume.read(piece, number)).buffered(depth);
    while let Some(block) = reads.next().await {
        assert!(block.unwrap().is_intact());
    }
    began.elapsed()
}

#[tokio::test(start_paused = true)]
async fn an_emulated_disk_streams_real_bytes_at_its_rate_and_the_timer_adds_nothing() {
    let (volume, piece) = volume_with_blocks(Some(DiskModel::St12550n), 64).await;
    // A cylinder of the outer zone has 1,834 sectors, and takes 19 rotations and 181 sectors of skew.
    let rate = 1_834.0 * 512.0 / ((19.0 + 181.0 / 97.0) / 120.0);
    let streaming = Duration::from_secs_f64(64.0 * BLOCK as f64 / rate);
    for depth in [1, 2, 8] {
        let busy_before = volume.emulated_busy_time().unwrap();
        let taken = time_to_read(&volume, &piece, depth).await;
        assert!(taken.abs_diff(streaming) < Duration::from_millis(13), "{taken:?} against {streaming:?}");
        assert!(
            taken.abs_diff(volume.emulated_busy_time().unwrap() - busy_before) < Duration::from_millis(2)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_emulated_disk_has_the_capacity_and_profile_of_its_model() {
    let disk = MemoryDisk::new();
    disk.data.set_largest(u64::MAX);
    let config = VolumeConfig { emulate: Some(DiskModel::St12550n), ..config(Path::new("memory")) };
    let volume = disk.mount_with(config, Workers::inline()).unwrap();
    assert!(volume.space().free.0.abs_diff(2_139_000_000) < 2_000_000);
    assert_eq!(
        volume.open_piece(A, unit(BLOCK), ByteSize(2_150_000_000)).await,
        Err(Error::DiskFull(SERVER))
    );
    assert_eq!(volume.profile().await.unwrap().stroke, Duration::from_micros(13_911));
}

#[tokio::test(start_paused = true)]
async fn a_slowed_disk_takes_longer_until_it_is_restored() {
    for emulate in [Some(DiskModel::St12550n), None] {
        let (volume, piece) = volume_with_blocks(emulate, 32).await;
        let normal = time_to_read(&volume, &piece, 1).await;
        volume.faults().slow_down(10.0);
        let slowed = time_to_read(&volume, &piece, 1).await;
        let ratio = slowed.div_duration_f64(normal.max(Duration::from_millis(32)));
        assert!((9.5..=11.0).contains(&ratio), "{emulate:?}: {ratio}");
        volume.faults().slow_down(1.0);
        assert!(time_to_read(&volume, &piece, 1).await.abs_diff(normal) < Duration::from_millis(10));
    }
}

#[tokio::test(start_paused = true)]
async fn a_frozen_disk_answers_nothing_until_it_thaws() {
    for emulate in [Some(DiskModel::Hdd), None] {
        let (volume, piece) = volume_with_blocks(emulate, 1).await;
        volume.faults().freeze();
        assert!(timeout(Duration::from_secs(9), volume.erase(A)).await.is_err());
        let began = Instant::now();
        let read = async { (volume.read(&piece, BlockNo(0)).await, began.elapsed().as_secs()) };
        let thaw = async {
            sleep(Duration::from_secs(60)).await;
            volume.faults().thaw();
        };
        assert_eq!(tokio::join!(read, thaw).0, (Ok(block(0, BLOCK, 1)), 60));
    }
}

#[tokio::test(start_paused = true)]
async fn failing_reads_and_writes_are_disk_errors_until_they_stop() {
    for emulate in [Some(DiskModel::Hdd), None] {
        let (volume, piece) = volume_with_blocks(emulate, 1).await;
        volume.faults().fail_reads(true);
        let error = volume.read(&piece, BlockNo(0)).await.unwrap_err();
        assert_eq!(error.to_string(), "the disk node-1/disk-1 failed: injected read error");
        volume.faults().fail_reads(false);

        volume.open_piece(B, unit(BLOCK), ByteSize(BLOCK)).await.unwrap();
        volume.faults().fail_writes(true);
        assert!(matches!(volume.write(B, block(0, BLOCK, 2)).await, Err(Error::Disk { .. })));
        assert!(matches!(volume.erase(A).await, Err(Error::Disk { .. })));
        assert_eq!(get(&volume, A).await.unwrap(), blocks(1, BLOCK, 1));
        volume.faults().fail_writes(false);
        assert_eq!(put(&volume, B, BLOCK, &blocks(1, BLOCK, 2)).await, Ok(1));
        assert_eq!(volume.space().used.0, 2 * BLOCK);
    }
}

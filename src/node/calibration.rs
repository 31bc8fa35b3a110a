//! Measures what a node's work costs, and keeps the result.

mod neighbours;
mod repeat;
mod rounds;

use std::hint::black_box;
use std::time::Duration;

use cadmus_protocol::{BlockSize, Checksum, DiskNo};
use cadmus_runtime::{TransportCost, Workers, measure_transport, thread_time};
use cadmus_storage::{CpuProfile, DiskProfile, Effort, Volume};

pub(super) use self::repeat::maintain;
use super::activity::Activity;
use super::record::v1::{CalibrationStatus, Conditions, StoredCpu};
use super::state::StateFolder;
use super::{NodeError, disks, warnings};
use crate::config::NodeConfig;

const QUICK: Duration = Duration::from_millis(700);
const THOROUGH: Duration = Duration::from_secs(4);
const ETHERNET_MTU: u16 = 1500;
/// How often a starting node measures a disk that seems slow while other programs are at work.
const TRIES_AT_START: usize = 3;
/// A disk that writes a block within this time is not worth holding up the start for.
const FAST_WRITE: Duration = Duration::from_millis(5);

/// What [`calibrate`] measured and stored. A config's overrides are not applied to it.
#[derive(Clone, Debug)]
pub struct Calibration {
    /// The processor time that moving data takes.
    pub cpu: CpuProfile,
    /// The timing of each disk.
    pub disks: Vec<(DiskNo, DiskProfile)>,
}

impl Conditions {
    fn of(config: &NodeConfig) -> Self {
        Self { debug_build: cfg!(debug_assertions), loopback: config.advertise.ip().is_loopback() }
    }
}

impl CalibrationStatus {
    fn warn(&self) {
        if self.busy {
            tracing::warn!(
                "this node was measured while its machine was busy, and may admit fewer streams than it can carry; \
                 it measures itself again when it runs on a quiet machine, as `cadmus calibrate` does when it is stopped"
            );
        }
    }
}

/// Measures the CPU and each disk of a node that is not running, and stores the results for its next start.
///
/// If `stop` comes first there is no result. What has been measured by then is kept, and the disks' scratch space
/// is given back.
pub async fn calibrate(
    config: &NodeConfig,
    stop: impl Future<Output = ()>,
) -> Result<Option<Calibration>, NodeError> {
    let mut state = StateFolder::open(config)?;
    let volumes = disks::open(config, &mut state, Workers::threads, rand::random).await?;
    tokio::select! {
        biased;
        () = stop => {}
        calibration = measure_all(config, &state, &volumes) => return calibration.map(Some),
    }
    for volume in &volumes {
        volume.wind_down().await?;
    }
    Ok(None)
}

async fn measure_all(
    config: &NodeConfig,
    state: &StateFolder,
    volumes: &[Volume],
) -> Result<Calibration, NodeError> {
    // The mark stays if the measuring is cut short before it can be judged.
    state.write(&CalibrationStatus { busy: true })?;
    let before = Activity::now();
    let cpu = measure_and_store_cpu(state, Conditions::of(config), THOROUGH).await?;
    let mut disks = Vec::new();
    for (settings, volume) in config.disks.iter().zip(volumes) {
        let number = volume.server().disk;
        warnings::log_file_system(settings, volume);
        tracing::info!("measuring {number}");
        disks.push((number, volume.calibrate(Effort::Thorough).await?));
    }
    let status = CalibrationStatus { busy: Activity::now().was_shared_since(before) };
    state.write(&status)?;
    status.warn();
    Ok(Calibration { cpu, disks })
}

/// The figures that admission works with: the config's, else the stored ones, else those measured now.
pub(super) async fn profiles(
    config: &NodeConfig,
    state: &StateFolder,
    volumes: &[Volume],
) -> Result<(CpuProfile, Vec<DiskProfile>), NodeError> {
    let stored_cpu = known_cpu(config, state)?;
    let mut stored_disks = Vec::new();
    for (settings, volume) in config.disks.iter().zip(volumes) {
        stored_disks.push(match settings.overrides.complete() {
            Some(given) => Some(given),
            None => volume.known_profile().await?,
        });
    }
    let mut status = state.read::<CalibrationStatus>()?.unwrap_or_default();
    let is_measuring = stored_cpu.is_none() || stored_disks.contains(&None);
    if is_measuring {
        state.write(&CalibrationStatus { busy: true })?;
    }
    let before = Activity::now();
    let cpu = match stored_cpu {
        Some(stored) => stored,
        None => measure_and_store_cpu(state, Conditions::of(config), QUICK).await?,
    };
    let mut disks = Vec::new();
    for ((settings, volume), stored) in config.disks.iter().zip(volumes).zip(stored_disks) {
        let profile = match stored {
            Some(stored) => stored,
            None => measure_disk(volume, &mut status).await?,
        };
        disks.push(settings.overrides.apply(profile));
    }
    if is_measuring {
        status.busy |= Activity::now().was_shared_since(before);
        state.write(&status)?;
    }
    status.warn();
    Ok((config.cpu.apply(cpu), disks))
}

/// Other work only adds time, so of measurements that it has disturbed the best is nearest the truth.
async fn measure_disk(volume: &Volume, status: &mut CalibrationStatus) -> Result<DiskProfile, NodeError> {
    let mut measured = Vec::new();
    loop {
        let before = Activity::now();
        let latest = volume.calibrate(Effort::Quick).await?;
        if !Activity::now().was_shared_since(before) {
            return Ok(latest);
        }
        status.busy = true;
        measured.push(latest.clone());
        let best = DiskProfile::ranked(&measured, 0).unwrap_or(latest);
        if measured.len() == TRIES_AT_START || best.write_time(0, BlockSize::PLAIN.size()) <= FAST_WRITE {
            volume.store_profile(best.clone()).await?;
            return Ok(best);
        }
    }
}

fn known_cpu(config: &NodeConfig, state: &StateFolder) -> Result<Option<CpuProfile>, NodeError> {
    if let Some(given) = config.cpu.complete() {
        return Ok(Some(given));
    }
    let stored = state.read::<StoredCpu>()?.filter(|stored| stored.conditions == Conditions::of(config));
    Ok(stored.map(|stored| stored.profile))
}

async fn measure_and_store_cpu(
    state: &StateFolder,
    conditions: Conditions,
    time: Duration,
) -> Result<CpuProfile, NodeError> {
    tracing::info!("measuring the CPU");
    let profile = measure_cpu(conditions, time).await?;
    state.write(&StoredCpu { conditions, profile })?;
    Ok(profile)
}

async fn measure_cpu(conditions: Conditions, time: Duration) -> Result<CpuProfile, NodeError> {
    let transport =
        measure_transport(time, if conditions.loopback { u16::MAX } else { ETHERNET_MTU }).await?;
    let checksum = Workers::threads("calibration", 1).run(checksum_per_gb).await?;
    Ok(estimate(&transport, checksum))
}

/// Derives every cost from the two that are measured, erring on the high side.
fn estimate(transport: &TransportCost, checksum_per_gb: Duration) -> CpuProfile {
    /// One busy loopback connection is QUIC's best case. Many connections and a real driver cost more.
    const MARGIN: f64 = 1.5;
    /// A block is planned, read on another thread and sent: about the work of three small messages.
    const MESSAGES_PER_BLOCK: u32 = 3;
    CpuProfile {
        // A read without direct I/O is a copy, which takes about two passes over the bytes.
        read_per_gb: (checksum_per_gb * 2).mul_f64(MARGIN),
        send_per_gb: transport.send_per_gb.mul_f64(MARGIN),
        receive_per_gb: (transport.receive_per_gb + checksum_per_gb).mul_f64(MARGIN),
        // TCP is segmented by the kernel, so even with TLS and a check it costs no more than QUIC.
        http_per_gb: transport.send_per_gb.mul_f64(MARGIN),
        per_block: transport.per_message * MESSAGES_PER_BLOCK,
    }
}

/// Times checksums over more memory than most caches hold, in CPU time so that other load does not count.
fn checksum_per_gb() -> Duration {
    const SIZE: usize = 32 << 20;
    const PASSES: usize = 4;
    let data = vec![0xa5; SIZE];
    let before = thread_time();
    for block in (0..PASSES).flat_map(|_| data.chunks(BlockSize::PLAIN.get() as usize)) {
        black_box(Checksum::of(black_box(block)));
    }
    thread_time().saturating_sub(before).mul_f64(1e9 / (SIZE * PASSES) as f64)
}

//! Measures a running node again, if its stored calibration was disturbed.

use std::sync::{Arc, Weak};
use std::time::Duration;

use cadmus_client::Client;
use cadmus_runtime::Place;
use cadmus_storage::{CpuProfile, DiskProfile, StorageNode, Volume};
use tokio::time::sleep;

use super::neighbours::{DiskIdentity, Environment, SharedCalibration};
use super::rounds::{Figures, Measurable, settle};
use super::{CalibrationStatus, Conditions, QUICK, StoredCpu, known_cpu, measure_cpu};
use crate::config::{CpuOverrides, DiskOverrides, NodeConfig};
use crate::node::NodeError;
use crate::node::activity::Activity;
use crate::node::state::StateFolder;

/// Measuring the CPU takes all that it can get, so streams may have reserved no more than this share of it.
const LIGHT_LOAD: f64 = 0.25;
/// How soon the measuring stops when more streams come.
const LOAD_CHECK: Duration = Duration::from_millis(20);
/// How often other nodes on the machine are asked whether their calibration holds.
const NEIGHBOUR_CHECK: Duration = Duration::from_secs(3);

/// Repeats a disturbed calibration in the background until it holds, and then offers it to the node's neighbours.
pub(in crate::node) fn maintain(
    client: &Client,
    config: &NodeConfig,
    state: &Arc<StateFolder>,
    volumes: &[Volume],
    storage: &StorageNode,
) -> Result<(), NodeError> {
    let is_disturbed = state.read::<CalibrationStatus>()?.is_some_and(|status| status.busy);
    let stored_cpu = known_cpu(config, state)?.filter(|_| config.cpu.complete().is_none());
    let disks = config.disks.iter().zip(volumes);
    let measured = disks.filter(|(disk, _)| disk.emulate.is_none() && disk.overrides.complete().is_none());
    let node = RunningNode {
        client: client.clone(),
        storage: storage.clone(),
        state: Arc::downgrade(state),
        conditions: Conditions::of(config),
        cpu: config.cpu,
        disks: measured.map(|(disk, volume)| (volume.clone(), disk.overrides)).collect(),
    };
    client.runtime().spawn(Place::Control, move || async move {
        if let Err(error) = node.run(stored_cpu, is_disturbed).await {
            tracing::warn!("cannot keep the calibration: {error}");
        }
    });
    Ok(())
}

struct RunningNode {
    client: Client,
    storage: StorageNode,
    /// It must not keep the folder locked once the node has stopped.
    state: Weak<StateFolder>,
    conditions: Conditions,
    cpu: CpuOverrides,
    /// Those that have any figure left to measure.
    disks: Vec<(Volume, DiskOverrides)>,
}

/// A volume that is a whole block device has zones of its own, and so no like.
fn identity(volume: &Volume) -> Option<DiskIdentity> {
    let file_system = Some(volume.file_system().name.clone()).filter(|name| !name.is_empty())?;
    Some(DiskIdentity { device: volume.device()?, file_system })
}

impl RunningNode {
    async fn run(&self, stored_cpu: Option<CpuProfile>, is_disturbed: bool) -> Result<(), NodeError> {
        let mut figures = Figures { cpu: stored_cpu, disks: Vec::new() };
        for (volume, _) in &self.disks {
            figures.disks.extend(volume.known_profile().await?);
        }
        if is_disturbed {
            figures = self.recalibrate(figures.disks).await;
            self.apply(&figures);
            self.store(&figures).await?;
            tracing::info!(
                "the node has been measured again on a quiet machine, and admits by the new figures"
            );
        }
        let Some(environment) = Environment::own(self.conditions) else { return Ok(()) };
        let disks = self.disks.iter().zip(figures.disks);
        let disks = disks.filter_map(|((volume, _), profile)| Some((identity(volume)?, profile))).collect();
        Ok(SharedCalibration { environment, cpu: figures.cpu, disks }.offer(self.client.runtime())?)
    }

    /// The figures of its neighbours as far as they have any that hold, and otherwise its own.
    async fn recalibrate(&self, in_use: Vec<DiskProfile>) -> Figures {
        let all_from_neighbours = async {
            loop {
                sleep(NEIGHBOUR_CHECK).await;
                let (cpu, disks) = self.figures_of_neighbours().await;
                if let Some(disks) = Option::from_iter(disks)
                    && (cpu.is_some() || self.cpu.complete().is_some())
                {
                    return Figures { cpu, disks };
                }
            }
        };
        let own = tokio::select! {
            biased;
            figures = all_from_neighbours => return figures,
            own = settle(self, in_use) => own,
        };
        let (cpu, disks) = self.figures_of_neighbours().await;
        let disks = disks.into_iter().zip(own.disks).map(|(shared, own)| shared.unwrap_or(own));
        Figures { cpu: cpu.or(own.cpu), disks: disks.collect() }
    }

    async fn figures_of_neighbours(&self) -> (Option<CpuProfile>, Vec<Option<DiskProfile>>) {
        let offers = match Environment::own(self.conditions) {
            Some(environment) => SharedCalibration::of_neighbours(&self.client, &environment).await,
            None => Vec::new(),
        };
        let disk = |(volume, _): &(Volume, DiskOverrides)| {
            let own = identity(volume)?;
            let mut offered = offers.iter().flat_map(|offer| &offer.disks);
            offered.find(|(disk, _)| *disk == own).map(|(_, profile)| profile.clone())
        };
        (offers.iter().find_map(|offer| offer.cpu), self.disks.iter().map(disk).collect())
    }

    async fn store(&self, figures: &Figures) -> Result<(), NodeError> {
        for ((volume, _), profile) in self.disks.iter().zip(&figures.disks) {
            volume.store_profile(profile.clone()).await?;
        }
        let Some(state) = self.state.upgrade() else { return Ok(()) };
        let cpu = figures.cpu.map(|profile| StoredCpu { conditions: self.conditions, profile });
        let write = move || {
            cpu.map_or(Ok(()), |cpu| state.write(&cpu))?;
            state.write(&CalibrationStatus { busy: false })
        };
        self.client.runtime().workers("calibration", 1).run(write).await?
    }

    fn is_lightly_loaded(&self) -> bool {
        self.storage.cpu_reserved() <= LIGHT_LOAD
    }

    async fn measure_cpu_while_idle(&self) -> Option<CpuProfile> {
        let load_rises = async {
            while self.is_lightly_loaded() {
                sleep(LOAD_CHECK).await;
            }
        };
        tokio::select! {
            biased;
            () = load_rises => None,
            cpu = measure_cpu(self.conditions, QUICK) => {
                cpu.inspect_err(|error| tracing::warn!("cannot measure the CPU again: {error}")).ok()
            }
        }
    }
}

/// What `work` gives, unless other programs were busy meanwhile.
async fn undisturbed<T>(work: impl Future<Output = Option<T>>) -> Option<T> {
    let before = Activity::now();
    work.await.filter(|_| !Activity::now().was_shared_since(before))
}

impl Measurable for RunningNode {
    async fn stays_quiet(&self, time: Duration) -> bool {
        let before = Activity::now();
        sleep(time).await;
        Activity::now().was_quiet_since(before) && self.is_lightly_loaded()
    }

    async fn measure(&self) -> Option<Figures> {
        // The CPU comes first, because other nodes that are listening notice it soonest.
        let cpu = match self.cpu.complete() {
            Some(_) => None,
            None => Some(undisturbed(self.measure_cpu_while_idle()).await?),
        };
        let figures = Figures { cpu, disks: undisturbed(self.measure_disks()).await? };
        tracing::debug!(?figures, "a round of calibration was undisturbed");
        Some(figures)
    }

    async fn measure_disks(&self) -> Option<Vec<DiskProfile>> {
        let mut profiles = Vec::new();
        for (volume, _) in &self.disks {
            let disk = volume.server().disk;
            let profile = self.storage.measure_disk(disk).await;
            profiles.push(
                profile.inspect_err(|error| tracing::warn!("cannot measure {disk} again: {error}")).ok()?,
            );
        }
        Some(profiles)
    }

    fn apply(&self, figures: &Figures) {
        if let Some(cpu) = figures.cpu {
            self.storage.set_cpu_profile(self.cpu.apply(cpu));
        }
        for ((volume, overrides), profile) in self.disks.iter().zip(&figures.disks) {
            self.storage.set_disk_profile(volume.server().disk, &overrides.apply(profile.clone()));
        }
    }

    fn random(&self) -> f64 {
        self.client.runtime().random() as f64 / u64::MAX as f64
    }
}

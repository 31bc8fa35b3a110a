//! When a calibration that was disturbed is repeated, and which of its results are believed.

use std::time::Duration;

use cadmus_storage::{CpuProfile, DiskProfile};
use tokio::time::{Instant, sleep};

/// One quick measurement can be a third off even on a quiet machine. The median of this many is far closer.
const ROUNDS: usize = 5;
/// How long the machine must be quiet before a round.
const LISTEN: Duration = Duration::from_millis(300);
/// The longest pause before listening. It is drawn at random, so that nodes on one machine come to take turns.
const LONGEST_PAUSE: Duration = Duration::from_millis(1500);
/// After this long without a quiet moment the disks are measured all the same. Each such wait is twice the last.
const FIRST_PATIENCE: Duration = Duration::from_secs(10);
const LONGEST_PATIENCE: Duration = Duration::from_secs(3600);

/// The figures of all that a node measures.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Figures {
    pub(super) cpu: Option<CpuProfile>,
    pub(super) disks: Vec<DiskProfile>,
}

/// A running node that can be measured.
pub(super) trait Measurable {
    /// Whether the machine, this node included, does next to nothing for `time`.
    async fn stays_quiet(&self, time: Duration) -> bool;
    /// Measures everything once. There is no result if other work got in the way.
    async fn measure(&self) -> Option<Figures>;
    /// Measures the disks whatever else goes on.
    async fn measure_disks(&self) -> Option<Vec<DiskProfile>>;
    /// Has admission work with `figures`.
    fn apply(&self, figures: &Figures);
    /// A number from 0 to 1.
    fn random(&self) -> f64;
}

/// Measures until enough rounds were undisturbed, and returns their median. `disks` are the profiles in use.
pub(super) async fn settle(node: &impl Measurable, mut disks: Vec<DiskProfile>) -> Figures {
    let mut rounds = Vec::new();
    let mut spoilt = 0;
    let mut patience = FIRST_PATIENCE;
    let mut give_up_waiting = Instant::now() + patience;
    loop {
        sleep(LONGEST_PAUSE.mul_f64(node.random())).await;
        let is_quiet = node.stays_quiet(LISTEN).await;
        if is_quiet && let Some(figures) = node.measure().await {
            spoilt = 0;
            rounds.push(figures);
            let median = median(&rounds);
            node.apply(&median);
            if rounds.len() == ROUNDS {
                return median;
            }
        } else if is_quiet {
            // Rounds that keep being spoilt must not wear the disk, nor keep the machine busy themselves.
            spoilt += 1;
            sleep(LONGEST_PATIENCE.min(LISTEN.saturating_mul(2_u32.saturating_pow(spoilt)))).await;
        }
        if rounds.is_empty() && Instant::now() >= give_up_waiting {
            for (kept, latest) in disks.iter_mut().zip(node.measure_disks().await.unwrap_or_default()) {
                // Other work only adds time, so the better figures are nearer the truth.
                *kept = DiskProfile::ranked(&[kept.clone(), latest.clone()], 0).unwrap_or(latest);
            }
            node.apply(&Figures { cpu: None, disks: disks.clone() });
            patience = LONGEST_PATIENCE.min(patience * 2);
            give_up_waiting = Instant::now() + patience;
        }
    }
}

/// Each figure's median, or the worse of the two in the middle.
fn median(rounds: &[Figures]) -> Figures {
    let middle = rounds.len() / 2;
    let cost = |of: fn(&CpuProfile) -> Duration| {
        let mut costs = Vec::from_iter(rounds.iter().flat_map(|round| &round.cpu).map(of));
        costs.sort();
        costs.get(middle).copied()
    };
    let cpu = || {
        Some(CpuProfile {
            read_per_gb: cost(|cpu| cpu.read_per_gb)?,
            send_per_gb: cost(|cpu| cpu.send_per_gb)?,
            receive_per_gb: cost(|cpu| cpu.receive_per_gb)?,
            http_per_gb: cost(|cpu| cpu.http_per_gb)?,
            per_block: cost(|cpu| cpu.per_block)?,
        })
    };
    let disk = |index: usize| {
        let measured = rounds.iter().filter_map(|round| round.disks.get(index).cloned());
        DiskProfile::ranked(&Vec::from_iter(measured), middle)
    };
    Figures { cpu: cpu(), disks: (0..).map_while(disk).collect() }
}

#[cfg(test)]
mod tests;

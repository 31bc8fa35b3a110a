//! The decision that disks and links share: which waiting job goes next.
//!
//! In order of precedence:
//!
//! 1. work left over from earlier cycles, newest first, as far as it does not make this cycle's late;
//! 2. work with no deadline that has been starved of its floor;
//! 3. openings and prompt requests, if this cycle's work still ends in time (the *current* level);
//! 4. this cycle's reserved work: openings, then primaries in the device's [`OrderPolicy`], then backups;
//! 5. the rest of what is left over;
//! 6. work with no deadline that ends in this cycle, or in what the *next* has to spare. Otherwise it is *delayed*.
//!
//! An order may put some of the next cycle's work before the bulk of 6, or hold 4 back while there is time.
//! Nothing waits for a reservation that is not used, so the fault reserve and paused streams' holds are slack.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cadmus_protocol::messages::link::Claim;
use cadmus_protocol::messages::storage::Urgency;
use cadmus_protocol::{ClusterTime, Cycle, CycleLength, Pacing, Peer};

use super::fair_queue::FairQueue;
use super::order::OrderPolicy;

/// Work that waits for a device.
#[derive(Debug)]
pub(super) struct DeviceJob<T> {
    pub(super) claim: Claim,
    /// How long the device is expected to take.
    pub(super) cost: Duration,
    /// Where on the device it lies. Equal positions keep their order of arrival.
    pub(super) position: u64,
    pub(super) user: Peer,
    pub(super) work: T,
}

/// How a device's cycle is divided.
#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    pub(super) cycle: CycleLength,
    /// Kept free at the end of each cycle.
    pub(super) boundary: Duration,
    /// What work with no deadline gets in each cycle, however busy the device is.
    pub(super) floor: Duration,
    /// What a job costs in addition when it is done out of the sweep's order.
    pub(super) detour: Duration,
}

impl Limits {
    /// The limits for reserves that are given as shares of a cycle.
    pub(super) fn new(cycle: CycleLength, boundary: f64, floor: f64, detour: Duration) -> Self {
        Self { cycle, boundary: cycle.get().mul_f64(boundary), floor: cycle.get().mul_f64(floor), detour }
    }
}

type JobId = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum JobRank {
    Opening { slot: u32, position: u64 },
    Sweep(u64),
    Backup(u64),
}

#[derive(Debug, Default)]
struct CyclePlan {
    order: BTreeSet<(JobRank, JobId)>,
    /// The cost of the jobs that still wait.
    waiting: Duration,
    /// The cost of all jobs that the cycle has been given.
    given: Duration,
    /// How many of them were done in the cycle before, because the order works ahead.
    ahead: usize,
}

/// The waiting work of one device.
#[derive(Debug)]
pub(super) struct Timeline<T> {
    limits: Limits,
    order: Box<dyn OrderPolicy>,
    /// The position of the last job that was started.
    head: u64,
    jobs: BTreeMap<JobId, DeviceJob<T>>,
    next_id: JobId,
    plans: BTreeMap<Cycle, CyclePlan>,
    prompt: FairQueue<JobId>,
    bulk: FairQueue<JobId>,
    /// The floor time that waiting work with no deadline has accrued and not yet used.
    credit: Duration,
    /// The last cycle with reserved work that has been closed, and how much that was.
    last_worked: Option<(Cycle, Duration)>,
}

impl<T> Timeline<T> {
    /// How far left-over work may push a cycle past its end. The rest of the margin is for the network.
    const OVERRUN: Duration = Duration::from_millis(Pacing::MARGIN.as_millis() as u64 * 3 / 5);

    /// After this long without reserved work, no stream is taken to be playing.
    const IDLE: Duration = Duration::from_secs(15);

    pub(super) fn new(limits: Limits, order: Box<dyn OrderPolicy>) -> Self {
        Self {
            limits,
            order,
            head: 0,
            jobs: BTreeMap::new(),
            next_id: 0,
            plans: BTreeMap::new(),
            prompt: FairQueue::default(),
            bulk: FairQueue::default(),
            credit: Duration::ZERO,
            last_worked: None,
        }
    }

    pub(super) fn set_detour(&mut self, detour: Duration) {
        self.limits.detour = detour;
    }

    pub(super) fn submit(&mut self, mut job: DeviceJob<T>) {
        // Backups beyond the reserve mean that two domains are missing. They must not cost other streams their time.
        if let Claim::Backup(cycle) = job.claim
            && self.plans.get(&cycle).is_some_and(|plan| plan.given + job.cost > self.usable())
        {
            job.claim = Claim::Slack(Urgency::Prompt);
        }
        let id = self.next_id;
        self.next_id += 1;
        if let Some((cycle, rank)) = self.place(&job) {
            let plan = self.plans.entry(cycle).or_default();
            plan.order.insert((rank, id));
            plan.waiting += job.cost;
            plan.given += job.cost;
        }
        match job.claim {
            Claim::Slack(Urgency::Prompt) => self.prompt.push(job.user, id),
            Claim::Slack(Urgency::Bulk) | Claim::Early(_) => self.bulk.push(job.user, id),
            Claim::Reserved(_) | Claim::Opening { .. } | Claim::Backup(_) => {}
        }
        self.jobs.insert(id, job);
    }

    /// Closes `cycle`, and drops the jobs that are too old to be of use or no longer `wanted`.
    /// Returns whether the cycle was overloaded, which is to say that reserved work is left.
    pub(super) fn close(&mut self, cycle: Cycle, wanted: impl Fn(&DeviceJob<T>) -> bool) -> bool {
        let oldest = cycle - self.limits.cycle.to_cover(Pacing::MARGIN);
        let stale =
            |job: &DeviceJob<T>| !wanted(job) || self.place(job).is_some_and(|(cycle, _)| cycle < oldest);
        let dropped: Vec<JobId> = self.jobs.iter().filter(|(_, job)| stale(job)).map(|(id, _)| *id).collect();
        for id in dropped {
            self.take(id);
        }
        self.last_worked = self.plans.get(&cycle).map(|plan| (cycle, plan.given)).or(self.last_worked);
        self.plans.retain(|planned, plan| *planned > cycle || !plan.order.is_empty());
        let waiting = self.next_prompt().or(self.next_bulk()).is_some();
        self.credit = if waiting { self.credit + self.limits.floor } else { Duration::ZERO };
        self.plans.range(..=cycle).next().is_some()
    }

    /// The job to start at `now`, on a device that is done with its running jobs at `free_at` and takes `slowdown`
    /// times as long as expected. `None` means that the device should idle until a job or a cycle arrives.
    pub(super) fn poll(
        &mut self,
        now: ClusterTime,
        free_at: ClusterTime,
        slowdown: f64,
    ) -> Option<DeviceJob<T>> {
        let present = self.limits.cycle.cycle_at(now);
        let prompt = self.next_prompt();
        let bulk = self.next_bulk();
        let first = |plan: &CyclePlan| self.next_in(plan);
        let left_over = self.plans.range(..present).rev().find_map(|(_, plan)| first(plan)).map(|(_, id)| id);
        let due = self.plans.get(&present).and_then(first);
        let openings = self.plans.range(present + 1..=present + 3).filter_map(|(_, plan)| first(plan));
        let opening = openings.filter(|(rank, _)| matches!(rank, JobRank::Opening { .. })).min();
        // An opening that is due in this cycle always runs, so a later one, which can wait, must not overtake it.
        let opening = opening.filter(|(rank, _)| due.is_none_or(|(due, _)| *rank < due)).map(|(_, id)| id);

        let waiting =
            |cycle| self.plans.get(&cycle).map_or(Duration::ZERO, |plan| plan.waiting.mul_f64(slowdown));
        let cost = |id: &JobId| self.jobs.get(id).map_or(Duration::ZERO, |job| job.cost);
        let ends = |id: &JobId| free_at.max(now) + (cost(id) + self.limits.detour).mul_f64(slowdown);
        let cycle_end = self.limits.cycle.end_of(present) - self.limits.boundary;
        let spare_in_next = self.usable().saturating_sub(waiting(present + 1));

        let position = |id: &JobId| self.jobs.get(id).map_or(0, |job| job.position);
        let passes = |job: &JobId| {
            due.is_none_or(|(_, next)| self.order.lets_prompt_in(self.head, position(job), position(&next)))
        };
        let next_plan = self.plans.get(&(present + 1)).filter(|plan| plan.ahead < self.order.works_ahead());
        let ahead = next_plan.and_then(first).map(|(_, id)| id);
        let is_held = left_over.or(opening).is_none() && self.held_until(now, free_at).is_some();
        let slack_ends = if is_held { cycle_end - waiting(present) } else { cycle_end + spare_in_next };

        let ends_cycle = |job: &JobId| ends(job) + waiting(present);
        let is_starved = |job: &JobId| {
            let is_harmless = cost(job) <= Self::OVERRUN || ends_cycle(job) <= cycle_end + Self::OVERRUN;
            self.credit >= cost(job) + self.limits.floor && is_harmless
        };
        let has_room = |job: &JobId, kept: Duration| ends_cycle(job) + self.limits.floor + kept <= cycle_end;
        // A job may be longer than a cycle. It then needs a device that is idle, or one that catches up soon.
        let catches_up =
            |job: &JobId| cost(job) <= Self::OVERRUN && !is_held && spare_in_next >= self.usable() / 2;
        let fits_slack = |job: &JobId| {
            let is_next = free_at <= now + self.limits.cycle.get();
            ends(job) <= slack_ends || (is_next && (self.is_idle(present) || catches_up(job)))
        };

        let id = None
            .or(left_over.filter(|job| ends_cycle(job) <= cycle_end + self.overrun_for(*job)))
            .or([bulk, prompt].into_iter().flatten().find(is_starved))
            .or(opening.filter(|job| has_room(job, Duration::ZERO)))
            .or(prompt.filter(|job| passes(job) && has_room(job, self.yet_to_come(present))))
            .or(due.filter(|_| !is_held).map(|(_, id)| id))
            .or(left_over)
            // An opening that runs into the next cycle takes time that is reserved for it there.
            .or(opening)
            .or(prompt.or(bulk.filter(|_| ahead.is_none())).filter(fits_slack))
            .or(ahead)?;
        if Some(id) == bulk
            || (Some(id) == prompt && (bulk.is_none() || self.credit >= cost(&id) + self.limits.floor))
        {
            self.credit = self.credit.saturating_sub(cost(&id));
        }
        if Some(id) == ahead {
            self.plans.entry(present + 1).or_default().ahead += 1;
        }
        self.take(id).inspect(|job| self.head = job.position)
    }

    /// The job of `plan` that goes next: its first, or the last of the same kind if the order reverses the sweep.
    fn next_in(&self, plan: &CyclePlan) -> Option<(JobRank, JobId)> {
        let first = plan.order.first()?;
        let last = match first.0 {
            JobRank::Opening { .. } => first,
            JobRank::Sweep(_) => plan.order.range(..(JobRank::Backup(0), 0)).next_back()?,
            JobRank::Backup(_) => plan.order.last()?,
        };
        let position = |(_, id): &(JobRank, JobId)| self.jobs.get(id).map_or(0, |job| job.position);
        Some(*if self.order.reverses(self.head, position(first), position(last)) { last } else { first })
    }

    /// How far a left-over job may push the present cycle. Anyone can ask for backups, so those must not push it so far
    /// that other streams miss their blocks and ask for backups too.
    fn overrun_for(&self, id: JobId) -> Duration {
        let is_backup = self.jobs.get(&id).is_some_and(|job| matches!(job.claim, Claim::Backup(_)));
        if is_backup { Pacing::GRACE } else { Self::OVERRUN }
    }

    /// The reserved work that is likely still to arrive in this cycle, judging by the last one. It arrives gradually
    /// because a gateway's viewers ask for one turn at a time.
    fn yet_to_come(&self, present: Cycle) -> Duration {
        let before = self
            .last_worked
            .filter(|(cycle, _)| *cycle + 1 == present)
            .map_or(Duration::ZERO, |(_, given)| given);
        before.saturating_sub(self.plans.get(&present).map_or(Duration::ZERO, |plan| plan.given))
    }

    fn is_idle(&self, present: Cycle) -> bool {
        let is_long_ago =
            |(cycle, _): (Cycle, _)| self.limits.cycle.times(present.since(cycle)) >= Self::IDLE;
        self.plans.is_empty() && self.last_worked.is_none_or(is_long_ago)
    }

    /// Until when the order holds back this cycle's next job, if it does. That is never so long that the cycle's
    /// work would reach into the floor, so holding back costs admission nothing.
    pub(super) fn held_until(&self, now: ClusterTime, free_at: ClusterTime) -> Option<ClusterTime> {
        let Limits { cycle, boundary, floor, .. } = self.limits;
        let present = cycle.cycle_at(now);
        let plan = self.plans.get(&present)?;
        let job = self.jobs.get(&plan.order.first()?.1)?;
        let wanted = cycle.start_of(present) + cycle.get().mul_f64(self.order.delay(job.position));
        let latest = cycle.end_of(present) - (boundary + floor + plan.waiting);
        Some(wanted.min(latest)).filter(|until| *until > now.max(free_at))
    }

    fn take(&mut self, id: JobId) -> Option<DeviceJob<T>> {
        let job = self.jobs.remove(&id)?;
        if let Some((cycle, rank)) = self.place(&job)
            && let Some(plan) = self.plans.get_mut(&cycle)
        {
            plan.order.remove(&(rank, id));
            plan.waiting = plan.waiting.saturating_sub(job.cost);
            // Reading far ahead must not leave a plan behind for each cycle of the title.
            if matches!(job.claim, Claim::Early(_)) && plan.order.is_empty() && plan.given == job.cost {
                self.plans.remove(&cycle);
            }
        }
        Some(job)
    }

    fn next_prompt(&mut self) -> Option<JobId> {
        self.prompt.peek(|id| self.jobs.contains_key(id)).copied()
    }

    fn next_bulk(&mut self) -> Option<JobId> {
        self.bulk.peek(|id| self.jobs.contains_key(id)).copied()
    }

    fn usable(&self) -> Duration {
        self.limits.cycle.get().saturating_sub(self.limits.boundary)
    }

    /// The cycle in which a job is reserved, and its rank there. Backups are swept on the way back.
    fn place(&self, job: &DeviceJob<T>) -> Option<(Cycle, JobRank)> {
        let along = |cycle| self.order.rank(cycle, job.position);
        match job.claim {
            Claim::Opening { cycle, slot } => {
                Some((cycle, JobRank::Opening { slot, position: job.position }))
            }
            Claim::Reserved(cycle) | Claim::Early(cycle) => Some((cycle, JobRank::Sweep(along(cycle)))),
            Claim::Backup(cycle) => Some((cycle, JobRank::Backup(along(cycle + 1)))),
            Claim::Slack(_) => None,
        }
    }
}

#[cfg(test)]
mod tests;

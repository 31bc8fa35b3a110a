//! The repair actor. It is idle except on the node that leads the catalog.

use std::cell::{RefCell, RefMut};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix::fut::wrap_future;
use actix::{Actor, AsyncContext, Context, Handler, SpawnHandle};
use cadmus_client::Client;
use cadmus_protocol::messages::repair::{GetRepairStatus, RepairStatus, ReportBadBlock};
use cadmus_protocol::{ActorId, Error, Peer, Result, ServerId};
use cadmus_runtime::{Call, Place};
use tokio::sync::{Mutex, Notify, OwnedMutexGuard};
use tokio::time::Instant;

use crate::backlog::Backlog;
use crate::policy::{RepairPolicy, UptimeTracker};
use crate::worker::Worker;
use crate::{RepairConfig, check, checkpoint, garbage};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// Work goes on through this long without any leader, since that is often only a busy moment.
const LEADERLESS_GRACE: Duration = Duration::from_secs(3);
const MOST_REPORTS: usize = 1024;

/// Starts the repair actor of a node that runs a name server. It runs until the runtime is shut down.
pub fn start(client: &Client, config: RepairConfig) -> Result<()> {
    let own = client.clone();
    let actor = client.runtime().supervise(Place::Data, move |_| Repairer::new(own.clone(), config));
    client
        .runtime()
        .expose(ActorId::SOLE, &actor)
        .takes::<GetRepairStatus>()
        .takes::<ReportBadBlock>()
        .register()?
        .keep();
    Ok(())
}

/// What the actor shares with its duties.
pub(crate) struct RepairState {
    pub(crate) client: Client,
    pub(crate) config: RepairConfig,
    policy: RefCell<RepairPolicy>,
    policy_changed: Notify,
    refilling: RefCell<BTreeMap<ServerId, Arc<Mutex<()>>>>,
    backlogs: [RefCell<Backlog>; 2],
    counters: RefCell<RepairStatus>,
    reports: RefCell<BTreeSet<ReportBadBlock>>,
    reported: Notify,
}

impl RepairState {
    pub(crate) fn policy(&self) -> RepairPolicy {
        self.policy.borrow().clone()
    }

    /// Returns once the outlook is another than `known`.
    pub(crate) async fn await_change(&self, known: &RepairPolicy) {
        while *self.policy.borrow() == *known {
            self.policy_changed.notified().await;
        }
    }

    /// Waits until no other large piece is being written to `server`, whose disk would have to seek between the two.
    pub(crate) async fn turn_to_refill(&self, server: ServerId) -> OwnedMutexGuard<()> {
        let turn = self.refilling.borrow_mut().entry(server).or_default().clone();
        turn.lock_owned().await
    }

    pub(crate) fn backlog(&self, worker: Worker) -> RefMut<'_, Backlog> {
        self.backlogs[worker as usize].borrow_mut()
    }

    /// The counts of what has been done.
    pub(crate) fn counters(&self) -> RefMut<'_, RepairStatus> {
        self.counters.borrow_mut()
    }

    async fn lead(self: Rc<Self>) {
        tokio::join!(
            biased;
            Worker::Rebuild.run(&self),
            self.follow_up_reports(),
            Worker::Restripe.run(&self),
            checkpoint::run(&self),
            garbage::run(&self),
            check::scrub(&self),
        );
    }

    async fn follow_up_reports(&self) {
        loop {
            let Some(report) = self.reports.borrow_mut().pop_first() else {
                self.reported.notified().await;
                continue;
            };
            match check::follow_up(&self.client, report).await {
                Ok(rewritten) => self.counters().rewritten_blocks += rewritten,
                Err(error) => tracing::debug!(?report, %error, "a bad block is left to the scrub"),
            }
        }
    }
}

struct Repairer {
    shared: Rc<RepairState>,
    /// Kept on every name server's node, so that a new leader knows how long a server has been away.
    uptime: UptimeTracker,
    /// The duties, while this node leads, and when it was last seen to.
    leader_tasks: Option<(SpawnHandle, Instant)>,
}

impl Repairer {
    fn new(client: Client, config: RepairConfig) -> Self {
        let (policy, policy_changed, refilling, backlogs, counters, reports, reported) = Default::default();
        let shared = Rc::new(RepairState {
            client,
            config,
            policy,
            policy_changed,
            refilling,
            backlogs,
            counters,
            reports,
            reported,
        });
        Self { shared, uptime: UptimeTracker::default(), leader_tasks: None }
    }

    fn poll_map(&mut self, context: &mut Context<Self>) {
        let (map, now) = (self.shared.client.map(), Instant::now());
        let policy = self.uptime.observe(&map, &self.shared.config, now);
        if self.shared.policy.replace(policy.clone()) != policy {
            self.shared.policy_changed.notify_waiters();
        }
        if map.leader.map(Peer::Node) == Some(self.shared.client.runtime().peer()) {
            let start = || context.spawn(wrap_future(self.shared.clone().lead()));
            self.leader_tasks =
                Some((self.leader_tasks.map_or_else(start, |(leader_tasks, _)| leader_tasks), now));
        } else if let Some((leader_tasks, _)) =
            self.leader_tasks.take_if(|(_, led)| map.leader.is_some() || now - *led > LEADERLESS_GRACE)
        {
            context.cancel_future(leader_tasks);
            self.shared.backlogs.iter().for_each(|backlog| drop(backlog.take()));
        }
    }
}

impl Actor for Repairer {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.run_interval(POLL_INTERVAL, Self::poll_map);
    }
}

impl Handler<Call<GetRepairStatus>> for Repairer {
    type Result = Result<RepairStatus>;

    fn handle(&mut self, _: Call<GetRepairStatus>, _: &mut Context<Self>) -> Self::Result {
        let [rebuild, restripe] =
            [Worker::Rebuild, Worker::Restripe].map(|worker| self.shared.backlog(worker));
        Ok(RepairStatus {
            pending_files: rebuild.files() + restripe.files(),
            pending: rebuild.size() + restripe.size(),
            obstacle: rebuild.obstacle().or_else(|| restripe.obstacle()),
            ..self.shared.counters().clone()
        })
    }
}

impl Handler<Call<ReportBadBlock>> for Repairer {
    type Result = Result<()>;

    fn handle(&mut self, call: Call<ReportBadBlock>, _: &mut Context<Self>) -> Result<()> {
        let mut reports = self.shared.reports.borrow_mut();
        if reports.len() >= MOST_REPORTS {
            return Err(Error::Overloaded(self.shared.client.runtime().peer()));
        }
        reports.insert(call.message);
        self.shared.reported.notify_one();
        Ok(())
    }
}

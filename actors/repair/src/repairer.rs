//! The repair actor. It is idle except on the node that leads the catalog.

use std::rc::Rc;
use std::time::Duration;

use actix::fut::wrap_future;
use actix::{Actor, AsyncContext, Context, Handler, SpawnHandle};
use cadmus_client::Client;
use cadmus_protocol::messages::repair::{GetRepairStatus, RepairStatus, ReportBadBlock};
use cadmus_protocol::{ActorId, Error, Peer, Result};
use cadmus_runtime::{Call, Place};
use tokio::time::Instant;

use crate::policy::UptimeTracker;
use crate::state::{RepairState, Worker};
use crate::{RepairConfig, check, checkpoint, garbage};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
/// How long repair continues while the catalog has no leader, which is often only a brief overload.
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

struct Repairer {
    shared: Rc<RepairState>,
    /// Kept on every name server's node, so that a new leader knows how long a server has been away.
    uptime: UptimeTracker,
    /// The tasks that run while this node is the leader, and when it was last seen to be.
    leader_tasks: Option<(SpawnHandle, Instant)>,
}

impl Repairer {
    fn new(client: Client, config: RepairConfig) -> Self {
        Self {
            shared: Rc::new(RepairState::new(client, config)),
            uptime: UptimeTracker::default(),
            leader_tasks: None,
        }
    }

    fn poll_map(&mut self, context: &mut Context<Self>) {
        let map = self.shared.client.map();
        let now = Instant::now();
        let policy = self.uptime.observe(&map, &self.shared.config, now);
        self.shared.set_policy(policy);
        if map.leader.map(Peer::Node) == Some(self.shared.client.runtime().peer()) {
            let start = || context.spawn(wrap_future(run_leader_tasks(self.shared.clone())));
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

async fn run_leader_tasks(shared: Rc<RepairState>) {
    tokio::join!(
        biased;
        Worker::Rebuild.run(&shared),
        follow_up_reports(&shared),
        Worker::Restripe.run(&shared),
        checkpoint::run(&shared),
        garbage::run(&shared),
        check::scrub(&shared),
    );
}

async fn follow_up_reports(shared: &RepairState) {
    loop {
        let Some(report) = shared.reports.borrow_mut().pop_first() else {
            shared.reported.notified().await;
            continue;
        };
        match check::follow_up(&shared.client, report).await {
            Ok(rewritten) => shared.counters().rewritten_blocks += rewritten,
            Err(error) => tracing::debug!(?report, %error, "a bad block is left to the scrub"),
        }
    }
}

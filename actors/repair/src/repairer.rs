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
use crate::lane::Lane;
use crate::outlook::{Attendance, Outlook};
use crate::{RepairConfig, check, checkpoint, sweep};

const LOOK: Duration = Duration::from_millis(500);
/// Work goes on through this long without any leader, since that is often only a busy moment.
const INTERREGNUM: Duration = Duration::from_secs(3);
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
pub(crate) struct Shared {
    pub(crate) client: Client,
    pub(crate) config: RepairConfig,
    outlook: RefCell<Outlook>,
    outlook_changed: Notify,
    refilling: RefCell<BTreeMap<ServerId, Arc<Mutex<()>>>>,
    backlogs: [RefCell<Backlog>; 2],
    tally: RefCell<RepairStatus>,
    reports: RefCell<BTreeSet<ReportBadBlock>>,
    reported: Notify,
}

impl Shared {
    pub(crate) fn outlook(&self) -> Outlook {
        self.outlook.borrow().clone()
    }

    /// Returns once the outlook is another than `known`.
    pub(crate) async fn await_change(&self, known: &Outlook) {
        while *self.outlook.borrow() == *known {
            self.outlook_changed.notified().await;
        }
    }

    /// Waits until no other large piece is being written to `server`, whose disk would have to seek between the two.
    pub(crate) async fn turn_to_refill(&self, server: ServerId) -> OwnedMutexGuard<()> {
        let turn = self.refilling.borrow_mut().entry(server).or_default().clone();
        turn.lock_owned().await
    }

    pub(crate) fn backlog(&self, lane: Lane) -> RefMut<'_, Backlog> {
        self.backlogs[lane as usize].borrow_mut()
    }

    /// The counts of what has been done.
    pub(crate) fn tally(&self) -> RefMut<'_, RepairStatus> {
        self.tally.borrow_mut()
    }

    async fn lead(self: Rc<Self>) {
        tokio::join!(
            biased;
            Lane::Mending.run(&self),
            self.follow_up_reports(),
            Lane::Moving.run(&self),
            checkpoint::run(&self),
            sweep::run(&self),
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
                Ok(rewritten) => self.tally().rewritten_blocks += rewritten,
                Err(error) => tracing::debug!(?report, %error, "a bad block is left to the scrub"),
            }
        }
    }
}

struct Repairer {
    shared: Rc<Shared>,
    /// Kept on every name server's node, so that a new leader knows how long a server has been away.
    attendance: Attendance,
    /// The duties, while this node leads, and when it was last seen to.
    duties: Option<(SpawnHandle, Instant)>,
}

impl Repairer {
    fn new(client: Client, config: RepairConfig) -> Self {
        let (outlook, outlook_changed, refilling, backlogs, tally, reports, reported) = Default::default();
        let shared = Rc::new(Shared {
            client,
            config,
            outlook,
            outlook_changed,
            refilling,
            backlogs,
            tally,
            reports,
            reported,
        });
        Self { shared, attendance: Attendance::default(), duties: None }
    }

    fn look(&mut self, context: &mut Context<Self>) {
        let (map, now) = (self.shared.client.map(), Instant::now());
        let outlook = self.attendance.observe(&map, &self.shared.config, now);
        if self.shared.outlook.replace(outlook.clone()) != outlook {
            self.shared.outlook_changed.notify_waiters();
        }
        if map.leader.map(Peer::Node) == Some(self.shared.client.runtime().peer()) {
            let start = || context.spawn(wrap_future(self.shared.clone().lead()));
            self.duties = Some((self.duties.map_or_else(start, |(duties, _)| duties), now));
        } else if let Some((duties, _)) =
            self.duties.take_if(|(_, led)| map.leader.is_some() || now - *led > INTERREGNUM)
        {
            context.cancel_future(duties);
            self.shared.backlogs.iter().for_each(|backlog| drop(backlog.take()));
        }
    }
}

impl Actor for Repairer {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.run_interval(LOOK, Self::look);
    }
}

impl Handler<Call<GetRepairStatus>> for Repairer {
    type Result = Result<RepairStatus>;

    fn handle(&mut self, _: Call<GetRepairStatus>, _: &mut Context<Self>) -> Self::Result {
        let [mending, moving] = [Lane::Mending, Lane::Moving].map(|lane| self.shared.backlog(lane));
        Ok(RepairStatus {
            pending_files: mending.files() + moving.files(),
            pending: mending.size() + moving.size(),
            obstacle: mending.obstacle().or_else(|| moving.obstacle()),
            ..self.shared.tally().clone()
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

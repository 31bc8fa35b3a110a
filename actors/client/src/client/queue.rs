//! Waiting for room in the cluster's queue, which the catalog's leader keeps.

use std::time::Duration;

use cadmus_protocol::messages::cluster_admission::{
    AwaitTurn, ClusterAdmission, ClusterLoad, GetClusterLoad, LeaveQueue, QueueTicket,
};
use cadmus_protocol::{ActorRef, Error, Message, Refusal, Result};
use cadmus_runtime::Place;
use tokio::time::{Instant, sleep, timeout};

use super::handle::Client;

/// How long the leader has to say whether anyone waits.
const GLANCE: Duration = Duration::from_millis(500);
/// How long it has to tell a waiter its place. A new leader holds that back for 1.5 s.
const ANSWER: Duration = Duration::from_millis(2500);
/// How often a place is renewed while its holder is being admitted.
const RENEWAL: Duration = Duration::from_secs(1);

impl Client {
    /// Runs `attempt` until it is not [refused](Error::Refused), for `wait` at most, in turn with all others who wait.
    ///
    /// `tell` hears its place in the queue, from 1, whenever that changes. The `wait` of
    /// [`PlayOptions`](crate::PlayOptions) does the same without a word.
    pub async fn wait_for_room<T, F: Future<Output = Result<T>>>(
        &self,
        wait: Duration,
        mut tell: impl FnMut(u32),
        mut attempt: impl FnMut() -> F,
    ) -> Result<T> {
        if wait.is_zero() {
            return attempt().await;
        }
        let began = Instant::now();
        let request = AwaitTurn { ticket: self.queue_ticket(), address: None, links: Vec::new() };
        // While there is room, newcomers are admitted side by side.
        if !self.cluster_load(GLANCE).await.is_ok_and(|load| load.waiting > 0)
            && let Some(outcome) = unless_refused(attempt().await)
        {
            return outcome;
        }
        let _leave = LeaveOnDrop(self, request.ticket);
        let mut known = None;
        loop {
            let left = wait.saturating_sub(began.elapsed());
            let turn = async {
                let place = self.await_turn(request.clone()).await;
                if place.is_err() {
                    sleep(AwaitTurn::HOLD).await;
                }
                place
            };
            let place = match timeout(left, turn).await {
                // At the end it has the chance of one who does not wait, and hears what is lacking.
                Err(_) => return attempt().await,
                Ok(Err(Error::QueueFull)) => return Err(Error::QueueFull),
                // The order stands while a leader is elected. With no queue at all, everyone tries.
                Ok(place) => place.ok().or(known),
            };
            if place.is_none_or(|place| place == 1)
                && let Some(outcome) = unless_refused(self.keeping_place(&request, attempt()).await)
            {
                return outcome;
            }
            if std::mem::replace(&mut known, place) != place {
                place.into_iter().for_each(&mut tell);
            }
        }
    }

    /// The ticket of one who arrives now.
    #[doc(hidden)]
    pub fn queue_ticket(&self) -> QueueTicket {
        QueueTicket { arrival: self.runtime().clock().now(), random: self.runtime().random() }
    }

    /// Takes or keeps a place in the queue, and returns it.
    #[doc(hidden)]
    pub async fn await_turn(&self, request: AwaitTurn) -> Result<u32> {
        self.ask_leader(request, ANSWER).await
    }

    /// Gives up a place in the queue. If the leader does not hear of that, the place ends with its lease.
    #[doc(hidden)]
    pub fn leave_queue(&self, ticket: QueueTicket) {
        let client = self.clone();
        let guard = self.shutdown_guard();
        self.runtime().spawn(Place::Control, move || async move {
            drop((client.ask_leader(LeaveQueue { ticket }, GLANCE).await, guard));
        });
    }

    pub(super) async fn cluster_load(&self, deadline: Duration) -> Result<ClusterLoad> {
        self.ask_leader(GetClusterLoad, deadline).await
    }

    async fn keeping_place<T>(&self, request: &AwaitTurn, work: impl Future<Output = T>) -> T {
        let renew = async {
            loop {
                sleep(RENEWAL).await;
                let _ = self.await_turn(request.clone()).await;
            }
        };
        tokio::select! {
            biased;
            outcome = work => outcome,
            never = renew => never,
        }
    }

    async fn ask_leader<M: Message<To = ClusterAdmission>>(
        &self,
        message: M,
        deadline: Duration,
    ) -> Result<M::Reply> {
        let leaderless = || Error::Unavailable("the catalog has no leader".to_owned());
        let leader = self.map().leader.ok_or_else(leaderless)?;
        let changed = self.await_map(move |map| map.leader != Some(leader));
        tokio::select! {
            biased;
            reply = self.runtime().address(ActorRef::on(leader)).within(deadline).send(message) => reply,
            () = changed => Err(leaderless()),
        }
    }
}

struct LeaveOnDrop<'a>(&'a Client, QueueTicket);

impl Drop for LeaveOnDrop<'_> {
    fn drop(&mut self) {
        self.0.leave_queue(self.1);
    }
}

/// Nothing for a refusal that waiting can mend.
fn unless_refused<T>(outcome: Result<T>) -> Option<Result<T>> {
    match outcome {
        Err(Error::Refused(Refusal { retry_after: Some(_), .. })) => None,
        outcome => Some(outcome),
    }
}

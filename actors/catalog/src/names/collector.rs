//! Erases the pieces of dead objects. It runs on the leader, and the graveyard is all that it needs to resume.

use std::collections::BTreeMap;
use std::time::Duration;

use cadmus_protocol::messages::storage::ErasePiece;
use cadmus_protocol::{ObjectId, ServerId};
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream;
use tokio::time::{Instant, sleep, timeout};

use super::Replica;
use crate::state::{Command, Grave};

const ROUND: Duration = Duration::from_millis(200);
const QUIET_ROUND: Duration = Duration::from_secs(2);
/// The time before a piece that is in use, or whose server did not answer, is tried again.
const RETRY: Duration = Duration::from_secs(1);
/// How long the old objects of a file that has moved stay for readers who hold no reservation.
const LINGER: Duration = Duration::from_secs(120);
const ERASE_TIME: Duration = Duration::from_secs(2);
const GRAVES_IN_A_BATCH: usize = 128;
const GRAVES_AT_ONCE: usize = 16;

pub(super) async fn run(replica: &Replica) {
    let mut not_before = BTreeMap::new();
    let mut log = replica.raft.data_metrics();
    loop {
        if not_before.is_empty() {
            // Only a change to the catalog digs a grave, and only a new leader inherits one.
            let _ = timeout(QUIET_ROUND, log.changed()).await;
        }
        sleep(ROUND).await;
        not_before = go_round(replica, not_before).await;
    }
}

/// Visits each grave whose time has come, and returns when to visit each next.
async fn go_round(replica: &Replica, not_before: BTreeMap<ObjectId, Instant>) -> BTreeMap<ObjectId, Instant> {
    let mut next_visits = BTreeMap::new();
    let mut after = None;
    while replica.leads() {
        let now = Instant::now();
        let mut due = Vec::new();
        after = replica.view(|state, _| {
            let mut last = None;
            for (id, grave) in state.graveyard.graves(after).take(GRAVES_IN_A_BATCH) {
                let time =
                    not_before.get(&id).copied().unwrap_or(if grave.lingers { now + LINGER } else { now });
                if time <= now {
                    due.push(grave.clone());
                }
                next_visits.insert(id, if time <= now { now + RETRY } else { time });
                last = Some(id);
            }
            last
        });
        if after.is_none() {
            break;
        }
        if !due.is_empty() && !replica.audit().await {
            due.clear();
        }
        let erased = stream::iter(due)
            .map(|grave| clear(replica, grave))
            .buffer_unordered(GRAVES_AT_ONCE)
            .concat()
            .await;
        if erased.is_empty() {
            tokio::task::yield_now().await;
        } else {
            replica.commit(Command::Erased(erased)).await;
        }
    }
    next_visits
}

/// Erases what can be erased of a file, and returns the pieces that are gone.
///
/// A viewer holds only the data object open, so the index stays for as long as any of that is in use.
async fn clear(replica: &Replica, grave: Grave) -> Vec<(ObjectId, ServerId)> {
    let mut gone = Vec::new();
    for (object, mut servers) in grave.objects {
        replica.view(|state, liveness| {
            gone.extend(
                servers.extract_if(.., |server| !state.members.has(*server)).map(|server| (object, server)),
            );
            servers.retain(|server| liveness.serves(*server, &state.members));
        });
        let erase = |server: &ServerId| {
            replica.runtime.address(*server).within(ERASE_TIME).send(ErasePiece { object })
        };
        let outcomes = join_all(servers.iter().map(erase)).await;
        gone.extend(
            servers
                .iter()
                .zip(&outcomes)
                .filter(|(_, outcome)| outcome.is_ok())
                .map(|(server, _)| (object, *server)),
        );
        if outcomes.iter().any(Result::is_err) {
            break;
        }
    }
    gone
}

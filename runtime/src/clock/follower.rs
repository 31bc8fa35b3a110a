//! Finds the cluster time and follows it. The reference is the lowest-numbered synchronised node in reach.
//!
//! A time is *established* once its node has been in touch with a majority. Until then it gives way to any that is, so
//! a node that starts before its network does cannot move the clocks of a running cluster.
//!
//! The clock of a machine that is paused stands still. So a reference that has fallen behind is not followed unless
//! most nodes agree with it, and it watches the others in order to catch up with them.

use std::time::Duration;

use cadmus_protocol::{ActorRef, ClusterTime, NodeId, Peer, component, message};
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use super::{Clock, Probe};
use crate::Runtime;
use crate::registry::Registry;

/// How long a starting node looks for a running cluster before it may found the time.
const PATIENCE: Duration = Duration::from_secs(1);
const SEARCH_PAUSE: Duration = Duration::from_millis(25);
const SEARCH_DEADLINE: Duration = Duration::from_millis(300);
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const PROBE_DEADLINE: Duration = Duration::from_secs(1);
/// The first probes come closer together, so that one slow round trip is soon outweighed.
const FIRST_INTERVAL: Duration = Duration::from_millis(8);
/// How many readings in a row a reference may be behind most nodes before it is followed all the same. One of release
/// 0.1.0 never catches up, and a step back does less harm than two times in one cluster.
const READINGS_TO_CATCH_UP: u32 = 10;

component!(TimeServer);

/// Asks for the time, which only a synchronised clock gives.
#[derive(Serialize, Deserialize)]
struct ReadClock;
message!(1: ReadClock => TimeServer, Option<Reading>, ALL);

#[derive(Serialize, Deserialize)]
struct Reading {
    time: ClusterTime,
    established: bool,
}

/// Answers probes on the network thread, where no mailbox can delay them.
pub(crate) fn serve(registry: &Registry, clock: Clock) {
    registry.answer_inline(move |ReadClock| {
        clock.is_synchronised().then(|| Reading { time: clock.now(), established: clock.is_established() })
    });
}

pub(crate) fn follow(runtime: &Runtime) {
    if matches!(runtime.peer(), Peer::Node(_)) && others(runtime).is_empty() {
        runtime.clock().found();
    }
    let network = runtime.network();
    let runtime = runtime.clone();
    network.spawn_with(|| async move {
        let began = Instant::now();
        while !runtime.clock().is_synchronised() {
            search(&runtime, began).await;
        }
        let mut interval = FIRST_INTERVAL;
        let mut tracker = Tracker::default();
        loop {
            sleep(interval).await;
            interval = PROBE_INTERVAL.min(interval * 5);
            if runtime.clock().is_established() {
                tracker.track(&runtime).await
            } else {
                establish(&runtime).await
            }
        }
    });
}

/// Asks all nodes at once, and steps to the first that has the time. If none has, the lowest founds it.
async fn search(runtime: &Runtime, began: Instant) {
    // A search that drags on gives slow links more time, and asks less often.
    let slack = (began.elapsed() / 8).min(PROBE_DEADLINE);
    let ask = |node| async move { (node, probe(runtime, node, SEARCH_DEADLINE + slack).await) };
    let mut answers: FuturesUnordered<_> = others(runtime).into_iter().map(ask).collect();
    let mut may_found = matches!(runtime.peer(), Peer::Node(_));
    let mut all_answered = true;
    while let Some((node, answer)) = answers.next().await {
        match answer {
            Answer::Time { probe, .. } => return runtime.clock().correct(probe),
            Answer::Unsynchronised => may_found &= !outranks(node, runtime.peer()),
            Answer::OutOfReach => all_answered = false,
        }
    }
    if may_found && (all_answered || began.elapsed() >= PATIENCE) {
        runtime.clock().found();
    } else {
        sleep(SEARCH_PAUSE + slack / 2).await;
    }
}

/// Keeps an established clock with the cluster's.
#[derive(Default)]
struct Tracker {
    /// How many readings in a row have shown the reference to be behind.
    readings_behind: u32,
    /// The node that this one last compared itself with, as the reference.
    last_compared: Option<NodeId>,
}

impl Tracker {
    /// Takes one reading from the reference. A node with no lower one in reach is the reference.
    async fn track(&mut self, runtime: &Runtime) {
        let (lower, higher): (Vec<NodeId>, Vec<NodeId>) =
            others(runtime).into_iter().partition(|node| outranks(*node, runtime.peer()));
        for node in lower {
            if let Some(reading) = established_time(runtime, node).await {
                return self.follow(runtime, reading).await;
            }
        }
        self.readings_behind = 0;
        let next = higher.iter().find(|node| Some(**node) > self.last_compared);
        self.last_compared = next.or(higher.first()).copied();
        if let Some(node) = self.last_compared
            && let Some(reading) = established_time(runtime, node).await
            && runtime.clock().lead_of(reading) > 0
            && let Some(median) = median_time(runtime).await
        {
            runtime.clock().correct(median);
        }
    }

    async fn follow(&mut self, runtime: &Runtime, reference: Probe) {
        if runtime.clock().lead_of(reference) >= 0 || self.readings_behind >= READINGS_TO_CATCH_UP {
            self.readings_behind = 0;
            return runtime.clock().correct(reference);
        }
        self.readings_behind += 1;
        if let Some(median) = median_time(runtime).await {
            runtime.clock().correct(median);
        }
    }
}

/// The middle one of the established times in reach, unless this clock agrees with it.
///
/// Of two in the middle it is the later, since clocks stand still far more often than they leap.
async fn median_time(runtime: &Runtime) -> Option<Probe> {
    let readings = join_all(others(runtime).into_iter().map(|node| established_time(runtime, node))).await;
    let mut times = Vec::from_iter(readings.into_iter().flatten().map(Some));
    if matches!(runtime.peer(), Peer::Node(_)) {
        times.push(None);
    }
    let lead = |time: &Option<Probe>| time.map_or(0, |reading| runtime.clock().lead_of(reading));
    times.sort_by_cached_key(lead);
    times.get(times.len() / 2).copied().filter(|median| lead(median) != 0).flatten()
}

async fn established_time(runtime: &Runtime, node: NodeId) -> Option<Probe> {
    match probe(runtime, node, PROBE_DEADLINE).await {
        Answer::Time { probe, established: true } => Some(probe),
        _ => None,
    }
}

/// Takes up an established time if there is one in reach. Otherwise follows a lower node, and counts who is there.
async fn establish(runtime: &Runtime) {
    let nodes = others(runtime);
    let answers = join_all(nodes.iter().map(|node| probe(runtime, *node, PROBE_DEADLINE))).await;
    let times = nodes.iter().zip(&answers).filter_map(|(node, answer)| match answer {
        Answer::Time { probe, established } => Some((*node, *probe, *established)),
        Answer::Unsynchronised | Answer::OutOfReach => None,
    });
    let reference = times
        .filter(|(node, _, established)| *established || outranks(*node, runtime.peer()))
        .min_by_key(|(node, _, established)| (!established, *node));
    reference.inspect(|(_, probe, _)| runtime.clock().correct(*probe));
    let in_reach = 1 + answers.iter().filter(|answer| !matches!(answer, Answer::OutOfReach)).count();
    let has_majority = matches!(runtime.peer(), Peer::Node(_)) && 2 * in_reach > nodes.len() + 1;
    if has_majority || reference.is_some_and(|(_, _, established)| established) {
        runtime.clock().establish();
    }
}

enum Answer {
    Time { probe: Probe, established: bool },
    Unsynchronised,
    OutOfReach,
}

async fn probe(runtime: &Runtime, node: NodeId, deadline: Duration) -> Answer {
    let attempt = async {
        // A handshake inside the round trip would all fall before the reading, and skew it.
        runtime.connect(node).await.ok()?;
        let sent = runtime.clock().local();
        let reading = runtime.address(ActorRef::<TimeServer>::on(node)).send(ReadClock).await.ok()?;
        let received = runtime.clock().local();
        Some(reading.map_or(Answer::Unsynchronised, |Reading { time, established }| Answer::Time {
            probe: Probe { sent, reading: time, received },
            established,
        }))
    };
    timeout(deadline, attempt).await.ok().flatten().unwrap_or(Answer::OutOfReach)
}

fn others(runtime: &Runtime) -> Vec<NodeId> {
    runtime.known_nodes().into_iter().filter(|node| Peer::Node(*node) != runtime.peer()).collect()
}

fn outranks(node: NodeId, peer: Peer) -> bool {
    match peer {
        Peer::Node(other) => node < other,
        Peer::Client(_) => true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reading_keeps_its_bytes() {
        let reading = Some(Reading { time: ClusterTime(300), established: true });
        assert_eq!(cadmus_protocol::codec::encode(&(ReadClock, reading)).unwrap(), [1, 251, 0x2c, 0x01, 1]);
    }
}

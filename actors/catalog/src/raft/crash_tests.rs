//! One script of what a follower is sent, failed at each write and sync of its store in turn.

use std::collections::BTreeSet;
use std::io::{Cursor, ErrorKind};
use std::ops::RangeInclusive;

use cadmus_database::sim::{Drive, Loss, MemoryFile, Trouble};
use cadmus_protocol::UnixTime;
use cadmus_protocol::messages::directory::RequestId;
use cadmus_runtime::Workers;
use openraft::raft::{AppendEntriesRequest, VoteRequest};
use openraft::{
    CommittedLeaderId, EmptyNode, Entry, EntryPayload, Membership, Snapshot, SnapshotMeta, StoredMembership,
    Vote,
};
use tokio::task::LocalSet;

use super::network::RaftPeer;
use super::*;
use crate::state::{Command, Proposal, State};
use crate::tests::path;

/// The first leader's entries after this one are replaced by the second's.
const SHARED: u64 = 4;
const SNAPSHOT_END: u64 = 100;
/// Far enough for the follower to take a snapshot of its own, and purge its log.
const LAST: u64 = SNAPSHOT_END + SNAPSHOT_EVERY + 10;

enum Step {
    Vote { term: u64 },
    Append { term: u64, entries: RangeInclusive<u64>, committed: u64 },
    Install,
}

fn script() -> Vec<Step> {
    vec![
        Step::Vote { term: 1 },
        Step::Append { term: 1, entries: 0..=SHARED + 2, committed: 2 },
        Step::Vote { term: 2 },
        Step::Append { term: 2, entries: SHARED + 1..=SHARED + 5, committed: SHARED + 3 },
        Step::Install,
        Step::Append { term: 2, entries: SNAPSHOT_END + 1..=LAST - 1, committed: LAST - 2 },
        Step::Append { term: 2, entries: LAST..=LAST, committed: LAST },
    ]
}

fn group() -> Membership<Voter, EmptyNode> {
    Membership::new(vec![BTreeSet::from([1, 2].map(Voter::from))], ())
}

/// The id of the entry at `index` in the log of the leader of `term`.
fn id(term: u64, index: u64) -> LogId {
    LogId::new(CommittedLeaderId::new(if index <= SHARED { 1 } else { term }, 1.into()), index)
}

fn proposal(id: LogId) -> Proposal {
    let name = path(&format!("/{}-{}", id.leader_id.term, id.index));
    let command = Command::MakeDirectory { request: RequestId(id.index), path: name };
    Proposal { now: UnixTime::default(), random: 1, command }
}

/// The state that the second leader's log gives up to `last`.
fn state_after(last: u64) -> State {
    let mut state = State::default();
    (1..=last).for_each(|index| drop(state.apply(proposal(id(2, index))).unwrap()));
    state
}

/// What a follower has acknowledged, and must never forget.
#[derive(Clone, Copy, Debug, Default)]
struct Promises {
    term: u64,
    /// The last entry that no later leader replaces.
    last_entry: Option<LogId>,
}

impl Step {
    async fn run(&self, raft: &Raft, before: Promises) -> Option<Promises> {
        let leader = |term| Vote::new_committed(term, 1.into());
        let promises = match self {
            &Self::Vote { term } => {
                raft.vote(VoteRequest::new(Vote::new(term, 1.into()), Some(id(term, LAST)))).await.ok()?;
                Promises { term, ..before }
            }
            &Self::Append { term, ref entries, committed } => {
                let entry = |index| Entry {
                    log_id: id(term, index),
                    payload: match index {
                        0 => EntryPayload::Membership(group()),
                        _ => EntryPayload::Normal(proposal(id(term, index))),
                    },
                };
                let request = AppendEntriesRequest {
                    vote: leader(term),
                    prev_log_id: entries.start().checked_sub(1).map(|index| id(term, index)),
                    entries: entries.clone().map(entry).collect(),
                    leader_commit: Some(id(term, committed)),
                };
                assert!(raft.append_entries(request).await.ok()?.is_success());
                Promises { term, last_entry: Some(id(term, if term == 1 { SHARED } else { *entries.end() })) }
            }
            Self::Install => {
                let meta = SnapshotMeta {
                    last_log_id: Some(id(2, SNAPSHOT_END)),
                    last_membership: StoredMembership::new(Some(id(1, 0)), group()),
                    snapshot_id: "sent".to_owned(),
                };
                let snapshot = Box::new(Cursor::new(state_after(SNAPSHOT_END).into_image().unwrap()));
                raft.install_full_snapshot(leader(2), Snapshot { meta, snapshot }).await.ok()?;
                Promises { term: 2, last_entry: Some(id(2, SNAPSHOT_END)) }
            }
        };
        // This outlasts the old leader's lease, and lets snapshots and purges finish.
        tokio::time::sleep(4 * LEASE).await;
        Some(promises)
    }
}

struct NoNetwork;

impl RaftNetworkFactory<Types> for NoNetwork {
    type Network = RaftPeer;

    async fn new_client(&mut self, to: Voter, _: &EmptyNode) -> RaftPeer {
        panic!("a follower sends nothing to {to}")
    }
}

async fn follower(file: &MemoryFile) -> Result<(Raft, Applied)> {
    let (store, voter) =
        Store::on(file.clone(), "memory".into(), 2.into(), Workers::inline(), Damage::default()).await?;
    let started = start_on(store, voter, NoNetwork).await;
    tokio::time::sleep(4 * LEASE).await;
    started
}

/// Starts from `bytes`, checks the promises, and goes through the `rest` of the script to the right state.
async fn check_restart(bytes: Vec<u8>, promises: Promises, rest: &[Step], case: &str) {
    let (raft, applied) =
        follower(&Drive::default().file(bytes)).await.unwrap_or_else(|error| panic!("{case}: {error}"));
    assert!(raft.metrics().borrow().current_term >= promises.term, "{case}: a vote is forgotten");
    assert!(raft.data_metrics().borrow().last_log >= promises.last_entry, "{case}: an entry is forgotten");
    for step in rest {
        step.run(&raft, promises).await.unwrap_or_else(|| panic!("{case}: the script cannot go on"));
    }
    assert!(applied.borrow().state == state_after(LAST), "{case}: the state is wrong");
    raft.shutdown().await.unwrap();
}

/// Gives each change that a start and the script make its `trouble`, and then cuts the power with each of `losses`.
async fn fail_each_change(trouble: fn(usize) -> Trouble, losses: fn(usize) -> Vec<Loss>) {
    let script = script();
    let blank = Drive::default().file(Vec::new());
    follower(&blank).await.unwrap().0.shutdown().await.unwrap();
    let mut failed_steps = BTreeSet::new();
    for change in 0.. {
        let drive = Drive::default();
        let file = drive.file(blank.after_power_cut(Loss::All));
        drive.set_trouble(Some(trouble(change)));
        let mut promises = Promises::default();
        let mut done = 0;
        let raft = follower(&file).await.ok().map(|(raft, _)| raft);
        while let Some((raft, step)) = raft.as_ref().zip(script.get(done))
            && let Some(more) = step.run(raft, promises).await
        {
            promises = more;
            done += 1;
        }
        failed_steps.insert(done);
        // The last step is repeated, since how far the log is committed is not synced.
        let rest = &script[done.min(script.len() - 1)..];
        for loss in losses(change) {
            check_restart(file.after_power_cut(loss), promises, rest, &format!("change {change}, {loss:?}"))
                .await;
        }
        let was_reached = drive.changes() > change;
        if let Some(raft) = raft {
            let _ = raft.shutdown().await;
        }
        if !was_reached {
            break;
        }
    }
    assert!(failed_steps.into_iter().eq(0..=script.len()), "every step must meet a failure");
}

/// Invariants 10 and 18.
#[tokio::test(start_paused = true)]
async fn a_power_cut_anywhere_leaves_a_follower_that_starts_and_has_what_it_acknowledged() {
    LocalSet::new().run_until(fail_each_change(Trouble::power_cut, |seed| Loss::each(seed).to_vec())).await;
}

/// Invariants 10 and 18.
#[tokio::test(start_paused = true)]
async fn so_does_a_disk_that_is_full_for_a_moment() {
    let full = |change| Trouble { changes: change..change + 1, kind: ErrorKind::StorageFull };
    LocalSet::new().run_until(fail_each_change(full, |_| vec![Loss::All])).await;
}

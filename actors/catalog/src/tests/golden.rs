//! The bytes of the name servers' own messages, of the log's entries and of a snapshot, pinned in `golden.txt`.
//!
//! The lines of version 1 were written by release 0.1.0. A new message or command adds a line, and none is changed.

use cadmus_protocol::messages::directory::{LibrarySummary, Lookup, Page, Search, Summarise};
use cadmus_protocol::messages::files::{DraftId, KeepDraft};
use cadmus_protocol::messages::repair::*;
use openraft::error::{InstallSnapshotError, RaftError, SnapshotMismatch};
use openraft::raft::*;
use openraft::{
    CommittedLeaderId, EmptyNode, EntryPayload, SnapshotMeta, SnapshotSegmentId, StoredMembership, Vote,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::*;
use crate::names::{Ask, CheckForgettable, GetCandidates, GetDigest, Query, Routed, Submit};
use crate::raft::election::VoterStatus;
use crate::raft::network::{AppendEntries, InstallSnapshot, Join, PreVote, RequestVote, TakeOver};
use crate::raft::{LogId, Types, Voter};
use crate::rotation::Candidates;
use crate::state::{Command, Outcome, Placement, Proposal, Purpose, State};

const GOLDEN: &str = include_str!("golden.txt");
const SERVER: ServerId = ServerId::new(2, 1);
const OBJECT: ObjectId = ObjectId(300);

#[derive(Default)]
struct Listing(Vec<String>);

impl Listing {
    fn value<T: Serialize + DeserializeOwned>(&mut self, kind: &str, value: &T) {
        self.0.push(format!("{kind} {}", encoded(value)));
    }

    fn message<M: Message>(&mut self, request: M, reply: M::Reply) {
        self.0.push(format!("{} {} {} {}", M::TAG, M::NAME, encoded(&request), encoded(&reply)));
    }

    fn query<Q: Query>(&mut self, query: Q, answer: Q::Answer) {
        self.message(Ask(query), Routed::Here(Ok(answer)));
    }
}

fn hex(bytes: &[u8]) -> String {
    if bytes.is_empty() { "-".to_owned() } else { bytes.iter().map(|byte| format!("{byte:02x}")).collect() }
}

/// The encoding of `value`, which must also decode to something that encodes alike.
fn encoded<T: Serialize + DeserializeOwned>(value: &T) -> String {
    let bytes = codec::encode(value).unwrap();
    assert_eq!(codec::encode(&codec::decode::<T>(&bytes).unwrap()).unwrap(), bytes);
    hex(&bytes)
}

fn log_id() -> LogId {
    LogId::new(CommittedLeaderId::new(3, Voter::from(2)), 700)
}

fn group() -> openraft::Membership<Voter, EmptyNode> {
    let voters = |nodes: [u64; 2]| BTreeSet::from(nodes.map(Voter::from));
    openraft::Membership::new(vec![voters([1, 2]), voters([2, 3])], voters([4, 5]))
}

fn proposal(command: Command) -> Proposal {
    Proposal { now: UnixTime(1_800_000_000), random: 0x1234_5678_9abc_def0, command }
}

/// A state, and the listing of each entry that is applied to it with its outcome.
struct Log<'a>(State, &'a mut Listing);

impl Log<'_> {
    fn apply(&mut self, command: Command) -> Option<Outcome> {
        let payload = EntryPayload::Normal(proposal(command.clone()));
        self.1.value("entry", &openraft::Entry::<Types> { log_id: log_id(), payload });
        let outcome = self.0.apply(proposal(command));
        self.1.value("outcome", &outcome);
        outcome.ok()
    }

    fn create(&mut self, draft: u64, purpose: Purpose) -> Draft {
        let layout = Layout::declustered(vec![ServerId::new(1, 1), SERVER], 1, 1).unwrap();
        let placement = Placement { data: layout.clone(), index: layout, missing: Vec::new() };
        let create =
            Command::Create { draft: DraftId(draft), purpose, block_size: BlockSize::PLAIN, placement };
        let Some(Outcome::Draft(objects)) = self.apply(create) else { panic!("draft {draft} is refused") };
        *objects
    }

    fn put(&mut self, draft: u64, name: &str, file: fn(&Draft) -> StoredFile) -> ObjectId {
        let objects = self.create(draft, Purpose::File { path: path(name), replace: true });
        self.apply(Command::Publish { draft: DraftId(draft), file: Box::new(file(&objects)) }).unwrap();
        objects.data.id
    }
}

/// Lists every command of version 1, and returns a state that has every kind of row, draft and receipt.
fn list_commands(listing: &mut Listing) -> State {
    let mut log = Log(State::default(), listing);
    log.apply(Command::Enrol((1..=3).map(report).collect()));
    log.apply(Command::MakeDirectory { request: RequestId(1), path: path("/a") });
    log.apply(Command::MakeDirectory { request: RequestId(2), path: path("/a") });
    log.apply(Command::Rename { request: RequestId(3), from: path("/a"), to: path("/b") });
    let object = log.put(1, "/b/title", title);
    log.put(2, "/plain", plain_file);
    let removed = log.put(3, "/removed", title);
    log.apply(Command::Remove { request: RequestId(4), path: path("/removed"), recursive: true });
    log.apply(Command::Erased(vec![(removed, SERVER)]));
    log.apply(Command::OpenForWriting { draft: DraftId(4), path: path("/plain") });
    log.apply(Command::MarkMissing(MarkMissing { object, server: SERVER }));
    log.apply(Command::MarkRefilled(MarkRefilled { object, server: SERVER, generation: 0 }));
    log.apply(Command::Hold { draft: DraftId(5), object });
    log.apply(Command::Settle(DraftId(5)));
    log.apply(Command::Hold { draft: DraftId(6), object });
    log.create(7, Purpose::Move { object, generation: 1 });
    let checkpoint = log.create(8, Purpose::Checkpoint);
    log.apply(Command::Abandon(vec![DraftId(8)]));
    let feed = log.create(9, Purpose::File { path: path("/feed"), replace: false });
    let mut growing = title(&feed);
    growing.media.as_mut().unwrap().timing = Timing::Growing { journal: feed.index };
    log.apply(Command::Extend { draft: DraftId(9), file: Box::new(growing) });
    log.apply(Command::Drain(Drain { node: NodeId(2), disk: Some(DiskNo(1)), cancel: false }));
    log.apply(Command::Forget { request: RequestId(5), node: NodeId(3) });
    log.apply(Command::Revoke(77));
    log.apply(Command::Restripe(path("/b")));
    let mut file = plain_file(&checkpoint);
    file.data.id = OBJECT;
    log.apply(Command::Adopt(Box::new(Adopt {
        path: path("/found"),
        file,
        modified: UnixTime(9),
        torn: true,
    })));
    log.apply(Command::Discard(Discard { object: ObjectId(301), servers: vec![SERVER] }));
    log.0
}

fn list_raft(listing: &mut Listing) {
    let to = Voter::from(1);
    let vote = Vote::new_committed(3, Voter::from(2));
    let last = Some(log_id());
    let entries = [EntryPayload::Blank, EntryPayload::Membership(group())];
    let entries = entries.map(|payload| openraft::Entry { log_id: log_id(), payload });
    let request =
        AppendEntriesRequest { vote, prev_log_id: last, entries: entries.into(), leader_commit: None };
    listing.message(AppendEntries(to, request), AppendEntriesResponse::Success);
    listing.value("appended", &AppendEntriesResponse::PartialSuccess(last));
    listing.value("appended", &AppendEntriesResponse::<Voter>::Conflict);
    listing.value("appended", &AppendEntriesResponse::HigherVote(vote));
    listing.message(
        RequestVote(to, VoteRequest::new(vote, last)),
        VoteResponse { vote, vote_granted: true, last_log_id: None },
    );

    let last_membership = StoredMembership::new(last, group());
    let meta = SnapshotMeta { last_log_id: last, last_membership, snapshot_id: "id".to_owned() };
    let request = InstallSnapshotRequest { vote, meta, offset: 5, data: vec![1, 255], done: true };
    listing.message(InstallSnapshot(to, request), Ok(InstallSnapshotResponse { vote }));
    let segment = |offset| SnapshotSegmentId { id: "id".to_owned(), offset };
    let mismatch =
        InstallSnapshotError::SnapshotMismatch(SnapshotMismatch { expect: segment(0), got: segment(5) });
    listing.value("installed", &RaftError::<Voter, _>::APIError(mismatch));

    let status =
        VoterStatus { voter: to, cycle: CycleLength::default(), last_log: last, leader: Some(NodeId(2)) };
    listing.message(PreVote, status);
    listing.message(Join(to), ());
    listing.message(TakeOver, ());
    listing.message(Submit(proposal(Command::Revoke(77))), Routed::Elsewhere(Some(NodeId(2))));
}

fn list_queries(listing: &mut Listing) {
    let entry =
        cadmus_protocol::Entry { path: path("/a"), file: None, modified: UnixTime(9), health: Health::Ok };
    let page = Page { entries: vec![entry.clone()], more: true };
    let record = Record { id: FileId(4), path: path("/a"), modified: UnixTime(9), file: None };
    listing.query(Lookup { path: path("/a") }, entry);
    listing.query(List { path: path("/"), after: None }, page.clone());
    listing.query(Search { text: "a".to_owned() }, page);
    listing.query(Summarise, LibrarySummary::default());
    listing.query(KeepDraft { draft: DraftId(4) }, ());
    listing
        .query(GetCandidates, Candidates { up: vec![(SERVER, ByteSize(500))], down: vec![SERVER], turn: 3 });
    listing.query(CheckForgettable(NodeId(2)), ());
    listing.query(ListRecords { after: None, needing_repair: true }, vec![record.clone()]);
    listing.query(FindOwner { object: OBJECT }, Some(record));
    listing.query(FindStrays { objects: vec![OBJECT] }, Strays::default());
    listing.query(GetEdits, Edits { made: 2, checkpointed: 1 });
    listing.query(ListRevoked, vec![77]);
}

/// What release 0.1.0 does not have. The digest is pinned too, since replicas of different releases compare it.
fn list_additions(listing: &mut Listing, state: State) {
    listing.message(GetDigest { to: Voter::from(1), index: 700 }, Some(state.digest()));
    let mut log = Log(State::default(), listing);
    log.apply(Command::RaiseVersion(ClusterVersion(2)));
    let image = log.0.clone().into_image().unwrap();
    assert_eq!(State::from_image(&image).unwrap(), log.0);
    listing.0.push(format!("snapshot {}", hex(&image)));
}

#[test]
fn every_message_entry_and_snapshot_keeps_its_bytes() {
    let mut listing = Listing::default();
    let state = list_commands(&mut listing);
    let image = state.clone().into_image().unwrap();
    assert_eq!(State::from_image(&image).unwrap(), state);
    listing.0.push(format!("snapshot {}", hex(&image)));
    list_raft(&mut listing);
    list_queries(&mut listing);
    list_additions(&mut listing, state);

    let pinned = Vec::from_iter(GOLDEN.lines());
    let differing = Vec::from_iter(
        listing.0.iter().enumerate().filter(|(at, line)| pinned.get(*at) != Some(&line.as_str())),
    );
    assert!(differing.is_empty(), "these lines are not those of golden.txt: {differing:#?}");
    assert_eq!(listing.0.len(), pinned.len());
}

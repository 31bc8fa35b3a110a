//! What file and directory servers ask of a name server, and how each question is answered.

use cadmus_protocol::messages::directory::{LibrarySummary, List, Lookup, Page, Search, Summarise};
use cadmus_protocol::messages::files::KeepDraft;
use cadmus_protocol::messages::names::NameServer;
use cadmus_protocol::messages::repair::{
    Edits, FileId, FindOwner, FindStrays, GetEdits, ListRecords, ListRevoked, Record, Strays,
};
use cadmus_protocol::{
    Entry, Error, Health, Message, NodeId, NodeInfo, ObjectPath, Result, Roles, StoredFile, Tag,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Replica, Routed, leader_tasks};
use crate::liveness::Liveness;
use crate::rotation::Candidates;
use crate::state::{ROOT, State, lapsed};

const PAGE: usize = 500;
/// The items that a scan looks at before it lets Raft and other requests have the thread.
const STRIDE: usize = 1000;

/// A question that changes nothing that is replicated.
pub(crate) trait Query: Clone + Serialize + DeserializeOwned + Send + 'static {
    type Answer: Serialize + DeserializeOwned + Send + 'static;
    const TAG: u16;
    /// Whether an old answer is better than none when there is no majority.
    const MAY_BE_STALE: bool = false;

    fn answer(self, replica: &Replica) -> impl Future<Output = Result<Self::Answer>>;
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Ask<Q>(pub(crate) Q);

impl<Q: Query> Message for Ask<Q> {
    type To = NameServer;
    type Reply = Routed<Q::Answer>;
    const TAG: Tag = Tag(Q::TAG);
    const NAME: &'static str = "Ask";
    const SENDERS: Roles = Roles::NODES;
}

fn entry(state: &State, liveness: &Liveness, id: FileId, path: ObjectPath) -> Entry {
    state.entry(id, path, |server| liveness.serves(server, &state.members))
}

/// Shows `visit` the library's files, or those that need repair, until it returns false.
async fn scan(
    replica: &Replica,
    needing_repair: bool,
    mut visit: impl FnMut(&State, &Liveness, FileId, &str, &StoredFile) -> bool,
) {
    let mut after = ROOT;
    while let Some(last) = replica.view(|state, liveness| {
        let mut last = None;
        for id in state.tree.ids(after, needing_repair).take(STRIDE) {
            last = Some(id);
            if let Some(item) = state.tree.item(id).filter(|item| !item.is_system())
                && let Some(file) = &item.file
                && !visit(state, liveness, id, item.name(), &file.stored)
            {
                return None;
            }
        }
        last
    }) {
        after = last;
        tokio::task::yield_now().await;
    }
}

fn page(mut entries: Vec<Entry>) -> Page {
    let more = entries.len() > PAGE;
    entries.truncate(PAGE);
    Page { entries, more }
}

impl Query for Lookup {
    type Answer = Entry;
    const TAG: u16 = 920;
    const MAY_BE_STALE: bool = true;

    async fn answer(self, replica: &Replica) -> Result<Entry> {
        replica.view(|state, liveness| Ok(entry(state, liveness, state.tree.find(&self.path)?, self.path)))
    }
}

impl Query for List {
    type Answer = Page;
    const TAG: u16 = 921;
    const MAY_BE_STALE: bool = true;

    async fn answer(self, replica: &Replica) -> Result<Page> {
        replica.view(|state, liveness| {
            let directory = state.tree.find(&self.path)?;
            if state.tree.file(directory).is_some() {
                return Err(Error::NotADirectory(self.path));
            }
            let names =
                state.tree.children(directory, self.after.as_deref().unwrap_or_default()).take(PAGE + 1);
            let entries = names.map(|(name, id)| Ok(entry(state, liveness, id, self.path.join(name)?)));
            entries.collect::<Result<_>>().map(page)
        })
    }
}

impl Query for Search {
    type Answer = Page;
    const TAG: u16 = 922;
    const MAY_BE_STALE: bool = true;

    async fn answer(self, replica: &Replica) -> Result<Page> {
        // Names are kept in composed form, which parsing gives the text too.
        let composed =
            format!("-{}", self.text).parse::<ObjectPath>().ok().filter(|_| !self.text.contains('/'));
        let Some(text) = composed.and_then(|path| Some(path.as_str().strip_prefix("/-")?.to_lowercase()))
        else {
            return Ok(page(Vec::new()));
        };
        let mut found = Vec::new();
        scan(replica, false, |state, liveness, id, name, _| {
            if name.to_lowercase().contains(&text) {
                found.push(entry(state, liveness, id, state.tree.path_of(id)));
            }
            found.len() <= PAGE
        })
        .await;
        found.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(page(found))
    }
}

impl Query for Summarise {
    type Answer = LibrarySummary;
    const TAG: u16 = 923;
    const MAY_BE_STALE: bool = true;

    async fn answer(self, replica: &Replica) -> Result<LibrarySummary> {
        let ((files, size), all_serve) = replica.view(|state, liveness| {
            (state.tree.totals(), state.tree.servers().all(|server| liveness.serves(server, &state.members)))
        });
        let mut summary = LibrarySummary { files, size, ..LibrarySummary::default() };
        scan(replica, all_serve, |state, liveness, _, _, file| {
            match file.health(|server| liveness.serves(server, &state.members)) {
                Health::Ok => {}
                Health::Degraded => summary.degraded += 1,
                Health::Unavailable => summary.unavailable += 1,
            }
            true
        })
        .await;
        Ok(summary)
    }
}

impl Query for KeepDraft {
    type Answer = ();
    const TAG: u16 = 924;

    async fn answer(self, replica: &Replica) -> Result<()> {
        if !replica.view(|state, _| state.has_draft(self.draft)) {
            return Err(lapsed());
        }
        replica.view(|_, liveness| replica.leases.borrow_mut().renew(self.draft, liveness.listened()));
        Ok(())
    }
}

/// Asks for servers on which a file could be placed.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct GetCandidates;

impl Query for GetCandidates {
    type Answer = Candidates;
    const TAG: u16 = 925;

    async fn answer(self, replica: &Replica) -> Result<Candidates> {
        // A volume is agreed before anything is placed on it, or its loss could go unnoticed.
        leader_tasks::enrol(replica).await;
        Ok(replica.view(|state, liveness| liveness.candidates(&state.members)))
    }
}

/// Asks whether a node is down, as it must be to be forgotten.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct CheckForgettable(pub(crate) NodeId);

impl Query for CheckForgettable {
    type Answer = ();
    const TAG: u16 = 926;

    async fn answer(self, replica: &Replica) -> Result<()> {
        let is_up = |state: &State, liveness: &mut Liveness| {
            state.members.nodes.get(&self.0).is_some_and(|node: &NodeInfo| liveness.is_up(node.id))
        };
        if replica.view(is_up) {
            return Err(Error::Invalid(format!("{} is up: drain it and stop it first", self.0)));
        }
        Ok(())
    }
}

impl Query for ListRecords {
    type Answer = Vec<Record>;
    const TAG: u16 = 927;

    async fn answer(self, replica: &Replica) -> Result<Vec<Record>> {
        Ok(replica.view(|state, _| {
            let ids = state.tree.ids(self.after.unwrap_or(ROOT), self.needing_repair);
            ids.take(PAGE).filter_map(|id| state.tree.record(id)).collect()
        }))
    }
}

impl Query for FindOwner {
    type Answer = Option<Record>;
    const TAG: u16 = 928;

    async fn answer(self, replica: &Replica) -> Result<Option<Record>> {
        Ok(replica.view(|state, _| state.tree.record(state.tree.owner(self.object)?)))
    }
}

impl Query for FindStrays {
    type Answer = Strays;
    const TAG: u16 = 929;

    async fn answer(self, replica: &Replica) -> Result<Strays> {
        let strays = replica.view(|state, _| state.strays(&self.objects));
        if !strays.garbage.is_empty() && !replica.audit().await {
            return Err(Error::Unavailable(
                "no majority of the name servers confirms the leader's catalog".to_owned(),
            ));
        }
        Ok(strays)
    }
}

impl Query for GetEdits {
    type Answer = Edits;
    const TAG: u16 = 930;

    async fn answer(self, replica: &Replica) -> Result<Edits> {
        Ok(replica.view(|state, _| state.edits()))
    }
}

impl Query for ListRevoked {
    type Answer = Vec<u64>;
    const TAG: u16 = 931;

    async fn answer(self, replica: &Replica) -> Result<Vec<u64>> {
        Ok(replica.view(|state, _| state.revoked().iter().copied().collect()))
    }
}

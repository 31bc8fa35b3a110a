//! Bringing the files of a lost catalog into the running one, from its checkpoint and the labels on its pieces.

mod orphans;

use std::cmp::Reverse;
use std::collections::BTreeSet;

use cadmus_client::Client;
use cadmus_protocol::messages::repair::{Adopt, Discard, FindStrays, Revoke};
use cadmus_protocol::{Error, Health, NodeInfo, ObjectPath, Result, ServerId, StoredFile};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use self::orphans::OrphanedPieces;
use crate::checkpoint::{self, Row};
use crate::requests::{pieces, serving};
use crate::write_checkpoint;

const LOST_AND_FOUND: &str = "/lost+found";
const REQUESTS_AT_ONCE: usize = 32;

/// What a recovery did.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Recovery {
    /// When the latest checkpoint that it used was taken, in seconds since 1970.
    pub checkpoint_time: Option<u64>,
    /// The files that have their names back.
    pub restored: u64,
    /// The files that are under `/lost+found`, being newer than the checkpoint or finding their names taken.
    pub found: u64,
    /// Those of either kind that have some block with no copy.
    pub damaged: Vec<ObjectPath>,
    /// The servers that could not be searched.
    pub absent: Vec<String>,
}

/// Searches the disks for files that the catalog does not know, and gives them names. Repeating it is harmless.
///
/// Unless `partial` is set it needs every disk, and changes nothing without them. With disks absent it erases
/// nothing, so that a later run can finish.
pub async fn recover(client: &Client, partial: bool) -> Result<Recovery> {
    let map = client.status().await?.map;
    let mut orphans = search(client, serving(&map).collect()).await?;
    let members = map.nodes.iter().flat_map(NodeInfo::servers).map(|(server, _)| server);
    let absent: BTreeSet<ServerId> =
        members.filter(|server| !map.serves(*server)).chain(orphans.unlisted()).collect();
    let mut recovery =
        Recovery { absent: absent.iter().map(ToString::to_string).collect(), ..Recovery::default() };
    if !absent.is_empty() && !partial {
        let absent = recovery.absent.join(", ");
        return Err(Error::Unavailable(format!(
            "cannot search {absent}: start every node, or go on without them with --partial"
        )));
    }

    let mut checkpoints = Vec::new();
    for versions in orphans.checkpoints() {
        match read_latest(client, &versions).await {
            Ok(rows) => checkpoints.push(rows),
            Err(error @ Error::NewerFormat { .. }) => return Err(error),
            Err(error) if partial => tracing::warn!(%error, "going on without a checkpoint"),
            Err(error) => {
                return Err(Error::Unavailable(format!(
                    "cannot read the checkpoint, which --partial does without: {error}"
                )));
            }
        }
    }
    let taken = |rows: &Vec<Row>| {
        rows.iter().find_map(|row| if let Row::Taken(time) = row { Some(time.0) } else { None })
    };
    checkpoints.sort_by_key(|rows| Reverse(taken(rows)));
    recovery.checkpoint_time = checkpoints.first().and_then(taken);

    let mut named = Vec::new();
    let mut directories = Vec::new();
    for row in checkpoints.into_iter().flatten() {
        match row {
            Row::Taken(_) => {}
            Row::Revoked(serial) => client.ask_catalog(Revoke { serial }).await?,
            Row::Directory(path) => directories.push(path),
            Row::File { path, modified, file, torn } => {
                named.extend(orphans.claim(&file, modified).map(|found| Adopt {
                    path,
                    torn: torn || found.torn,
                    ..found
                }));
            }
        }
    }
    let nameless = orphans.unclaimed(client.runtime().wall_time());
    let has_changed = recovery.checkpoint_time.is_some() || !nameless.is_empty();
    adopt_all(client, named, true, &mut recovery).await?;
    let mkdir = async |path: ObjectPath| {
        client.mkdir(&path).await.or_else(|error| if is_taken(&error) { Ok(()) } else { Err(error) })
    };
    stream::iter(directories).map(Ok).try_for_each_concurrent(REQUESTS_AT_ONCE, mkdir).await?;
    adopt_all(client, nameless, false, &mut recovery).await?;

    if has_changed {
        write_checkpoint(client).await?;
    }
    if absent.is_empty() {
        let discard = |(object, servers)| client.ask_catalog(Discard { object, servers });
        stream::iter(orphans.leftovers()).map(Ok).try_for_each_concurrent(REQUESTS_AT_ONCE, discard).await?;
    }
    Ok(recovery)
}

async fn search(client: &Client, servers: BTreeSet<ServerId>) -> Result<OrphanedPieces> {
    let mut orphans = OrphanedPieces::new(servers.clone());
    for server in servers {
        let mut pages = pieces(client, server);
        while let Some(page) = pages.try_next().await? {
            let objects = page.iter().map(|piece| piece.object).collect();
            let foreign = BTreeSet::from_iter(client.ask_catalog(FindStrays { objects }).await?.foreign);
            page.iter()
                .filter(|piece| foreign.contains(&piece.object))
                .try_for_each(|piece| orphans.add(server, piece))?;
        }
    }
    Ok(orphans)
}

/// Reads the first of `versions` that can be read. One that was being written when the catalog was lost cannot.
async fn read_latest(client: &Client, versions: &[StoredFile]) -> Result<Vec<Row>> {
    let mut outcome = Ok(Vec::new());
    for version in versions {
        outcome = checkpoint::read(client, &version.data).await;
        if matches!(outcome, Ok(_) | Err(Error::NewerFormat { .. })) {
            break;
        }
    }
    outcome
}

async fn adopt_all(
    client: &Client,
    files: Vec<Adopt>,
    are_named: bool,
    recovery: &mut Recovery,
) -> Result<()> {
    let adopt = async |file: Adopt| Ok::<_, Error>((adopt(client, &file, are_named).await?, file));
    let mut adopted = stream::iter(files).map(adopt).buffered(REQUESTS_AT_ONCE);
    while let Some((path, wanted)) = adopted.try_next().await? {
        *if are_named && path == wanted.path { &mut recovery.restored } else { &mut recovery.found } += 1;
        if wanted.file.health(|_| true) == Health::Unavailable {
            recovery.damaged.push(path);
        }
    }
    Ok(())
}

/// Adds a file to the catalog under the first free path of these: its own, its own under `/lost+found`, and its object
/// id under `/lost+found`.
async fn adopt(client: &Client, file: &Adopt, is_named: bool) -> Result<ObjectPath> {
    let lost_and_found: ObjectPath = LOST_AND_FOUND.parse()?;
    let fallback = if file.path.starts_with(&lost_and_found) {
        Some(file.path.clone())
    } else {
        lost_and_found.join(file.path.as_str()).ok()
    };
    for path in is_named.then(|| file.path.clone()).into_iter().chain(fallback) {
        match client.ask_catalog(Adopt { path: path.clone(), ..file.clone() }).await {
            Err(error) if is_taken(&error) => {}
            outcome => return outcome.map(|()| path),
        }
    }
    let path = lost_and_found.join(&file.file.data.id.to_string())?;
    client.ask_catalog(Adopt { path: path.clone(), ..file.clone() }).await.map(|()| path)
}

fn is_taken(error: &Error) -> bool {
    matches!(error, Error::AlreadyExists(_) | Error::NotADirectory(_))
}

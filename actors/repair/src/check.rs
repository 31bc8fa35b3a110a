//! Verifying stored blocks: on request, in the background, and when a reader has met a bad one.

use std::collections::BTreeSet;
use std::time::Duration;

use cadmus_client::Client;
use cadmus_protocol::messages::repair::{FileId, FindOwner, MarkMissing, Record, ReportBadBlock};
use cadmus_protocol::messages::storage::VerifyBlock;
use cadmus_protocol::{BlockNo, ByteSize, Error, Health, ObjectPath, Result, ServerId, StripedObject};
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use tokio::time::sleep;

use crate::bad_blocks::{inventory, is_damage, rewrite_bad_copies, unequal};
use crate::requests::{STORAGE_TIMEOUT, records};
use crate::state::RepairState;

/// The reads in flight on each server in a check that a user asked for. Several keep the disk busy during round trips.
const READS_AT_ONCE: usize = 4;
/// The longest that a new leader waits before it scrubs, so that frequent restarts do not put it off for ever.
const FIRST_SCRUB: Duration = Duration::from_mins(30);

/// What a check found.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Findings {
    /// The files that were checked.
    pub files: u64,
    /// The copies of blocks that were read.
    pub blocks: u64,
    /// The bad copies that were rewritten from the other.
    pub rewritten_blocks: u64,
    /// What is still wrong.
    pub problems: Vec<Problem>,
}

/// Something that a check could not put right.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Problem {
    /// The file.
    pub path: ObjectPath,
    /// What is wrong with it.
    pub cause: String,
}

/// Verifies every copy of every block at or below `path` on its own server, and rewrites those that are bad.
///
/// `progress` is given the size of each copy as it is read.
pub async fn check(client: &Client, path: &ObjectPath, progress: impl Fn(ByteSize)) -> Result<Findings> {
    client.stat(path).await?;
    let mut findings = Findings::default();
    let mut records = records(client, None, false);
    while let Some(record) = records.try_next().await? {
        if record.path.starts_with(path) && !record.path.is_root() {
            check_file(client, &record, READS_AT_ONCE, &async |size| progress(size), &mut findings).await;
        }
    }
    Ok(findings)
}

/// Checks the whole library over and over, slowly.
pub(crate) async fn scrub(shared: &RepairState) {
    let client = &shared.client;
    let config = shared.config;
    let pace = async |size| {
        shared.counters().scrubbed_blocks += 1;
        sleep(config.scrub_rate.time_for(size)).await;
    };
    sleep(config.scrub_every.min(FIRST_SCRUB)).await;
    loop {
        // A pass may take weeks and stops when the leader changes, so each starts at a random file.
        let pass = async {
            let last = records(client, None, false).try_fold(0, async |_, record| Ok(record.id.0)).await?;
            let start = FileId(client.runtime().random() % (last + 1));
            let before = records(client, None, false)
                .try_take_while(|record| std::future::ready(Ok(record.id <= start)));
            let mut all = Box::pin(records(client, Some(start), false).chain(before));
            while let Some(record) = all.try_next().await? {
                let mut findings = Findings::default();
                check_file(client, &record, 1, &pace, &mut findings).await;
                shared.counters().rewritten_blocks += findings.rewritten_blocks;
                findings
                    .problems
                    .iter()
                    .for_each(|problem| tracing::warn!("scrubbing {}: {}", problem.path, problem.cause));
            }
            Ok::<_, Error>(())
        };
        sleep(if pass.await.is_ok() { config.scrub_every } else { config.scrub_every.min(FIRST_SCRUB) })
            .await;
    }
}

/// Checks one file, with `reads_at_once` on each of its servers, each followed by `pace`.
async fn check_file(
    client: &Client,
    listed: &Record,
    reads_at_once: usize,
    pace: &impl AsyncFn(ByteSize),
    findings: &mut Findings,
) {
    let Some(object) = listed.file.as_ref().map(|file| file.stored.data.id) else { return };
    // The listing may be hours old, and a file that has since been removed or moved is no problem.
    let current = async || Ok(client.ask_catalog(FindOwner { object }).await?.and_then(|record| record.file));
    let checked = async {
        let Some(file) = current().await?.filter(|file| !file.stored.is_growing()) else { return Ok(()) };
        findings.files += 1;
        for object in file.stored.objects() {
            check_object(client, object, reads_at_once, pace, findings).await?;
        }
        let (map, Some(file)) = (client.map(), current().await?) else { return Ok(()) };
        let lacks = |object: &StripedObject| {
            object
                .layout
                .servers()
                .iter()
                .copied()
                .find(|server| !map.serves(*server) || object.missing.contains(server))
        };
        match (file.stored.health(|server| map.serves(server)), file.stored.objects().find_map(lacks)) {
            (Health::Ok, _) | (_, None) => Ok(()),
            (health, Some(server)) => {
                Err(Error::Unavailable(format!("it is {health} for want of its part on {server}")))
            }
        }
    };
    if let Err(error) = checked.await
        && current().await != Ok::<_, Error>(None)
    {
        findings.problems.push(Problem { path: listed.path.clone(), cause: error.to_string() });
    }
}

async fn check_object(
    client: &Client,
    object: &StripedObject,
    reads_at_once: usize,
    pace: &impl AsyncFn(ByteSize),
    findings: &mut Findings,
) -> Result<()> {
    let inventory = inventory(client, object).await?;
    let verify_piece = async |server: ServerId| {
        let (present, absent): (Vec<_>, Vec<_>) =
            object.blocks_on(server).partition(|block| inventory[&server].contains_key(block));
        if !absent.is_empty() {
            client.ask_catalog(MarkMissing { object: object.id, server }).await?;
        }
        let verify = async |block: BlockNo| {
            let outcome =
                client.ask_storage(server, VerifyBlock { object: object.id, block }, STORAGE_TIMEOUT).await;
            pace(object.size_of(block)).await;
            outcome
                .map(|()| None)
                .or_else(|error| if is_damage(&error) { Ok(Some(block)) } else { Err(error) })
        };
        stream::iter(present).map(verify).buffered(reads_at_once).try_collect::<Vec<_>>().await
    };
    let verdicts = try_join_all(inventory.keys().copied().map(verify_piece)).await?.concat();
    findings.blocks += verdicts.len() as u64;
    let suspects: BTreeSet<BlockNo> =
        verdicts.into_iter().flatten().chain(unequal(object, &inventory)).collect();
    if suspects.is_empty() {
        return Ok(());
    }
    let outcome = rewrite_bad_copies(client, object.id, suspects).await?;
    findings.rewritten_blocks += outcome.rewritten;
    match outcome.lost.as_slice() {
        [] => Ok(()),
        [block, others @ ..] => {
            let holders: Vec<String> =
                object.layout.holders(*block).map(|server| server.to_string()).collect();
            let more =
                if others.is_empty() { String::new() } else { format!(", nor have {} more", others.len()) };
            Err(Error::Unavailable(format!(
                "block {block} has no good copy on {}{more}",
                holders.join(" or ")
            )))
        }
    }
}

/// Verifies a copy that a reader reported as bad, and returns the number of copies that were rewritten.
pub(crate) async fn follow_up(
    client: &Client,
    ReportBadBlock { object, server, block }: ReportBadBlock,
) -> Result<u64> {
    let file = client.ask_catalog(FindOwner { object }).await?.and_then(|record| record.file);
    let should_have = |each: &StripedObject| {
        each.id == object
            && block.0 < each.block_count()
            && !each.missing.contains(&server)
            && each.layout.holders(block).any(|holder| holder == server)
    };
    if !file.is_some_and(|file| file.stored.objects().any(should_have)) {
        return Ok(0);
    }
    match client.ask_storage(server, VerifyBlock { object, block }, STORAGE_TIMEOUT).await {
        Err(Error::MissingPiece { .. }) => {
            client.ask_catalog(MarkMissing { object, server }).await.map(|()| 0)
        }
        Err(error) if is_damage(&error) => {
            Ok(rewrite_bad_copies(client, object, [block].into()).await?.rewritten)
        }
        verdict => verdict.map(|()| 0),
    }
}

//! Garbage collection of pieces that the catalog does not refer to, such as those written after their draft expired.
//!
//! An import in progress is never collected: its object is in a draft before any piece exists, and pieces are listed
//! before the catalog is asked about them. Pieces of another catalog are counted and not erased.

use std::time::Duration;

use cadmus_protocol::messages::repair::FindStrays;
use cadmus_protocol::messages::storage::ErasePiece;
use cadmus_protocol::{Result, ServerId};
use futures_util::TryStreamExt;
use tokio::time::{Instant, sleep};

use crate::requests::{STORAGE_TIMEOUT, pieces};
use crate::state::RepairState;

const EVERY: Duration = Duration::from_mins(30);
/// The interval while pieces of a lost catalog exist. It is short, so that the status soon shows their recovery.
const EVERY_WHILE_FOREIGN: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_secs(2);

/// Collects garbage periodically, and whenever the set of servers that are up changes.
pub(crate) async fn run(shared: &RepairState) {
    loop {
        sleep(POLL_INTERVAL).await;
        let servers = shared.policy().serving;
        let start = Instant::now();
        let mut foreign = 0;
        for &server in &servers {
            match collect_garbage(shared, server).await {
                Ok(count) => foreign += count,
                Err(error) => tracing::debug!(%server, %error, "cannot sweep"),
            }
        }
        if std::mem::replace(&mut shared.counters().foreign_pieces, foreign) == 0 && foreign > 0 {
            tracing::warn!(pieces = foreign, "the disks hold files of a lost catalog: run `cadmus recover`");
        }
        let next =
            Instant::now() + if foreign > 0 { EVERY_WHILE_FOREIGN.max(20 * start.elapsed()) } else { EVERY };
        while Instant::now() < next && shared.policy().serving == servers {
            sleep(POLL_INTERVAL).await;
        }
    }
}

/// Returns the number of pieces that another catalog has left on `server`.
async fn collect_garbage(shared: &RepairState, server: ServerId) -> Result<u64> {
    let client = &shared.client;
    let mut foreign = 0;
    let mut pages = pieces(client, server);
    while let Some(page) = pages.try_next().await? {
        let strays = client
            .ask_catalog(FindStrays { objects: page.iter().map(|piece| piece.object).collect() })
            .await?;
        foreign += strays.foreign.len() as u64;
        for object in strays.garbage {
            let erased = client.ask_storage(server, ErasePiece { object }, STORAGE_TIMEOUT).await;
            shared.counters().collected_pieces += u64::from(erased.is_ok());
        }
    }
    Ok(foreign)
}

//! The end of a recording: its last description, its reservation and its draft.

use std::time::Duration;

use cadmus_protocol::messages::files::Abandon;
use cadmus_protocol::messages::recording::{Extend, SyncRecording};
use cadmus_protocol::{ByteSize, Error, ObjectPath, RateProfile, Result, StoredFile, TimeSpan, Timing};
use futures_util::future::join_all;
use tokio::sync::oneshot;

use super::options::{Interrupted, Outcome, Recorded};
use crate::stream::{RateChannel, RateReservation};
use crate::write::{degraded_warning, piece_label};
use crate::{Client, DraftLease};

/// How long a server has to take the final label, beyond the cycles that it may wait for.
const DEADLINE: Duration = Duration::from_secs(2);

pub(super) struct Closing {
    pub(super) path: ObjectPath,
    pub(super) lease: DraftLease,
    pub(super) reservation: RateReservation,
    pub(super) ended: oneshot::Sender<Outcome>,
    /// How much the catalog is known to have named.
    pub(super) named: ByteSize,
}

impl Closing {
    /// Publishes `file`, which is all that the source gave. `is_indexed` says that its journal covers all of it.
    pub(super) async fn complete(
        self,
        file: StoredFile,
        is_indexed: bool,
        slowed: Duration,
        mut warnings: Vec<String>,
    ) {
        if file.data.size.0 == 0 {
            return self.cut_short(file, Error::invalid("its source gave no bytes")).await;
        }
        let channel = self.reservation.channel.clone();
        let mut file = file.sealed();
        if is_indexed && let Err(error) = measure(&channel.client, &mut file).await {
            warnings.push(format!("it plays at its mean rate: {error}"));
        }
        if !slowed.is_zero() {
            warnings.push(format!(
                "the source exceeded its declared rate, and was slowed for {}",
                TimeSpan(slowed)
            ));
        }
        relabel(&channel, &self.path, &file).await;
        // Repair may start on the pieces as soon as the draft ends, so they must be closed by then.
        self.reservation.release().await;
        warnings.extend(degraded_warning(&file));
        let outcome = match self.lease.publish(file).await {
            Ok(entry) => Ok(Recorded { entry, slowed, warnings }),
            Err(cause) => Err(Interrupted { cause, kept: self.named }),
        };
        drop(self.ended.send(outcome));
    }

    /// Keeps `file`, which is what was durable when the recording failed.
    pub(super) async fn cut_short(self, file: StoredFile, cause: Error) {
        let client = self.reservation.channel.client.clone();
        let draft = self.lease.id;
        let size = file.data.size;
        self.reservation.release().await;
        // An empty recording must not take the place of a file.
        let extended = if size.0 > 0 { client.ask_catalog(Extend { draft, file }).await } else { Ok(()) };
        if extended.is_ok() {
            // If this is lost, the lease runs out.
            let _ = client.ask_catalog(Abandon { draft }).await;
        }
        let kept = match extended {
            Ok(()) => size,
            Err(_) if matches!(client.stat(&self.path).await, Err(Error::NotFound(_))) => ByteSize(0),
            Err(_) => self.named,
        };
        drop(self.ended.send(Err(Interrupted { cause, kept })));
    }
}

/// Reads the journal back, and replaces the estimates of the duration and the rates by what it gives.
async fn measure(client: &Client, file: &mut StoredFile) -> Result<()> {
    let index = client.index(file).await;
    let size = file.data.size;
    let Some(media) = &mut file.media else { return Ok(()) };
    match index {
        Ok(index) => {
            media.duration = index.duration();
            media.rates = client
                .workers()
                .run(move || RateProfile::measure(index.runs(), size, index.duration()))
                .await?;
        }
        Err(error @ Error::NotPlayable(_)) => {
            media.timing = Timing::Constant(media.rates.mean);
            return Err(error);
        }
        // The journal is durable, and only out of reach for now.
        Err(_) => {}
    }
    Ok(())
}

/// A server that misses this keeps a label that is a cycle old, which matters only if the catalog is lost.
async fn relabel(channel: &RateChannel, path: &ObjectPath, file: &StoredFile) {
    let Ok(label) = piece_label(path, file) else { return };
    let client = &channel.client;
    let stream = channel.stream;
    let mut syncs = Vec::new();
    let deadline = DEADLINE + client.map().cycle.times(2);
    for object in file.objects() {
        for server in object.layout.servers().iter().filter(|server| !object.missing.contains(server)) {
            let sync = SyncRecording { stream, object: object.id, label: label.clone() };
            syncs.push(client.ask_storage(*server, sync, deadline));
        }
    }
    join_all(syncs).await;
}

//! Reading one block from whichever of its copies answers.

use std::time::Duration;

use cadmus_protocol::messages::repair::ReportBadBlock;
use cadmus_protocol::messages::storage::{ReadBlock, Urgency};
use cadmus_protocol::{ActorRef, Block, BlockNo, Error, ObjectId, Result, ServerId, StripedObject};
use cadmus_runtime::Place;

use crate::Client;
use crate::client::{STORAGE_DEADLINE, first_success};

/// How long someone who is waiting gives the first copy. Bulk work gives it a cycle more, since slack comes once a cycle.
const PATIENCE: Duration = Duration::from_millis(200);
const REPORT_DEADLINE: Duration = Duration::from_secs(1);

impl Client {
    /// Reads and verifies one block. If its first copy fails or is slow, the other is asked for.
    #[doc(hidden)]
    pub async fn read_block(
        &self,
        object: &StripedObject,
        block: BlockNo,
        urgency: Urgency,
    ) -> Result<Block> {
        self.read_either_copy(object, block, urgency, Duration::ZERO).await
    }

    /// `usual` is how long this reader's blocks have been taking, so that a busy cluster is not asked twice for each.
    pub(super) async fn read_either_copy(
        &self,
        object: &StripedObject,
        block: BlockNo,
        urgency: Urgency,
        usual: Duration,
    ) -> Result<Block> {
        if block.0 >= object.block_count() {
            return Err(Error::Invalid(format!("{} has no block {block}", object.id)));
        }
        let holders = self.holders(object, block);
        let patience = match urgency {
            Urgency::Prompt => PATIENCE,
            Urgency::Bulk => self.map().cycle.get() + PATIENCE,
        };
        let ask = |server| async move {
            let request = ReadBlock { object: object.id, block, urgency };
            self.check_copy(object, server, block, self.ask_storage(server, request, STORAGE_DEADLINE).await)
        };
        let overtaken = |server: ServerId| self.suspect(server.node);
        first_success(holders, patience.max(usual * 3), ask, overtaken).await.map_err(|errors| {
            let lacking = object.layout.holders(block).filter(|server| object.missing.contains(server));
            let lacking = lacking.map(|server| Error::MissingPiece { server, object: object.id });
            let causes: Vec<String> =
                errors.into_iter().chain(lacking).map(|error| error.to_string()).collect();
            Error::Unavailable(format!("no copy of block {block} can be read: {}", causes.join(", and ")))
        })
    }

    /// Reads the likeliest copy of a block in the slack, and leaves it to the caller to check it.
    pub(crate) fn read_unchecked(
        &self,
        object: &StripedObject,
        block: BlockNo,
        deadline: Duration,
    ) -> impl Future<Output = Option<(ServerId, Block)>> + use<> {
        let holders = object.layout.holders(block).filter(|server| !object.missing.contains(server));
        let client = self.clone();
        let object = object.id;
        let best = holders.min_by_key(|server| self.doubts_about(*server));
        async move {
            let server = best?;
            let request = ReadBlock { object, block, urgency: Urgency::Bulk };
            let copy = client.runtime().address(server).within(deadline).send(request).await;
            let copy = copy.inspect_err(|error| client.report_if_bad(object, server, block, error)).ok()?;
            (copy.number == block).then_some((server, copy))
        }
    }

    /// Sorts the servers that are likely to answer first.
    fn doubts_about(&self, server: ServerId) -> impl Ord + use<> {
        (self.is_down(server), self.suspects(server.node))
    }

    /// The servers that have a copy of `block`, the likeliest to answer first.
    pub(super) fn holders(&self, object: &StripedObject, block: BlockNo) -> Vec<ServerId> {
        let mut holders =
            Vec::from_iter(object.layout.holders(block).filter(|at| !object.missing.contains(at)));
        holders.sort_by_key(|server| self.doubts_about(*server));
        holders
    }

    /// What `server` answered, if that is `block` as it was written. A bad copy is reported for repair.
    ///
    /// A last block is longer than the object says while a writer that has extended the file has yet to publish it.
    pub(super) fn check_copy(
        &self,
        object: &StripedObject,
        server: ServerId,
        block: BlockNo,
        answer: Result<Block>,
    ) -> Result<Block> {
        let check = |copy| {
            let sound = Some(object.trim(copy)).filter(|copy| copy.number == block && object.accepts(copy));
            sound.ok_or(Error::CorruptBlock { server, block })
        };
        answer.and_then(check).inspect_err(|error| self.report_if_bad(object.id, server, block, error))
    }

    /// Asks for a copy to be repaired, if `error` is its fault. If the request is lost, the scrub finds the copy later.
    pub(crate) fn report_if_bad(&self, object: ObjectId, server: ServerId, block: BlockNo, error: &Error) {
        if !matches!(error, Error::CorruptBlock { .. } | Error::Disk { .. } | Error::MissingPiece { .. }) {
            return;
        }
        tracing::info!(%object, "{error}");
        if let Some(leader) = self.map().leader {
            let report = ReportBadBlock { object, server, block };
            let sent = self.runtime().address(ActorRef::on(leader)).within(REPORT_DEADLINE).send(report);
            let guard = self.shutdown_guard();
            self.runtime().spawn(Place::Data, move || async move { drop((sent.await, guard)) });
        }
    }
}

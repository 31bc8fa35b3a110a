//! Requests to one storage server, and to this node's link scheduler.

use std::time::Duration;

use cadmus_protocol::messages::link::{AwaitLink, Claim};
use cadmus_protocol::messages::storage::StorageServer;
use cadmus_protocol::{ActorId, ActorRef, ByteSize, Error, Message, Result, ServerId};
use tokio::time::{Instant, sleep};

use super::handle::Client;

const PAUSE: Duration = Duration::from_millis(100);
/// How long a server has although the map, which may be stale, shows it down.
const GRACE: Duration = Duration::from_secs(1);

/// How long a storage server may keep a client waiting. A full node lets only a trickle through.
pub(crate) const STORAGE_DEADLINE: Duration = Duration::from_secs(60);

impl Client {
    /// Sends `message`, which must be safe to repeat, to `server`, and again for as long as the server's queue is full.
    ///
    /// The wait ends early if the map shows the server down.
    #[doc(hidden)]
    pub async fn ask_storage<M: Message<To = StorageServer> + Clone>(
        &self,
        server: ServerId,
        message: M,
        deadline: Duration,
    ) -> Result<M::Reply> {
        let give_up = Instant::now() + deadline;
        let answer = async move {
            let mut reconnected = false;
            loop {
                let left = give_up.saturating_duration_since(Instant::now());
                match self.runtime().address(server).within(left).send(message.clone()).await {
                    Err(Error::Overloaded(_)) if left > PAUSE => sleep(PAUSE).await,
                    // A connection from before the node restarted fails on its first use.
                    Err(Error::Unreachable { .. }) if !reconnected => reconnected = true,
                    answer => return answer,
                }
            }
        };
        let down = async {
            sleep(GRACE).await;
            self.until_down(server).await;
        };
        tokio::select! {
            biased;
            answer = answer => answer,
            () = down => Err(Error::Unavailable(format!("{server} is down"))),
        }
    }

    /// Waits for a turn to send `size` on the link of the node that this client runs in.
    #[doc(hidden)]
    pub async fn await_link(&self, size: ByteSize, claim: Claim, deadline: Duration) -> Result<()> {
        let user = self.runtime().peer();
        let scheduler = self.runtime().address(ActorRef::new(user, ActorId::SOLE));
        scheduler.within(deadline).send(AwaitLink { size, claim, user }).await
    }
}

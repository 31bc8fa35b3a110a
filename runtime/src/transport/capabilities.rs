//! What the process at the other end of a link understands. It is asked once for each link, when that first matters.

use cadmus_protocol::{ActorId, Capabilities, Error, Message, Result, Traffic, component, message};
use serde::{Deserialize, Serialize};

use super::link::Link;
use super::{Frame, Request, Transport};
use crate::registry::Registry;

component!(Process);

#[derive(Serialize, Deserialize)]
struct GetCapabilities;
message!(3: GetCapabilities => Process, Capabilities, ALL);

/// Answers from before the first connection, so only release 0.1.0, which has none, does not know the question.
pub(crate) fn serve(registry: &Registry, own: Capabilities) {
    if own != Capabilities::NONE {
        registry.answer_inline(move |GetCapabilities| own);
    }
}

impl Transport {
    pub(super) async fn capabilities_on(&self, link: &Link) -> Result<Capabilities> {
        if let Some(known) = link.capabilities.get() {
            return Ok(*known);
        }
        let request = Request {
            tag: GetCapabilities::TAG,
            actor: ActorId::SOLE,
            traffic: Traffic::Control,
            needs: Capabilities::NONE,
            frame: Frame::request(GetCapabilities)?,
        };
        let answer = match self.ask(link, request).await?.into_reply::<GetCapabilities>()? {
            Err(Error::NoSuchActor { .. }) => Capabilities::NONE,
            answer => answer?,
        };
        Ok(*link.capabilities.get_or_init(|| answer))
    }

    /// Refuses a request that the other end could not decode, for which it would close the link.
    pub(super) async fn check_needs(&self, link: &Link, needs: Capabilities) -> Result<()> {
        if needs != Capabilities::NONE && !self.capabilities_on(link).await?.contains(needs) {
            return Err(Error::Unavailable(format!(
                "{} runs an older release, which cannot do this: finish the upgrade first",
                link.remote.peer
            )));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::codec;

    use super::*;

    #[test]
    fn the_question_and_its_answer_keep_their_bytes() {
        let answers = [Capabilities::NONE, Capabilities::CATALOG_DIGESTS, Capabilities::CLUSTER_VERSION_2];
        assert_eq!(codec::encode(&(GetCapabilities, answers)).unwrap(), [0, 1, 2]);
        assert_eq!(codec::encode(&Capabilities::BUDGETS).unwrap(), [8]);
    }
}

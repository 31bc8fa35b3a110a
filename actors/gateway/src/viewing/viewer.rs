//! Who a viewer is, in terms that are the same at every gateway.

use std::net::IpAddr;

use aws_lc_rs::digest::SHA256;
use cadmus_protocol::messages::gateway::AnonymousViewer;

/// All that is known of who watches what. Several people may look alike, and each then has a viewing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Viewer {
    pub(crate) address: Option<IpAddr>,
    /// A digest of the headers that describe the player.
    pub(crate) player: u64,
    /// The title's revision.
    pub(crate) title: u64,
    /// The id that an HLS player carries in its requests.
    pub(crate) session: Option<u64>,
}

impl Viewer {
    /// A digest of who it is, but for its session, and of `more`.
    pub(crate) fn digest(self, more: &str) -> u64 {
        let address = self.address.map(|address| address.to_string()).unwrap_or_default();
        digest(&format!("{address} {} {} {more}", self.player, self.title))
    }

    pub(super) fn anonymous(self) -> AnonymousViewer {
        AnonymousViewer { address: self.address, player: self.player, title: self.title }
    }
}

impl From<AnonymousViewer> for Viewer {
    fn from(AnonymousViewer { address, player, title }: AnonymousViewer) -> Self {
        Self { address, player, title, session: None }
    }
}

/// Gateways of different builds must agree on it, which the standard library's hashers do not promise.
pub(crate) fn digest(text: &str) -> u64 {
    let whole = aws_lc_rs::digest::digest(&SHA256, text.as_bytes());
    whole.as_ref().first_chunk().copied().map_or(0, u64::from_be_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_viewer_has_the_same_digest_in_every_build() {
        let viewer = Viewer { address: "192.0.2.1".parse().ok(), player: 1, title: 2, session: None };
        // From `printf '192.0.2.1 1 2 a' | sha256sum`.
        assert_eq!(viewer.digest("a"), 0x9204_b0f3_65d4_712b);
    }
}

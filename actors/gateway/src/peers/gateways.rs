//! The gateways to which viewers can be sent.

use std::collections::BTreeMap;

use cadmus_protocol::NodeId;
use cadmus_protocol::messages::gateway::Room;

/// What a gateway knows of those that have a `url`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Gateways {
    /// Its own too, and those of gateways that have died, whose pages are still open.
    pub(super) urls: BTreeMap<NodeId, String>,
    /// The others that are running and mean to go on.
    pub(super) running: Vec<(String, Room)>,
}

impl Gateways {
    pub(crate) fn urls(&self) -> impl Iterator<Item = &str> {
        self.urls.values().map(String::as_str)
    }

    /// The other gateways, starting at one that follows from `turn`, so that a dead gateway's viewers spread over all.
    pub(crate) fn others(&self, turn: u64) -> impl Iterator<Item = &str> {
        self.in_turn(turn).map(|(url, _)| url.as_str())
    }

    /// One of those that are most willing to take a viewer, and how willing that is.
    pub(crate) fn roomiest(&self, turn: u64) -> Option<(&str, Room)> {
        let best = self.running.iter().map(|(_, room)| *room).min()?;
        let equals = Vec::from_iter(self.running.iter().filter(|(_, room)| *room == best));
        Some((&equals[(turn % equals.len() as u64) as usize].0, best))
    }

    /// How much of its share of viewers the emptiest has, unless all are full.
    pub(super) fn least_tenths(&self) -> Option<u8> {
        let Room::Open(tenths) = self.roomiest(0)?.1 else { return None };
        Some(tenths)
    }

    /// Whether a page of `origin` came from one of the gateways.
    pub(crate) fn served(&self, origin: &str) -> bool {
        let canonical = |url: &str| {
            let url = url.to_ascii_lowercase().replace("://localhost:", "://127.0.0.1:");
            let default_port = if url.starts_with("https:") { ":443" } else { ":80" };
            url.strip_suffix(default_port).map(str::to_owned).unwrap_or(url)
        };
        self.urls().any(|url| canonical(url) == canonical(origin))
    }

    fn in_turn(&self, turn: u64) -> impl Iterator<Item = &(String, Room)> {
        let (before, from) = self.running.split_at((turn % self.running.len().max(1) as u64) as usize);
        from.iter().chain(before)
    }
}

/// Whether `url` is a scheme, a host and perhaps a port, with nothing that means more in a header or a playlist.
pub fn is_origin(url: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte);
    let host = url.strip_prefix("http://").or(url.strip_prefix("https://"));
    host.is_some_and(|host| (1..=260).contains(&host.len()) && host.bytes().all(is_plain))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_has_nothing_that_could_end_a_header_or_a_policy() {
        assert!(["http://a.example", "https://[::1]:7400", "http://10.0.0.1:1"].into_iter().all(is_origin));
        for url in
            ["", "http://", "ftp://a", "http://a/b", "http://a;script-src *", "http://a\r\nb", "http://u@a"]
        {
            assert!(!is_origin(url), "{url}");
        }
    }

    #[test]
    fn a_page_is_known_however_a_browser_spells_its_gateway() {
        let urls = [(NodeId(1), "http://127.0.0.1:7400".into()), (NodeId(2), "https://b.example:443".into())];
        let gateways = Gateways { urls: urls.into(), running: Vec::new() };
        assert!(gateways.served("http://localhost:7400") && gateways.served("https://B.example"));
        for origin in ["http://localhost:7401", "http://b.example", "https://b.example.other.example", "null"]
        {
            assert!(!gateways.served(origin), "{origin}");
        }
    }
}

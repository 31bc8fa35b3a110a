//! Whose address a request has when it comes through reverse proxies.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use actix_web::http::header::{FORWARDED, HeaderMap, X_FORWARDED_FOR};

use crate::network::Network;

/// The proxies whose word on a viewer's address is believed.
#[derive(Clone, Debug)]
pub(crate) struct TrustedProxies(Arc<[Network]>);

impl TrustedProxies {
    pub(crate) fn new(networks: &[Network]) -> Self {
        Self(networks.into())
    }

    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(address))
    }

    /// The address of whoever made a request that came from `peer`.
    ///
    /// Each proxy appends the address that it heard from, so the list is read from the right, and only for as long as
    /// a trusted proxy wrote it. An entry that is no address leaves the proxy that wrote it as the viewer.
    pub(crate) fn viewer(&self, peer: IpAddr, headers: &HeaderMap) -> IpAddr {
        let mut viewer = peer;
        let mut hops = hops(headers);
        while self.contains(viewer)
            && let Some(Some(hop)) = hops.next()
        {
            viewer = hop;
        }
        viewer.to_canonical()
    }
}

/// The forwarded addresses, nearest first.
///
/// The two headers are never mixed. Most proxies write only `X-Forwarded-For`, and pass on a `Forwarded` that the
/// viewer has made up.
fn hops(headers: &HeaderMap) -> impl Iterator<Item = Option<IpAddr>> {
    let is_plain = headers.contains_key(X_FORWARDED_FOR);
    let lines = headers.get_all(if is_plain { X_FORWARDED_FOR } else { FORWARDED }).rev();
    let entries = lines.flat_map(|line| split_from_right(line.as_bytes(), b','));
    entries.map(move |entry| address(if is_plain { entry } else { for_parameter(entry)? }))
}

/// The parts that are not empty, last first. From the right, a quote that the viewer left open hides no proxy's entry.
fn split_from_right(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut is_quoted = false;
    let mut at = text.len();
    let is_separator = move |byte: &u8| {
        at -= 1;
        let is_escaped = || text[..at].iter().rev().take_while(|byte| **byte == b'\\').count() % 2 == 1;
        is_quoted ^= *byte == b'"' && !is_escaped();
        *byte == separator && !is_quoted
    };
    text.rsplit(is_separator).map(<[u8]>::trim_ascii).filter(|part| !part.is_empty())
}

/// The value of `for` in one element of `Forwarded` (RFC 7239).
fn for_parameter(element: &[u8]) -> Option<&[u8]> {
    split_from_right(element, b';').find_map(|pair| {
        let (name, value) = pair.split_at_checked("for=".len())?;
        name.eq_ignore_ascii_case(b"for=").then_some(value)
    })
}

/// An address, which may be quoted, be in brackets or have a port.
fn address(node: &[u8]) -> Option<IpAddr> {
    let node = str::from_utf8(node).ok()?.trim_matches('"');
    // RFC 7239 lets a proxy hide the port behind a name that starts with an underscore.
    let node = node.split_once(":_").map_or(node, |(host, _)| host);
    let bare = node.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(node);
    bare.parse().ok().or_else(|| node.parse().ok().map(|socket: SocketAddr| socket.ip()))
}

#[cfg(test)]
mod tests {
    use actix_web::http::header::HeaderValue;

    use super::*;

    fn viewer(peer: &str, fields: &[(&str, &str)]) -> String {
        let proxies = TrustedProxies::new(&["10.0.0.0/8", "fd00::/8"].map(|text| text.parse().unwrap()));
        let mut headers = HeaderMap::new();
        for (name, value) in fields {
            headers.append(name.parse().unwrap(), HeaderValue::from_bytes(value.as_bytes()).unwrap());
        }
        proxies.viewer(peer.parse().unwrap(), &headers).to_string()
    }

    #[test]
    fn only_a_trusted_peer_is_believed() {
        for field in [("x-forwarded-for", "192.0.2.1"), ("forwarded", "for=192.0.2.1")] {
            assert_eq!(viewer("203.0.113.9", &[field]), "203.0.113.9");
            for proxy in ["10.0.0.1", "::ffff:10.0.0.1", "fd00::1"] {
                assert_eq!(viewer(proxy, &[field]), "192.0.2.1");
            }
        }
        assert_eq!(viewer("::ffff:10.0.0.1", &[]), "10.0.0.1");
    }

    #[test]
    fn the_viewer_is_the_last_address_that_is_no_trusted_proxy() {
        for (list, expected) in [
            ("198.51.100.1, 192.0.2.1", "192.0.2.1"),
            ("198.51.100.1, 192.0.2.1,10.0.0.2 , fd00::2,", "192.0.2.1"),
            ("10.0.0.3, 10.0.0.2", "10.0.0.3"),
            ("192.0.2.1:4711", "192.0.2.1"),
            ("::ffff:192.0.2.1, ::ffff:10.0.0.2", "192.0.2.1"),
            ("2001:db8::1", "2001:db8::1"),
            ("[2001:db8::1]:4711", "2001:db8::1"),
            ("\"é, 192.0.2.1", "192.0.2.1"),
            ("192.0.2.1, unknown, 10.0.0.2", "10.0.0.2"),
            ("", "10.0.0.1"),
        ] {
            assert_eq!(viewer("10.0.0.1", &[("x-forwarded-for", list)]), expected, "{list}");
        }
        let lines = ["198.51.100.1", "192.0.2.1", "10.0.0.2"].map(|line| ("x-forwarded-for", line));
        assert_eq!(viewer("10.0.0.1", &lines), "192.0.2.1");
    }

    /// The first five are from sections 4 and 6.3 of RFC 7239.
    #[test]
    fn forwarded_is_read_as_its_standard_writes_it() {
        for (list, expected) in [
            (r#"for="_gazonk""#, "10.0.0.1"),
            (r#"For="[2001:db8:cafe::17]:4711""#, "2001:db8:cafe::17"),
            ("for=192.0.2.60;proto=http;by=203.0.113.43", "192.0.2.60"),
            ("for=192.0.2.43, for=198.51.100.17", "198.51.100.17"),
            ("for=_hidden, for=_SEVKISEK", "10.0.0.1"),
            (r#"for="192.0.2.1:_port", proto=https;for="[fd00::2]""#, "192.0.2.1"),
            ("for=192.0.2.1, proto=https", "10.0.0.1"),
            (r#"for="198.51.100.1, for=192.0.2.1"#, "192.0.2.1"),
            (r#"for=192.0.2.1;host="a\",for=198.51.100.1;b=""#, "192.0.2.1"),
        ] {
            assert_eq!(viewer("10.0.0.1", &[("forwarded", list)]), expected, "{list}");
        }
    }

    #[test]
    fn a_forwarded_that_a_proxy_passed_on_counts_for_nothing_beside_its_own_header() {
        let fields = [("forwarded", "for=198.51.100.1"), ("x-forwarded-for", "10.0.0.7")];
        assert_eq!(viewer("10.0.0.1", &fields), "10.0.0.7");
    }
}

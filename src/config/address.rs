//! Addresses that may name a host.

use std::fmt;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use cadmus_protocol::{Error, Result};

/// An IP address or a host name, with a port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    /// An address that needs no look-up.
    Address(SocketAddr),
    /// A host name and a port.
    Named(String, u16),
}

impl Endpoint {
    /// `port` on `host`, which is an IP address or a name.
    pub fn new(host: &str, port: u16) -> Result<Self> {
        let is_label = |label: &str| {
            !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '-' | '_'))
        };
        // The resolver would take `10.0.1` for an address, and not the one that was meant.
        let is_name = host.trim_end_matches('.').split('.').all(is_label)
            && !host.chars().all(|c| c.is_ascii_digit() || c == '.');
        match host.trim_matches(['[', ']']).parse::<IpAddr>() {
            Ok(ip) => Ok(Self::Address((ip, port).into())),
            Err(_) if is_name => Ok(Self::Named(host.to_ascii_lowercase(), port)),
            Err(_) => Err(Error::Invalid(format!("`{host}` is neither an IP address nor a host name"))),
        }
    }

    /// Looks the name up, which blocks. Of several addresses it takes one of the family that is preferred.
    pub fn resolve(&self, prefer_ipv6: bool) -> Result<SocketAddr> {
        let (host, port) = match self {
            Self::Address(address) => return Ok(*address),
            Self::Named(host, port) => (host.as_str(), *port),
        };
        let failed = |cause: &dyn fmt::Display| Error::Unavailable(format!("cannot look up {host}: {cause}"));
        let found = (host, port).to_socket_addrs().map_err(|cause| failed(&cause))?;
        found
            .min_by_key(|address| address.is_ipv6() != prefer_ipv6)
            .ok_or_else(|| failed(&"it has no address"))
    }
}

impl FromStr for Endpoint {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let parts = text.rsplit_once(':').filter(|(host, _)| !host.contains(':') || host.ends_with(']'));
        match parts.map(|(host, port)| (host.trim(), port.trim().parse())) {
            Some((host, Ok(port @ 1..))) => Self::new(host, port),
            _ => Err(Error::Invalid(format!(
                "`{text}` is not a host and a port; write it like 192.0.2.1:7400, [::1]:7400 or storage-1:7400"
            ))),
        }
    }
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Self {
        Self::Address(address)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Named(host, port) => write!(f, "{host}:{port}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_and_names_are_read_with_their_port() {
        for text in ["192.0.2.1:7400", "[::1]:7400", "storage-1.example:65535"] {
            assert_eq!(text.parse::<Endpoint>().unwrap().to_string(), text);
        }
        for text in
            ["192.0.2.1", "::1", "host:0", "host:65536", ":7400", "10.0.1:7400", "http://host:80", "a b:1"]
        {
            assert!(text.parse::<Endpoint>().is_err(), "{text}");
        }
    }
}

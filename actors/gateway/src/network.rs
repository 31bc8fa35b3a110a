//! A block of IP addresses, as a config file names it.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net};

/// The bits of an IPv4-mapped IPv6 address that come before the IPv4 address.
const MAPPED_PREFIX: u8 = 96;

/// A network such as `10.0.0.0/8` or `2001:db8::/32`, or one address.
///
/// An IPv4-mapped IPv6 address counts as the IPv4 address that it holds, so it is in no IPv6 network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Network(IpNet);

/// Why a text names no network.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct NetworkError(String);

impl Network {
    /// Whether `address` is in it.
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }
}

impl FromStr for Network {
    type Err = NetworkError;

    fn from_str(text: &str) -> Result<Self, NetworkError> {
        let malformed = || {
            let examples = "such as \"192.0.2.7\", \"10.0.0.0/8\" or \"2001:db8::/32\"";
            NetworkError(format!("`{text}` is not one address or network, {examples}"))
        };
        let (address, prefix) =
            text.split_once('/').map_or((text, None), |(left, right)| (left, Some(right)));
        // The standard parser refuses `010.0.0.0`, which some programs read as octal and others as decimal.
        let address: IpAddr = address.trim().parse().map_err(|_| malformed())?;
        let network = match prefix {
            Some(prefix) => prefix.trim().parse().ok().and_then(|prefix| IpNet::new(address, prefix).ok()),
            None => Some(address.into()),
        };
        let network = network.ok_or_else(malformed)?;
        if network != network.trunc() {
            let whole = network.trunc();
            let advice = format!("write \"{whole}\" for the network, or \"{address}\" for the one address");
            return Err(NetworkError(format!("`{text}` has bits set beyond its prefix; {advice}")));
        }
        Ok(Self(unmapped(network).map_or(network, IpNet::V4)))
    }
}

fn unmapped(network: IpNet) -> Option<Ipv4Net> {
    let IpNet::V6(network) = network else { return None };
    Ipv4Net::new(network.addr().to_ipv4_mapped()?, network.prefix_len().checked_sub(MAPPED_PREFIX)?).ok()
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_network_holds_its_addresses_however_they_are_spelled() {
        for (network, inside, outside) in [
            ("10.0.0.0/8", "10.255.0.1", "11.0.0.0"),
            ("10.0.0.0/8", "::ffff:10.0.0.1", "::10.0.0.1"),
            ("::ffff:10.0.0.0/104", "10.0.0.1", "11.0.0.0"),
            ("192.0.2.7", "192.0.2.7", "192.0.2.6"),
            ("2001:DB8::/32", "2001:db8:ffff::1", "2001:db9::"),
            ("0.0.0.0/0", "203.0.113.1", "2001:db8::1"),
            ("::/0", "2001:db8::1", "::ffff:203.0.113.1"),
        ] {
            let parsed: Network = network.parse().unwrap();
            assert!(parsed.contains(inside.parse().unwrap()), "{inside} in {network}");
            assert!(!parsed.contains(outside.parse().unwrap()), "{outside} in {network}");
        }
    }

    #[test]
    fn a_text_that_could_mean_two_things_or_nothing_is_refused() {
        let fault = |text: &str| text.parse::<Network>().unwrap_err().to_string();
        assert!(fault("10.0.0.5/8").contains("write \"10.0.0.0/8\" for the network, or \"10.0.0.5\""));
        for text in ["10.0.0.0/33", "10/8", "010.0.0.0/8", "proxy.example", "10.0.0.1, 10.0.0.2", "*", "::1/"]
        {
            assert!(fault(text).contains("is not one address or network"), "{text}");
        }
    }
}

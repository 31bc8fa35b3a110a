//! A limit that no one address can use up.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Places, of which an address gets another only while it holds fewer than are free.
///
/// So one address can have half, which a proxy needs, and a newcomer is turned away only when none is left.
#[derive(Debug)]
pub(crate) struct Shares(Mutex<Tally>);

#[derive(Debug)]
struct Tally {
    free: usize,
    held: BTreeMap<IpAddr, usize>,
}

/// One place, which is given back when dropped.
#[derive(Debug)]
pub(crate) struct Share {
    shares: Arc<Shares>,
    holder: IpAddr,
}

impl Shares {
    pub(crate) fn new(places: usize) -> Arc<Self> {
        Arc::new(Self(Mutex::new(Tally { free: places, held: BTreeMap::new() })))
    }

    pub(crate) fn take(self: &Arc<Self>, address: IpAddr) -> Option<Share> {
        self.take_if(address, |held, free| held < free)
    }

    /// Takes any free place, for a trusted proxy, which speaks for many.
    pub(crate) fn take_for_many(self: &Arc<Self>, address: IpAddr) -> Option<Share> {
        self.take_if(address, |_, free| free > 0)
    }

    fn take_if(self: &Arc<Self>, address: IpAddr, may: fn(usize, usize) -> bool) -> Option<Share> {
        let holder = holder(address);
        let mut tally = self.tally();
        if !may(tally.held.get(&holder).copied().unwrap_or(0), tally.free) {
            return None;
        }
        tally.free -= 1;
        *tally.held.entry(holder).or_default() += 1;
        Some(Share { shares: self.clone(), holder })
    }

    fn tally(&self) -> MutexGuard<'_, Tally> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut tally = self.shares.tally();
        tally.free += 1;
        if let Some(held @ 2..) = tally.held.remove(&self.holder) {
            tally.held.insert(self.holder, held - 1);
        }
    }
}

/// An IPv6 host can take any address of its /64.
fn holder(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        address => address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take_all(shares: &Arc<Shares>, address: &str) -> Vec<Share> {
        std::iter::from_fn(|| shares.take(address.parse().unwrap())).collect()
    }

    #[test]
    fn each_address_gets_half_of_what_the_others_left_and_gives_it_back() {
        let shares = Shares::new(8);
        let held = [1, 2, 3, 4, 5].map(|host| take_all(&shares, &format!("192.0.2.{host}")));
        assert_eq!(held.each_ref().map(Vec::len), [4, 2, 1, 1, 0]);
        drop(held);
        assert!(shares.tally().held.is_empty());
        assert_eq!(take_all(&shares, "192.0.2.5").len(), 4);
    }

    #[test]
    fn a_trusted_proxy_may_take_every_free_place() {
        let shares = Shares::new(8);
        let _direct = take_all(&shares, "192.0.2.1");
        let proxied = Vec::from_iter(std::iter::from_fn(|| shares.take_for_many([10, 0, 0, 1].into())));
        assert_eq!(proxied.len(), 4);
    }

    #[test]
    fn a_host_gains_nothing_by_another_address_of_its_own() {
        for (first, second, more) in [
            ("192.0.2.1", "::ffff:192.0.2.1", 0),
            ("::ffff:192.0.2.1", "::ffff:192.0.2.2", 2),
            ("2001:db8::1", "2001:db8::ffff:0:0:2", 0),
            ("2001:db8::1", "2001:db8:0:1::1", 2),
        ] {
            let shares = Shares::new(8);
            let _held = take_all(&shares, first);
            assert_eq!(take_all(&shares, second).len(), more, "{first} and {second}");
        }
    }
}

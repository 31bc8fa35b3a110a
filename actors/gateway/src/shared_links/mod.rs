//! Links beyond the gateway that viewers share, such as a site's uplink.
//!
//! A viewing behind one has a *share* of it, which the catalog's leader grants. All that is sent across the link is
//! paced: by that share, and beyond it by what is spare of this gateway's part of the link.

mod bucket;
mod budget;
mod passage;
mod rate;

use std::net::IpAddr;

use cadmus_protocol::BitRate;

pub(crate) use self::budget::SharedLinks;
pub(crate) use self::passage::{HeldShare, Passage};
pub(crate) use self::rate::title_rate;
use crate::network::Network;

/// A link that the viewers in some networks share, whichever gateway they use.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SharedLink {
    /// The same at every gateway.
    pub name: String,
    /// Its raw speed towards the viewers.
    pub rate: BitRate,
    /// The networks behind it.
    pub viewers: Vec<Network>,
}

impl SharedLink {
    /// The most that a gateway may have.
    pub const MAX_COUNT: usize = 64;

    /// A link of `rate` to `viewers`.
    pub fn new(name: impl Into<String>, rate: BitRate, viewers: Vec<Network>) -> Self {
        Self { name: name.into(), rate, viewers }
    }

    fn leads_to(&self, address: IpAddr) -> bool {
        self.viewers.iter().any(|network| network.contains(address))
    }
}

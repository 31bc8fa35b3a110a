//! Messages from a gateway to an admission controller, which keep room for viewers who change gateway.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::admission::AdmissionController;
use crate::{NodeId, ViewingId, message};

/// Ends the streams that `gateway` has for these viewings, and keeps their room for whichever gateway admits them next.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Vacate {
    /// The gateway that had them.
    pub gateway: NodeId,
    /// The viewings.
    pub viewings: Vec<ViewingId>,
}
message!(530: Vacate => AdmissionController, (), NODES);

impl Vacate {
    /// How long the room is kept, after this message or after the lease of a gateway's stream has run out.
    pub const TERM: Duration = Duration::from_secs(30);
}

/// What a node keeps free on behalf of other gateways. Its own gateway sends it.
///
/// The reply is the share of the node's link or CPU, whichever is more, that its gateway's viewers have reserved.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Standby {
    /// The takeover reserve, as a share of what the gateway's own viewers have reserved.
    pub reserve: f64,
    /// The share of the link and the CPU from which on new viewers are refused here, because another gateway is emptier.
    pub limit: Option<f64>,
}
message!(531: Standby => AdmissionController, f64, NODES);

impl Standby {
    /// With no limit, for one of `gateways` that each keep `wanted` of their part of any other's viewers.
    pub fn among(gateways: usize, wanted: f64) -> Self {
        Self { reserve: if gateways > 1 { wanted / (gateways - 1) as f64 } else { 0.0 }, limit: None }
    }
}

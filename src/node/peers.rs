//! Turns the nodes that a config lists into addresses.
//!
//! A machine that is down may have no address, or come back with another. Neither stops this node.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use cadmus_protocol::NodeId;
use cadmus_runtime::{Place, Runtime, Workers};
use futures_util::future::join_all;
use tokio::time::{sleep, timeout};

use super::NodeError;
use crate::config::{Endpoint, NodeConfig};

/// How long the start waits for the names.
const FIRST_LOOK_UP: Duration = Duration::from_secs(2);
/// How often the name of a node that cannot be reached is looked up again.
const RETRY: Duration = Duration::from_secs(2);
/// The address of a node whose name gave none. Nothing is ever sent to it, but the runtime then knows that this
/// node is not alone.
const NOWHERE: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

/// The address of each other node.
pub(super) async fn addresses(config: &NodeConfig) -> Result<Vec<(NodeId, SocketAddr)>, NodeError> {
    let find = async |(&node, endpoint): (&NodeId, &Endpoint)| {
        if let Endpoint::Address(address) = endpoint {
            return (node, *address);
        }
        let found =
            timeout(FIRST_LOOK_UP, look_up(&resolver(), endpoint, config.listen)).await.ok().flatten();
        if found.is_none() {
            tracing::warn!("cannot look up {endpoint}, the address of {node}; trying on");
        }
        (node, found.unwrap_or(NOWHERE))
    };
    let addresses = join_all(config.nodes.iter().map(find)).await;
    // Many systems resolve their own host name to loopback.
    match addresses.iter().find(|(_, address)| *address != NOWHERE && !address.ip().is_loopback()) {
        Some(&(other, _)) if config.advertise.ip().is_loopback() => {
            Err(NodeError::Unreachable { address: config.advertise, other })
        }
        _ => Ok(addresses),
    }
}

/// Looks a node's name up again whenever that node cannot be reached.
pub(super) fn follow_names(runtime: &Runtime, config: &NodeConfig) {
    for (&node, endpoint) in
        config.nodes.iter().filter(|(_, endpoint)| matches!(endpoint, Endpoint::Named(..)))
    {
        let follower = runtime.clone();
        let endpoint = endpoint.clone();
        let own = config.listen;
        let resolver = resolver();
        runtime.spawn(Place::Control, move || async move {
            loop {
                sleep(RETRY).await;
                if follower.connect(node).await.is_err()
                    && let Some(address) = look_up(&resolver, &endpoint, own).await
                {
                    follower.learn(node, address);
                }
            }
        });
    }
}

/// Each name has a thread of its own, since a look-up can hang for many seconds.
fn resolver() -> Workers {
    Workers::threads("resolver", 1)
}

async fn look_up(resolver: &Workers, endpoint: &Endpoint, own: SocketAddr) -> Option<SocketAddr> {
    let endpoint = endpoint.clone();
    resolver.run(move || endpoint.resolve(own.is_ipv6())).await.ok()?.ok()
}

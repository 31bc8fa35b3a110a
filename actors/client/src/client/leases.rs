//! Renews the leases of all of a client's streams and recordings, with one message to each node.

use std::collections::{BTreeMap, BTreeSet};

use actix::{Actor, ActorFutureExt, Addr, AsyncContext, Context, Handler, WrapFuture};
use cadmus_protocol::messages::admission::{Attempt, Lease, RenewLeases};
use cadmus_protocol::{ActorRef, BlockNo, NodeId, StreamId};
use cadmus_runtime::{Place, Runtime};
use tokio::sync::{mpsc, watch};

pub(super) struct LeaseRenewer {
    runtime: Runtime,
    holders: BTreeMap<StreamId, LeaseHolder>,
}

/// A stream whose leases are renewed, until the receiver of its lapses is dropped.
pub(crate) struct LeaseHolder {
    pub(crate) nodes: BTreeSet<NodeId>,
    /// They change with every block and are read once a second, so they are published and not sent.
    pub(crate) terms: watch::Receiver<LeaseTerms>,
    pub(crate) lapses: mpsc::Sender<Lapse>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LeaseTerms {
    /// The latest admission that has been committed.
    pub(crate) attempt: Attempt,
    /// The first block that the stream still needs.
    pub(crate) needs: BlockNo,
    /// Whether some server takes no part. If so, the holder is told of every node that answers.
    pub(crate) lacks_servers: bool,
}

/// A node's reservation may be short of what the stream needs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lapse {
    pub(crate) node: NodeId,
    pub(crate) attempt: Attempt,
    /// Whether it has no reservation at all: it was absent, has restarted, or was cut off.
    pub(crate) is_total: bool,
}

impl Lapse {
    /// How many may wait for one holder. One that finds no room comes again with the next renewal.
    pub(crate) const QUEUE: usize = 256;
}

impl actix::Message for Lapse {
    type Result = ();
}

impl LeaseRenewer {
    pub(super) fn start(runtime: &Runtime) -> Addr<Self> {
        let renewer = Self { runtime: runtime.clone(), holders: BTreeMap::new() };
        runtime.start_actor(Place::Data, move |context| {
            context.run_interval(Lease::RENEWAL, Self::renew);
            renewer
        })
    }

    fn renew(&mut self, context: &mut Context<Self>) {
        self.holders.retain(|_, holder| !holder.lapses.is_closed());
        let mut by_node = BTreeMap::<NodeId, Vec<Lease>>::new();
        for (&stream, holder) in &self.holders {
            let LeaseTerms { attempt, needs, .. } = *holder.terms.borrow();
            for node in &holder.nodes {
                by_node.entry(*node).or_default().push(Lease { stream, attempt, needs });
            }
        }
        for (node, leases) in by_node {
            let controller = self.runtime.address(ActorRef::on(node)).within(Lease::TERM / 2);
            let renewed = controller.send(RenewLeases { leases: leases.clone() });
            // A node that does not answer is not given up here. Its blocks are missed, and come from their backups.
            context.spawn(renewed.into_actor(self).map(move |unknown, renewer, _| {
                let Ok(unknown) = unknown.map(BTreeSet::from_iter) else { return };
                for Lease { stream, attempt, .. } in leases {
                    let is_total = unknown.contains(&stream);
                    if let Some(holder) = renewer.holders.get(&stream)
                        && (is_total || holder.terms.borrow().lacks_servers)
                    {
                        let _ = holder.lapses.try_send(Lapse { node, attempt, is_total });
                    }
                }
            }));
        }
    }
}

impl Actor for LeaseRenewer {
    type Context = Context<Self>;
}

/// Starts, or with nothing stops, renewing a stream's leases.
pub(super) struct SetLeaseHolder(pub(super) StreamId, pub(super) Option<LeaseHolder>);

impl actix::Message for SetLeaseHolder {
    type Result = ();
}

impl Handler<SetLeaseHolder> for LeaseRenewer {
    type Result = ();

    fn handle(&mut self, SetLeaseHolder(stream, holder): SetLeaseHolder, _: &mut Context<Self>) {
        match holder {
            Some(holder) => self.holders.insert(stream, holder),
            None => self.holders.remove(&stream),
        };
    }
}

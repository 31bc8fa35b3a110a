//! Renews the leases of all of a client's streams, with one message to each node.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use actix::{Actor, ActorFutureExt, Addr, AsyncContext, Context, Handler, Recipient, WrapFuture};
use cadmus_protocol::messages::admission::{Attempt, Lease, RenewLeases, ReportLate};
use cadmus_protocol::{ActorRef, DiskNo, NodeId, StreamId};
use cadmus_runtime::{Place, Runtime};

use super::part::Notice;
use crate::Client;

pub(crate) struct LeaseKeeper {
    runtime: Runtime,
    streams: BTreeMap<StreamId, Leased>,
}

/// A stream whose lease is kept.
pub(super) struct Leased {
    pub(super) nodes: BTreeSet<NodeId>,
    pub(super) notice: Arc<Notice>,
    pub(super) unit: Recipient<Lapsed>,
}

/// Starts, or with nothing stops, keeping a stream's lease.
pub(super) struct Keep(pub(super) StreamId, pub(super) Option<Leased>);

impl actix::Message for Keep {
    type Result = ();
}

/// A node has no reservation for this admission of the stream: it was absent, has restarted, or was cut off.
pub(super) struct Lapsed {
    pub(super) node: NodeId,
    /// Given if the node has one after all, which only lacks this disk.
    pub(super) disk: Option<DiskNo>,
    pub(super) attempt: Attempt,
}

impl actix::Message for Lapsed {
    type Result = ();
}

impl Client {
    pub(super) fn lease_keeper(&self) -> &Addr<LeaseKeeper> {
        self.shared.leases.get_or_init(|| {
            let runtime = self.runtime().clone();
            self.runtime().start_actor(Place::Data, move |context| {
                context.run_interval(Lease::RENEWAL, LeaseKeeper::renew);
                LeaseKeeper { runtime, streams: BTreeMap::new() }
            })
        })
    }

    /// Has a node count blocks that came late. A report that is lost only makes `status` show fewer.
    pub(super) fn report_late(&self, blocks: u64) {
        if blocks > 0
            && let Some(node) = self.candidates(|_| true).first()
        {
            let (errand, report) =
                (self.errand(), ReportLate { blocks: blocks.try_into().unwrap_or(u32::MAX) });
            let sent = self.runtime().address(ActorRef::on(*node)).within(Lease::RENEWAL).send(report);
            self.runtime().spawn(Place::Data, || async { drop((sent.await, errand)) });
        }
    }
}

impl LeaseKeeper {
    fn renew(&mut self, context: &mut Context<Self>) {
        // A unit goes without a word if its thread ends.
        self.streams.retain(|_, leased| leased.unit.connected());
        let mut by_node = BTreeMap::<NodeId, Vec<Lease>>::new();
        for leased in self.streams.values() {
            if let Some(lease) = leased.notice.lock().lease {
                leased.nodes.iter().for_each(|node| by_node.entry(*node).or_default().push(lease));
            }
        }
        for (node, leases) in by_node {
            let controller = self.runtime.address(ActorRef::on(node)).within(Lease::TERM / 2);
            let renewed = controller.send(RenewLeases { leases: leases.clone() });
            // A node that does not answer is not given up here. Its blocks are missed, and come from their backups.
            context.spawn(renewed.into_actor(self).map(move |unknown, keeper, _| {
                let Ok(unknown) = unknown.map(BTreeSet::from_iter) else { return };
                for Lease { stream, attempt, .. } in leases {
                    let Some(Leased { notice, unit, .. }) = keeper.streams.get(&stream) else { continue };
                    if unknown.contains(&stream) {
                        unit.do_send(Lapsed { node, disk: None, attempt });
                    } else {
                        for server in notice.lock().absent.iter().filter(|server| server.node == node) {
                            unit.do_send(Lapsed { node, disk: Some(server.disk), attempt });
                        }
                    }
                }
            }));
        }
    }
}

impl Actor for LeaseKeeper {
    type Context = Context<Self>;
}

impl Handler<Keep> for LeaseKeeper {
    type Result = ();

    fn handle(&mut self, Keep(stream, leased): Keep, _: &mut Context<Self>) {
        match leased {
            Some(leased) => self.streams.insert(stream, leased),
            None => self.streams.remove(&stream),
        };
    }
}

//! A reservation of the same amount in every cycle on each node of a striping group.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use cadmus_protocol::messages::admission::Release;
use cadmus_protocol::messages::recording::{Flow, ReserveGatewayRead, ReserveRate, SteadyRelay};
use cadmus_protocol::{
    ActorRef, Allowance, BitRate, BlockNo, ByteSize, CycleLength, Error, Layout, NodeId, Result, ServerId,
    StreamId, StripedObject,
};
use cadmus_runtime::Place;
use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use tokio::sync::{mpsc, oneshot, watch};

use crate::Client;
use crate::client::{Lapse, LeaseHolder, LeaseTerms, closed};

/// How long a node has to answer. It is well within a lease.
const DEADLINE: Duration = Duration::from_millis(1500);

/// What `rate` moves in a cycle, rounded up.
pub(crate) fn quota(rate: BitRate, cycle: CycleLength) -> u64 {
    rate.size_in(cycle.get()).0.saturating_add(1)
}

/// Has its leases renewed, and reserves again with a node that has lost its reservation. Dropping it frees everything.
pub(crate) struct RateReservation {
    pub(crate) channel: Arc<RateChannel>,
    /// Sent a way to tell when all is released, or dropped.
    end: oneshot::Sender<oneshot::Sender<()>>,
}

/// What those who move a stream's blocks need of its reservation.
pub(crate) struct RateChannel {
    pub(crate) client: Client,
    pub(crate) stream: StreamId,
    /// The most blocks that one cycle's bytes touch.
    pub(crate) blocks: u32,
    /// A gateway's share of its link, in bytes.
    link: Option<Mutex<Allowance>>,
    /// A gateway's viewers are the streams, and its read for them is none.
    is_gateway_read: bool,
}

impl RateReservation {
    /// Reserves `rate` for `object`, and in a gateway also `buffer`. Nodes that are out of reach join later.
    ///
    /// A gateway that follows a recording reserves no sends by this. Each viewer's are [apart](Self::for_sends).
    pub(crate) async fn make(
        client: &Client,
        flow: Flow,
        object: &StripedObject,
        rate: BitRate,
        buffer: ByteSize,
    ) -> Result<Self> {
        let cycle = client.map().cycle;
        let block_size = object.block_size;
        let whole = block_size.count(ByteSize(quota(rate, cycle)));
        // A cycle's bytes seldom start at the start of a block.
        let blocks = whole.saturating_add(1);
        let blank = blank_request(client, flow, object);
        let stream = blank.stream;
        let mut requests = BTreeMap::<NodeId, ReserveRate>::new();
        for &server in object.layout.servers() {
            let request = requests.entry(server.node).or_insert_with(|| blank.clone());
            request.disks.push((server.disk, most_held(&object.layout, server, blocks)));
        }
        let mut link = None;
        if let Some(own) = client.gateway() {
            let copies = if flow == Flow::Record { object.layout.copies().count().into() } else { 1 };
            let is_alone = object.layout.nodes().iter().all(|node| *node == own);
            let exchanged = if is_alone { 0 } else { blocks.saturating_mul(copies) };
            let size = |count: u32| u64::from(count) * block_size.size().0;
            let mut relay = SteadyRelay { http: ByteSize(0), blocks: exchanged, buffer };
            if flow == Flow::Record {
                relay.http = ByteSize(size(whole));
                link = Some(Allowance::new(size(exchanged)).into());
            }
            requests.entry(own).or_insert(blank).relay = Some(relay);
        }
        let is_gateway_read = flow == Flow::Follow && client.gateway().is_some();
        Self::hold(RateChannel { client: client.clone(), stream, blocks, link, is_gateway_read }, requests)
            .await
    }

    /// Reserves, at the gateway of `client` alone, the sending of `http` of `object` to one viewer in each cycle.
    pub(crate) async fn for_sends(client: &Client, object: &StripedObject, http: ByteSize) -> Result<Self> {
        let own = client.gateway().ok_or_else(|| Error::invalid("only a gateway sends to viewers"))?;
        let relay = SteadyRelay { http, blocks: 0, buffer: object.block_size.size() };
        let request = ReserveRate { relay: Some(relay), ..blank_request(client, Flow::Follow, object) };
        let channel = RateChannel {
            client: client.clone(),
            stream: request.stream,
            blocks: 0,
            link: Some(Allowance::new(http.0).into()),
            is_gateway_read: false,
        };
        Self::hold(channel, [(own, request)].into()).await
    }

    async fn hold(channel: RateChannel, requests: BTreeMap<NodeId, ReserveRate>) -> Result<Self> {
        let channel = Arc::new(channel);
        let client = &channel.client;
        let (end, ended) = oneshot::channel();
        let (reserved, held) = oneshot::channel();
        let keeper = channel.clone();
        let guard = client.shutdown_guard();
        client.runtime().spawn(Place::Data, move || async move {
            let released: Option<oneshot::Sender<()>> = tokio::select! {
                biased;
                released = ended => released.ok(),
                never = keeper.keep(&requests, reserved) => never,
            };
            join_all(requests.keys().map(|node| keeper.release(*node))).await;
            drop((released, guard));
        });
        let reservation = Self { channel, end };
        match held.await.map_err(|_| closed())? {
            Ok(()) => Ok(reservation),
            Err(error) => {
                reservation.release().await;
                Err(error)
            }
        }
    }

    /// Returns when the nodes that can be reached have freed it.
    pub(crate) async fn release(self) {
        let (released, done) = oneshot::channel();
        drop(self.end.send(released));
        let _ = done.await;
    }
}

impl RateChannel {
    /// Makes the reservations and keeps them until it is dropped. It never returns.
    async fn keep<T>(
        &self,
        requests: &BTreeMap<NodeId, ReserveRate>,
        reserved: oneshot::Sender<Result<()>>,
    ) -> T {
        let (lapses, mut lapsed) = mpsc::channel(Lapse::QUEUE);
        let terms = watch::channel(LeaseTerms::default()).1;
        let nodes = requests.keys().copied().collect();
        // The leases of the first nodes run while later ones are still being asked.
        self.client.keep_leases(self.stream, Some(LeaseHolder { nodes, terms, lapses }));
        let left_out = Vec::from_iter(requests.keys().copied().filter(|node| !self.may_be_up(*node)));
        let outcome = self.reserve_in_order(requests).await;
        if reserved.send(outcome.clone()).is_ok() && outcome.is_ok() {
            let lapsed = stream::poll_fn(|task| lapsed.poll_recv(task)).map(|lapse| lapse.node);
            let rejoin = |node| async move {
                if let Err(error) = self.reserve(node, &requests[&node]).await {
                    tracing::debug!(stream = %self.stream, "{node} cannot rejoin yet: {error}");
                }
            };
            stream::iter(left_out).chain(lapsed).for_each_concurrent(requests.len(), rejoin).await;
        }
        std::future::pending().await
    }

    /// In order of node, so that of two streams that race for the last room one gets all of it.
    async fn reserve_in_order(&self, requests: &BTreeMap<NodeId, ReserveRate>) -> Result<()> {
        let gateway = self.client.gateway();
        let mut outcome = Err(Error::Unavailable("no node of its striping group is up".to_owned()));
        for (node, request) in
            requests.iter().filter(|(node, _)| Some(**node) == gateway || self.may_be_up(**node))
        {
            match self.reserve(*node, request).await {
                Err(error) if matches!(error, Error::Refused(_)) || Some(*node) == gateway => {
                    return Err(error);
                }
                answer => outcome = outcome.or(answer),
            }
        }
        outcome
    }

    async fn reserve(&self, node: NodeId, request: &ReserveRate) -> Result<()> {
        let controller = self.client.runtime().address(ActorRef::on(node)).within(DEADLINE);
        if self.is_gateway_read {
            match controller.send(ReserveGatewayRead(request.clone())).await {
                // Release 0.1.0 reserves the same, and counts it as a stream.
                Err(Error::NoSuchActor { .. }) => {}
                answer => return answer,
            }
        }
        controller.send(request.clone()).await
    }

    /// A node that does not hear of it lets the lease run out.
    async fn release(&self, node: NodeId) {
        if self.may_be_up(node) {
            let controller = self.client.runtime().address(ActorRef::on(node)).within(DEADLINE);
            let _ = controller.send(Release { stream: self.stream }).await;
        }
    }

    fn may_be_up(&self, node: NodeId) -> bool {
        let map = self.client.map();
        map.is_up(node) || map.node(node).is_none()
    }

    /// In a gateway, waits for the link before `size` is sent.
    pub(crate) async fn await_link(&self, size: ByteSize) -> Result<()> {
        let Some(link) = &self.link else { return Ok(()) };
        let runtime = self.client.runtime();
        let cycle = self.client.map().cycle;
        let present = || cycle.cycle_at(runtime.clock().now());
        let allowance = || link.lock().unwrap_or_else(PoisonError::into_inner);
        let grant =
            allowance().take(size.0, present(), present()).ok_or(Error::Overloaded(runtime.peer()))?;
        let deadline = cycle.times(Allowance::HORIZON + 2) + DEADLINE;
        self.client.await_link(size, grant.claim(present()), deadline).await?;
        allowance().settle(grant, present());
        Ok(())
    }
}

/// A request of a new stream that reserves nothing yet.
fn blank_request(client: &Client, flow: Flow, object: &StripedObject) -> ReserveRate {
    ReserveRate {
        stream: client.new_stream_id(),
        flow,
        object: object.id,
        block_size: object.block_size,
        cycle: client.map().cycle,
        disks: Vec::new(),
        relay: None,
    }
}

/// The most of any `count` consecutive blocks that `server` holds a copy of.
fn most_held(layout: &Layout, server: ServerId, count: u32) -> u32 {
    let period = layout.period().min(BlockNo::LIMIT);
    let held = |from: u32, count: u32| {
        (from..from + count)
            .filter(|block| layout.holders(BlockNo(*block)).any(|holder| holder == server))
            .count() as u32
    };
    count / period * held(0, period) + (0..period).map(|from| held(from, count % period)).max().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_receive_table_covers_the_fullest_run_of_blocks() {
        let servers: Vec<_> = (1..=4).map(|node| ServerId::new(node, 1)).collect();
        let single = Layout::single(servers.clone()).unwrap();
        let mirrored = Layout::declustered(servers.clone(), 1, 1).unwrap();
        assert_eq!([1, 4, 5, 9].map(|count| most_held(&single, servers[2], count)), [1, 1, 2, 3]);
        // A server has its own block and the backup of the one before.
        assert_eq!([1, 2, 4, 5, 6].map(|count| most_held(&mirrored, servers[2], count)), [1, 2, 2, 3, 4]);
    }
}

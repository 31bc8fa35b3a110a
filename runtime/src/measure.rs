//! Measures what QUIC costs this machine's processor.

use std::net::Ipv4Addr;
use std::time::Duration;

use bytes::Bytes;
use cadmus_protocol::{ActorRef, BlockSize, NodeId, Result, component, message};
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::{Authority, Host, Place, Runtime, RuntimeConfig, StartError, thread_time};

const RECEIVER: NodeId = NodeId(1);
const SENDER: NodeId = NodeId(2);
/// Messages in flight.
const WINDOW: usize = 8;
/// The IPv6 and UDP headers.
const HEADERS: u16 = 48;

/// Processor time on the network thread, which does all of a runtime's QUIC and encryption.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TransportCost {
    /// To send 10⁹ bytes in blocks of 256 KiB.
    pub send_per_gb: Duration,
    /// To receive them.
    pub receive_per_gb: Duration,
    /// For a small message and its reply, at whichever end pays more.
    pub per_message: Duration,
}

component!(Sink);

#[derive(Serialize, Deserialize)]
struct Discard(#[serde(skip)] Bytes);
message!(2: Discard => Sink, (), NODES {
    fn payload(&mut self) -> Option<&mut Bytes> {
        Some(&mut self.0)
    }
});

/// Sends between two new nodes on loopback for about `time`. Other load on the machine changes the result little.
///
/// IP packets have at most `mtu` bytes: 1500 on plain Ethernet, which costs more than the large ones of loopback.
pub async fn measure_transport(time: Duration, mtu: u16) -> Result<TransportCost, StartError> {
    let authority = Authority::generate().map_err(StartError::setup)?;
    let start = async |node| {
        let credentials = authority.issue_node(node).map_err(StartError::setup)?;
        let config = RuntimeConfig::new(credentials, Some((Ipv4Addr::LOCALHOST, 0).into()), Vec::new());
        let host = Host { largest_datagram: mtu.saturating_sub(HEADERS), ..Host::real() };
        Runtime::start(config, host).await.map(Temporary)
    };
    let receiver = start(RECEIVER).await?;
    let sender = start(SENDER).await?;
    let cost = measure(&sender.0, &receiver.0, time).await;
    sender.0.shutdown().await;
    receiver.0.shutdown().await;
    cost.map_err(StartError::setup)
}

/// A runtime whose threads end even if the measurement is given up.
struct Temporary(Runtime);

impl Drop for Temporary {
    fn drop(&mut self) {
        let runtime = self.0.clone();
        self.0.spawn(Place::Data, || async move { runtime.shutdown().await });
    }
}

async fn measure(sender: &Runtime, receiver: &Runtime, time: Duration) -> Result<TransportCost> {
    receiver.registry().answer_inline(|Discard(_)| ());
    if let Some(address) = receiver.local_addr() {
        sender.learn(RECEIVER, address);
    }
    let block = Bytes::from(vec![0x5a; BlockSize::PLAIN.get() as usize]);
    // The first part lets the congestion window and the packet size settle.
    cost_of_each(sender, receiver, &block, time / 5).await?;
    let (send, receive) = cost_of_each(sender, receiver, &block, time * 3 / 5).await?;
    let (ask, answer) = cost_of_each(sender, receiver, &Bytes::new(), time / 5).await?;
    let blocks_per_gb = 1e9 / block.len() as f64;
    Ok(TransportCost {
        send_per_gb: send.mul_f64(blocks_per_gb),
        receive_per_gb: receive.mul_f64(blocks_per_gb),
        per_message: ask.max(answer),
    })
}

/// The sender's and the receiver's time for one message with `payload`.
async fn cost_of_each(
    sender: &Runtime,
    receiver: &Runtime,
    payload: &Bytes,
    time: Duration,
) -> Result<(Duration, Duration)> {
    let sink = sender.address(ActorRef::<Sink>::on(RECEIVER));
    let before = (network_time(sender).await, network_time(receiver).await);
    let end = Instant::now() + time;
    let lane = || async {
        let mut count = 0;
        while count == 0 || Instant::now() < end {
            sink.send(Discard(payload.clone())).await?;
            count += 1;
        }
        Result::<u32>::Ok(count)
    };
    let count: u32 = try_join_all((0..WINDOW).map(|_| lane())).await?.into_iter().sum();
    let after = (network_time(sender).await, network_time(receiver).await);
    Ok((after.0.saturating_sub(before.0) / count, after.1.saturating_sub(before.1) / count))
}

async fn network_time(runtime: &Runtime) -> Duration {
    let (reply, answer) = oneshot::channel();
    runtime.network().spawn(async {
        let _ = reply.send(thread_time());
    });
    answer.await.unwrap_or_default()
}

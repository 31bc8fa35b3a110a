//! A UDP socket on the simulated network.

use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};

use super::network::{Inbox, Network, Packet, State};

const EPHEMERAL_PORTS: RangeInclusive<u16> = 49152..=65535;
/// As many datagrams as Linux takes in one call.
const SEGMENTS: usize = 64;

#[derive(Debug)]
pub(super) struct Socket {
    network: Network,
    address: SocketAddr,
    id: u64,
}

impl Socket {
    pub(super) fn bind(network: Network, wanted: SocketAddr) -> io::Result<Self> {
        let mut state = network.state();
        let id = state.next_serial();
        let ports = if wanted.port() == 0 { EPHEMERAL_PORTS } else { wanted.port()..=wanted.port() };
        // As on a real machine, a client that starts again is unlikely to get the port that it had.
        let count = ports.len();
        let first = id as usize % ports.len();
        let address = (ports.cycle().skip(first).take(count))
            .map(|port| SocketAddr::new(wanted.ip(), port))
            .find(|address| !state.inboxes.contains_key(address))
            .ok_or(io::ErrorKind::AddrInUse)?;
        state.inboxes.entry(address).or_default().owner = id;
        drop(state);
        Ok(Self { network, address, id })
    }

    /// Nothing once its machine has been killed.
    fn inbox<'a>(&self, state: &'a mut State) -> Option<&'a mut Inbox> {
        state.inboxes.get_mut(&self.address).filter(|inbox| inbox.owner == self.id)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let mut state = self.network.state();
        if self.inbox(&mut state).is_some() {
            state.inboxes.remove(&self.address);
        }
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(AlwaysWritable)
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        if self.inbox(&mut self.network.state()).is_some() {
            let datagrams = transmit.contents.chunks(transmit.segment_size.unwrap_or(usize::MAX));
            let (from, to) = (self.address, transmit.destination);
            self.network.send(datagrams.map(|data| Packet { from, to, data: data.to_vec() }));
        }
        Ok(())
    }

    fn poll_recv(
        &self,
        task: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.network.state();
        let Some(inbox) = self.inbox(&mut state) else { return Poll::Pending };
        let mut count = 0;
        for (buffer, meta) in buffers.iter_mut().zip(metas) {
            let Some(packet) = inbox.pop() else { break };
            let len = packet.data.len().min(buffer.len());
            buffer[..len].copy_from_slice(&packet.data[..len]);
            *meta = RecvMeta { addr: packet.from, len, stride: len, ecn: None, dst_ip: None };
            count += 1;
        }
        if count == 0 {
            inbox.reader = Some(task.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(Ok(count))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }

    fn max_transmit_segments(&self) -> usize {
        SEGMENTS
    }

    fn may_fragment(&self) -> bool {
        false
    }
}

#[derive(Debug)]
struct AlwaysWritable;

impl UdpPoller for AlwaysWritable {
    fn poll_writable(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

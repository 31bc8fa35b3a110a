//! Carries packets between simulated machines: through the sender's link, a delay, and the receiver's link.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Waker;
use std::time::Duration;

use cadmus_protocol::{BitRate, ByteSize};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use crate::lock;

const IP_AND_UDP: usize = 28;
/// Header, checksum, preamble and the gap between frames.
const ETHERNET: usize = 38;
const QUEUE_TIME: Duration = Duration::from_millis(50);
const QUEUE_BYTES: usize = 256 << 10;
const SOCKET_BUFFER: usize = 8 << 20;

#[derive(Clone, Debug)]
pub(super) struct Network(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    began: Instant,
    state: Mutex<State>,
    /// Wakes the delivery task when a packet is due before the one that it waits for.
    sooner: Notify,
}

#[derive(Debug)]
pub(super) struct State {
    pub(super) delay: Duration,
    pub(super) jitter: Duration,
    pub(super) loss: f64,
    pub(super) mtu: usize,
    pub(super) cuts: BTreeSet<(IpAddr, IpAddr)>,
    pub(super) inboxes: BTreeMap<SocketAddr, Inbox>,
    links: BTreeMap<IpAddr, Link>,
    /// By the time of each packet's next step, and then in order of sending.
    in_flight: BTreeMap<(Duration, u64), (Step, Packet)>,
    serial: u64,
    random: StdRng,
    digest: DefaultHasher,
}

#[derive(Debug)]
pub(super) struct Packet {
    pub(super) from: SocketAddr,
    pub(super) to: SocketAddr,
    pub(super) data: Vec<u8>,
}

#[derive(Debug)]
enum Step {
    ReachLink,
    ReachSocket,
}

#[derive(Debug, Default)]
pub(super) struct Inbox {
    /// Distinguishes its socket from one that had the address before a kill.
    pub(super) owner: u64,
    pub(super) reader: Option<Waker>,
    packets: VecDeque<Packet>,
    bytes: usize,
}

#[derive(Debug, Default)]
pub(super) struct Link {
    pub(super) rate: Option<BitRate>,
    pub(super) sent: ByteSize,
    sending_until: Duration,
    receiving_until: Duration,
}

impl Network {
    pub(super) fn new(seed: u64) -> Self {
        let state = State {
            delay: Duration::from_millis(1),
            jitter: Duration::ZERO,
            loss: 0.0,
            mtu: 9000,
            cuts: BTreeSet::new(),
            inboxes: BTreeMap::new(),
            links: BTreeMap::new(),
            in_flight: BTreeMap::new(),
            serial: 0,
            random: StdRng::seed_from_u64(seed),
            digest: DefaultHasher::new(),
        };
        Self(Arc::new(Shared { began: Instant::now(), state: Mutex::new(state), sooner: Notify::new() }))
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.0.state)
    }

    pub(super) fn elapsed(&self) -> Duration {
        self.0.began.elapsed()
    }

    pub(super) fn random(&self) -> u64 {
        self.state().random.random()
    }

    pub(super) fn digest(&self) -> u64 {
        self.state().digest.finish()
    }

    pub(super) fn send(&self, packets: impl Iterator<Item = Packet>) {
        let now = self.elapsed();
        let mut state = self.state();
        let due = state.next_due();
        packets.for_each(|packet| state.launch(packet, now));
        if state.next_due() != due {
            self.0.sooner.notify_one();
        }
    }

    /// Moves packets on as their times come, for ever.
    pub(super) async fn carry(self) {
        loop {
            let due = self.state().advance(self.elapsed());
            match due {
                Some(due) => drop(timeout_at(self.0.began + due, self.0.sooner.notified()).await),
                None => self.0.sooner.notified().await,
            }
        }
    }
}

impl State {
    pub(super) fn link(&mut self, ip: IpAddr) -> &mut Link {
        self.links.entry(ip).or_default()
    }

    pub(super) fn unbind_all(&mut self, ip: IpAddr) {
        self.inboxes.retain(|address, _| address.ip() != ip);
    }

    pub(super) fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    fn next_due(&self) -> Option<Duration> {
        self.in_flight.first_key_value().map(|((due, _), _)| *due)
    }

    fn schedule(&mut self, at: Duration, step: Step, packet: Packet) {
        let serial = self.next_serial();
        self.in_flight.insert((at, serial), (step, packet));
    }

    fn launch(&mut self, packet: Packet, now: Duration) {
        (now, packet.from, packet.to, packet.data.len()).hash(&mut self.digest);
        if packet.from.ip() == packet.to.ip() {
            return self.schedule(now + self.delay, Step::ReachSocket, packet);
        }
        if packet.data.len() + IP_AND_UDP > self.mtu {
            return;
        }
        let link = self.link(packet.from.ip());
        let Some(left) = pass(link.rate, &mut link.sending_until, &packet, now) else { return };
        link.sent.0 += packet.framed() as u64;
        if self.loss > 0.0 && self.random.random::<f64>() < self.loss {
            return;
        }
        let jitter =
            if self.jitter.is_zero() { self.jitter } else { self.jitter.mul_f64(self.random.random()) };
        self.schedule(left + self.delay + jitter, Step::ReachLink, packet);
    }

    /// Takes every step that is due, and tells when the next one is.
    fn advance(&mut self, now: Duration) -> Option<Duration> {
        while let Some(entry) = self.in_flight.first_entry().filter(|entry| entry.key().0 <= now) {
            match entry.remove_entry() {
                (_, (Step::ReachLink, packet)) if self.cuts.contains(&(packet.from.ip(), packet.to.ip())) => {
                }
                ((at, _), (Step::ReachLink, packet)) => {
                    let link = self.link(packet.to.ip());
                    if let Some(through) = pass(link.rate, &mut link.receiving_until, &packet, at) {
                        self.schedule(through, Step::ReachSocket, packet);
                    }
                }
                (_, (Step::ReachSocket, packet)) => {
                    if let Some(inbox) = self.inboxes.get_mut(&packet.to) {
                        inbox.push(packet);
                    }
                }
            }
        }
        self.next_due()
    }
}

/// When `packet` is through one direction of a link, or nothing if the queue is full.
fn pass(
    rate: Option<BitRate>,
    busy_until: &mut Duration,
    packet: &Packet,
    now: Duration,
) -> Option<Duration> {
    let Some(rate) = rate else { return Some(now) };
    let time_for = |bytes: usize| Duration::from_nanos(bytes as u64 * 8_000_000_000 / rate.0.max(1));
    if busy_until.saturating_sub(now) > QUEUE_TIME.max(time_for(QUEUE_BYTES)) {
        return None;
    }
    *busy_until = now.max(*busy_until) + time_for(packet.framed());
    Some(*busy_until)
}

impl Packet {
    fn framed(&self) -> usize {
        self.data.len() + IP_AND_UDP + ETHERNET
    }
}

impl Inbox {
    fn push(&mut self, packet: Packet) {
        if self.bytes + packet.data.len() <= SOCKET_BUFFER {
            self.bytes += packet.data.len();
            self.packets.push_back(packet);
            if let Some(reader) = self.reader.take() {
                reader.wake();
            }
        }
    }

    pub(super) fn pop(&mut self) -> Option<Packet> {
        self.packets.pop_front().inspect(|packet| self.bytes -= packet.data.len())
    }
}

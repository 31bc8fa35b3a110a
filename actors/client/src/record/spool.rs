//! What each server has of a growing object, what to send it next, and how much of the object is safe.
//!
//! Each server is served at its own pace. One that fails or is late stops *counting*, so long as every block keeps
//! a copy: the object then grows without it. It is still sent what it lacks, and counts again once it has it all.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use cadmus_protocol::{
    BlockNo, ByteSize, CycleLength, Error, Health, Pacing, Result, ServerId, StripedObject,
};
use tokio::time::Instant;

/// How long a server that has failed is left alone.
const REST: Duration = Duration::from_millis(500);
/// How long a server that cannot be done without is waited for, which is enough for it to restart.
const LONGEST_WAIT: Duration = Duration::from_secs(15);

pub(super) struct Spool {
    /// Its size is all that has been appended.
    object: StripedObject,
    cycle: CycleLength,
    /// The most blocks in one job.
    batch: usize,
    /// How much is kept in memory for servers that do not count.
    keep: u64,
    /// The whole blocks from `first` on, and what there is of the next.
    blocks: VecDeque<Bytes>,
    first: u32,
    tail: BytesMut,
    ports: BTreeMap<ServerId, Port>,
    /// Every server that counts has its share of this much.
    committed: u64,
}

#[derive(Default)]
struct Port {
    /// The server has its share of this much, in so many blocks.
    durable: u64,
    blocks: u32,
    is_open: bool,
    counts: bool,
    is_busy: bool,
    /// Since when it has had work and finished none.
    waiting_since: Option<Instant>,
    /// Why its last job failed, and when.
    failure: Option<(Error, Instant)>,
}

/// What to send to one server before a sync.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Job {
    pub(super) server: ServerId,
    /// Whether its piece must be opened first.
    pub(super) opens: bool,
    /// A block that is no longer in memory has to be read from its other copy.
    pub(super) blocks: Vec<(BlockNo, Option<Bytes>)>,
    pub(super) goal: ServerProgress,
}

/// What a server has once a job is done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ServerProgress {
    durable: u64,
    blocks: u32,
}

impl Spool {
    pub(super) fn new(object: StripedObject, cycle: CycleLength, batch: usize, keep: u64) -> Self {
        let port = |server: &ServerId| {
            (*server, Port { counts: !object.missing.contains(server), ..Port::default() })
        };
        let ports = object.layout.servers().iter().map(port).collect();
        Self {
            object,
            cycle,
            batch,
            keep,
            blocks: Default::default(),
            first: 0,
            tail: Default::default(),
            ports,
            committed: 0,
        }
    }

    pub(super) fn append(&mut self, bytes: &[u8]) {
        self.object.size += ByteSize(bytes.len() as u64);
        self.tail.extend_from_slice(bytes);
        while self.tail.len() >= self.object.block_size.get() as usize {
            self.blocks.push_back(self.tail.split_to(self.object.block_size.get() as usize).freeze());
        }
    }

    pub(super) fn size(&self) -> u64 {
        self.object.size.0
    }

    pub(super) fn committed(&self) -> u64 {
        self.committed
    }

    pub(super) fn is_committed(&self) -> bool {
        self.committed == self.size()
    }

    /// Whether every server that counts has opened its piece.
    pub(super) fn is_open(&self) -> bool {
        self.ports.values().all(|port| port.is_open || !port.counts)
    }

    /// The servers that do not count, and are at work without having failed.
    pub(super) fn catching_up(&self) -> impl Iterator<Item = ServerId> {
        self.ports
            .iter()
            .filter(|(_, port)| !port.counts && port.is_busy && port.failure.is_none())
            .map(|(server, _)| *server)
    }

    /// The object as far as it is safe.
    pub(super) fn stored(&self) -> StripedObject {
        let missing = self.ports.iter().filter(|(_, port)| !port.counts).map(|(server, _)| *server).collect();
        StripedObject { size: ByteSize(self.committed), missing, ..self.object.clone() }
    }

    /// Takes stock, and returns the jobs to start. It fails if a server that is needed has been away too long.
    pub(super) fn poll(&mut self, now: Instant) -> Result<Vec<Job>> {
        let servers = Vec::from_iter(self.ports.keys().copied());
        let mut jobs = Vec::new();
        for &server in &servers {
            jobs.extend(self.next_job(server, now));
        }
        servers.into_iter().try_for_each(|server| self.judge(server, now))?;
        let least = |counted: bool| {
            self.ports
                .values()
                .filter(|port| port.counts || !counted)
                .map(|port| port.durable)
                .min()
                .unwrap_or(0)
        };
        let safe = least(true);
        let everywhere = least(false);
        self.committed = self.committed.max(safe);
        let unneeded = everywhere.max(self.size().saturating_sub(self.keep)).min(self.committed);
        while self.first < self.object.block_size.block_at(unneeded).0 {
            self.blocks.pop_front();
            self.first += 1;
        }
        Ok(jobs)
    }

    fn next_job(&mut self, server: ServerId, now: Instant) -> Option<Job> {
        let object = &self.object;
        let port = self.ports.get_mut(&server)?;
        if port.is_busy || port.failure.as_ref().is_some_and(|(_, when)| now < *when + REST) {
            return None;
        }
        let from = if port.durable == object.size.0 {
            object.block_count()
        } else {
            object.block_size.block_at(port.durable).0
        };
        let mut lacking = (from..object.block_count())
            .map(BlockNo)
            .filter(|block| object.layout.holders(*block).any(|holder| holder == server));
        let numbers: Vec<BlockNo> = lacking.by_ref().take(self.batch).collect();
        let durable = lacking.next().map_or(object.size.0, |next| object.span(next).start);
        port.counts |= port.is_open && (port.durable >= self.committed || numbers.is_empty());
        if port.is_open && numbers.is_empty() {
            port.durable = durable;
            return None;
        }
        let added = numbers.iter().filter(|block| object.span(**block).start >= port.durable).count() as u32;
        port.is_busy = true;
        port.waiting_since.get_or_insert(now);
        let bytes = |block: BlockNo| {
            let place = block.0.checked_sub(self.first)? as usize;
            Some(self.blocks.get(place).cloned().unwrap_or_else(|| Bytes::copy_from_slice(&self.tail)))
        };
        let blocks = numbers.into_iter().map(|block| (block, bytes(block))).collect();
        Some(Job {
            server,
            opens: !port.is_open,
            blocks,
            goal: ServerProgress { durable, blocks: port.blocks + added },
        })
    }

    /// Stops counting on a server that has failed or is late, if the others can do without it.
    fn judge(&mut self, server: ServerId, now: Instant) -> Result<()> {
        let Some(port) = self.ports.get(&server).filter(|port| port.counts) else { return Ok(()) };
        let waited = port.waiting_since.map_or(Duration::ZERO, |since| now - since);
        // A job is due at the head of the cycle after the one in which it was sent.
        if port.failure.is_none() && waited < self.cycle.get() * 5 / 4 + Pacing::MARGIN {
            return Ok(());
        }
        let endless = StripedObject { size: ByteSize(u64::MAX), ..self.stored() };
        if endless.health(|other| other != server) != Health::Unavailable {
            self.ports.entry(server).and_modify(|port| port.counts = false);
            return Ok(());
        }
        // Until the pieces are first open, nothing is lost by giving up.
        let has_begun = self.size() > 0;
        match &port.failure {
            _ if has_begun && waited < LONGEST_WAIT + self.cycle.times(2) => Ok(()),
            Some((cause, _)) => Err(Error::Unavailable(format!("some blocks would have no copy: {cause}"))),
            None if waited < LONGEST_WAIT => Ok(()),
            None => {
                Err(Error::Unavailable(format!("some blocks would have no copy: {server} does not answer")))
            }
        }
    }

    /// Notes how a job ended: with the number of blocks that the server has. An error ends the recording.
    pub(super) fn finish(
        &mut self,
        server: ServerId,
        goal: ServerProgress,
        outcome: Result<u32>,
        now: Instant,
    ) -> Result<()> {
        let Some(port) = self.ports.get_mut(&server) else { return Ok(()) };
        port.is_busy = false;
        let cause = match outcome {
            Ok(blocks) if blocks >= goal.blocks => {
                let ServerProgress { durable, blocks } = goal;
                *port = Port { durable, blocks, is_open: true, counts: port.counts, ..Port::default() };
                return Ok(());
            }
            // Its disk has been replaced.
            Ok(_) => {
                port.durable = 0;
                port.blocks = 0;
                Error::MissingPiece { server, object: self.object.id }
            }
            // Leaving out a full disk would quietly store fewer copies than were asked for.
            Err(cause @ (Error::DiskFull(_) | Error::Forbidden { .. })) => return Err(cause),
            Err(cause) => cause,
        };
        port.is_open = false;
        port.failure = Some((cause, now));
        Ok(())
    }
}

#[cfg(test)]
mod tests;

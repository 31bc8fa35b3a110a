//! Many viewers at once, each of which checks its bytes and keeps its own time, apart from the client's counts.

use std::rc::Rc;
use std::time::Duration;

use cadmus::protocol::messages::admission::NodeUsage;
use cadmus::protocol::{BitRate, Copies, NodeId, Refusal, Resource};
use cadmus::{Entry, Error, PlayOptions, PlayReport, Playback, PutOptions};
use tokio::task::{JoinHandle, spawn_local};
use tokio::time::Instant;

use crate::harness::{Visitor, assert_same, content};

pub(crate) const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// A constant-rate title that has been imported.
#[derive(Clone)]
pub(crate) struct Title {
    pub(crate) entry: Entry,
    pub(crate) rate: BitRate,
    pub(crate) bytes: Rc<Vec<u8>>,
}

impl Title {
    pub(crate) async fn put(
        client: &Visitor,
        name: &str,
        rate: BitRate,
        length: Duration,
        copies: Copies,
    ) -> Self {
        let bytes = content(client.runtime().random(), rate.size_in(length).0 as usize);
        let entry = client
            .put_with(
                name,
                &bytes,
                PutOptions { rate: Some(rate), copies: Some(copies), ..PutOptions::default() },
            )
            .await;
        Self { entry, rate, bytes: Rc::new(bytes) }
    }

    /// `count` titles, which start on different servers.
    pub(crate) async fn put_many(
        client: &Visitor,
        count: usize,
        rate: BitRate,
        length: Duration,
        copies: Copies,
    ) -> Vec<Self> {
        let mut titles = Vec::new();
        for number in 0..count {
            titles.push(Self::put(client, &format!("/title-{number}"), rate, length, copies).await);
        }
        titles
    }

    pub(crate) async fn play(&self, client: &Visitor) -> cadmus::Result<Playback> {
        client.play_entry(&self.entry, PlayOptions::default()).await
    }

    /// Reads to the end as a player would that starts with the first bytes. A wrong byte panics.
    pub(crate) async fn watch(&self, mut playback: Playback) -> cadmus::Result<Viewing> {
        let first_offset = playback.position();
        let mut began = None;
        let mut stalls = 0;
        loop {
            let offset = playback.position();
            let Some(part) = playback.next().await? else { break };
            assert_same(&part, &self.bytes[offset as usize..][..part.len()], "the stored bytes");
            let needed = *began.get_or_insert_with(Instant::now)
                + self.rate.time_for(cadmus::protocol::ByteSize(offset - first_offset));
            stalls += u64::from(Instant::now() > needed);
        }
        assert_eq!(playback.position(), self.bytes.len() as u64);
        Ok(Viewing { stalls, report: playback.report() })
    }
}

/// How one viewer fared.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Viewing {
    pub(crate) stalls: u64,
    pub(crate) report: PlayReport,
}

/// Viewers who are watching, and the refusals of those who are not.
#[derive(Default)]
pub(crate) struct Crowd {
    viewers: Vec<JoinHandle<cadmus::Result<Viewing>>>,
    pub(crate) refusals: Vec<Refusal>,
}

impl Crowd {
    /// Asks for `count` streams, of each of `titles` in turn.
    pub(crate) async fn of(client: &Visitor, titles: &[Title], count: usize) -> Self {
        let mut crowd = Self::default();
        for title in titles.iter().cycle().take(count) {
            crowd.add(client, title).await;
        }
        crowd
    }

    /// Asks for streams until as many have been refused as admitted: twice what the cluster carries.
    pub(crate) async fn twice_capacity(client: &Visitor, titles: &[Title]) -> Self {
        let mut crowd = Self::default();
        for title in titles.iter().cycle() {
            crowd.add(client, title).await;
            if crowd.refusals.len() >= crowd.admitted() {
                break;
            }
        }
        assert!(crowd.admitted() > 0, "{:?}", crowd.refusals);
        crowd
    }

    /// Asks for streams until each title has been refused.
    pub(crate) async fn full(client: &Visitor, titles: &[Title]) -> Self {
        let mut crowd = Self::default();
        while crowd.refusals.len() < titles.len() {
            crowd.add(client, &titles[(crowd.admitted() + crowd.refusals.len()) % titles.len()]).await;
        }
        assert!(crowd.admitted() > 0, "{:?}", crowd.refusals);
        crowd
    }

    pub(crate) async fn add(&mut self, client: &Visitor, title: &Title) {
        let title = title.clone();
        match title.play(client).await {
            Ok(playback) => self.viewers.push(spawn_local(async move { title.watch(playback).await })),
            Err(Error::Refused(refusal)) => self.refusals.push(refusal),
            Err(error) => panic!("{error}"),
        }
    }

    pub(crate) fn admitted(&self) -> usize {
        self.viewers.len()
    }

    /// Waits for every viewer to reach the end.
    pub(crate) async fn finish(self) -> Vec<Viewing> {
        let mut viewings = Vec::new();
        for viewer in self.viewers {
            viewings.push(viewer.await.unwrap().unwrap());
        }
        viewings
    }

    /// Waits for every viewer, and checks that none stalled or counted a late block. Returns the blocks from backups.
    pub(crate) async fn finish_without_a_stall(self) -> u64 {
        let viewings = self.finish().await;
        let troubled: Vec<_> =
            viewings.iter().filter(|viewing| viewing.stalls + viewing.report.late_blocks > 0).collect();
        assert!(
            troubled.is_empty(),
            "{} of {} viewers stalled, such as {:?}",
            troubled.len(),
            viewings.len(),
            troubled[0]
        );
        viewings.iter().map(|viewing| viewing.report.backup_blocks).sum()
    }
}

pub(crate) async fn usage(client: &Visitor, node: u32) -> NodeUsage {
    client.status().await.unwrap().usage.remove(&NodeId(node)).unwrap()
}

/// Whether no node holds a stream, or anything reserved in the cycles to come.
pub(crate) async fn nothing_is_reserved(client: &Visitor) -> bool {
    let is_free = |usage: &NodeUsage| {
        let mut shares = usage
            .resources
            .iter()
            .flat_map(|resource| resource.reserved.iter().chain(&resource.fault_reserve));
        usage.streams.is_empty() && shares.all(|share| *share == 0.0)
    };
    client.status().await.is_ok_and(|status| status.usage.values().all(is_free))
}

/// The kinds of resource that `refusals` name.
pub(crate) fn scarce(refusals: &[Refusal]) -> Vec<&'static str> {
    let mut kinds: Vec<_> = refusals.iter().map(|refusal| Resource::kind(refusal.resource)).collect();
    kinds.sort_unstable();
    kinds.dedup();
    kinds
}

//! Titles whose bytes a viewer can check at almost no cost.

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use cadmus_media::{Part, synthetic};
use cadmus_protocol::BitRate;

use super::harness::{Cluster, content};

/// A prime, so that no block is like any other, and small enough to stay in a processor's cache.
const PERIOD: usize = 262_147;

/// Every title repeats this noise, from a place of its own.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| content(0, PERIOD));

/// A title of constant rate.
#[derive(Clone, Debug)]
pub struct Title {
    /// Its path in the cluster, and below a web server's root.
    pub path: String,
    /// How fast it plays.
    pub rate: BitRate,
    /// Its length in bytes.
    pub size: u64,
    shift: u64,
}

impl Title {
    /// `count` different titles in the directory `/{folder}`.
    pub fn many(folder: &str, count: u64, rate: BitRate, length: Duration) -> Vec<Self> {
        let size = rate.size_in(length).0;
        Vec::from_iter((0..count).map(|number| Self {
            path: format!("/{folder}/{number}"),
            rate,
            size,
            shift: number * 613,
        }))
    }

    /// Writes [`many`](Self::many) titles to `folder` in the cluster's sandbox, and imports them.
    pub fn stock(cluster: &Cluster, folder: &str, count: u64, rate: BitRate, length: Duration) -> Vec<Self> {
        let titles = Self::many(folder, count, rate, length);
        titles.iter().for_each(|title| title.write(&cluster.path(&title.path[1..])));
        cluster.run(&["put", folder, "--rate", &format!("{}bit", rate.0)]).ok();
        titles
    }

    /// The title as a viewer sees it who leaves after `length`.
    pub fn first(&self, length: Duration) -> Self {
        Self { size: self.rate.size_in(length).0, ..self.clone() }
    }

    /// Writes it to a file, and syncs that so that it costs nothing later.
    pub fn write(&self, file: &Path) {
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        let mut file = File::create(file).unwrap();
        noise(self.shift, self.size).for_each(|part| file.write_all(part).unwrap());
        file.sync_all().unwrap();
    }

    /// Whether it has these bytes at `offset`.
    pub fn has(&self, offset: u64, mut bytes: &[u8]) -> bool {
        noise(self.shift + offset, bytes.len() as u64).all(|part| bytes.split_off(..part.len()) == Some(part))
    }
}

fn noise(from: u64, length: u64) -> impl Iterator<Item = &'static [u8]> {
    let mut start = from as usize % PERIOD;
    let mut left = length as usize;
    std::iter::from_fn(move || {
        let part = &NOISE[start..PERIOD.min(start + left)];
        (start, left) = (0, left - part.len());
        (!part.is_empty()).then_some(part)
    })
}

/// Writes an MP4 of 25 frames a second to `name` in the cluster's sandbox.
pub fn write_film(cluster: &Cluster, name: &str, rate: BitRate, length: Duration) {
    let mut file = File::create(cluster.path(name)).unwrap();
    for part in synthetic::Movie::new(synthetic::steady(rate, length)).outline().parts {
        match part {
            Part::Literal(bytes) => file.write_all(&bytes).unwrap(),
            Part::Stored(range) => {
                noise(0, range.end - range.start).for_each(|part| file.write_all(part).unwrap())
            }
        }
    }
    file.sync_all().unwrap();
}

//! The largest plan that is worked out, which bounds the planner's memory and time.

use cadmus_protocol::{Error, Result};

use crate::Plan;

/// Each has four titles by default, and a title takes about 2.5 kB.
const MOST_DISKS: u32 = 25_000;
/// Each takes about 10 kB, in the ledgers of the eight nodes of its group.
const MOST_STREAMS: f64 = 50_000.0;
/// Each takes about 10 bytes for each copy.
const MOST_BLOCKS: f64 = 100_000_000.0;
/// The nodes of the sample from which the size of a large plan is estimated: one striping group.
const SAMPLE_NODES: u32 = 8;

/// The size of the requested plan divided by the size of the one being computed, which may be a sample.
#[derive(Clone, Copy)]
pub(crate) struct Scale(f64);

impl Scale {
    pub(crate) const WHOLE: Self = Self(1.0);

    /// Fails if the plan that was asked for would pass a limit, given what has been admitted so far.
    pub(crate) fn check(self, streams: usize, blocks: u64) -> Result<()> {
        let cause = if streams as f64 * self.0 > MOST_STREAMS {
            format!("more than {MOST_STREAMS} streams would fit")
        } else if blocks as f64 * self.0 > MOST_BLOCKS {
            format!("its streams would read more than {MOST_BLOCKS} blocks")
        } else {
            return Ok(());
        };
        Err(too_large(&cause))
    }
}

fn too_large(cause: &str) -> Error {
    Error::Invalid(format!(
        "this is too large to plan: {cause}; plan fewer nodes and multiply, or take shorter titles or a higher rate"
    ))
}

impl Plan {
    /// Fails if the plan is too large to work out. It tries only a few of the nodes, so it is quick.
    pub fn check_size(&self) -> Result<()> {
        if self.disks() > MOST_DISKS {
            return Err(too_large(&format!("it has more than {MOST_DISKS} disks")));
        } else if self.nodes <= 2 * SAMPLE_NODES || self.disks() == 0 {
            return Ok(());
        }
        // Streams grow in step with the nodes, but only while there are titles to put on them.
        let growth = f64::from(self.nodes) / f64::from(SAMPLE_NODES);
        let titles = f64::from(self.title_count());
        let sample_titles = (titles / growth).ceil() as u32;
        let sample = Self { nodes: SAMPLE_NODES, titles: Some(sample_titles), ..self.clone() };
        sample.work_out(Scale(titles / f64::from(sample.title_count()))).map(drop)
    }
}

//! A title to plan for: a real file, a trace of one, or a rate.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};
use cadmus_protocol::{BitRate, ByteSize, TimedBytes};

use super::trace;
use crate::commands::output::note;

/// A rate, or the factors of an uncompressed one: width, height, bits and frames, or samples, bits and channels.
pub(super) fn rate(text: &str) -> anyhow::Result<BitRate> {
    if !text.contains('x') {
        return Ok(text.parse()?);
    }
    let factor = |text: &str| text.parse::<f64>().ok().filter(|factor| *factor > 0.0);
    let bits = text.split('x').map(factor).product::<Option<f64>>().filter(|bits| (1.0..1e15).contains(bits));
    Ok(BitRate(bits.context("write an uncompressed rate like 1280x720x24x30 or 44100x16x2")?.ceil() as u64))
}

pub(super) struct TitleFrames {
    pub(super) runs: Vec<TimedBytes>,
    pub(super) size: ByteSize,
    pub(super) duration: Duration,
}

impl TitleFrames {
    pub(super) fn from_file(path: &Path) -> anyhow::Result<Self> {
        let inspected = File::open(path).and_then(|mut file| {
            Ok((cadmus_media::inspect(&mut file, Some(path))?, ByteSize(file.metadata()?.len())))
        });
        let (inspection, size) = inspected.with_context(|| format!("cannot read {}", path.display()))?;
        let Some(index) = inspection.index else {
            let cause = inspection
                .warnings
                .first()
                .map_or("it is no video or audio file; a trace goes after --trace", String::as_str);
            bail!("{} cannot be played: {cause}", path.display());
        };
        inspection.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
        Ok(Self { runs: index.runs().collect(), size, duration: index.duration() })
    }

    pub(super) fn from_trace(path: &Path) -> anyhow::Result<Self> {
        let runs = trace::read(path)?;
        let last = runs.last().map(|frame| frame.due).unwrap_or_default();
        // The last frame is shown for as long as the others are on average.
        let duration = last + last.div_f64(runs.len().saturating_sub(1).max(1) as f64);
        Ok(Self { size: runs.iter().map(|frame| frame.size).sum(), duration, runs })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn uncompressed_rates_are_those_of_gemmells_table_1() {
        let kib_a_second = |text| rate(text).unwrap().0 / 8192;
        assert_eq!(
            ["44100x16x2", "640x480x24x30", "1280x720x24x30"].map(kib_a_second),
            [172, 27_000, 81_000]
        );
        assert!(["1280x", "0x16", "-1x-8", "infx2", "1e9x1e9"].iter().all(|text| rate(text).is_err()));
    }
}

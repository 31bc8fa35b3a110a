//! A title on the local disk: a real file, or a trace of one.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, bail};
use cadmus_protocol::{ByteSize, TimedBytes};

use super::trace;
use crate::commands::output::note;

pub(super) struct Title {
    pub(super) runs: Vec<TimedBytes>,
    pub(super) size: ByteSize,
    pub(super) duration: Duration,
}

impl Title {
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

//! `plan smooth`.

use std::path::PathBuf;

use anyhow::Context;
use cadmus_protocol::{BlockNo, BlockSize, ByteSize, CycleLength, RateProfile, Speed, Timetable};
use cadmus_stream::Smoothing;
use serde::Serialize;

use super::chart::Chart;
use super::title::TitleFrames;
use crate::commands::output::Align::{Left, Right};
use crate::commands::output::{Format, Table, fields};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("title").required(true).args(["file", "trace"]))]
pub(in crate::commands) struct Args {
    /// A local video or audio file
    file: Option<PathBuf>,
    /// A frame-size trace with the columns time_ms and bytes
    #[arg(long, value_name = "CSV")]
    trace: Option<PathBuf>,
    /// The cycle length
    #[arg(long, value_name = "TIME", default_value = "1s")]
    cycle: CycleLength,
    /// The striping unit [default: what an import would choose]
    #[arg(long, value_name = "SIZE", value_parser = block_size)]
    block: Option<BlockSize>,
    /// How many cycles ahead to read [default: what the server would choose]
    #[arg(long, value_name = "CYCLES", value_parser = clap::value_parser!(u32).range(..=1000))]
    look_ahead: Option<u32>,
    /// The client's buffer [default: what the server would choose]
    #[arg(long, value_name = "BLOCKS")]
    buffer: Option<u32>,
    /// The read size that smoothing aims for [default: what the server would choose]
    #[arg(long, value_name = "BLOCKS", value_parser = clap::value_parser!(u32).range(1..=1000))]
    factor: Option<u32>,
    /// Also draw both sets
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

fn block_size(text: &str) -> anyhow::Result<BlockSize> {
    Ok(text.parse::<ByteSize>()?.try_into()?)
}

#[derive(Serialize)]
struct Report {
    cycle_s: f64,
    cycles: usize,
    bytes: u64,
    mean_rate_bps: u64,
    peak_rate_bps: u64,
    block_size: u32,
    factor: u32,
    look_ahead: u32,
    buffer: u32,
    displayed: Vec<u32>,
    read: Vec<u32>,
}

pub(super) fn run(args: Args, format: Format) -> anyhow::Result<()> {
    let title = match (&args.trace, &args.file) {
        (Some(trace), _) => TitleFrames::from_trace(trace)?,
        (None, file) => TitleFrames::from_file(file.as_deref().context("give a file or a trace")?)?,
    };
    let runs = || title.runs.iter().copied();
    let rates = RateProfile::measure(runs(), title.size, title.duration);
    let block_size = args.block.unwrap_or_else(|| BlockSize::for_profile(rates, args.cycle));
    let timetable = Timetable::from_runs(runs(), title.size, block_size)?;
    let mut displayed = timetable.displayed_set(BlockNo(0), Speed::NORMAL, args.cycle)?;
    let chosen = Smoothing::for_displayed(&displayed);
    let smoothing = Smoothing {
        factor: args.factor.unwrap_or(chosen.factor),
        look_ahead: args.look_ahead.unwrap_or(chosen.look_ahead),
        buffer: args.buffer.unwrap_or(chosen.buffer),
    };
    let mut read = smoothing.read_set(&displayed)?;
    // The sets end with the last block, which goes on playing for some cycles.
    let last_due =
        runs().map(|run| run.due).max().unwrap_or_default().saturating_sub(timetable.due(BlockNo(0)));
    let cycles = (args.cycle.whole_in(last_due) as usize + 1).max(displayed.len()).max(read.len());
    displayed.resize(cycles, 0);
    read.resize(cycles, 0);
    if let Some(path) = &args.svg {
        let heading = format!("Blocks of {} in each cycle of {}", block_size.size(), args.cycle);
        Chart::counts(&heading, &[("displayed", &displayed), ("read", &read)]).save(path)?;
    }
    let Smoothing { factor, look_ahead, buffer } = smoothing;
    let report = Report {
        cycle_s: args.cycle.get().as_secs_f64(),
        cycles,
        bytes: title.size.0,
        mean_rate_bps: rates.mean.0,
        peak_rate_bps: rates.peak.0,
        block_size: block_size.get(),
        factor,
        look_ahead,
        buffer,
        displayed,
        read,
    };
    format.print(&report, || {
        let summary = fields([
            ("title", format!("{} in {cycles} cycles of {}", title.size, args.cycle)),
            ("rate", format!("{} mean, {} peak", rates.mean, rates.peak)),
            ("blocks", format!("{} of {}", timetable.block_count(), block_size.size())),
            ("smoothing", format!("factor {factor}, look-ahead {look_ahead}, buffer {buffer}")),
        ]);
        format!("{summary}\n{}", histogram(&report))
    })
}

/// How many cycles have more than one block, one, and none.
fn histogram(report: &Report) -> Table<5> {
    let mut table = Table::new([
        ("CYCLES WITH", Left),
        ("SEVERAL BLOCKS", Right),
        ("ONE", Right),
        ("NONE", Right),
        ("MOST IN A CYCLE", Right),
    ]);
    for (name, set) in [("displayed", &report.displayed), ("read", &report.read)] {
        let count = |blocks: u32| set.iter().filter(|cycle| (**cycle).min(2) == blocks).count().to_string();
        table.push([
            name.to_owned(),
            count(2),
            count(1),
            count(0),
            set.iter().max().unwrap_or(&0).to_string(),
        ]);
    }
    table
}

//! `plan bounds`.

use cadmus_planner::{DataSheet, SortingSets, allocation_table, paste_reads};
use cadmus_protocol::{BitRate, ByteSize};
use clap::value_parser;
use serde::Serialize;

use super::summary::millis;
use super::title;
use crate::commands::output::Align::Right;
use crate::commands::output::{Format, Table, counted, fields};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("need").required(true).args(["rate", "block"]))]
pub(in crate::commands) struct Args {
    /// The disk's data sheet, such as track-seek=1ms,full-seek=16ms,rotation=8.3ms,rate=1Gbit
    #[arg(long, value_name = "SHEET")]
    disk: DataSheet,
    /// The number of streams on it
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1_000_000))]
    streams: u32,
    /// The rate of each, such as 4Mbit, or uncompressed as 1280x720x24x30, to find the smallest block
    #[arg(long, value_parser = title::rate)]
    rate: Option<BitRate>,
    /// What each reads in a period, to find the highest rate
    #[arg(long, value_name = "SIZE", value_parser = block)]
    block: Option<ByteSize>,
    /// The seeks that a block takes, if it is not contiguous
    #[arg(long, value_name = "N", default_value = "1", value_parser = value_parser!(u32).range(1..=1000))]
    #[arg(help_heading = "Other file systems")]
    seeks: u32,
    /// Also size an allocation table for a disk that holds this much
    #[arg(long, value_name = "SIZE", help_heading = "Other file systems")]
    capacity: Option<ByteSize>,
    /// Also count the blocks that a paste reads, if each must stay this full
    #[arg(long, value_name = "PERCENT", value_parser = value_parser!(u8).range(1..100))]
    #[arg(help_heading = "Other file systems")]
    fill: Option<u8>,
}

fn block(text: &str) -> anyhow::Result<ByteSize> {
    let size: ByteSize = text.parse()?;
    anyhow::ensure!(size.0 > 0, "a block has at least one byte");
    Ok(size)
}

/// The figures of the number of sets that needs the least buffer, and then those of each.
#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    best: Row,
    sets_by_rule: Option<f64>,
    allocation_table: Option<ByteSize>,
    paste_reads: Option<u8>,
    compared: Vec<Row>,
}

#[derive(Clone, Copy, Serialize)]
struct Row {
    sets: u32,
    block_size: ByteSize,
    rate_bps: BitRate,
    period_ms: f64,
    gap_ms: f64,
    worst_start_ms: f64,
    stream_buffer: ByteSize,
    shared_memory: ByteSize,
}

pub(super) fn run(args: &Args, format: Format) -> anyhow::Result<()> {
    let mut best = args.row(args.streams)?;
    let fewer = (0..u32::BITS).map(|power| 1 << power).take_while(|sets| *sets < args.streams);
    let mut compared = fewer.map(|sets| args.row(sets)).collect::<anyhow::Result<Vec<_>>>()?;
    compared.push(best);
    // With a given block the rates differ, so buffers are compared by how long they play.
    let buffered = |row: &Row| row.stream_buffer.0 as f64 / row.rate_bps.0 as f64;
    best = compared
        .iter()
        .copied()
        .min_by(|one, other| buffered(one).total_cmp(&buffered(other)))
        .unwrap_or(best);
    let report = Report {
        best,
        sets_by_rule: args.disk.sets_for(args.streams),
        allocation_table: args.capacity.map(|capacity| allocation_table(capacity, best.block_size)),
        paste_reads: args.fill.and_then(paste_reads),
        compared,
    };
    format.print(&report, || format!("{}\n{}", table(&report.compared), describe(&report)))
}

impl Args {
    fn row(&self, sets: u32) -> anyhow::Result<Row> {
        let Self { disk, streams, seeks, .. } = *self;
        let given = SortingSets { disk, streams, sets, block: self.block.unwrap_or_default(), seeks };
        let bounds = self.rate.map_or(Ok(given), |rate| given.at_rate(rate))?;
        Ok(Row {
            sets,
            block_size: bounds.block,
            rate_bps: bounds.rate(),
            period_ms: millis(bounds.period()),
            gap_ms: millis(bounds.gap()),
            worst_start_ms: millis(bounds.worst_start()),
            stream_buffer: bounds.buffer(),
            shared_memory: bounds.shared_memory(),
        })
    }
}

fn table(rows: &[Row]) -> Table<8> {
    let headings =
        ["SETS", "BLOCK", "RATE", "PERIOD", "LONGEST GAP", "SLOWEST START", "BUFFER", "SHARED MEMORY"];
    let mut table = Table::new(headings.map(|heading| (heading, Right)));
    for row in rows {
        let time = |millis: f64| format!("{millis:.0} ms");
        table.push([
            row.sets.to_string(),
            row.block_size.to_string(),
            row.rate_bps.to_string(),
            time(row.period_ms),
            time(row.gap_ms),
            time(row.worst_start_ms),
            row.stream_buffer.to_string(),
            row.shared_memory.to_string(),
        ]);
    }
    table
}

fn describe(report: &Report) -> String {
    let paste = |reads: u8| format!("reads {} and writes at most one more", counted(reads.into(), "block"));
    let lines = [
        Some(("least buffer for its rate", counted(report.best.sets.into(), "set"))),
        report.sets_by_rule.map(|sets| ("rule of thumb", format!("{sets:.1} sets"))),
        report.allocation_table.map(|size| ("allocation table", size.to_string())),
        report.paste_reads.map(|reads| ("a paste", paste(reads))),
    ];
    fields(lines.into_iter().flatten())
}

//! `plan capacity`: its arguments, and the plan that they describe.

use std::num::NonZeroU8;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use cadmus::config::Hardware;
use cadmus_planner::{Choice, Content, DataSheet, NodeModel, Plan, Viewers, Zoning};
use cadmus_protocol::{BitRate, ByteSize, CycleLength, TimeSpan, Timetable};
use cadmus_storage::{CpuProfile, DiskModel, DiskOrder, DiskProfile, LogicalZones, NodeResources, Reserves};
use cadmus_stream::StartLimit;
use clap::builder::TypedValueParser;
use clap::value_parser;

use super::calibration::Calibration;
use super::title::{self, TitleFrames};
use super::{comparison, summary};
use crate::commands::output::Format;
use crate::commands::put::StorageOptions;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("title").required(true).multiple(true).args(["rate", "trace", "files"]))]
#[command(group = clap::ArgGroup::new("drive").required(true).multiple(true).args(["disk", "calibration"]))]
pub(in crate::commands) struct Args {
    /// Local video or audio files, as the titles
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// A frame-size trace with the columns time_ms and bytes, as a title; may be repeated
    #[arg(long, value_name = "CSV")]
    trace: Vec<PathBuf>,
    /// A constant-rate title, such as 4Mbit, or uncompressed as 1280x720x24x30; may be repeated
    #[arg(long, value_parser = title::rate)]
    rate: Vec<BitRate>,
    /// The length of a constant-rate title
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = length)]
    length: TimeSpan,
    /// The number of titles [default: four for each disk, and at least 8]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=100_000))]
    titles: Option<u32>,
    /// Put viewers of constant-rate titles anywhere in them, as those of files and traces are
    #[arg(long)]
    scattered: bool,
    /// Viewers watch over HTTP, through each node's gateway in turn
    #[arg(long)]
    http: bool,
    /// How much of the room for a dead gateway's viewers the others keep
    #[arg(long, value_name = "PERCENT", default_value_t = 100, requires = "http", value_parser = value_parser!(u8).range(..=100))]
    takeover_reserve: u8,
    /// Compare the values of one option
    #[arg(long, value_name = "OPTION", ignore_case = true)]
    compare: Option<Compared>,
    /// The longest that a viewer of a full cluster may wait, for the recommendation of `--compare cycles`
    #[arg(long, value_name = "TIME", default_value = "15s")]
    start_within: TimeSpan,
    /// Also draw the result
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,

    #[command(flatten, next_help_heading = "Hardware")]
    machines: Machines,

    /// The cycle length
    #[arg(long, value_name = "TIME", default_value = "1s", help_heading = "Settings")]
    cycle: CycleLength,
    /// The disk order: scan, cscan, edf, scan-edf or sorting-sets
    #[arg(long, value_name = "POLICY", default_value = "scan", help_heading = "Settings")]
    order: DiskOrder,
    /// The longest that a new stream may wait for its start, past which it is refused [default: 12s, or 9s with --http]
    #[arg(long, value_name = "TIME", help_heading = "Settings")]
    max_start_wait: Option<TimeSpan>,
    /// The logical zones over which a title's blocks go round
    #[arg(long, value_name = "N", default_value = "1", help_heading = "Settings")]
    #[arg(value_parser = value_parser!(u8).range(1..=64).try_map(NonZeroU8::try_from))]
    zones: NonZeroU8,
    #[command(flatten, next_help_heading = "Settings")]
    storing: StorageOptions,
}

#[derive(clap::Args)]
struct Machines {
    /// Each disk: st12550n, hdd, or a data sheet such as track-seek=1ms,full-seek=16ms,rotation=8.3ms,rate=1Gbit
    #[arg(long, value_name = "MODEL", value_parser = disk)]
    disk: Option<DiskProfile>,
    /// What `cadmus calibrate --json` printed on a node, for its CPU and, without --disk, its slowest disk
    #[arg(long, value_name = "FILE")]
    calibration: Option<PathBuf>,
    /// The number of storage nodes
    #[arg(long, value_name = "N", default_value = "1", value_parser = value_parser!(u32).range(1..=4096))]
    nodes: u32,
    /// The disks of each node [default: those of the calibration, or 1]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=64))]
    disks: Option<u16>,
    /// The speed of each node's link [default: no limit]
    #[arg(long, value_name = "RATE", visible_alias = "link")]
    link_rate: Option<BitRate>,
    /// The memory of each node
    #[arg(long, value_name = "SIZE", default_value = "8GiB")]
    memory: ByteSize,
    /// How full the disks are below the titles, in per cent; inner zones are slower
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = value_parser!(u8).range(..=100))]
    full: u8,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Compared {
    #[value(alias = "order")]
    Orders,
    #[value(alias = "layout")]
    Layouts,
    Zones,
    /// With the number of sorting sets, and a recommendation
    #[value(alias = "cycle")]
    Cycles,
    Nodes,
}

fn disk(text: &str) -> anyhow::Result<DiskProfile> {
    Ok(if text.contains('=') {
        text.parse::<DataSheet>()?.profile()
    } else {
        text.parse::<DiskModel>()?.profile()
    })
}

fn length(text: &str) -> anyhow::Result<TimeSpan> {
    let length: TimeSpan = text.parse()?;
    ensure!(
        length.0.as_secs() > 0 && length.0 <= Timetable::MAX_DURATION,
        "a title lasts from 1s to 10 days"
    );
    Ok(length)
}

pub(super) fn run(args: &Args, format: Format) -> anyhow::Result<()> {
    let plan = args.plan()?;
    let svg = args.svg.as_deref();
    let choice = match args.compare {
        None => return summary::print(&plan, svg, format),
        Some(Compared::Orders) => Choice::Order,
        Some(Compared::Layouts) => Choice::Layout,
        Some(Compared::Zones) => Choice::Zones,
        Some(Compared::Cycles) => Choice::Cycle,
        Some(Compared::Nodes) => Choice::Nodes,
    };
    comparison::print(&plan, choice, args.start_within, svg, format)
}

impl Args {
    fn plan(&self) -> anyhow::Result<Plan> {
        let files = self.files.iter().map(|file| TitleFrames::from_file(file));
        let recorded = files.chain(self.trace.iter().map(|trace| TitleFrames::from_trace(trace)));
        let recorded = recorded
            .map(|title| title.map(|title| Content::recorded(title.runs, title.size, title.duration)));
        let mut contents = recorded.collect::<anyhow::Result<Vec<_>>>()?;
        let is_scattered = self.scattered || !contents.is_empty();
        contents.extend(self.rate.iter().map(|rate| Content::constant(*rate, self.length.0)));
        Ok(Plan {
            nodes: self.machines.nodes,
            node: self.machines.node(self.cycle, self.order)?,
            contents,
            titles: self.titles,
            copies: self.storing.copies,
            arrangement: self.storing.arrangement(),
            zoning: Zoning::Fixed(LogicalZones(self.zones)),
            depth: f64::from(self.machines.full) / 100.0,
            viewers: if is_scattered { Viewers::Scattered } else { Viewers::AtTheStart },
            relayed: self.http,
            takeover_reserve: f64::from(self.takeover_reserve) / 100.0,
            start_limit: StartLimit(self.max_start_wait.map(|wait| wait.0)),
        })
    }
}

impl Machines {
    /// A node on such a machine, with the defaults that its config file would have.
    fn node(&self, cycle: CycleLength, order: DiskOrder) -> anyhow::Result<NodeModel> {
        let calibration = self.calibration.as_deref().map(Calibration::read).transpose()?;
        let disks = self.disks.or(calibration.as_ref().map(|measured| measured.disks)).unwrap_or(1);
        let hardware = Hardware { memory: self.memory, ..Hardware::default() };
        let k_buffer = hardware.disk_buffer(disks.into());
        let least = ByteSize(2 * k_buffer.0 * u64::from(disks)) + hardware.gateway_buffer();
        ensure!(least <= self.memory, "--memory is too small: this node's buffers take at least {least}");
        Ok(NodeModel {
            resources: NodeResources {
                cycle,
                link: self.link_rate,
                cpu: calibration.as_ref().map_or_else(CpuProfile::default, |measured| measured.cpu),
                cores: hardware.usable_cores(),
                reserves: Reserves::default(),
                gateway_buffer: hardware.gateway_buffer(),
                order,
            },
            disks,
            disk: (self.disk.clone())
                .or(calibration.map(|measured| measured.disk))
                .context("give --disk or --calibration")?,
            k_buffer,
        })
    }
}

//! What `plan capacity` reports of one plan.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use cadmus_planner::{Capacity, Plan};
use cadmus_protocol::Copies;
use serde::Serialize;
use serde_json::{Value, json};

use super::chart::{Bar, Chart};
use crate::commands::output::Align::{Left, Right};
use crate::commands::output::{Format, Table, counted, fields, percent};

/// What every report says of shared reads, which planned nodes do without.
pub(super) const SHARED_READS: &str =
    "not counted; viewers who start a title together need less of the disks";

/// A plan's settings and what it carries.
#[derive(Serialize)]
pub(super) struct CapacityFigures {
    streams: u32,
    bottleneck: &'static str,
    streams_before_refusal: u32,
    nodes: u32,
    disks: u16,
    copies: u8,
    cycle_s: f64,
    sets: u8,
    order: String,
    layout: String,
    balanced_skips: Vec<usize>,
    block_size: u32,
    node_memory: u64,
    client_buffer: u64,
    startup_ms: Value,
    response_ms: f64,
    nodes_asked: usize,
    resources: BTreeMap<&'static str, Value>,
}

impl CapacityFigures {
    pub(super) fn new(plan: &Plan, capacity: &Capacity) -> Self {
        let uses = capacity.uses.iter().map(|(kind, used)| {
            (*kind, json!({ "reserved": used.reserved, "fault_reserve": used.fault_reserve }))
        });
        Self {
            streams: capacity.streams,
            bottleneck: capacity.bottleneck,
            streams_before_refusal: capacity.before_refusal,
            nodes: plan.nodes,
            disks: plan.node.disks,
            copies: capacity.layout.copies().count(),
            cycle_s: plan.node.resources.cycle.get().as_secs_f64(),
            sets: plan.arrangement.sets,
            order: plan.node.resources.order.to_string(),
            layout: capacity.layout.striping().to_string(),
            balanced_skips: capacity.layout.balanced_skips(),
            block_size: capacity.block_size.get(),
            node_memory: capacity.node_memory.0,
            client_buffer: capacity.client_buffer.0,
            startup_ms: json!({ "p50": millis(capacity.wait(0.5)), "p99": millis(capacity.wait(0.99)) }),
            response_ms: millis(capacity.response),
            nodes_asked: capacity.nodes_asked,
            resources: uses.collect(),
        }
    }
}

#[derive(Serialize)]
struct Report {
    #[serde(flatten)]
    figures: CapacityFigures,
    streams_on_full_disks: u32,
    streams_with_one_copy: u32,
}

pub(super) fn print(plan: &Plan, svg: Option<&Path>, format: Format) -> anyhow::Result<()> {
    let one_copy = Plan { copies: Some(Copies::One), ..plan.clone() };
    // It is the largest of the plans that are worked out here.
    one_copy.check_size()?;
    let capacity = plan.capacity()?;
    let streams_of = |other: Plan, differs: bool| match differs {
        true => other.capacity().map(|other| other.streams),
        false => Ok(capacity.streams),
    };
    let slows_inwards = plan.depth < 1.0 && plan.node.disk.zones.len() > 1;
    let has_backups = capacity.layout.copies() == Copies::Two;
    let report = Report {
        figures: CapacityFigures::new(plan, &capacity),
        // Where the disks are not the limit, slower ones can pack a few more streams by chance.
        streams_on_full_disks: streams_of(Plan { depth: 1.0, ..plan.clone() }, slows_inwards)?
            .min(capacity.streams),
        streams_with_one_copy: streams_of(one_copy, has_backups)?,
    };
    svg.map(|path| chart(&capacity).save(path)).transpose()?;
    format.print(&report, || format!("{}\n{}", describe(&report, &capacity), uses(&capacity)))
}

fn describe(report: &Report, capacity: &Capacity) -> String {
    let Capacity { streams, before_refusal, layout, .. } = capacity;
    let reserve = match layout.copies() {
        Copies::One => "none, so a failure stops streams".to_owned(),
        Copies::Two => {
            let cost = report.streams_with_one_copy.saturating_sub(*streams);
            format!(
                "costs {}; one copy would carry {}",
                counted(cost.into(), "stream"),
                report.streams_with_one_copy
            )
        }
    };
    let skips: Vec<String> = layout.balanced_skips().iter().map(ToString::to_string).collect();
    let group = counted(layout.servers().len() as u64, "disk");
    fields([
        ("streams", format!("{streams}; the first refusal comes after {before_refusal}")),
        ("bottleneck", capacity.bottleneck.to_owned()),
        ("on full disks", counted(report.streams_on_full_disks.into(), "stream")),
        ("fault reserve", reserve),
        ("shared reads", SHARED_READS.to_owned()),
        ("blocks", format!("{}, {} over {group}", capacity.block_size.size(), layout.striping())),
        ("balanced skips", if skips.is_empty() { "none".to_owned() } else { skips.join(", ") }),
        ("memory", format!("{} on a node, {} in each client", capacity.node_memory, capacity.client_buffer)),
        (
            "start",
            format!(
                "{} at the median and {} at most, if all ask at once",
                seconds(capacity.wait(0.5)),
                seconds(capacity.wait(1.0))
            ),
        ),
        ("other reads", format!("{:.0} ms in the mean", millis(capacity.response))),
    ])
}

fn uses(capacity: &Capacity) -> Table<3> {
    let mut table = Table::new([("RESOURCE", Left), ("STREAMS", Right), ("FAULT RESERVE", Right)]);
    for (kind, used) in &capacity.uses {
        table.push([(*kind).to_owned(), percent(used.reserved), percent(used.fault_reserve)]);
    }
    table
}

fn chart(capacity: &Capacity) -> Chart {
    let bars = capacity.uses.iter().map(|(kind, used)| Bar {
        label: (*kind).to_owned(),
        parts: [used.reserved, used.fault_reserve],
        caption: format!("{} streams, {} fault reserve", percent(used.reserved), percent(used.fault_reserve)),
    });
    let heading =
        format!("{}, limited by {}", counted(capacity.streams.into(), "stream"), capacity.bottleneck);
    Chart::bars(&heading, &Vec::from_iter(bars), 1.0)
}

pub(super) fn millis(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}

pub(super) fn seconds(time: Duration) -> String {
    format!("{:.1} s", time.as_secs_f64())
}

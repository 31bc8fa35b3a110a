//! What `plan capacity --compare` reports.

use std::path::Path;

use cadmus_planner::{Choice, Plan, Variant, recommend};
use cadmus_protocol::TimeSpan;
use serde::Serialize;

use super::chart::{Bar, Chart};
use super::summary::{CapacityFigures, SHARED_READS, millis, seconds};
use crate::commands::output::Align::{Left, Right};
use crate::commands::output::{Format, Table, note};

/// The figures of the recommended cycle, or else of the value that carries the most, and then those of each.
#[derive(Serialize)]
struct Report<'a> {
    #[serde(flatten)]
    best: Option<Row<'a>>,
    compared: Vec<Row<'a>>,
}

#[derive(Serialize)]
struct Row<'a> {
    name: &'a str,
    #[serde(flatten)]
    figures: CapacityFigures,
}

fn row(outcome: &Variant) -> Row<'_> {
    Row { name: &outcome.name, figures: CapacityFigures::new(&outcome.plan, &outcome.capacity) }
}

pub(super) fn print(
    plan: &Plan,
    choice: Choice,
    longest_wait: TimeSpan,
    svg: Option<&Path>,
    format: Format,
) -> anyhow::Result<()> {
    let outcomes = plan.compare(choice)?;
    let recommended = recommend(&outcomes, longest_wait.0).filter(|_| choice == Choice::Cycle);
    if choice == Choice::Cycle && recommended.is_none() {
        note(format_args!(
            "no cycle is recommended: none carries a stream and starts all of them within {longest_wait}"
        ));
    }
    let most = outcomes.iter().rev().max_by_key(|outcome| outcome.capacity.streams);
    let report = Report { best: recommended.or(most).map(row), compared: outcomes.iter().map(row).collect() };
    svg.map(|path| chart(&outcomes).save(path)).transpose()?;
    format.print(&report, || {
        let advice = recommended.map(|Variant { plan, .. }| {
            format!(
                "\nrecommended: cycle = \"{}\", and `put --sets {}`",
                plan.node.resources.cycle, plan.arrangement.sets
            )
        });
        format!("{}\nshared reads: {SHARED_READS}{}", table(&outcomes), advice.unwrap_or_default())
    })
}

fn table(outcomes: &[Variant]) -> Table<8> {
    let mut table = Table::new([
        ("WITH", Left),
        ("STREAMS", Right),
        ("FIRST REFUSAL", Right),
        ("LIMIT", Left),
        ("BLOCK", Right),
        ("NODE MEMORY", Right),
        ("SLOWEST START", Right),
        ("OTHER READS", Right),
    ]);
    for Variant { name, capacity, .. } in outcomes {
        table.push([
            name.clone(),
            capacity.streams.to_string(),
            capacity.before_refusal.to_string(),
            capacity.bottleneck.to_owned(),
            capacity.block_size.size().to_string(),
            capacity.node_memory.to_string(),
            seconds(capacity.wait(1.0)),
            format!("{:.0} ms", millis(capacity.response)),
        ]);
    }
    table
}

fn chart(outcomes: &[Variant]) -> Chart {
    let bars = outcomes.iter().map(|Variant { name, capacity, .. }| Bar {
        label: name.clone(),
        parts: [capacity.streams.into(), 0.0],
        caption: format!("{}, limited by {}", capacity.streams, capacity.bottleneck),
    });
    Chart::bars("Streams admitted", &Vec::from_iter(bars), 1.0)
}

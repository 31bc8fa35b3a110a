//! `status`.

use cadmus::Client;
use cadmus::report::StatusReport;
use cadmus_protocol::messages::repair::RepairStatus;
use cadmus_protocol::{BitRate, ByteSize, TimeSpan};

use super::ending::printable;
use super::output::Align::{Left, Right};
use super::output::{Format, Table, counted, fields, or_dash, percent};

pub(super) async fn run(client: &Client, format: Format) -> anyhow::Result<()> {
    let status = client.status().await?;
    let report = StatusReport::from(&status);
    format.print(&report, || {
        let cycle = TimeSpan(status.map.cycle.get());
        let sections =
            [overview(&report, cycle), nodes(&report), disks(&report), resources(&report), links(&report)];
        sections.into_iter().filter(|section| !section.is_empty()).collect::<Vec<_>>().join("\n")
    })
}

fn overview(report: &StatusReport, cycle: TimeSpan) -> String {
    let up = report.nodes.iter().filter(|node| node.state == "up").count();
    let leader = report
        .leader
        .as_ref()
        .map_or("the catalog has no leader".to_owned(), |name| format!("led by {name}"));
    let library = match (report.files, report.size, report.degraded_objects, report.unavailable_objects) {
        (Some(files), Some(size), Some(degraded), Some(unavailable)) => {
            let health = match (degraded, unavailable) {
                (0, _) => String::new(),
                (_, 0) => format!(", {degraded} degraded"),
                _ => format!(", {degraded} degraded, of which {unavailable} unavailable"),
            };
            format!("{}, {}{health}", counted(files, "file"), ByteSize(size))
        }
        _ => "unknown: the catalog does not answer".to_owned(),
    };
    let waiting = report
        .waiting
        .filter(|count| *count > 0)
        .map_or_else(String::new, |count| format!(", {count} waiting"));
    let lines = [
        ("nodes", format!("{up} of {} up, {leader}", report.nodes.len())),
        ("cycle", cycle.to_string()),
        ("streams", format!("{}, {}{waiting}", report.streams, counted(report.late_blocks, "late block"))),
        ("headroom", or_dash(report.headroom.map(percent))),
        ("library", library),
    ];
    fields(lines.into_iter().chain(report.repair.as_ref().map(|status| ("repair", repair(status)))))
}

fn repair(status: &RepairStatus) -> String {
    let pending = match status.pending_files {
        0 => "nothing to do".to_owned(),
        files => format!("{} and {} to go", counted(files, "file"), status.pending),
    };
    let done = (status.written.0 > 0).then(|| format!("{} written", status.written));
    let lost = (status.foreign_pieces > 0)
        .then(|| "the disks hold files of a lost catalog: run `cadmus recover`".to_owned());
    let obstacle = status.obstacle.as_deref().map(printable);
    [Some(pending), done, obstacle, lost].into_iter().flatten().collect::<Vec<_>>().join("; ")
}

fn nodes(report: &StatusReport) -> String {
    let mut table = Table::new([
        ("NODE", Left),
        ("STATE", Left),
        ("ADDRESS", Left),
        ("STREAMS", Right),
        ("HEADROOM", Right),
        ("RUNS", Left),
    ]);
    for node in &report.nodes {
        table.push([
            node.name.clone(),
            node.state.clone(),
            node.address.clone(),
            or_dash(node.streams),
            or_dash(node.headroom.map(percent)),
            node.services.join(", "),
        ]);
    }
    table.to_string()
}

fn disks(report: &StatusReport) -> String {
    let mut table =
        Table::new([("NODE", Left), ("DISK", Left), ("STATE", Left), ("USED", Right), ("FREE", Right)]);
    for node in &report.nodes {
        for disk in &node.disks {
            let state = if node.state == "up" { &disk.state } else { &node.state };
            let state = if disk.draining { format!("{state}, draining") } else { state.clone() };
            let [used, free] = [disk.used, disk.free].map(|bytes| ByteSize(bytes).to_string());
            table.push([node.name.clone(), disk.name.clone(), state, used, free]);
        }
    }
    table.to_string()
}

fn resources(report: &StatusReport) -> String {
    let mut table = Table::new([
        ("NODE", Left),
        ("RESOURCE", Left),
        ("RESERVED", Right),
        ("FOR FAULTS", Right),
        ("HEADROOM", Right),
        ("MEASURED", Right),
        ("BUDGET", Right),
    ]);
    for node in &report.nodes {
        for resource in &node.resources {
            table.push([
                node.name.clone(),
                resource.name.clone(),
                percent(resource.reserved),
                percent(resource.fault_reserve),
                percent(resource.headroom),
                or_dash(resource.measured.map(percent)),
                or_dash(resource.budget.map(percent)),
            ]);
        }
    }
    table.to_string()
}

fn links(report: &StatusReport) -> String {
    let mut table = Table::new([
        ("LINK", Left),
        ("RATE", Right),
        ("VIEWINGS", Right),
        ("RESERVED", Right),
        ("GATEWAYS", Right),
    ]);
    for link in &report.links {
        table.push([
            link.name.clone(),
            BitRate(link.rate_bps).to_string(),
            link.viewings.to_string(),
            percent(link.reserved),
            link.gateways.to_string(),
        ]);
    }
    table.to_string()
}

//! What `/metrics` tells Prometheus.

use std::fmt;
use std::sync::atomic::AtomicU64;

use actix_web::http::StatusCode;
use cadmus_client::ClusterStatus;
use cadmus_client::report::LinkReport;
use cadmus_protocol::messages::admission::NodeUsage;
use cadmus_protocol::messages::cluster_admission::ClusterLoad;
use cadmus_protocol::{NodeId, NodeState, Resource};
use prometheus_client::encoding::text;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

type Labels = Vec<(&'static str, String)>;

/// The gateway's own counts. The node's and the cluster's are asked for at each scrape.
#[derive(Debug, Default)]
pub(crate) struct Metrics {
    responses: Family<Labels, Counter>,
    sent: Counter,
}

impl Metrics {
    pub(crate) const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

    pub(crate) fn answered(&self, route: &str, status: StatusCode) {
        let labels = vec![("route", route.to_owned()), ("status", status.as_str().to_owned())];
        self.responses.get_or_create(&labels).inc();
    }

    pub(crate) fn sent(&self, bytes: u64) {
        self.sent.inc_by(bytes);
    }

    pub(crate) fn render(
        &self,
        node: NodeId,
        viewings: usize,
        status: Option<&ClusterStatus>,
    ) -> Result<String, fmt::Error> {
        let mut registry = Registry::with_prefix("cadmus");
        registry.register("http_responses", "Responses begun", self.responses.clone());
        registry.register("http_sent_bytes", "Bytes of response bodies", self.sent.clone());
        gauge(&mut registry, "http_viewings", "Viewings that this gateway holds", viewings as u64);
        if let Some(status) = status {
            cluster(&mut registry, status);
            status.load.iter().for_each(|load| links_and_queue(&mut registry, load));
            disks(&mut registry, status, node);
            budgets(&mut registry, status, node);
            status.usage.get(&node).into_iter().for_each(|usage| admission(&mut registry, usage));
        }
        let mut rendered = String::new();
        text::encode(&mut rendered, &registry)?;
        Ok(rendered)
    }
}

fn cluster(registry: &mut Registry, status: &ClusterStatus) {
    let nodes = [NodeState::Up, NodeState::Down].map(|state| {
        let count = status.map.nodes.iter().filter(|node| node.state == state).count();
        (vec![("state", state.to_string())], count as f64)
    });
    gauges(registry, "cluster_nodes", "Nodes of the cluster", nodes);
    gauge(registry, "cluster_streams", "Streams admitted anywhere", status.streams() as u64);
    if let Some(library) = status.library {
        gauge(registry, "library_files", "Files stored", library.files);
        gauge(registry, "library_bytes", "Their size, counting one copy", library.size.0);
        gauge(registry, "library_degraded_files", "Files that are down to one copy", library.degraded);
        gauge(registry, "library_unavailable_files", "Files with a block out of reach", library.unavailable);
    }
}

fn links_and_queue(registry: &mut Registry, load: &ClusterLoad) {
    gauge(registry, "cluster_waiting", "Viewers in the queue", load.waiting.into());
    let links =
        load.links.iter().map(|link| (vec![("link", link.link.name.clone())], LinkReport::from(link)));
    let viewings = links.clone().map(|(labels, link)| (labels, f64::from(link.viewings)));
    gauges(registry, "link_viewings", "Viewings with a share of a link", viewings);
    let reserved = links.map(|(labels, link)| (labels, link.reserved));
    gauges(registry, "link_reserved_ratio", "Share of a link's budget that they have", reserved);
}

fn disks(registry: &mut Registry, status: &ClusterStatus, node: NodeId) {
    let disks = status.map.node(node).into_iter().flat_map(|node| &node.disks);
    let labelled = disks.map(|disk| (vec![("disk", disk.number.to_string())], disk));
    let used = labelled.clone().map(|(labels, disk)| (labels, disk.used.0 as f64));
    gauges(registry, "disk_used_bytes", "What a disk of this node holds", used);
    let free = labelled.map(|(labels, disk)| (labels, disk.free.0 as f64));
    gauges(registry, "disk_free_bytes", "What more it can hold", free);
}

fn budgets(registry: &mut Registry, status: &ClusterStatus, node: NodeId) {
    let own = status.budgets.iter().filter(|((of, _), _)| *of == node);
    let shares = own.map(|((_, resource), share)| (resource_labels(*resource), f64::from(*share)));
    gauges(registry, "node_budget_ratio", "Share of a resource's calibrated budget that is in force", shares);
}

fn admission(registry: &mut Registry, usage: &NodeUsage) {
    gauge(registry, "node_streams", "Streams with a reservation on this node", usage.streams.len() as u64);
    let counters = usage.counters;
    for (name, help, count) in [
        ("node_admitted", "Reservations committed", counters.admitted),
        ("node_refused", "Reservations refused", counters.refused),
        ("node_sent_blocks", "Blocks pushed to streams", counters.sent_blocks),
        ("node_sent_bytes", "Their length", counters.sent.0),
        ("node_backup_blocks", "Blocks pushed from a second copy", counters.backup_blocks),
        ("node_late_blocks", "Blocks that arrived after they were due", counters.late_blocks),
        ("node_overloaded_cycles", "Cycles that ended with reserved work left", counters.overloaded_cycles),
    ] {
        registry.register(name, help, ConstCounter::new(count));
    }
    let resources = usage.resources.iter().map(|usage| (resource_labels(usage.resource), usage));
    let peak = |shares: &[f32]| f64::from(shares.iter().copied().fold(0.0, f32::max));
    let reserved = resources.clone().map(|(labels, usage)| (labels, peak(&usage.reserved)));
    gauges(registry, "node_reserved_ratio", "Share of a resource reserved in the fullest cycle", reserved);
    let measured = resources.filter_map(|(labels, usage)| Some((labels, f64::from(usage.measured?))));
    gauges(registry, "node_measured_ratio", "Share of a resource that all work took lately", measured);
}

fn resource_labels(resource: Resource) -> Labels {
    vec![("kind", resource.kind().to_owned()), ("resource", resource.to_string())]
}

fn gauge(registry: &mut Registry, name: &str, help: &str, value: u64) {
    registry.register(name, help, ConstGauge::new(i64::try_from(value).unwrap_or(i64::MAX)));
}

fn gauges(registry: &mut Registry, name: &str, help: &str, values: impl IntoIterator<Item = (Labels, f64)>) {
    let family = Family::<Labels, Gauge<f64, AtomicU64>>::default();
    for (labels, value) in values {
        family.get_or_create(&labels).set(value);
    }
    registry.register(name, help, family);
}

//! `cadmus node`: runs one node until a signal stops it.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::Result;
use cadmus::Node;
use cadmus::config::NodeConfig;
use cadmus::node::NodeError;
use cadmus::runtime::Host;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::output::{Format, fields};
use super::signals::{Signals, catch_hangups};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The node's config file
    #[arg(value_name = "CONFIG")]
    file: PathBuf,
    /// Take an empty folder where a volume used to be for a replacement disk, and not for a missing mount
    #[arg(long)]
    adopt_empty_disks: bool,
    /// Check the file and those that it names, print the settings, and start nothing
    #[arg(long)]
    check: bool,
}

pub(crate) async fn run(args: Args, format: Format) -> Result<()> {
    let config = NodeConfig { adopt_empty_disks: args.adopt_empty_disks, ..NodeConfig::load(&args.file)? };
    if args.check {
        let rows = summary(&config);
        let report = BTreeMap::from_iter(rows.iter().map(|(label, text)| (label.replace(' ', "_"), text)));
        return format
            .print(&report, || fields(rows.iter().map(|(label, text)| (label.as_str(), text.clone()))));
    }
    let name = config.name.clone();
    let address = config.advertise;
    run_until_signal(Node::start(config, Host::real()), async |node| {
        node.ready().await;
        tracing::info!("{name} is ready at {address}");
        Ok(())
    })
    .await
}

/// Starts a node, does `work` with it, and stops it at SIGINT or SIGTERM or when that work fails.
///
/// At SIGHUP the node reads its token and its HTTPS certificate again.
pub(super) async fn run_until_signal(
    start: impl Future<Output = Result<Node, NodeError>>,
    work: impl AsyncFnOnce(&Node) -> Result<()>,
) -> Result<()> {
    raise_open_file_limit();
    let mut signals = Signals::catch()?;
    let mut hangups = catch_hangups()?;

    let node = tokio::select! {
        biased;
        _ = signals.next() => return Ok(()),
        node = start => node?,
    };
    let reload = async {
        while hangups.recv().await.is_some() {
            node.reload_secrets().await;
        }
        std::future::pending().await
    };
    let outcome = tokio::select! {
        biased;
        _ = signals.next() => Ok(()),
        Err(error) = work(&node) => Err(error),
        never = reload => never,
    };
    tracing::info!("stopping; a further signal ends the node at once");
    tokio::select! {
        biased;
        second = signals.next() => std::process::exit(128 + second),
        () = node.stop() => outcome,
    }
}

/// Each viewer is a socket, and the usual soft limit is 1024.
fn raise_open_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(cause) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!("cannot raise the limit of open files: {cause}");
    }
}

/// The settings that follow from the file and this machine, each with its label.
fn summary(config: &NodeConfig) -> Vec<(String, String)> {
    let list = |items: Vec<String>| if items.is_empty() { "none".to_owned() } else { items.join(", ") };
    let services = [(config.names, "names"), (config.files, "files"), (config.streams, "streams")];
    let mut rows = vec![
        ("node".to_owned(), format!("{} (id {})", config.name, config.id.0)),
        ("address".to_owned(), format!("{}, reached at {}", config.listen, config.advertise)),
        (
            "other nodes".to_owned(),
            list(config.nodes.iter().map(|(id, at)| format!("{id} at {at}")).collect()),
        ),
        ("name servers".to_owned(), list(config.name_servers.iter().map(ToString::to_string).collect())),
        (
            "services".to_owned(),
            list(services.iter().filter(|(on, _)| *on).map(|(_, name)| name.to_string()).collect()),
        ),
        ("state".to_owned(), config.state.display().to_string()),
        ("cycle".to_owned(), config.cycle.to_string()),
        (
            "link".to_owned(),
            config.link_rate.map_or("limited only by the CPU".to_owned(), |rate| rate.to_string()),
        ),
        ("cores".to_owned(), format!("{:.2}", config.cores)),
    ];
    for disk in &config.disks {
        let model = disk.emulate.map(|model| format!(", emulating {model}")).unwrap_or_default();
        let text =
            format!("{}, share {}, two buffers of {}{model}", disk.path.display(), disk.share, disk.buffer);
        rows.push((disk.number.to_string(), text));
    }
    if let Some(gateway) = &config.gateway {
        let scheme = if gateway.tls.is_some() { "https" } else { "http" };
        let public = if gateway.public { ", public" } else { "" };
        rows.push((
            "gateway".to_owned(),
            format!("{scheme}://{}, buffer of {}{public}", gateway.listen, config.gateway_buffer),
        ));
    }
    for link in &config.links {
        let viewers = list(link.viewers.iter().map(ToString::to_string).collect());
        rows.push(("shared link".to_owned(), format!("{}, {} to {viewers}", link.name, link.rate)));
    }
    rows
}

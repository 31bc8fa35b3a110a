//! `cadmus upgrade`: shows how far an upgrade has come, and finishes it.

use std::time::Duration;

use anyhow::{Context, Result};
use cadmus::Client;
use cadmus_protocol::messages::names::{GetClusterVersion, RaiseClusterVersion};
use cadmus_protocol::{ActorRef, Capabilities, ClusterVersion, Error, NodeInfo, Peer};
use futures_util::future::join_all;
use serde_json::json;
use tokio::time::timeout;

use super::output::{Align, Format, Table};

const ANSWER_TIME: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub(super) struct Args {
    /// Raise the cluster version, after which no name server can go back to an older release
    #[arg(long)]
    finish: bool,
}

pub(super) async fn run(client: &Client, args: Args, format: Format) -> Result<()> {
    let map = client.map();
    if args.finish {
        let leader = map.leader.context("the catalog has no leader: most of the name servers must be up")?;
        let raise = RaiseClusterVersion { to: ClusterVersion::LATEST };
        client.runtime().address(ActorRef::on(leader)).send(raise).await?;
    }
    let name_servers = map.nodes.iter().filter(|node| node.services.names);
    let versions = join_all(name_servers.map(|node| version_on(client, node))).await;
    let version = versions.into_iter().flatten().max().context("no name server answers")?;
    let releases = join_all(map.nodes.iter().map(|node| release_on(client, node))).await;

    let nodes = || map.nodes.iter().zip(&releases);
    let report = json!({
        "cluster_version": version,
        "latest_version": ClusterVersion::LATEST,
        "nodes": Vec::from_iter(nodes().map(|(node, release)| json!({ "name": node.name, "release": release }))),
    });
    format.print(&report, || {
        let mut table = Table::new([("NODE", Align::Left), ("RELEASE", Align::Left)]);
        nodes().for_each(|(node, release)| table.push([node.name.clone(), release.to_string()]));
        let advice = if version >= ClusterVersion::LATEST {
            "no name server can go back to an older release"
        } else {
            "any node can still be rolled back; `cadmus upgrade --finish` raises it"
        };
        format!("{}\ncluster version {version}: {advice}", table.to_string().trim_end())
    })
}

async fn version_on(client: &Client, node: &NodeInfo) -> Option<ClusterVersion> {
    match client.runtime().address(ActorRef::on(node.id)).within(ANSWER_TIME).send(GetClusterVersion).await {
        Err(Error::NoSuchActor { .. }) => Some(ClusterVersion::FIRST),
        answer => answer.ok(),
    }
}

/// How the node's release compares with this command's.
async fn release_on(client: &Client, node: &NodeInfo) -> &'static str {
    match timeout(ANSWER_TIME, client.runtime().capabilities(Peer::Node(node.id))).await {
        Ok(Ok(Capabilities::OWN)) => "current",
        Ok(Ok(has)) if has.contains(Capabilities::OWN) => "newer",
        Ok(Ok(_)) => "older",
        _ => "unknown",
    }
}

//! `drain`, `forget` and `restripe`.

use anyhow::{Context, bail};
use cadmus::Client;
use cadmus_protocol::messages::directory::RequestId;
use cadmus_protocol::messages::repair;
use cadmus_protocol::{DiskNo, NodeId, ObjectPath};
use serde_json::json;

use super::output::{Format, counted};

/// A number, with or without the `prefix` that `status` shows before it.
fn number<T: std::str::FromStr>(text: &str, prefix: &str) -> Option<T> {
    text.strip_prefix(prefix).unwrap_or(text).parse().ok()
}

/// The member with this name or number.
fn find_node(client: &Client, text: &str) -> anyhow::Result<NodeId> {
    let map = client.map();
    let mut named = map.nodes.iter().filter(|node| node.name == text).map(|node| node.id);
    match (named.next(), named.next()) {
        (Some(_), Some(_)) => bail!("several nodes are called {text}; give the number of one"),
        (id, _) => (id.or_else(|| number(text, "node-").map(NodeId)))
            .with_context(|| format!("no node is called {text}; `cadmus status` lists them")),
    }
}

#[derive(clap::Args)]
pub(super) struct Drain {
    /// The node's name or number, or one of its disks, as in node-2/disk-1
    #[arg(value_name = "NODE[/DISK]")]
    target: String,
    /// Stop draining, so that it takes files again
    #[arg(long)]
    cancel: bool,
}

impl Drain {
    pub(super) async fn run(self, client: &Client, format: Format) -> anyhow::Result<()> {
        let with_disk = self
            .target
            .rsplit_once('/')
            .and_then(|(node, disk)| Some((node, Some(DiskNo(number(disk, "disk-")?)))));
        let (node, disk) = with_disk.unwrap_or((&self.target, None));
        let node = find_node(client, node)?;
        client.ask_catalog(repair::Drain { node, disk, cancel: self.cancel }).await?;
        let report = json!({ "node": node.0, "disk": disk.map(|disk| disk.0), "draining": !self.cancel });
        let text = if self.cancel {
            "it takes files again"
        } else {
            "draining; it is empty when `cadmus status` shows nothing to repair"
        };
        format.print(&report, || text.to_owned())
    }
}

#[derive(clap::Args)]
pub(super) struct Forget {
    /// The node's name or number
    node: String,
}

impl Forget {
    pub(super) async fn run(self, client: &Client, format: Format) -> anyhow::Result<()> {
        let node = find_node(client, &self.node)?;
        client.ask_catalog(repair::Forget { request: RequestId(client.runtime().random()), node }).await?;
        format.print(&json!({ "node": node.0 }), || {
            format!("forgot {node}; it joins again if it is started, unless its certificate is revoked")
        })
    }
}

#[derive(clap::Args)]
pub(super) struct Restripe {
    /// A file, or a directory for all the files below it
    path: ObjectPath,
}

impl Restripe {
    pub(super) async fn run(self, client: &Client, format: Format) -> anyhow::Result<()> {
        let files = client.ask_catalog(repair::Restripe { path: self.path }).await?;
        format.print(&json!({ "files": files }), || {
            format!("re-striping {}; `cadmus status` shows the progress", counted(files, "file"))
        })
    }
}

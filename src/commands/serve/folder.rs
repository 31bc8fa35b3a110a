//! The folder in which `serve` keeps its cluster from one run to the next.

use std::fs;
use std::net::SocketAddr;
use std::path::{self, Path, PathBuf};

use anyhow::{Context, Result, ensure};
use cadmus::config::{ClientFile, Hardware, NodeConfig, real_path};
use cadmus::protocol::NodeId;

use crate::commands::setup::{self, CERTS, Member, Options, TOKEN};

const NODE: NodeId = NodeId(1);
const NODE_FILE: &str = "node.toml";
const HEADING: &str = "# `cadmus serve` writes this file at each start, and reads back only the paths of the disks.\n\
                       # To use other settings, edit it and start it with `cadmus node` from then on.\n\n";

pub(super) struct ClusterFolder {
    dir: PathBuf,
    /// In order of number. Those inside `dir` are relative to it, so that it can be moved.
    disks: Vec<PathBuf>,
    /// The config files that are written once the node has started with them.
    unsaved: Vec<(&'static str, String)>,
}

impl ClusterFolder {
    /// Finds the disks of earlier runs and adds those of `given` that are new. It writes nothing.
    pub(super) fn examine(dir: &Path, given: &[PathBuf]) -> Result<Self> {
        let of_init = dir.join(format!("{NODE}.toml"));
        ensure!(
            !of_init.exists(),
            "`cadmus init` made {}; run `cadmus node {}`",
            dir.display(),
            of_init.display()
        );
        let home = real_path(dir);
        let node_file = home.join(NODE_FILE);
        let mut disks = if node_file.exists() { NodeConfig::disk_paths(&node_file)? } else { Vec::new() };
        for disk in given {
            let place = real_path(disk);
            ensure!(
                !home.starts_with(&place),
                "the disk {} may not hold --dir {}",
                disk.display(),
                dir.display()
            );
            if !disks.iter().any(|known| real_path(known) == place) {
                disks.push(if place.starts_with(&home) { place } else { path::absolute(disk)? });
            }
        }
        if disks.is_empty() {
            disks.push(home.join("disk-1"));
        }
        let disks = disks.iter().map(|disk| disk.strip_prefix(&home).unwrap_or(disk).to_owned()).collect();
        Ok(Self { dir: dir.to_owned(), disks, unsaved: Vec::new() })
    }

    /// The folders that hold the cluster's own files.
    pub(super) fn places(&self) -> Vec<PathBuf> {
        let disks = self.disks.iter().map(|disk| self.dir.join(disk));
        disks.chain([self.dir.clone()]).map(|place| real_path(&place)).collect()
    }

    pub(super) fn token_file(&self) -> PathBuf {
        self.dir.join(TOKEN)
    }

    /// Makes the keys if there are none yet, and gives the node's settings for this run.
    pub(super) fn configure(
        &mut self,
        options: &Options,
        public: bool,
        listen: SocketAddr,
        address: SocketAddr,
        hardware: &Hardware,
    ) -> Result<NodeConfig> {
        let member = Member {
            id: NODE,
            listen: listen.into(),
            state: "state".into(),
            disks: self.disks.clone(),
            nodes_on_machine: 1,
            public,
        };
        let addresses = [(NODE, address.into())];
        let text = HEADING.to_owned() + &options.node_file(&member, &addresses, &[NODE])?;
        if !self.dir.join(CERTS).exists() {
            setup::write_certificates(&self.dir, 1)?;
        }
        if !self.token_file().exists() {
            setup::write_token(&self.dir)?;
        }
        let config = NodeConfig::parse(&self.dir.join(NODE_FILE), &text, hardware)?;
        self.unsaved = vec![(NODE_FILE, text), (ClientFile::NAME, options.client_file(&addresses))];
        Ok(config)
    }

    /// Writes the config files. A start that failed, say on a wrong disk, thus leaves the earlier ones.
    pub(super) fn save(&self) -> Result<()> {
        for (name, text) in &self.unsaved {
            let path = self.dir.join(name);
            let draft = self.dir.join(format!("{name}.new"));
            let written = fs::write(&draft, text).and_then(|()| fs::File::open(&draft)?.sync_all());
            written
                .and_then(|()| fs::rename(&draft, &path))
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }
}

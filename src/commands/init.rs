//! `cadmus init`: the files of a new cluster.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use cadmus::config::{ClientFile, Endpoint, NodeConfig};
use cadmus::protocol::NodeId;

use super::output::print;
use super::setup::{self, CERTS, Member, Options, Secrecy, TOKEN};
use super::signals::Signals;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The folder to write into
    dir: PathBuf,
    /// The number of nodes [default: one for each --host, or 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    nodes: Option<u16>,
    /// A machine's IP address or name, once for each machine. The nodes go to them in turn [default: 127.0.0.1]
    #[arg(long = "host", value_name = "ADDR", value_parser = host)]
    hosts: Vec<String>,
    /// Write only the certificates and the token, for config files of your own
    #[arg(long)]
    keys_only: bool,
    #[command(flatten)]
    options: Options,
}

fn host(text: &str) -> cadmus::Result<String> {
    match Endpoint::new(text, 1)? {
        Endpoint::Address(address) if address.ip().is_unspecified() => {
            Err(cadmus::Error::invalid("give the address at which the other machines reach this one"))
        }
        Endpoint::Address(address) => Ok(address.ip().to_string()),
        Endpoint::Named(name, _) => Ok(name),
    }
}

pub(crate) fn run(mut args: Args) -> Result<()> {
    args.options.locate_tls()?;
    let hosts = if args.hosts.is_empty() { vec![Ipv4Addr::LOCALHOST.to_string()] } else { args.hosts };
    let count = args.nodes.map_or(hosts.len(), usize::from);
    ensure!(count >= hosts.len(), "{} hosts are given for only {count} nodes", hosts.len());
    let homes: Vec<&String> = hosts.iter().cycle().take(count).collect();
    let files = if args.keys_only { Vec::new() } else { config_files(&args.options, &homes)? };

    let dir = &args.dir;
    for name in files.iter().map(|(name, _)| name.as_str()).chain([CERTS, TOKEN]) {
        let path = dir.join(name);
        ensure!(
            path.symlink_metadata().is_err(),
            "{} already exists, and init never overwrites",
            path.display()
        );
    }
    Signals::ignore()?;
    setup::write_certificates(dir, count as u32)?;
    setup::write_token(dir)?;
    for (name, text) in &files {
        setup::create(&dir.join(name), text, Secrecy::Open)?;
    }

    if args.keys_only {
        return print(&format!("wrote {} and {}", dir.join(CERTS).display(), dir.join(TOKEN).display()));
    }
    let mut advice = format!("wrote a new cluster in {}; start its nodes with\n", dir.display());
    for (id, home) in (1..).map(NodeId).zip(&homes) {
        let disk = dir.join(disk_of(id));
        fs::create_dir_all(&disk).with_context(|| format!("cannot make {}", disk.display()))?;
        advice += &format!("  cadmus node {}  # on {home}\n", dir.join(format!("{id}.toml")).display());
    }
    print(&format!("{advice}and reach it with\n  cadmus -c {} status", dir.join(ClientFile::NAME).display()))
}

/// The name and text of each file, given the host of each node.
fn config_files(options: &Options, homes: &[&String]) -> Result<Vec<(String, String)>> {
    let mut addresses = Vec::new();
    for (id, home) in (1..).map(NodeId).zip(homes) {
        let port = u16::try_from(u32::from(options.port) + id.0 - 1).ok();
        let port =
            port.with_context(|| format!("{id} would need a port above 65535; give a lower --port"))?;
        addresses.push((id, Endpoint::new(home, port)?));
    }
    let founders = NodeConfig::founders(homes.len() as u32);
    let mut files = Vec::new();
    for ((id, address), home) in addresses.iter().zip(homes) {
        let member = Member {
            id: *id,
            listen: match address {
                // A machine often resolves its own name to an address that others do not use.
                Endpoint::Named(name, port) if name != "localhost" => {
                    SocketAddr::from((Ipv4Addr::UNSPECIFIED, *port)).into()
                }
                _ => address.clone(),
            },
            state: format!("{id}/state").into(),
            disks: vec![disk_of(*id)],
            nodes_on_machine: homes.iter().filter(|other| is_one_machine(other, home)).count(),
            public: false,
        };
        let text = options.node_file(&member, &addresses, &founders)?;
        files.push((format!("{id}.toml"), format!("# Paths are relative to this file.\n\n{text}")));
    }
    files.push((ClientFile::NAME.to_owned(), options.client_file(&addresses)));
    Ok(files)
}

fn is_one_machine(one: &str, other: &str) -> bool {
    let is_local =
        |host: &str| host == "localhost" || host.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback());
    one == other || (is_local(one) && is_local(other))
}

fn disk_of(node: NodeId) -> PathBuf {
    format!("{node}/disk-1").into()
}

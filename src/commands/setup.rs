//! What `serve` and `init` share: their options, and the keys and config files that they write.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use cadmus::config::{Endpoint, read_text};
use cadmus::protocol::{BitRate, ByteSize, CycleLength, NodeId, Role};
use cadmus::runtime::Authority;
use cadmus_storage::DiskModel;

/// The folder of a cluster's certificates and keys.
pub(super) const CERTS: &str = "certs";
/// The file of its HTTP token.
pub(super) const TOKEN: &str = "http-token";

#[derive(clap::Args)]
pub(super) struct Options {
    /// The first node's port: UDP for QUIC and TCP for HTTP. Each further node takes the next
    #[arg(long, default_value_t = 7400, value_parser = clap::value_parser!(u16).range(1..))]
    pub(super) port: u16,
    /// The length of a cycle, from 50ms to 10s
    #[arg(long, value_name = "TIME", default_value_t)]
    cycle: CycleLength,
    /// The speed of a node's link, such as 1Gbit [default: that of its interface]
    #[arg(long, value_name = "RATE")]
    link_rate: Option<BitRate>,
    /// Slow the disks to the timing of a model: st12550n or hdd
    #[arg(long, value_name = "MODEL")]
    emulate_disk: Option<DiskModel>,
    /// Speak HTTPS with this PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The PEM key of --tls-cert
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

/// One node of a cluster whose files are being written. Paths are relative to the cluster's folder.
pub(super) struct Member {
    pub(super) id: NodeId,
    pub(super) listen: Endpoint,
    pub(super) state: PathBuf,
    pub(super) disks: Vec<PathBuf>,
    /// The number of nodes on its machine, itself included.
    pub(super) nodes_on_machine: usize,
    pub(super) public: bool,
}

/// Where each node is reached, in order of id.
pub(super) type Addresses = [(NodeId, Endpoint)];

impl Options {
    /// Makes the TLS files' paths absolute, and fails if they cannot be used.
    pub(super) fn locate_tls(&mut self) -> Result<()> {
        let (Some(chain), Some(key)) = (&mut self.tls_cert, &mut self.tls_key) else { return Ok(()) };
        let pem = |file| read_text(file, ByteSize::mib(1));
        cadmus_gateway::check_tls(&pem(chain)?, &pem(key)?)?;
        (*chain, *key) = (std::path::absolute(&chain)?, std::path::absolute(&key)?);
        Ok(())
    }

    pub(super) fn url(&self, gateway: &Endpoint) -> String {
        format!("{}://{gateway}", if self.tls_cert.is_some() { "https" } else { "http" })
    }

    pub(super) fn node_file(
        &self,
        node: &Member,
        addresses: &Addresses,
        founders: &[NodeId],
    ) -> Result<String> {
        let founders: Vec<u32> = founders.iter().map(|id| id.0).collect();
        let share = (node.nodes_on_machine > 1).then(|| (1e4 / node.nodes_on_machine as f64).floor() / 1e4);
        let mut lines = vec![
            format!("id = {}", node.id.0),
            format!("listen = \"{}\"", node.listen),
            format!("state = {}", quoted(&node.state)?),
            format!("cycle = \"{}s\"", self.cycle.get().as_secs_f64()),
            format!("name_servers = {founders:?}"),
        ];
        lines.extend(self.link_rate.map(|rate| format!("link_rate = \"{}\"", exact(rate))));
        lines.extend(share.map(|share| format!("machine_share = {share}")));
        lines.push(cluster_sections(addresses, &node.id.to_string()));
        for disk in &node.disks {
            lines.push(format!("\n[[disk]]\npath = {}", quoted(disk)?));
            // An emulated disk is a device of its own. Real ones on one machine are taken to be the same.
            lines.extend(match self.emulate_disk {
                Some(model) => Some(format!("emulate = \"{model}\"")),
                None => share.map(|share| format!("share = {share}")),
            });
        }
        lines.push(format!("\n[gateway]\ntoken_file = \"{TOKEN}\""));
        let address = addresses.iter().find(|(id, _)| *id == node.id).map(|(_, address)| address);
        // A cluster of one may be reached under any of its machine's addresses, and nobody is sent to it.
        lines.extend(
            address.filter(|_| addresses.len() > 1).map(|address| format!("url = \"{}\"", self.url(address))),
        );
        if let Some((certificate, key)) = self.tls_cert.as_ref().zip(self.tls_key.as_ref()) {
            lines.push(format!("tls_cert = {}\ntls_key = {}", quoted(certificate)?, quoted(key)?));
        }
        if let Some(Endpoint::Named(host, _)) = address {
            lines.push(format!("allowed_hosts = [\"{host}\"]"));
        }
        lines.extend(node.public.then(|| "public = true".to_owned()));
        Ok(lines.join("\n") + "\n")
    }

    pub(super) fn client_file(&self, addresses: &Addresses) -> String {
        let url = addresses.first().map(|(_, first)| self.url(first)).unwrap_or_default();
        let cluster = cluster_sections(addresses, "client");
        format!(
            "# An administrator of the cluster.\n{cluster}\n\n[gateway]\nurl = \"{url}\"\ntoken_file = \"{TOKEN}\"\n"
        )
    }
}

fn cluster_sections(addresses: &Addresses, holder: &str) -> String {
    let nodes: String = addresses.iter().map(|(id, address)| format!("{} = \"{address}\"\n", id.0)).collect();
    format!(
        "\n[nodes]\n{nodes}\n[certificates]\nauthority = \"{CERTS}/authority.pem\"\n\
         certificate = \"{CERTS}/{holder}.pem\"\nkey = \"{CERTS}/{holder}.key\""
    )
}

fn quoted(path: &Path) -> Result<String> {
    let text = path.to_str().with_context(|| format!("the path {} is not valid UTF-8", path.display()))?;
    Ok(toml::Value::from(text).to_string())
}

/// A rate in the largest unit that does not round it.
fn exact(BitRate(bits): BitRate) -> String {
    let units = [(1_000_000_000, "Gbit"), (1_000_000, "Mbit"), (1_000, "kbit")];
    let (scale, unit) = units.into_iter().find(|(scale, _)| bits % scale == 0).unwrap_or((1, "bit"));
    format!("{}{unit}", bits / scale)
}

/// Makes `dir/certs`, with a new authority, a certificate for each node and one for an administrator.
///
/// The folder appears whole or not at all.
pub(super) fn write_certificates(dir: &Path, nodes: u32) -> Result<()> {
    let failed = || format!("cannot write the certificates in {}", dir.display());
    let authority = Authority::generate()?;
    let draft = fs::create_dir_all(dir).and_then(|()| tempfile::tempdir_in(dir)).with_context(failed)?;
    let write = |holder: &str, certificate: &str, key: &str| {
        create(&draft.path().join(format!("{holder}.pem")), certificate, Secrecy::Open)?;
        create(&draft.path().join(format!("{holder}.key")), key, Secrecy::Secret)
    };
    write("authority", authority.certificate_pem(), authority.key_pem())?;
    let client = authority.issue_client("admin", Role::Admin)?;
    write("client", client.certificate_pem(), client.key_pem())?;
    for id in (1..=nodes).map(NodeId) {
        let node = authority.issue_node(id)?;
        write(&id.to_string(), node.certificate_pem(), node.key_pem())?;
    }
    fs::rename(draft.path(), dir.join(CERTS)).with_context(failed)
}

pub(super) fn write_token(dir: &Path) -> Result<()> {
    let token: String = rand::random::<[u8; 32]>().iter().map(|byte| format!("{byte:02x}")).collect();
    create(&dir.join(TOKEN), &token, Secrecy::Secret)
}

/// Who may read a file.
#[derive(Clone, Copy)]
pub(super) enum Secrecy {
    Open = 0o644,
    Secret = 0o600,
}

/// Writes a file that must not exist yet.
pub(super) fn create(path: &Path, text: &str, secrecy: Secrecy) -> Result<()> {
    let file = OpenOptions::new().write(true).create_new(true).mode(secrecy as u32).open(path);
    file.and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all()))
        .with_context(|| format!("cannot write {}", path.display()))
}

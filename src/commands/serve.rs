//! `cadmus serve`: a whole cluster in one process.

mod folder;
mod imports;

use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use cadmus::config::Hardware;
use cadmus::protocol::UnixTime;
use cadmus::runtime::Host;
use cadmus::{Error, Node, ObjectPath};
use cadmus_gateway::media_address;
use tokio::time::timeout;

use self::folder::ClusterFolder;
use super::node::run_until_signal;
use super::setup::Options;

/// How long `/healthz` waits for the imports, so that a script that polls it finds a small library complete.
const IMPORT_GRACE: Duration = Duration::from_secs(10);
/// How long the signed links that are printed off loopback last, in seconds.
const LINK_LIFE: u64 = 7 * 86_400;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Files and folders to import under their own names, unless the store has them
    #[arg(value_name = "FILE or FOLDER")]
    sources: Vec<PathBuf>,
    /// The folder that the cluster is kept in
    #[arg(long, default_value = "cadmus-data")]
    dir: PathBuf,
    /// A folder to store video in, once for each disk. Earlier ones stay in use [default: DIR/disk-1]
    #[arg(long = "disk", value_name = "PATH")]
    disks: Vec<PathBuf>,
    /// The IP address to listen on, or 0.0.0.0 for all
    #[arg(long, value_name = "IP", default_value_t = Ipv4Addr::LOCALHOST.into())]
    listen: IpAddr,
    /// Let anyone who reaches the address read, with no token or signed link
    #[arg(long)]
    public: bool,
    /// Take an empty folder where a volume used to be for a replacement disk, and not for a missing mount
    #[arg(long)]
    adopt_empty_disks: bool,
    #[command(flatten)]
    options: Options,
}

pub(crate) async fn run(mut args: Args) -> Result<()> {
    args.options.locate_tls()?;
    let listen = SocketAddr::new(args.listen, args.options.port);
    let hardware = Hardware::detect();
    let address = SocketAddr::new(reachable_address(args.listen, &hardware), listen.port());
    check_free(listen)?;
    let mut folder = ClusterFolder::examine(&args.dir, &args.disks)?;
    let imports = imports::list(&args.sources, &folder.places())?;
    let mut config = folder.configure(&args.options, args.public, listen, address, &hardware)?;
    config.adopt_empty_disks = args.adopt_empty_disks;

    let origin = args.options.url(&address.into());
    let is_open = args.public || args.listen.is_loopback();
    let imported = Arc::new(AtomicBool::new(false));
    let condition = {
        let importing = Error::Unavailable("files are being imported".to_owned());
        let imported = Arc::clone(&imported);
        move || if imported.load(Ordering::Relaxed) { Ok(()) } else { Err(importing.clone()) }
    };
    run_until_signal(Node::start_with_condition(config, Host::real(), condition), async |node| {
        folder.save()?;
        node.ready().await;
        print(&format!("{origin}/"));
        if !is_open {
            tracing::info!("the page asks for the token in {}", folder.token_file().display());
        }
        let announce = |path: &ObjectPath| {
            let expires = UnixTime(node.runtime().wall_time().0 + LINK_LIFE);
            let link = node.signed_link(path, expires).filter(|_| !is_open);
            let target = link.map_or_else(|| media_address(path), |link| link.media);
            print(&format!("{origin}{target}"));
        };
        let mut importing = std::pin::pin!(imports::run(node.client(), &imports, announce));
        let in_time = timeout(IMPORT_GRACE, &mut importing).await;
        imported.store(true, Ordering::Relaxed);
        if in_time.is_err() {
            importing.await;
        }
        Ok(())
    })
    .await
}

/// Whoever read standard output may have gone, which is no reason to stop serving.
fn print(line: &str) {
    let _ = writeln!(io::stdout(), "{line}");
}

/// The node needs keys before it can bind, so the ports are tried first, while nothing is written yet.
fn check_free(address: SocketAddr) -> Result<()> {
    let tried = TcpListener::bind(address).and_then(|_| UdpSocket::bind(address));
    tried.map(drop).with_context(|| format!("cannot listen on {address}"))
}

/// The address to give out for a socket that listens on `listen`.
fn reachable_address(listen: IpAddr, hardware: &Hardware) -> IpAddr {
    if !listen.is_unspecified() {
        return listen;
    }
    let mut own = hardware.addresses.iter().map(|(address, _)| *address);
    own.find(IpAddr::is_ipv4).unwrap_or(Ipv4Addr::LOCALHOST.into())
}

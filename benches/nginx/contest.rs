//! The titles that both servers have, and the turns that the servers take.

use std::fs::File;
use std::net::Ipv4Addr;
use std::sync::Arc;

use cadmus_protocol::BitRate;
use rustix::fs::{Advice, fadvise};
use tokio_rustls::TlsConnector;

use crate::common::harness::{Cluster, Ports};
use crate::common::title::Title;
use crate::common::viewers::{Site, tls_client};
use crate::common::{node, seconds};
use crate::nginx::{Delivery, Nginx};

pub(crate) const RATE: BitRate = BitRate::mbit(4);
/// How often each figure is taken.
pub(crate) const ROUNDS: usize = 3;

#[derive(Clone, Copy)]
pub(crate) enum Server {
    Cadmus { tls: bool },
    Nginx { delivery: Delivery, tls: bool },
}

impl Server {
    pub(crate) const HTTPS: [Self; 2] =
        [Self::Cadmus { tls: true }, Self::Nginx { delivery: Delivery::Sendfile, tls: true }];
}

pub(crate) struct Contest {
    /// Its node runs only in its turns. nginx serves the files from which the titles were imported.
    pub(crate) cluster: Cluster,
    /// A title for each viewer, none of it cached at the start of a turn.
    pub(crate) library: Vec<Title>,
    /// One title for all.
    pub(crate) hot: Vec<Title>,
    /// The node's config, from which each of its turns starts.
    pub(crate) config: String,
    tls: TlsConnector,
}

/// A server in its turn.
pub(crate) struct Turn<'a> {
    pub(crate) cluster: &'a Cluster,
    pub(crate) site: Site,
    pub(crate) process: u32,
}

impl Contest {
    pub(crate) fn prepare() -> Self {
        // Memory is taken only as it is used, and should not be what ends the contest.
        let roomy = |config: String| config.replace("[gateway]", "[gateway]\nbuffer = \"16GiB\"");
        let mut cluster = node::start(1, &[], roomy);
        let library = Title::stock(&cluster, "library", 300, RATE, seconds(26));
        let hot = Title::stock(&cluster, "hot", 1, RATE, seconds(120));
        cluster.stop_all();
        let issued = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        cluster.write("cert.pem", issued.cert.pem());
        cluster.write("key.pem", issued.signing_key.serialize_pem());
        let config = String::from_utf8(cluster.read(&Cluster::config_of(1))).unwrap();
        Self { cluster, library, hot, config, tls: Arc::new(tls_client(&issued.cert.pem())).into() }
    }

    /// Starts `server` afresh, does `work` with it and stops it.
    pub(crate) fn turn<T>(&mut self, server: Server, work: impl FnOnce(&Turn<'_>) -> T) -> T {
        for title in &self.library {
            let file = File::open(self.cluster.path(&title.path[1..])).unwrap();
            fadvise(file, 0, None, Advice::DontNeed).unwrap();
        }
        match server {
            Server::Cadmus { tls } => {
                let identity = if tls { "tls_cert = \"../cert.pem\"\ntls_key = \"../key.pem\"" } else { "" };
                let config = self.config.replace("[gateway]", &format!("[gateway]\n{identity}"));
                self.cluster.write(&Cluster::config_of(1), config);
                self.cluster.start_node(1, &[]);
                self.cluster.node(1).wait_for_text("is ready");
                let site = Site {
                    tls: tls.then(|| self.tls.clone()),
                    ..Site::gateway(node::gateway(&self.cluster))
                };
                let process = self.cluster.node(1).id();
                let outcome = work(&Turn { cluster: &self.cluster, site, process });
                self.cluster.kill(1);
                outcome
            }
            Server::Nginx { delivery, tls } => {
                let port = Ports::claim(1);
                let address = (Ipv4Addr::LOCALHOST, port.nth(1)).into();
                let nginx = Nginx::start(&self.cluster, address, delivery, tls);
                let site = Site { address, prefix: "", tls: tls.then(|| self.tls.clone()) };
                work(&Turn { cluster: &self.cluster, site, process: nginx.id() })
            }
        }
    }

    /// Gives each of `servers` a turn in each of [`ROUNDS`], and returns the outcomes by server.
    pub(crate) fn rounds<T, const N: usize>(
        &mut self,
        servers: [Server; N],
        work: impl Fn(&Turn<'_>) -> T,
    ) -> [Vec<T>; N] {
        let mut outcomes = servers.map(|_| Vec::new());
        for _ in 0..ROUNDS {
            for (server, outcomes) in servers.into_iter().zip(&mut outcomes) {
                outcomes.push(self.turn(server, &work));
            }
        }
        outcomes
    }
}

//! nginx and HAProxy with the files in `configs/`. Only addresses and paths are changed.

use std::process::Command;

use super::site::NODES;
use crate::harness::{Cluster, Ports, Process, Signal};

pub(super) struct Proxy {
    process: Option<Process>,
    ports: Ports,
}

impl Proxy {
    pub(super) fn nginx(cluster: &Cluster) -> Self {
        let ports = Ports::claim(1);
        let spools = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path spool;"));
        let changes = [
            ("listen 80", format!("listen 127.0.0.1:{}", ports.nth(1))),
            ("/run/", String::new()),
            ("/var/log/nginx/error.log", "stderr".to_owned()),
            ("/var/log/nginx/", String::new()),
            ("\nhttp {", format!("\nhttp {{ {}", spools.concat())),
        ];
        cluster.write("nginx.conf", adapted(include_str!("../../../configs/nginx.conf"), cluster, &changes));
        // Its workers would otherwise become `nobody`, who cannot write to the folder.
        let user = if rustix::process::geteuid().is_root() { "user root;" } else { "" };
        let mut command = Command::new("nginx");
        command.arg("-p").arg(cluster.path("")).args(["-c", "nginx.conf", "-e", "stderr"]);
        command.args(["-g", &format!("daemon off; {user}")]);
        Self::start(command, ports)
    }

    pub(super) fn haproxy(cluster: &Cluster) -> Self {
        let ports = Ports::claim(1);
        let changes = [("bind :80", format!("bind 127.0.0.1:{}", ports.nth(1)))];
        cluster
            .write("haproxy.cfg", adapted(include_str!("../../../configs/haproxy.cfg"), cluster, &changes));
        let mut command = Command::new("haproxy");
        command.arg("-f").arg(cluster.path("haproxy.cfg"));
        Self::start(command, ports)
    }

    fn start(command: Command, ports: Ports) -> Self {
        let port = ports.nth(1);
        let mut proxy = Self { process: None, ports };
        proxy.process.insert(Process::spawn(command)).wait_healthy(port);
        proxy
    }

    pub(super) fn port(&self) -> u16 {
        self.ports.nth(1)
    }
}

impl Drop for Proxy {
    /// Killing nginx's master would leave its workers running.
    fn drop(&mut self) {
        let Some(mut process) = self.process.take() else { return };
        if process.is_running() {
            process.signal(Signal::TERM);
            process.finish();
        }
    }
}

fn adapted(config: &str, cluster: &Cluster, changes: &[(&str, String)]) -> String {
    let change = |text: String, from: &str, to: &str| {
        assert!(text.contains(from), "the config has no {from}");
        text.replace(from, to)
    };
    let text = NODES.iter().fold(config.to_owned(), |text, node| {
        change(text, &format!("192.0.2.{node}:7400"), &format!("127.0.0.1:{}", cluster.port(*node)))
    });
    assert!(!text.contains("192.0.2."), "the config has a gateway that the cluster has not");
    changes.iter().fold(text, |text, (from, to)| change(text, from, to))
}

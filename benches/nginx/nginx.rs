//! An nginx of the benchmark's own, set up for video.

use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use crate::common::harness::{Process, Sandbox, Signal, wait_for};

/// How it gets at a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Delivery {
    /// From the page cache, with no copy unless there is TLS.
    Sendfile,
    /// From the page cache, through a buffer.
    Copy,
    /// Past the page cache, in a pool of threads.
    Direct,
}

pub(crate) fn version() -> String {
    let Ok(output) = Command::new("nginx").arg("-v").output() else {
        eprintln!("this benchmark needs nginx on the path; on Debian, install the package nginx-light");
        std::process::exit(1);
    };
    String::from_utf8_lossy(&output.stderr).trim().trim_start_matches("nginx version: ").to_owned()
}

/// It serves a sandbox until it is dropped.
pub(crate) struct Nginx(Option<Process>);

impl Nginx {
    /// Starts a worker for each core that the calling thread may use. TLS takes `cert.pem` and `key.pem`.
    pub(crate) fn start(sandbox: &Sandbox, address: SocketAddr, delivery: Delivery, tls: bool) -> Self {
        let root = sandbox.path("");
        let workers = std::thread::available_parallelism().unwrap();
        // Its workers would otherwise become `nobody`, who cannot read the sandbox.
        let user = if rustix::process::geteuid().is_root() { "user root;" } else { "" };
        let delivery = match delivery {
            Delivery::Sendfile => "sendfile on; output_buffers 1 256k;",
            Delivery::Copy => "sendfile off; output_buffers 1 256k;",
            Delivery::Direct => "aio threads; directio 4m; directio_alignment 4k; output_buffers 1 512k;",
        };
        let (ssl, identity) =
            if tls { ("ssl", "ssl_certificate cert.pem; ssl_certificate_key key.pem;") } else { ("", "") };
        let settings = include_str!("nginx.conf");
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path spool;"));
        let temporary = temporary.concat();
        sandbox.write(
            "nginx.conf",
            format!(
                "daemon off; pid nginx.pid; {user} worker_processes {workers};
                events {{ worker_connections 16384; }}
                http {{
                    {settings} {temporary} {identity} {delivery}
                    server {{ listen {address} {ssl} reuseport backlog=4096; root .; }}
                }}"
            ),
        );
        let mut command = Command::new("nginx");
        command.arg("-p").arg(&root).args(["-c", "nginx.conf", "-e", "stderr"]);
        let mut process = Process::spawn(command);
        wait_for("nginx", || {
            assert!(process.is_running(), "nginx has ended");
            TcpStream::connect(address).ok()
        });
        Self(Some(process))
    }

    /// The id of its master process.
    pub(crate) fn id(&self) -> u32 {
        self.0.as_ref().unwrap().id()
    }
}

impl Drop for Nginx {
    /// Killing the master would leave its workers running.
    fn drop(&mut self) {
        if let Some(process) = self.0.take() {
            process.signal(Signal::TERM);
            process.finish();
        }
    }
}

//! Paced HTTP viewers that check every byte and notice when they would stall. They treat all servers alike.
//!
//! A viewer asks for a whole title, starts to play when it has the first second, and reads on whenever it holds
//! less than [`BUFFER`].

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use cadmus_protocol::ByteSize;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpSocket;
use tokio::time::{Instant, sleep_until, timeout_at};
use tokio_rustls::TlsConnector;
use tokio_util::sync::CancellationToken;

use super::table::Sample;
use super::title::Title;
use super::{block_on, seconds};

const BUFFER: Duration = seconds(5);
/// What a viewer plays before it fills its buffer again.
const REFILL: Duration = seconds(1);
/// A viewer that has not started by then has stalled.
const START_LIMIT: Duration = seconds(8);
/// Left to itself, the kernel would take half a minute of a title from the server on the viewer's behalf.
const SOCKET_BUFFER: u32 = 128 << 10;

/// Where a server has the titles.
#[derive(Clone)]
pub struct Site {
    /// Its listener.
    pub address: SocketAddr,
    /// What comes before a title's path.
    pub prefix: &'static str,
    /// Present for HTTPS.
    pub tls: Option<TlsConnector>,
}

impl Site {
    /// A gateway that speaks plain HTTP.
    pub fn gateway(address: SocketAddr) -> Self {
        Self { address, prefix: "/media", tls: None }
    }
}

/// TLS 1.3 with AES-128-GCM and no resumption, to a `localhost` that has this certificate.
pub fn tls_client(certificate: &str) -> ClientConfig {
    let mut provider = rustls::crypto::aws_lc_rs::default_provider();
    provider.cipher_suites = vec![rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256];
    provider.kx_groups = vec![rustls::crypto::aws_lc_rs::kx_group::X25519];
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()).unwrap();
    let builder = ClientConfig::builder_with_provider(provider.into());
    let builder = builder.with_protocol_versions(&[&rustls::version::TLS13]).unwrap();
    let mut config = builder.with_root_certificates(roots).with_no_client_auth();
    config.resumption = rustls::client::Resumption::disabled();
    config
}

/// How a crowd has fared.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    /// The viewers who have arrived.
    pub arrived: usize,
    /// Those who got 503.
    pub refused: usize,
    /// Those who ran dry, were cut off or never started.
    pub stalled: usize,
    first_seconds: Vec<Duration>,
}

impl Tally {
    /// The viewers who were let in and never stalled.
    pub fn smooth(&self) -> usize {
        self.arrived - self.refused - self.stalled
    }

    /// The milliseconds from connecting until a viewer had its first second.
    pub fn first_second(&self) -> Sample {
        self.first_seconds.iter().map(|time| time.as_secs_f64() * 1e3).collect()
    }
}

#[derive(Default)]
struct Shared {
    tally: Mutex<Tally>,
    received: AtomicU64,
    leave: CancellationToken,
}

/// Viewers on a thread of their own.
pub struct Crowd {
    shared: Arc<Shared>,
    thread: JoinHandle<()>,
}

impl Crowd {
    /// `count` viewers, who arrive evenly over `ramp` and take the titles in turn.
    pub fn arrive(site: &Site, titles: &[Title], count: usize, ramp: Duration) -> Self {
        let shared = Arc::<Shared>::default();
        let viewer = |(number, title): (usize, &Title)| Viewer {
            number,
            site: site.clone(),
            title: title.clone(),
            shared: shared.clone(),
            has_stalled: false,
        };
        let viewers = Vec::from_iter(titles.iter().cycle().take(count).enumerate().map(viewer));
        let thread = thread::spawn(move || {
            block_on(async {
                let began = Instant::now();
                let visit = |viewer: Viewer| {
                    let arrival = began + ramp.mul_f64(viewer.number as f64 / count as f64);
                    viewer.visit(arrival)
                };
                tokio::task::JoinSet::from_iter(viewers.into_iter().map(visit)).join_all().await;
            });
        });
        Self { shared, thread }
    }

    /// The bytes that have been received and checked so far.
    pub fn received(&self) -> u64 {
        self.shared.received.load(Ordering::Relaxed)
    }

    /// Hangs up. A wrong byte ends the benchmark here.
    pub fn leave(self) -> Tally {
        self.shared.leave.cancel();
        self.thread.join().unwrap();
        self.shared.tally.lock().unwrap().clone()
    }
}

struct Viewer {
    number: usize,
    site: Site,
    title: Title,
    shared: Arc<Shared>,
    has_stalled: bool,
}

trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

impl Viewer {
    async fn visit(mut self, arrival: Instant) {
        let leave = self.shared.leave.clone();
        let stay = async {
            sleep_until(arrival).await;
            self.shared.tally.lock().unwrap().arrived += 1;
            if self.watch().await.is_err() {
                self.stall();
            }
        };
        leave.run_until_cancelled(stay).await;
    }

    fn stall(&mut self) {
        self.shared.tally.lock().unwrap().stalled +=
            usize::from(!std::mem::replace(&mut self.has_stalled, true));
    }

    async fn watch(&mut self) -> io::Result<()> {
        let asked = Instant::now();
        let Some(mut body) = timeout_at(asked + START_LIMIT, self.request()).await?? else {
            self.shared.tally.lock().unwrap().refused += 1;
            return Ok(());
        };
        let mut offset = 0;
        let mut origin = None;
        while offset < self.title.size {
            let held = self.title.rate.time_for(ByteSize(offset));
            let runs_dry = origin.map_or(asked + START_LIMIT, |origin| origin + held);
            if origin.is_some() && runs_dry > Instant::now() + BUFFER {
                sleep_until(runs_dry - BUFFER + REFILL).await;
            }
            // A viewer that stands still takes its share of the server all the same.
            if timeout_at(runs_dry, body.fill_buf()).await.is_err() || Instant::now() > runs_dry {
                self.stall();
            }
            let bytes = body.fill_buf().await?;
            let length = bytes.len();
            if length == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            assert!(self.title.has(offset, bytes), "{} is wrong after byte {offset}", self.title.path);
            body.consume(length);
            offset += length as u64;
            self.shared.received.fetch_add(length as u64, Ordering::Relaxed);
            if origin.is_none() && offset >= self.title.rate.size_in(seconds(1)).0 {
                origin = Some(Instant::now());
                self.shared.tally.lock().unwrap().first_seconds.push(asked.elapsed());
            }
        }
        Ok(())
    }

    /// The body of the response, or nothing for a refusal.
    async fn request(&self) -> io::Result<Option<BufReader<Box<dyn Socket>>>> {
        let Site { address, prefix, tls } = &self.site;
        let socket = TcpSocket::new_v4()?;
        socket.set_recv_buffer_size(SOCKET_BUFFER)?;
        let socket = socket.connect(*address).await?;
        socket.set_nodelay(true)?;
        let mut socket: Box<dyn Socket> = match tls {
            Some(tls) => Box::new(tls.connect(ServerName::try_from("localhost").unwrap(), socket).await?),
            None => Box::new(socket),
        };
        let path = &self.title.path;
        let player = rand::random::<u64>();
        let head = format!("GET {prefix}{path} HTTP/1.1\r\nHost: localhost\r\nUser-Agent: {player}\r\n\r\n");
        socket.write_all(head.as_bytes()).await?;
        socket.flush().await?;
        let mut socket = BufReader::with_capacity(64 << 10, socket);
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if socket.read_line(&mut head).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        match head.split(' ').nth(1) {
            Some("200") => Ok(Some(socket)),
            Some("503") => Ok(None),
            _ => panic!("{path}: {head}"),
        }
    }
}

//! Four nodes with one film, and perhaps a proxy in front of them.

use std::time::Duration;

use cadmus_protocol::BitRate;

use super::proxies::Proxy;
use crate::harness::{Cluster, Response, Signal, wait_for, wait_within};
use crate::viewers::{LINK, ffmpeg, streams};

pub(super) const NODES: [usize; 4] = [1, 2, 3, 4];
/// The film's path in the library, and its name in the cluster's folder after the slash.
pub(super) const FILM: &str = "/film.mp4";
pub(super) const RATE: BitRate = BitRate::mbit(1);
/// The bytes of one of its decoded frames, and how long each is shown.
pub(super) const FRAME_SIZE: usize = 64 * 48 * 3 / 2;
pub(super) const FRAME_TIME: Duration = Duration::from_millis(100);
/// The most that a player holds. It is what the page does.
pub(super) const BUFFER: Duration = Duration::from_secs(30);
/// How long the room of a lost gateway's viewers is kept, with their leases.
const TAKEOVER: Duration = Duration::from_secs(34);

/// What stands between the viewers and the gateways.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Front {
    None,
    Nginx,
    Haproxy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    Kill,
    Freeze,
    Stop,
}

pub(super) struct Site {
    proxy: Option<Proxy>,
    pub(super) cluster: Cluster,
}

impl Site {
    pub(super) fn start(front: Front) -> Self {
        let trusted = if front == Front::None { "" } else { "'127.0.0.1'" };
        Self::start_with(front, |text| {
            text.replace("[gateway]", &format!("[gateway]\ntrusted_proxies = [{trusted}]"))
        })
    }

    /// Its gateways listen on every address, so reading needs the token. It is for a network of its own.
    pub(super) fn start_private() -> Self {
        Self::start_with(Front::None, |text| {
            let (_, url) = text.split_once("url = \"http://127.0.0.1:").unwrap();
            let (port, _) = url.split_once('"').unwrap();
            text.replace("[gateway]", &format!("[gateway]\nlisten = '0.0.0.0:{port}'"))
        })
    }

    pub(super) fn start_with(front: Front, change: impl Fn(String) -> String) -> Self {
        // The links are to be full. The disks get figures that they can meet beside browsers and players.
        let change = |text: String| change(text.replace("\"1ms\"", "\"10ms\""));
        let cluster = Cluster::unmeasured_with(NODES.len(), &["--link-rate", LINK], change);
        let proxy = match front {
            Front::None => None,
            Front::Nginx => Some(Proxy::nginx(&cluster)),
            Front::Haproxy => Some(Proxy::haproxy(&cluster)),
        };
        let site = Self { proxy, cluster };
        if front == Front::None {
            site.wait_until_gateways_have_met();
        }
        site
    }

    fn get(&self, node: usize, target: &str) -> Response {
        self.cluster.request(node, "GET", target).token(&self.cluster.token()).send()
    }

    fn wait_until_gateways_have_met(&self) {
        let others = |node| self.get(node, "/api/gateways").json()["gateways"].as_array().map(Vec::len);
        wait_for("the gateways", || NODES.into_iter().all(|node| others(node) == Some(3)).then_some(()));
    }

    /// Stores a film that real players can decode. Its frames all differ, and its segments last 2 s.
    pub(super) fn put_film(&self, seconds: u64) {
        let sources = format!(
            "-f lavfi -i testsrc=s=64x48:r=10:d={seconds},noise=alls=30:allf=t -f lavfi -i sine=r=16000:d={seconds}"
        );
        let constant = "-b:v 1M -minrate 1M -maxrate 1M -bufsize 500k -nal-hrd cbr -g 20 -b:a 16k";
        ffmpeg(
            &self.cluster,
            &format!(
                "{sources} {constant} -preset ultrafast -threads 1 -pix_fmt yuv420p -movflags +faststart .{FILM}"
            ),
        );
        self.cluster.put(FILM, &self.cluster.read(&FILM[1..]), &[]);
    }

    /// The ports at which viewers come in.
    pub(super) fn addresses(&self) -> Vec<u16> {
        let gateways = || NODES.map(|node| self.cluster.port(node)).into();
        self.proxy.as_ref().map_or_else(gateways, |proxy| vec![proxy.port()])
    }

    /// The film's address at `port`, by way of `media` or `hls`.
    pub(super) fn signed_link(&self, port: u16, way: &str) -> String {
        let links = self.get(1, &format!("/api/link{FILM}?expires=1h")).json();
        format!("http://127.0.0.1:{port}{}", links[way].as_str().unwrap())
    }

    pub(super) fn viewings(&self, node: usize) -> usize {
        let metrics = self.get(node, "/metrics").text();
        metrics.lines().find_map(|line| line.strip_prefix("cadmus_http_viewings ")?.parse().ok()).unwrap()
    }

    /// Waits until the gateways of `nodes` have one viewing for each viewer, and the cluster one reservation.
    #[track_caller]
    pub(super) fn wait_for_viewers(&self, nodes: &[usize], viewers: usize) {
        let mut before = None;
        wait_within(TAKEOVER, &format!("{viewers} viewings and reservations"), || {
            std::thread::sleep(Duration::from_millis(250));
            let viewings = Vec::from_iter(nodes.iter().map(|node| self.viewings(*node)));
            let reservations = streams(&self.cluster) as usize;
            let is_equal = [viewings.iter().sum(), reservations] == [viewers; 2];
            let now = Some((viewings, reservations));
            if now != before {
                eprintln!("viewings at {nodes:?} and reservations, for {viewers} viewers: {now:?}");
                before = now;
            }
            is_equal.then_some(())
        });
    }

    /// Kills the gateway of the only viewer, and returns the other nodes.
    pub(super) fn kill_gateway_in_use(&mut self) -> Vec<usize> {
        let victim = NODES.into_iter().find(|node| self.viewings(*node) == 1).unwrap();
        self.cluster.kill(victim);
        all_but(victim)
    }

    pub(super) fn strike(&mut self, node: usize, fault: Fault) {
        match fault {
            Fault::Kill => self.cluster.kill(node),
            Fault::Freeze => self.cluster.node(node).signal(Signal::STOP),
            Fault::Stop => drop(self.cluster.stop(node)),
        }
    }

    pub(super) fn restore(&mut self, node: usize, fault: Fault) {
        if fault == Fault::Freeze {
            self.cluster.node(node).signal(Signal::CONT);
        }
        self.cluster.start_all();
        self.cluster.wait_until_shown(node, "up");
    }
}

pub(super) fn all_but(victim: usize) -> Vec<usize> {
    NODES.into_iter().filter(|node| *node != victim).collect()
}

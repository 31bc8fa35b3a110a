//! Each of four nodes fails in turn while the cluster carries all the viewers that it will admit.

use std::thread::sleep;
use std::time::{Duration, Instant};

use super::crowd::Crowd;
use super::noise;
use super::players::{Decoder, Loss, Mpv, Player, Tab};
use super::site::{FILM, Fault, Front, NODES, Site, all_but};
use crate::harness::Lan;

/// The time before each fault, in which the last one's repair is complete and newcomers fill their buffers.
const REST: Duration = Duration::from_secs(20);
/// Fewer would mean that the links are far from full. The four carry about 20 Mbit/s each, and every byte twice.
const FEWEST: usize = 20;

fn real_players(site: &Site, front: Front) -> Vec<(&'static str, Box<dyn Player>)> {
    let port = site.addresses()[0];
    let [media, hls] = ["media", "hls"].map(|way| site.signed_link(port, way));
    if front == Front::None {
        return vec![("the page", Box::new(Tab::page(port))), ("hls.js", Box::new(Tab::hls_js(&hls)))];
    }
    vec![
        ("mpv on /media", Box::new(Mpv::start(&media))),
        ("mpv on HLS", Box::new(Mpv::start(&hls))),
        ("ffmpeg on /media", Box::new(Decoder::ffmpeg(site, &media))),
        ("ffmpeg on HLS", Box::new(Decoder::ffmpeg(site, &hls))),
    ]
}

/// A node stays away until all of its viewers are at other gateways, and newcomers try to get in before them.
fn nobody_stalls(front: Front, fault: Fault) {
    let lan = Lan::new(1);
    let _visit = lan.enter(1);
    // As the manual advises. On loopback a socket would otherwise grow to hold minutes of the film.
    std::fs::write("/proc/sys/net/ipv4/tcp_rmem", "4096 131072 524288").unwrap();
    let mut site = Site::start(front);
    site.put_film(480);
    let players = real_players(&site, front);
    let mut crowd = Crowd::default();
    for victim in NODES {
        crowd.fill(&site.addresses());
        sleep(REST);
        site.wait_for_viewers(&NODES, crowd.size() + players.len());
        let moving = site.viewings(victim);
        assert!(moving > 0 && crowd.size() + players.len() >= FEWEST, "{moving} of {}", crowd.size());

        let struck = Instant::now();
        site.strike(victim, fault);
        let mut others = site.addresses();
        others.retain(|port| *port != site.cluster.port(victim));
        crowd.fill_within(Duration::from_secs(4), &others);
        let viewers = crowd.size() + players.len();
        site.wait_for_viewers(&all_but(victim), viewers);
        eprintln!(
            "{front:?}, {fault:?} {victim}: {moving} of {viewers} moved within {:.1?}",
            struck.elapsed()
        );
        site.restore(victim, fault);
    }
    sleep(REST);
    site.wait_for_viewers(&NODES, crowd.size() + players.len());

    let losses = Vec::from_iter(players.into_iter().map(|(name, player)| (name, player.finish())));
    let worst = crowd.finish();
    eprintln!("{front:?}, {fault:?}: {worst:.1?} {losses:.1?}");
    assert!(worst.stalled.is_zero() && losses.iter().all(|(_, loss)| *loss == Loss::default()));
}

macro_rules! trials {
    ($($name:ident: $front:ident, $fault:ident;)*) => {$(
        #[test]
        #[ignore = "needs root, iproute2, Chromium, hls.js, mpv, ffmpeg, nginx, HAProxy and a quiet machine"]
        fn $name() {
            nobody_stalls(Front::$front, Fault::$fault);
        }
    )*};
}

trials! {
    long_killing_each_gateway_stalls_nobody_with_no_proxy: None, Kill;
    long_freezing_each_gateway_stalls_nobody_with_no_proxy: None, Freeze;
    long_stopping_each_gateway_stalls_nobody_with_no_proxy: None, Stop;
    long_killing_each_gateway_stalls_nobody_behind_nginx: Nginx, Kill;
    long_freezing_each_gateway_stalls_nobody_behind_nginx: Nginx, Freeze;
    long_stopping_each_gateway_stalls_nobody_behind_nginx: Nginx, Stop;
    long_killing_each_gateway_stalls_nobody_behind_haproxy: Haproxy, Kill;
    long_freezing_each_gateway_stalls_nobody_behind_haproxy: Haproxy, Freeze;
    long_stopping_each_gateway_stalls_nobody_behind_haproxy: Haproxy, Stop;
}

#[test]
#[ignore = "needs a quiet machine"]
fn long_viewers_who_all_come_to_one_address_get_nine_tenths_of_what_they_would_if_spread() {
    let site = Site::start(Front::None);
    site.cluster.put(FILM, &noise(120), &[]);
    let addresses = site.addresses();
    let [spread, together] = [&addresses[..], &addresses[..1]].map(|ports| {
        site.wait_for_viewers(&NODES, 0);
        let mut crowd = Crowd::default();
        crowd.fill(ports);
        let admitted = crowd.size();
        site.wait_for_viewers(&NODES, admitted);
        assert_eq!(crowd.finish().stalled, Duration::ZERO);
        admitted
    });
    eprintln!("{together} were admitted at one address, and {spread} at four");
    assert!(spread >= FEWEST && together * 10 >= spread * 9);
}

//! Viewers whose gateway is killed, frozen or stopped.

mod crowd;
mod full_load;
mod players;
mod proxies;
mod site;

use std::io::Read;
use std::time::Duration;

use cadmus_media::synthetic::{mp4, steady};
use serde_json::json;

use self::crowd::Viewer;
use self::players::Tab;
use self::site::{FILM, Front, NODES, RATE, Site};
use crate::browser::{Browser, ENTER};
use crate::harness::{Lan, Request, assert_same, wait_for};
use crate::viewers::ffmpeg;

fn noise(seconds: u64) -> Vec<u8> {
    mp4(&steady(RATE, Duration::from_secs(seconds)), 1)
}

#[test]
fn an_hls_viewer_goes_on_at_a_gateway_that_its_master_playlist_names() {
    let mut site = Site::start(Front::None);
    site.cluster.put(FILM, &noise(30), &[]);
    let mut viewer = Viewer::join(site.cluster.port(1), 0).unwrap();
    viewer.next_segment();
    site.cluster.kill(1);
    for _ in 0..3 {
        viewer.next_segment();
    }
    site.wait_for_viewers(&NODES[1..], 1);
}

/// Uploads through the proxy, and kills the gateway of a viewer on `/media` and then that of one on HLS.
fn a_viewer_goes_on_through(front: Front) {
    let mut site = Site::start(front);
    let film = noise(60);
    let [port] = site.addresses()[..] else { panic!("a proxy has one address") };
    let target = format!("/media{FILM}");
    assert_eq!(
        Request::new(port, "PUT", &target).token(&site.cluster.token()).body(&film).send().status,
        201
    );

    let read_from = |offset: usize| {
        let request = Request::new(port, "GET", &target).header("Range", &format!("bytes={offset}-"));
        let (head, mut body) = request.open().unwrap();
        let mut bytes = vec![0; 100_000];
        assert_eq!(head.status, 206);
        body.read_exact(&mut bytes).unwrap();
        assert_same(&bytes, &film[offset..][..bytes.len()], "the range");
        body
    };
    let first = read_from(0);
    let survivors = site.kill_gateway_in_use();
    drop(first);
    let second = read_from(100_000);
    site.wait_for_viewers(&survivors, 1);
    drop(second);
    site.cluster.start_all();
    site.wait_for_viewers(&NODES, 0);

    let mut viewer = wait_for("admission", || Viewer::join(port, 0));
    viewer.next_segment();
    let survivors = site.kill_gateway_in_use();
    viewer.next_segment();
    site.wait_for_viewers(&survivors, 1);
}

#[test]
#[ignore = "needs nginx"]
fn a_viewer_goes_on_through_the_shipped_nginx_config() {
    a_viewer_goes_on_through(Front::Nginx);
}

#[test]
#[ignore = "needs HAProxy"]
fn a_viewer_goes_on_through_the_shipped_haproxy_config() {
    a_viewer_goes_on_through(Front::Haproxy);
}

#[test]
#[ignore = "needs Chromium, ffmpeg and hls.js"]
fn hls_js_on_another_site_goes_on_at_another_gateway_with_its_signed_link() {
    let mut site = Site::start(Front::None);
    site.put_film(90);
    let tab = Tab::hls_js(&site.signed_link(site.cluster.port(1), "hls"));
    site.cluster.kill(1);
    tab.wait_for_more();
    site.wait_for_viewers(&NODES[1..], 1);
}

#[test]
#[ignore = "needs root, iproute2, Chromium and ffmpeg"]
fn the_page_of_a_private_library_moves_with_its_token_and_its_place() {
    let lan = Lan::new(1);
    let _visit = lan.enter(1);
    let mut site = Site::start_private();
    site.put_film(120);
    ffmpeg(&site.cluster, "-f lavfi -i sine=d=5 sound.ogg");
    site.cluster.put("/sound.ogg", &site.cluster.read("sound.ogg"), &[]);
    let browser = Browser::start();
    let page = format!("http://127.0.0.1:{}/#", site.cluster.port(1));
    browser.visit(&format!("{page}/watch{FILM}"));
    browser.press("dialog[open] input", &format!("{}{ENTER}", site.cluster.token()));
    let tab = Tab::watch(browser);
    let browser = &tab.browser;

    // Its own player keeps what it has.
    let source = browser.eval("$('video').src");
    site.cluster.kill(1);
    tab.wait_for_more();
    assert_eq!(browser.eval("[$('video').src, $('video').buffered.length]"), json!([source, 1]));
    site.cluster.start_all();

    // The browser's player is loaded again at the same place.
    browser.act("label:has([value=media])", "click", json!({}));
    browser.until("$('video').src.includes('/media/') && $('video').played.length");
    let place = browser.eval("$('video').currentTime").as_f64().unwrap();
    let port = browser.eval("Number(new URL($('video').src).port)");
    site.cluster.kill(NODES.into_iter().find(|node| port == site.cluster.port(*node)).unwrap());
    browser.until(&format!("new URL($('video').src).port != {port} && $('video').played.length"));
    assert!(browser.eval("$('video').played.start(0)").as_f64().unwrap() >= place - 0.1);

    // HLS cannot carry Vorbis, so the page plays the file.
    browser.visit(&format!("{page}/watch/sound.ogg"));
    browser.until("$('video')?.src.includes('/media/sound.ogg') && $('video').currentTime > 0.5");
    assert_eq!(browser.eval("[$('[value=media]').checked, $('dialog[open]')]"), json!([true, null]));
}

//! A gateway behind a reverse proxy.

use cadmus_media::sample_clip;

use crate::harness::Cluster;
use crate::viewers::{streams, upload};

#[test]
fn whatever_is_played_tells_a_proxy_not_to_buffer_it() {
    let cluster = Cluster::unmeasured(1, &[]);
    upload(&cluster, "/film", sample_clip());
    for target in ["/media/film", "/media/film?start=2", "/hls/film/master.m3u8", "/hls/film/main-0.m4s"] {
        let (head, _) = cluster.request(1, "GET", target).open().unwrap();
        assert_eq!((head.status, head.header("X-Accel-Buffering")), (200, Some("no")), "{target}");
    }
}

#[test]
fn a_viewer_has_the_address_that_a_trusted_proxy_forwards_and_no_other() {
    for (trusted, viewings, is_logged) in [("127.0.0.0/8", 2, true), ("192.0.2.0/24", 3, false)] {
        let mut cluster = Cluster::init(1, &[]);
        let gateway = format!("[gateway]\ntrusted_proxies = ['{trusted}', '10.0.0.0/8']");
        cluster.edit(&Cluster::config_of(1), |text| text.replace("[gateway]", &gateway));
        cluster.start_all();
        upload(&cluster, "/film", sample_clip());
        // The first two are one viewer, who comes through different proxies and lies about its address once.
        for (name, value) in [
            ("X-Forwarded-For", "198.51.100.9, 203.0.113.1, 10.0.0.1"),
            ("X-Forwarded-For", "::ffff:203.0.113.1, 10.0.0.2"),
            ("Forwarded", "for=\"[2001:db8::7]:4711\""),
        ] {
            let response = cluster.request(1, "GET", "/hls/film/main.m3u8").header(name, value).send();
            assert_eq!(response.status, 200);
        }
        assert_eq!(streams(&cluster), viewings, "{trusted}");
        let log = cluster.stop(1).stderr;
        for viewer in ["203.0.113.1", "2001:db8::7"] {
            assert_eq!(log.contains(&format!("peer={viewer} proxy=127.0.0.1:")), is_logged, "{log}");
        }
        assert!(!log.contains("198.51.100.9"), "{log}");
    }
}

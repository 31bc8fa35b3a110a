//! A gateway behind a reverse proxy.

use cadmus_media::sample_clip;

use crate::harness::Cluster;
use crate::viewers::upload;

#[test]
fn whatever_is_played_tells_a_proxy_not_to_buffer_it() {
    let cluster = Cluster::unmeasured(1, &[]);
    upload(&cluster, "/film", sample_clip());
    for target in ["/media/film", "/media/film?start=2", "/hls/film/master.m3u8", "/hls/film/main-0.m4s"] {
        let (head, _) = cluster.request(1, "GET", target).open().unwrap();
        assert_eq!((head.status, head.header("X-Accel-Buffering")), (200, Some("no")), "{target}");
    }
}

//! HLS through the gateway: what ffmpeg decodes from it, and how its viewers are admitted.

use std::fs;
use std::io::Cursor;
use std::time::Duration;

use cadmus_media::synthetic::{Frame, Movie, steady};
use cadmus_protocol::BitRate;

use crate::harness::{Cluster, Response, assert_same, shared_media, wait_for};
use crate::viewers::{self, Playout, RATE, admitted, assert_refused, ffmpeg, fill, streams, upload, uris};

/// A film with two sound tracks, which therefore have playlists of their own.
fn film(video: &[Frame]) -> Vec<u8> {
    let sound = steady(BitRate(48_000), video.last().unwrap().decode);
    Movie::new(video).audio(&sound).audio(&sound).build()
}

fn frames(seconds: u64) -> Vec<Frame> {
    steady(RATE, Duration::from_secs(seconds))
}

/// The length and the URI of each segment of a media playlist.
pub(crate) fn segments(playlist: &str) -> Vec<(Duration, String)> {
    let segment = |entry: &str| {
        let (seconds, rest) = entry.split_once(",\n").unwrap();
        (Duration::from_secs_f64(seconds.parse().unwrap()), rest.lines().next().unwrap().to_owned())
    };
    playlist.split("#EXTINF:").skip(1).map(segment).collect()
}

/// A player that has opened `/film`, with the segments of its video and of its first sound track.
struct Player<'a> {
    cluster: &'a Cluster,
    video: Vec<(Duration, String)>,
    sound: Vec<(Duration, String)>,
}

impl<'a> Player<'a> {
    fn open(cluster: &'a Cluster, query: &str) -> Result<Self, Response> {
        let master = cluster.get(1, &format!("/hls/film/master.m3u8{query}"));
        if master.status != 200 {
            return Err(master);
        }
        let master = master.text();
        let mut player = Self { cluster, video: Vec::new(), sound: Vec::new() };
        let mut own = uris(&master);
        // The redundant variants are for a player whose gateway fails.
        own.retain(|uri| !uri.starts_with("http") && !uri.ends_with("&again"));
        let playlist = |place: usize| segments(&String::from_utf8(player.fetch(own[place])).unwrap());
        (player.video, player.sound) = (playlist(0), playlist(1));
        Ok(player)
    }

    #[track_caller]
    fn admitted(cluster: &'a Cluster, query: &str) -> Self {
        Self::open(cluster, query).unwrap_or_else(|refusal| panic!("{}", refusal.text()))
    }

    #[track_caller]
    fn fetch(&self, uri: &str) -> Vec<u8> {
        let response = self.cluster.get(1, &format!("/hls/film/{uri}"));
        assert_eq!(response.status, 200, "{uri}: {}", response.text());
        response.body
    }

    /// Fetches the video and the sound of each stretch in turn, and yields its length.
    fn stretches(&self) -> impl Iterator<Item = Duration> {
        self.video.iter().zip(&self.sound).map(|((length, video), (_, sound))| {
            self.fetch(video);
            self.fetch(sound);
            *length
        })
    }

    /// Plays to the end. The result is how long it stood still.
    fn play(&self) -> Duration {
        let mut playout = Playout::default();
        self.stretches().for_each(|length| playout.receive(length));
        playout.stalled
    }
}

#[test]
fn all_playlists_and_segments_of_a_viewer_take_one_admission_which_the_last_segment_frees() {
    let cluster = Cluster::serve(&[]);
    upload(&cluster, "/film", &film(&frames(20)));
    assert_eq!(cluster.request(1, "HEAD", "/hls/film/master.m3u8").send().status, 200);
    let player = Player::admitted(&cluster, "");
    assert_eq!(player.stretches().count(), 10);
    assert_eq!(admitted(&cluster), 1);
    wait_for("the slot to come back", || (streams(&cluster) == 0).then_some(()));
}

#[test]
fn a_segment_is_the_same_in_any_order_by_any_range_and_holds_the_stored_frames() {
    let cluster = Cluster::serve(&[]);
    let frames = frames(30);
    let film = Movie::new(&frames).audio(steady(BitRate(48_000), Duration::from_secs(30))).build();
    upload(&cluster, "/film", &film);
    let get = |uri: &str| cluster.request(1, "GET", &format!("/hls/film/{uri}"));
    let playlist = get(uris(&get("master.m3u8").send().text())[0]).send().text();
    let segments = segments(&playlist);
    let in_order: Vec<_> = segments.iter().map(|(_, uri)| get(uri).send().body).collect();
    let index = cadmus_media::inspect(&mut Cursor::new(&film), None).unwrap().index.unwrap();
    for number in [9, 2, 3, 14, 0] {
        let segment = &in_order[number];
        let request = get(&segments[number].1);
        assert_same(&request.send().body, segment, "a segment after a seek");
        assert_same(
            &request.header("Range", "bytes=100-300099").send().body,
            &segment[100..300_100],
            "a range",
        );
        let mut rest = &segment[..];
        for frame in &index.tracks[0].samples[number * 50..][..50] {
            let stored = &film[frame.offset as usize..][..frame.size as usize];
            let at =
                rest.windows(stored.len()).position(|found| found == stored).expect("a frame is missing");
            rest = &rest[at + stored.len()..];
        }
    }
}

#[test]
fn what_cannot_be_packaged_is_answered_with_the_reason() {
    let cluster = Cluster::serve(&[]);
    upload(&cluster, "/film", &film(&frames(10)));
    upload(&cluster, "/notes", b"plain text");
    for (target, status, reason) in [
        ("notes/master.m3u8", 415, "/media"),
        ("missing/master.m3u8", 404, "no such path"),
        ("film/main-99.m4s", 404, "no such playlist or segment"),
        ("film/master.m3u8?start=1h", 400, "a clip must start before"),
        ("film/master.m3u8?end=soon", 400, "is not a time"),
    ] {
        let response = cluster.get(1, &format!("/hls/{target}"));
        assert!(
            response.status == status && response.text().contains(reason),
            "{target}: {}",
            response.text()
        );
    }
    let clip = Player::admitted(&cluster, "?start=4&end=8");
    assert_eq!(clip.stretches().sum::<Duration>(), Duration::from_secs(4));
    assert_eq!(cluster.get(1, "/hls/film/main-0.m4s?r=1").status, 410);
}

#[test]
fn a_clip_that_starts_on_a_key_frame_at_a_fraction_of_a_second_starts_there() {
    // In floating point, 1 + 0.36 is a little less than 1.36.
    let cluster = Cluster::serve(&[]);
    let start = Duration::from_millis(1360);
    let mut frames = frames(6);
    frames.iter_mut().for_each(|frame| frame.key |= frame.decode == start);
    upload(&cluster, "/film", &film(&frames));
    let clip = Player::admitted(&cluster, "?start=1.36&end=4");
    assert_eq!(clip.stretches().sum::<Duration>().as_millis(), 4000 - 1360);
}

#[test]
fn on_a_full_link_the_master_playlist_is_refused_while_a_viewer_goes_on() {
    let cluster = viewers::serve_film(&film(&frames(100)), "20Mbit");
    let player = Player::admitted(&cluster, "");
    let _crowd = fill(&cluster, "/media/film");
    assert_refused(&cluster.get(1, "/hls/film/master.m3u8"));
    let probe = cluster.request(1, "GET", "/hls/film/master.m3u8").header("Range", "bytes=0-1");
    assert_eq!(probe.send().text(), "#E");
    assert_eq!(player.stretches().next(), Some(Duration::from_secs(2)));
}

#[test]
#[ignore = "needs a machine that is otherwise idle"]
fn long_at_twice_capacity_those_admitted_never_wait_for_a_segment_and_the_rest_get_503() {
    // Segments of 2, 2, 2 and then 8 s, as scene cuts make them.
    let mut frames = frames(42);
    frames.iter_mut().for_each(|frame| frame.key &= frame.decode.as_secs() % 14 <= 6);
    let cluster = Cluster::serve(&["--link-rate", viewers::LINK]);
    upload(&cluster, "/film", &film(&frames));
    viewers::overload(|| Ok(Player::open(&cluster, "")?.play()));
}

#[test]
#[ignore = "needs a machine that is otherwise idle"]
fn long_viewers_play_through_the_loss_of_a_storage_node() {
    viewers::lose_a_node(&film(&frames(30)), |cluster| Ok(Player::open(cluster, "")?.play()));
}

/// A decoded frame: its time in seconds, and its checksum.
type Decoded = (f64, String);

/// The frames that ffmpeg decodes from the first video and the first sound of `input`.
fn decode(cluster: &Cluster, input: &str) -> Vec<Vec<Decoded>> {
    let output = "-map 0:v:0? -map 0:a:0? -fps_mode passthrough -enc_time_base 1/90000 -f framecrc -";
    let listing = String::from_utf8(ffmpeg(cluster, &format!("-i {input} {output}"))).unwrap();
    let stream = |(number, _)| {
        let prefix = format!("{number},");
        let frames = listing.lines().filter(|line| line.starts_with(&prefix)).map(|line| {
            let fields: Vec<_> = line.split(',').map(str::trim).collect();
            (fields[2].parse::<f64>().unwrap() / 90_000.0, fields[5].to_owned())
        });
        frames.collect()
    };
    listing.lines().filter(|line| line.starts_with("#tb")).enumerate().map(stream).collect()
}

/// Asserts that HLS gives the frames of the file `name`, with the sound as far from the picture as it is there.
fn assert_same_through_hls(cluster: &Cluster, name: &str) {
    let packaged = decode(cluster, &format!("http://127.0.0.1:{}/hls/{name}/master.m3u8", cluster.port(1)));
    let original = decode(cluster, name);
    assert_eq!(packaged.len(), original.len(), "{name}");
    // Only a file can say how much of its first and last frames to trim. A still or silent run fits in many places.
    let shifts = |(expected, found): (&Vec<Decoded>, &Vec<Decoded>)| -> Vec<f64> {
        let inner = &expected[1..expected.len() - 1];
        let is_inner = |run: &&[Decoded]| run.iter().zip(inner).all(|(one, other)| one.1 == other.1);
        found.windows(inner.len()).filter(is_inner).map(|run| run[0].0 - inner[0].0).collect()
    };
    let shifts: Vec<_> = original.iter().zip(&packaged).map(shifts).collect();
    let suits_all =
        |shift: &f64| shifts.iter().all(|each| each.iter().any(|other| (shift - other).abs() < 0.003));
    assert!(shifts[0].iter().any(suits_all), "{name}: {shifts:?}");
}

#[test]
#[ignore = "needs ffmpeg and ../shared"]
fn long_ffmpeg_decodes_the_same_frames_from_hls_as_from_every_file_that_it_can_carry() {
    let cluster = Cluster::serve(&[]);
    let mut refused = Vec::new();
    for file in shared_media() {
        let name = file.file_name().unwrap().to_str().unwrap();
        let bytes = fs::read(&file).unwrap();
        cluster.write(name, &bytes);
        upload(&cluster, &format!("/{name}"), &bytes);
        match cluster.request(1, "HEAD", &format!("/hls/{name}/master.m3u8")).send().status {
            415 => refused.push(name.to_owned()),
            _ => assert_same_through_hls(&cluster, name),
        }
    }
    let mpeg_2_pcm_and_vorbis = ["exo_bbb_2500ms.ts", "exo_bbb_2ch_44kHz.wav", "exo_bear_vorbis.ogg"];
    let avi_flv_pcm_and_vp8 =
        ["exo_sample.avi", "exo_sample.flv", "exo_sowt-with-video.mov", "tsebml_chrome52.webm"];
    assert_eq!(refused, [&mpeg_2_pcm_and_vorbis[..], &avi_flv_pcm_and_vp8].concat());
}

#[test]
#[ignore = "needs ffmpeg"]
fn ffmpeg_plays_alternate_sound_and_subtitles_and_seeks_in_the_file() {
    let cluster = Cluster::serve(&[]);
    cluster.write("words.srt", "1\n00:00:05,000 --> 00:00:06,000\nGood evening\n");
    let sources =
        "-f lavfi -i testsrc2=s=320x240:d=30 -f lavfi -i aevalsrc=sin(60*t*(t+9))/4:d=30 -i words.srt";
    let tracks = "-map 0 -map 1 -map 1 -map 2 -preset ultrafast -g 50 -c:s mov_text -af asetpts=PTS+0.7/TB";
    ffmpeg(&cluster, &format!("{sources} {tracks} film.mp4"));
    upload(&cluster, "/film.mp4", &cluster.read("film.mp4"));
    assert_same_through_hls(&cluster, "film.mp4");

    let get = |uri: &str| cluster.get(1, &format!("/hls/film.mp4/{uri}")).text();
    let master = get("master.m3u8");
    let subtitles = get(uris(&master).into_iter().find(|uri| uri.starts_with("text")).unwrap());
    assert!(
        uris(&subtitles)
            .into_iter()
            .map(get)
            .any(|cues| cues.starts_with("WEBVTT") && cues.contains("Good evening"))
    );

    let from_20_s = |input: &str| ffmpeg(&cluster, &format!("-ss 20 -i {input} -an -f framecrc -"));
    assert_eq!(
        from_20_s(&format!("http://127.0.0.1:{}/media/film.mp4", cluster.port(1))),
        from_20_s("film.mp4")
    );
}

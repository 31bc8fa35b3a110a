//! Play controls: what they give, how soon, and that they cost other viewers nothing.

mod scans;
mod seeks;

use std::io::Cursor;
use std::time::Duration;

use cadmus::protocol::{BitRate, ByteSize, Copies};
use cadmus::{Entry, Error, Motion, Player, PlayerOptions, PlayerState, PutOptions};
use cadmus_media::synthetic::{self, Frame};
use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::crowd::{Crowd, Title, nothing_is_reserved, seconds, usage};
use crate::harness::{Builder, Cluster, Visitor, assert_same, wait_for};

/// The rate of a [`Film`], and of the titles that others watch beside it.
const RATE: BitRate = BitRate(128 * 1024);
const FRAME_TIME: Duration = Duration::from_millis(200);
/// The frames in a second, of which the first is a key frame.
pub(crate) const GROUP: usize = 5;

/// An MP4 whose frames are noise, by which they can be told apart.
pub(crate) struct Film {
    pub(crate) entry: Entry,
    frames: Vec<Vec<u8>>,
}

impl Film {
    pub(crate) async fn put(client: &Visitor, name: &str, length: u32, key_frames: bool) -> Self {
        let size = RATE.size_in(FRAME_TIME).0 as u32;
        let frame = |number| Frame { decode: FRAME_TIME * number, size, key: number % GROUP as u32 == 0 };
        let file = synthetic::mp4(&Vec::from_iter((0..length * GROUP as u32).map(frame)), 7);
        let entry = client.put_with(name, &file, PutOptions { key_frames, ..PutOptions::default() }).await;
        Self { entry, frames: samples(&file).into_iter().map(|(_, bytes)| bytes).collect() }
    }

    pub(crate) async fn player(
        &self,
        client: &Visitor,
        start: u64,
        motion: Motion,
    ) -> cadmus::Result<Player> {
        let lead = Some(Duration::from_millis(300));
        client
            .player_of(
                &self.entry,
                PlayerOptions { start: seconds(start), motion, lead, ..PlayerOptions::default() },
            )
            .await
    }

    /// The number of each frame in `stream`. One that is not the film's panics.
    pub(crate) fn numbers(&self, stream: &[u8]) -> Vec<usize> {
        let number =
            |(_, bytes): (Duration, Vec<u8>)| self.frames.iter().position(|frame| *frame == bytes).unwrap();
        samples(stream).into_iter().map(number).collect()
    }
}

/// When each frame of an MP4 is shown, and its bytes.
fn samples(file: &[u8]) -> Vec<(Duration, Vec<u8>)> {
    let index = cadmus_media::inspect(&mut Cursor::new(file), None).unwrap().index.unwrap();
    let track = index.lead().unwrap();
    let bytes = |offset: u64, size: u32| file[offset as usize..][..size as usize].to_vec();
    track
        .samples
        .iter()
        .map(|at| (track.time(at.presentation).since_start(), bytes(at.offset, at.size)))
        .collect()
}

pub(crate) fn play(speed: &str) -> Motion {
    Motion::Play(speed.parse().unwrap())
}

pub(crate) fn scan(velocity: &str) -> Motion {
    Motion::Scan(velocity.parse().unwrap())
}

/// Adds the player's output to `stream` for `time`, or until there is none. A new stream replaces what was there.
pub(crate) async fn watch(player: &mut Player, stream: &mut Vec<u8>, time: Duration) {
    let until = Instant::now() + time;
    while let Ok(output) = tokio::time::timeout_at(until, player.next()).await {
        let Some(output) = output.unwrap() else { return };
        if output.begins {
            stream.clear();
        }
        stream.extend(output.data);
    }
}

pub(crate) async fn rest_of(player: &mut Player) -> Vec<u8> {
    let mut stream = Vec::new();
    watch(player, &mut stream, seconds(3600)).await;
    assert_eq!((player.state(), player.report().late_blocks), (PlayerState::Ended, 0));
    stream
}

async fn sent_blocks(cluster: &Cluster, client: &Visitor) -> u64 {
    let usages = join_all(cluster.nodes().into_iter().map(|node| usage(client, node))).await;
    usages.iter().map(|usage| usage.counters.sent_blocks).sum()
}

/// Nodes whose buffers take `kib` in a cycle. A film's block has 20 KiB, and a title's 16.
fn with_buffers(nodes: u32, kib: u64) -> Builder {
    Cluster::of(nodes).configure(move |config| config.disks[0].buffer = ByteSize::kib(kib))
}

#[test]
fn no_frame_is_lost_or_repeated_across_pauses_steps_stops_and_changes_of_speed() {
    Cluster::of(3).run(1, async |cluster| {
        let client = cluster.client().await;
        let film = Film::put(&client, "/film", 90, false).await;
        let mut player = film.player(&client, 10, play("1")).await.unwrap();
        let mut stream = Vec::new();
        for (speed, crossed) in [("1", 4.0), ("4", 16.0), ("0.25", 1.0), ("1", 4.0)] {
            let before = player.position();
            player.set_motion(play(speed)).await.unwrap();
            watch(&mut player, &mut stream, seconds(4)).await;
            let moved = (player.position() - before).as_secs_f64();
            assert!((moved - crossed).abs() < 0.7 + crossed / 8.0, "{moved} s at {speed}");
            assert_eq!(client.status().await.unwrap().streams(), 1);
        }
        assert!(player.buffer().time >= seconds(2), "{:?}", player.buffer());

        player.pause().await.unwrap();
        let sent = sent_blocks(cluster, &client).await;
        sleep(seconds(20)).await;
        assert!(player.next().await.unwrap().is_none());
        // That is more than the buffer holds.
        for _ in 0..15 * GROUP {
            let shown = film.numbers(&stream).len();
            stream.extend(player.step().await.unwrap().unwrap().data);
            assert_eq!(film.numbers(&stream).len(), shown + 1);
        }
        assert_eq!(sent_blocks(cluster, &client).await, sent);
        player.resume().await.unwrap();
        watch(&mut player, &mut stream, seconds(3)).await;
        player.pause().await.unwrap();
        player.resume().await.unwrap();
        watch(&mut player, &mut stream, seconds(3)).await;

        player.stop().await.unwrap();
        assert!(nothing_is_reserved(&client).await);
        player.resume().await.unwrap();
        watch(&mut player, &mut stream, seconds(90)).await;
        assert_eq!(film.numbers(&stream), Vec::from_iter(10 * GROUP..90 * GROUP));
        assert_eq!((player.state(), player.report().late_blocks), (PlayerState::Ended, 0));
        assert!(nothing_is_reserved(&client).await);
    });
}

#[test]
fn a_seek_begins_a_stream_at_the_key_frame_before_and_stop_and_return_at_the_first() {
    Cluster::of(2).run(2, async |cluster| {
        let client = cluster.client().await;
        let film = Film::put(&client, "/film", 40, false).await;
        let mut player = film.player(&client, 0, scan("4")).await.unwrap();
        player.play_from(Duration::from_millis(33_900), play("1")).await.unwrap();
        assert_eq!(film.numbers(&rest_of(&mut player).await), Vec::from_iter(33 * GROUP..40 * GROUP));

        player.stop_and_return().await.unwrap();
        assert_eq!(film.numbers(&player.step().await.unwrap().unwrap().data), [0]);
        player.seek(Duration::from_millis(20_100)).await.unwrap();
        assert_eq!((player.state(), player.position()), (PlayerState::Stopped, seconds(20)));
        assert!(nothing_is_reserved(&client).await);
        player.resume().await.unwrap();
        assert!(matches!(player.seek(seconds(41)).await, Err(Error::Invalid(_))));
        assert_eq!(film.numbers(&rest_of(&mut player).await), Vec::from_iter(20 * GROUP..40 * GROUP));
    });
}

#[test]
fn a_refused_control_leaves_the_stream_as_it_was() {
    with_buffers(1, 40).run(5, async |cluster| {
        let client = cluster.client().await;
        let film = Film::put(&client, "/film", 60, false).await;
        let other = Title::put(&client, "/other", RATE, seconds(70), Copies::One).await;
        let mut player = film.player(&client, 0, play("1")).await.unwrap();
        let mut stream = Vec::new();
        let crowd = Crowd::full(&client, &[other]).await;
        watch(&mut player, &mut stream, seconds(10)).await;

        let asked = Instant::now();
        let position = player.position();
        assert!(matches!(player.set_motion(play("2")).await, Err(Error::Refused(_))));
        assert!(matches!(player.play_from(seconds(3), play("8")).await, Err(Error::Refused(_))));
        assert!(player.set_motion(play("4")).now_or_never().is_none());
        assert!(matches!(player.next().await, Err(Error::Refused(_))));

        assert_eq!((player.state(), player.motion()), (PlayerState::Playing, play("1")));
        watch(&mut player, &mut stream, seconds(5)).await;
        assert!((player.position() - position).abs_diff(asked.elapsed()) < Duration::from_millis(700));
        watch(&mut player, &mut stream, seconds(60)).await;
        assert_eq!(film.numbers(&stream), Vec::from_iter(0..60 * GROUP));
        assert_eq!(player.report().late_blocks, 0);
        crowd.finish_without_a_stall().await;
    });
}

#[test]
fn slow_play_in_either_direction_keeps_newcomers_from_the_room_for_its_return() {
    for (seed, slow) in [(10, play("0.25")), (11, scan("-0.25"))] {
        Cluster::of(1).link(BitRate::mbit(2)).run(seed, async |cluster| {
            let client = cluster.client().await;
            let film = Film::put(&client, "/film", 60, false).await;
            let other = [Title::put(&client, "/other", RATE, seconds(70), Copies::One).await];
            let mut players = Vec::new();
            while let Ok(player) = film.player(&client, 30, play("1")).await {
                players.push(player);
            }
            for player in &mut players {
                player.set_motion(slow).await.unwrap();
            }
            sleep(seconds(3)).await;
            // A hold is of the mean, and the link was full at the peaks.
            let newcomers = Crowd::of(&client, &other, 20).await.admitted();
            let mut returned = 0;
            for player in &mut players {
                returned += usize::from(player.set_motion(play("1")).await.is_ok());
            }
            assert!(players.len() >= 8 && newcomers <= 1, "{newcomers} beside {}", players.len());
            assert!(returned > players.len() / 2, "{returned} of {}", players.len());
        });
    }
}

#[test]
fn at_half_load_99_in_100_seeks_and_resumes_give_data_within_200_ms() {
    Cluster::of(2).run(7, async |cluster| {
        let client = cluster.client().await;
        let film = Film::put(&client, "/film", 60, false).await;
        let titles = Title::put_many(&client, 2, RATE, seconds(75), Copies::Two).await;
        let mut admitted = Vec::new();
        while let Ok(playback) = titles[admitted.len() % 2].play(&client).await {
            admitted.push(playback);
        }
        let half = admitted.len() / 2;
        join_all(admitted.into_iter().map(cadmus::Playback::close)).await;
        let crowd = Crowd::of(&client, &titles, half).await;
        sleep(seconds(5)).await;

        let mut player = film.player(&client, 0, play("1")).await.unwrap();
        let mut waits = Vec::new();
        for round in 0..100 {
            watch(&mut player, &mut Vec::new(), Duration::from_millis(300 + cluster.world.random() % 400))
                .await;
            if round % 2 == 1 {
                player.pause().await.unwrap();
            }
            let asked = Instant::now();
            match round % 2 {
                0 => player.seek(seconds(cluster.world.random() % 45)).await.unwrap(),
                _ => player.resume().await.unwrap(),
            }
            player.next().await.unwrap().unwrap();
            waits.push(asked.elapsed());
        }
        waits.sort();
        assert!(waits[98] <= Duration::from_millis(200), "beside {half} streams: {:?}", &waits[49..]);
        crowd.finish_without_a_stall().await;
    });
}

/// Uses a control drawn from `random` every few seconds for `time`. Returns how many were granted and refused.
pub(crate) async fn fidget(
    mut player: Player,
    film: &Film,
    time: Duration,
    random: impl Fn(u64) -> u64,
) -> (u32, u32) {
    let until = Instant::now() + time;
    let mut stream = Vec::new();
    let mut counts = (0, 0);
    while Instant::now() < until {
        let wait = Duration::from_millis(200 + random(4000));
        tokio::join!(watch(&mut player, &mut stream, wait), sleep(wait));
        let place = seconds(random(player.duration().as_secs()));
        let choice = random(4) as usize;
        let outcome = match random(10) {
            0 => player.pause().await,
            1 | 2 => player.resume().await,
            3 | 4 => player.seek(place).await,
            5 => player.set_motion(play(["0.25", "0.5", "1", "2"][choice])).await,
            6 => player.set_motion(scan(["8", "-8", "32", "-0.5"][choice])).await,
            7 => player.play_from(place, play("1")).await,
            8 if choice == 0 => player.stop_and_return().await,
            8 if choice == 1 => player.stop().await,
            _ => player.step().await.map(|output| match output {
                Some(output) if output.begins => stream = output.data.into(),
                output => stream.extend(output.into_iter().flat_map(|output| output.data)),
            }),
        };
        match outcome {
            Ok(()) => counts.0 += 1,
            Err(Error::Refused(_)) => counts.1 += 1,
            Err(error) => panic!("{error}"),
        }
        if !stream.is_empty() {
            let numbers = film.numbers(&stream);
            let is_play = numbers.windows(2).all(|pair| pair[0] + 1 == pair[1]);
            assert!(
                numbers[0].is_multiple_of(GROUP)
                    && (is_play || numbers.iter().all(|number| number % GROUP == 0)),
                "{numbers:?}"
            );
        }
    }
    assert_eq!(player.report().late_blocks, 0);
    counts
}

#[test]
fn at_full_load_a_third_using_random_controls_make_no_block_late_and_return_every_reservation() {
    Cluster::of(3).emulate(cadmus_storage::DiskModel::St12550n).run(8, async |cluster| {
        let client = cluster.client().await;
        let films = [
            Film::put(&client, "/plain", 120, false).await,
            Film::put(&client, "/companion", 120, true).await,
        ];
        let titles = Title::put_many(&client, 3, RATE, seconds(60), Copies::Two).await;
        let mut crowd = Crowd::default();
        let mut players = Vec::new();
        for turn in 0.. {
            for title in [&titles[2 * turn % 3], &titles[(2 * turn + 1) % 3]] {
                crowd.add(&client, title).await;
            }
            let film = &films[turn % 2];
            players
                .extend(film.player(&client, turn as u64 % 60, play("1")).await.map(|player| (player, film)));
            if crowd.refusals.len() >= titles.len() {
                break;
            }
        }
        assert!(
            players.len() >= 5 && players.len() * 2 + 3 >= crowd.admitted(),
            "{} beside {}",
            players.len(),
            crowd.admitted()
        );

        let random = |bound| cluster.world.random() % bound;
        let counts =
            join_all(players.into_iter().map(|(player, film)| fidget(player, film, seconds(55), random)))
                .await;
        let (granted, refused) =
            counts.iter().fold((0, 0), |sum, counts| (sum.0 + counts.0, sum.1 + counts.1));
        assert!(granted > 100, "{granted} granted and {refused} refused");
        crowd.finish_without_a_stall().await;
        let asked = Instant::now();
        wait_for("the reservations", async || nothing_is_reserved(&client).await.then_some(())).await;
        assert!(asked.elapsed() < seconds(1), "they were left to their leases");
    });
}

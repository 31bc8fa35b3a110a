//! Real players, and how much each stood still or left out.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Read;
use std::path::Path;
use std::process::Command;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::fs::{CWD, Mode, mkfifoat};
use tempfile::TempDir;

use super::site::{BUFFER, FILM, FRAME_SIZE, FRAME_TIME, Site};
use crate::browser::{Browser, another_site};
use crate::harness::{Process, wait_for};
use crate::viewers::{Playout, ffmpeg};

/// A player's position is read to a frame, at either end, and on a clock of its own.
const READING_ERROR: Duration = Duration::from_millis(300);
/// The settings that the manual advises.
const HLS_JS_SETTINGS: &str = "{ maxMaxBufferLength: 30, fragLoadPolicy: { default: {
    ...Hls.DefaultConfig.fragLoadPolicy.default, maxLoadTimeMs: 15000, timeoutRetry: null } } }";

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Loss {
    stalled: Duration,
    skipped: Duration,
}

impl Loss {
    /// That of a player that has gone forward by `advanced` in the time `elapsed`, and `skipped` some of it.
    fn of(elapsed: Duration, advanced: Duration, skipped: Duration) -> Self {
        let stalled = (elapsed + skipped).saturating_sub(advanced);
        Self { stalled: if stalled > READING_ERROR { stalled } else { Duration::ZERO }, skipped }
    }
}

pub(super) trait Player {
    fn finish(self: Box<Self>) -> Loss;
}

/// A video element in Chromium.
pub(super) struct Tab {
    pub(super) browser: Browser,
}

impl Tab {
    pub(super) fn page(port: u16) -> Self {
        let browser = Browser::start();
        browser.visit(&format!("http://127.0.0.1:{port}/#/watch{FILM}"));
        Self::watch(browser)
    }

    pub(super) fn hls_js(url: &str) -> Self {
        let path =
            std::env::var("CADMUS_HLS_JS").expect("CADMUS_HLS_JS must name hls.min.js; see .ci/common");
        let browser = Browser::start();
        browser.visit(&another_site());
        browser.eval(&format!("void (0, eval)({})", serde_json::json!(fs::read_to_string(path).unwrap())));
        browser.eval(&format!(
            "void (() => {{
                const video = Object.assign(document.createElement('video'), {{ autoplay: true }});
                document.body.append(video);
                const hls = new Hls({HLS_JS_SETTINGS});
                hls.on(Hls.Events.ERROR, (_, error) => console.warn(error.details, error.fatal, error.frag?.url));
                hls.attachMedia(video);
                hls.loadSource({url:?});
            }})()"
        ));
        Self::watch(browser)
    }

    /// Waits until the video in `browser` plays, and measures from then.
    pub(super) fn watch(browser: Browser) -> Self {
        browser.until("$('video')?.currentTime > 0.5");
        browser.eval("window.began = [performance.now() / 1000, $('video').currentTime]");
        Self { browser }
    }

    /// Waits until it holds two segments more than it does now.
    pub(super) fn wait_for_more(&self) {
        let end = "$('video').buffered.end($('video').buffered.length - 1)";
        self.browser.until(&format!("{end} > {} + 4", self.browser.eval(end)));
    }
}

impl Player for Tab {
    fn finish(self: Box<Self>) -> Loss {
        let times = self.browser.eval(
            "[performance.now() / 1000 - began[0], $('video').currentTime - began[1],
              Array.from({ length: $('video').played.length - 1 })
                .reduce((gaps, _, at) => gaps + $('video').played.start(at + 1) - $('video').played.end(at), 0)]",
        );
        let [elapsed, advanced, skipped] =
            [0, 1, 2].map(|at| Duration::from_secs_f64(times[at].as_f64().unwrap()));
        Loss::of(elapsed, advanced, skipped)
    }
}

/// mpv with no window, which prints its position at each frame.
pub(super) struct Mpv {
    process: Process,
    began: (Instant, Duration),
}

impl Mpv {
    pub(super) fn start(url: &str) -> Self {
        let mut command = Command::new("mpv");
        command.args(["--no-config", "--ytdl=no", "--vo=null", "--ao=null", "--input-terminal=no"]);
        // With its usual cache it would soon hold the whole film, and need no gateway.
        command.args(["--cache-secs=30", "--term-status-msg=<${=time-pos}>", url]).env("no_proxy", "*");
        let process = Process::spawn(command);
        let position = wait_for("mpv", || positions(&process).pop().filter(|at| *at > 5 * FRAME_TIME));
        Self { process, began: (Instant::now(), position) }
    }
}

fn positions(mpv: &Process) -> Vec<Duration> {
    let seconds = |text: &str| Duration::try_from_secs_f64(text.split_once('>')?.0.parse().ok()?).ok();
    mpv.log().split('<').filter_map(seconds).collect()
}

impl Player for Mpv {
    fn finish(self: Box<Self>) -> Loss {
        let (began, first) = self.began;
        let positions = positions(&self.process);
        let steps = positions.windows(2).map(|pair| pair[1].saturating_sub(pair[0]));
        let skipped = steps.filter(|step| *step > 5 * FRAME_TIME).sum();
        Loss::of(began.elapsed(), positions[positions.len() - 1] - first, skipped)
    }
}

/// A program that writes decoded frames to a pipe, from which they are played out.
pub(super) struct Decoder {
    process: Process,
    screen: JoinHandle<(Playout, Duration)>,
    _folder: TempDir,
}

impl Decoder {
    pub(super) fn ffmpeg(site: &Site, url: &str) -> Self {
        Self::start(site, |pipe| {
            let mut command = Command::new("ffmpeg");
            command.args(["-nostdin", "-y", "-v", "warning", "-threads", "1", "-reconnect", "1", "-i", url]);
            command.args(["-fps_mode", "passthrough", "-f", "rawvideo"]).arg(pipe).env("no_proxy", "*");
            command
        })
    }

    pub(super) fn start(site: &Site, command: impl FnOnce(&Path) -> Command) -> Self {
        let film = ffmpeg(&site.cluster, &format!("-threads 1 -i .{FILM} -f rawvideo -"));
        let folder = tempfile::tempdir().unwrap();
        let pipe = folder.path().join("frames");
        mkfifoat(CWD, &pipe, Mode::RUSR | Mode::WUSR).unwrap();
        let process = Process::spawn(command(&pipe));
        let opening = thread::spawn(move || File::open(pipe).unwrap());
        wait_for("the decoder's first frame", || opening.is_finished().then_some(()));
        let frames = opening.join().unwrap();
        Self { process, screen: thread::spawn(move || show(frames, &film)), _folder: folder }
    }
}

/// Plays `frames` out until they end, and tells how much was left out. Any that is not one of `film` counts as such.
fn show(mut frames: File, film: &[u8]) -> (Playout, Duration) {
    let numbers: HashMap<&[u8], u32> = film.chunks(FRAME_SIZE).zip(0..).collect();
    assert_eq!(numbers.len(), film.len() / FRAME_SIZE, "the film's frames must all differ");
    let mut playout = Playout::holding(BUFFER);
    let mut skipped = Duration::ZERO;
    let mut expected = 0;
    let mut frame = [0; FRAME_SIZE];
    while frames.read_exact(&mut frame).is_ok() {
        if let Some(number) = numbers.get(&frame[..]).filter(|number| **number >= expected) {
            skipped += FRAME_TIME * (number - expected);
            expected = number + 1;
            playout.receive(FRAME_TIME);
        }
    }
    assert!(expected > 0, "no frame of the film was decoded");
    (playout, skipped)
}

impl Player for Decoder {
    fn finish(self: Box<Self>) -> Loss {
        eprint!("{}", self.process.log());
        drop(self.process);
        let (mut playout, skipped) = self.screen.join().unwrap();
        // One that has given up has stood still ever since its last frame.
        playout.receive(Duration::ZERO);
        Loss { stalled: playout.stalled, skipped }
    }
}

//! A player with a key for each control, which shows its buffer and position and feeds mpv or ffplay.
//!
//! ```sh
//! cargo run --example terminal -- cadmus-data/client.toml /sample.mp4
//! ```

use std::io::{self, IsTerminal, Read, Write};
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use bytes::Bytes;
use cadmus::config::ClientFile;
use cadmus::{Client, Motion, Output, Player, PlayerOptions, PlayerState};
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

const KEYS: &str = "\
space pause, resume   left, right 10 s   down, up 1 min   . next frame   [ ] slower, faster   n normal
f fast forward   r rewind   b slowly backwards   s stop   0 stop and return   q quit";
/// What the decoder is given ahead of time. It plays that out after a pause.
const LEAD: Duration = Duration::from_millis(400);

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [config, path] = arguments.as_slice() else { bail!("usage: terminal CLIENT.toml PATH") };
    ensure!(io::stdin().is_terminal(), "the keys must come from a terminal");

    let client = Client::connect(ClientFile::load(Path::new(config))?.client).await?;
    let options = PlayerOptions { lead: Some(LEAD), ..PlayerOptions::default() };
    let player = client.player(&path.parse()?, options).await?;
    let mut deck = Deck { player, decoder: None, notice: String::new() };
    let outcome = deck.run().await;
    deck.player.close().await;
    client.close().await;
    outcome
}

struct Deck {
    player: Player,
    decoder: Option<Decoder>,
    /// Why the last control did nothing.
    notice: String,
}

impl Deck {
    async fn run(&mut self) -> anyhow::Result<()> {
        let _terminal = Terminal::take()?;
        let mut keys = read_keys();
        let mut redraws = tokio::time::interval(Duration::from_millis(200));
        let mut terminate = signal(SignalKind::terminate())?;
        println!("{KEYS}");
        loop {
            let has_room = self.decoder.as_ref().is_none_or(Decoder::has_room);
            tokio::select! {
                biased;
                _ = terminate.recv() => return Ok(()),
                key = keys.recv() => match key {
                    None | Some(Key::Plain(b'q' | 3 | 4)) => return Ok(()),
                    // A control that is refused changes nothing, so it only needs showing.
                    Some(key) => self.notice = self.press(key).await.err().map(|error| error.to_string()).unwrap_or_default(),
                },
                output = self.player.next(), if has_room && self.player.state() == PlayerState::Playing => self.show(output?)?,
                _ = redraws.tick() => {}
            }
            if let Some(status) = self.decoder.as_mut().and_then(Decoder::closed_early) {
                ensure!(status.success(), "the decoder failed ({status})");
                return Ok(());
            }
            self.draw()?;
        }
    }

    async fn press(&mut self, key: Key) -> anyhow::Result<()> {
        let player = &mut self.player;
        let position = player.position();
        let seconds = Duration::from_secs;
        let (play, scan) = match player.motion() {
            Motion::Play(speed) => (u32::from(speed), 0),
            Motion::Scan(velocity) => (1000, i32::from(velocity)),
        };
        let scan_at = |thousandths: i32| thousandths.try_into().map(Motion::Scan);
        // ffplay takes its speed only as it starts, so each change begins a new stream. `set_motion` would not.
        let motion = match key {
            Key::Plain(b' ') if player.state() == PlayerState::Playing => return Ok(player.pause().await?),
            Key::Plain(b' ') => return Ok(player.resume().await?),
            Key::Plain(b's') => return Ok(player.stop().await?),
            Key::Plain(b'0') => return Ok(player.stop_and_return().await?),
            Key::Plain(b'.') => return self.step().await,
            Key::Left => return self.seek(position.saturating_sub(seconds(10))).await,
            Key::Right => return self.seek(position + seconds(10)).await,
            Key::Down => return self.seek(position.saturating_sub(seconds(60))).await,
            Key::Up => return self.seek(position + seconds(60)).await,
            Key::Plain(b'n') => Motion::default(),
            Key::Plain(b'[') => Motion::Play((play / 2).max(125).try_into()?),
            Key::Plain(b']') => Motion::Play((play * 2).try_into()?),
            Key::Plain(b'f') => scan_at((scan * 2).max(4000))?,
            Key::Plain(b'r') => scan_at((scan * 2).min(-4000))?,
            Key::Plain(b'b') => scan_at(-500)?,
            Key::Plain(_) => return Ok(()),
        };
        Ok(player.play_from(position, motion).await?)
    }

    /// A player that is paused shows the frame that it has moved to.
    async fn seek(&mut self, time: Duration) -> anyhow::Result<()> {
        self.player.seek(time.min(self.player.duration())).await?;
        if self.player.state() == PlayerState::Paused { self.step().await } else { Ok(()) }
    }

    async fn step(&mut self) -> anyhow::Result<()> {
        ensure!(self.decoder.as_ref().is_none_or(Decoder::has_room), "the decoder is behind");
        let output = self.player.step().await?;
        self.show(output)
    }

    fn show(&mut self, output: Option<Output>) -> anyhow::Result<()> {
        if output.as_ref().is_some_and(|output| output.begins) {
            self.decoder = Some(Decoder::start(self.player.motion())?);
        }
        if let Some(decoder) = &mut self.decoder {
            decoder.feed(output.map(|output| output.data));
        }
        Ok(())
    }

    fn draw(&self) -> io::Result<()> {
        let Self { player, notice, .. } = self;
        let clock = |time: Duration| format!("{}:{:05.2}", time.as_secs() / 60, time.as_secs_f64() % 60.0);
        let position = clock(player.position());
        let duration = clock(player.duration());
        let buffer = player.buffer();
        let bar = "#".repeat((buffer.blocks * 10).div_ceil(buffer.capacity.max(1)) as usize);
        let state = format!("{:?}", player.state()).to_lowercase();
        let motion = player.motion();
        let held = buffer.time.as_secs_f64();
        let late = player.report().late_blocks;
        // The line is not wrapped, or a long one could not be written over.
        print!(
            "\r\x1b[K\x1b[?7l{state}, {motion}  {position} / {duration}  buffer [{bar:10}] {held:.1} s  {late} late  {notice}\x1b[?7h"
        );
        io::stdout().flush()
    }
}

/// mpv or ffplay, reading one stream. Dropping it closes its window.
struct Decoder {
    process: Child,
    /// Nothing once the stream has ended.
    input: Option<mpsc::Sender<Bytes>>,
}

impl Decoder {
    fn start(motion: Motion) -> anyhow::Result<Self> {
        let factor = f64::from(u32::from(motion.decoder_speed())) / 1000.0;
        let spawn = |program: &str, options: String| {
            let mut command = Command::new(program);
            command.args(options.split(' ')).arg("-").kill_on_drop(true);
            command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
        };
        // One atempo slows sound by half at most, so three share the change.
        let tempo = vec![format!("atempo={}", factor.cbrt().max(0.5)); 3].join(",");
        let ffplay =
            format!("-analyzeduration 200000 -fpsprobesize 0 -threads 1 -vf setpts=PTS/{factor} -af {tempo}");
        let mut process = spawn("mpv", format!("--no-terminal --keep-open --cache=no --speed={factor}"))
            .or_else(|_| spawn("ffplay", ffplay))
            .context("neither mpv nor ffplay can be started")?;
        let mut pipe = process.stdin.take().context("no pipe")?;
        let (input, mut queue) = mpsc::channel::<Bytes>(8);
        tokio::spawn(async move {
            while let Some(data) = queue.recv().await
                && pipe.write_all(&data).await.is_ok()
            {}
        });
        Ok(Self { process, input: Some(input) })
    }

    fn has_room(&self) -> bool {
        self.input.as_ref().is_none_or(|input| input.capacity() > 0)
    }

    /// Passes on `data`, for which there must be room, or with none ends the stream.
    fn feed(&mut self, data: Option<Bytes>) {
        match (data, &self.input) {
            // A decoder that has gone is noticed by its status.
            (Some(data), Some(input)) => drop(input.try_send(data)),
            _ => self.input = None,
        }
    }

    /// How it ended, if its window was closed or it failed.
    fn closed_early(&mut self) -> Option<std::process::ExitStatus> {
        self.process.try_wait().ok().flatten()
    }
}

enum Key {
    Plain(u8),
    Up,
    Down,
    Right,
    Left,
}

fn read_keys() -> mpsc::Receiver<Key> {
    let (keys, receiver) = mpsc::channel(16);
    std::thread::spawn(move || {
        let mut before = [0; 2];
        for byte in io::stdin().lock().bytes().map_while(Result::ok) {
            let key = match (std::mem::replace(&mut before, [0, byte]), byte) {
                ([_, 0x1b], b'[' | b'O') => {
                    before = [0x1b, byte];
                    continue;
                }
                ([0x1b, _], b'A') => Key::Up,
                ([0x1b, _], b'B') => Key::Down,
                ([0x1b, _], b'C') => Key::Right,
                ([0x1b, _], b'D') => Key::Left,
                _ => Key::Plain(byte),
            };
            if keys.blocking_send(key).is_err() {
                break;
            }
        }
    });
    receiver
}

/// The terminal, giving each key as it is pressed. Dropping this puts it back as it was.
struct Terminal(String);

impl Terminal {
    fn take() -> anyhow::Result<Self> {
        let saved = Self(stty(&["-g"]).context("cannot run stty")?);
        stty(&["-icanon", "-echo", "-isig", "min", "1"])?;
        Ok(saved)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = stty(&[self.0.trim()]);
        println!();
    }
}

fn stty(settings: &[&str]) -> io::Result<String> {
    let output = std::process::Command::new("stty").args(settings).stdin(Stdio::inherit()).output()?;
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

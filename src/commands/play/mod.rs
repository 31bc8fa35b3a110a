//! `play`.

mod controls;
mod live;
mod sink;
mod source;

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use cadmus::{Client, LiveStart, Motion, PlayerOptions, Velocity};
use cadmus_protocol::{Error, ObjectPath, Speed, TimeSpan};
use live::LiveViewing;
use sink::{ExternalPlayer, OutputSink};
use source::PlaySource;

use super::ending::Stop;
use super::meter::Meter;
use super::output::{Format, counted, note, write_error};

/// A shorter wait for the start passes without a word.
const NOTICEABLE_WAIT: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(super) struct Args {
    /// The title
    path: ObjectPath,
    /// A file, or - for standard output [default: mpv or ffplay at a terminal, else standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Begin at the key frame at or before this time [default: the start, or going backwards the end]
    #[arg(long, value_name = "TIME")]
    start: Option<TimeSpan>,
    /// A multiple of the normal speed, from 0.0625 to 16, or in a scan to 256. A negative one scans backwards
    #[arg(long, value_name = "X", allow_hyphen_values = true)]
    speed: Option<Velocity>,
    /// Show key frames only, which costs no more than normal play at any speed
    #[arg(long, requires = "speed")]
    scan: bool,
    /// Join a title that is being recorded near its live edge
    #[arg(long, conflicts_with_all = ["start", "speed"])]
    live: bool,
    /// Take a control from each line of standard input: pause, resume, step, seek TIME, speed X, scan X, stop, return
    #[arg(long, requires = "output", conflicts_with = "live")]
    controls: bool,
    /// If there is no room, wait in the queue for this long
    #[arg(long, value_name = "TIME", default_value = "0s")]
    wait: TimeSpan,
    /// Write the counts of bytes, blocks and late blocks to this file, as JSON, however the stream ends
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
}

pub(super) async fn run(client: &Client, args: Args, format: Format) -> anyhow::Result<()> {
    let Args { path, output, start, speed, scan, live, controls, wait, report } = args;
    let motion = speed.map(|speed| Motion::new(speed, scan)).transpose();
    let motion = motion.map_err(|_| Stop::Usage("to go faster than 16, add --scan"))?.unwrap_or_default();
    let entry = client.stat(&path).await?;
    let file = entry.file.as_ref().ok_or_else(|| Error::IsADirectory(path.clone()))?;
    let Some(media) = &file.media else {
        bail!("{path} is a plain file: `get` reads it, and `put --rate` stores any bytes as a stream");
    };
    if start.is_some_and(|start| !start.0.is_zero() && start.0 >= media.duration)
        && motion.outset(media.duration).is_zero()
    {
        bail!("{path} lasts only {}", TimeSpan(media.duration));
    }
    let player = (output.is_none() && io::stdout().is_terminal()).then(ExternalPlayer::find).transpose()?;
    let output = output.filter(|output| output.as_os_str() != "-");
    let bytes_on_stdout = output.is_none() && player.is_none();

    if file.is_growing() && motion == Motion::default() && !controls {
        let from = match start.filter(|start| !start.0.is_zero()) {
            Some(start) => LiveStart::At(start.0),
            None if live => LiveStart::Edge,
            None => LiveStart::Beginning,
        };
        let mut viewing =
            client.wait_for_room(wait.0, tell_place, || LiveViewing::admit(client, &entry, from)).await?;
        viewing.reports = report_outputs(report, format, bytes_on_stdout)?;
        return viewing.show(open_sink(player, output, &path, Speed::NORMAL).await?).await;
    } else if live {
        bail!("{path} is not being recorded");
    }
    let start = start.map_or(motion.outset(media.duration), |start| start.0);
    let options = PlayerOptions { start, motion, ..PlayerOptions::default() };
    let open = || async {
        match controls {
            true => PlaySource::controlled(client, &entry, options).await,
            false => PlaySource::open(client, &entry, file, options, player.is_some()).await,
        }
    };
    // With controls, standard error has one line of JSON for each of them and nothing else.
    let tell = |place| {
        if !controls {
            tell_place(place)
        }
    };
    let mut source = client.wait_for_room(wait.0, tell, open).await?;
    let starts_in = source.starts_in();
    if starts_in >= NOTICEABLE_WAIT && !controls {
        note(format_args!(
            "admitted; the cluster is busy, so play starts in {:.1} s",
            starts_in.as_secs_f64()
        ));
    }
    let as_stored = matches!(source, PlaySource::Stored(_));

    let mut reporter =
        Reporter { source: &mut source, outputs: report_outputs(report, format, bytes_on_stdout)? };
    let meter = (output.is_some() && !controls).then(|| Meter::new(as_stored.then_some(file.data.size)));
    let mut sink = open_sink(player, output, &path, motion.decoder_speed()).await?;
    let progress = meter.as_ref().map(Meter::follow);
    while let Some(bytes) = reporter.source.next().await? {
        let written = sink.show(&bytes).await?;
        progress.iter().for_each(|progress| progress(written));
    }
    drop(meter);
    reporter.write().map_err(|error| write_error("the report", error))?;
    drop(reporter);

    let late = source.report().late_blocks;
    if late > 0 {
        note(format_args!("warning: {} came late", counted(late, "block")));
    }
    source.close().await;
    sink.finish().await
}

fn tell_place(place: u32) {
    note(format_args!("waiting for room: number {place} in the queue"));
}

async fn open_sink(
    player: Option<ExternalPlayer>,
    output: Option<PathBuf>,
    title: &ObjectPath,
    speed: Speed,
) -> anyhow::Result<OutputSink> {
    match (player, output) {
        (Some(player), _) => player.start(title, speed),
        (None, Some(output)) => OutputSink::file(&output).await,
        (None, None) => OutputSink::stdout(),
    }
}

fn report_outputs(
    file: Option<PathBuf>,
    format: Format,
    bytes_on_stdout: bool,
) -> anyhow::Result<Vec<Box<dyn Write>>> {
    let paths = file.into_iter().chain((format == Format::Json).then(|| "-".into()));
    paths.map(|path| report_output(&path, bytes_on_stdout)).collect()
}

/// A report meant for standard output goes to standard error if the title is being written to standard output.
fn report_output(path: &Path, bytes_on_stdout: bool) -> anyhow::Result<Box<dyn Write>> {
    Ok(match path.as_os_str() == "-" {
        true if bytes_on_stdout => Box::new(io::stderr()),
        true => Box::new(io::stdout()),
        false => Box::new(File::create(path).with_context(|| format!("cannot write {}", path.display()))?),
    })
}

/// Writes a stream's report once: when told to, or else when a failure, a signal or a closed pipe drops it.
struct Reporter<'a> {
    source: &'a mut PlaySource,
    outputs: Vec<Box<dyn Write>>,
}

impl Reporter<'_> {
    fn write(&mut self) -> io::Result<()> {
        let report = serde_json::to_string_pretty(&self.source.report())?;
        self.outputs.drain(..).try_for_each(|mut output| writeln!(output, "{report}"))
    }
}

impl Drop for Reporter<'_> {
    fn drop(&mut self) {
        // The command is already ending for a reason of its own.
        let _ = self.write();
    }
}

//! `record`.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use cadmus::report::RecordedReport;
use cadmus::{Client, RecordOptions, SourceRate};
use cadmus_protocol::{BitRate, Copies, TimeSpan};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use tokio::io::AsyncRead;
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::ending::Stop;
use super::names::Target;
use super::output::{Format, note};
use super::put::copies;
use super::put::messages::{summary, with_force_hint};
use super::session::Session;
use super::signals::Signals;

/// How long the source is still read after a signal. A Ctrl-C reaches an encoder too, which then writes its last bytes.
const DRAIN_TIME: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("declared").required(true))]
pub(super) struct Args {
    /// Where to store the recording
    path: Target,
    /// The source stays below this rate, such as 8Mbit
    #[arg(long, value_name = "RATE", group = "declared")]
    peak_rate: Option<BitRate>,
    /// The source keeps to this rate
    #[arg(long, value_name = "RATE", group = "declared")]
    rate: Option<BitRate>,
    /// A file, or - for standard input
    #[arg(short, long, value_name = "FILE", default_value = "-")]
    input: PathBuf,
    /// Stop this long after the first byte [default: when the source ends, or at SIGINT or SIGTERM]
    #[arg(long, value_name = "TIME")]
    duration: Option<TimeSpan>,
    /// How many times to store each block [default: 2 where there are two nodes or disks]
    #[arg(long, value_parser = PossibleValuesParser::new(["1", "2"]).map(copies))]
    copies: Option<Copies>,
    /// Replace a file that has the name
    #[arg(short, long)]
    force: bool,
}

/// The first signal ends the recording cleanly, as the end of the source does. The second discards what is not yet
/// durable.
pub(super) async fn run(session: &Session, args: Args) -> anyhow::Result<()> {
    let client = Client::connect(session.client_file()?.client).await?;
    let mut signals = Signals::catch()?;
    let (stop, stopped) = oneshot::channel();
    let second_signal = async {
        signals.next().await;
        let _ = stop.send(());
        signals.next().await
    };
    let result = tokio::select! {
        biased;
        signal = second_signal => Err(Stop::Signal(signal).into()),
        result = record(&client, args, session.format(), stopped) => result,
    };
    client.close().await;
    result
}

async fn record(
    client: &Client,
    args: Args,
    format: Format,
    mut stopped: oneshot::Receiver<()>,
) -> anyhow::Result<()> {
    let Args { path: Target { path, ends_in_slash }, peak_rate, rate, input, duration, copies, force } = args;
    if ends_in_slash {
        bail!(Stop::Usage("the path ends in /; add the recording's name, and its directories are made"));
    }
    let Some(rate) = peak_rate.map(SourceRate::Peak).or(rate.map(SourceRate::Constant)) else {
        bail!(Stop::Usage("give --peak-rate or --rate"));
    };
    let name = path.clone();
    let options = RecordOptions {
        duration: duration.map(|duration| duration.0),
        copies,
        replace: force,
        observer: Some(Arc::new(move |event| note(format_args!("warning: {name}: {event}")))),
        ..RecordOptions::new(rate)
    };
    let begin = async {
        anyhow::Ok((open(input).await?, client.record(&path, options).await.map_err(with_force_hint)?))
    };
    let (source, recording) = tokio::select! {
        biased;
        begun = begin => begun?,
        _ = &mut stopped => bail!("interrupted before the recording began"),
    };
    let stop = async {
        let _ = stopped.await;
        sleep(DRAIN_TIME).await;
    };
    let recorded = recording.take_from(source, stop).await.with_context(|| path.to_string())?;
    recorded.warnings.iter().for_each(|warning| note(format_args!("warning: {path}: {warning}")));
    format.print(&RecordedReport::from(&recorded), || summary(&recorded.entry))
}

async fn open(input: PathBuf) -> anyhow::Result<Box<dyn AsyncRead + Unpin>> {
    if input.as_os_str() == "-" {
        return Ok(Box::new(tokio::io::stdin()));
    }
    let unreadable = || format!("cannot read {}", input.display());
    if input.is_dir() {
        bail!("{}: it is a folder", unreadable());
    }
    Ok(Box::new(tokio::fs::File::open(&input).await.with_context(unreadable)?))
}

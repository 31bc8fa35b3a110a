//! `load`.

mod controls;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::bail;
use cadmus::{Client, PlayOptions, PlayReport, Playback};
use cadmus_protocol::{BitRate, ByteSize, Entry, Error, ObjectPath, TimeSpan};
use futures_util::future::{join, join_all};
use serde::Serialize;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use self::controls::{Latencies, play_out, random_offset};
use super::ending::Stop;
use super::names::entries_at;
use super::output::{Format, counted, fields};

/// More would measure how admissions get in each other's way, not how long one takes.
const OPENING_AT_ONCE: usize = 4;
/// How long after the ramp the duration may wait for the last answers. A node that is overloaded takes minutes.
const ANSWER_WAIT: Duration = Duration::from_secs(2);
/// How long a stream waits for its slot to be freed. The end of its lease does that too.
const CLOSE_WAIT: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub(super) struct Args {
    /// The titles, or directories of them, over which the streams are spread
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<ObjectPath>,
    /// How many streams to ask for. One that reaches the end of its title is not started again
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=100_000))]
    streams: u32,
    /// How long to play once the last stream has been asked for, or from 2s after the ramp if that is sooner
    #[arg(long, value_name = "TIME")]
    duration: TimeSpan,
    /// Spread the requests evenly over this time
    #[arg(long, value_name = "TIME", default_value = "0s")]
    ramp: TimeSpan,
    /// Start each stream at a random place that leaves it enough to play
    #[arg(long)]
    random_start: bool,
    /// Have each stream seek, and pause and resume, in turn and this often, and report how soon data follows
    #[arg(long, value_name = "TIME")]
    seek_every: Option<TimeSpan>,
}

pub(super) async fn run(client: &Client, args: Args, format: Format) -> anyhow::Result<()> {
    if args.seek_every.is_some_and(|period| period.0.is_zero()) {
        bail!(Stop::Usage("--seek-every takes a time above zero"));
    }
    let titles = titles(client, &args.paths).await?;
    if let Some(warning) = client.runtime().host().socket_buffer_warning() {
        tracing::warn!("{warning}");
    }
    let openings = Semaphore::new(OPENING_AT_ONCE);
    let (stop, stopped) = watch::channel(());
    // Each stream holds a sender until it has been answered.
    let (unanswered, mut all_answered) = mpsc::channel::<()>(1);
    let began = Instant::now();
    let streams = join_all((0..args.streams).zip(titles.iter().cycle()).map(|(number, title)| {
        let unanswered = unanswered.clone();
        let mut stopped = stopped.clone();
        let args = &args;
        let openings = &openings;
        let open = async move {
            sleep_until(began + args.ramp.0.mul_f64(f64::from(number) / f64::from(args.streams))).await;
            let needed = args.duration.0.saturating_add(args.ramp.0);
            let offset = if args.random_start { random_offset(client, title, needed).await? } else { 0 };
            let _turn = openings.acquire().await;
            let asked = Instant::now();
            let options = PlayOptions { offset, read_ahead: false, ..PlayOptions::default() };
            let playback = client.play_entry(title, options).await;
            drop(unanswered);
            playback.map(|playback| (playback, asked))
        };
        async move {
            let answer = tokio::select! {
                biased;
                _ = stopped.changed() => return None,
                answer = open => answer,
            };
            Some(match answer {
                Ok((playback, asked)) => {
                    Ok(play(client, title, playback, asked, args.seek_every, stopped).await)
                }
                Err(error) => Err(error),
            })
        }
    }));
    drop(unanswered);
    let timer = async {
        let _ = timeout(args.ramp.0.saturating_add(ANSWER_WAIT), all_answered.recv()).await;
        drop(stopped);
        // The wait ends early if every stream has.
        tokio::select! {
            biased;
            () = stop.closed() => {}
            () = sleep(args.duration.0) => drop(stop.send(())),
        }
    };
    // The timer comes first, because busy streams can use up the task's whole turn.
    let ((), outcomes) = join(timer, streams).await;
    let mut report = Report::new(outcomes.into_iter().flatten().collect(), began.elapsed());
    report.unanswered = u64::from(args.streams) - report.requested;
    report.requested += report.unanswered;
    format.print(&report, || report.text())?;
    report.verdict()
}

async fn titles(client: &Client, paths: &[ObjectPath]) -> anyhow::Result<Vec<Entry>> {
    let mut titles = Vec::new();
    for path in paths {
        let mut entries = entries_at(client, path).await?;
        entries.retain(|entry| entry.file.as_ref().is_some_and(|file| file.media.is_some()));
        if entries.is_empty() {
            bail!("there is no title at {path}: only video, audio and files put with --rate can be played");
        }
        titles.extend(entries);
    }
    Ok(titles)
}

/// What came of a stream that was admitted.
struct Played {
    report: PlayReport,
    /// From the request to the first bytes.
    startup: Option<Duration>,
    controls: Latencies,
    failure: Option<Error>,
}

async fn play(
    client: &Client,
    title: &Entry,
    mut playback: Playback,
    asked: Instant,
    seek_every: Option<TimeSpan>,
    mut stopped: watch::Receiver<()>,
) -> Played {
    let mut startup = None;
    let mut controls = Latencies::default();
    let watch = async {
        startup = playback.next().await?.map(|_| asked.elapsed());
        match seek_every {
            Some(period) => controls.measure(client, title, &mut playback, period.0).await,
            None => play_out(&mut playback).await,
        }
    };
    let failure = tokio::select! {
        biased;
        _ = stopped.changed() => None,
        end = watch => end.err(),
    };
    let report = playback.report();
    let _ = timeout(CLOSE_WAIT, playback.close()).await;
    Played { report, startup, controls, failure }
}

#[derive(Default, Serialize)]
struct Report {
    requested: u64,
    admitted: u64,
    refused: u64,
    /// The refusals by kind of resource.
    refused_by: BTreeMap<&'static str, u64>,
    /// The streams that were neither admitted nor refused by the end.
    unanswered: u64,
    /// The streams that met an error other than a refusal at their start.
    failed: u64,
    /// The first of those errors.
    error: Option<String>,
    blocks: u64,
    late_blocks: u64,
    corrupt_blocks: u64,
    backup_blocks: u64,
    bytes: u64,
    startup_ms: Percentiles,
    /// The controls that were granted, and the times from asking for them to the next bytes.
    seeks: usize,
    seek_ms: Percentiles,
    resumes: usize,
    resume_ms: Percentiles,
    refused_controls: u64,
    duration_s: f64,
}

#[derive(Default, Serialize)]
struct Percentiles {
    p50: Option<f64>,
    p99: Option<f64>,
    max: Option<f64>,
}

impl Percentiles {
    /// By nearest rank, in milliseconds.
    fn of(mut times: Vec<Duration>) -> Self {
        times.sort();
        let at = |percent: usize| {
            let time = times.get((times.len() * percent).div_ceil(100).checked_sub(1)?)?;
            Some(time.as_micros() as f64 / 1000.0)
        };
        Self { p50: at(50), p99: at(99), max: at(100) }
    }

    fn text(&self) -> String {
        match (self.p50, self.p99) {
            (Some(p50), Some(p99)) => format!("{p50:.0} ms median, {p99:.0} ms at 99%"),
            _ => "-".to_owned(),
        }
    }
}

impl Report {
    fn new(outcomes: Vec<Result<Played, Error>>, duration: Duration) -> Self {
        let mut report = Self { duration_s: duration.as_millis() as f64 / 1000.0, ..Self::default() };
        let mut startups = Vec::new();
        let mut seeks = Vec::new();
        let mut resumes = Vec::new();
        for outcome in outcomes {
            report.requested += 1;
            let failure = match outcome {
                Ok(Played { report: stream, startup, controls, failure }) => {
                    report.admitted += 1;
                    report.blocks += stream.blocks;
                    report.late_blocks += stream.late_blocks;
                    report.corrupt_blocks += stream.corrupt_blocks;
                    report.backup_blocks += stream.backup_blocks;
                    report.bytes += stream.bytes;
                    startups.extend(startup);
                    seeks.extend(controls.seeks);
                    resumes.extend(controls.resumes);
                    report.refused_controls += controls.refused;
                    failure
                }
                Err(Error::Refused(refusal)) => {
                    report.refused += 1;
                    *report.refused_by.entry(refusal.resource.kind()).or_default() += 1;
                    None
                }
                Err(error) => Some(error),
            };
            if let Some(error) = failure {
                report.failed += 1;
                report.error.get_or_insert_with(|| error.to_string());
            }
        }
        Self {
            startup_ms: Percentiles::of(startups),
            seeks: seeks.len(),
            seek_ms: Percentiles::of(seeks),
            resumes: resumes.len(),
            resume_ms: Percentiles::of(resumes),
            ..report
        }
    }

    fn text(&self) -> String {
        let causes: Vec<String> =
            self.refused_by.iter().map(|(kind, count)| format!("{count} for {kind}")).collect();
        let received = ByteSize(self.bytes);
        let time = Duration::from_secs_f64(self.duration_s);
        let Self { blocks, late_blocks, corrupt_blocks, backup_blocks, .. } = self;
        let mut lines = vec![
            ("admitted", format!("{} of {}", self.admitted, self.requested)),
            ("refused", if causes.is_empty() { "0".to_owned() } else { causes.join(", ") }),
            (
                "blocks",
                format!(
                    "{blocks}: {late_blocks} late, {corrupt_blocks} corrupt, {backup_blocks} from backups"
                ),
            ),
            ("received", format!("{received} in {}, {}", TimeSpan(time), BitRate::of(received, time))),
            ("startup", self.startup_ms.text()),
        ];
        if self.unanswered > 0 {
            lines.insert(2, ("unanswered", self.unanswered.to_string()));
        }
        if self.seeks + self.resumes > 0 || self.refused_controls > 0 {
            lines.extend([
                ("seeks", format!("{}: {}", self.seeks, self.seek_ms.text())),
                ("resumes", format!("{}: {}", self.resumes, self.resume_ms.text())),
                ("controls refused", self.refused_controls.to_string()),
            ]);
        }
        fields(lines)
    }

    /// A refusal keeps the promise, so it is no failure.
    fn verdict(&self) -> anyhow::Result<()> {
        if let Some(error) = &self.error {
            bail!("{} failed, the first with: {error}", counted(self.failed, "stream"));
        } else if self.late_blocks + self.corrupt_blocks > 0 {
            bail!("{} and {} corrupt", counted(self.late_blocks, "late block"), self.corrupt_blocks);
        } else if self.unanswered > 0 && self.unanswered == self.requested {
            bail!("no stream was admitted or refused before the time was up");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::{NodeId, Refusal, Resource};

    use super::*;

    fn played(startup: u64, late_blocks: u64) -> Result<Played, Error> {
        let mut report = PlayReport::default();
        report.late_blocks = late_blocks;
        Ok(Played {
            report,
            startup: Some(Duration::from_millis(startup)),
            controls: Latencies::default(),
            failure: None,
        })
    }

    #[test]
    fn a_late_block_fails_the_run_and_a_refusal_does_not() {
        let refusal =
            Refusal { node: NodeId(1), resource: Resource::NetworkIn, retry_after: None, contended: false };
        let refused = Report::new(vec![played(1, 0), Err(Error::Refused(refusal))], Duration::ZERO);
        assert_eq!((refused.admitted, &refused.refused_by), (1, &[("network", 1)].into()));
        assert!(refused.verdict().is_ok());
        assert!(Report::new(vec![played(1, 1)], Duration::ZERO).verdict().is_err());
        assert!(Report::new(vec![Err(Error::invalid("broken"))], Duration::ZERO).verdict().is_err());
    }

    #[test]
    fn percentiles_go_by_nearest_rank() {
        let startup =
            Report::new((1..=200).rev().map(|ms| played(ms, 0)).collect(), Duration::ZERO).startup_ms;
        assert_eq!((startup.p50, startup.p99, startup.max), (Some(100.0), Some(198.0), Some(200.0)));
    }
}

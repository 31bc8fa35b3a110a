//! The real-time source client part: it cuts a source into cycles, scatters it, indexes it and has it named.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, ActorContext, ActorFutureExt, AsyncContext, Context, Handler, WrapFuture};
use bytes::{Bytes, BytesMut};
use cadmus_media::journal::Indexer;
use cadmus_protocol::messages::files::{Draft, DraftId, KeepDraft};
use cadmus_protocol::messages::recording::Extend;
use cadmus_protocol::{
    BitRate, ByteSize, CycleLength, Error, Media, ObjectPath, RateProfile, Result, ServerId, StoredFile,
    Timing,
};
use cadmus_runtime::Place;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{Instant, sleep};

use super::closing::Closing;
use super::options::{Outcome, RecordEvent, RecordOptions, SourceRate};
use super::port;
use super::regulator::Regulator;
use super::spool::Spool;
use crate::stream::{RateChannel, RateReservation, SNIFF_SIZE, UNKNOWN_TYPE};
use crate::write::piece_label;
use crate::{Client, DraftLease};

/// How often in a cycle the part releases bytes and looks for work.
const PULSES: u32 = 4;
/// The least time between entries of the journal, each of which costs a sync.
const INDEX_EVERY: Duration = Duration::from_millis(450);
/// How long a recording that has ended waits for servers that are catching up.
const LAST_CALL: Duration = Duration::from_secs(3);

pub(super) struct Setup {
    pub(super) path: ObjectPath,
    pub(super) options: RecordOptions,
    pub(super) lease: DraftLease,
    pub(super) reservation: RateReservation,
    pub(super) draft: Draft,
    pub(super) regulator: Regulator,
    pub(super) inlet: Arc<Semaphore>,
    pub(super) ready: oneshot::Sender<()>,
    pub(super) ended: oneshot::Sender<Outcome>,
}

pub(super) struct SourcePart {
    channel: Arc<RateChannel>,
    path: ObjectPath,
    options: RecordOptions,
    draft: DraftId,
    cycle: CycleLength,
    revision: u64,
    inlet: Arc<Semaphore>,
    regulator: Regulator,
    data: Spool,
    journal: Spool,
    indexing: Indexing,
    /// The file as the catalog last took it.
    named: Option<StoredFile>,
    is_naming: bool,
    /// What the observer knows.
    told: Vec<RecordEvent>,
    lost: BTreeSet<ServerId>,
    source_has_ended: bool,
    last_call: Option<Instant>,
    ready: Option<oneshot::Sender<()>>,
    closing: Option<Closing>,
}

/// Only what is durable is indexed, so that the journal never speaks of bytes that a crash could lose.
struct Indexing {
    /// Nothing while a worker has it.
    indexer: Option<Indexer>,
    unindexed: BytesMut,
    /// How much the indexer has been through.
    indexed: ByteSize,
    next: Instant,
    has_ended: bool,
    content_type: &'static str,
    duration: Option<Duration>,
}

/// Picks one of the part's two spools.
type SpoolOf = fn(&mut SourcePart) -> &mut Spool;

impl SourcePart {
    pub(super) fn new(client: &Client, setup: Setup) -> Self {
        let Setup { path, options, lease, reservation, draft, regulator, inlet, ready, ended } = setup;
        let cycle = client.map().cycle;
        let channel = reservation.channel.clone();
        let indexer = Indexer::default();
        let spool =
            |object| Spool::new(object, cycle, 4 * channel.blocks as usize, regulator.most_unstored());
        Self {
            data: spool(draft.data),
            journal: spool(draft.index),
            indexing: Indexing {
                content_type: indexer.content_type(),
                indexer: Some(indexer),
                unindexed: BytesMut::new(),
                indexed: ByteSize(0),
                next: Instant::now(),
                has_ended: false,
                duration: None,
            },
            draft: lease.id,
            revision: client.runtime().random(),
            closing: Some(Closing { path: path.clone(), lease, reservation, ended, named: ByteSize(0) }),
            ready: Some(ready),
            named: None,
            is_naming: false,
            told: Vec::new(),
            lost: BTreeSet::new(),
            source_has_ended: false,
            last_call: None,
            channel,
            path,
            options,
            cycle,
            inlet,
            regulator,
        }
    }

    /// The file as far as it is safe.
    fn file(&self) -> StoredFile {
        let data = self.data.stored();
        let journal = self.journal.stored();
        let peak = self.options.rate.limit();
        let indexed = self.indexing.duration.filter(|duration| journal.size.0 > 0 && !duration.is_zero());
        let mean = match (indexed, self.options.rate) {
            (Some(duration), _) => BitRate::of(data.size, duration),
            (None, SourceRate::Constant(rate)) => rate,
            (None, SourceRate::Peak(_)) => BitRate::of(data.size, self.regulator.elapsed()).min(peak),
        };
        let rates = RateProfile { mean: mean.max(BitRate(1)), peak };
        let duration = indexed.unwrap_or_else(|| rates.mean.time_for(data.size));
        StoredFile {
            revision: self.revision.wrapping_add(data.size.0),
            content_type: self.indexing.content_type.to_owned(),
            media: Some(Media { duration, rates, timing: Timing::Growing { journal } }),
            data,
        }
    }

    fn pulse(&mut self, context: &mut Context<Self>) {
        let now = self.channel.client.runtime().clock().now();
        let unstored = self.indexing.unindexed.len() as u64;
        if unstored < self.regulator.most_unstored() {
            let bytes = self.regulator.release(self.cycle.cycle_at(now));
            self.inlet.add_permits(bytes.len());
            self.data.append(&bytes);
            self.indexing.unindexed.extend_from_slice(&bytes);
        } else {
            self.tell_once(RecordEvent::HeldUp);
        }
        if !self.regulator.slowed().is_zero() {
            self.tell_once(RecordEvent::Slowed(self.options.rate.limit()));
        }
        self.step(context, |_| Ok(()));
        self.name(context);
        let step = (self.cycle.get() / PULSES).as_nanos() as u64;
        context.run_later(Duration::from_nanos(step - now.0 % step), Self::pulse);
    }

    /// Takes in an `event`, and starts whatever can now be done.
    fn step(&mut self, context: &mut Context<Self>, event: impl FnOnce(&mut Self) -> Result<()>) {
        if let Err(cause) = event(self).and_then(|()| self.advance(context)) {
            self.close(context, Some(cause));
        }
    }

    fn advance(&mut self, context: &mut Context<Self>) -> Result<()> {
        self.scatter(context, |part| &mut part.data)?;
        self.index(context);
        if self.journal.size() > 0 {
            self.scatter(context, |part| &mut part.journal)?;
        }
        self.tell_of_servers();
        // Otherwise the next pulse names the data alone. Waiting that long mostly saves the catalog a transaction.
        let is_indexed = self.indexing.indexer.is_some() && self.journal.is_committed();
        if is_indexed {
            self.name(context);
        }
        if self.data.is_open()
            && (self.named.is_some() || self.options.replace)
            && let Some(ready) = self.ready.take()
        {
            let _ = ready.send(());
        }
        if is_indexed && self.indexing.has_ended {
            let last_call = *self.last_call.get_or_insert_with(|| Instant::now() + LAST_CALL);
            let mut behind = self.data.catching_up().chain(self.journal.catching_up());
            let is_awaited = behind.any(|server| !self.channel.client.is_down(server));
            drop(behind);
            if !is_awaited || Instant::now() >= last_call {
                self.close(context, None);
            }
        }
        Ok(())
    }

    fn scatter(&mut self, context: &mut Context<Self>, spool_of: SpoolOf) -> Result<()> {
        for job in spool_of(self).poll(Instant::now())? {
            let channel = self.channel.clone();
            let object = spool_of(self).stored();
            let server = job.server;
            let goal = job.goal;
            let label = piece_label(&self.path, &self.file().sealed())?;
            let done = async move { port::carry_out(&channel, &object, job, label).await };
            context.spawn(done.into_actor(self).map(move |outcome, part, context| {
                part.step(context, |part| spool_of(part).finish(server, goal, outcome, Instant::now()));
            }));
        }
        Ok(())
    }

    fn index(&mut self, context: &mut Context<Self>) {
        let at_end = self.source_has_ended && self.regulator.is_empty() && self.data.is_committed();
        let indexing = &mut self.indexing;
        let durable = indexing.unindexed.len() - (self.data.size() - self.data.committed()) as usize;
        let is_due = !indexing.has_ended && (at_end || durable > 0 && Instant::now() >= indexing.next);
        let Some(mut indexer) = indexing.indexer.take_if(|_| is_due) else { return };
        indexing.next = Instant::now() + INDEX_EVERY;
        indexing.has_ended = at_end;
        let bytes = indexing.unindexed.split_to(durable);
        let client = self.channel.client.clone();
        let work = move || {
            let mut journal = indexer.push(&bytes);
            journal.extend(if at_end { indexer.finish() } else { Vec::new() });
            (indexer, journal)
        };
        let indexed = async move { client.workers().run(work).await };
        context.spawn(indexed.into_actor(self).map(move |outcome, part, context| {
            part.step(context, |part| {
                let (indexer, journal) = outcome?;
                part.journal.append(&journal);
                part.indexing.indexed += ByteSize(durable as u64);
                part.indexing.content_type = indexer.content_type();
                part.indexing.duration = indexer.duration();
                part.indexing.indexer = Some(indexer);
                Ok(())
            });
        }));
    }

    /// Tells the catalog how much is safe, if that has changed.
    fn name(&mut self, context: &mut Context<Self>) {
        let file = self.file();
        let is_due = match &self.named {
            Some(named) => named.objects().ne(file.objects()),
            None => file.data.size.0 > 0 || !self.options.replace && self.data.is_open(),
        };
        // Viewers take this much with no known type for a recording that will never have segments.
        let awaits_type = file.content_type == UNKNOWN_TYPE
            && file.data.size >= SNIFF_SIZE
            && self.indexing.indexed < SNIFF_SIZE;
        if !is_due || awaits_type || self.closing.is_none() || std::mem::replace(&mut self.is_naming, true) {
            return;
        }
        let client = self.channel.client.clone();
        let extend = Extend { draft: self.draft, file: file.clone() };
        let named = async move { client.ask_catalog(extend).await };
        context.spawn(named.into_actor(self).map(|outcome, part, context| {
            part.is_naming = false;
            match outcome {
                // The bytes are stored all the same, and the next pulse tries again.
                Err(Error::Unavailable(_)) if part.ready.is_none() => {}
                outcome => part.step(context, |part| outcome.map(|()| part.named = Some(file))),
            }
        }));
    }

    fn tell(&self, event: RecordEvent) {
        self.options.observer.iter().for_each(|observer| observer(event));
    }

    fn tell_once(&mut self, event: RecordEvent) {
        if !self.told.contains(&event) {
            self.told.push(event);
            self.tell(event);
        }
    }

    fn tell_of_servers(&mut self) {
        let lost = BTreeSet::from_iter(self.data.stored().missing);
        lost.difference(&self.lost).for_each(|server| self.tell(RecordEvent::Lost(*server)));
        self.lost.difference(&lost).for_each(|server| self.tell(RecordEvent::Restored(*server)));
        self.lost = lost;
    }

    fn close(&mut self, context: &mut Context<Self>, failure: Option<Error>) {
        context.stop();
        let Some(mut closing) = self.closing.take() else { return };
        closing.named = self.named.as_ref().map_or(ByteSize(0), |named| named.data.size);
        let file = self.file();
        let slowed = self.regulator.slowed();
        let guard = self.channel.client.shutdown_guard();
        let warnings =
            self.indexing.indexer.as_ref().map_or_else(Vec::new, |indexer| indexer.warnings().to_vec());
        let is_indexed = self.indexing.duration.is_some();
        self.channel.client.runtime().spawn(Place::Data, move || async move {
            match failure {
                Some(cause) => closing.cut_short(file, cause).await,
                None => closing.complete(file, is_indexed, slowed, warnings).await,
            }
            drop(guard);
        });
    }
}

impl Actor for SourcePart {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.pulse(context);
        let client = self.channel.client.clone();
        let draft = self.draft;
        let lapsed = async move {
            loop {
                sleep(Extend::LEASE / 5).await;
                if let Err(cause @ Error::Invalid(_)) = client.ask_catalog(KeepDraft { draft }).await {
                    return cause;
                }
            }
        };
        context.spawn(lapsed.into_actor(self).map(|cause, part, context| part.close(context, Some(cause))));
    }
}

impl Drop for SourcePart {
    fn drop(&mut self) {
        self.inlet.close();
    }
}

/// What a source gives. The inlet's permits bound how much of it waits.
pub(super) enum Input {
    Bytes(Bytes),
    End,
}

impl actix::Message for Input {
    type Result = ();
}

impl Handler<Input> for SourcePart {
    type Result = ();

    fn handle(&mut self, input: Input, context: &mut Context<Self>) {
        match input {
            Input::Bytes(bytes) => self.regulator.push(&bytes),
            Input::End => {
                self.source_has_ended = true;
                self.step(context, |_| Ok(()));
            }
        }
    }
}

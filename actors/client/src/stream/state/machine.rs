//! The steps by which a stream is admitted, paused, resumed, mended, moved and ended.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use cadmus_protocol::messages::admission::Attempt;
use cadmus_protocol::messages::stream::{Admit, Pause, Rejoin, RejoinServer, Start};
use cadmus_protocol::{
    ClusterMap, ClusterTime, CycleLength, Error, NodeId, Result, Route, ServerId, Speed, StoredFile,
    StreamId, StreamPlan,
};

use super::buffer::{Need, ReceiveBuffer};
use super::events::{Action, Answer, Command, Event, Request};
use super::order::BlockOrder;
use super::schedule::DeliverySchedule;
use crate::client::{Lapse, LeaseTerms};
use crate::stream::report::StreamStatus;

/// How long after a refusal a resume or a rejoin is tried again.
const RETRY: Duration = Duration::from_millis(1500);
/// The same for a single server, which may take hours to be refilled, and for the look-up of a title that cannot be read.
const SERVER_RETRY: Duration = Duration::from_secs(4);
/// How often a paused stream asks whether its title has moved. Until it knows, its lease keeps the old objects on
/// their disks. They stay for two minutes in any case.
const LOOK_UP_EVERY: Duration = Duration::from_secs(30);

/// Work that nobody waits for. Whatever makes it fail comes up again, and it is tried again then.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Upkeep {
    /// Tell the nodes of a pause that a full buffer has caused.
    Hold,
    Resume,
    Rejoin(NodeId),
    RejoinServer(ServerId),
    /// Ask whether the title of a paused stream has moved.
    LookUp,
    /// The same for a playing one, of which no copy of a block can be read.
    Relocate,
}

#[derive(Debug)]
enum Task {
    Command(Command),
    Upkeep(Upkeep),
}

/// All that a client knows of one scheduled stream. Only its buffer knows whether it is playing.
#[derive(Debug)]
pub(in crate::stream) struct StreamState {
    title: StoredFile,
    buffer: ReceiveBuffer,
    /// The route of the admission that the buffer follows.
    route: Route,
    attempts: u32,
    /// Whether any admission has been committed.
    is_open: bool,
    /// Whether the nodes may have a reservation or a hold for it.
    is_reserved: bool,
    /// The task whose request awaits an answer.
    task: Option<Task>,
    /// Why the task's admission failed, while the title is looked up in case it has moved.
    failure: Option<Error>,
    commands: VecDeque<Command>,
    /// Each with the admission that it is for. Commands go first.
    upkeep: BTreeSet<(Attempt, Upkeep)>,
    not_before: BTreeMap<Upkeep, ClusterTime>,
    look_up_at: ClusterTime,
    actions: VecDeque<Action>,
}

impl StreamState {
    /// A stream that has not been admitted yet.
    pub(in crate::stream) fn new(
        stream: StreamId,
        title: StoredFile,
        cycle: CycleLength,
        read_ahead: bool,
    ) -> Self {
        let order = BlockOrder::onward(title.data.clone(), Speed::NORMAL);
        let route = order.route_from(0);
        let mut buffer = ReceiveBuffer::new(order, DeliverySchedule::empty(cycle), 0, read_ahead);
        buffer.pause(ClusterTime::default());
        Self {
            title,
            buffer: buffer.in_phase_of(stream),
            route,
            attempts: 0,
            is_open: false,
            is_reserved: false,
            task: None,
            failure: None,
            commands: VecDeque::new(),
            upkeep: BTreeSet::new(),
            not_before: BTreeMap::new(),
            look_up_at: ClusterTime::default(),
            actions: VecDeque::new(),
        }
    }

    pub(in crate::stream) fn title(&self) -> &StoredFile {
        &self.title
    }

    pub(in crate::stream) fn buffer(&self) -> &ReceiveBuffer {
        &self.buffer
    }

    /// The admission that it follows. What comes for another may be of another object.
    pub(in crate::stream) fn attempt(&self) -> Attempt {
        self.buffer.schedule().attempt
    }

    pub(in crate::stream) fn status(&self) -> StreamStatus {
        StreamStatus {
            errors: self.buffer.errors,
            level: self.buffer.level(),
            starts_at: self.buffer.starts_at(),
        }
    }

    /// Nothing unless it is playing: until a new admission is committed, the nodes know only the one before.
    pub(in crate::stream) fn lease_terms(&self) -> Option<LeaseTerms> {
        self.buffer.is_playing().then(|| LeaseTerms {
            attempt: self.attempt(),
            needs: self.buffer.order().lowest_needed(self.buffer.first_missing()),
            lacks_servers: self.buffer.schedule().absent().next().is_some(),
        })
    }

    pub(in crate::stream) fn handle(&mut self, event: Event, now: ClusterTime) {
        match event {
            Event::Command(command) => self.commands.push_back(command),
            Event::Answer(answer) => self.handle_answer(answer, now),
            Event::Want(offset) => self.buffer.want(offset),
            Event::Rest(offset) => self.buffer.rest_at(offset),
            Event::Block(attempt, ..) | Event::BackupFailed(attempt, _) | Event::FetchFailed(attempt, ..)
                if attempt != self.attempt() => {}
            Event::Block(_, block, delivery) => self.buffer.arrive(block, delivery, now),
            Event::BackupFailed(_, block) => self.buffer.backup_failed(block),
            Event::FetchFailed(attempt, block, error) => {
                self.buffer.fetch_failed(block, error, now);
                self.upkeep.insert((attempt, Upkeep::Relocate));
            }
        }
    }

    pub(in crate::stream) fn handle_lapse(
        &mut self,
        Lapse { node, attempt, is_total }: Lapse,
        map: &ClusterMap,
    ) {
        if is_total {
            self.upkeep.insert((attempt, Upkeep::Rejoin(node)));
        } else {
            let back =
                self.buffer.schedule().absent().filter(|server| server.node == node && map.serves(*server));
            self.upkeep.extend(back.map(|server| (attempt, Upkeep::RejoinServer(server))));
        }
    }

    /// Works out the actions that are due at `now`. Returns when to call it again if nothing happens before.
    pub(in crate::stream) fn advance(&mut self, now: ClusterTime) -> ClusterTime {
        self.begin_tasks(now);
        if self.buffer.reader_waits() {
            self.actions.extend(self.buffer.take(now).map(Action::Give));
        }
        let (needs, wake) = self.buffer.poll(now);
        for need in needs {
            match need {
                Need::Pause(attempt) => self.upkeep.extend([(attempt, Upkeep::Hold)]),
                Need::Resume(attempt) => self.upkeep.extend([(attempt, Upkeep::Resume)]),
                need => self.actions.push_back(Action::Get(need)),
            }
        }
        let damaged = self.buffer.damaged.drain(..);
        self.actions.extend(damaged.map(|(server, block)| Action::ReportDamaged(server, block)));
        if self.buffer.is_playing() || !self.is_reserved {
            self.look_up_at = now + LOOK_UP_EVERY;
        } else if now >= self.look_up_at {
            self.look_up_at = now + LOOK_UP_EVERY;
            self.upkeep.insert((self.attempt(), Upkeep::LookUp));
        }
        self.begin_tasks(now);
        wake
    }

    pub(in crate::stream) fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    fn begin_tasks(&mut self, now: ClusterTime) {
        while self.task.is_none() {
            let task = match self.commands.pop_front() {
                Some(command) => Task::Command(command),
                None => match self.upkeep.pop_first() {
                    Some((attempt, upkeep)) if attempt == self.attempt() => Task::Upkeep(upkeep),
                    Some(_) => continue,
                    None => return,
                },
            };
            let request = self.first_request(&task, now);
            self.task = Some(task);
            self.ask_or_finish(request);
        }
    }

    /// The request with which `task` begins, if it has anything to ask.
    fn first_request(&mut self, task: &Task, now: ClusterTime) -> Option<Request> {
        let attempt = self.attempt();
        let start = self.buffer.schedule().start;
        let may_try =
            |upkeep| self.buffer.is_playing() && self.not_before.get(upkeep).is_none_or(|time| now >= *time);
        match task {
            Task::Command(Command::Seek(order, offset)) if self.buffer.is_bound_for(order, *offset) => None,
            Task::Command(Command::Seek(order, offset)) => Some(self.admit(order.route_from(*offset), None)),
            Task::Command(Command::Pause) => self.pause(now),
            Task::Command(Command::Resume) => self.resume(now),
            Task::Command(Command::Release) => Some(self.release(false, now)),
            Task::Command(Command::Close) => Some(self.release(true, now)),
            Task::Upkeep(Upkeep::Hold) => self.is_reserved.then_some(Request::Hold(Pause { attempt })),
            // The reader may have paused it since the buffer asked.
            Task::Upkeep(Upkeep::Resume) if self.buffer.is_resuming() => self.resume(now),
            Task::Upkeep(upkeep @ Upkeep::Rejoin(node)) if may_try(upkeep) => {
                self.buffer.set_cover(*node, None, &[]);
                Some(Request::Rejoin(Rejoin { attempt, route: self.route.clone(), start, node: *node }))
            }
            Task::Upkeep(upkeep @ Upkeep::RejoinServer(server)) if may_try(upkeep) => {
                let route = self.route.clone();
                Some(Request::RejoinServer(RejoinServer { attempt, route, start, server: *server }))
            }
            Task::Upkeep(upkeep @ Upkeep::Relocate) if may_try(upkeep) => {
                self.not_before.insert(*upkeep, now + SERVER_RETRY);
                Some(Request::LookUp)
            }
            Task::Upkeep(Upkeep::LookUp) => self.is_reserved.then_some(Request::LookUp),
            Task::Upkeep(_) => None,
        }
    }

    fn handle_answer(&mut self, answer: Answer, now: ClusterTime) {
        match answer {
            Answer::Admitted(request, Ok(plan)) => self.follow(request, plan),
            Answer::Admitted(_, Err(error @ Error::Unavailable(_))) => {
                self.failure = Some(error);
                self.ask(Request::LookUp);
            }
            Answer::Admitted(_, Err(error)) => self.refused(error, now),
            Answer::Started(outcome) => self.started(outcome, now),
            Answer::Held => self.finish(Ok(())),
            Answer::Rejoined(node, outcome) => {
                self.not_before.insert(Upkeep::Rejoin(node), now + RETRY);
                let outcome =
                    outcome.map(|new| self.buffer.set_cover(node, Some(new.from_slot), &new.absent));
                self.finish(outcome);
            }
            Answer::ServerRejoined(server, outcome) => {
                self.not_before.insert(Upkeep::RejoinServer(server), now + SERVER_RETRY);
                if let Ok(Some(from_slot)) = outcome {
                    self.buffer.take_back(server, from_slot);
                }
                self.finish(outcome.map(drop));
            }
            Answer::LookedUp(moved) => match (moved, self.failure.take()) {
                (Some(title), _) => self.move_to(*title, now),
                (None, Some(error)) => self.refused(error, now),
                (None, None) => self.finish(Ok(())),
            },
            // After a move, the task starts over on the new objects.
            Answer::Released => match &self.task {
                Some(Task::Command(Command::Release | Command::Close)) => self.finish(Ok(())),
                Some(Task::Command(Command::Seek(order, offset))) => {
                    let request = self.admit(order.route_from(*offset), None);
                    self.ask(request);
                }
                _ => {
                    let request = self.resume(now);
                    self.ask_or_finish(request);
                }
            },
        }
    }

    fn admit(&mut self, route: Route, origin: Option<ClusterTime>) -> Request {
        self.attempts += 1;
        Request::Admit(Admit { attempt: Attempt(self.attempts), route, origin })
    }

    /// Has the buffer follow an admission that has been prepared, and commits it.
    fn follow(&mut self, Admit { attempt, route, origin }: Admit, plan: StreamPlan) {
        let schedule = DeliverySchedule::new(attempt, plan, origin);
        match &self.task {
            Some(Task::Command(Command::Seek(order, offset))) => {
                self.buffer.jump(schedule, order.clone(), *offset);
                // The reader may not know that the title has moved.
                self.buffer.relocate(&self.title);
            }
            _ => self.buffer.follow(schedule),
        }
        self.route = route;
        self.is_reserved = true;
        self.ask(Request::Start(Start { attempt }));
    }

    fn started(&mut self, outcome: Result<Vec<NodeId>>, now: ClusterTime) {
        let dropped = match outcome {
            Ok(dropped) => dropped,
            Err(error) if !self.is_open => {
                self.buffer.discard();
                return self.finish(Err(error));
            }
            // It resumes by itself, so for its reader the command has succeeded.
            Err(_) => {
                self.buffer.pause(now + RETRY);
                return self.finish(Ok(()));
            }
        };
        self.buffer.started(&dropped, now);
        self.is_open = true;
        self.actions.push_back(Action::StartRenewing);
        // A paused stream whose title has moved is admitted only to have its hold on the new disks.
        let request = match self.task {
            Some(Task::Upkeep(Upkeep::LookUp)) => self.pause(now),
            _ => None,
        };
        self.ask_or_finish(request);
    }

    /// After a seek that is refused, the stream goes on as it was. A resume is tried again later.
    fn refused(&mut self, error: Error, now: ClusterTime) {
        if !matches!(self.task, Some(Task::Command(Command::Seek(..)))) {
            self.buffer.pause(now + RETRY);
        }
        self.finish(Err(error));
    }

    fn pause(&mut self, now: ClusterTime) -> Option<Request> {
        let attempt = self.attempt();
        let nodes_send = self.upkeep.remove(&(attempt, Upkeep::Hold)) || self.buffer.is_playing();
        self.buffer.pause(now);
        (nodes_send && self.is_reserved).then_some(Request::Hold(Pause { attempt }))
    }

    fn resume(&mut self, now: ClusterTime) -> Option<Request> {
        let (route, origin) = self.buffer.resume_point(now).filter(|_| !self.buffer.is_playing())?;
        Some(self.admit(route, Some(origin)))
    }

    fn release(&mut self, dismiss: bool, now: ClusterTime) -> Request {
        self.buffer.pause(now);
        self.actions.push_back(Action::StopRenewing);
        Request::Release { on_nodes: std::mem::take(&mut self.is_reserved), dismiss }
    }

    /// Gives up the old objects. The blocks in the buffer stay, since the bytes are the same.
    fn move_to(&mut self, title: StoredFile, now: ClusterTime) {
        let request = self.release(true, now);
        self.ask(request);
        self.buffer.relocate(&title);
        self.title = title;
        self.actions.push_back(Action::ChangeAgent);
    }

    fn ask(&mut self, request: Request) {
        self.actions.push_back(Action::Ask(request));
    }

    fn ask_or_finish(&mut self, request: Option<Request>) {
        match request {
            Some(request) => self.ask(request),
            None => self.finish(Ok(())),
        }
    }

    fn finish(&mut self, outcome: Result<()>) {
        match (self.task.take(), outcome) {
            (Some(Task::Command(command)), outcome) => {
                self.actions.push_back(Action::Reply(outcome));
                self.actions.extend(matches!(command, Command::Close).then_some(Action::Stop));
            }
            (_, Err(error)) => tracing::debug!("{error}"),
            (_, Ok(())) => {}
        }
    }
}

#[cfg(test)]
mod tests;

use cadmus_protocol::{BlockSize, ByteSize, Copies, Layout, ObjectId, Pacing, Step, StripedObject};

use super::*;

const BLOCKS: u64 = 60;

fn title(object: u64) -> StoredFile {
    let data = StripedObject {
        id: ObjectId(object),
        size: ByteSize(BLOCKS * BlockSize::PLAIN.size().0),
        block_size: BlockSize::PLAIN,
        layout: Layout::single(vec![ServerId::new(1, 1)]).unwrap(),
        missing: Vec::new(),
    };
    StoredFile { data, content_type: String::new(), media: None, revision: 0 }
}

fn seek(offset: u64) -> Event {
    Event::Command(Command::Seek(BlockOrder::onward(title(1).data, Speed::NORMAL), offset))
}

/// A stream, and a cluster that answers each of its requests at once.
struct Bench {
    state: StreamState,
    now: ClusterTime,
    /// The errors of the next admissions.
    failures: Vec<Error>,
    /// What the next look-up finds.
    moved_to: Option<StoredFile>,
}

impl Bench {
    fn playing() -> Self {
        let state = StreamState::new(StreamId(1), title(1), CycleLength::default(), false);
        let mut bench = Self { state, now: ClusterTime::default(), failures: Vec::new(), moved_to: None };
        assert_eq!(bench.run([seek(0)]), "admit start ok");
        bench
    }

    /// The requests and the replies that `events` lead to.
    fn run(&mut self, events: impl IntoIterator<Item = Event>) -> String {
        events.into_iter().for_each(|event| self.state.handle(event, self.now));
        let mut words = Vec::new();
        self.state.advance(self.now);
        while let Some(action) = self.state.poll_action() {
            match action {
                Action::Ask(request) => {
                    let (word, answer) = self.answer(request);
                    words.push(word);
                    self.state.handle(Event::Answer(answer), self.now);
                    self.state.advance(self.now);
                }
                Action::Reply(outcome) => words.push(if outcome.is_ok() { "ok" } else { "error" }),
                Action::Stop => words.push("stop"),
                _ => {}
            }
            assert!(words.len() < 20, "{words:?}");
        }
        words.join(" ")
    }

    fn answer(&mut self, request: Request) -> (&'static str, Answer) {
        let cycle = CycleLength::default();
        let plan = StreamPlan {
            pacing: Pacing { cycle, copies: Copies::One, relayed: false, mid_block: false },
            start: cycle.cycle_at(self.now),
            opening: cycle.cycle_at(self.now) + 1,
            from: Step(0),
            displayed: vec![1; BLOCKS as usize],
            read: vec![1; BLOCKS as usize],
            absent: Vec::new(),
        };
        match request {
            Request::Admit(admit) => {
                ("admit", Answer::Admitted(admit, self.failures.pop().map_or(Ok(plan), Err)))
            }
            Request::Start(_) => ("start", Answer::Started(Ok(Vec::new()))),
            Request::Hold(_) => ("hold", Answer::Held),
            Request::Release { .. } => ("release", Answer::Released),
            Request::LookUp => ("look-up", Answer::LookedUp(self.moved_to.take().map(Box::new))),
            Request::Rejoin(Rejoin { node, .. }) => {
                ("rejoin", Answer::Rejoined(node, Err(Error::invalid("no"))))
            }
            Request::RejoinServer(request) => panic!("{request:?}"),
        }
    }

    fn after(&mut self, millis: u64) -> &mut Self {
        self.now = self.now + Duration::from_millis(millis);
        self
    }
}

#[test]
fn commands_are_carried_out_one_at_a_time_and_only_a_change_is_sent() {
    let commands = [Command::Resume, Command::Pause, Command::Pause, Command::Resume, Command::Close];
    assert_eq!(
        Bench::playing().run(commands.map(Event::Command)),
        "ok hold ok ok admit start ok release ok stop"
    );
}

#[test]
fn a_seek_that_fails_is_tried_again_only_if_the_title_has_moved() {
    let mut bench = Bench::playing();
    let lost = Error::Unavailable("its pieces are gone".to_owned());
    bench.failures = vec![lost.clone()];
    assert_eq!(bench.run([seek(9)]), "admit look-up error");
    assert!(bench.state.buffer.is_playing());

    bench.failures = vec![lost];
    bench.moved_to = Some(title(2));
    assert_eq!(bench.run([seek(9)]), "admit look-up release admit start ok");
    assert_eq!(bench.state.buffer.order().object.id, ObjectId(2));
}

#[test]
fn a_paused_stream_looks_its_title_up_twice_a_minute_and_a_stopped_one_never() {
    let mut bench = Bench::playing();
    bench.run([Event::Command(Command::Pause)]);
    assert_eq!([29_000, 1000, 29_000].map(|wait| bench.after(wait).run([])), ["", "look-up", ""]);
    bench.moved_to = Some(title(2));
    assert_eq!(bench.after(1000).run([]), "look-up release admit start hold");
    bench.run([Event::Command(Command::Release)]);
    assert_eq!(bench.after(3_600_000).run([]), "");
}

#[test]
fn a_node_is_asked_to_rejoin_only_the_present_admission_and_not_again_at_once() {
    let mut bench = Bench::playing();
    let mut lapse = |wait, attempt| {
        let lapse = Lapse { node: NodeId(1), attempt: Attempt(attempt), is_total: true };
        bench.after(wait).state.handle_lapse(lapse, &ClusterMap::default());
        bench.run([])
    };
    assert_eq!([lapse(0, 0), lapse(0, 1), lapse(1000, 1), lapse(1000, 1)], ["", "rejoin", "", "rejoin"]);
}

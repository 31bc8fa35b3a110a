use cadmus_protocol::{BlockSize, Layout, ObjectId};

use super::*;

const BLOCK: usize = 4096;
const A: ServerId = ServerId::new(1, 1);
const B: ServerId = ServerId::new(2, 1);

/// A mirror on two servers, which keeps two blocks in memory, with a clock.
struct Bench {
    spool: Spool,
    now: Instant,
}

impl Bench {
    fn new() -> Self {
        let object = StripedObject {
            id: ObjectId(1),
            size: ByteSize(0),
            block_size: BlockSize::try_from(ByteSize(BLOCK as u64)).unwrap(),
            layout: Layout::declustered(vec![A, B], 1, 1).unwrap(),
            missing: Vec::new(),
        };
        let spool = Spool::new(object, CycleLength::default(), 8, 2 * BLOCK as u64);
        let mut bench = Self { spool, now: Instant::now() };
        bench.poll(0).into_iter().for_each(|job| bench.succeed(&job));
        bench
    }

    fn poll(&mut self, after_seconds: u64) -> Vec<Job> {
        self.now += Duration::from_secs(after_seconds);
        self.spool.poll(self.now).unwrap()
    }

    fn succeed(&mut self, job: &Job) {
        self.spool.finish(job.server, job.goal, Ok(job.goal.blocks), self.now).unwrap();
    }

    fn fail(&mut self, job: &Job) {
        self.spool.finish(job.server, job.goal, Err(Error::invalid("gone")), self.now).unwrap();
    }

    fn state(&mut self) -> (usize, Vec<ServerId>) {
        assert_eq!(self.poll(0), []);
        (self.spool.committed() as usize, self.spool.stored().missing)
    }
}

fn lengths(job: &Job) -> Vec<(u32, Option<usize>)> {
    job.blocks.iter().map(|(number, bytes)| (number.0, bytes.as_ref().map(Bytes::len))).collect()
}

#[test]
fn a_short_last_block_is_sent_again_and_counts_only_when_both_copies_are_durable() {
    let mut bench = Bench::new();
    bench.spool.append(&[1; 100]);
    let jobs = bench.poll(1);
    bench.succeed(&jobs[0]);
    assert_eq!(bench.state(), (0, vec![]));
    bench.succeed(&jobs[1]);
    assert_eq!(bench.state(), (100, vec![]));
    bench.spool.append(&[2; BLOCK]);
    assert_eq!(lengths(&bench.poll(1)[0]), [(0, Some(BLOCK)), (1, Some(100))]);
}

#[test]
fn a_silent_server_is_left_behind_in_bounded_memory_and_later_given_what_it_missed() {
    let mut bench = Bench::new();
    bench.spool.append(&[0; BLOCK]);
    let first = bench.poll(1);
    bench.succeed(&first[0]);
    for _ in 0..5 {
        bench.spool.append(&[0; BLOCK]);
        bench.poll(1).iter().for_each(|job| bench.succeed(job));
    }
    assert_eq!((bench.state(), bench.spool.blocks.len()), ((6 * BLOCK, vec![B]), 2));

    bench.succeed(&first[1]);
    let job = bench.poll(0).remove(0);
    assert_eq!(lengths(&job), [(1, None), (2, None), (3, None), (4, Some(BLOCK)), (5, Some(BLOCK))]);
    assert_eq!(bench.state().1, [B]);
    bench.succeed(&job);
    assert_eq!(bench.state().1, []);
}

#[test]
fn a_server_that_has_fewer_blocks_than_it_was_given_starts_again() {
    let mut bench = Bench::new();
    bench.spool.append(&[0; 3 * BLOCK]);
    bench.poll(1).iter().for_each(|job| bench.succeed(job));
    bench.spool.append(&[0; 10]);
    let jobs = bench.poll(1);
    bench.succeed(&jobs[0]);
    bench.spool.finish(B, jobs[1].goal, Ok(1), bench.now).unwrap();
    assert_eq!(bench.state(), (3 * BLOCK + 10, vec![B]));
    assert_eq!(lengths(&bench.poll(1)[0]), [(0, None), (1, None), (2, None), (3, Some(10))]);
}

#[test]
fn the_last_copy_is_waited_for_and_then_given_up_with_the_cause() {
    let mut bench = Bench::new();
    bench.spool.append(&[0; 10]);
    for _ in 0..16 {
        bench.poll(1).iter().for_each(|job| bench.fail(job));
    }
    assert_eq!(bench.state(), (0, vec![A]));
    let error = bench.spool.poll(bench.now + Duration::from_secs(2)).unwrap_err();
    assert_eq!(error.to_string(), "some blocks would have no copy: gone");
}

//! Cluster time and cycles.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use actix::{Actor, Context, Handler};
use cadmus_protocol::{ClusterTime, CycleLength};
use tokio::time::sleep;

use super::bench::{Cluster, Member, ms, secs, timed};
use crate::{Clock, CycleClock, Phase, Tick, sim};

const HOUR: i64 = 3600;

fn now(member: &Member) -> ClusterTime {
    member.runtime.clock().now()
}

fn apart(one: &Member, other: &Member) -> Duration {
    Duration::from_nanos(now(one).0.abs_diff(now(other).0))
}

/// Checks for `time` that the clocks agree within 3 ms, and that each keeps to real time within 2 %.
async fn assert_steady(members: &[&Member], time: Duration) {
    for _ in 0..time.as_millis() / 100 {
        let before: Vec<_> = members.iter().map(|member| now(member)).collect();
        sleep(ms(100)).await;
        for (member, before) in members.iter().zip(before) {
            let passed = now(member).since(before);
            let gap = apart(member, members[0]);
            assert!((ms(98)..ms(102)).contains(&passed), "{:?} passed {passed:?}", member.runtime);
            assert!(gap < ms(3), "{:?} is {gap:?} off", member.runtime);
        }
    }
}

#[test]
fn a_single_node_has_the_time_at_once_from_its_wall_clock() {
    sim::run(1, async |world| {
        let node = Cluster::new(&world, 1).node(1).await;
        assert!(node.runtime.clock().is_synchronised());
        assert_eq!(now(&node).0 / 1_000_000_000, node.runtime.wall_time().0);
    });
}

#[test]
fn the_lowest_node_in_reach_founds_the_time_and_a_client_never_does() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 3);
        cluster.machine(3).set_clock(HOUR, 0.0);
        let client = cluster.client(9).await;
        sleep(secs(10)).await;
        assert!(!client.runtime.clock().is_synchronised());
        let three = cluster.node(3).await;
        let two = cluster.node(2).await;
        let ((), time) = timed(three.runtime.clock().synchronised()).await;
        assert!((secs(1)..secs(2)).contains(&time), "took {time:?}");
        assert_eq!(now(&three).0 / 1_000_000_000, two.runtime.wall_time().0);
        sleep(secs(2)).await;
        assert_steady(&[&two, &three, &client], secs(2)).await;
    });
}

#[test]
fn the_first_reading_is_right_even_over_a_long_link() {
    sim::run(1, async |world| {
        world.set_delay(ms(40));
        let cluster = Cluster::new(&world, 1);
        cluster.machine(9).set_clock(HOUR, 0.0);
        let node = cluster.node(1).await;
        let client = cluster.client(9).await;
        client.runtime.clock().synchronised().await;
        assert!(apart(&node, &client) <= ms(1), "{:?} off", apart(&node, &client));
    });
}

#[test]
fn offsets_drift_and_wall_clock_steps_change_nothing() {
    sim::run(1, async |world| {
        world.set_jitter(ms(2));
        let cluster = Cluster::new(&world, 3);
        for (number, offset, drift) in [(2, -48 * HOUR, 200.0), (3, 7, -200.0), (9, 5 * HOUR, 200.0)] {
            cluster.machine(number).set_clock(offset, drift);
        }
        let members = [
            &cluster.node(1).await,
            &cluster.node(2).await,
            &cluster.node(3).await,
            &cluster.client(9).await,
        ];
        sleep(secs(2)).await;
        // Uncorrected, the drift of these two minutes would come to 24 ms.
        for (member, step) in members.iter().zip([HOUR, -HOUR, HOUR, -HOUR]) {
            member.machine.step_wall_clock(step);
            assert_steady(&members, secs(30)).await;
        }
    });
}

#[test]
fn a_reference_that_dies_and_returns_with_a_wrong_clock_causes_no_jump() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 3);
        cluster.machine(3).set_clock(0, 200.0);
        cluster.machine(9).set_clock(0, -200.0);
        let one = cluster.node(1).await;
        let two = cluster.node(2).await;
        let three = cluster.node(3).await;
        let client = cluster.client(9).await;
        sleep(secs(2)).await;
        one.machine.kill();
        assert_steady(&[&two, &three, &client], secs(60)).await;
        one.machine.step_wall_clock(HOUR);
        let one = cluster.node(1).await;
        one.runtime.clock().synchronised().await;
        assert_steady(&[&one, &two, &three, &client], secs(30)).await;
        [one, two, three].iter().for_each(|node| node.machine.kill());
        assert_steady(&[&client], secs(20)).await;
        assert!(client.runtime.clock().is_synchronised());
    });
}

#[test]
fn times_founded_apart_are_stepped_together_and_sleepers_wake() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 2);
        cluster.machine(2).set_clock(-HOUR, 0.0);
        world.isolate(&cluster.machine(1));
        let one = cluster.node(1).await;
        let two = cluster.node(2).await;
        sleep(secs(5)).await;
        assert!(two.runtime.clock().is_synchronised() && apart(&one, &two) == secs(3600));
        world.heal();
        let ((), time) = timed(two.runtime.clock().sleep_until(now(&two) + secs(600))).await;
        assert!(time < secs(3), "took {time:?}");
        sleep(secs(2)).await;
        assert_steady(&[&one, &two], secs(5)).await;
    });
}

type Heard = Rc<RefCell<Vec<(Tick, ClusterTime)>>>;

struct Listener(Clock, Heard);

impl Actor for Listener {
    type Context = Context<Self>;
}

impl Handler<Tick> for Listener {
    type Result = ();

    fn handle(&mut self, tick: Tick, _: &mut Context<Self>) {
        self.1.borrow_mut().push((tick, self.0.now()));
    }
}

fn listen(member: &Member, length: CycleLength) -> Heard {
    let heard = Heard::default();
    let listener = Listener(member.runtime.clock().clone(), Rc::clone(&heard)).start();
    CycleClock::start(&member.runtime, length).subscribe(listener.recipient());
    heard
}

#[test]
fn each_cycle_closes_the_last_runs_and_plans_two_ahead_on_every_node() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 2);
        cluster.machine(2).set_clock(-HOUR, 200.0);
        let nodes = [cluster.node(1).await, cluster.node(2).await];
        let length = CycleLength::try_from(ms(250)).unwrap();
        let first = length.cycle_at(now(&nodes[0])) + 1;
        let heard = nodes.each_ref().map(|node| listen(node, length));
        sleep(ms(10_100)).await;
        let phases = |cycle| [(cycle - 1, Phase::Close), (cycle, Phase::Run), (cycle + 2, Phase::Plan)];
        let expected: Vec<_> = (0..40).flat_map(|count| phases(first + count)).collect();
        for heard in heard.map(|heard| heard.take()) {
            assert_eq!(heard.iter().map(|(tick, _)| (tick.cycle, tick.phase)).collect::<Vec<_>>(), expected);
            for (tick, time) in heard.into_iter().filter(|(tick, _)| tick.phase == Phase::Run) {
                let start = length.start_of(tick.cycle);
                assert!((start..start + ms(2)).contains(&time));
            }
        }
    });
}

#[test]
fn after_a_stall_the_ticks_go_on_from_the_present_cycle() {
    sim::run(1, async |world| {
        let node = Cluster::new(&world, 1).node(1).await;
        let length = CycleLength::default();
        let zero = length.cycle_at(now(&node));
        let heard = listen(&node, length);
        sleep(ms(2500)).await;
        node.machine.freeze();
        sleep(secs(5)).await;
        node.machine.thaw();
        sleep(secs(2)).await;
        let run = heard.take().into_iter().filter(|(tick, _)| tick.phase == Phase::Run);
        assert_eq!(run.map(|(tick, _)| tick.cycle.since(zero)).collect::<Vec<_>>(), [1, 2, 7, 8, 9]);
    });
}

#[test]
fn a_reference_that_restarts_cut_off_with_a_wrong_clock_gives_way_when_it_is_back() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 3);
        let one = cluster.node(1).await;
        let two = cluster.node(2).await;
        let three = cluster.node(3).await;
        let client = cluster.client(9).await;
        sleep(secs(2)).await;
        one.machine.kill();
        one.machine.step_wall_clock(-HOUR);
        world.isolate(&one.machine);
        let one = cluster.node(1).await;
        one.runtime.clock().synchronised().await;
        sleep(secs(5)).await;
        world.heal();
        assert_steady(&[&two, &three, &client], secs(15)).await;
        assert_steady(&[&one, &two], secs(5)).await;
    });
}

/// Stops the members' tasks and clocks, as pausing a virtual machine does.
async fn pause(members: &[&Member], time: Duration) {
    for member in members {
        member.machine.freeze();
        member.machine.set_clock(0, -1e6);
    }
    sleep(time).await;
    for member in members {
        member.machine.set_clock(0, 0.0);
        member.machine.thaw();
    }
}

#[test]
fn a_reference_that_was_paused_catches_up_and_moves_no_other_clock() {
    for (size, paused, time) in [(2, 1, ms(600)), (2, 1, secs(60)), (3, 1, secs(3)), (4, 2, secs(60))] {
        sim::run(1, async |world| {
            let cluster = Cluster::new(&world, size);
            let mut members = Vec::new();
            for number in 1..=size {
                members.push(cluster.node(number as u8).await);
            }
            members.push(cluster.client(9).await);
            let members = Vec::from_iter(&members);
            sleep(secs(3)).await;
            tokio::join!(pause(&members[..paused], time), assert_steady(&members[paused..], time + secs(6)));
            assert_steady(&members, secs(15)).await;
        });
    }
}

#[test]
fn a_follower_whose_clock_leaps_ahead_goes_back_and_moves_no_other_clock() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 3);
        let members = [&cluster.node(1).await, &cluster.node(2).await, &cluster.node(3).await];
        sleep(secs(3)).await;
        members[2].machine.set_clock(0, 1e9);
        sleep(ms(10)).await;
        members[2].machine.set_clock(0, 0.0);
        assert_steady(&members[..2], secs(3)).await;
        assert_steady(&members, secs(15)).await;
    });
}

#[test]
fn a_reference_that_never_catches_up_is_followed_in_the_end() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 2);
        let one = cluster.node(1).await;
        let two = cluster.node(2).await;
        sleep(secs(3)).await;
        // Node 2 stops telling the time, so that node 1 is as blind to it as one of release 0.1.0.
        crate::clock::serve(two.runtime.registry(), Clock::new(two.machine.host().platform));
        pause(&[&one], secs(2)).await;
        assert_steady(&[&two], secs(5)).await;
        assert!(apart(&one, &two) > secs(1));
        sleep(secs(8)).await;
        assert_steady(&[&one, &two], secs(5)).await;
    });
}

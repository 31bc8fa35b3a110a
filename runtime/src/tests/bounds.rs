//! No sender can take what others need.

use std::cell::Cell;
use std::rc::Rc;

use cadmus_protocol::{Error, NodeId, Result, Role, Traffic};
use futures_util::future::join_all;
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::bench::{Act, Cluster, Member, ms, push, secs, timed};
use crate::{Runtime, RuntimeConfig, sim};

fn count_ok<T>(replies: &[Result<T>]) -> usize {
    let refused = |reply: &&Result<T>| matches!(reply, Err(Error::Overloaded(_)));
    let answered = replies.iter().filter(|reply| reply.is_ok()).count();
    assert_eq!(answered + replies.iter().filter(refused).count(), replies.len());
    answered
}

/// Sends `count` requests that each take two seconds, and gives the number that were taken.
async fn park(from: &Member, to: &Member, count: usize) -> JoinHandle<usize> {
    let replies = join_all((0..count).map(|_| from.to(to).send(Act::Work(secs(2)))));
    let taken = actix_rt::spawn(async { count_ok(&replies.await) });
    sleep(ms(100)).await;
    taken
}

#[test]
fn a_full_actor_refuses_more_until_it_has_answered() {
    sim::run(1, async |world| {
        let mut cluster = Cluster::new(&world, 2);
        cluster.capacity = 10;
        let one = cluster.node(1).await;
        let two = cluster.node(2).await;
        for sender in [&one, &two, &one] {
            assert_eq!(park(sender, &one, 25).await.await.unwrap(), 10);
        }
    });
}

#[test]
fn parked_requests_of_clients_leave_room_for_nodes_and_other_clients() {
    sim::run(1, async |world| {
        let mut cluster = Cluster::new(&world, 1);
        cluster.capacity = 100;
        let node = cluster.node(1).await;
        let mut taken = Vec::new();
        for number in [7, 8, 9] {
            taken.push(park(&cluster.client(number).await, &node, 300).await);
        }
        taken.push(park(&node, &node, 300).await);
        let taken: Vec<_> = join_all(taken).await.into_iter().flatten().collect();
        assert_eq!(taken, [50, 25, 13, 100]);
    });
}

#[test]
fn giving_up_frees_no_capacity_while_the_work_goes_on() {
    sim::run(1, async |world| {
        let mut cluster = Cluster::new(&world, 1);
        cluster.capacity = 10;
        let node = cluster.node(1).await;
        let client = cluster.client(9).await;
        for _ in 0..20 {
            assert!(client.to(&node).within(ms(50)).send(Act::Insist(secs(5))).await.is_err());
        }
        assert_eq!(node.log.count("began"), 5);
        sleep(secs(5)).await;
        assert!(client.to(&node).send(Act::Now).await.is_ok());
    });
}

#[test]
fn giving_up_frees_no_capacity_while_the_mailbox_is_stuck() {
    sim::run(1, async |world| {
        let mut cluster = Cluster::new(&world, 1);
        cluster.capacity = 10;
        let node = cluster.node(1).await;
        node.to(&node).send(Act::Block(secs(5))).await.unwrap();
        for _ in 0..10 {
            assert!(matches!(node.to(&node).within(ms(1)).send(Act::Now).await, Err(Error::TimedOut { .. })));
        }
        assert_eq!(node.to(&node).send(Act::Now).await, Err(Error::Overloaded(node.runtime.peer())));
        sleep(secs(5)).await;
        assert!(node.to(&node).send(Act::Now).await.is_ok());
    });
}

/// Keeps 200 requests in flight, and counts the replies.
fn flood(from: &Member, to: &Member, replies: &Rc<Cell<u32>>) {
    for _ in 0..200 {
        let address = from.to(to);
        let replies = Rc::clone(replies);
        from.machine.spawn(async move || {
            while address.send(Act::Now).await.is_ok() {
                replies.set(replies.get() + 1);
            }
        });
    }
}

/// The replies in a second to floods from `clients` that share `certificates`, during which others are served.
fn flood_rate(clients: u8, certificates: usize) -> u32 {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 2);
        let one = cluster.node(1).await;
        let two = cluster.node(2).await;
        let honest = cluster.client(9).await;
        let issue = |_| cluster.authority.issue_client("flood", Role::Viewer).unwrap();
        let certificates: Vec<_> = (0..certificates).map(issue).collect();
        let replies = Rc::default();
        for (number, credentials) in (100..100 + clients).zip(certificates.iter().cycle()) {
            flood(&cluster.start(number, credentials.clone()).await, &one, &replies);
        }
        sleep(ms(300)).await;
        replies.set(0);
        let began = world.elapsed();
        for (from, to) in [(&honest, &one), (&two, &one), (&one, &honest)] {
            let (reply, time) = timed(from.to(to).send(push(Traffic::RealTime, 10_000))).await;
            assert!(reply.is_ok() && time <= ms(10), "{reply:?} after {time:?}");
        }
        sleep(began + ms(250) - world.elapsed()).await;
        replies.get() * 4
    })
}

#[test]
fn a_flood_is_held_to_its_pace_and_delays_nobody_else() {
    for (clients, certificates, documented) in [(1, 1, 6_000), (6, 1, 15_000), (6, 6, 20_000)] {
        let rate = flood_rate(clients, certificates);
        assert!(rate.abs_diff(documented) < documented / 20, "{rate} a second from {clients} clients");
    }
}

#[test]
fn thousands_of_pushes_to_one_client_are_open_at_once() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 1);
        let node = cluster.node(1).await;
        let client = cluster.client(9).await;
        sleep(ms(100)).await;
        let (replies, time) =
            timed(join_all((0..4000).map(|_| node.to(&client).send(Act::Work(secs(1)))))).await;
        assert_eq!(count_ok(&replies), 4000);
        assert!(time < ms(1100), "took {time:?}");
    });
}

#[test]
fn a_client_has_no_more_than_its_streams_open() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 1);
        let node = cluster.node(1).await;
        let client = cluster.client(9).await;
        let taken = park(&client, &node, 1500).await;
        sleep(secs(1)).await;
        assert!((1000..=1024).contains(&node.log.count("began")));
        assert_eq!(taken.await.unwrap(), 1500);
    });
}

#[test]
fn a_storm_of_connections_stops_at_the_limit_and_shuts_nobody_out() {
    sim::run(1, async |world| {
        world.set_mtu(1280);
        let cluster = Cluster::new(&world, 2);
        let one = cluster.node(1).await;
        let shared = cluster.authority.issue_client("storm", Role::Viewer).unwrap();
        let mut storm = Vec::new();
        for _ in 0..1040 {
            let config = RuntimeConfig::new(
                shared.clone(),
                None,
                vec![(NodeId(1), one.runtime.local_addr().unwrap())],
            );
            let host = cluster.machine(100).host();
            storm.push(cluster.machine(100).run(|| Runtime::start(config, host)).await.unwrap());
        }
        sleep(ms(100)).await;
        let two = cluster.node(2).await;
        let (reply, time) = timed(two.to(&one).send(Act::Now)).await;
        assert!(reply.is_ok() && time < ms(20), "{reply:?} after {time:?}");

        sleep(secs(3)).await;
        assert_eq!(storm.iter().filter(|client| client.clock().is_synchronised()).count(), 1024);
        assert!(cluster.client(9).await.to(&one).send(Act::Now).await.is_ok());
    });
}

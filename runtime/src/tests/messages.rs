//! What a sender sees, which is the same in one process as between two.

use std::io::{Read, pipe};
use std::sync::Arc;

use actix::Actor;
use bytes::Bytes;
use cadmus_protocol::{ActorId, ActorRef, BitRate, Error, Role, Traffic};
use futures_util::future::join_all;
use tokio::time::sleep;

use super::bench::{
    Act, Cluster, Echo, Log, Member, Responder, Subject, Unheard, echo, ms, push, secs, timed,
};
use crate::sim;

/// Runs `check` from a node to itself, between nodes, from a client to a node, and back.
fn on_every_path(check: impl AsyncFn(&Member, &Member)) {
    for (from, to) in [(0, 0), (0, 1), (2, 0), (0, 2)] {
        sim::run(1, async |world| {
            let cluster = Cluster::new(&world, 2);
            let members = [cluster.node(1).await, cluster.node(2).await, cluster.client(9).await];
            sleep(ms(100)).await;
            check(&members[from], &members[to]).await;
        });
    }
}

#[test]
fn replies_errors_and_the_sender_arrive_unchanged() {
    on_every_path(async |from, to| {
        let data: Bytes = (0..=250).cycle().take(2 << 20).collect();
        let message = Echo { text: "größe".into(), data };
        assert!(from.to(to).send(message.clone()).await == Ok(message));
        assert_eq!(from.to(to).send(echo("fail")).await, Err(Error::Invalid("as asked".into())));
        assert_eq!(from.to(to).send(Act::Now).await, Ok((from.runtime.peer(), from.runtime.role())));
    });
}

#[test]
fn an_unknown_message_or_actor_is_named_in_the_error() {
    on_every_path(async |from, to| {
        let peer = to.runtime.peer();
        assert_eq!(
            from.to(to).send(Unheard).await,
            Err(Error::NoSuchActor { peer, message: "Unheard".into() })
        );
        let absent = from.runtime.address(ActorRef::<Subject>::new(peer, ActorId(5)));
        let refused = absent.send(push(Traffic::Bulk, 2 << 20)).await;
        assert_eq!(refused, Err(Error::NoSuchActor { peer, message: "Push".into() }));
    });
}

#[test]
fn work_is_dropped_at_its_deadline() {
    on_every_path(async |from, to| {
        let (reply, time) = timed(from.to(to).within(ms(300)).send(Act::Work(ms(320)))).await;
        assert_eq!(reply, Err(Error::TimedOut { peer: to.runtime.peer(), message: "Act".into() }));
        assert_eq!(time, ms(300));
        sleep(secs(1)).await;
        assert_eq!((to.log.count("began"), to.log.count("finished")), (1, 0));
    });
}

#[test]
fn a_message_given_up_in_the_mailbox_is_never_handled() {
    on_every_path(async |from, to| {
        from.to(to).send(Act::Block(secs(1))).await.unwrap();
        assert!(from.to(to).within(ms(100)).send(echo("stale")).await.is_err());
        from.to(to).send(Act::Now).await.unwrap();
        assert_eq!(to.log.count("echo"), 0);
    });
}

#[test]
fn a_local_message_is_moved_and_not_encoded() {
    sim::run(1, async |world| {
        let node = Cluster::new(&world, 1).node(1).await;
        let message = echo("same bytes");
        let place = message.text.as_ptr();
        assert_eq!(node.to(&node).send(message).await.unwrap().text.as_ptr(), place);
        assert_eq!(node.machine.sent().0, 0);
    });
}

#[test]
fn a_message_past_the_limits_fails_at_the_sender_and_spares_the_connection() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 2);
        let one = cluster.node(1).await;
        let two = cluster.node(2).await;
        let client = cluster.client(9).await;
        let other = actix_rt::spawn(client.to(&one).send(Act::Work(secs(1))));
        let long = echo(&"x".repeat(1 << 20));
        assert!(matches!(client.to(&one).send(long.clone()).await, Err(Error::Invalid(_))));
        let too_much = client.to(&one).send(push(Traffic::Bulk, (2 << 20) + 1)).await.unwrap_err();
        assert_eq!(too_much.to_string(), "a payload of 2097153 bytes passes the limit of 2097152");
        assert!(two.to(&one).send(long.clone()).await == Ok(long));
        assert!(other.await.unwrap().is_ok());
    });
}

#[test]
fn a_role_is_checked_in_one_process_too() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 1);
        let viewer = cluster.start(9, cluster.authority.issue_client("v", Role::Viewer).unwrap()).await;
        let refused = viewer.to(&viewer).send(push(Traffic::Bulk, 1)).await;
        assert_eq!(refused, Err(Error::Forbidden { role: Role::Viewer, message: "Push".into() }));
    });
}

#[test]
fn an_id_is_taken_until_its_registration_is_dropped() {
    sim::run(1, async |world| {
        let node = Cluster::new(&world, 1).node(1).await;
        let actor = Responder(Log::default()).start();
        let expose = || node.runtime.expose::<Subject, _>(ActorId(5), &actor);
        let address = node.runtime.address(ActorRef::<Subject>::new(node.runtime.peer(), ActorId(5)));
        let first = expose().takes::<Echo>().register().unwrap();
        let taken = expose().takes::<Act>().register().unwrap_err();
        assert_eq!(taken.to_string(), "a Subject is already registered as actor-5");
        assert_eq!(address.send(echo("a")).await, Ok(echo("a")));
        drop(first);
        assert!(matches!(address.send(echo("a")).await, Err(Error::NoSuchActor { .. })));
        let _second = expose().takes::<Act>().register().unwrap();
        assert!(address.send(Act::Stop).await.is_ok());
        assert!(matches!(address.send(Act::Now).await, Err(Error::NoSuchActor { .. })));
    });
}

#[test]
fn urgent_traffic_overtakes_queued_bulk() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 2);
        let one = cluster.node(1).await;
        let two = cluster.node(2).await;
        // Ranks hold within a connection, and two nodes that start together have two for a moment.
        sleep(ms(100)).await;
        one.machine.set_link(BitRate(100_000_000));
        let address = one.to(&two).within(secs(10));
        let bulk = actix_rt::spawn(join_all((0..30).map(|_| address.send(push(Traffic::Bulk, 1 << 20)))));
        sleep(ms(500)).await;
        // The bulk has two seconds to go. The block needs 80 ms, and the link's queue holds 50 ms.
        let (reply, time) = timed(address.send(Act::Now)).await;
        assert!(reply.is_ok() && time < ms(70), "took {time:?}");
        let (reply, time) = timed(address.send(push(Traffic::RealTime, 1_000_000))).await;
        assert!(reply.is_ok() && time < ms(250), "took {time:?}");
        assert!(bulk.await.unwrap().iter().all(Result::is_ok));
    });
}

#[test]
fn nothing_more_is_sent_of_a_request_or_reply_after_its_deadline() {
    for slow_side in [0, 1] {
        sim::run(1, async |world| {
            let cluster = Cluster::new(&world, 2);
            let nodes = [cluster.node(1).await, cluster.node(2).await];
            let slow = &nodes[slow_side].machine;
            let message = Echo { text: String::new(), data: vec![0; 2 << 20].into() };
            // The reply is held back until the link has been slowed, which for the second node is after the request.
            nodes[0].to(&nodes[1]).send(Act::Block(ms(100))).await.unwrap();
            let reply = actix_rt::spawn(nodes[0].to(&nodes[1]).within(secs(1)).send(message));
            if slow_side == 1 {
                sleep(ms(90)).await;
            }
            slow.set_link(BitRate(4_000_000));
            let before = slow.sent().0;
            assert!(reply.await.unwrap().is_err());
            sleep(secs(10)).await;
            // Half a megabyte fits in the second, and a quarter in the link's queue.
            let sent = slow.sent().0 - before;
            assert!((400_000..900_000).contains(&sent), "sent {sent}");
        });
    }
}

#[test]
fn the_receiving_node_logs_in_a_span_that_names_the_stream() {
    let (mut reader, writer) = pipe().unwrap();
    let logger = tracing_subscriber::fmt().with_env_filter("cadmus_runtime::route=trace").with_ansi(false);
    // With only one subscriber alive, tracing would let other tests' threads decide what is enabled.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    tracing::subscriber::with_default(logger.with_writer(Arc::new(writer)).finish(), || {
        sim::run(1, async |world| {
            let cluster = Cluster::new(&world, 2);
            let one = cluster.node(1).await;
            let two = cluster.node(2).await;
            two.to(&one).send(push(Traffic::RealTime, 1)).await.unwrap();
            tracing::error!(target: "cadmus_runtime::route", "the end");
        });
    });
    let mut log = [0; 4096];
    let length = reader.read(&mut log).unwrap();
    let log = String::from_utf8_lossy(&log[..length]);
    assert!(log.contains(r#"call{name="Push" stream=stream-0000000000000abc from=node-2}"#), "{log}");
}

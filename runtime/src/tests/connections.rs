//! Connections come and go.

use std::collections::BTreeSet;

use cadmus_protocol::{Error, NodeId};
use futures_util::future::{join, join_all};
use tokio::time::sleep;

use super::bench::{Act, Cluster, echo, ms, secs, timed};
use crate::sim;

#[test]
fn nodes_that_dial_each_other_at_once_lose_nothing_and_keep_one_connection() {
    for seed in 0..20 {
        sim::run(seed, async |world| {
            world.set_jitter(ms(seed));
            let cluster = Cluster::new(&world, 2);
            let one = cluster.node(1).await;
            let two = cluster.node(2).await;
            let (there, back) =
                join(one.to(&two).send(Act::Work(secs(4))), two.to(&one).send(Act::Work(secs(4)))).await;
            assert!(there.is_ok() && back.is_ok(), "{there:?} {back:?}");
            for _ in 0..40 {
                sleep(ms(100)).await;
                one.to(&two).send(Act::Now).await.unwrap();
            }
            assert_eq!([&one, &two].map(|node| node.runtime.transport().open_connections()), [1, 1]);
        });
    }
}

#[test]
fn a_restarted_node_is_reached_again_within_milliseconds() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 2);
        let one = cluster.node(1).await;
        let two = cluster.node(2).await;
        let client = cluster.client(9).await;
        sleep(secs(5)).await;
        two.machine.kill();
        let two = cluster.node(2).await;

        // The node dials its peers itself. The client learns from the answer to its next packet.
        let (stale, time) = timed(client.to(&two).send(Act::Now)).await;
        assert_eq!(
            stale.unwrap_err().to_string(),
            "cannot reach node-2: it has restarted or dropped the connection"
        );
        assert!(time < ms(10), "took {time:?}");
        sleep(ms(10)).await;
        for sender in [&client, &one] {
            let (reply, time) = timed(sender.to(&two).send(Act::Now)).await;
            assert!(reply.is_ok() && time < ms(20), "{reply:?} after {time:?}");
        }
    });
}

#[test]
fn sends_to_a_dead_node_fail_fast_and_work_soon_after_it_returns() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 1);
        let node = cluster.node(1).await;
        let client = cluster.client(9).await;
        client.to(&node).send(Act::Now).await.unwrap();
        node.machine.kill();
        sleep(secs(6)).await;
        for _ in 0..50 {
            let (reply, time) = timed(client.to(&node).send(Act::Now)).await;
            assert!(
                matches!(reply, Err(Error::Unreachable { .. })) && time <= ms(250),
                "{reply:?} after {time:?}"
            );
            sleep(ms(70)).await;
        }
        let node = cluster.node(1).await;
        sleep(ms(1200)).await;
        client.to(&node).send(Act::Now).await.unwrap();
    });
}

#[test]
fn a_node_that_never_ran_is_reported_with_its_address() {
    sim::run(1, async |world| {
        let client = Cluster::new(&world, 1).client(9).await;
        let (outcome, time) = timed(client.runtime.connect(NodeId(1))).await;
        assert_eq!(outcome.unwrap_err().to_string(), "cannot reach node-1: nothing answers at 10.0.0.1:7400");
        assert!(time <= secs(2));
        let unknown = client.runtime.connect(NodeId(7)).await.unwrap_err();
        assert_eq!(unknown.to_string(), "cannot reach node-7: its address is not known");
    });
}

#[test]
fn a_node_that_has_moved_is_found_at_the_address_learnt() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 1);
        let client = cluster.client(9).await;
        client.runtime.learn(NodeId(1), ([10, 0, 0, 50], 7400).into());
        sleep(secs(3)).await;
        let node = cluster.node(1).await;
        assert!(client.to(&node).send(Act::Now).await.is_err());
        client.runtime.learn(NodeId(1), node.runtime.local_addr().unwrap());
        assert!(client.to(&node).send(Act::Now).await.is_ok());
    });
}

#[test]
fn peers_know_at_once_of_a_shutdown() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 1);
        let node = cluster.node(1).await;
        let client = cluster.client(9).await;
        let waiting = actix_rt::spawn(client.to(&node).send(Act::Work(secs(3))));
        sleep(ms(100)).await;
        let ((reply, time), ()) = join(timed(waiting), node.runtime.shutdown()).await;
        assert_eq!(reply.unwrap().unwrap_err().to_string(), "cannot reach node-1: it has shut down");
        assert!(time < ms(5));
        assert!(matches!(node.to(&client).send(Act::Now).await, Err(Error::Unreachable { .. })));
        // The port is free, though a handle on the old runtime is still held.
        let again = cluster.node(1).await;
        sleep(ms(500)).await;
        assert!(client.to(&again).send(Act::Now).await.is_ok());
    });
}

#[test]
fn a_partition_heals_whatever_its_length() {
    for length in [1, 3, 4, 5, 20].map(secs) {
        sim::run(1, async |world| {
            let cluster = Cluster::new(&world, 2);
            let one = cluster.node(1).await;
            let two = cluster.node(2).await;
            sleep(secs(3)).await;
            world.isolate(&one.machine);
            assert!(one.to(&two).within(ms(500)).send(Act::Now).await.unwrap_err().is_transport());
            sleep(length - ms(500)).await;
            world.heal();
            sleep(secs(2)).await;
            one.to(&two).send(Act::Now).await.unwrap();
            two.to(&one).send(Act::Now).await.unwrap();
        });
    }
}

#[test]
fn every_message_is_handled_once_despite_loss() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 1);
        let node = cluster.node(1).await;
        let client = cluster.client(9).await;
        world.set_loss(0.1);
        let messages: Vec<_> = (0..500).map(|number| echo(&number.to_string().repeat(100))).collect();
        let replies = join_all(messages.iter().map(|message| client.to(&node).send(message.clone()))).await;
        assert_eq!(replies.into_iter().collect::<Result<Vec<_>, _>>(), Ok(messages));
        assert_eq!(node.log.count("echo"), 500);
    });
}

#[test]
fn a_revoked_certificate_is_closed_and_stays_out() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 1);
        let credentials = cluster.authority.issue_client("lost", cadmus_protocol::Role::Admin).unwrap();
        let node = cluster.node(1).await;
        let other = cluster.client(8).await;
        let client = cluster.start(9, credentials.clone()).await;
        let waiting = actix_rt::spawn(client.to(&node).send(Act::Work(secs(3))));
        sleep(ms(100)).await;
        node.runtime.revoke(BTreeSet::from([credentials.serial()]));
        let expected = "cannot reach node-1: the certificate has been revoked";
        assert_eq!(waiting.await.unwrap().unwrap_err().to_string(), expected);
        assert_eq!(client.to(&node).send(Act::Now).await.unwrap_err().to_string(), expected);
        assert!(other.to(&node).send(Act::Now).await.is_ok());
    });
}

#[test]
fn an_idle_connection_stays_open_on_a_few_hundred_bytes_a_second() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 2);
        let _one = cluster.node(1).await;
        let two = cluster.node(2).await;
        let client = cluster.client(9).await;
        sleep(secs(5)).await;
        let before = client.machine.sent().0;
        sleep(secs(100)).await;
        let each_second = (client.machine.sent().0 - before) / 100;
        assert!(each_second < 600, "{each_second} bytes a second");
        // A node cannot dial a client, so this is the connection from the start.
        assert!(two.to(&client).send(Act::Now).await.is_ok());
    });
}

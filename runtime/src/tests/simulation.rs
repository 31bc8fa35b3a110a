//! The simulator itself.

use cadmus_protocol::{BitRate, Error, Traffic};
use futures_util::future::join_all;
use tokio::time::sleep;

use super::bench::{Act, Cluster, echo, ms, push, secs, timed};
use crate::sim;

fn stormy_run(seed: u64) -> u64 {
    sim::run(seed, async |world| {
        world.set_loss(0.03);
        world.set_jitter(ms(3));
        let cluster = Cluster::new(&world, 3);
        let one = cluster.node(1).await;
        let two = cluster.node(2).await;
        let three = cluster.node(3).await;
        let client = cluster.client(9).await;
        two.machine.set_link(BitRate(50_000_000));
        let pairs = [(&one, &two), (&two, &one), (&three, &two), (&client, &one), (&client, &three)];
        for round in 0..4 {
            let size = || world.random() as usize % 200_000;
            let sends =
                pairs.repeat(3).into_iter().map(|(from, to)| from.to(to).send(push(Traffic::Bulk, size())));
            assert!(join_all(sends).await.iter().any(Result::is_ok));
            match round {
                0 => three.machine.kill(),
                1 => drop(cluster.node(3).await),
                _ => sleep(secs(1)).await,
            }
        }
        world.digest()
    })
}

#[test]
fn a_seed_repeats_every_packet_through_loss_and_restarts() {
    let digests = [1, 2, 3].map(stormy_run);
    assert_eq!([1, 2, 3].map(stormy_run), digests);
    assert!(digests[0] != digests[1] && digests[1] != digests[2]);
}

#[test]
fn a_link_carries_its_rate_and_no_more() {
    for limit_sender in [true, false] {
        sim::run(1, async |world| {
            let cluster = Cluster::new(&world, 2);
            let one = cluster.node(1).await;
            let two = cluster.node(2).await;
            if limit_sender { &one } else { &two }.machine.set_link(BitRate(100_000_000));
            let sends = (0..25).map(|_| one.to(&two).send(push(Traffic::Bulk, 1_000_000)));
            let (replies, time) = timed(join_all(sends)).await;
            assert_eq!(replies, vec![Ok(1_000_000); 25]);
            assert!((ms(2000)..ms(2150)).contains(&time), "200 Mbit took {time:?}");
        });
    }
}

#[test]
fn blocks_cross_a_network_with_small_frames() {
    sim::run(1, async |world| {
        world.set_mtu(1280);
        let cluster = Cluster::new(&world, 2);
        let one = cluster.node(1).await;
        let two = cluster.node(2).await;
        assert_eq!(one.to(&two).send(push(Traffic::Bulk, 2 << 20)).await, Ok(2 << 20));
    });
}

#[test]
fn a_frozen_machine_does_nothing_until_it_thaws() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 2);
        let one = cluster.node(1).await;
        let two = cluster.node(2).await;
        one.to(&two).send(Act::Now).await.unwrap();
        two.machine.freeze();
        let reply = actix_rt::spawn(one.to(&two).send(echo("late")));
        sleep(secs(2)).await;
        assert_eq!(two.log.count("echo"), 0);
        two.machine.thaw();
        assert_eq!(reply.await.unwrap(), Ok(echo("late")));
    });
}

#[test]
fn a_killed_machine_says_no_goodbye_and_finishes_no_work() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 2);
        let one = cluster.node(1).await;
        let two = cluster.node(2).await;
        let reply = actix_rt::spawn(one.to(&two).within(secs(30)).send(Act::Insist(secs(1))));
        sleep(ms(500)).await;
        let sent = two.machine.sent();
        two.machine.kill();
        let (reply, time) = timed(reply).await;
        assert!(matches!(reply.unwrap(), Err(Error::Unreachable { .. })));
        assert!((secs(3)..secs(6)).contains(&time), "noticed after {time:?}");
        assert_eq!((two.machine.sent(), two.log.count("began"), two.log.count("finished")), (sent, 1, 0));
    });
}

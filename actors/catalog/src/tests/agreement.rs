use cadmus_protocol::messages::repair::Forget;

use super::*;
use crate::raft::SNAPSHOT_EVERY;

pub(super) fn others(node: u32) -> [u32; 2] {
    [node % 3 + 1, (node + 1) % 3 + 1]
}

#[test]
fn one_voter_is_ready_at_once_and_keeps_its_names_through_a_crash() {
    simulate(1, 1, 1, async |cluster| {
        assert!(cluster.world.elapsed() < Duration::from_millis(200), "{:?}", cluster.world.elapsed());
        for round in 0..3 {
            cluster.mkdir(1, &format!("/{round}")).await.unwrap();
            cluster.kill(1);
            cluster.start(1).await;
            until("the restart", 0.2, || cluster.node(1).catalog.is_ready()).await;
            assert_eq!(cluster.names(1).await.unwrap().len(), round + 1);
        }
    });
}

#[test]
fn a_write_outlives_the_leader_that_took_it() {
    for seed in 0..3 {
        simulate(seed, 3, 4, async |cluster| {
            cluster.mkdir(4, "/a").await.unwrap();
            cluster.kill(cluster.leader());
            let killed = Instant::now();
            assert_eq!(cluster.names(4).await.unwrap(), ["a"]);
            cluster.mkdir(4, "/b").await.unwrap();
            assert!(killed.elapsed() < Duration::from_millis(3200), "{:?}", killed.elapsed());
        });
    }
}

#[test]
fn a_leader_in_a_minority_takes_no_writes_and_answers_from_its_copy() {
    simulate(2, 3, 3, async |cluster| {
        let cut_off = cluster.leader();
        cluster.mkdir(cut_off, "/before").await.unwrap();
        cluster.world.isolate(&cluster.machine(cut_off));
        let refusal = cluster.mkdir(cut_off, "/minority").await.unwrap_err();
        assert!(matches!(&refusal, Error::Unavailable(cause) if cause.contains("majority")), "{refusal}");
        cluster.mkdir(others(cut_off)[0], "/majority").await.unwrap();
        assert_eq!(cluster.names(cut_off).await.unwrap(), ["before"]);
        assert!(!cluster.node(cut_off).catalog.is_ready());

        cluster.world.heal();
        until("rejoining", 4.0, || cluster.node(cut_off).catalog.is_ready()).await;
        assert_eq!(cluster.names(cut_off).await.unwrap(), ["before", "majority"]);
    });
}

#[test]
fn a_write_that_fails_for_want_of_a_majority_does_not_take_effect_later() {
    simulate(3, 3, 4, async |cluster| {
        cluster.mkdir(4, "/kept").await.unwrap();
        let followers = others(cluster.leader());
        followers.into_iter().for_each(|node| cluster.kill(node));
        assert_eq!(cluster.names(4).await.unwrap(), ["kept"]);
        assert!(matches!(cluster.mkdir(4, "/refused").await, Err(Error::Unavailable(_))));
        cluster.start(followers[0]).await;
        cluster.mkdir(4, "/later").await.unwrap();
        assert_eq!(cluster.names(4).await.unwrap(), ["kept", "later"]);
    });
}

#[test]
fn a_thawed_server_neither_unseats_the_leader_nor_gives_an_old_answer() {
    simulate(4, 3, 4, async |cluster| {
        let frozen = cluster.leader();
        cluster.machine(frozen).freeze();
        cluster.mkdir(4, "/meanwhile").await.unwrap();
        pass(10).await;
        let leader = cluster.leader();
        cluster.machine(frozen).thaw();
        assert_eq!(cluster.names(frozen).await.unwrap(), ["meanwhile"]);
        for _ in 0..50 {
            sleep(Duration::from_millis(100)).await;
            assert_eq!(cluster.leader(), leader);
        }
    });
}

#[test]
fn a_leader_that_hands_over_leaves_no_gap() {
    simulate(5, 3, 4, async |cluster| {
        let leader = cluster.leader();
        let catalog = cluster.node(leader).catalog;
        let start = Instant::now();
        cluster.machine(leader).run(async move || catalog.hand_over().await).await;
        cluster.mkdir(4, "/a").await.unwrap();
        // Followers wait a whole second before they look for another leader by themselves.
        assert!(start.elapsed() < Duration::from_millis(600), "{:?}", start.elapsed());
        pass(1).await;
        assert_ne!(cluster.leader(), leader);
    });
}

#[test]
fn each_voter_in_turn_is_wiped_and_rejoins_from_a_snapshot() {
    simulate(6, 3, 4, async |cluster| {
        let count = 2 * SNAPSHOT_EVERY as usize;
        for name in 0..count {
            cluster.mkdir(4, &name.to_string()).await.unwrap();
        }
        for node in 1..=3 {
            cluster.wipe(node);
            cluster.start(node).await;
            until("rejoining", 6.0, || cluster.node(node).catalog.is_ready()).await;
            pass(2).await;
        }
        (1..=3).for_each(|node| cluster.kill(node));
        cluster.start(1).await;
        cluster.start(3).await;
        cluster.mkdir(4, "/last").await.unwrap();
        assert_eq!(cluster.names(4).await.unwrap().len(), count + 1);
    });
}

#[test]
fn two_wiped_voters_neither_found_a_catalog_nor_make_a_majority() {
    simulate(7, 3, 3, async |cluster| {
        cluster.mkdir(3, "/a").await.unwrap();
        pass(1).await;
        cluster.kill(3);
        for node in [1, 2] {
            cluster.wipe(node);
            cluster.start(node).await;
        }
        pass(5).await;
        assert!(matches!(cluster.names(1).await, Err(Error::Unavailable(_))));
        cluster.start(3).await;
        pass(5).await;
        assert!(matches!(cluster.mkdir(1, "/b").await, Err(Error::Unavailable(_))));
        assert_eq!(cluster.names(1).await.unwrap(), ["a"]);
    });
}

#[test]
fn a_new_name_server_takes_the_place_of_a_forgotten_one() {
    simulate(8, 3, 4, async |cluster| {
        let forget = Forget { request: RequestId(1), node: NodeId(1) };
        assert_eq!(
            cluster.send(4, forget.clone()).await.unwrap_err().to_string(),
            "node-1 is up: drain it and stop it first"
        );
        cluster.kill(1);
        pass(5).await;
        cluster.send(4, forget).await.unwrap();
        cluster.start_with(5, |setup| setup.report.services.names = true).await;
        pass(4).await;
        assert!(cluster.map(4).node(NodeId(1)).is_none());
        cluster.kill(2);
        cluster.mkdir(5, "/by-3-and-5").await.unwrap();
    });
}

#[test]
fn a_run_with_loss_and_a_crash_repeats_from_its_seed() {
    let run = |seed| {
        simulate(seed, 3, 4, async |cluster| {
            cluster.world.set_loss(0.05);
            cluster.mkdir(4, "/a").await.unwrap();
            cluster.kill(cluster.leader());
            pass(3).await;
            cluster.mkdir(4, "/b").await.unwrap();
            cluster.world.digest()
        })
    };
    assert_eq!(run(9), run(9));
    assert_ne!(run(9), run(10));
}

//! Replicas whose file or whose state is wrong.

use std::fs;
use std::os::unix::fs::FileExt;

use cadmus_protocol::messages::directory::Lookup;
use cadmus_protocol::messages::repair::FindStrays;

use super::agreement::others;
use super::*;
use crate::raft::tests::alter_log;
use crate::state::Command;

impl Cluster {
    fn has_set_aside(&self, node: u32) -> bool {
        self.folder(node).join("catalog.redb.damaged").exists()
    }

    /// Flips a bit of `text` wherever the node's file has it.
    fn flip_in(&self, node: u32, text: &str) {
        let path = self.folder(node).join("catalog.redb");
        let bytes = fs::read(&path).unwrap();
        let file = fs::File::options().write(true).open(&path).unwrap();
        let places = (0..).zip(bytes.windows(text.len())).filter(|(_, bytes)| *bytes == text.as_bytes());
        let flipped =
            places.map(|(offset, bytes)| file.write_all_at(&[bytes[0] ^ 1], offset).unwrap()).count();
        assert!(flipped > 0, "{text} is not stored");
    }

    /// Has the leader hand over, and restarts it, until `node` leads.
    async fn make_leader(&self, node: u32) {
        for _ in 0..20 {
            pass(3).await;
            let leader = self.leader();
            if leader == node {
                return;
            }
            let catalog = self.node(leader).catalog;
            self.machine(leader).run(async move || catalog.hand_over().await).await;
            self.kill(leader);
            self.start(leader).await;
        }
        panic!("node {node} never leads");
    }
}

#[test]
fn a_voter_with_a_flipped_bit_sets_its_file_aside_and_counts_again_once_it_has_caught_up() {
    simulate(1, 3, 4, async |cluster| {
        cluster.put("/holiday").await;
        let [damaged, sound] = others(cluster.leader());
        pass(1).await;
        cluster.kill(damaged);
        cluster.flip_in(damaged, "holiday");
        cluster.start(damaged).await;
        assert!(cluster.has_set_aside(damaged));
        until("rejoining", 6.0, || cluster.node(damaged).catalog.is_ready()).await;
        pass(2).await;

        cluster.kill(sound);
        cluster.make_leader(damaged).await;
        assert_eq!(cluster.names(4).await.unwrap(), ["holiday"]);
    });
}

#[test]
fn a_sole_name_server_with_a_flipped_bit_keeps_its_file_and_says_how_to_recover() {
    simulate(2, 1, 1, async |cluster| {
        cluster.put("/holiday").await;
        cluster.kill(1);
        cluster.flip_in(1, "holiday");
        for _ in 0..2 {
            let refusal = cluster.try_start_with(1, |_| {}).await.unwrap_err().to_string();
            assert!(
                refusal.contains("catalog.redb is damaged") && refusal.contains("`cadmus recover`"),
                "{refusal}"
            );
            cluster.kill(1);
        }
    });
}

#[test]
fn a_sole_founder_that_others_have_joined_fetches_the_catalog_from_them() {
    simulate(5, 1, 1, async |cluster| {
        cluster.put("/holiday").await;
        for node in [2, 3] {
            cluster.start_with(node, |setup| setup.report.services.names = true).await;
            pass(4).await;
        }
        cluster.kill(1);
        cluster.flip_in(1, "holiday");
        cluster.start(1).await;
        until("rejoining", 10.0, || cluster.node(1).catalog.is_ready()).await;
        assert_eq!(cluster.names(1).await.unwrap(), ["holiday"]);
    });
}

#[test]
fn name_servers_whose_files_are_all_cut_to_nothing_found_no_empty_catalog() {
    simulate(6, 3, 3, async |cluster| {
        (1..=3).for_each(|node| cluster.kill(node));
        for node in 1..=3 {
            fs::write(cluster.folder(node).join("catalog.redb"), []).unwrap();
            cluster.start(node).await;
            assert!(cluster.has_set_aside(node));
        }
        pass(5).await;
        assert!(matches!(cluster.names(1).await, Err(Error::Unavailable(_))));
    });
}

/// The state is wrong under sound checksums, as where an earlier release has copied a flipped bit.
#[test]
fn a_leader_whose_state_has_lost_a_title_erases_nothing_and_gives_way_to_the_majority() {
    simulate(3, 3, 4, async |cluster| {
        let title = cluster.put("/holiday").await;
        let [wrong, away] = others(cluster.leader());
        pass(1).await;
        cluster.kill(away);
        cluster.kill(wrong);
        alter_log(&cluster.folder(wrong), wrong, |command| {
            if let Command::Publish { draft, .. } = command {
                draft.0 ^= 1;
            }
        })
        .await;
        cluster.start(wrong).await;
        cluster.make_leader(wrong).await;
        let look_up = Lookup { path: path("/holiday") };
        assert!(matches!(cluster.send(4, look_up.clone()).await, Err(Error::NotFound(_))));
        pass(60).await;
        assert_eq!(lock(&cluster.pieces).erased, []);

        cluster.start(away).await;
        until("the majority's verdict", 5.0, || cluster.has_set_aside(wrong)).await;
        until("rejoining", 8.0, || cluster.node(wrong).catalog.is_ready()).await;
        cluster.make_leader(wrong).await;
        assert_eq!(cluster.send(4, look_up).await.unwrap().file.unwrap().data.id, title.data.id);
        assert_eq!(lock(&cluster.pieces).erased, []);
        assert!(!others(wrong).into_iter().any(|node| cluster.has_set_aside(node)));
    });
}

#[test]
fn a_leader_that_no_majority_confirms_names_no_piece_as_garbage() {
    simulate(4, 3, 4, async |cluster| {
        let title = cluster.put("/holiday").await;
        cluster.put("/other").await;
        cluster.remove("/other").await;
        let [wrong, away] = others(cluster.leader());
        pass(2).await;
        cluster.kill(away);
        cluster.kill(wrong);
        // Here the wrong title is removed, and its grave emptied.
        alter_log(&cluster.folder(wrong), wrong, |command| match command {
            Command::Remove { path, .. } => *path = "/holiday".parse().unwrap(),
            Command::Erased(pieces) => pieces.iter_mut().for_each(|(object, _)| object.0 -= 2),
            _ => {}
        })
        .await;
        cluster.start(wrong).await;
        cluster.make_leader(wrong).await;
        let refusal = cluster.send(4, FindStrays { objects: vec![title.data.id] }).await.unwrap_err();
        assert!(refusal.to_string().contains("no majority of the name servers confirms"), "{refusal}");
    });
}

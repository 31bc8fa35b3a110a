use cadmus_protocol::messages::directory::{Lookup, Remove, Search, Summarise};
use cadmus_protocol::messages::files::{CreateFile, DraftId, KeepDraft, Publish};

use super::*;

impl Cluster {
    async fn draft(&self, name: &str) -> (DraftId, Draft) {
        let draft = DraftId(self.world.random());
        let create = CreateFile {
            draft,
            path: path(name),
            replace: false,
            size: None,
            block_size: BlockSize::PLAIN,
            copies: None,
            striping: cadmus_protocol::Striping::Cyclic,
        };
        (draft, self.send(self.size, create).await.unwrap())
    }

    pub(super) async fn put(&self, name: &str) -> Draft {
        let (draft, objects) = self.draft(name).await;
        self.send(self.size, Publish { draft, file: title(&objects) }).await.unwrap();
        objects
    }

    pub(super) async fn remove(&self, name: &str) {
        let remove = Remove { request: RequestId(self.world.random()), path: path(name), recursive: true };
        self.send(self.size, remove).await.unwrap();
    }

    pub(super) fn erased(&self, object: &StripedObject) -> BTreeSet<u32> {
        lock(&self.pieces).erased.iter().filter(|(id, _)| *id == object.id).map(|(_, node)| *node).collect()
    }
}

#[test]
fn a_title_is_erased_once_nobody_watches_it_and_its_index_last() {
    simulate(1, 3, 4, async |cluster| {
        let idle = cluster.put("/films/idle").await;
        let watched = cluster.put("/films/watched").await;
        lock(&cluster.pieces).in_use.insert(watched.data.id);
        cluster.remove("/films").await;
        until("erasing", 1.0, || {
            cluster.erased(&idle.data).len() == 4 && cluster.erased(&idle.index).len() == 4
        })
        .await;
        pass(5).await;
        assert!(cluster.erased(&watched.index).is_empty());

        let leader = cluster.leader();
        cluster.kill(leader);
        lock(&cluster.pieces).in_use.clear();
        until("erasing on the others", 6.0, || cluster.erased(&watched.index).len() == 3).await;
        cluster.start(leader).await;
        until("erasing on the node that returns", 4.0, || cluster.erased(&watched.index).len() == 4).await;
        pass(5).await;
        assert_eq!(lock(&cluster.pieces).erased.len(), 16);
    });
}

#[test]
fn a_draft_lives_for_as_long_as_it_is_kept() {
    simulate(2, 1, 2, async |cluster| {
        let (kept, objects) = cluster.draft("/kept").await;
        let (left, lost) = cluster.draft("/left").await;
        for round in 1..=4 {
            pass(9).await;
            cluster.send(2, KeepDraft { draft: kept }).await.unwrap();
            assert_eq!(cluster.erased(&lost.data).len(), if round < 4 { 0 } else { 2 });
        }
        // Nobody can renew a lease while the leader is frozen, so that time does not count.
        cluster.machine(1).freeze();
        pass(60).await;
        cluster.machine(1).thaw();
        pass(2).await;
        assert!(cluster.send(2, KeepDraft { draft: left }).await.is_err());
        assert!(cluster.send(2, Publish { draft: left, file: title(&lost) }).await.is_err());
        cluster.send(2, Publish { draft: kept, file: title(&objects) }).await.unwrap();
        assert_eq!(cluster.names(1).await.unwrap(), ["kept"]);
    });
}

#[test]
fn health_follows_nodes_that_go_down_and_disks_that_are_replaced() {
    simulate(3, 1, 4, async |cluster| {
        cluster.put("/a").await;
        let counts = async || {
            cluster.send(4, Summarise).await.map(|all| (all.files, all.degraded, all.unavailable)).unwrap()
        };
        assert_eq!(counts().await, (1, 0, 0));
        cluster.kill(2);
        pass(3).await;
        assert_eq!(cluster.put("/b").await.data.layout.nodes(), [1, 3, 4].map(NodeId).into());
        assert_eq!(counts().await, (2, 1, 0));

        cluster.start_with(2, |setup| setup.report.disks[0].volume = Some(VolumeId(2))).await;
        pass(1).await;
        let entry = cluster.send(4, Lookup { path: path("/a") }).await.unwrap();
        assert_eq!(
            (entry.health, entry.file.unwrap().data.missing),
            (Health::Degraded, vec![ServerId::new(2, 1)])
        );
        assert_eq!(counts().await, (2, 1, 0));
        cluster.kill(3);
        pass(3).await;
        assert_eq!(counts().await, (2, 1, 1));
    });
}

#[test]
fn a_search_ignores_case_and_composition() {
    simulate(4, 1, 1, async |cluster| {
        for name in ["/z/Caf\u{e9} Noir.mp4", "/caf\u{e9}/other.mp4", "/a/LE CAF\u{c9}.ts"] {
            cluster.put(name).await;
        }
        let page = cluster.send(1, Search { text: "cafe\u{301}".to_owned() }).await.unwrap();
        let found: Vec<&str> = page.entries.iter().map(|entry| entry.path.as_str()).collect();
        assert_eq!(found, ["/a/LE CAF\u{c9}.ts", "/z/Caf\u{e9} Noir.mp4"]);
    });
}

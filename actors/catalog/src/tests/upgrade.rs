//! The cluster version, with nodes that show no capabilities, as those of release 0.1.0.

use cadmus_protocol::messages::names::{GetClusterVersion, RaiseClusterVersion};

use super::agreement::others;
use super::*;
use crate::raft::SNAPSHOT_EVERY;
use crate::raft::tests::stored_version;

const RAISE: RaiseClusterVersion = RaiseClusterVersion { to: ClusterVersion::LATEST };

impl Cluster {
    async fn start_older(&self, node: u32) {
        self.start_with(node, |setup| setup.capabilities = Capabilities::NONE).await;
    }
}

#[test]
fn the_version_rises_only_when_every_voter_can_follow_and_then_shuts_older_ones_out() {
    simulate(1, 3, 4, async |cluster| {
        let leader = cluster.leader();
        let [older, other] = others(leader);
        let refusal = async || cluster.send(leader, RAISE).await.unwrap_err().to_string();
        cluster.kill(older);
        assert_eq!(
            refusal().await,
            format!("an upgrade is under way: the name server node-{older} does not answer")
        );
        assert_eq!(stored_version(&cluster.folder(older), older).await, 1);
        cluster.start_older(older).await;
        pass(3).await;
        assert!(refusal().await.ends_with(&format!("node-{older} runs an older release")));
        assert_eq!(cluster.send(leader, GetClusterVersion).await, Ok(ClusterVersion::FIRST));

        cluster.kill(older);
        cluster.start(older).await;
        pass(3).await;
        cluster.send(leader, RAISE).await.unwrap();
        pass(1).await;
        cluster.kill(older);
        assert_eq!(stored_version(&cluster.folder(older), older).await, 2);

        // One that comes with a blank store is sent nothing, and a new one gets the version from a snapshot.
        for name in 0..2 * SNAPSHOT_EVERY {
            cluster.mkdir(4, &name.to_string()).await.unwrap();
        }
        cluster.wipe(older);
        cluster.start_older(older).await;
        pass(10).await;
        assert!(!cluster.node(older).catalog.is_ready());
        cluster.kill(older);
        cluster.start(older).await;
        until("joining", 6.0, || cluster.node(older).catalog.is_ready()).await;
        for node in [older, other] {
            assert_eq!(cluster.send(node, GetClusterVersion).await, Ok(ClusterVersion::LATEST));
        }
        cluster.kill(older);
        assert_eq!(stored_version(&cluster.folder(older), older).await, 2);
    });
}

#[test]
fn a_leader_among_older_name_servers_still_erases() {
    simulate(2, 3, 4, async |cluster| {
        let title = cluster.put("/film").await;
        let leader = cluster.leader();
        for node in others(leader) {
            cluster.kill(node);
            cluster.start_older(node).await;
            pass(3).await;
        }
        assert_eq!(cluster.leader(), leader);
        cluster.remove("/film").await;
        until("erasing", 2.0, || cluster.erased(&title.data).len() == 4).await;
    });
}

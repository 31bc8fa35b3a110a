use cadmus_protocol::messages::names::Heartbeat;

use super::*;

#[test]
fn a_node_is_down_at_once_when_it_leaves_and_after_silence_when_it_dies() {
    simulate(1, 3, 5, async |cluster| {
        let membership = cluster.node(4).membership;
        cluster.machine(4).run(async move || membership.leave().await).await;
        until("noticing that it has left", 0.6, || !cluster.map(1).is_up(NodeId(4))).await;
        cluster.kill(5);
        sleep(Duration::from_millis(1900)).await;
        assert!(cluster.map(1).is_up(NodeId(5)));
        until("noticing silence", 1.3, || !cluster.map(1).is_up(NodeId(5))).await;

        for node in 1..=3 {
            cluster.kill(node);
            cluster.start(node).await;
        }
        pass(4).await;
        let states: Vec<String> = cluster.map(1).nodes.iter().map(|node| node.state.to_string()).collect();
        assert_eq!(states, ["up", "up", "up", "down", "down"]);
    });
}

#[test]
fn the_cycle_length_changes_only_when_the_whole_cluster_restarts() {
    simulate(2, 3, 4, async |cluster| {
        let restart = async |node| {
            cluster.kill(node);
            cluster.start_with(node, |setup| setup.cycle = "250ms".parse().unwrap()).await;
        };
        restart(3).await;
        restart(4).await;
        pass(3).await;
        let faults =
            || (1..=4).map(|node| cluster.node(node).membership.fault().is_some()).collect::<Vec<_>>();
        assert_eq!(faults(), [false, false, true, true]);
        let fault = cluster.node(4).membership.fault().unwrap().to_string();
        assert!(
            fault.starts_with("node-4 has a cycle of 250ms and the running cluster one of 1s"),
            "{fault}"
        );

        restart(1).await;
        restart(2).await;
        pass(3).await;
        assert_eq!((faults(), cluster.map(4).cycle.get()), (vec![false; 4], Duration::from_millis(250)));
        cluster.mkdir(4, "/a").await.unwrap();
    });
}

#[test]
fn a_node_cannot_report_for_another() {
    simulate(3, 1, 1, async |cluster| {
        let refusal = cluster.send(1, Heartbeat { node: report(2), cycle: CycleLength::default() }).await;
        assert_eq!(refusal.unwrap_err().to_string(), "node-1 cannot report for node-2");
    });
}

//! Nodes on hosts that are less than they seem: control groups, busy machines, caches and virtual networks.

mod busy_machine;
mod control_groups;
mod devices;
mod neighbours;
mod socket_buffers;
#[path = "../../benches/common/table.rs"]
pub mod table;
#[path = "../../benches/common/title.rs"]
pub mod title;
#[path = "../../benches/common/viewers.rs"]
pub mod viewers;

use std::collections::BTreeMap;
use std::process::Command;
use std::time::Duration;

use cadmus::Client;
use cadmus::config::ClientFile;
use cadmus_protocol::messages::admission::{GetBudgets, GetUsage, Release};
use cadmus_protocol::messages::recording::{Flow, ReserveRate};
use cadmus_protocol::{ActorRef, ByteSize, CycleLength, DiskNo, NodeId, ObjectId, Resource, StreamId};

use crate::harness::{self, Cluster, Process};

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn block_on<T>(work: impl Future<Output = T>) -> T {
    actix_rt::System::new().block_on(work)
}

/// `cadmus` with `args`, which a shell started by `launcher` runs after `script`.
fn after_script(cluster: &Cluster, launcher: &[&str], script: &str, args: &[&str]) -> Process {
    let mut command = Command::new("env");
    command.args(launcher).args(["sh", "-ec", &format!("{script}\nexec \"$@\""), "sh"]);
    command.arg(cluster.command(&[]).get_program()).args(args);
    command.current_dir(cluster.path("")).env_remove("CADMUS_LOG");
    Process::spawn(command)
}

/// How many streams of one block of 512 KiB in each second a node's budgets hold, as calibrated and before any cut.
#[derive(Clone, Copy, Debug)]
struct Capacity {
    cpu: f64,
    disk: f64,
}

/// Reserves one such stream and sees what share it takes. A refusal is no capacity.
fn capacity(cluster: &Cluster, node: u32, flow: Flow) -> Capacity {
    block_on(async {
        let file = ClientFile::find(Some(&cluster.path(Cluster::DIR))).unwrap();
        let client = Client::connect(file.client).await.unwrap();
        let admission = client.runtime().address(ActorRef::on(NodeId(node)));
        let stream = StreamId(rand::random());
        let request = ReserveRate {
            stream,
            flow,
            object: ObjectId(u64::MAX),
            block_size: ByteSize::kib(512).try_into().unwrap(),
            cycle: CycleLength::default(),
            disks: vec![(DiskNo(1), 1)],
            relay: None,
        };
        let outcome = admission.send(request).await;
        let (usage, budgets) = loop {
            let before = admission.send(GetBudgets).await.unwrap();
            let usage = admission.send(GetUsage).await.unwrap();
            if admission.send(GetBudgets).await.unwrap() == before {
                break (usage, BTreeMap::from_iter(before));
            }
        };
        admission.send(Release { stream }).await.unwrap();
        client.close().await;
        let streams = |resource: Resource| match &outcome {
            Ok(()) => {
                let usage = usage.resources.iter().find(|usage| usage.resource == resource).unwrap();
                1.0 / f64::from(usage.reserved[0] * budgets[&resource])
            }
            Err(cadmus::Error::Refused(_)) => 0.0,
            Err(error) => panic!("{error}"),
        };
        Capacity { cpu: streams(Resource::Cpu), disk: streams(Resource::Disk(DiskNo(1))) }
    })
}

//! Nodes on one machine share a calibration that holds, so that the same hardware gives them the same budgets.

use std::fs;
use std::time::Duration;

use actix::{Actor, Context, Handler};
use cadmus_client::Client;
use cadmus_protocol::{ActorId, ActorRef, NodeInfo, Peer, Result, component, message};
use cadmus_runtime::{Call, Place, Runtime};
use cadmus_storage::{CpuProfile, DiskProfile};
use futures_util::future::join_all;
use serde::{Deserialize, Serialize};

use super::Conditions;
use crate::config::ControlGroups;

const ANSWER_WAIT: Duration = Duration::from_secs(1);

/// What two nodes must have in common for the measurements of one to hold for the other.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Environment {
    /// The kernel draws it at each boot.
    boot_id: String,
    control_groups: String,
    /// Containers report the same groups, whatever their limits.
    quota: Option<[Duration; 2]>,
    cores: Vec<usize>,
    conditions: Conditions,
}

impl Environment {
    pub(super) fn own(conditions: Conditions) -> Option<Self> {
        Some(Self {
            boot_id: fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?,
            control_groups: fs::read_to_string("/proc/self/cgroup").unwrap_or_default(),
            quota: ControlGroups::own().cpu_quota().map(|quota| [quota.time, quota.period]),
            cores: cadmus_runtime::allowed_cores(),
            conditions,
        })
    }
}

/// Equal for volumes in files on one device and one kind of file system.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct DiskIdentity {
    pub(super) device: u64,
    pub(super) file_system: String,
}

/// A calibration that was not disturbed, without any config's overrides.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SharedCalibration {
    pub(super) environment: Environment,
    pub(super) cpu: Option<CpuProfile>,
    pub(super) disks: Vec<(DiskIdentity, DiskProfile)>,
}

component!(CalibrationServer);

/// A node whose calibration does not hold yet has no actor to answer, and one of release 0.1.0 does not know the tag.
#[derive(Serialize, Deserialize)]
struct GetCalibration;
message!(590: GetCalibration => CalibrationServer, SharedCalibration, NODES);

impl Actor for SharedCalibration {
    type Context = Context<Self>;
}

impl Handler<Call<GetCalibration>> for SharedCalibration {
    type Result = Result<Self>;

    fn handle(&mut self, _: Call<GetCalibration>, _: &mut Context<Self>) -> Result<Self> {
        Ok(self.clone())
    }
}

impl SharedCalibration {
    /// Gives it to any node that asks from now on.
    pub(super) fn offer(self, runtime: &Runtime) -> Result<()> {
        let server = runtime.supervise(Place::Control, move |_| self.clone());
        runtime
            .expose::<CalibrationServer, _>(ActorId::SOLE, &server)
            .takes::<GetCalibration>()
            .register()?
            .keep();
        Ok(())
    }

    /// What is offered by the nodes that have this one's address and `environment`, in order of id.
    pub(super) async fn of_neighbours(client: &Client, environment: &Environment) -> Vec<Self> {
        let map = client.map();
        let is_own = |node: &&NodeInfo| Peer::Node(node.id) == client.runtime().peer();
        let Some(own) = map.nodes.iter().find(is_own).map(|own| own.address.ip()) else { return Vec::new() };
        let is_near = |node: &&NodeInfo| {
            let address = node.address.ip();
            !is_own(node)
                && map.is_up(node.id)
                && (address == own || (address.is_loopback() && own.is_loopback()))
        };
        let ask = |node: &NodeInfo| {
            client.runtime().address(ActorRef::on(node.id)).within(ANSWER_WAIT).send(GetCalibration)
        };
        let answers = join_all(map.nodes.iter().filter(is_near).map(ask)).await;
        answers.into_iter().flatten().filter(|offered| offered.environment == *environment).collect()
    }
}

#[cfg(test)]
mod tests {
    use cadmus_protocol::{BitRate, ByteSize, codec};

    use super::*;

    #[test]
    fn the_question_and_its_answer_keep_their_bytes() {
        let seconds = Duration::from_secs;
        let environment = Environment {
            boot_id: "b".to_owned(),
            control_groups: "/".to_owned(),
            quota: Some([1, 2].map(seconds)),
            cores: vec![3],
            conditions: Conditions { debug_build: false, loopback: true },
        };
        let [read_per_gb, send_per_gb, receive_per_gb, http_per_gb, per_block] = [4, 5, 6, 7, 8].map(seconds);
        let cpu = CpuProfile { read_per_gb, send_per_gb, receive_per_gb, http_per_gb, per_block };
        let mut profile = DiskProfile::uniform(seconds(10), seconds(11), BitRate(13));
        profile.zones[0].end = 12;
        profile.zones[0].switches.push((ByteSize(14), seconds(15)));
        let disk = DiskIdentity { device: 9, file_system: "x".to_owned() };
        let answer = SharedCalibration { environment, cpu: Some(cpu), disks: vec![(disk, profile)] };
        let golden: [&[u8]; 4] = [
            &[1, b'b', 1, b'/', 1, 1, 0, 2, 0, 1, 3, 0, 1],
            &[1, 4, 0, 5, 0, 6, 0, 7, 0, 8, 0],
            &[1, 9, 1, b'x'],
            &[10, 0, 11, 0, 1, 12, 13, 1, 14, 15, 0, 0, 0, 0, 0, 0, 0, 0xf0, 0x3f, 2],
        ];
        assert!(codec::encode(&GetCalibration).unwrap().is_empty());
        assert_eq!(codec::encode(&answer).unwrap(), golden.concat());
    }
}

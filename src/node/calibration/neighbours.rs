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
use crate::config::{ControlGroups, allowed_cores};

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
            cores: allowed_cores(),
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

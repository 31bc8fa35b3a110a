//! Everything that a node is started with.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU8;
use std::path::PathBuf;
use std::time::Duration;

use cadmus_protocol::{BitRate, ByteSize, CycleLength, DiskNo, NodeId, Services};
use cadmus_repair::RepairConfig;
use cadmus_runtime::Credentials;
use cadmus_storage::{CpuProfile, DiskModel, DiskOrder, DiskProfile, LogicalZones, Reserves, Zone};

use super::{Endpoint, Hardware};

/// A node's settings, with every default filled in.
#[derive(Clone)]
pub struct NodeConfig {
    /// Its id, which its certificate also carries.
    pub id: NodeId,
    /// The name that people see.
    pub name: String,
    /// Where it takes QUIC connections.
    pub listen: SocketAddr,
    /// Where others reach that socket.
    pub advertise: SocketAddr,
    /// The other nodes, among them every founding name server.
    pub nodes: BTreeMap<NodeId, Endpoint>,
    /// The founding name servers, the same on every node.
    pub name_servers: Vec<NodeId>,
    /// Its certificate and key, and the cluster's authority.
    pub credentials: Credentials,
    /// The folder for its catalog, its calibration and its record of volumes.
    pub state: PathBuf,
    /// The cluster's cycle length.
    pub cycle: CycleLength,
    /// Whether it runs a name server.
    pub names: bool,
    /// Whether it runs a file server and a directory server.
    pub files: bool,
    /// Whether it runs a stream control factory.
    pub streams: bool,
    /// The raw speed of its link, or nothing if only the CPU limits it.
    pub link_rate: Option<BitRate>,
    /// The processor time that admission may count on.
    pub cores: f64,
    /// Whether `cores` was chosen by the operator, and so stands as long as a CPU quota can give that much.
    pub cores_are_chosen: bool,
    /// CPU costs that stand in for the measured ones.
    pub cpu: CpuOverrides,
    /// The shares of a cycle that are kept from streams.
    pub reserves: Reserves,
    /// The most memory that its gateway holds viewers' blocks in.
    pub gateway_buffer: ByteSize,
    /// How much of the room for its share of a dead gateway's viewers its gateway keeps, from 0 to 1.
    pub takeover_reserve: f64,
    /// The most memory that blocks are kept in for viewers who share a title's reads.
    pub cache: ByteSize,
    /// How long a paused stream keeps its place.
    pub pause_timeout: Duration,
    /// The longest that its agents make a new stream wait for its start, or nothing for a default that suits the cycle.
    pub max_start_wait: Option<Duration>,
    /// Multiplies every budget. Above 1 it voids the guarantee, so no file can set it; tests do.
    #[doc(hidden)]
    pub overbook: f64,
    /// How it repairs while it leads the catalog.
    pub repair: RepairConfig,
    /// The order of each disk's reads.
    pub disk_order: DiskOrder,
    /// The number of slots over which a cycle's sends are spread.
    pub send_slots: NonZeroU8,
    /// Its disks.
    pub disks: Vec<DiskSettings>,
    /// Whether an empty folder where a volume used to be is a replacement disk and not a missing mount.
    pub adopt_empty_disks: bool,
    /// Its HTTP gateway.
    pub gateway: Option<GatewaySettings>,
    /// The links beyond its gateway that viewers share.
    pub links: Vec<super::SharedLink>,
    #[doc(hidden)]
    pub _may_grow: (),
}

impl NodeConfig {
    /// A node that is a cluster by itself, and has neither a disk nor a gateway yet.
    pub fn new(
        id: NodeId,
        credentials: Credentials,
        listen: SocketAddr,
        state: PathBuf,
        hardware: &Hardware,
    ) -> Self {
        Self {
            id,
            name: id.to_string(),
            listen,
            advertise: listen,
            nodes: BTreeMap::new(),
            name_servers: vec![id],
            credentials,
            state,
            cycle: CycleLength::default(),
            names: true,
            files: true,
            streams: true,
            link_rate: None,
            cores: hardware.usable_cores(),
            cores_are_chosen: false,
            cpu: CpuOverrides::default(),
            reserves: Reserves::default(),
            gateway_buffer: hardware.gateway_buffer(),
            takeover_reserve: 1.0,
            cache: hardware.cache(),
            pause_timeout: Duration::from_secs(60),
            max_start_wait: None,
            overbook: 1.0,
            repair: RepairConfig::default(),
            disk_order: DiskOrder::default(),
            send_slots: NonZeroU8::MIN,
            disks: Vec::new(),
            adopt_empty_disks: false,
            gateway: None,
            links: Vec::new(),
            _may_grow: (),
        }
    }

    /// The founding name servers of a cluster whose nodes are numbered from 1 to `nodes`: one, three or five.
    pub fn founders(nodes: u32) -> Vec<NodeId> {
        let count = match nodes {
            ..3 => 1,
            3..5 => 3,
            5.. => 5,
        };
        (1..=count).map(NodeId).collect()
    }

    /// The address through which it serves other machines, if it does.
    pub(crate) fn outward_address(&self) -> Option<IpAddr> {
        let gateway = self.gateway.as_ref().map(|gateway| gateway.listen);
        let addresses = [Some(self.advertise), gateway].into_iter().flatten();
        addresses.map(|address| address.ip()).find(|address| !address.is_loopback())
    }

    /// What it runs beside its storage servers.
    pub fn services(&self) -> Services {
        Services {
            names: self.names,
            files: self.files,
            streams: self.streams,
            gateway: self.gateway.is_some(),
        }
    }
}

/// One disk.
#[derive(Clone, Debug, PartialEq)]
pub struct DiskSettings {
    /// Its number in the node.
    pub number: DiskNo,
    /// The folder of its volume.
    pub path: PathBuf,
    /// A block device that holds the data in place of a file in that folder.
    pub device: Option<PathBuf>,
    /// The most that the volume may hold.
    pub capacity: Option<ByteSize>,
    /// This node's share of the device's time.
    pub share: f64,
    /// The limit of each of its two buffers.
    pub buffer: ByteSize,
    /// The model whose timing its reads and writes are slowed to.
    pub emulate: Option<DiskModel>,
    /// The zones over which a title's blocks go round.
    pub zones: LogicalZones,
    /// Figures that stand in for the measured ones.
    pub overrides: DiskOverrides,
    #[doc(hidden)]
    pub _may_grow: (),
}

impl DiskSettings {
    /// A whole, real disk, on a node that has `disks` in all.
    pub fn new(number: DiskNo, path: PathBuf, disks: usize, hardware: &Hardware) -> Self {
        Self {
            number,
            path,
            device: None,
            capacity: None,
            share: 1.0,
            buffer: hardware.disk_buffer(disks),
            emulate: None,
            zones: LogicalZones::default(),
            overrides: DiskOverrides::default(),
            _may_grow: (),
        }
    }
}

/// Parts of a disk's calibration that are given and not measured. A disk that is given all is not measured.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct DiskOverrides {
    /// The fixed time of each request.
    pub access_time: Option<Duration>,
    /// The further time of one sweep across the whole disk.
    pub stroke_time: Option<Duration>,
    /// The rate of reading, in every zone.
    pub transfer_rate: Option<BitRate>,
    /// The time of a write over that of a read.
    pub write_factor: Option<f64>,
    /// The number of requests in flight.
    pub queue_depth: Option<usize>,
    #[doc(hidden)]
    pub _may_grow: (),
}

impl DiskOverrides {
    /// `measured`, with the given figures in place of its own.
    pub fn apply(&self, measured: DiskProfile) -> DiskProfile {
        let uniform = |rate| vec![Zone { end: u64::MAX, rate, switches: Vec::new() }];
        DiskProfile {
            access: self.access_time.unwrap_or(measured.access),
            stroke: self.stroke_time.unwrap_or(measured.stroke),
            zones: self.transfer_rate.map_or(measured.zones, uniform),
            write_factor: self.write_factor.unwrap_or(measured.write_factor),
            queue_depth: self.queue_depth.unwrap_or(measured.queue_depth),
        }
    }

    /// The profile, if every figure is given.
    pub(crate) fn complete(&self) -> Option<DiskProfile> {
        let uniform = DiskProfile::uniform(self.access_time?, self.stroke_time?, self.transfer_rate?);
        Some(DiskProfile { write_factor: self.write_factor?, queue_depth: self.queue_depth?, ..uniform })
    }
}

/// Parts of the CPU calibration that are given and not measured. A node that is given all measures nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CpuOverrides {
    /// Reading a gigabyte from a disk.
    pub read_per_gb: Option<Duration>,
    /// Sending a gigabyte over QUIC.
    pub send_per_gb: Option<Duration>,
    /// Receiving and checking a gigabyte.
    pub receive_per_gb: Option<Duration>,
    /// Passing a gigabyte on over HTTP.
    pub http_per_gb: Option<Duration>,
    /// Handling one block, whatever its size.
    pub per_block: Option<Duration>,
    #[doc(hidden)]
    pub _may_grow: (),
}

impl CpuOverrides {
    /// `measured`, with the given costs in place of its own.
    pub fn apply(&self, measured: CpuProfile) -> CpuProfile {
        CpuProfile {
            read_per_gb: self.read_per_gb.unwrap_or(measured.read_per_gb),
            send_per_gb: self.send_per_gb.unwrap_or(measured.send_per_gb),
            receive_per_gb: self.receive_per_gb.unwrap_or(measured.receive_per_gb),
            http_per_gb: self.http_per_gb.unwrap_or(measured.http_per_gb),
            per_block: self.per_block.unwrap_or(measured.per_block),
        }
    }

    /// The profile, if every cost is given.
    pub(crate) fn complete(&self) -> Option<CpuProfile> {
        let profile = self.apply(CpuProfile::default());
        (Self::from(profile) == *self).then_some(profile)
    }
}

impl From<CpuProfile> for CpuOverrides {
    fn from(profile: CpuProfile) -> Self {
        Self {
            read_per_gb: Some(profile.read_per_gb),
            send_per_gb: Some(profile.send_per_gb),
            receive_per_gb: Some(profile.receive_per_gb),
            http_per_gb: Some(profile.http_per_gb),
            per_block: Some(profile.per_block),
            _may_grow: (),
        }
    }
}

/// A node's HTTP gateway.
#[derive(Clone, PartialEq, Eq)]
pub struct GatewaySettings {
    /// Where it takes TCP connections.
    pub listen: SocketAddr,
    /// The scheme, host and port at which viewers reach it. Without them, other gateways send nobody here.
    pub url: Option<String>,
    /// The secret that allows writing and signs links.
    pub token: String,
    /// The certificate chain and the key for HTTPS, in PEM.
    pub tls: Option<(String, String)>,
    /// Whether anyone may read, on any address.
    pub public: bool,
    /// The origins whose pages may fetch from it.
    pub cors_origins: Vec<String>,
    /// The host names under which it can be read with no token.
    pub allowed_hosts: Vec<String>,
    /// The proxies whose forwarded addresses are believed.
    pub trusted_proxies: Vec<super::Network>,
    /// The files from which [`Node::reload_secrets`](crate::Node::reload_secrets) reads `token` and `tls` again.
    pub secret_files: super::SecretFiles,
    #[doc(hidden)]
    pub _may_grow: (),
}

impl GatewaySettings {
    /// Plain HTTP, which needs `token` or a signed link for all but reading on loopback.
    pub fn new(listen: SocketAddr, token: String) -> Self {
        Self {
            listen,
            url: None,
            token,
            tls: None,
            public: false,
            cors_origins: Default::default(),
            allowed_hosts: Default::default(),
            trusted_proxies: Default::default(),
            secret_files: Default::default(),
            _may_grow: (),
        }
    }
}

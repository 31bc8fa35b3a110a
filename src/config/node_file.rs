//! Reads a node's file and checks that its keys agree with each other.

use std::net::SocketAddr;
use std::num::NonZeroU8;
use std::path::{Path, PathBuf};
use std::time::Duration;

use cadmus_protocol::{BlockSize, ByteSize, DiskNo, NodeId};
use cadmus_repair::RepairConfig;
use cadmus_storage::{LogicalZones, Reserves};

use super::document::{Document, FILE_LIMIT, Result, Section, Value};
use super::{
    CpuOverrides, DiskOverrides, DiskSettings, Endpoint, GatewaySettings, Hardware, NodeConfig, cluster,
    read_text, schema,
};

const LEAST_SHARE: f64 = 0.001;

impl NodeConfig {
    /// Reads the file at `path` and the files that it names, taking defaults from this machine.
    pub fn load(path: &Path) -> Result<Self> {
        Self::parse(path, &read_text(path, FILE_LIMIT)?, &Hardware::detect())
    }

    /// Reads `text` as if it were the file at `path` on a machine with `hardware`.
    pub fn parse(path: &Path, text: &str, hardware: &Hardware) -> Result<Self> {
        let document = Document::parse(path, text, &schema::NODE)?;
        let top = document.top()?;
        let share = top.optional("machine_share", |value| value.share(LEAST_SHARE..=1.0))?;
        let hardware = hardware.part(share.unwrap_or(1.0));

        let id = top.require("id")?;
        let credentials = top.require("certificates")?;
        let listen = own_address(top.require("listen")?)?;
        let state = top.require("state")?.path()?;
        let mut config =
            Self::new(node_id(id)?, cluster::credentials(credentials)?, listen, state, &hardware);
        match config.credentials.node() {
            Some(owner) if owner == config.id => {}
            Some(owner) => {
                return Err(
                    id.error(format!("this is {}, but the certificate is that of {owner}", config.id))
                );
            }
            None => return Err(credentials.error("this is a client's certificate, and a node's is needed")),
        }
        top.update("name", &mut config.name, cluster::name)?;
        top.update("cycle", &mut config.cycle, Value::parse)?;
        config.read_members(&top)?;
        config.read_services(&top)?;
        config.read_disks(&top, &hardware)?;
        if let Some(section) = top.optional("gateway", Value::section)? {
            config.gateway = Some(gateway(&section, listen)?);
            section.update("buffer", &mut config.gateway_buffer, buffer)?;
            section
                .update("takeover_reserve", &mut config.takeover_reserve, |value| value.share(0.0..=1.0))?;
        }
        top.update("link", &mut config.links, super::links::shared_links)?;
        top.update("repair", &mut config.repair, repair)?;
        config.read_budgets(&top, &hardware)?;
        Ok(config)
    }

    /// Reads only the folders of the disks from the file at `path`, so the files that it names need not exist.
    #[doc(hidden)]
    pub fn disk_paths(path: &Path) -> Result<Vec<PathBuf>> {
        let text = read_text(path, FILE_LIMIT)?;
        let document = Document::parse(path, &text, &schema::NODE)?;
        let folder = |disk: &Value<'_>| disk.section()?.require("path")?.path();
        Ok(document.top()?.optional("disk", |disks| disks.list(folder))?.unwrap_or_default())
    }

    fn read_members(&mut self, top: &Section<'_>) -> Result<()> {
        top.update("nodes", &mut self.nodes, cluster::nodes)?;
        let listed = self.nodes.remove(&self.id);
        let (source, endpoint) = match (top.get("advertise"), listed) {
            (Some(value), _) => (value, value.parse()?),
            (None, Some(endpoint)) => (top.require("nodes")?, endpoint),
            (None, None) => (top.require("listen")?, self.listen.into()),
        };
        self.advertise = endpoint.resolve(self.listen.is_ipv6()).map_err(|cause| source.error(cause))?;
        if self.advertise.ip().is_unspecified() {
            return Err(source.error(format!(
                "other nodes and clients cannot connect to {endpoint}; set `advertise` to this machine's address"
            )));
        }

        let Some(founders) = top.get("name_servers") else {
            // Nodes that each took themselves for the only name server would found a catalog each.
            return if self.nodes.is_empty() { Ok(()) } else { top.require("name_servers").map(drop) };
        };
        self.name_servers = founders.list(|item| match node_id(item)? {
            id if id == self.id || self.nodes.contains_key(&id) => Ok(id),
            id => Err(item.error(format!("{id} has no address under [nodes]"))),
        })?;
        self.name_servers.sort();
        if !matches!(self.name_servers.len(), 1 | 3 | 5) || !self.name_servers.is_sorted_by(|a, b| a < b) {
            return Err(founders.error("list one, three or five different nodes"));
        }
        Ok(())
    }

    fn read_services(&mut self, top: &Section<'_>) -> Result<()> {
        self.names = self.name_servers.contains(&self.id);
        let Some(value) = top.get("services") else { return Ok(()) };
        let services = value.list(|item| match item.text()?.to_lowercase() {
            service if matches!(service.as_str(), "names" | "files" | "streams") => Ok(service),
            other => Err(item.error(format!(
                "`{other}` is not names, files or streams; [[disk]] and [gateway] start the other components"
            ))),
        })?;
        let runs = |name| services.iter().any(|service| service == name);
        if self.names && !runs("names") {
            return Err(
                value.error(format!("{} is a founding name server, so it must run \"names\"", self.id))
            );
        }
        (self.names, self.files, self.streams) = (runs("names"), runs("files"), runs("streams"));
        Ok(())
    }

    fn read_disks(&mut self, top: &Section<'_>, hardware: &Hardware) -> Result<()> {
        let sections = top.optional("disk", |value| value.list(Value::section))?.unwrap_or_default();
        for section in &sections {
            let next = self.disks.last().map_or(1, |last| last.number.0.saturating_add(1));
            let disk = disk(section, DiskNo(next), sections.len(), hardware)?;
            let fault = |cause: String| section.require("path").and_then(|path| Err(path.error(cause)));
            let folder = real_path(&disk.path);
            if real_path(&self.state).starts_with(&folder) {
                return fault("the state folder must lie outside it, to outlast the disk".to_owned());
            }
            for other in &self.disks {
                let same_device = disk.device.is_some()
                    && other.device.as_deref().map(real_path) == disk.device.as_deref().map(real_path);
                if other.number == disk.number {
                    return fault(format!("there is already a {}", disk.number));
                } else if real_path(&other.path) == folder || same_device {
                    return fault(format!("{} uses the same folder or device", other.number));
                }
            }
            self.disks.push(disk);
        }
        Ok(())
    }

    fn read_budgets(&mut self, top: &Section<'_>, hardware: &Hardware) -> Result<()> {
        self.link_rate = self.outward_address().and_then(|address| hardware.link_rate(address));
        top.update("link_rate", &mut self.link_rate, |value| value.parse().map(Some))?;
        top.update("cores", &mut self.cores, |value| value.number(0.001..=1024.0))?;
        self.cores_are_chosen = top.get("cores").is_some();
        let second = Duration::from_secs(1);
        let day = Duration::from_secs(86_400);
        top.update("pause_timeout", &mut self.pause_timeout, |value| value.time(second..=day))?;
        self.max_start_wait = top.optional("max_start_wait", |value| value.time(Duration::ZERO..=day))?;
        top.update("cache", &mut self.cache, |value| value.parse())?;
        top.update("disk_order", &mut self.disk_order, Value::parse)?;
        top.update("send_slots", &mut self.send_slots, parts)?;
        top.update("reserves", &mut self.reserves, reserves)?;
        top.update("cpu", &mut self.cpu, cpu)
    }
}

fn node_id(value: &Value<'_>) -> Result<NodeId> {
    value.number(1..=u32::MAX).map(NodeId)
}

fn own_address(value: &Value<'_>) -> Result<SocketAddr> {
    value.parse::<Endpoint>()?.resolve(false).map_err(|cause| value.error(cause))
}

/// The number of parts into which a cycle or a disk is divided.
fn parts(value: &Value<'_>) -> Result<NonZeroU8> {
    Ok(NonZeroU8::new(value.number(1..=64)?).unwrap_or(NonZeroU8::MIN))
}

fn buffer(value: &Value<'_>) -> Result<ByteSize> {
    value.size(BlockSize::MAX.size())
}

/// The same path for every spelling of one place, as far as that can be told before it exists.
pub fn real_path(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let through =
        |ancestor: &Path| Some(ancestor.canonicalize().ok()?.join(absolute.strip_prefix(ancestor).ok()?));
    absolute.ancestors().find_map(through).unwrap_or_else(|| path.to_owned())
}

fn disk(section: &Section<'_>, next: DiskNo, disks: usize, hardware: &Hardware) -> Result<DiskSettings> {
    let time = |key| section.optional(key, |value| value.time(Duration::ZERO..=Duration::from_secs(1)));
    let mut disk = DiskSettings {
        device: section.optional("device", Value::path)?,
        capacity: section.optional("capacity", |value| value.size(ByteSize::mib(1)))?,
        emulate: section.optional("emulate", Value::parse)?,
        overrides: DiskOverrides {
            access_time: time("access_time")?,
            stroke_time: time("stroke_time")?,
            transfer_rate: section.optional("transfer_rate", Value::parse)?,
            write_factor: section.optional("write_factor", |value| value.number(0.1..=100.0))?,
            queue_depth: section.optional("queue_depth", |value| value.number(1..=64))?,
            _may_grow: (),
        },
        ..DiskSettings::new(next, section.require("path")?.path()?, disks, hardware)
    };
    section.update("number", &mut disk.number, |value| value.number(1..=u16::MAX).map(DiskNo))?;
    section.update("share", &mut disk.share, |value| value.share(LEAST_SHARE..=1.0))?;
    section.update("buffer", &mut disk.buffer, buffer)?;
    if let Some(value) = section.get("zones") {
        disk.zones = LogicalZones(parts(value)?);
        if disk.zones.are_several()
            && disk.device.is_none()
            && disk.capacity.is_none()
            && disk.emulate.is_none()
        {
            return Err(
                value.error("zones divide a volume of a known size, so set `device` or `capacity` too")
            );
        }
    }
    Ok(disk)
}

fn repair(value: &Value<'_>) -> Result<RepairConfig> {
    let section = value.section()?;
    let mut repair = RepairConfig::default();
    let time = |value: &Value<'_>| value.time(Duration::from_secs(1)..=Duration::from_hours(24 * 3650));
    section.update("away_after", &mut repair.away_after, time)?;
    section.update("spread_after", &mut repair.spread_after, time)?;
    section.update("scrub_every", &mut repair.scrub_every, time)?;
    section.update("scrub_rate", &mut repair.scrub_rate, Value::parse)?;
    section.update("checkpoint_every", &mut repair.checkpoint_every, time)?;
    Ok(repair)
}

fn reserves(value: &Value<'_>) -> Result<Reserves> {
    let section = value.section()?;
    let mut reserves = Reserves::default();
    let Reserves { boundary, disk, cpu, network, .. } = &mut reserves;
    section.update("boundary", boundary, |value| value.share(0.0..=0.9))?;
    for (key, reserve) in [("disk", disk), ("cpu", cpu), ("network", network)] {
        section.update(key, reserve, |value| value.share(0.0..=0.9))?;
        if *boundary + *reserve >= 1.0 {
            return Err(value.error(format!("boundary and {key} together leave nothing for streams")));
        }
    }
    Ok(reserves)
}

fn cpu(value: &Value<'_>) -> Result<CpuOverrides> {
    let section = value.section()?;
    let cost = |key| section.optional(key, |value| value.time(Duration::ZERO..=Duration::from_secs(3600)));
    Ok(CpuOverrides {
        read_per_gb: cost("read_per_gb")?,
        send_per_gb: cost("send_per_gb")?,
        receive_per_gb: cost("receive_per_gb")?,
        http_per_gb: cost("http_per_gb")?,
        per_block: cost("per_block")?,
        _may_grow: (),
    })
}

fn gateway(section: &Section<'_>, node_listen: SocketAddr) -> Result<GatewaySettings> {
    let token_file = section.require("token_file")?;
    let secure = section.get("tls_cert").or(section.get("tls_key")).is_some();
    let origin = |item: &Value<'_>| if item.text()? == "*" { item.text() } else { cluster::origin(item) };
    let host = |item: &Value<'_>| {
        let host = item.text()?.to_ascii_lowercase();
        if host == "*" {
            return Ok(host);
        }
        Endpoint::new(&host, node_listen.port()).map(|_| host).map_err(|cause| item.error(cause))
    };
    Ok(GatewaySettings {
        listen: section.optional("listen", own_address)?.unwrap_or(node_listen),
        url: section.optional("url", gateway_url)?,
        token: cluster::token(&token_file.path()?).map_err(|cause| token_file.error(cause))?,
        tls: secure.then(|| tls(section)).transpose()?,
        public: section.optional("public", Value::flag)?.unwrap_or(false),
        cors_origins: section.optional("cors_origins", |value| value.list(origin))?.unwrap_or_default(),
        allowed_hosts: section.optional("allowed_hosts", |value| value.list(host))?.unwrap_or_default(),
        trusted_proxies: section
            .optional("trusted_proxies", |value| value.list(Value::parse))?
            .unwrap_or_default(),
        secret_files: super::SecretFiles {
            token: Some(token_file.path()?),
            tls: section.optional("tls_cert", Value::path)?.zip(section.optional("tls_key", Value::path)?),
        },
        _may_grow: (),
    })
}

/// Other gateways put it into headers and playlists, and viewers connect to it.
fn gateway_url(value: &Value<'_>) -> Result<String> {
    let url = cluster::origin(value)?;
    let authority = url.split_once("://").map_or("", |(_, authority)| authority);
    if !cadmus_gateway::is_origin(&url) {
        return Err(value.error(format!("`{url}` has more than a scheme, a host in ASCII and a port")));
    } else if authority.starts_with("0.0.0.0") || authority.starts_with("[::]") {
        return Err(value.error("viewers cannot connect to that; give an address or a name of this machine"));
    }
    Ok(url)
}

fn tls(section: &Section<'_>) -> Result<(String, String)> {
    let certificate = section.require("tls_cert")?;
    let chain = certificate.file_text()?;
    let key = section.require("tls_key")?.file_text()?;
    cadmus_gateway::check_tls(&chain, &key).map_err(|cause| certificate.error(cause))?;
    Ok((chain, key))
}

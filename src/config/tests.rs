use std::fs;
use std::path::Path;
use std::time::Duration;

use cadmus_protocol::{BitRate, ByteSize, DiskNo, NodeId, Role};
use cadmus_runtime::Authority;
use cadmus_storage::{DiskModel, DiskOrder, DiskProfile};
use tempfile::TempDir;

use super::*;

const HEAD: &str = "id = 1\nlisten = \"127.0.0.1:7400\"\nstate = \"state\"\n";
const CERTIFICATES: &str =
    "[certificates]\nauthority = 'authority.pem'\ncertificate = 'node.pem'\nkey = 'node.key'\n";
const TOKEN: &str = "0123456789abcdef";

/// A folder with the keys of node 1 and of a client, and a token.
struct Site(TempDir);

impl Site {
    fn new() -> Self {
        let site = Self(tempfile::tempdir().unwrap());
        let authority = Authority::generate().unwrap();
        let node = authority.issue_node(NodeId(1));
        let client = authority.issue_client("test", Role::Viewer);
        for (holder, credentials) in [("node", node.unwrap()), ("client", client.unwrap())] {
            site.write(&format!("{holder}.pem"), credentials.certificate_pem());
            site.write(&format!("{holder}.key"), credentials.key_pem());
        }
        site.write("authority.pem", authority.certificate_pem());
        site.write("token", &format!("\u{feff}{TOKEN}\r\n"));
        site
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.0.path().join(name), text).unwrap();
    }

    fn parse(&self, text: &str) -> Result<NodeConfig, ConfigError> {
        let hardware = Hardware {
            cores: 2.0,
            memory: ByteSize::mib(16_384),
            addresses: vec![
                ([192, 0, 2, 1].into(), Some(BitRate::mbit(1000))),
                ([192, 0, 2, 2].into(), None),
            ],
            ..Hardware::default()
        };
        NodeConfig::parse(&self.0.path().join("node.toml"), &format!("{text}\n{CERTIFICATES}"), &hardware)
    }

    /// A node whose file goes on with `more` from line 4.
    fn node(&self, more: &str) -> NodeConfig {
        self.parse(&format!("{HEAD}{more}")).unwrap()
    }

    fn fault(&self, text: &str) -> String {
        self.parse(text).err().unwrap_or_else(|| panic!("accepted:\n{text}")).to_string()
    }
}

#[test]
fn every_key_of_a_node_reaches_its_setting() {
    let site = Site::new();
    let config = site.node(
        r#"
        name = "attic box"
        advertise = "localhost:7500"
        cycle = "250MS"
        name_servers = [3, 1, 2]
        services = ["NAMES", "Streams"]
        Link-Rate = "1.5 gbit"
        cores = 0.5
        pause_timeout = 90
        disk_order = "SCAN-EDF"
        send_slots = 4
        nodes = { 2 = "127.0.0.1:7401", 3 = "Storage-3:7402" }
        reserves = { boundary = 0.01, disk = "20 %", cpu = 0.3, network = 0 }
        cpu = { read_per_gb = "1s", send_per_gb = 2, receive_per_gb = 3.0, http_per_gb = "4s", per_block = "5us" }

        [[disk]]
        number = 4
        path = "my disk"
        device = "/dev/example"
        capacity = "4gb"
        share = "50%"
        buffer = "64 mib"
        emulate = "HDD"
        zones = 7
        access_time = "8ms"
        stroke_time = "20ms"
        transfer_rate = "800Mbit"
        write_factor = 2
        queue_depth = 3
        [[disk]]
        path = "~/videos"

        [gateway]
        listen = "[::1]:8080"
        token_file = "token"
        tls_cert = "client.pem"
        tls_key = "client.key"
        public = "Yes"
        cors_origins = ["HTTPS://Video.Example/", "*"]
        allowed_hosts = "Video.Example"
        trusted_proxies = ["10.0.0.0 / 8", "::1"]
        buffer = "1GiB"
        url = "HTTPS://One.Example:8443/"
        takeover_reserve = "25%"
        [[link]]
        name = "Site uplink"
        rate = "20 Mbit/s"
        viewers = "10.1.0.0/16"
        "#,
    );
    let seconds = Duration::from_secs;
    let millis = Duration::from_millis;
    assert_eq!(
        (config.name.as_str(), config.advertise.to_string().as_str()),
        ("attic box", "127.0.0.1:7500")
    );
    assert_eq!((config.cycle.get(), config.pause_timeout, config.cores), (millis(250), seconds(90), 0.5));
    assert_eq!(config.name_servers, [1, 2, 3].map(NodeId));
    assert_eq!(config.nodes[&NodeId(3)], Endpoint::Named("storage-3".to_owned(), 7402));
    assert_eq!((config.names, config.files, config.streams), (true, false, true));
    assert_eq!((config.link_rate, config.gateway_buffer), (Some(BitRate(1_500_000_000)), ByteSize(1 << 30)));
    let reserves = config.reserves;
    let cpu = config.cpu.complete().unwrap();
    assert_eq!([reserves.boundary, reserves.disk, reserves.cpu, reserves.network], [0.01, 0.2, 0.3, 0.0]);
    assert_eq!(
        [cpu.read_per_gb, cpu.send_per_gb, cpu.receive_per_gb, cpu.http_per_gb],
        [1, 2, 3, 4].map(seconds)
    );
    assert_eq!(cpu.per_block, Duration::from_micros(5));

    let [first, second] = &config.disks[..] else { panic!("{:?}", config.disks) };
    assert_eq!((first.number, second.number), (DiskNo(4), DiskNo(5)));
    assert_eq!((config.disk_order, config.send_slots.get()), (DiskOrder::ScanEdf, 4));
    assert_eq!((first.zones.0.get(), second.zones.0.get()), (7, 1));
    assert_eq!(first.path, site.0.path().join("my disk"));
    assert_eq!(second.path, std::env::home_dir().unwrap().join("videos"));
    assert_eq!(
        (first.device.as_deref(), first.emulate),
        (Some(Path::new("/dev/example")), Some(DiskModel::Hdd))
    );
    assert_eq!(
        (first.capacity, first.share, first.buffer),
        (Some(ByteSize(4_000_000_000)), 0.5, ByteSize(64 << 20))
    );
    let given = DiskProfile::uniform(millis(8), millis(20), BitRate::mbit(800));
    assert_eq!(
        first.overrides.apply(DiskModel::St12550n.profile()),
        DiskProfile { write_factor: 2.0, queue_depth: 3, ..given }
    );
    assert_eq!(first.overrides.complete(), Some(first.overrides.apply(DiskModel::Hdd.profile())));
    assert_eq!(DiskOverrides { queue_depth: None, ..first.overrides }.complete(), None);
    assert_eq!(second.overrides.apply(DiskModel::St12550n.profile()), DiskModel::St12550n.profile());

    let gateway = config.gateway.unwrap();
    assert_eq!(
        (gateway.listen.to_string().as_str(), gateway.token.as_str(), gateway.public),
        ("[::1]:8080", TOKEN, true)
    );
    assert!(
        gateway.tls.is_some_and(|(chain, key)| chain.contains("CERTIFICATE") && key.contains("PRIVATE KEY"))
    );
    assert_eq!(gateway.cors_origins, ["https://video.example", "*"]);
    assert_eq!(gateway.allowed_hosts, ["video.example"]);
    assert_eq!((gateway.url.as_deref(), config.takeover_reserve), (Some("https://one.example:8443"), 0.25));
    assert_eq!(gateway.trusted_proxies, ["10.0.0.0/8", "::1/128"].map(|text| text.parse().unwrap()));
    let site = vec!["10.1.0.0/16".parse().unwrap()];
    assert_eq!(config.links, [SharedLink::new("Site uplink", BitRate::mbit(20), site)]);
}

#[test]
fn defaults_follow_the_nodes_share_of_the_machine() {
    let site = Site::new();
    let disks = "[[disk]]\npath = 'a'\n[[disk]]\npath = 'b'";
    let figures =
        |config: NodeConfig| (config.cores, config.disks[0].buffer.0 >> 20, config.gateway_buffer.0 >> 20);
    assert_eq!(figures(site.node(disks)), (0.9, 1024, 4096));
    assert_eq!(figures(site.node(&format!("machine_share = 0.25\n{disks}"))), (0.45, 256, 1024));
}

#[test]
fn link_rate_defaults_to_the_speed_of_the_interface_in_use() {
    let site = Site::new();
    let rate = |more| site.node(more).link_rate.map(|rate| rate.0 / 1_000_000);
    assert_eq!(rate(""), None);
    assert_eq!(rate("advertise = '192.0.2.1:7400'"), Some(1000));
    assert_eq!(rate("advertise = '192.0.2.1:7400'\nmachine_share = 0.5"), Some(500));
    assert_eq!(rate("advertise = '192.0.2.2:7400'"), None);
    assert_eq!(rate("[gateway]\nlisten = '0.0.0.0:80'\ntoken_file = 'token'"), Some(1000));
}

#[test]
fn each_fault_is_one_line_with_the_file_the_line_and_the_cause() {
    let site = Site::new();
    site.write("short", "secret");
    for (more, line, cause) in [
        ("link_rat = '1Gbit'", 4, "unknown key `link_rat`; did you mean `link_rate`?"),
        ("\n[gatway]", 5, "did you mean `gateway`?"),
        ("[[disks]]\npath = 'a'", 4, "did you mean `disk`?"),
        ("[[disk]]\npaht = 'a'", 5, "did you mean `path`?"),
        ("[[disk]]\npath = 'a'\ncycle = '1s'", 6, "belongs at the top of the file"),
        ("public = true", 4, "belongs under [gateway]"),
        ("[reserves]\nzzz = 1", 5, "the keys here are boundary, disk, cpu, network"),
        ("ID = 1", 4, "set twice"),
        ("cycle = 250ms", 4, "`cycle = 250ms` is not valid TOML"),
        ("name = “attic”", 4, "curly quote"),
        ("cycle =\u{a0}1", 4, "special space"),
        ("[gateway]\ntoken_file = 'token'\nurl = 'http://a.example/tv'", 6, "a scheme and a host"),
        ("[gateway]\ntoken_file = 'token'\nurl = 'http://me@a.example'", 6, "more than a scheme"),
        ("[gateway]\ntoken_file = 'token'\nurl = 'http://0.0.0.0:7400'", 6, "viewers cannot connect"),
        ("[gateway]\ntoken_file = 'token'\ntakeover_reserve = 50", 6, "not a share from 0 to 1"),
        ("cycle = '20s'", 4, "from 50ms to 10s"),
        ("cycle = ['1s']", 4, "one value is needed"),
        ("link_rate = '4M'", 4, "`4M` is not a rate"),
        ("link_rate = \"1\\nGbit/\"", 4, "`1\\nGbit/` is not a rate"),
        ("cores = nan", 4, "not a number from"),
        ("machine_share = 25", 4, "not a share"),
        ("services = [\n'files',\n'gateway']", 6, "not names, files or streams"),
        ("services = 'files'", 4, "node-1 is a founding name server"),
        ("advertise = '0.0.0.0:7400'", 4, "set `advertise`"),
        ("name_servers = [1, 2, 3]", 4, "node-2 has no address"),
        ("name_servers = [1, 1, 1]", 4, "one, three or five different nodes"),
        ("[nodes]\nsecond = '127.0.0.1:1'", 5, "the id of a node"),
        ("[nodes]\n2 = '127.0.0.1:1'\n3 = '127.0.0.1:1'", 6, "also the address of node-2"),
        ("[reserves]\nboundary = 0.5\ndisk = 0.5", 4, "leave nothing for streams"),
        ("disk = 'a'", 4, "write [[disk]]"),
        ("[[disk]]\nshare = 1", 4, "[[disk]] lacks `path`"),
        ("[[disk]]\npath = '.'", 5, "state folder must lie outside"),
        ("[[disk]]\npath = 'a'\n[[disk]]\npath = './a/'", 7, "disk-1 uses the same folder"),
        ("[[disk]]\npath = 'a'\n[[disk]]\npath = 'b'\nnumber = 1", 7, "already a disk-1"),
        ("[[disk]]\npath = 'a'\nemulate = 'tape'", 6, "st12550n"),
        ("[[disk]]\npath = 'a'\nbuffer = 64", 6, "64 B is too small"),
        ("[[links]]\nname = 'a'", 4, "did you mean `link`?"),
        ("link = '1Gbit'", 4, "write [[link]]"),
        ("[[link]]\nname = 'a'\nrate = '1Gbit'", 4, "[[link]] lacks `viewers`"),
        ("[[link]]\nname = 'a'\nrate = 20\nviewers = '::/0'", 6, "`20` is not a rate"),
        ("[[link]]\nname = 'a'\nrate = '20bit'\nviewers = '::/0'", 6, "the least is 64 kbit/s"),
        ("[[link]]\nname = 'a'\nrate = '1Gbit'\nviewers = []", 7, "names every viewer"),
        ("[[link]]\nname = 'a'\nrate = '1Gbit'\nviewers = ['10.0.0.1/8']", 7, "write \"10.0.0.0/8\""),
        (&"[[link]]\nname = 'a'\nrate = '1Gbit'\nviewers = '::/0'\n".repeat(2), 9, "already a link `a`"),
        ("[gateway]\ntoken_file = 'absent'", 5, "absent: cannot be read"),
        ("[gateway]\ntoken_file = 'short'", 5, "at least 16"),
        ("[gateway]\ntoken_file = 'token'\ntls_cert = 'node.pem'", 4, "lacks `tls_key`"),
        (
            "[gateway]\ntoken_file = 'token'\ntls_cert = 'node.pem'\ntls_key = 'client.key'",
            6,
            "HTTPS certificate",
        ),
        ("[gateway]\ntoken_file = 'token'\ncors_origins = 'video.example'", 6, "a scheme and a host"),
    ] {
        let fault = site.fault(&format!("{HEAD}{more}"));
        assert!(
            fault.contains(&format!("node.toml, line {line}: ")) && fault.contains(cause),
            "{more}\n{fault}"
        );
        assert_eq!(fault.lines().count(), 1, "{fault}");
    }
}

#[test]
fn a_node_needs_its_own_certificate_and_the_founders_of_its_cluster() {
    let site = Site::new();
    assert!(site.fault(&HEAD.replace("id = 1", "id = 2")).ends_with("the certificate is that of node-1"));
    assert!(site.fault(&HEAD.replace("id = 1", "")).ends_with("node.toml: `id` is missing"));
    assert!(site.fault(&format!("{HEAD}[nodes]\n2 = '127.0.0.1:1'")).ends_with("`name_servers` is missing"));
    assert!(!site.node("name_servers = 2\n[nodes]\n2 = '127.0.0.1:1'").names);
    assert!(site.node("name_servers = 2\nservices = 'names'\n[nodes]\n2 = '127.0.0.1:1'").names);
}

#[test]
fn a_client_file_is_found_by_its_folder_and_told_from_a_nodes() {
    let site = Site::new();
    let certificates = CERTIFICATES.replace("node.", "client.");
    let gateway = "[gateway]\nurl = 'http://localhost:7400/'\ntoken_file = 'token'";
    site.write("client.toml", &format!("[nodes]\n7 = 'localhost:7400'\n{certificates}{gateway}"));
    let file = ClientFile::find(Some(site.0.path())).unwrap();
    assert_eq!(file.client.nodes, [(NodeId(7), "127.0.0.1:7400".parse().unwrap())]);
    assert_eq!(
        (file.gateway_url.as_deref(), file.http_token().unwrap().as_str()),
        (Some("http://localhost:7400"), TOKEN)
    );

    site.write("client.toml", HEAD);
    let fault = ClientFile::load(site.0.path()).err().unwrap().to_string();
    assert!(fault.ends_with("it belongs in a node file, and a client file is needed here"), "{fault}");
}

#[test]
fn the_manual_describes_every_key() {
    let manual = include_str!("../../docs/configuration.md");
    for (section, keys) in schema::NODE.sections.iter().chain(schema::CLIENT.sections) {
        for key in *keys {
            assert!(
                manual.contains(&format!("`{key}`")) || manual.contains(&format!("[{key}]")),
                "[{section}] {key}"
            );
        }
    }
}

#[test]
fn zones_need_a_volume_of_a_known_size() {
    let fault = Site::new().fault(&format!("{HEAD}[[disk]]\npath = 'disk'\nzones = 7"));
    assert!(fault.contains("set `device` or `capacity` too"), "{fault}");
}

#[test]
fn a_mutated_file_is_read_or_gets_one_line_that_names_it() {
    let site = Site::new();
    let seeds = [
        "name = 'attic'\ncycle = '250ms'\nlink_rate = '1.5Gbit'\nmachine_share = '50%'\ncores = 0.5\ncache = '1GiB'",
        "pause_timeout = 90\ndisk_order = 'scan-edf'\nsend_slots = 4\nservices = ['names', 'files']",
        "name_servers = [1, 2, 3]\n[nodes]\n2 = '127.0.0.1:7401'\n3 = '[::1]:7402'",
        "[reserves]\nboundary = 0.01\ndisk = '20 %'\n[cpu]\nper_block = '5us'\n[repair]\nscrub_every = '7d'",
        "[[disk]]\nnumber = 4\npath = 'a'\ncapacity = '4gb'\nemulate = 'hdd'\nzones = 7\n[[disk]]\npath = '~/b'",
        "[gateway]\ntoken_file = 'token'\npublic = 'yes'\ncors_origins = ['https://a.example/']\nallowed_hosts = '*'",
    ];
    cadmus_fuzz::text(500, &seeds, |more| {
        // The node's own addresses are the only ones that are looked up, so they are kept from changing.
        let parsed = site.parse(&format!("{HEAD}advertise = '127.0.0.1:7400'\n{more}"));
        let fault = parsed.err().map(|fault| fault.to_string());
        fault.inspect(|line| assert!(line.contains("node.toml") && !line.contains('\n'), "{line}")).is_none()
    });
}

//! Certificates and frames over real QUIC, mostly on loopback, and some from a peer that writes its own bytes.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use cadmus_protocol::codec::WIRE_VERSION;
use cadmus_protocol::{ActorId, ActorRef, Error, NodeId, Peer, Role, Traffic};
use quinn::{Connection, ConnectionError, Endpoint};
use rcgen::{CertificateParams, Issuer, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::link::explain;
use super::{Transport, tuning};
use crate::identity::server_name;
use crate::tests::bench::{Act, Cluster, Log, Subject, echo, ms, push, respond, secs, subject, timed};
use crate::{Authority, Credentials, Host, Place, Runtime, RuntimeConfig, lock, measure_transport, sim};

const NODE: NodeId = NodeId(1);
const ANY_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

impl Transport {
    pub(crate) fn open_connections(&self) -> usize {
        lock(&self.endpoint).as_ref().map_or(0, Endpoint::open_connections)
    }
}

struct Served {
    authority: Authority,
    node: Runtime,
    address: SocketAddr,
    log: Log,
}

fn with_node(test: impl AsyncFnOnce(&Served)) {
    actix_rt::System::new().block_on(async {
        let authority = Authority::generate().unwrap();
        let node = Runtime::start(node_config(&authority, ANY_PORT), Host::real()).await.unwrap();
        let served = Served { authority, address: node.local_addr().unwrap(), log: respond(&node, 64), node };
        tokio::time::timeout(secs(60), test(&served)).await.unwrap();
        served.node.shutdown().await;
    });
}

fn node_config(authority: &Authority, listen: SocketAddr) -> RuntimeConfig {
    RuntimeConfig::new(authority.issue_node(NODE).unwrap(), Some(listen), Vec::new())
}

impl Served {
    fn issue(&self, role: Role) -> Credentials {
        self.authority.issue_client("test", role).unwrap()
    }

    async fn client(&self, credentials: Credentials) -> Runtime {
        let config = RuntimeConfig::new(credentials, Some(ANY_PORT), vec![(NODE, self.address)]);
        Runtime::start(config, Host::shared()).await.unwrap()
    }

    /// Greets the node by hand, and gives the connection or the reason for which it was closed.
    async fn greet(&self, config: quinn::ClientConfig, version: u32, id: u64) -> Result<Connection, String> {
        let endpoint = Endpoint::client(ANY_PORT).unwrap();
        let connecting = endpoint.connect_with(config, self.address, &server_name(NODE)).unwrap();
        let connection = connecting.await.map_err(|error| explain(&error))?;
        match exchange(&connection, &[&version.to_le_bytes()[..], &id.to_le_bytes()].concat()).await {
            Some(_) => Ok(connection),
            None => Err(explain(&connection.closed().await)),
        }
    }

    async fn raw_client(&self, id: u64) -> Result<Connection, String> {
        self.greet(tuning::dialling(&self.issue(Role::Writer)).unwrap(), WIRE_VERSION, id).await
    }

    /// Trusts the node, and shows it any certificate or none.
    fn showing(&self, own: Option<(&str, &str)>) -> quinn::ClientConfig {
        let mut roots = rustls::RootCertStore::empty();
        roots
            .add(CertificateDer::from_pem_slice(self.authority.certificate_pem().as_bytes()).unwrap())
            .unwrap();
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let builder =
            rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let builder = builder.unwrap().with_root_certificates(roots);
        let mut tls = match own {
            None => builder.with_no_client_auth(),
            Some((certificate, key)) => {
                let chain = vec![CertificateDer::from_pem_slice(certificate.as_bytes()).unwrap()];
                builder
                    .with_client_auth_cert(chain, PrivateKeyDer::from_pem_slice(key.as_bytes()).unwrap())
                    .unwrap()
            }
        };
        tls.alpn_protocols = vec![b"cadmus".to_vec()];
        quinn::ClientConfig::new(Arc::new(quinn::crypto::rustls::QuicClientConfig::try_from(tls).unwrap()))
    }
}

async fn exchange(connection: &Connection, bytes: &[u8]) -> Option<Vec<u8>> {
    let (mut output, mut input) = connection.open_bi().await.ok()?;
    output.write_all(bytes).await.ok()?;
    drop(output);
    input.read_to_end(1024).await.ok()
}

fn request(tag: u16, encoded: u32, payload: u32, body: &[u8]) -> Vec<u8> {
    [&tag.to_le_bytes()[..], &[0; 8], &encoded.to_le_bytes(), &payload.to_le_bytes(), body].concat()
}

#[test]
fn the_largest_blocks_cross_loopback_in_both_directions() {
    with_node(async |served| {
        let client = served.client(served.issue(Role::Writer)).await;
        respond(&client, 64);
        for (from, to) in [(&client, &served.node), (&served.node, &client)].repeat(4) {
            assert_eq!(
                subject(from, to).within(secs(30)).send(push(Traffic::Bulk, 2 << 20)).await,
                Ok(2 << 20)
            );
        }
    });
}

#[test]
fn a_certificate_of_another_cluster_is_refused_at_either_end() {
    with_node(async |served| {
        let foreign = Authority::generate().unwrap().issue_client("test", Role::Admin).unwrap();
        let refused = served.client(foreign.clone()).await.connect(NODE).await.unwrap_err();
        assert_eq!(refused.to_string(), "cannot reach node-1: its certificate belongs to another cluster");
        let trusting = served.showing(Some((foreign.certificate_pem(), foreign.key_pem())));
        let refused = served.greet(trusting, WIRE_VERSION, 1).await.unwrap_err();
        assert_eq!(refused, "it takes our certificate for one of another cluster");
    });
}

#[test]
fn a_peer_with_no_certificate_or_with_no_role_in_it_is_refused() {
    with_node(async |served| {
        let refused = served.greet(served.showing(None), WIRE_VERSION, 1).await.unwrap_err();
        assert!(refused.contains("no certificates"), "{refused}");

        let signer = KeyPair::from_pem(served.authority.key_pem()).unwrap();
        let issuer = Issuer::from_ca_cert_pem(served.authority.certificate_pem(), signer).unwrap();
        let key = KeyPair::generate().unwrap();
        let certificate = CertificateParams::default().signed_by(&key, &issuer).unwrap().pem();
        let roleless = served.showing(Some((&certificate, &key.serialize_pem())));
        assert_eq!(
            served.greet(roleless, WIRE_VERSION, 1).await.unwrap_err(),
            "the certificate names no role"
        );
    });
}

#[test]
fn a_message_beyond_the_role_never_reaches_the_actor() {
    with_node(async |served| {
        let viewer = served.client(served.issue(Role::Viewer)).await;
        let refused = subject(&viewer, &served.node).send(push(Traffic::Bulk, 1 << 20)).await;
        assert_eq!(refused, Err(Error::Forbidden { role: Role::Viewer, message: "Push".into() }));
        assert_eq!(subject(&viewer, &served.node).send(Act::Now).await, Ok((viewer.peer(), Role::Viewer)));
        assert_eq!(served.log.count("push"), 0);
    });
}

#[test]
fn a_node_is_known_by_its_id_and_not_its_address() {
    with_node(async |served| {
        let client = served.client(served.issue(Role::Viewer)).await;
        client.learn(NodeId(2), served.address);
        let refused = client.connect(NodeId(2)).await.unwrap_err();
        assert_eq!(refused.to_string(), "cannot reach node-2: another node answers at its address");
    });
}

#[test]
fn another_wire_version_is_refused_with_both_numbers() {
    with_node(async |served| {
        let config = tuning::dialling(&served.issue(Role::Viewer)).unwrap();
        let refused = served.greet(config, 999, 1).await.unwrap_err();
        assert_eq!(refused, format!("wire versions 999 and {WIRE_VERSION} differ: run the same release"));
    });
}

#[test]
fn a_client_id_in_use_cannot_be_taken_under_another_certificate() {
    with_node(async |served| {
        let client = served.client(served.issue(Role::Viewer)).await;
        respond(&client, 64);
        client.connect(NODE).await.unwrap();
        let Peer::Client(id) = client.peer() else { panic!("not a client") };
        assert_eq!(
            served.raw_client(id.0).await.unwrap_err(),
            "the client id is in use under another certificate"
        );
        assert_eq!(subject(&served.node, &client).send(echo("mine")).await, Ok(echo("mine")));
    });
}

#[test]
fn a_malformed_or_oversized_frame_closes_that_connection_and_nothing_else() {
    with_node(async |served| {
        let bystander = served.raw_client(100).await.unwrap();
        let good = request(90, 3, 0, b"\x02hi");
        let bad = [
            (request(90, (1 << 20) + 1, 0, b""), "a message of 1048577 bytes passes the limit"),
            (request(90, 1, u32::MAX, b""), "a payload of 4294967295 bytes passes the limit"),
            (request(90, 9, 0, b"\xfd\xff\xff\xff\xff\xff\xff\xff\x7f"), "malformed data"),
            (request(90, 3, 0, b"\x02\xff\xff"), "malformed data"),
            (request(90, 3, 0, b"\x02h"), "cut short"),
            (request(90, 3, 0, b"\x02hi!"), "bytes follow a frame"),
            (request(92, 1, 1, b"\x00x"), "a value that takes none"),
            (vec![90], "cut short"),
        ];
        for (id, (bytes, cause)) in (1..).zip(bad) {
            let connection = served.raw_client(id).await.unwrap();
            assert_eq!(exchange(&connection, &bytes).await, None);
            let closed = connection.closed().await;
            assert!(
                matches!(closed, ConnectionError::ApplicationClosed(_)) && explain(&closed).contains(cause),
                "{closed}"
            );
            assert_eq!(exchange(&bystander, &good).await.unwrap(), b"\x04\0\0\0\0\0\0\0\0\x02hi");
        }
        assert_eq!((served.log.count("started"), served.log.count("echo")), (1, 8));
    });
}

#[test]
fn a_malformed_reply_closes_its_connection() {
    with_node(async |served| {
        let connection = served.raw_client(7).await.unwrap();
        let client = ActorRef::<Subject>::new(Peer::Client(cadmus_protocol::ClientId(7)), ActorId::SOLE);
        let reply = actix_rt::spawn(served.node.address(client).within(secs(30)).send(Act::Now));
        let (mut output, _input) = connection.accept_bi().await.unwrap();
        output.write_all(b"\x01\0\0\0\0\0\0\0\x09").await.unwrap();
        drop(output);
        assert!(matches!(reply.await.unwrap(), Err(Error::Malformed(_))));
        assert!(explain(&connection.closed().await).starts_with("malformed data"));
    });
}

#[test]
fn claimed_lengths_reserve_bounded_memory_and_leave_room_for_others() {
    with_node(async |served| {
        let hoarder = served.raw_client(1).await.unwrap();
        let mut open = Vec::new();
        // 128 blocks are half of what all clients may have.
        for _ in 0..129 {
            let (mut output, input) = hoarder.open_bi().await.unwrap();
            output.write_all(&request(91, 0, 2 << 20, b"")).await.unwrap();
            open.push((output, input));
        }
        let replies = open.iter_mut().map(|(_, input)| Box::pin(input.read_to_end(64)));
        let reply = futures_util::future::select_all(replies).await.0.unwrap();
        let reply: Result<(), Error> = cadmus_protocol::codec::decode(&reply[8..]).unwrap();
        assert_eq!(reply, Err(Error::Overloaded(Peer::Node(NODE))));
        let other = served.client(served.issue(Role::Writer)).await;
        assert_eq!(subject(&other, &served.node).send(push(Traffic::Bulk, 2 << 20)).await, Ok(2 << 20));
    });
}

#[test]
fn a_request_that_never_ends_is_dropped_after_thirty_seconds() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 1);
        let node = cluster.node(1).await;
        let client = cluster.client(9).await;
        let link = client.runtime.transport().link(node.runtime.peer()).await.unwrap();
        let (mut output, mut input) = link.connection.open_bi().await.unwrap();
        output.write_all(&request(90, 3, 0, b"\x02")).await.unwrap();
        let (reply, time) = timed(input.read_to_end(64)).await;
        assert!(reply.is_err() && time.as_secs() == 30, "{reply:?} after {time:?}");
        assert!(link.is_open());
    });
}

#[test]
fn a_port_in_use_is_one_clear_line_until_its_node_shuts_down() {
    with_node(async |served| {
        let start = || Runtime::start(node_config(&served.authority, served.address), Host::real());
        let expected = format!("cannot listen on {}: the UDP port is already in use", served.address);
        assert_eq!(start().await.unwrap_err().to_string(), expected);
        served.client(served.issue(Role::Viewer)).await.connect(NODE).await.unwrap();
        served.node.shutdown().await;
        start().await.unwrap().shutdown().await;
    });
}

#[test]
fn each_place_has_a_thread_and_control_yields_to_the_others() {
    with_node(async |served| {
        let mut found = Vec::new();
        for place in [Place::Cycle, Place::Control, Place::Data] {
            let (reply, answer) = tokio::sync::oneshot::channel();
            served.node.spawn(place, async || {
                let niceness = rustix::process::getpriority_process(None).unwrap();
                reply.send((std::thread::current().name().unwrap().to_owned(), niceness)).unwrap();
            });
            found.push(answer.await.unwrap());
        }
        let own = rustix::process::getpriority_process(None).unwrap();
        let lower = if cfg!(target_os = "linux") { (own + 3).min(19) } else { own };
        assert_eq!(found, [("cycle".into(), own), ("control".into(), lower), ("data".into(), own)]);
    });
}

#[test]
fn a_gigabyte_is_measured_to_cost_more_than_a_thousand_small_messages() {
    for mtu in [1500, u16::MAX] {
        let cost = actix_rt::System::new().block_on(measure_transport(ms(200), mtu)).unwrap();
        assert!(!cost.per_message.is_zero());
        assert!(cost.send_per_gb.min(cost.receive_per_gb) > cost.per_message * 1000, "{cost:?}");
    }
}

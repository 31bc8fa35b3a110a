//! SIGHUP, at which a node reads its token and its HTTPS certificate again.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::sync::Arc;

use cadmus_media::sample_clip;
use rustls::pki_types::CertificateDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::harness::{Cluster, PATIENCE, Ports, Sandbox, Signal, assert_same, content, wait_for};
use crate::viewers::{upload, uris};

const TOKEN_FILE: &str = "cadmus-data/http-token";
const NEW_TOKEN: &str = "a-new-token-of-enough-letters";

#[test]
fn a_new_token_takes_the_place_of_the_old_while_viewers_play_on_and_a_bad_one_does_not() {
    let mut cluster = Cluster::unmeasured(1, &[]);
    let title = content(1, 12 << 20);
    cluster.put("/title", &title, &["--rate", "8Mbit"]);
    upload(&cluster, "/film", sample_clip());
    let old_token = cluster.token();
    let may_write = |cluster: &Cluster, token: &str| {
        cluster.request(1, "GET", "/api/access").token(token).send().json()["write"] == true
    };

    cluster.write(TOKEN_FILE, "short");
    cluster.node(1).signal(Signal::HUP);
    cluster.node(1).wait_for_text("cannot reload the HTTP token");
    assert!(may_write(&cluster, &old_token) && !may_write(&cluster, "short"));

    let link = cluster.request(1, "GET", "/api/link/film?expires=1h").token(&old_token).send().json();
    let [media, master] = ["media", "hls"].map(|name| link[name].as_str().unwrap());
    let playlist = format!("/hls/film/{}", uris(&cluster.get(1, master).text())[0]);
    assert_eq!(cluster.get(1, &playlist).status, 200);
    let (_, mut viewer) = cluster.request(1, "GET", "/media/title").open().unwrap();

    cluster.write(TOKEN_FILE, NEW_TOKEN);
    cluster.node(1).signal(Signal::HUP);
    cluster.node(1).wait_for_text("reloaded the HTTP token");
    assert!(may_write(&cluster, NEW_TOKEN) && !may_write(&cluster, &old_token));
    let segment = format!("/hls/film/{}", uris(&cluster.get(1, &playlist).text())[0]);
    assert_eq!(cluster.get(1, &segment).status, 200);
    // What the HLS viewer is given opens nothing anew.
    let (_, query) = segment.split_once('?').unwrap();
    for revoked in [media, master, &format!("/media/film?{query}"), &format!("/hls/film/master.m3u8?{query}")]
    {
        assert_eq!(cluster.get(1, revoked).status, 403, "{revoked}");
    }
    let mut watched = Vec::new();
    viewer.read_to_end(&mut watched).unwrap();
    assert_same(&watched, &title, "what the viewer saw");
    assert!(!cluster.stop(1).stderr.contains(NEW_TOKEN));
}

type Connection = StreamOwned<ClientConnection, TcpStream>;

/// Writes a new certificate and its key, and returns the certificate.
fn issue(sandbox: &Sandbox) -> CertificateDer<'static> {
    let issued = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    sandbox.write("cert.pem", issued.cert.pem());
    sandbox.write("key.pem", issued.signing_key.serialize_pem());
    issued.cert.der().clone()
}

/// Opens a connection that trusts only `certificate`, and uses it once.
fn connect(port: u16, certificate: &CertificateDer<'static>) -> io::Result<Connection> {
    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone()).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let config = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions().unwrap();
    let config = config.with_root_certificates(roots).with_no_client_auth();
    let client = ClientConnection::new(Arc::new(config), "localhost".try_into().unwrap()).unwrap();
    let socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    let mut connection = StreamOwned::new(client, socket);
    ask(&mut connection).map(|()| connection)
}

fn ask(connection: &mut Connection) -> io::Result<()> {
    connection.write_all(b"OPTIONS / HTTP/1.1\r\nHost: localhost\r\n\r\n")?;
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        let mut byte = [0];
        connection.read_exact(&mut byte)?;
        head.extend(byte);
    }
    Ok(())
}

#[test]
fn serve_shows_a_renewed_certificate_to_new_connections_and_keeps_the_old_one_if_the_new_is_bad() {
    let sandbox = Sandbox::default();
    let ports = Ports::claim(1);
    let port = ports.nth(1);
    let first = issue(&sandbox);
    let line = format!("serve --port {port} --emulate-disk hdd --tls-cert cert.pem --tls-key key.pem");
    let mut server = sandbox.spawn(&Vec::from_iter(line.split(' ')));
    let mut open = wait_for("HTTPS", || connect(port, &first).ok());

    let second = issue(&sandbox);
    server.signal(Signal::HUP);
    server.wait_for_text("reloaded the HTTPS certificate");
    assert!(connect(port, &second).is_ok() && connect(port, &first).is_err());
    ask(&mut open).unwrap();

    let second_key = sandbox.read("key.pem");
    issue(&sandbox);
    sandbox.write("key.pem", second_key);
    server.signal(Signal::HUP);
    server.wait_for_text("the key is not the certificate's");
    connect(port, &second).unwrap();
}

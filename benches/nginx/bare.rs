//! What the parts cost with nothing around them.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, UdpSocket};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Instant;

use bytes::Bytes;
use cadmus_runtime::thread_time;
use quinn::{
    ClientConfig, Endpoint, EndpointConfig, MtuDiscoveryConfig, ServerConfig, TokioRuntime, TransportConfig,
};
use rustls::pki_types::PrivateKeyDer;

use crate::common::harness::content;
use crate::common::viewers::tls_client;
use crate::common::{block_on, seconds};

/// The block of a 4 Mbit/s title.
const BLOCK: usize = 123 * PAGE;
const PAGE: usize = 4096;
/// The datagram size that nodes reach on loopback.
const MTU: u16 = 6500;

pub(crate) struct Baseline {
    /// In bytes a second.
    pub(crate) speed: f64,
    /// In seconds of the thread that reads, writes or sends.
    pub(crate) cpu_per_gigabyte: f64,
}

/// Times `work`, which returns the bytes that it moved.
fn baseline(work: impl FnOnce() -> usize) -> Baseline {
    let began = Instant::now();
    let used = thread_time();
    let bytes = work() as f64;
    Baseline {
        speed: bytes / began.elapsed().as_secs_f64(),
        cpu_per_gigabyte: (thread_time() - used).as_secs_f64() * 1e9 / bytes,
    }
}

fn aligned(memory: &mut [u8]) -> &mut [u8] {
    let start = memory.as_ptr().align_offset(PAGE);
    let length = memory.len() - PAGE;
    &mut memory[start..start + length]
}

fn direct() -> fs::OpenOptions {
    File::options().custom_flags(rustix::fs::OFlags::DIRECT.bits() as i32).clone()
}

pub(crate) fn direct_reads(files: &[PathBuf]) -> Baseline {
    let mut memory = content(0, BLOCK + PAGE);
    let block = aligned(&mut memory);
    let read = |path| {
        let mut file = direct().read(true).open(path).unwrap();
        let blocks = file.metadata().unwrap().len() as usize / BLOCK;
        (0..blocks).for_each(|_| file.read_exact(block).unwrap());
        blocks * BLOCK
    };
    baseline(|| files.iter().map(read).sum())
}

pub(crate) fn direct_write(path: &Path, size: u64) -> Baseline {
    let mut memory = content(0, (4 << 20) + PAGE);
    let chunk = aligned(&mut memory);
    let written = baseline(|| {
        let mut file = direct().write(true).create_new(true).open(path).unwrap();
        let chunks = size as usize / chunk.len();
        (0..chunks).for_each(|_| file.write_all(chunk).unwrap());
        file.sync_all().unwrap();
        chunks * chunk.len()
    });
    fs::remove_file(path).unwrap();
    written
}

/// More blocks than the processor's caches hold, so that each comes from memory as one that a disk has read does.
pub(crate) const UNCACHED: usize = 1000;

/// Sends `blocks` round and round, as fast as it can, on one stream to a receiver on another thread.
pub(crate) fn quinn(blocks: usize) -> Baseline {
    let issued = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let key = PrivateKeyDer::Pkcs8(issued.signing_key.serialize_der().into());
    let mut server = ServerConfig::with_single_cert(vec![issued.cert.der().clone()], key).unwrap();
    let tls = quinn::crypto::rustls::QuicClientConfig::try_from(tls_client(&issued.cert.pem())).unwrap();
    let mut client = ClientConfig::new(Arc::new(tls));
    server.transport_config(transport());
    client.transport_config(transport());

    let listener = socket();
    let block = content(0, BLOCK);
    let blocks = Vec::from_iter((0..blocks).map(|_| Bytes::copy_from_slice(&block)));
    let address = listener.local_addr().unwrap();
    let receiver = thread::spawn(move || {
        block_on(async {
            let endpoint = endpoint(listener, Some(server));
            let connection = endpoint.accept().await.unwrap().await.unwrap();
            let mut stream = connection.accept_uni().await.unwrap();
            let mut chunks = vec![Bytes::new(); 64];
            while stream.read_chunks(&mut chunks).await.unwrap().is_some() {}
            connection.close(0u32.into(), b"");
            endpoint.wait_idle().await;
        });
    });
    let send = async {
        let connecting = endpoint(socket(), None).connect_with(client, address, "localhost").unwrap();
        let connection = connecting.await.unwrap();
        let began = Instant::now();
        let mut sent = 0;
        let mut stream = connection.open_uni().await.unwrap();
        for block in blocks.iter().cycle().take_while(|_| began.elapsed() < seconds(2)) {
            stream.write_chunk(block.clone()).await.unwrap();
            sent += block.len();
        }
        stream.finish().unwrap();
        connection.closed().await;
        sent
    };
    let sent = baseline(|| block_on(send));
    receiver.join().unwrap();
    sent
}

fn socket() -> UdpSocket {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    socket2::SockRef::from(&socket).set_recv_buffer_size(8 << 20).unwrap();
    socket2::SockRef::from(&socket).set_send_buffer_size(8 << 20).unwrap();
    socket
}

fn endpoint(socket: UdpSocket, server: Option<ServerConfig>) -> Endpoint {
    let mut config = EndpointConfig::default();
    config.max_udp_payload_size(MTU).unwrap();
    Endpoint::new(config, server, socket, Arc::new(TokioRuntime)).unwrap()
}

fn transport() -> Arc<TransportConfig> {
    let mut config = TransportConfig::default();
    let mut discovery = MtuDiscoveryConfig::default();
    discovery.upper_bound(MTU);
    config.initial_mtu(MTU).mtu_discovery_config(Some(discovery)).stream_receive_window((4u32 << 20).into());
    Arc::new(config)
}

//! Joining a cluster.

use std::net::SocketAddr;
use std::time::Duration;

use cadmus_protocol::{Error, NodeId, Result};
use cadmus_runtime::{Credentials, Host, Place, Runtime, RuntimeConfig};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::handle::{Client, closed};

/// [`Client::connect`] waits this many times [`CONNECT_STEP`] for any node to answer.
const CONNECT_STEPS: u32 = 100;
const CONNECT_STEP: Duration = Duration::from_millis(24);

/// How to reach a cluster.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ClientConfig {
    /// Some of its nodes. One that runs a name server is enough to learn of the others.
    pub nodes: Vec<(NodeId, SocketAddr)>,
    /// The certificate to show, whose role says what the client may do.
    pub credentials: Credentials,
}

impl ClientConfig {
    /// Reaches the cluster through `nodes`, as the holder of `credentials`.
    pub fn new(nodes: Vec<(NodeId, SocketAddr)>, credentials: Credentials) -> Self {
        Self { nodes, credentials }
    }
}

impl Client {
    /// Joins a cluster from any Tokio runtime. The client's actors run on a thread of their own.
    pub async fn connect(config: ClientConfig) -> Result<Self> {
        let addresses: Vec<String> = config.nodes.iter().map(|(_, address)| address.to_string()).collect();
        let client = Self::start_thread(config).await?;
        let answered = tokio::select! {
            biased;
            () = client.first_answer() => true,
            () = client.first_answer_timeout() => false,
        };
        if !answered {
            let cause =
                client.last_map_error().map_or("is it running?".to_owned(), |error| error.to_string());
            return Err(Error::Unavailable(format!(
                "no cluster answers at {}: {cause}",
                addresses.join(", ")
            )));
        }
        client.ready().await.map(|()| client)
    }

    /// Counts steps on the thread that does the handshake, so that time in which a busy machine does not run that
    /// thread is not held against the cluster.
    async fn first_answer_timeout(&self) {
        let (mut counting, counted) = oneshot::channel::<()>();
        self.runtime().spawn(Place::Control, move || async move {
            for _ in 0..CONNECT_STEPS {
                if timeout(CONNECT_STEP, counting.closed()).await.is_ok() {
                    break;
                }
            }
        });
        let _ = counted.await;
    }

    async fn start_thread(ClientConfig { nodes, credentials }: ClientConfig) -> Result<Self> {
        let (started, client) = oneshot::channel();
        let (stop, mut stopped) = mpsc::channel(1);
        let run = async move {
            match Runtime::start(RuntimeConfig::new(credentials, None, nodes), Host::shared()).await {
                Ok(runtime) => {
                    drop(started.send(Ok(Self::start(&runtime, Some(stop)))));
                    stopped.recv().await;
                    runtime.shutdown().await;
                }
                Err(error) => drop(started.send(Err(Error::Io(error.to_string())))),
            }
        };
        std::thread::Builder::new()
            .name("cadmus-client".to_owned())
            .spawn(move || actix_rt::System::new().block_on(run))
            .map_err(|error| Error::Io(format!("cannot start the client's thread: {error}")))?;
        client.await.map_err(|_| closed())?
    }

    /// A client inside a node or a simulated machine. It follows the cluster's map in the background.
    pub fn attach(runtime: &Runtime) -> Self {
        Self::start(runtime, None)
    }

    fn start(runtime: &Runtime, thread: Option<mpsc::Sender<()>>) -> Self {
        let client = Self::new(runtime, thread);
        client.follow_map();
        client
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;
    use std::path::Path;

    use cadmus_protocol::messages::storage::Urgency;
    use cadmus_protocol::{ObjectPath, Role};
    use cadmus_runtime::Authority;

    use super::*;
    use crate::{ObjectWriter, PutOptions};

    /// Calls most of the library, so that spawning it shows that the futures may move between threads.
    async fn use_everything(config: ClientConfig) -> Result<()> {
        let client = Client::connect(config).await?;
        let path = ObjectPath::root();
        client.put_file(Path::new("film"), &path, PutOptions::default()).await?;
        client.put_reader(tokio::io::empty(), &path, PutOptions::default()).await?;
        let entry = client.put_bytes("film".into(), &path, PutOptions::default()).await?.entry;
        let _ = client.read(&entry, 0..1, Urgency::Bulk)?.copy_to(tokio::io::sink(), None).await;
        client.open(&path).await?.read_at(0, 1).await?;
        let mut writer = client.open_for_writing(&path).await?;
        writer.write_at(0, b"film").await?;
        if let Some(file) = writer.close().await?.file {
            client.timetable(&file).await?;
            client.index(&file).await?;
            ObjectWriter::create(&client, file.data).await?.finish(None).await?;
        }
        client.list(&path).await?;
        client.status().await?;
        client.close().await;
        Ok(())
    }

    #[tokio::test]
    async fn a_silent_address_is_named_in_the_error() {
        let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
        let address = silent.local_addr().unwrap();
        let credentials = Authority::generate().unwrap().issue_client("test", Role::Writer).unwrap();
        let config = ClientConfig { nodes: vec![(NodeId(1), address)], credentials };
        let error = tokio::spawn(use_everything(config)).await.unwrap().unwrap_err();
        assert!(error.to_string().starts_with(&format!("no cluster answers at {address}")), "{error}");
    }
}

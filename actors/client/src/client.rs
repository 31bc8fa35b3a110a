//! The handle that programs hold, and how it joins and leaves a cluster.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use cadmus_protocol::{Error, NodeId, Result};
use cadmus_runtime::{Credentials, Host, Place, Runtime, RuntimeConfig, Workers};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::timeout;

use crate::members::Members;
use crate::read::Titles;

/// How long [`Client::connect`] waits for any node to answer: so many steps of such a length.
const FIRST_ANSWER: (u32, Duration) = (100, Duration::from_millis(24));
/// How long [`Client::close`] waits for the cluster to hear of work that was given up.
const FAREWELL: Duration = Duration::from_secs(2);
const BLOCKING_THREADS: usize = 4;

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

/// A connection to a cluster. Clones share it.
#[derive(Clone)]
pub struct Client {
    pub(crate) shared: Arc<Shared>,
    /// Whether what is read leaves again through this node's link.
    pub(crate) relayed: bool,
}

/// What the clones of a client have in common.
pub(crate) struct Shared {
    runtime: Runtime,
    pub(crate) members: Members,
    pub(crate) titles: Titles,
    pub(crate) leases: OnceLock<actix::Addr<crate::playback::LeaseKeeper>>,
    workers: OnceLock<Workers>,
    /// Each [`Errand`] holds a receiver.
    errands: watch::Sender<()>,
    /// Stops the client's own thread, if it has one, when sent to or dropped.
    thread: Option<mpsc::Sender<()>>,
}

/// Held by a task that still owes the cluster a last message. [`Client::close`] waits for it.
pub(crate) struct Errand {
    _running: watch::Receiver<()>,
}

impl Client {
    /// Joins a cluster from any Tokio runtime. The client's actors run on a thread of their own.
    pub async fn connect(config: ClientConfig) -> Result<Self> {
        let addresses: Vec<String> = config.nodes.iter().map(|(_, address)| address.to_string()).collect();
        let client = Self::start_thread(config).await?;
        let answered = tokio::select! {
            biased;
            () = client.first_answer() => true,
            () = client.run_out_of_patience() => false,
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
    async fn run_out_of_patience(&self) {
        let ((steps, step), (mut counting, counted)) = (FIRST_ANSWER, oneshot::channel::<()>());
        self.runtime().spawn(Place::Control, move || async move {
            for _ in 0..steps {
                if timeout(step, counting.closed()).await.is_ok() {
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
                    drop(started.send(Ok(Self::new(&runtime, Some(stop)))));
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
        Self::new(runtime, None)
    }

    fn new(runtime: &Runtime, thread: Option<mpsc::Sender<()>>) -> Self {
        let shared = Arc::new(Shared {
            runtime: runtime.clone(),
            members: Members::default(),
            titles: Titles::default(),
            leases: OnceLock::new(),
            workers: OnceLock::new(),
            errands: watch::Sender::new(()),
            thread,
        });
        let client = Self { shared, relayed: false };
        client.follow_map();
        client
    }

    /// The same client for a gateway: its streams are admitted as relayed, and whatever else it reads first takes
    /// a turn on this node's link.
    #[doc(hidden)]
    pub fn relaying(&self) -> Self {
        Self { shared: self.shared.clone(), relayed: true }
    }

    /// The runtime, through which typed messages can be sent to any actor of the cluster.
    pub fn runtime(&self) -> &Runtime {
        &self.shared.runtime
    }

    /// Lets the cluster hear of transfers that were dropped, and then disconnects this client and its clones.
    ///
    /// A client that was attached leaves its runtime running.
    pub async fn close(self) {
        // What the cluster does not hear of in time, it clears up when the lease ends.
        let _ = timeout(FAREWELL, self.shared.errands.closed()).await;
        if let Some(thread) = &self.shared.thread {
            let _ = thread.try_send(());
            let _ = timeout(FAREWELL, thread.closed()).await;
        }
    }

    pub(crate) fn errand(&self) -> Errand {
        Errand { _running: self.shared.errands.subscribe() }
    }

    /// The threads for local files and for parsing, which a client that only plays never starts.
    pub(crate) fn workers(&self) -> &Workers {
        self.shared.workers.get_or_init(|| self.runtime().workers("client", BLOCKING_THREADS))
    }
}

/// What a handle reports when the actor behind it has gone with its runtime.
pub(crate) fn closed() -> Error {
    Error::Unavailable("the client is closed".to_owned())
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
        let (client, path) = (Client::connect(config).await?, ObjectPath::root());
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

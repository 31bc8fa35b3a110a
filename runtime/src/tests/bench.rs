//! An actor to talk to, and simulated clusters that run it.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use actix::{Actor, ActorContext, AsyncContext, Context, Handler, ResponseFuture, WrapFuture};
use bytes::Bytes;
use cadmus_protocol::{
    ActorId, ActorRef, Error, NodeId, Peer, Result, Role, StreamId, Traffic, component, message,
};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use crate::sim::{Machine, World};
use crate::{Address, Authority, Call, Credentials, Place, Runtime, RuntimeConfig, lock};

component!(pub(crate) Subject);

/// Comes back with its payload.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Echo {
    pub(crate) text: String,
    #[serde(skip)]
    pub(crate) data: Bytes,
}
message!(90: Echo => Subject, Echo, ALL {
    fn payload(&mut self) -> Option<&mut Bytes> {
        Some(&mut self.data)
    }

    fn reply_payload(echo: &mut Echo) -> Option<&mut Bytes> {
        Some(&mut echo.data)
    }
});

pub(crate) fn echo(text: &str) -> Echo {
    Echo { text: text.into(), data: Bytes::new() }
}

/// Is answered with the length of its payload.
#[derive(Serialize, Deserialize)]
pub(crate) struct Push(pub(crate) Traffic, #[serde(skip)] pub(crate) Bytes);
message!(91: Push => Subject, usize, WRITERS {
    fn traffic(&self) -> Traffic {
        self.0
    }

    fn stream(&self) -> Option<StreamId> {
        Some(StreamId(0xabc))
    }

    fn payload(&mut self) -> Option<&mut Bytes> {
        Some(&mut self.1)
    }
});

pub(crate) fn push(traffic: Traffic, size: usize) -> Push {
    Push(traffic, vec![7; size].into())
}

/// Is answered with the sender.
#[derive(Serialize, Deserialize)]
pub(crate) enum Act {
    Now,
    /// Works for a time, unless the sender gives up.
    Work(Duration),
    /// Works for a time whatever the sender does.
    Insist(Duration),
    /// Takes no message for a time.
    Block(Duration),
    Panic,
    Stop,
}
message!(92: Act => Subject, (Peer, Role), ALL);

/// No actor takes it.
#[derive(Serialize, Deserialize)]
pub(crate) struct Unheard;
message!(93: Unheard => Subject, (), ALL);

/// What a subject has done.
#[derive(Clone, Default)]
pub(crate) struct Log(Arc<Mutex<Vec<&'static str>>>);

impl Log {
    fn note(&self, event: &'static str) {
        lock(&self.0).push(event);
    }

    pub(crate) fn count(&self, event: &str) -> usize {
        lock(&self.0).iter().filter(|noted| **noted == event).count()
    }
}

pub(crate) struct Responder(pub(crate) Log);

impl Actor for Responder {
    type Context = Context<Self>;

    fn started(&mut self, _: &mut Context<Self>) {
        self.0.note("started");
    }
}

impl Handler<Call<Echo>> for Responder {
    type Result = Result<Echo>;

    fn handle(&mut self, call: Call<Echo>, _: &mut Context<Self>) -> Result<Echo> {
        self.0.note("echo");
        if call.message.text == "fail" { Err(Error::invalid("as asked")) } else { Ok(call.message) }
    }
}

impl Handler<Call<Push>> for Responder {
    type Result = Result<usize>;

    fn handle(&mut self, call: Call<Push>, _: &mut Context<Self>) -> Result<usize> {
        self.0.note("push");
        Ok(call.message.1.len())
    }
}

impl Handler<Call<Act>> for Responder {
    type Result = ResponseFuture<Result<(Peer, Role)>>;

    fn handle(&mut self, call: Call<Act>, context: &mut Context<Self>) -> Self::Result {
        let log = self.0.clone();
        let sender = (call.from.peer, call.from.role);
        let work = |time| async move {
            log.note("began");
            sleep(time).await;
            log.note("finished");
            Ok(sender)
        };
        match call.message {
            Act::Now => {}
            Act::Work(time) => return call.answer(|_, _| work(time)),
            Act::Insist(time) => return Box::pin(work(time)),
            Act::Block(time) => context.wait(sleep(time).into_actor(self)),
            Act::Panic => std::panic::resume_unwind(Box::new("as asked")),
            Act::Stop => context.stop(),
        }
        Box::pin(async move { Ok(sender) })
    }
}

/// Runs a supervised [`Responder`] as the sole [`Subject`] of `runtime`.
pub(crate) fn respond(runtime: &Runtime, capacity: usize) -> Log {
    let log = Log::default();
    let shared = log.clone();
    let actor = runtime.supervise(Place::Control, move |_| Responder(shared.clone()));
    let exposure = runtime.expose::<Subject, _>(ActorId::SOLE, &actor).capacity(capacity);
    exposure.takes::<Echo>().takes::<Push>().takes::<Act>().register().unwrap().keep();
    log
}

pub(crate) fn subject(from: &Runtime, to: &Runtime) -> Address<Subject> {
    from.address(ActorRef::new(to.peer(), ActorId::SOLE))
}

/// A simulated node or client, with a responder.
pub(crate) struct Member {
    pub(crate) machine: Machine,
    pub(crate) runtime: Runtime,
    pub(crate) log: Log,
}

impl Member {
    pub(crate) fn to(&self, other: &Member) -> Address<Subject> {
        subject(&self.runtime, &other.runtime)
    }
}

pub(crate) struct Cluster {
    pub(crate) world: World,
    pub(crate) capacity: usize,
    nodes: Vec<Credentials>,
    pub(crate) authority: Authority,
}

impl Cluster {
    /// A cluster of nodes 1 to `size`, none of which runs yet.
    pub(crate) fn new(world: &World, size: u32) -> Self {
        let authority = Authority::generate().unwrap();
        let nodes = (1..=size).map(|node| authority.issue_node(NodeId(node)).unwrap()).collect();
        Self { world: world.clone(), capacity: 8192, nodes, authority }
    }

    pub(crate) fn machine(&self, number: u8) -> Machine {
        self.world.machine([10, 0, 0, number])
    }

    pub(crate) async fn node(&self, number: u8) -> Member {
        self.start(number, self.nodes[usize::from(number) - 1].clone()).await
    }

    /// A writer with a certificate of its own, on machine `number`.
    pub(crate) async fn client(&self, number: u8) -> Member {
        self.start(number, self.authority.issue_client("test", Role::Writer).unwrap()).await
    }

    pub(crate) async fn start(&self, number: u8, credentials: Credentials) -> Member {
        let address = |node: NodeId| SocketAddr::from(([10, 0, 0, node.0 as u8], 7400));
        let nodes =
            self.nodes.iter().filter_map(Credentials::node).map(|node| (node, address(node))).collect();
        let config = RuntimeConfig::new(credentials.clone(), credentials.node().map(address), nodes);
        let machine = self.machine(number);
        let host = machine.host();
        let runtime = machine.run(|| Runtime::start(config, host)).await.unwrap();
        Member { log: respond(&runtime, self.capacity), machine, runtime }
    }
}

pub(crate) const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub(crate) const fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// The output of `future`, and the virtual time that it took.
pub(crate) async fn timed<T>(future: impl Future<Output = T>) -> (T, Duration) {
    let began = Instant::now();
    (future.await, began.elapsed())
}

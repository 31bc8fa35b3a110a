//! Plays a title to standard output with nothing but typed actor messages.
//!
//! It looks the title up, opens a stream, admits and commits it, and gathers the blocks in an actor of its own.
//! `cadmus::Client` does the same, and also fails over, fetches backups and bounds its buffer.
//!
//! ```sh
//! cargo run --example messages -- cadmus-data/client.toml /sample.mp4 > sample.mp4
//! ```

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;

use actix::{Actor, Context, Handler};
use anyhow::{Context as _, bail, ensure};
use cadmus::ClientConfig;
use cadmus::config::ClientFile;
use cadmus_protocol::messages::admission::{Attempt, Lease, RenewLeases};
use cadmus_protocol::messages::directory::Lookup;
use cadmus_protocol::messages::names::GetClusterMap;
use cadmus_protocol::messages::stream::{Admit, ClientPart, Close, Deliver, OpenStream, Start};
use cadmus_protocol::{
    ActorRef, Block, BlockNo, Error, ObjectPath, Route, Services, Speed, StreamId, StripedObject,
};
use cadmus_runtime::{Call, Host, Runtime, RuntimeConfig};
use tokio::sync::mpsc;

/// The client part: storage servers push each block to it on schedule.
struct Sink {
    object: StripedObject,
    blocks: mpsc::Sender<Block>,
}

impl Actor for Sink {
    type Context = Context<Self>;
}

impl Handler<Call<Deliver>> for Sink {
    type Result = Result<(), Error>;

    fn handle(&mut self, call: Call<Deliver>, _: &mut Context<Self>) -> Self::Result {
        let block = call.message.block;
        if !self.object.accepts(&block) {
            return Err(Error::invalid("the block does not match its checksum"));
        }
        self.blocks.try_send(block).map_err(Error::invalid)
    }
}

fn main() -> anyhow::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [config, path] = arguments.as_slice() else { bail!("usage: messages CLIENT.toml PATH") };
    let ClientConfig { nodes, credentials, .. } = ClientFile::load(Path::new(config))?.client;
    actix_rt::System::new().block_on(async {
        let runtime = Runtime::start(RuntimeConfig::new(credentials, None, nodes), Host::shared()).await?;
        let played = play(&runtime, path.parse()?).await;
        runtime.shutdown().await;
        played
    })
}

async fn play(runtime: &Runtime, path: ObjectPath) -> anyhow::Result<()> {
    // A name server knows which node runs what, and where it listens.
    let first = *runtime.known_nodes().first().context("the config names no node")?;
    let map = runtime.address(ActorRef::on(first)).send(GetClusterMap).await?;
    map.nodes.iter().for_each(|node| runtime.learn(node.id, node.address));
    let node_with = |runs: fn(&Services) -> bool| {
        let node = map.nodes.iter().find(|node| map.is_up(node.id) && runs(&node.services));
        node.map(|node| node.id).context("a service that playing needs is not running")
    };

    let directory = runtime.address(ActorRef::on(node_with(|services| services.files)?));
    let title = directory.send(Lookup { path }).await?.file.context("that is a directory")?;
    let object = title.data.clone();
    let nodes = title.data.layout.nodes();

    // The sink takes the stream's id as its own. Nodes reach a client only over connections that it has made.
    let stream = StreamId(runtime.random());
    let attempt = Attempt(1);
    let (blocks, mut arrivals) = mpsc::channel(256);
    let sink = Sink { object: object.clone(), blocks }.start();
    let _registration =
        runtime.expose::<ClientPart, _>(stream.into(), &sink).takes::<Deliver>().register()?;
    for node in &nodes {
        runtime.connect(*node).await?;
    }

    let factory = runtime.address(ActorRef::on(node_with(|services| services.streams)?));
    let agent = runtime.address(factory.send(OpenStream { stream, title, relayed: false }).await?);
    let route = Route::Onward { offset: 0, speed: Speed::NORMAL };
    let plan = agent.send(Admit { attempt, route, origin: None }).await?;
    agent.send(Start { attempt }).await?;
    eprintln!(
        "admitted: {} blocks in {} cycles from cycle {}",
        object.block_count(),
        plan.read.len(),
        plan.start
    );

    // Blocks from different servers overtake each other, so they are put back in order.
    let mut early = BTreeMap::new();
    let mut needs = BlockNo(0);
    let mut renewals = tokio::time::interval(Lease::RENEWAL);
    let give_up = plan.pacing.earliest_origin(plan.start + plan.read.len() as u64) + Lease::TERM;
    runtime.clock().synchronised().await;
    while needs.0 < object.block_count() {
        tokio::select! {
            Some(block) = arrivals.recv() => drop(early.insert(block.number, block.data)),
            _ = renewals.tick() => {
                ensure!(runtime.clock().now() < give_up, "block {needs} never came");
                for node in &nodes {
                    let leases = vec![Lease { stream, attempt, needs }];
                    runtime.address(ActorRef::on(*node)).send(RenewLeases { leases }).await?;
                }
            }
        }
        while let Some(data) = early.remove(&needs) {
            std::io::stdout().write_all(&data)?;
            needs = needs.next();
        }
    }
    std::io::stdout().flush()?;

    // An agent that was left idle has stopped, and then the reservation ends with its lease.
    let _ = agent.send(Close).await;
    Ok(())
}

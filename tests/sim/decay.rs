//! Bits that flip in one node's state folder and tables.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Duration;

use cadmus::config::NodeConfig;
use cadmus::node::{NodeError, salvage};
use cadmus::repair::check;
use cadmus_storage::VolumeError;
use tokio::time::sleep;

use crate::harness::{Cluster, Visitor, assert_same, content, path, seeds, wait_for};

const TITLES: [&str; 3] = ["/films/first", "/films/second", "/third"];
const FLIPS_IN_A_RUN: u64 = 10;
/// Longer than a draft's lease, after which a title that a leader had lost would be erased.
const UNTIL_ERASED: Duration = Duration::from_secs(35);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    /// The bit was in free space, or had a copy.
    Harmless,
    CatalogFetchedAgain,
    IdentityRefused,
    TablesSalvaged,
    DiskRefilled,
}

/// Flips a bit of one of the node's files. Zeros and ones that fill unused space are passed over.
fn flip(cluster: &Cluster, config: &NodeConfig) -> String {
    let catalog = config.state.join("catalog/catalog.redb");
    let tables = config.disks[0].path.join("volume.tables");
    let files = [&catalog, &catalog, &catalog, &tables, &tables, &config.state.join("identity.json")];
    let pick = |count: usize| cluster.world.random() as usize % count;
    let file: &PathBuf = files[pick(files.len())];
    let bytes = fs::read(file).unwrap();
    let used = Vec::from_iter((0..bytes.len()).filter(|offset| ![0, 0xff].contains(&bytes[*offset])));
    // One flip in ten goes to a database's header, which is too small to be met by chance.
    let offset = if pick(10) == 0 { pick(bytes.len().min(320)) } else { used[pick(used.len())] };
    let flipped = bytes[offset] ^ 1 << pick(8);
    fs::File::options().write(true).open(file).unwrap().write_all_at(&[flipped], offset as u64).unwrap();
    format!("byte {offset} of {}", file.display())
}

/// Starts the node, and does what its errors tell an operator to do.
async fn start_as_told(cluster: &Cluster, node: u32, config: &NodeConfig) -> Outcome {
    let aside = config.state.join("catalog/catalog.redb.damaged");
    let Err(refusal) = cluster.try_start(node).await else {
        return if fs::remove_file(aside).is_ok() { Outcome::CatalogFetchedAgain } else { Outcome::Harmless };
    };
    cluster.kill(node);
    let outcome = match refusal {
        NodeError::State { path, cause } if cause.contains("remove it") => {
            fs::remove_file(path).unwrap();
            Outcome::IdentityRefused
        }
        NodeError::Volume(VolumeError::Damaged { .. }) => match salvage(config) {
            Ok(_) => Outcome::TablesSalvaged,
            Err(error) => {
                assert!(error.to_string().contains("--adopt-empty-disks"), "{error}");
                cluster.wipe_disk(node, 1);
                Outcome::DiskRefilled
            }
        },
        other => panic!("{other}"),
    };
    cluster.try_start(node).await.unwrap();
    outcome
}

async fn make_leader(cluster: &Cluster, client: &Visitor, node: u32) {
    for _ in 0..30 {
        sleep(Duration::from_secs(2)).await;
        let leader = client.leader().await;
        if leader == node {
            return;
        }
        // A leader that is stopped hands over to the lowest number, so this leaves the choice to an election.
        cluster.kill(leader);
        sleep(Duration::from_secs(3)).await;
        cluster.restart(leader).await;
    }
    panic!("node {node} never leads");
}

fn flip_bits(seed: u64) -> Vec<Outcome> {
    Cluster::of(3).run(seed, async |cluster| {
        let client = cluster.client().await;
        let mut entries = Vec::new();
        for (number, name) in (0..).zip(TITLES) {
            entries.push(client.put(name, &content(number, 800_000)).await);
        }
        let node = 1 + seed as u32 % 3;
        let config = cluster.config(node);
        let mut outcomes = Vec::new();
        for _ in 0..FLIPS_IN_A_RUN {
            cluster.kill(node);
            let case = format!("seed {seed}, {}", flip(cluster, &config));
            println!("{case}");
            outcomes.push(start_as_told(cluster, node, &config).await);
            cluster.ready(node).await;
            make_leader(cluster, &client, node).await;
            sleep(UNTIL_ERASED).await;

            wait_for("every copy to be whole", async || {
                let findings = check(&client, &path("/"), drop).await.ok()?;
                findings.problems.iter().for_each(|problem| println!("{problem:?}"));
                findings.problems.is_empty().then_some(())
            })
            .await;
            let mut found = client.list(&path("/films")).await.unwrap();
            found.extend(
                client
                    .list(&path("/"))
                    .await
                    .unwrap()
                    .into_iter()
                    .filter(|entry| entry.path != path("/films")),
            );
            assert_eq!(found, entries, "{case}");
            for (number, name) in (0..).zip(TITLES) {
                assert_same(&client.get(name).await.unwrap(), &content(number, 800_000), &case);
            }
        }
        outcomes
    })
}

#[test]
fn a_node_with_a_flipped_bit_comes_to_lead_and_the_library_is_as_it_was() {
    // Many flips fall on pages that are no longer in use, so this goes on until each database has been hit.
    let mut awaited = vec![Outcome::CatalogFetchedAgain, Outcome::TablesSalvaged];
    let both_were_hit = (0..20).flat_map(flip_bits).any(|outcome| {
        awaited.retain(|other| *other != outcome);
        awaited.is_empty()
    });
    assert!(both_were_hit, "no flip led to {awaited:?}");
}

#[test]
#[ignore = "takes minutes"]
fn long_a_thousand_flipped_bits_lose_nothing() {
    let mut counts = std::collections::BTreeMap::<Outcome, u32>::new();
    for outcome in seeds(0..100).flat_map(flip_bits) {
        *counts.entry(outcome).or_default() += 1;
    }
    println!("{counts:?}");
}

//! Those who wait for room: their order, their places, and what becomes of them when someone dies.

use cadmus::protocol::{BitRate, Copies};
use cadmus::{PlayOptions, Playback};
use futures_util::future::join_all;
use serde_json::Value;
use tokio::time::{Instant, sleep};

use crate::crowd::{Title, seconds};
use crate::gateway::Gateway;
use crate::harness::{Cluster, Visitor, wait_for};

/// Runs `scenario` while the only slot is taken. The title is on the fourth node, so any name server can die.
fn with_no_room(seed: u64, scenario: impl AsyncFnOnce(&Cluster, &Visitor, &Title, Playback)) {
    let builder = Cluster::of(4).configure(|config| match config.id.0 {
        4 => config.link_rate = Some(BitRate::mbit(1)),
        _ => config.disks.clear(),
    });
    builder.run(seed, async |cluster| {
        let client = cluster.client().await;
        let title = Title::put(&client, "/film", BitRate(500_000), seconds(60), Copies::One).await;
        let holder = title.play(&client).await.unwrap();
        assert!(title.play(&client).await.is_err());
        scenario(cluster, &client, &title, holder).await;
    });
}

/// Waits for the slot, and holds it for a moment. Gives when it got the slot, and the places that it was told.
async fn take_turn(client: &Visitor, title: &Title) -> (Instant, Vec<u32>) {
    let mut places = Vec::new();
    let playback =
        client.wait_for_room(seconds(100), |place| places.push(place), || title.play(client)).await.unwrap();
    let admitted = Instant::now();
    sleep(seconds(2)).await;
    playback.close().await;
    (admitted, places)
}

async fn waiting(client: &Visitor) -> Option<u32> {
    Some(client.status().await.unwrap().load?.waiting)
}

#[test]
fn those_who_wait_are_served_in_order_and_told_their_places_also_when_the_leader_dies() {
    for (seed, kills) in [(1, false), (2, true), (3, true)] {
        with_no_room(seed, async |cluster, client, title, holder| {
            let waiters = (0..6).map(async |number| {
                let (client, ()) = tokio::join!(biased; cluster.client(), sleep(seconds(5 + number)));
                take_turn(&client, title).await
            });
            let free = async {
                wait_for("the queue", async || (waiting(client).await == Some(6)).then_some(())).await;
                if kills {
                    cluster.kill(client.leader().await);
                }
                holder.close().await;
            };
            let (turns, ()) = tokio::join!(biased; join_all(waiters), free);
            assert!(turns.is_sorted_by_key(|(admitted, _)| admitted), "{seed}: {turns:?}");
            for (number, (_, places)) in (1..).zip(&turns) {
                assert_eq!(places[0], number, "{seed}: {turns:?}");
                assert!(places.is_sorted_by(|before, after| before > after), "{seed}: {turns:?}");
            }
            assert!(kills || turns[5].1 == [6, 5, 4, 3, 2, 1], "{turns:?}");
            assert_eq!(waiting(client).await, Some(0));
        });
    }
}

#[test]
fn a_newcomer_who_would_wait_does_not_take_a_slot_that_has_just_come_free() {
    with_no_room(4, async |_, client, title, holder| {
        let newcomer = async {
            sleep(seconds(3)).await;
            holder.close().await;
            let options = PlayOptions { wait: seconds(100), ..PlayOptions::default() };
            client.play_entry(&title.entry, options).await.map(|_| Instant::now()).unwrap()
        };
        let ((first, _), second) = tokio::join!(biased; take_turn(client, title), newcomer);
        assert!(first < second);
    });
}

#[test]
fn viewers_of_every_gateway_stand_in_the_one_queue_and_one_who_goes_away_loses_its_place() {
    with_no_room(5, async |cluster, client, title, holder| {
        let gateways = [1, 2].map(|node| Gateway::start(cluster, node));
        let post = async |gateway: usize, target: &str| -> Value {
            let body = gateways[gateway].open("POST", target).await.unwrap();
            serde_json::from_str(&body.text().await.unwrap()).unwrap()
        };
        let mut targets = Vec::new();
        for gateway in [0, 1] {
            let answer = post(gateway, "/api/queue").await;
            assert_eq!(answer["place"], gateway + 1);
            targets.push(format!("/api/queue/{}", answer["ticket"].as_str().unwrap()));
            sleep(seconds(1)).await;
        }
        assert_eq!(post(0, &targets[1]).await["place"], 2);
        assert_eq!(gateways[1].ask("DELETE", &targets[0], Vec::new()).await.unwrap().status, 204);
        assert_eq!(post(0, &targets[1]).await["place"], 1);
        assert!(gateways[0].open("POST", "/api/queue/next").await.err().unwrap().starts_with("400"));

        let silent_since = Instant::now();
        holder.close().await;
        let (admitted, places) = take_turn(client, title).await;
        assert_eq!(places, [2]);
        assert!(
            (seconds(3)..seconds(5)).contains(&(admitted - silent_since)),
            "{:?}",
            admitted - silent_since
        );
    });
}

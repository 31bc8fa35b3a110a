//! Actors and workers that fail.

use std::sync::mpsc;

use actix::{Actor, AsyncContext};
use futures_util::future::{join_all, join3};
use tokio::time::sleep;

use super::bench::{Act, Cluster, Log, Responder, echo, ms, secs, timed};
use crate::{Place, Workers, sim};

#[test]
fn an_actor_that_panics_or_stops_is_made_anew_and_keeps_its_mail() {
    sim::run(1, async |world| {
        let cluster = Cluster::new(&world, 1);
        let node = cluster.node(1).await;
        let client = cluster.client(9).await;
        let address = client.to(&node);
        address.send(Act::Block(ms(100))).await.unwrap();
        let (panicked, stopped, queued) =
            join3(address.send(Act::Panic), address.send(Act::Stop), address.send(echo("queued"))).await;
        let expected = "cannot reach node-1: its actor stopped before it answered Act";
        assert_eq!(panicked.unwrap_err().to_string(), expected);
        assert!(stopped.is_ok());
        assert_eq!(queued, Ok(echo("queued")));
        assert_eq!(node.log.count("started"), 3);
    });
}

#[test]
fn restarts_slow_down_while_an_actor_keeps_failing() {
    sim::run(1, async |world| {
        let node = Cluster::new(&world, 1).node(1).await;
        let address = node.to(&node);
        let mut pauses = Vec::new();
        for _ in 0..11 {
            pauses.push(timed(address.send(Act::Panic)).await.1);
        }
        assert_eq!(pauses, [0, 10, 20, 40, 80, 160, 320, 640, 1280, 2000, 2000].map(ms));
        sleep(secs(15)).await;
        assert!(address.send(Act::Panic).await.is_err());
        assert_eq!(timed(address.send(Act::Now)).await.1, ms(10));
    });
}

#[test]
fn a_panic_while_making_an_actor_or_in_its_timer_is_survived() {
    sim::run(1, async |world| {
        let node = Cluster::new(&world, 1).node(1).await;
        let log = Log::default();
        let (addresses, seen) = mpsc::channel();
        let shared = log.clone();
        let mut lives = 0;
        let actor =
            node.runtime.supervise(Place::Data, move |context: &mut <Responder as Actor>::Context| {
                lives += 1;
                addresses.send(context.address()).unwrap();
                match lives {
                    1 => std::panic::resume_unwind(Box::new("unmade")),
                    2 => drop(context.run_later(ms(5), |_, _| std::panic::resume_unwind(Box::new("timer")))),
                    _ => {}
                }
                Responder(shared.clone())
            });
        sleep(secs(1)).await;
        assert_eq!(log.count("started"), 2);
        assert_eq!(seen.try_iter().collect::<Vec<_>>(), [actor.clone(), actor.clone(), actor]);
    });
}

#[tokio::test]
async fn workers_keep_order_and_outlive_a_panic() {
    let workers = Workers::threads("test", 1);
    let panicked = workers.run::<()>(|| std::panic::resume_unwind(Box::new("job"))).await;
    assert_eq!(panicked.unwrap_err().to_string(), "a background job panicked");
    let (done, order) = mpsc::channel();
    let jobs = (0..20).map(|number| {
        let done = done.clone();
        workers.run(move || done.send(number).map(|()| std::thread::current().name().map(str::to_owned)))
    });
    assert!(join_all(jobs).await.into_iter().all(|thread| thread == Ok(Ok(Some("test".into())))));
    assert!(order.try_iter().eq(0..20));
}

#[tokio::test]
async fn every_brief_job_gets_its_own_answer_whichever_panic() {
    let workers = Workers::threads("test", 3);
    for count in [1, 7, 8, 9, 1000] {
        let job = |number: u32| {
            workers.run_brief(move || match number % 5 {
                4 => std::panic::resume_unwind(Box::new("job")),
                _ => number,
            })
        };
        let answers = join_all((0..count).map(job)).await.into_iter().map(Result::ok);
        assert!(answers.eq((0..count).map(|number| (number % 5 != 4).then_some(number))));
    }
}

//! `POST /media/<path>?control=NAME&do=CONTROL`: a play control for the stream that was opened under that name.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use cadmus_client::PlayCommand;
use cadmus_client::report::PlayerReport;
use cadmus_protocol::ObjectPath;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, oneshot};

use crate::exchange::Exchange;
use crate::http::failure::{Failure, Outcome};
use crate::state::State;

const LONGEST_NAME: usize = 64;
/// How many controls may wait for one stream.
const QUEUE: usize = 8;

type Key = (ObjectPath, String);
pub(super) type Order = (PlayCommand, oneshot::Sender<Outcome<PlayerReport>>);

/// The streams that take controls.
#[derive(Default)]
pub(crate) struct Remotes(Mutex<BTreeMap<Key, mpsc::Sender<Order>>>);

impl Remotes {
    fn named(&self) -> MutexGuard<'_, BTreeMap<Key, mpsc::Sender<Order>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The controls for one stream. Dropping it frees the name.
pub(super) struct Remote {
    pub(super) orders: mpsc::Receiver<Order>,
    state: Arc<State>,
    key: Key,
}

impl Remote {
    /// Takes the name that the request gives its stream, if it gives one.
    pub(super) fn claim(exchange: &Exchange, path: &ObjectPath) -> Outcome<Option<Self>> {
        let Some(key) = key(exchange, path)? else { return Ok(None) };
        let (mut named, (sender, orders)) = (exchange.state.remotes.named(), mpsc::channel(QUEUE));
        if named.contains_key(&key) {
            return Err(Failure::new(
                StatusCode::CONFLICT,
                "another stream of this title has that `control`",
            ));
        }
        named.insert(key.clone(), sender);
        Ok(Some(Self { orders, state: exchange.state.clone(), key }))
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        self.state.remotes.named().remove(&self.key);
    }
}

fn key(exchange: &Exchange, path: &ObjectPath) -> Outcome<Option<Key>> {
    match exchange.query.text("control") {
        Some(name) if !(1..=LONGEST_NAME).contains(&name.len()) => {
            Err(Failure::bad_request(format!("bad `control`: a name has 1 to {LONGEST_NAME} bytes")))
        }
        name => Ok(name.map(|name| (path.clone(), name.to_owned()))),
    }
}

pub(super) async fn post(exchange: &Exchange, path: &ObjectPath) -> Outcome {
    let (state, query) = (&exchange.state, &exchange.query);
    state.policy.read_file(exchange.headers(), path, query, state.client.runtime().wall_time())?;
    let incomplete = || Failure::bad_request("a control is sent as `?control=NAME&do=pause`");
    let (key, command) = key(exchange, path)?.zip(query.get("do")?).ok_or_else(incomplete)?;
    let gone = || Failure::new(StatusCode::NOT_FOUND, "no stream of this title has that `control`");
    let (reply, answer) = oneshot::channel();
    let orders = state.remotes.named().get(&key).cloned().ok_or_else(gone)?;
    orders.try_send((command, reply)).map_err(|error| match error {
        TrySendError::Full(_) => Failure::unavailable("too many controls wait for this stream"),
        TrySendError::Closed(_) => gone(),
    })?;
    Ok(HttpResponse::Ok().json(answer.await.map_err(|_| gone())??))
}

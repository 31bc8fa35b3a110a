//! Requests to directory and file servers, of which any will do.

use std::time::Duration;

use cadmus_protocol::messages::directory::{
    List, Lookup, MakeDirectory, Page, Remove, Rename, RequestId, Search,
};
use cadmus_protocol::{ActorRef, Entry, Error, Message, ObjectPath, Result};
use tokio::time::{Instant, sleep};

use super::handle::Client;
use super::hedge::first_success;

/// How long one server is given before the next is asked as well.
const PATIENCE: Duration = Duration::from_millis(500);
/// How long each server has to answer.
const DEADLINE: Duration = Duration::from_secs(10);
/// How long the servers are asked again after all have failed, which is enough to elect a leader.
const PERSISTENCE: Duration = Duration::from_secs(4);
const PAUSE: Duration = Duration::from_millis(200);

impl Client {
    /// What has this path.
    pub async fn stat(&self, path: &ObjectPath) -> Result<Entry> {
        self.ask_catalog(Lookup { path: path.clone() }).await
    }

    /// All that a directory holds, in the order of the names.
    pub async fn list(&self, path: &ObjectPath) -> Result<Vec<Entry>> {
        let mut entries: Vec<Entry> = Vec::new();
        loop {
            let after = entries.last().and_then(|entry| entry.path.name()).map(str::to_owned);
            let page = self.list_page(path, after).await?;
            let more = page.more && !page.entries.is_empty();
            entries.extend(page.entries);
            if !more {
                return Ok(entries);
            }
        }
    }

    /// The page of a directory that follows the name `after`.
    pub async fn list_page(&self, path: &ObjectPath, after: Option<String>) -> Result<Page> {
        self.ask_catalog(List { path: path.clone(), after }).await
    }

    /// The first page of files whose names contain `text`, in any letter case.
    pub async fn search(&self, text: &str) -> Result<Page> {
        self.ask_catalog(Search { text: text.to_owned() }).await
    }

    /// Makes a directory and any parents that it lacks. It fails if the name is taken.
    pub async fn mkdir(&self, path: &ObjectPath) -> Result<()> {
        self.ask_catalog(MakeDirectory { request: self.request_id(), path: path.clone() }).await
    }

    /// Moves a file or a directory to a name that is free, in a directory that exists.
    pub async fn rename(&self, from: &ObjectPath, to: &ObjectPath) -> Result<()> {
        self.ask_catalog(Rename { request: self.request_id(), from: from.clone(), to: to.clone() }).await
    }

    /// Removes a file or an empty directory, or if `recursive` a directory with all that it holds.
    pub async fn remove(&self, path: &ObjectPath, recursive: bool) -> Result<()> {
        self.ask_catalog(Remove { request: self.request_id(), path: path.clone(), recursive }).await
    }

    fn request_id(&self) -> RequestId {
        RequestId(self.runtime().random())
    }

    /// Sends `message`, which must be safe to repeat, to one node after another until one gives a verdict.
    pub async fn ask_catalog<M: Message + Clone + Sync>(&self, message: M) -> Result<M::Reply> {
        self.ask_catalog_for(PERSISTENCE, message).await
    }

    /// The same, starting on the nodes again until `persistence` has passed.
    pub(crate) async fn ask_catalog_for<M: Message + Clone + Sync>(
        &self,
        persistence: Duration,
        message: M,
    ) -> Result<M::Reply> {
        let give_up = Instant::now() + persistence;
        let ask = |node| {
            let reply = self.runtime().address(ActorRef::on(node)).within(DEADLINE).send(message.clone());
            async move {
                match reply.await {
                    Err(error) if error.is_transport() || matches!(error, Error::Unavailable(_)) => {
                        Err(error)
                    }
                    verdict => Ok(verdict),
                }
            }
        };
        loop {
            let nodes = self.candidates(|services| services.files);
            match first_success(nodes, PATIENCE, &ask, |node| self.suspect(node)).await {
                Ok(verdict) => return verdict,
                Err(errors) if Instant::now() >= give_up => return Err(most_informative(errors)),
                Err(_) => sleep(PAUSE).await,
            }
        }
    }
}

/// A server that answered knows more of the trouble than one that could not be reached.
fn most_informative(errors: Vec<Error>) -> Error {
    match errors.into_iter().min_by_key(Error::is_transport) {
        Some(error) if error.is_transport() => {
            Error::Unavailable(format!("the catalog is out of reach: {error}"))
        }
        Some(error) => error,
        None => Error::Unavailable("no node is known to run a file server".to_owned()),
    }
}

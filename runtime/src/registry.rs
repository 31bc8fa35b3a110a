//! The actors of this process that messages can reach.

use std::any::{Any, TypeId, type_name};
use std::marker::PhantomData;
use std::sync::Arc;

use actix::dev::ToEnvelope;
use actix::{Actor, Addr, Handler};
use cadmus_protocol::{ActorId, Component, Error, Message, Peer, Result, Tag};
use dashmap::{DashMap, DashSet, Entry};
use futures_util::FutureExt;

use crate::Call;
use crate::executor::Executor;
use crate::quota::Quota;
use crate::route::{Deliver, Route, TypedRoute};

const DEFAULT_CAPACITY: usize = 1024;

pub(crate) struct Registry {
    peer: Peer,
    executor: Executor,
    actors: DashSet<(TypeId, ActorId)>,
    routes: DashMap<(Tag, ActorId), Arc<dyn Route>>,
}

impl Registry {
    pub(crate) fn new(peer: Peer, executor: Executor) -> Self {
        Self { peer, executor, actors: DashSet::new(), routes: DashMap::new() }
    }

    pub(crate) fn route(&self, tag: Tag, actor: ActorId) -> Option<Arc<dyn Route>> {
        self.routes.get(&(tag, actor)).map(|route| Arc::clone(&route))
    }

    pub(crate) fn typed_route<M: Message>(&self, actor: ActorId) -> Option<Arc<TypedRoute<M>>> {
        let route: Arc<dyn Any + Send + Sync> = self.route(M::TAG, actor)?;
        route.downcast().ok()
    }

    /// Answers `M` at once, on the thread that received it.
    pub(crate) fn answer_inline<M: Message>(&self, answer: impl Fn(M) -> M::Reply + Send + Sync + 'static) {
        let deliver: Deliver<M> =
            Box::new(move |call| Some(std::future::ready(Some(Ok(answer(call.message)))).boxed()));
        self.routes.insert((M::TAG, ActorId::SOLE), self.new_route(deliver, Quota::new(DEFAULT_CAPACITY)));
    }

    fn new_route<M: Message>(&self, deliver: Deliver<M>, quota: Quota) -> Arc<dyn Route> {
        Arc::new(TypedRoute { peer: self.peer, executor: self.executor.clone(), quota, deliver })
    }

    pub(crate) fn clear(&self) {
        self.routes.clear();
    }
}

type MakeRoute = Box<dyn FnOnce(&Registry, Quota) -> Arc<dyn Route> + Send + Sync>;

/// An actor that is about to be exposed as a `C`.
#[must_use = "nothing is exposed until `register` is called"]
pub struct Exposure<C, A: Actor> {
    registry: Arc<Registry>,
    id: ActorId,
    actor: Addr<A>,
    capacity: usize,
    routes: Vec<(Tag, MakeRoute)>,
    kind: PhantomData<C>,
}

impl<C: Component, A: Actor> Exposure<C, A> {
    pub(crate) fn new(registry: Arc<Registry>, id: ActorId, actor: Addr<A>) -> Self {
        Self { registry, id, actor, capacity: DEFAULT_CAPACITY, routes: Vec::new(), kind: PhantomData }
    }

    /// How many messages from nodes may be in the mailbox or being answered: 1024 unless set.
    ///
    /// Clients together may have as many again, and one client at most half. More get [`Error::Overloaded`].
    pub fn capacity(self, capacity: usize) -> Self {
        Self { capacity, ..self }
    }

    /// Lets `M` reach the actor.
    pub fn takes<M: Message<To = C>>(mut self) -> Self
    where
        A: Handler<Call<M>>,
        A::Context: ToEnvelope<A, Call<M>>,
    {
        let actor = self.actor.clone();
        // A fresh clone of an address never waits for mailbox space, so only the permit bounds the queue, and order is
        // kept.
        let deliver: Deliver<M> =
            Box::new(move |call| actor.connected().then(|| actor.clone().send(call).map(Result::ok).boxed()));
        self.routes.push((M::TAG, Box::new(|registry, quota| registry.new_route(deliver, quota))));
        self
    }

    /// Handles `M` with `answer` on the thread on which it arrives, bypassing the actor's mailbox.
    ///
    /// It is for frequent, cheap messages, for which waking the actor's thread would cost more than the work.
    pub fn takes_in_passing<M: Message<To = C>, F>(
        mut self,
        answer: impl Fn(M) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<M::Reply>> + Send + 'static,
    {
        let deliver: Deliver<M> = Box::new(move |call| {
            let ticket = call.ticket();
            let reply = answer(call.message).map(move |reply| {
                drop(ticket);
                Some(reply)
            });
            Some(reply.boxed())
        });
        self.routes.push((M::TAG, Box::new(|registry, quota| registry.new_route(deliver, quota))));
        self
    }

    /// Exposes the actor, unless another of its kind has the id.
    pub fn register(self) -> Result<Registration> {
        let name = type_name::<C>().rsplit("::").next().unwrap_or_default();
        Registration::new(self.registry, (TypeId::of::<C>(), self.id), self.capacity, self.routes)
            .ok_or_else(|| Error::Invalid(format!("a {name} is already registered as {}", self.id)))
    }
}

/// Keeps an actor exposed, and withdraws it when dropped.
#[must_use = "the actor is withdrawn when this is dropped"]
pub struct Registration {
    registry: Option<Arc<Registry>>,
    key: (TypeId, ActorId),
    tags: Vec<Tag>,
}

impl Registration {
    fn new(
        registry: Arc<Registry>,
        key: (TypeId, ActorId),
        capacity: usize,
        routes: Vec<(Tag, MakeRoute)>,
    ) -> Option<Self> {
        if !registry.actors.insert(key) {
            return None;
        }
        let mut registration = Self { registry: Some(Arc::clone(&registry)), key, tags: Vec::new() };
        let quota = Quota::new(capacity);
        for (tag, make) in routes {
            let Entry::Vacant(entry) = registry.routes.entry((tag, key.1)) else { return None };
            entry.insert(make(&registry, quota.clone()));
            registration.tags.push(tag);
        }
        Some(registration)
    }

    /// Leaves the actor exposed for as long as the runtime lives.
    pub fn keep(mut self) {
        self.registry = None;
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let Some(registry) = &self.registry else { return };
        for tag in &self.tags {
            registry.routes.remove(&(*tag, self.key.1));
        }
        registry.actors.remove(&self.key);
    }
}

impl std::fmt::Debug for Registration {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Registration").field("actor", &self.key.1).field("tags", &self.tags).finish()
    }
}

//! Divides a bounded amount among peers, so that no client can take it from nodes or from other clients.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use cadmus_protocol::{ClientId, Peer};

use crate::lock;

/// Nodes have the whole capacity. Clients together have as much again, and none of them may hold more than
/// is still free: one gets half, two get a third each, and a newcomer finds the rest.
#[derive(Clone, Debug)]
pub(crate) struct Quota(Arc<Mutex<QuotaState>>);

#[derive(Debug)]
struct QuotaState {
    free_for_nodes: usize,
    free_for_clients: usize,
    held: BTreeMap<ClientId, usize>,
}

/// An amount that goes back to its [`Quota`] when dropped.
#[derive(Debug)]
pub(crate) struct Permit {
    quota: Quota,
    holder: Peer,
    amount: usize,
}

impl Quota {
    pub(crate) fn new(capacity: usize) -> Self {
        let state =
            QuotaState { free_for_nodes: capacity, free_for_clients: capacity, held: BTreeMap::new() };
        Self(Arc::new(Mutex::new(state)))
    }

    pub(crate) fn take(&self, holder: Peer, amount: usize) -> Option<Permit> {
        let mut state = lock(&self.0);
        match holder {
            Peer::Node(_) => state.free_for_nodes = state.free_for_nodes.checked_sub(amount)?,
            Peer::Client(client) => {
                let held = state.held.get(&client).copied().unwrap_or(0) + amount;
                if held > state.free_for_clients {
                    return None;
                }
                state.free_for_clients -= amount;
                state.held.insert(client, held);
            }
        }
        Some(Permit { quota: self.clone(), holder, amount })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut state = lock(&self.quota.0);
        match self.holder {
            Peer::Node(_) => state.free_for_nodes += self.amount,
            Peer::Client(client) => {
                state.free_for_clients += self.amount;
                if let Some(held) = state.held.remove(&client).filter(|held| *held > self.amount) {
                    state.held.insert(client, held - self.amount);
                }
            }
        }
    }
}

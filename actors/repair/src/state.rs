//! The state that the repair actor shares with the tasks that it runs on the leader.

use std::cell::{RefCell, RefMut};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use cadmus_client::Client;
use cadmus_protocol::ServerId;
use cadmus_protocol::messages::repair::{RepairStatus, ReportBadBlock};
use tokio::sync::{Mutex, Notify, OwnedMutexGuard};

use crate::RepairConfig;
use crate::backlog::Backlog;
use crate::policy::RepairPolicy;

/// The two repair loops, each of which has its own backlog.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Worker {
    /// Refills pieces and makes copies equal.
    Rebuild,
    /// Re-stripes.
    Restripe,
}

pub(crate) struct RepairState {
    pub(crate) client: Client,
    pub(crate) config: RepairConfig,
    policy: RefCell<RepairPolicy>,
    policy_changed: Notify,
    refilling: RefCell<BTreeMap<ServerId, Arc<Mutex<()>>>>,
    pub(crate) backlogs: [RefCell<Backlog>; 2],
    counters: RefCell<RepairStatus>,
    pub(crate) reports: RefCell<BTreeSet<ReportBadBlock>>,
    pub(crate) reported: Notify,
}

impl RepairState {
    pub(crate) fn new(client: Client, config: RepairConfig) -> Self {
        Self {
            client,
            config,
            policy: RefCell::default(),
            policy_changed: Notify::new(),
            refilling: RefCell::default(),
            backlogs: Default::default(),
            counters: RefCell::default(),
            reports: RefCell::default(),
            reported: Notify::new(),
        }
    }

    pub(crate) fn set_policy(&self, policy: RepairPolicy) {
        if self.policy.replace(policy.clone()) != policy {
            self.policy_changed.notify_waiters();
        }
    }

    pub(crate) fn policy(&self) -> RepairPolicy {
        self.policy.borrow().clone()
    }

    /// Returns once the policy differs from `known`.
    pub(crate) async fn await_change(&self, known: &RepairPolicy) {
        while *self.policy.borrow() == *known {
            self.policy_changed.notified().await;
        }
    }

    /// Waits until no other large piece is being written to `server`, whose disk would have to seek between the two.
    pub(crate) async fn turn_to_refill(&self, server: ServerId) -> OwnedMutexGuard<()> {
        let turn = self.refilling.borrow_mut().entry(server).or_default().clone();
        turn.lock_owned().await
    }

    pub(crate) fn backlog(&self, worker: Worker) -> RefMut<'_, Backlog> {
        self.backlogs[worker as usize].borrow_mut()
    }

    /// The counts of what has been done.
    pub(crate) fn counters(&self) -> RefMut<'_, RepairStatus> {
        self.counters.borrow_mut()
    }
}

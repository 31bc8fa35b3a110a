//! Claims on a ledger that end when they are dropped, so that no failed or abandoned request leaks space.

use std::mem;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use cadmus_protocol::ObjectId;

use super::draft::Ticket;
use super::extent::Extent;
use super::ledger::Ledger;

/// A ledger that several threads use. Its lock is never held across I/O, nor while a claim is dropped.
#[derive(Clone, Debug)]
pub(super) struct SharedLedger(Arc<Mutex<Ledger>>);

impl SharedLedger {
    pub(super) fn new(ledger: Ledger) -> Self {
        Self(Arc::new(Mutex::new(ledger)))
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Ledger> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Answers for `extents`, which the caller has taken.
    pub(super) fn lease(&self, extents: Vec<Extent>) -> Lease {
        Lease { ledger: self.clone(), extents }
    }

    pub(super) fn hold(&self, object: ObjectId) -> Hold {
        Hold { ledger: self.clone(), object, ticket: self.lock().hold(object) }
    }
}

/// Extents that no table names. They are freed unless they are handed on.
pub(super) struct Lease {
    ledger: SharedLedger,
    extents: Vec<Extent>,
}

impl Lease {
    pub(super) fn extents(&self) -> &[Extent] {
        &self.extents
    }

    pub(super) fn hand_on(mut self) -> Vec<Extent> {
        mem::take(&mut self.extents)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if !self.extents.is_empty() {
            self.ledger.lock().release(self.extents.drain(..));
        }
    }
}

/// Keeps the extents of one object from reuse.
pub(super) struct Hold {
    ledger: SharedLedger,
    pub(super) object: ObjectId,
    pub(super) ticket: Ticket,
}

impl Hold {
    pub(super) fn is_on(&self, ledger: &SharedLedger) -> bool {
        Arc::ptr_eq(&self.ledger.0, &ledger.0)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.ledger.lock().let_go(self.object, self.ticket);
    }
}

//! Applying a new cost model while streams play.

use std::sync::Arc;

use super::sharing::own_part;
use super::steady::ALWAYS;
use super::{AdmissionLedger, CostModel, CyclePlacement, CycleTable, ResourceLoad};

impl<T> AdmissionLedger<T> {
    /// The model by which everything in the tables is priced.
    pub(in crate::admission) fn model(&self) -> &Arc<CostModel> {
        &self.model
    }

    /// Prices every reservation and budget by `model`, which has the same disks. Nobody loses a reservation.
    pub(in crate::admission) fn reprice(&mut self, model: Arc<CostModel>) {
        self.apply_all(CycleTable::remove);
        for (resource, nominal) in model.budgets() {
            if let Some(account) = self.accounts.get_mut(&resource) {
                account.nominal = nominal;
                account.budget = nominal;
            }
        }
        for held in self.prepared.values_mut() {
            let part = own_part(held.feed);
            held.demand = model.demand_for(&held.request.workload, part).unwrap_or_default();
        }
        for held in self.steady.values_mut() {
            held.demand = model.steady_demand(&held.request, held.remote).unwrap_or_default();
        }
        self.model = model;
        self.apply_all(CycleTable::add);
    }

    fn apply_all(&mut self, change: fn(&mut CycleTable, &ResourceLoad, CyclePlacement)) {
        // The tables are taken out of `self`, so that each demand can be computed and dropped in turn.
        let mut accounts = std::mem::take(&mut self.accounts);
        let prepared = self.prepared.values().map(|held| (held.demand.clone(), held.at));
        let committed = self.committed.values().map(|held| (self.demand_of(held), held.at));
        let steady = self.steady.values().map(|held| (held.demand.clone(), ALWAYS));
        let kept = self.shared_demands().chain(self.takeovers.demands());
        for (demand, at) in prepared.chain(committed).chain(steady).chain(kept) {
            for (resource, load) in &demand.0 {
                if let Some(account) = accounts.get_mut(resource) {
                    change(&mut account.table, load, at);
                }
            }
        }
        self.accounts = accounts;
    }
}

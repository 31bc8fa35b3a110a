//! Logs one line when a worker starts repairing and one when it has finished.

use std::cell::Cell;

use cadmus_protocol::{ClusterMap, ServerId};
use tokio::time::Instant;

use crate::backlog::Backlog;
use crate::policy::RepairTask;

#[derive(Default)]
pub(crate) struct ProgressLog {
    /// When the work that is under way began.
    began: Cell<Option<Instant>>,
    files: Cell<u64>,
}

impl ProgressLog {
    /// Logs the start of repair, unless it is logged already. Call it only for a task that does work, and not for one
    /// that waits or proves unnecessary.
    pub(crate) fn work_on(&self, task: &RepairTask, name: &str, backlog: &Backlog, map: &ClusterMap) {
        if self.began.get().is_some() {
            return;
        }
        self.began.set(Some(Instant::now()));
        let work = match task {
            RepairTask::Refill(pieces) => {
                let mut disks = Vec::from_iter(pieces.iter().map(|(_, server)| disk_name(*server, map)));
                disks.sort();
                disks.dedup();
                format!("refilling {}", disks.join(" and "))
            }
            RepairTask::Move | RepairTask::Spread => "re-striping".to_owned(),
            RepairTask::Settle | RepairTask::Await(_) => "making copies equal".to_owned(),
        };
        tracing::info!(files = backlog.files(), size = %backlog.size(), "repair has begun: {work}, starting with {name}");
    }

    pub(crate) fn count_file(&self) {
        self.files.set(self.files.get() + 1);
    }

    /// Notes that a survey has found nothing left to do.
    pub(crate) fn finish(&self) {
        if let Some(began) = self.began.take() {
            tracing::info!(
                files = self.files.take(),
                seconds = began.elapsed().as_secs(),
                "repair has ended"
            );
        }
    }
}

fn disk_name(server: ServerId, map: &ClusterMap) -> String {
    map.node(server.node)
        .map_or_else(|| server.to_string(), |node| format!("{}/{}", node.name.escape_debug(), server.disk))
}

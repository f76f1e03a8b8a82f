//! How busy each machine that runs actions is.

use crate::proto::buildyard::ExecutionStatus;

pub struct WorkerLoad {
    pub name: String,
    pub running: u64,
    pub slots: u32,
    /// What the machine offers to actions: this machine's sandbox, or an attached worker's platform.
    pub offers: String,
}

/// This machine, if it has slots, and then each attached worker.
pub fn worker_loads(status: &ExecutionStatus) -> Vec<WorkerLoad> {
    let mut loads = Vec::new();
    if status.slots > 0 {
        let running_elsewhere: u64 = status.workers.iter().map(|worker| u64::from(worker.running)).sum();
        loads.push(WorkerLoad {
            name: "this machine".into(),
            running: status.running.saturating_sub(running_elsewhere),
            slots: status.slots,
            offers: status.sandbox.clone(),
        });
    }
    for worker in &status.workers {
        loads.push(WorkerLoad {
            name: worker.name.clone(),
            running: worker.running.into(),
            slots: worker.slots,
            offers: worker.platform.join(" "),
        });
    }
    loads
}

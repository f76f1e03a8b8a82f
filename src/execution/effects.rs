//! Carries out what the scheduler asks of the world. All of it is called under the scheduler's lock, and so never waits.

use super::scheduler::{AttemptStart, Effects, Execution};
use super::service::Executions;
use crate::proto::reapi::ExecuteResponse;
use crate::storage::leases;
use std::sync::Arc;

impl Effects for Arc<Executions> {
    fn renew_lease(&self, execution: &Execution, key: leases::Key) {
        self.leases.renew(&execution.subject(), key, self.lease_expiry());
    }

    fn release_lease(&self, execution: &Execution, key: leases::Key) {
        self.leases.release(&execution.subject(), key);
    }

    fn notify_work_changed(&self) {
        self.work_changed.notify_waiters();
    }

    fn begin_conclusion(&self, execution: Arc<Execution>, start: Option<AttemptStart>, response: ExecuteResponse) {
        let executions = self.clone();
        self.tasks.spawn_to_the_end("execution-conclusion", async move {
            let response = executions.conclude(&execution, start, response).await;
            executions.scheduler.lock().complete(execution.id, response);
        });
    }
}

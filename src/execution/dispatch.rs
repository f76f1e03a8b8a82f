//! The loops that drive the scheduler on this machine: one fills the slots, and one enforces the deadlines.

use super::platform::Offer;
use super::runner::SlotTask;
use super::scheduler::{AttemptStart, Execution};
use super::service::{Executions, LocalMachine};
use std::sync::Arc;
use std::time::Duration;
use tokio_util::sync::CancellationToken;

const DEADLINE_CHECK_PERIOD: Duration = Duration::from_millis(250);

impl Executions {
    /// Starts the next execution whenever a slot is free.
    pub(super) async fn feed_slots(self: Arc<Self>) {
        let Some(LocalMachine { slots, offer }) = &self.local else { return };
        loop {
            let permit = slots.acquire().await;
            let cancel = self.tasks.stopping().child_token();
            let execution = self.start_next(offer, &self.options.runner.name, &cancel).await;
            let task = SlotTask { action: execution.action, default_timeout: execution.order.timeout };
            let running = slots.run(permit.clone(), task, cancel.clone());
            let executions = self.clone();
            self.tasks.spawn_to_the_end("slot-execution", async move {
                let response = running.await;
                let mut scheduler = executions.scheduler.lock();
                // What a shutdown has cut off stays in the journal, and runs again.
                if !cancel.is_cancelled() {
                    scheduler.report(execution.id, response, &executions);
                }
                drop(scheduler);
                // The next choice is fair only once this execution no longer counts as running.
                drop(permit);
            });
        }
    }

    /// Waits for an execution that suits `offer`, and marks it as running on `worker`. The scheduler ends the attempt
    /// through `cancel`.
    pub(super) async fn start_next(&self, offer: &Offer, worker: &str, cancel: &CancellationToken) -> Arc<Execution> {
        loop {
            // This is made before the look at the queue, so that no change can slip in between.
            let work_changed = self.work_changed.notified();
            let start = || AttemptStart { worker: worker.into(), time: self.clock.now() };
            let started = self.scheduler.lock().start_in_process(offer, cancel, start);
            if let Some(execution) = started {
                return execution;
            }
            work_changed.await;
        }
    }

    pub(super) async fn keep_deadlines(self: Arc<Self>) {
        loop {
            tokio::time::sleep(DEADLINE_CHECK_PERIOD).await;
            let mut scheduler = self.scheduler.lock();
            scheduler.enforce_deadlines(&self);
            let is_stalled = scheduler.is_stalled();
            drop(scheduler);
            if *self.stalled.borrow() != is_stalled {
                self.stalled.send_replace(is_stalled);
            }
        }
    }
}

//! The state that all of remote execution shares, its status, and its shutdown.

use super::executor::Executor;
use super::inputs::InputTrees;
use super::platform::Offer;
use super::prices::Prices;
use super::runner::{self, Slots};
use super::scheduler::{STALL_TIMEOUT, Scheduler};
use crate::base::background::Supervisor;
use crate::base::clock::Clock;
use crate::cache::TieredCache;
use crate::history::History;
use crate::proto::buildyard::{ExecutionStatus, WorkerStatus};
use crate::storage::leases::Leases;
use crate::storage::log::Store;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::{Notify, watch};

pub struct Options {
    pub runner: runner::Options,
    /// The platform properties that no machine needs to offer.
    pub ignore_properties: Vec<String>,
    /// The longest timeout that an action may ask for.
    pub max_timeout: Duration,
    /// How long an execution waits for a machine that could run it.
    pub worker_wait: Duration,
    /// How long a worker may be silent before it loses its leases.
    pub worker_timeout: Duration,
    /// How long an execution goes on while no client waits for it.
    pub client_wait: Duration,
    /// The prices at the start. [`Executions::set_prices`] changes them.
    pub prices: Prices,
}

/// The executions in flight, and all that can run them.
pub struct Executions {
    pub(super) cache: Arc<TieredCache>,
    pub(super) history: Arc<History>,
    pub(super) store: Arc<Store>,
    pub(super) leases: Arc<Leases>,
    pub(super) clock: Clock,
    pub(super) options: Options,
    pub(super) prices: Mutex<Prices>,
    pub(super) trees: Arc<InputTrees>,
    pub(super) local: Option<LocalMachine>,
    /// Why there are no slots, although the settings ask for some.
    pub(super) slots_error: Option<String>,
    pub executor: Option<Executor>,
    pub(super) scheduler: Mutex<Scheduler>,
    /// Notified when there may be something new for a slot or a worker.
    pub(super) work_changed: Notify,
    pub(super) stalled: watch::Sender<bool>,
    pub(super) tasks: Supervisor,
    /// How many executions have entered the history since the start.
    pub(super) completed: AtomicU64,
    /// How many requests have joined an equal execution since the start.
    pub(super) merged: AtomicU64,
}

/// This machine's slots, and what they can run.
pub struct LocalMachine {
    pub slots: Slots,
    pub offer: Offer,
}

impl Executions {
    pub(super) fn is_stopping(&self) -> bool {
        self.tasks.stopping().is_cancelled()
    }

    /// When a lease that is given or renewed now will end.
    pub(super) fn lease_expiry(&self) -> Duration {
        self.clock.now() + self.options.worker_timeout
    }

    pub fn set_prices(&self, prices: Prices) {
        *self.prices.lock() = prices;
    }

    /// Follows whether the queue has stalled: executions wait that could run, and none does.
    pub fn stalled(&self) -> watch::Receiver<bool> {
        self.stalled.subscribe()
    }

    pub fn status(&self) -> ExecutionStatus {
        let scheduler = self.scheduler.lock();
        let mut workers = Vec::new();
        for (name, session) in scheduler.sessions() {
            workers.push(WorkerStatus {
                name: session.worker.clone(),
                slots: session.capacity as u32,
                running: scheduler.leases_of(name).len() as u32,
                platform: session.offer.platform.summary(),
            });
        }
        workers.sort_by(|left, right| left.name.cmp(&right.name));
        let sandbox = match &self.local {
            Some(local) => local.slots.describe(),
            None if self.slots_error.is_some() => "unavailable".into(),
            None => "not needed".into(),
        };
        ExecutionStatus {
            slots: self.local.as_ref().map_or(0, |local| local.slots.options().slots as u32),
            sandbox,
            queued: scheduler.jobs().filter(|job| job.is_queued()).count() as u64,
            running: scheduler.running_count() as u64,
            completed: self.completed.load(Relaxed),
            merged: self.merged.load(Relaxed),
            workers,
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if let Some(local) = &self.local {
            warnings.extend_from_slice(local.slots.warnings());
        }
        warnings.extend(self.slots_error.clone());
        if *self.stalled.borrow() {
            warnings.push(format!("the queue has stalled: executions wait, and none has run for {STALL_TIMEOUT:?}"));
        }
        if let Some(executor) = &self.executor {
            warnings.extend(executor.link.warning());
        }
        warnings.extend(self.tasks.warnings());
        warnings
    }

    /// Ends the loops, the streams and the actions in our slots. All that is in flight is taken up by the next start.
    pub fn begin_shutdown(&self) {
        self.tasks.stop();
        self.work_changed.notify_waiters();
    }

    /// Waits until the results that are at hand are stored. It follows [`Self::begin_shutdown`].
    pub async fn close(&self) {
        self.tasks.stopped().await;
        if let Some(local) = &self.local {
            local.slots.close().await;
        }
    }
}

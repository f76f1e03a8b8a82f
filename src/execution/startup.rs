//! The start of remote execution: it opens the slots, takes up what was in flight, and starts the background loops.

use super::executor::Executor;
use super::inputs::InputTrees;
use super::journal::{self, Order};
use super::platform::{Offer, Requirements};
use super::runner::Slots;
use super::scheduler::{Execution, Scheduler, SchedulerOptions, WorkerLease};
use super::service::{Executions, LocalMachine, Options};
use crate::base::background::Supervisor;
use crate::base::clock::Clock;
use crate::cache::{self, Instance, TieredCache};
use crate::history::History;
use crate::storage::leases::{Leases, Subject};
use crate::storage::log::{self, Store};
use parking_lot::Mutex;
use prost::Message;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use tokio::sync::{Notify, watch};
use uuid::Uuid;

/// The other parts of the daemon that executions depend on.
pub struct Parts {
    pub cache: Arc<TieredCache>,
    pub history: Arc<History>,
    pub store: Arc<Store>,
    pub leases: Arc<Leases>,
    pub clock: Clock,
    pub executor: Option<Executor>,
}

impl Executions {
    /// Takes up the executions that were in flight, and starts to run them. Actions run below `work`.
    pub fn start(parts: Parts, work: &Path, options: Options) -> Result<Arc<Self>, log::Error> {
        let executions = Arc::new(Self::new(parts, work, options));
        for warning in executions.warnings() {
            tracing::warn!("{warning}");
        }
        executions.restore()?;
        executions.start_loops();
        Ok(executions)
    }

    fn new(parts: Parts, work: &Path, options: Options) -> Self {
        let Parts { cache, history, store, leases, clock, executor } = parts;
        let trees = Arc::new(InputTrees::new(cache.local().clone(), options.runner.limits.disk));
        let mut local = None;
        let mut slots_error = None;
        if options.runner.slots > 0 {
            let offer = Offer::new(Instance::default(), options.runner.platform.clone());
            match Slots::open(work, options.runner.clone(), trees.clone(), None, clock.clone()) {
                Ok(slots) => local = Some(LocalMachine { slots, offer }),
                Err(why) => slots_error = Some(why),
            }
        }
        let scheduler = Scheduler::new(SchedulerOptions {
            local_offer: local.as_ref().map(|local| local.offer.clone()),
            has_upstream_executor: executor.is_some(),
            worker_wait: options.worker_wait,
            worker_timeout: options.worker_timeout,
            client_wait: options.client_wait,
        });
        Self {
            cache,
            history,
            store,
            leases,
            clock,
            prices: Mutex::new(options.prices.clone()),
            options,
            trees,
            local,
            slots_error,
            executor,
            scheduler: Mutex::new(scheduler),
            work_changed: Notify::new(),
            stalled: watch::Sender::new(false),
            tasks: Supervisor::default(),
            completed: AtomicU64::new(0),
            merged: AtomicU64::new(0),
        }
    }

    /// Puts the journal's executions back in the scheduler. Those that a worker held stay with that worker.
    fn restore(self: &Arc<Self>) -> Result<(), log::Error> {
        let mut scheduler = self.scheduler.lock();
        for (id, order) in journal::read(&self.store)? {
            let execution = restored_execution(id, order).map_err(|error| log::Error::Damaged(error.to_string()))?;
            let execution = Arc::new(execution);
            let owner = self.owner(&execution);
            let lease = self.leases.revive(&execution.subject(), self.lease_expiry());
            let lease = lease.map(|lease| WorkerLease { session: lease.holder.into(), key: lease.key });
            scheduler.restore(execution.clone(), owner, lease.clone(), self.clock.now());
            if let Some(lease) = lease {
                self.watch_lease(execution, lease);
            }
        }
        // A lease can outlast its execution.
        for (subject, lease) in self.leases.all() {
            if let Subject::Execution(id) = subject
                && !scheduler.contains(Uuid::from_u128(id))
            {
                self.leases.release(&subject, lease.key);
            }
        }
        Ok(())
    }

    fn start_loops(self: &Arc<Self>) {
        self.keep_running("execution-slots", Self::feed_slots);
        if let Some(executor) = &self.executor {
            let link = executor.link.clone();
            self.tasks.keep_running("executor-probe", move || link.clone().keep_probing());
            self.keep_running("execution-forwarding", Self::feed_upstream);
        }
        self.keep_running("execution-deadlines", Self::keep_deadlines);
    }

    fn keep_running<F: Future<Output = ()> + Send + 'static>(
        self: &Arc<Self>,
        name: &'static str,
        run: fn(Arc<Self>) -> F,
    ) {
        let executions = self.clone();
        self.tasks.keep_running(name, move || run(executions.clone()));
    }
}

fn restored_execution(id: Uuid, order: Order) -> Result<Execution, cache::Error> {
    let requirements = Requirements { instance: Instance::parse(&order.instance)?, platform: order.platform.clone() };
    let action = order.action.parse()?;
    let metadata = Message::decode(order.metadata.clone()).unwrap_or_default();
    // The journal does not say whether the request skipped the cache. Running it is right either way.
    Ok(Execution { id, action, requirements: Arc::new(requirements), order, metadata, skips_cache: true })
}

//! Remote execution: the queue of actions, this machine's slots, and the workers that attach.
//! docs/execution.md is its manual.

mod action;
mod bots;
mod conclusion;
mod error;
mod forwarding;
mod inputs;
mod job;
mod journal;
mod platform;
mod queue;
mod requests;
pub mod runner;
pub mod sandbox;
mod scheduler;
pub mod worker;

pub use action::NODE_PROPERTIES;
pub use conclusion::{Price, Prices};
pub use error::Error;
pub use forwarding::Executor;
pub use platform::Platform;
pub use requests::{Request, Updates};

use crate::base::clock::Clock;
use crate::cache::{Instance, TieredCache};
use crate::history::History;
use crate::proto::buildyard::{ExecutionStatus, WorkerStatus};
use crate::storage::leases::{Leases, Subject};
use crate::storage::log::{self, Store};
use inputs::Trees;
use job::{Execution, Holder, Stage, Started};
use parking_lot::Mutex;
use platform::{Need, Offer};
use runner::Slots;
use scheduler::{STALL, State};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::{Notify, watch};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

const DEADLINE_PERIOD: Duration = Duration::from_millis(250);

pub struct Options {
    pub runner: runner::Options,
    pub ignore_properties: Vec<String>,
    pub max_timeout: Duration,
    pub worker_wait: Duration,
    pub worker_timeout: Duration,
    pub client_wait: Duration,
    pub prices: Prices,
}

/// What executions stand on.
pub struct Parts {
    pub cache: Arc<TieredCache>,
    pub history: Arc<History>,
    pub store: Arc<Store>,
    pub leases: Arc<Leases>,
    pub clock: Clock,
    pub executor: Option<Executor>,
}

pub struct Executions {
    cache: Arc<TieredCache>,
    history: Arc<History>,
    store: Arc<Store>,
    leases: Arc<Leases>,
    clock: Clock,
    options: Options,
    prices: Mutex<Prices>,
    trees: Arc<Trees>,
    local: Option<Local>,
    pub executor: Option<Executor>,
    /// Why there are no slots, although the settings ask for some.
    refusal: Option<String>,
    state: Mutex<State>,
    /// Rings when there may be something new for a slot or a worker.
    changed: Notify,
    stalled: watch::Sender<bool>,
    stopping: CancellationToken,
    tasks: TaskTracker,
    completed: AtomicU64,
    merged: AtomicU64,
}

struct Local {
    slots: Slots,
    offer: Offer,
}

impl Executions {
    /// Takes up the executions that were in flight. Actions run below `work`.
    pub fn start(
        Parts { cache, history, store, leases, clock, executor }: Parts,
        work: &Path,
        options: Options,
    ) -> Result<Arc<Self>, log::Error> {
        let trees = Arc::new(Trees::new(cache.local().clone(), options.runner.limits.disk));
        let slots = (options.runner.slots > 0)
            .then(|| Slots::open(work, options.runner.clone(), trees.clone(), None, clock.clone()));
        let offer = Offer::new(Instance::default(), options.runner.platform.clone());
        let (local, refusal) = match slots.transpose() {
            Ok(slots) => (slots.map(|slots| Local { slots, offer }), None),
            Err(why) => (None, Some(why)),
        };
        let executions = Arc::new(Self {
            cache,
            history,
            store,
            leases,
            clock,
            prices: Mutex::new(options.prices.clone()),
            options,
            trees,
            local,
            executor,
            refusal,
            state: Mutex::default(),
            changed: Notify::new(),
            stalled: watch::Sender::new(false),
            stopping: CancellationToken::new(),
            tasks: TaskTracker::new(),
            completed: 0.into(),
            merged: 0.into(),
        });
        executions.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        executions.restore()?;
        let until_stopped = || executions.stopping.clone();
        executions.tasks.spawn(until_stopped().run_until_cancelled_owned(executions.clone().feed_slots()));
        if let Some(executor) = &executions.executor {
            executions.tasks.spawn(until_stopped().run_until_cancelled_owned(executor.link.clone().keep_probing()));
            executions.tasks.spawn(until_stopped().run_until_cancelled_owned(executions.clone().feed_upstream()));
        }
        executions.tasks.spawn(until_stopped().run_until_cancelled_owned(executions.clone().keep_deadlines()));
        Ok(executions)
    }

    fn restore(self: &Arc<Self>) -> Result<(), log::Error> {
        let state = &mut *self.state.lock();
        for (id, order) in journal::read(&self.store)? {
            let damaged = |error: crate::cache::Error| log::Error::Damaged(error.to_string());
            let need = Arc::new(Need {
                instance: Instance::parse(&order.instance).map_err(damaged)?,
                platform: order.platform.clone(),
            });
            let (action, metadata) =
                (order.action.parse().map_err(damaged)?, prost::Message::decode(order.metadata.clone()));
            let execution =
                Execution { id, action, need, order, metadata: metadata.unwrap_or_default(), skips_cache: true };
            let (owner, priority, lease) = (
                self.owner(&execution),
                execution.order.priority,
                self.leases.revive(&execution.subject(), self.lease_expiry()),
            );
            state.insert(execution);
            state.add_place(id, owner.clone(), priority);
            let Some(job) = state.jobs.get_mut(&id) else { continue };
            let execution = job.execution.clone();
            job.asker(&execution.metadata.tool_invocation_id);
            if let Some(lease) = lease {
                let (session, key) = (Arc::<str>::from(lease.holder), lease.key);
                state.queue.count_running(&owner);
                state.start(
                    id,
                    owner,
                    Holder::Worker { session: session.clone(), key },
                    Started { worker: String::new(), time: self.clock.now() },
                );
                self.await_expiry(execution, session, key);
            }
        }
        for (subject, lease) in self.leases.all() {
            if matches!(subject, Subject::Execution(id) if !state.jobs.contains_key(&uuid::Uuid::from_u128(id))) {
                self.leases.release(&subject, lease.key);
            }
        }
        Ok(())
    }

    async fn feed_slots(self: Arc<Self>) {
        let Some(Local { slots, offer }) = &self.local else { return };
        loop {
            let (turn, cancel) = (slots.turn().await, self.stopping.child_token());
            let execution = self.take(offer, &self.options.runner.name, &cancel).await;
            let task = runner::Task { action: execution.action, default_timeout: execution.order.timeout };
            let (running, executions) = (slots.run(turn.clone(), task, cancel.clone()), self.clone());
            self.tasks.spawn(async move {
                // The next choice is fair only once this one no longer counts as running.
                let (_turn, response) = (turn, running.await);
                let state = &mut *executions.state.lock();
                // What a shutdown has cut off stays in the journal, and runs again.
                if !cancel.is_cancelled() {
                    executions.report(state, execution.id, response);
                }
            });
        }
    }

    /// Waits for an execution that suits `offer`, and starts it.
    async fn take(&self, offer: &Offer, worker: &str, cancel: &CancellationToken) -> Arc<Execution> {
        loop {
            let changed = self.changed.notified();
            {
                let mut state = self.state.lock();
                if let Some((execution, owner)) = state.choose(offer) {
                    let started = Started { worker: worker.into(), time: self.clock.now() };
                    state.start(execution.id, owner, Holder::Slot(cancel.clone()), started);
                    return execution;
                }
            }
            changed.await;
        }
    }

    async fn keep_deadlines(self: Arc<Self>) {
        loop {
            tokio::time::sleep(DEADLINE_PERIOD).await;
            let is_stalled = self.enforce_deadlines();
            self.stalled.send_if_modified(|was| std::mem::replace(was, is_stalled) != is_stalled);
        }
    }

    pub fn set_prices(&self, prices: Prices) {
        *self.prices.lock() = prices;
    }

    /// Whether executions wait that could run, and none does.
    pub fn stalled(&self) -> watch::Receiver<bool> {
        self.stalled.subscribe()
    }

    pub fn status(&self) -> ExecutionStatus {
        let state = self.state.lock();
        let worker = |(name, session): (&Arc<str>, &bots::Session)| WorkerStatus {
            name: session.worker.clone(),
            slots: session.capacity as u32,
            running: state.held_by(name).len() as u32,
            platform: session.offer.platform.summary(),
        };
        let mut workers: Vec<_> = state.sessions.iter().map(worker).collect();
        workers.sort_by(|a, b| a.name.cmp(&b.name));
        let absence = if self.refusal.is_some() { "unavailable" } else { "not needed" };
        ExecutionStatus {
            slots: self.local.as_ref().map_or(0, |local| local.slots.options().slots as u32),
            sandbox: self.local.as_ref().map_or(absence.into(), |local| local.slots.describe()),
            queued: state.jobs.values().filter(|job| matches!(job.stage, Stage::Queued)).count() as u64,
            running: state.running.len() as u64,
            completed: self.completed.load(Relaxed),
            merged: self.merged.load(Relaxed),
            workers,
        }
    }

    pub fn warnings(&self) -> Vec<String> {
        let stall = self
            .stalled
            .borrow()
            .then(|| format!("the queue has stalled: executions wait, and none has run for {STALL:?}"));
        self.local
            .iter()
            .flat_map(|local| &local.slots.lacks)
            .chain(&self.refusal)
            .cloned()
            .chain(stall)
            .chain(self.executor.as_ref().and_then(|it| it.link.warning()))
            .collect()
    }

    /// Ends the streams and the actions in our slots. All that is in flight is taken up by the next start.
    pub fn begin_shutdown(&self) {
        self.stopping.cancel();
        self.changed.notify_waiters();
    }

    /// Waits until the results that are at hand are stored.
    pub async fn close(&self) {
        self.tasks.close();
        self.tasks.wait().await;
        if let Some(local) = &self.local {
            local.slots.close().await;
        }
    }
}

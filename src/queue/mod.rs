//! The build queue, after Buildbucket. docs/queue.md is its manual.
//!
//! Each change of a build is an event in the log, and its lease is in the lease table. An expiry or a timeout needs no
//! event to hold: every reading works it out from the clock, and it is stored a moment later.

mod batch;
mod build;
mod building;
pub mod config;
mod depths;
mod error;
mod input;
mod managing;
#[cfg(test)]
mod model;
mod reading;
mod requesting;
mod searching;
mod sql;
mod tables;
mod writing;

pub use batch::run as run_batch;
pub use error::Error;
pub use input::{batch as check_batch, cancel_batch as check_cancel_batch};

use crate::access::Caller;
use crate::base::background::{Notifier, Task, blocking};
use crate::base::clock::Clock;
use crate::history::SqlTables;
use crate::proto::buildyard::BucketStatus;
use crate::storage::leases::{Leases, Subject};
use crate::storage::log::{self, Store, UnlessDamaged, View};
use build::{Id, Phase, Role};
use config::{Buckets, Sources};
use hashbrown::HashSet;
use parking_lot::Mutex;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;
use tables::BuildList;
use tokio::sync::{Notify, Semaphore};
use tokio_util::sync::CancellationToken;
use writing::{STRIPES, Stripe};

/// What the names of the queue's SQL tables begin with.
pub const SQL_PREFIX: &str = "queue_";
const TIMEOUT_PERIOD: Duration = Duration::from_millis(500);
/// Builds that time out together are stored in groups of this many.
const TIMEOUT_GROUP: usize = 200;
/// Each takes a thread from the pool that the cache reads with.
const SEARCHES: usize = 4;

pub struct Options {
    pub sources: Sources,
    pub refresh: Duration,
    pub timeout: Duration,
    /// How the JSON API writes times.
    pub json_in_microseconds: bool,
}

pub struct Queue {
    store: Arc<Store>,
    leases: Arc<Leases>,
    clock: Clock,
    timeout: Duration,
    pub json_in_microseconds: bool,
    pub buckets: Arc<Buckets>,
    refresher: Task,
    last_id: Mutex<Option<Id>>,
    paused: Mutex<HashSet<String>>,
    claimed: Mutex<HashSet<Id>>,
    stripes: Box<[Stripe]>,
    /// Rings when a build may have become free to take.
    free: Notify,
    depths: depths::Depths,
    searches: Arc<Semaphore>,
    stopping: CancellationToken,
}

/// What the store must be opened with.
pub fn view() -> Box<dyn View> {
    Box::new(tables::QueueView)
}

pub fn sql_tables() -> Box<dyn SqlTables> {
    Box::new(sql::QueueTables)
}

impl Queue {
    pub fn open(store: Arc<Store>, leases: Arc<Leases>, options: Options, clock: Clock) -> Result<Arc<Self>, Error> {
        let buckets = Arc::<Buckets>::default();
        buckets.refresh(Some(options.sources));
        let refreshed = buckets.clone();
        let refresher = Task::spawn("queue-buckets", options.refresh, Notifier::default(), move || {
            refreshed.refresh(None);
            Ok::<_, Infallible>(())
        });
        let tables = tables::Tables(&store.log);
        let queue = Arc::new(Self {
            paused: Mutex::new(tables.paused_buckets()?.into_iter().collect()),
            last_id: Mutex::new(tables.newest(&BuildList::all(), Id(0))?),
            store,
            leases,
            clock,
            timeout: options.timeout,
            json_in_microseconds: options.json_in_microseconds,
            buckets,
            refresher: refresher.map_err(log::Error::from)?,
            claimed: Mutex::default(),
            stripes: (0..STRIPES).map(|_| Stripe::default()).collect(),
            free: Notify::new(),
            depths: Default::default(),
            searches: Arc::new(Semaphore::new(SEARCHES)),
            stopping: CancellationToken::new(),
        });
        queue.take_up()?;
        tokio::spawn(queue.stopping.clone().run_until_cancelled_owned(queue.clone().store_timeouts()));
        Ok(queue)
    }

    /// Counts the unfinished builds, and waits for the leases that they have.
    fn take_up(self: &Arc<Self>) -> Result<(), Error> {
        let tables = self.tables();
        for bucket in tables.buckets()? {
            let unfinished = tables.count(&BuildList::unfinished(&bucket))?;
            self.depths.update(&bucket, |depth| depth.waiting = unfinished as i64);
        }
        for (subject, lease) in self.leases.all() {
            let Subject::Build(id) = subject else { continue };
            match tables.progress(Id(id)).unless_damaged()?.filter(|progress| progress.phase.key() == Some(lease.key)) {
                Some(progress) => {
                    self.depths.count_move(&progress.bucket, Some(Phase::Free), progress.phase);
                    self.await_expiry(Id(id), lease.key);
                }
                // A crash came between the lease's change and the build's.
                None => drop(self.leases.release(&subject, lease.key)),
            }
        }
        Ok(())
    }

    /// Some of the builds whose timeout is not stored yet. It waits for the disk.
    fn timed_out(&self) -> Result<Vec<Id>, Error> {
        let (tables, mut ids) = (self.tables(), Vec::new());
        let latest_ms = self.now_ms().saturating_sub(self.timeout.as_millis() as u64);
        for bucket in self.depths.buckets() {
            let unfinished = BuildList::unfinished(&bucket);
            let mut from = Id(i64::MAX);
            while ids.len() < TIMEOUT_GROUP
                && let Some(id) = tables.oldest(&unfinished, from)?
            {
                match tables.progress(id) {
                    Ok(Some(progress)) if progress.created_ms <= latest_ms => ids.push(id),
                    Ok(_) => break,
                    // A damaged build has been reported, and must not hold up the others.
                    Err(log::Error::Damaged(_)) => {}
                    Err(error) => return Err(error.into()),
                }
                from = Id(id.0 - 1);
            }
        }
        Ok(ids)
    }

    async fn store_timeouts(self: Arc<Self>) {
        loop {
            let queue = self.clone();
            let ids = blocking(move || queue.timed_out()).await.unwrap_or_default();
            let outcomes = futures_util::future::join_all(ids.iter().map(|&id| self.settle(id))).await;
            // The store shows its own failures.
            if ids.len() < TIMEOUT_GROUP || outcomes.iter().any(Result::is_err) {
                tokio::time::sleep(TIMEOUT_PERIOD).await;
            }
        }
    }

    async fn until_stopped(&self, wait: impl Future<Output = ()>) -> Result<(), Error> {
        self.stopping.run_until_cancelled(wait).await.ok_or(log::Error::Closed.into())
    }

    /// Whether `caller` may see every build that there is, as SQL would show them.
    pub fn is_all_readable(&self, caller: &Caller) -> bool {
        self.depths.buckets().iter().all(|name| self.buckets.require(caller, name, Role::Reader).is_ok())
    }

    /// It waits for the disk.
    pub fn status(&self) -> Vec<BucketStatus> {
        let status = |(name, depth): (String, depths::Depth)| {
            let oldest = self.free_builds(std::slice::from_ref(&name), Id(i64::MAX)).next().ok().flatten();
            BucketStatus {
                waiting: depth.waiting.max(0) as u64,
                leased: depth.leased.max(0) as u64,
                oldest_wait_ms: oldest.map_or(0, |build| self.now_ms().saturating_sub(build.progress.updated_ms)),
                leases: depth.leases,
                waited_ms: depth.waited_ms,
                is_paused: self.paused.lock().contains(&name),
                name,
            }
        };
        self.depths.all().into_iter().map(status).collect()
    }

    pub fn warnings(&self) -> Vec<String> {
        self.buckets.warnings().into_iter().chain(self.refresher.warning()).collect()
    }

    /// Ends the calls that wait.
    pub fn begin_shutdown(&self) {
        self.stopping.cancel();
    }
}

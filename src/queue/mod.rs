//! The build queue, after Buildbucket. docs/queue.md is its manual.
//!
//! Each change of a build is an event in the log, and its lease is in the lease table. An expiry or a timeout needs no
//! event to hold: every reading works it out from the clock, and it is stored a moment later.
//!
//! | Files | Job |
//! |---|---|
//! | `build`, `tables`, `sql` | A build's stored types, its rows in the store, and its rows in the SQL file |
//! | `reading`, `writing`, `expiry` | Loading a build, changing it under its lock, and storing what the clock has done |
//! | `requesting`, `building`, `managing` | The calls of those who want builds, run them, and own a bucket |
//! | `searching`, `filter`, `page` | search and peek |
//! | `config`, `input`, `batch`, `depths` | Buckets and ACLs; checks on requests; batches; counts for `status` |

mod batch;
mod build;
mod building;
pub mod config;
mod depths;
mod error;
mod expiry;
mod filter;
mod input;
mod managing;
#[cfg(test)]
mod model;
mod page;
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
use crate::base::background::{Notifier, Supervisor, Task};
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
use tables::{BuildList, Tables};
use tokio::sync::{Notify, Semaphore};
use writing::{STRIPES, Stripe};

/// What the names of the queue's SQL tables begin with.
pub const SQL_PREFIX: &str = "queue_";
/// The searches that run at once. Each takes a thread from the pool that the cache reads with.
const MAX_SEARCHES: usize = 4;

pub struct Options {
    pub sources: Sources,
    /// How often the files of buckets are read again.
    pub refresh: Duration,
    /// How long a build may stay unfinished.
    pub timeout: Duration,
    /// Whether the JSON API writes times in microseconds, and not in milliseconds.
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
    /// The names of the paused buckets.
    paused: Mutex<HashSet<String>>,
    /// The builds that a `take` is about to lease.
    claimed: Mutex<HashSet<Id>>,
    stripes: Box<[Stripe]>,
    /// It is notified when a build may have become free to take.
    freed: Notify,
    depths: depths::Depths,
    searches: Arc<Semaphore>,
    tasks: Supervisor,
}

/// The view that the store must be opened with.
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
        let tables = Tables(&store.log);
        let queue = Arc::new(Self {
            paused: Mutex::new(tables.paused_buckets()?.into_iter().collect()),
            last_id: Mutex::new(tables.newest(&BuildList::all(), Id::NEWEST)?),
            store,
            leases,
            clock,
            timeout: options.timeout,
            json_in_microseconds: options.json_in_microseconds,
            buckets,
            refresher: refresher.map_err(log::Error::from)?,
            claimed: Mutex::default(),
            stripes: (0..STRIPES).map(|_| Stripe::default()).collect(),
            freed: Notify::new(),
            depths: Default::default(),
            searches: Arc::new(Semaphore::new(MAX_SEARCHES)),
            tasks: Supervisor::default(),
        });
        queue.recover()?;
        let timed = queue.clone();
        queue.tasks.keep_running("queue-timeouts", move || timed.clone().keep_storing_timeouts());
        Ok(queue)
    }

    /// Counts the unfinished builds in the store, and watches the leases that they have.
    fn recover(self: &Arc<Self>) -> Result<(), Error> {
        let tables = self.tables();
        for bucket in tables.buckets()? {
            let unfinished = tables.count(&BuildList::unfinished(&bucket))?;
            self.depths.update(&bucket, |depth| depth.waiting = unfinished as i64);
        }
        for (subject, lease) in self.leases.all() {
            let Subject::Build(id) = subject else { continue };
            match tables.state(Id(id)).unless_damaged()? {
                Some(state) if state.phase.key() == Some(lease.key) => {
                    self.depths.count_move(&state.bucket, Some(Phase::Free), state.phase);
                    self.watch_lease(Id(id), lease.key);
                }
                // A crash came between the lease's change and the build's.
                _ => {
                    self.leases.release(&subject, lease.key);
                }
            }
        }
        Ok(())
    }

    /// Waits for `signal`, and fails if the shutdown comes first.
    async fn until_stopped(&self, signal: impl Future<Output = ()>) -> Result<(), Error> {
        self.tasks.stopping().run_until_cancelled(signal).await.ok_or(log::Error::Closed.into())
    }

    /// Whether `caller` may see every build that there is, as SQL would show them.
    pub fn is_all_readable(&self, caller: &Caller) -> bool {
        self.depths.buckets().iter().all(|name| self.buckets.require(caller, name, Role::Reader).is_ok())
    }

    /// The figures of each bucket that has had builds. It waits for the disk.
    pub fn status(&self) -> Vec<BucketStatus> {
        let mut buckets = Vec::new();
        for (name, depth) in self.depths.all() {
            let oldest_wait_ms = match self.free_builds(std::slice::from_ref(&name), Id::OLDEST).next() {
                Ok(Some(oldest)) => self.now_ms().saturating_sub(oldest.state.updated_ms),
                // The store shows its own failures.
                Ok(None) | Err(_) => 0,
            };
            buckets.push(BucketStatus {
                waiting: depth.waiting.max(0) as u64,
                leased: depth.leased.max(0) as u64,
                oldest_wait_ms,
                leases: depth.leases,
                waited_ms: depth.waited_ms,
                is_paused: self.paused.lock().contains(&name),
                name,
            });
        }
        buckets
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = self.buckets.warnings();
        warnings.extend(self.refresher.warning());
        warnings.extend(self.tasks.warnings());
        warnings
    }

    /// Ends the calls that wait, and the tasks that store expiries and timeouts.
    pub fn begin_shutdown(&self) {
        self.tasks.stop();
    }
}

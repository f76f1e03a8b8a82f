//! Who built what, and what it cost: completed actions and cache traffic in the log, and the ways to ask about them.
//!
//! | Files | Job |
//! |---|---|
//! | `event`, `invocation`, `usage` | The stored events, and making their parts of what clients send |
//! | `completed`, `traffic` | Taking in completed actions and cache calls |
//! | `view`, `index`, `totals` | The tables that follow from the events: the hierarchy's lists, and cost totals |
//! | `executions`, `hierarchy`, `lookups`, `costs` | Answers from the log and those tables |
//! | `sql`, `forward` | Copies that follow the log: the SQL file, PostgreSQL, and other loggers |

mod completed;
mod costs;
mod error;
mod event;
mod executions;
mod forward;
#[cfg(test)]
mod fuzz;
mod hierarchy;
mod index;
mod invocation;
mod lookups;
mod sql;
mod totals;
mod traffic;
mod usage;
mod view;

pub use completed::{Listing, Receipt};
pub use error::Error;
pub use event::{Event, Execution, Lookup, Outcome, Traffic, label, label_within};
pub use forward::ForwardOptions;
pub use hierarchy::{FIXED_LISTS, InFlight, InFlightStage, ListPage};
pub use invocation::keepable;
pub use lookups::{LookupBatch, unpack};
pub use sql::{KeyedTable, SqlTables, check as check_sql};
pub use traffic::Recorder;
pub use usage::Usage;

use crate::base::background::{Notifier, Task, blocking};
use crate::base::clock::Clock;
use crate::base::pem::ClientFiles;
use crate::proto::buildyard::{Forwarding, HistoryStatus, MirrorStatus};
use crate::storage::log::{Bounds, Follower, Store, View};
use crate::storage::sql::PostgresUrl;
use sql::postgres::PostgresMirror;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::Semaphore;
use traffic::TrafficBuffer;

/// The queries that run at once. Each takes a thread from the pool that the cache reads with.
const MAX_QUERIES: usize = 4;
/// The KiB of completed actions that may be waiting for the log.
const MAX_WAITING_KIB: usize = 32 << 10;

pub struct Options {
    pub index_scopes: Vec<String>,
    /// Whether cache calls are recorded.
    pub traffic: bool,
    pub totals_max_age: Duration,
    /// The limit on the log's size, only to be shown. The store enforces it.
    pub max_size: u64,
    pub rebuild_sql: bool,
    pub postgres: Option<(PostgresUrl, ClientFiles)>,
    pub forward: ForwardOptions,
}

pub struct History {
    store: Arc<Store>,
    options: Options,
    clock: Clock,
    traffic: Arc<TrafficBuffer>,
    traffic_task: Task,
    sql: Arc<sql::Sql>,
    postgres: Option<PostgresMirror>,
    forwarders: forward::Forwarders,
    queries: Arc<Semaphore>,
    /// One permit for each KiB of completed actions that may wait for the log.
    waiting_kib: Arc<Semaphore>,
    // Counts of completed actions since the start.
    logged: AtomicU64,
    duplicates: AtomicU64,
    unusable: AtomicU64,
}

/// The view that the store must be opened with.
pub fn view(totals_max_age: Duration) -> Box<dyn View> {
    Box::new(view::HistoryView { totals_max_age })
}

impl History {
    /// Starts the history and its tasks. Completed actions are forwarded to each follower of `store`, whose
    /// name is its URL.
    pub fn start(
        store: Arc<Store>,
        sql_folder: &Path,
        other_tables: Vec<Box<dyn SqlTables>>,
        options: Options,
        clock: Clock,
    ) -> Result<Self, Error> {
        let flush_early = Notifier::default();
        let traffic =
            Arc::new(TrafficBuffer::new(store.clone(), &options.index_scopes, flush_early.clone(), clock.clone()));
        let sql = Arc::new(sql::Sql::start(store.log.clone(), sql_folder, other_tables, &options)?);
        let flushed = traffic.clone();
        let traffic_task = Task::spawn("history-traffic", traffic::FLUSH_PERIOD, flush_early, move || flushed.flush())?;
        let postgres = match &options.postgres {
            Some((url, files)) => Some(PostgresMirror::start(url, files, &store, &sql)?),
            None => None,
        };
        Ok(Self {
            traffic_task,
            postgres,
            sql,
            forwarders: forward::Forwarders::start(&store.log, &options.forward),
            queries: Arc::new(Semaphore::new(MAX_QUERIES)),
            waiting_kib: Arc::new(Semaphore::new(MAX_WAITING_KIB)),
            logged: 0.into(),
            duplicates: 0.into(),
            unusable: 0.into(),
            store,
            options,
            clock,
            traffic,
        })
    }

    /// Runs `query` on another thread with one of `permits`, once the traffic gathered so far is in the log.
    async fn ask<T: Send + 'static>(
        self: &Arc<Self>,
        permits: &Arc<Semaphore>,
        query: impl FnOnce(&Self) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let permit = permits.clone().acquire_owned().await;
        let history = self.clone();
        blocking(move || {
            let _permit = permit;
            history.flush_traffic();
            query(&history)
        })
        .await
    }

    pub fn index_scopes(&self) -> &[String] {
        &self.options.index_scopes
    }

    /// Repermits once the cache calls so far are in the log. What the log refuses is counted, and shown in `status`.
    pub fn flush_traffic(&self) {
        let _ = self.traffic.flush();
    }

    /// The history's figures for `status`. It may wait for the disk.
    pub fn status(&self) -> HistoryStatus {
        let log = &self.store.log;
        let Bounds { floor, head } = log.bounds();
        let forwarding = |follower: &Follower| Forwarding {
            address: follower.name.clone(),
            backlog: log.backlog(follower).unwrap_or(head.counted - floor.counted),
        };
        HistoryStatus {
            events: head.sequence - floor.sequence,
            executions: head.counted - floor.counted,
            size_bytes: head.bytes - floor.bytes,
            max_size_bytes: self.options.max_size,
            logged_actions: self.logged.load(Relaxed),
            duplicate_actions: self.duplicates.load(Relaxed),
            unusable_actions: self.unusable.load(Relaxed),
            dropped_traffic: self.traffic.dropped(),
            forwarding: log.followers.iter().map(forwarding).collect(),
        }
    }

    pub fn postgres_status(&self) -> Option<MirrorStatus> {
        self.postgres.as_ref().map(PostgresMirror::status)
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = self.store.warnings();
        warnings.extend(self.traffic_task.warning());
        warnings.extend(self.sql.warning());
        if let Some(mirror) = &self.postgres {
            warnings.extend(mirror.warnings());
        }
        warnings.extend(self.forwarders.warnings());
        warnings
    }

    /// Logs the traffic that is still in memory. The store must be closed afterwards.
    pub fn close(&self) {
        self.forwarders.stop();
        if let Some(mirror) = &self.postgres {
            mirror.stop();
        }
        self.sql.stop();
        self.traffic_task.stop();
        if let Err(error) = self.traffic.flush() {
            tracing::warn!(%error, "cannot log the latest cache traffic");
        }
    }
}

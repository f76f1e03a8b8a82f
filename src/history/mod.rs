//! Who built what, and what it cost: completed actions and cache traffic in the log, and the ways to ask about them.

mod completed;
mod costs;
mod error;
mod event;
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

pub use completed::Receipt;
pub use error::Error;
pub use event::{Event, Execution, Lookup, Traffic, label, label_within};
pub use forward::ForwardOptions;
pub use hierarchy::{FIXED_LISTS, InFlight};
pub use invocation::keepable;
pub use lookups::unpack;
pub use sql::{KeyedTable, SqlTables, check as check_sql};
pub use traffic::{Outcome, Recorder};
pub use usage::Usage;

use crate::base::background::{Notifier, Task, blocking};
use crate::base::clock::Clock;
use crate::base::pem::ClientFiles;
use crate::proto::buildyard::{Forwarding, HistoryStatus, MirrorStatus};
use crate::storage::log::{Bounds, Store, View};
use crate::storage::sql::PostgresUrl;
use sql::postgres::PostgresMirror;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::Semaphore;

/// Queries that run at once. Each takes a thread from the pool that the cache reads with.
const QUERIES: usize = 4;
/// KiB of completed actions that may be waiting for the log.
const RECORDS_IN_FLIGHT: usize = 32 << 10;

pub struct Options {
    pub index_scopes: Vec<String>,
    /// Whether cache calls are recorded.
    pub traffic: bool,
    pub totals_max_age: Duration,
    /// Only to be shown; the store enforces it.
    pub max_size: u64,
    pub rebuild_sql: bool,
    pub postgres: Option<(PostgresUrl, ClientFiles)>,
    pub forward: ForwardOptions,
}

pub struct History {
    store: Arc<Store>,
    options: Options,
    clock: Clock,
    traffic: Arc<traffic::Traffic>,
    traffic_task: Task,
    sql: Arc<sql::Sql>,
    postgres: Option<PostgresMirror>,
    forwarders: forward::Forwarders,
    queries: Arc<Semaphore>,
    records: Arc<Semaphore>,
    logged: AtomicU64,
    duplicates: AtomicU64,
    unusable: AtomicU64,
}

/// What the store must be opened with.
pub fn view(totals_max_age: Duration) -> Box<dyn View> {
    Box::new(view::HistoryView { totals_max_age })
}

impl History {
    /// Completed actions are forwarded to each follower of `store`, whose name is its URL.
    pub fn start(
        store: Arc<Store>,
        sql_folder: &Path,
        other_tables: Vec<Box<dyn SqlTables>>,
        options: Options,
        clock: Clock,
    ) -> Result<Self, Error> {
        let crowded = Notifier::default();
        let traffic =
            Arc::new(traffic::Traffic::new(store.clone(), &options.index_scopes, crowded.clone(), clock.clone()));
        let sql = Arc::new(sql::Sql::start(store.log.clone(), sql_folder, other_tables, &options)?);
        let flushing = traffic.clone();
        Ok(Self {
            traffic_task: Task::spawn("history-traffic", traffic::PERIOD, crowded, move || flushing.flush())?,
            postgres: options
                .postgres
                .as_ref()
                .map(|(url, files)| PostgresMirror::start(url, files, &store, &sql))
                .transpose()?,
            sql,
            forwarders: forward::Forwarders::start(&store.log, &options.forward),
            queries: Arc::new(Semaphore::new(QUERIES)),
            records: Arc::new(Semaphore::new(RECORDS_IN_FLIGHT)),
            logged: 0.into(),
            duplicates: 0.into(),
            unusable: 0.into(),
            store,
            options,
            clock,
            traffic,
        })
    }

    /// Runs `query` on another thread, once the traffic gathered so far is in the log.
    async fn ask<T: Send + 'static>(
        self: &Arc<Self>,
        turns: &Arc<Semaphore>,
        query: impl FnOnce(&Self) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (turn, history) = (turns.clone().acquire_owned().await, self.clone());
        blocking(move || {
            let _turn = turn;
            history.flush_traffic();
            query(&history)
        })
        .await
    }

    pub fn index_scopes(&self) -> &[String] {
        &self.options.index_scopes
    }

    /// Returns once the cache calls so far are in the log. What it refuses is counted and shown in the status.
    pub fn flush_traffic(&self) {
        let _ = self.traffic.flush();
    }

    /// It may wait for the disk.
    pub fn status(&self) -> HistoryStatus {
        let (log, Bounds { floor, head }) = (&self.store.log, self.store.log.bounds());
        let forwarding = |follower: &crate::storage::log::Follower| Forwarding {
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
        let tasks = self.store.warnings().into_iter().chain(self.traffic_task.warning()).chain(self.sql.warning());
        let mirror = self.postgres.iter().flat_map(PostgresMirror::warnings);
        tasks.chain(mirror).chain(self.forwarders.warnings()).collect()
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

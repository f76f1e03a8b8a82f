//! Why an action missed the cache. It follows the log, notes what each action was while its blobs are still there, and
//! compares each miss with the last action of its kind. docs/builds.md is its manual.
//!
//! Its notes are in a SQLite file of their own: they are too many and too large for sled, must outlast eviction, and
//! can be lost without harm to any build.

mod description;
mod execution_log;
mod following;
#[cfg(test)]
mod fuzz;
mod inputs;
mod judging;
mod notes;
mod pruning;
mod reading;
mod recording;
mod slots;

pub use pruning::Options;
pub use reading::Summary;

use crate::base::background::blocking;
use crate::base::clock::Clock;
use crate::cache::{Cache, Purged};
use crate::history::{Error, History};
use crate::storage::log::Log;
use crate::storage::sql::follower::{Follower, SharedFollower};
use following::NoteTaker;
use recording::Sources;
use rusqlite::Connection;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

/// The sooner an action is noted, the less can have been evicted.
const PERIOD: Duration = Duration::from_millis(500);

/// The numbers are stored, and give the order of a report.
#[derive(Clone, Copy, PartialEq)]
enum Cause {
    Changed = 0,
    Evicted = 1,
    Purged = 2,
    Uncacheable = 3,
    NeverBuilt = 4,
    /// Nothing has told yet what the action was.
    Unknown = 5,
}

const CAUSE_NAMES: [&str; 6] = ["changed", "evicted", "purged", "uncacheable", "never built", "unknown"];

pub struct Why {
    follower: Arc<SharedFollower<NoteTaker>>,
    history: Arc<History>,
    permits: Arc<Semaphore>,
}

impl Why {
    pub fn start(
        log: Arc<Log>,
        cache: Arc<Cache>,
        history: Arc<History>,
        path: PathBuf,
        options: Options,
        clock: Clock,
    ) -> std::io::Result<Arc<Self>> {
        let note_taker = NoteTaker::new(Sources { log, cache, runtime: Handle::current() }, options, clock);
        let follower = SharedFollower::start("why", PERIOD, Follower::new(path, note_taker))?;
        Ok(Arc::new(Self { follower: Arc::new(follower), history, permits: Arc::new(Semaphore::new(2)) }))
    }

    /// Runs `work` once all that has happened so far is noted.
    async fn with_notes<T: Send + 'static>(
        &self,
        work: impl Fn(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let permit = self.permits.clone().acquire_owned().await;
        let follower = self.follower.clone();
        let history = self.history.clone();
        blocking(move || {
            let _permit = permit;
            history.flush_traffic();
            let mut follower = follower.catch_up(&AtomicBool::new(false))?;
            Ok(follower.with_connection(work)?)
        })
        .await
    }

    pub async fn note_purge(&self, actions: Vec<Purged>) {
        if let Err(error) = self.with_notes(move |connection| notes::mark_purged(connection, &actions)).await {
            tracing::warn!(%error, "cannot note a purge; its results will be taken for evicted");
        }
    }

    pub fn warning(&self) -> Option<String> {
        self.follower.warning()
    }

    pub fn stop(&self) {
        self.follower.stop();
    }
}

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
mod reading;
mod slots;

pub use reading::Summary;

use crate::base::background::{Notifier, Step, Task, blocking};
use crate::base::clock::Clock;
use crate::cache::{Cache, Purged};
use crate::history::{Error, History};
use crate::storage::log::Log;
use following::Follower;
use parking_lot::{Mutex, MutexGuard};
use rusqlite::Connection;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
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

pub struct Options {
    pub max_size: u64,
    pub max_age: Duration,
}

pub struct Why {
    follower: Arc<Mutex<Follower>>,
    history: Arc<History>,
    turns: Arc<Semaphore>,
    task: Task,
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
        let (follower, notifier) =
            (Arc::new(Mutex::new(Follower::new(log, cache, path, options, clock))), Notifier::default());
        let following = follower.clone();
        let task = Task::spawn("why", PERIOD, notifier, move || {
            let mut follower = following.lock();
            let has_more = follower.step(u64::MAX);
            MutexGuard::unlock_fair(follower);
            has_more.map(Step::more_if)
        })?;
        Ok(Arc::new(Self { follower, history, turns: Semaphore::new(2).into(), task }))
    }

    /// Runs `work` once all that has happened so far is noted.
    async fn with_notes<T: Send + 'static>(
        &self,
        work: impl Fn(&Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let (turn, follower, history) =
            (self.turns.clone().acquire_owned().await, self.follower.clone(), self.history.clone());
        blocking(move || {
            history.flush_traffic();
            let (_turn, mut follower) = (turn, follower.lock());
            let end = follower.log.bounds().head.sequence;
            while follower.step(end)? {
                MutexGuard::bump(&mut follower);
            }
            follower.with_connection(work)
        })
        .await
    }

    pub async fn note_purge(&self, actions: Vec<Purged>) {
        if let Err(error) = self.with_notes(move |connection| notes::mark_purged(connection, &actions)).await {
            tracing::warn!(%error, "cannot note a purge; its results will be taken for evicted");
        }
    }

    pub fn warning(&self) -> Option<String> {
        self.task.warning()
    }

    pub fn stop(&self) {
        self.task.stop();
    }
}

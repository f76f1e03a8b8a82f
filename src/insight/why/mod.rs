//! Why an action missed the cache. It follows the log, notes what each action was while its blobs are still there, and
//! compares each miss with the last action of its kind. docs/builds.md is its manual.
//!
//! Its notes are in a SQLite file of their own: they are too many and too large for sled, must outlast eviction, and
//! can be lost without harm to any build.
//!
//! Each file uses only those in later lines:
//! - `following.rs` keeps the notes up to date with the log, and `reading.rs` reads the verdicts back.
//! - `recording.rs` turns a record into sightings of actions, and `execution_log.rs` does that for Bazel's own log.
//! - `judging.rs` notes each sighting and gives a miss its verdict, for which `comparing.rs` finds the differences.
//! - `slots.rs` keeps the last action of each kind, `inputs.rs` the actions' inputs, and `pruning.rs` the limits.
//! - `notes.rs` has the connection and the rows of actions.
//! - `description.rs`, `sighting.rs`, `verdict.rs`, `wording.rs` and `key.rs` are types that know no SQL.

mod comparing;
mod description;
mod execution_log;
mod following;
#[cfg(test)]
mod fuzz;
mod inputs;
mod judging;
mod key;
mod notes;
mod pruning;
mod reading;
mod recording;
mod sighting;
mod slots;
mod verdict;
mod wording;

pub use pruning::Options;
pub use reading::{CauseCount, Summary};

use crate::base::background::blocking;
use crate::base::clock::Clock;
use crate::base::text::quote;
use crate::cache::{Cache, PurgedAction};
use crate::history::{Error, History, label};
use crate::proto::buildyard::Miss;
use crate::storage::log::Log;
use crate::storage::sql::follower::{Follower, SharedFollower};
use following::NoteTaker;
use recording::Sources;
use rusqlite::Connection;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

/// How often the notes catch up with the log. The sooner an action is noted, the less can have been evicted.
const PERIOD: Duration = Duration::from_millis(500);
/// How many calls may wait for the notes at once. Each takes a thread from the pool that the cache reads with.
const MAX_QUERIES: usize = 2;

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
        Ok(Arc::new(Self { follower: Arc::new(follower), history, permits: Arc::new(Semaphore::new(MAX_QUERIES)) }))
    }

    /// Runs `work` on another thread, once all that has happened so far is noted.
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

    /// The `rows` of the report on an invocation's misses: those of `target`, or all if that is empty.
    pub async fn misses(&self, invocation: &str, target: &str, rows: Range<u64>) -> Result<Vec<Miss>, Error> {
        let invocation = label(invocation);
        let target = label(target);
        let id = invocation.clone();
        let noted = self.with_notes(move |connection| reading::misses(connection, &id, &target, rows.clone())).await?;
        if let Some(misses) = noted {
            return Ok(misses);
        }
        // Without notes, only the history can tell whether there was nothing to note.
        let name = quote(&invocation);
        match self.count_misses(invocation).await? {
            Some(0) => Ok(Vec::new()),
            Some(_) => Err(Error::NotFound(format!("a note on the misses of the invocation {name}"))),
            None => Err(Error::NotFound(format!("the invocation {name}"))),
        }
    }

    /// How many misses the history has counted for an invocation. `None` if it does not know the invocation.
    async fn count_misses(&self, invocation: String) -> Result<Option<i64>, Error> {
        let query = "SELECT sum(misses) FROM invocations WHERE id = ?";
        self.history.read(move |connection| Ok(connection.query_row(query, [&invocation], |row| row.get(0))?)).await
    }

    /// The counts of an invocation's misses, with `rows` of those that follow from the miss numbered `root`. For the
    /// root 0 they are those that follow from none.
    pub async fn summary(&self, invocation: &str, root: u64, rows: Range<u64>) -> Result<Summary, Error> {
        let invocation = label(invocation);
        self.with_notes(move |connection| reading::summary(connection, &invocation, root, rows.clone())).await
    }

    /// Notes that the results of these actions were purged, so that a later miss is not put down to eviction.
    pub async fn note_purge(&self, actions: Vec<PurgedAction>) {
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

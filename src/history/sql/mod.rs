//! SQL on the history. Queries run on a SQLite file that follows the log, and that is rebuilt on any doubt.
//!
//! - `mirror.rs` takes the log into the file, with the rows of `rows.rs` and the removals of `pruning.rs`.
//! - `tables.rs` lets other domains add their tables to the file.
//! - `postgres/` copies the file's rows on to PostgreSQL.

mod mirror;
pub mod postgres;
mod pruning;
mod rows;
mod tables;

pub use tables::{KeyedTable, SqlTables};

use super::{Error, History, Options};
use crate::proto::buildyard::QueryResult;
use crate::storage::log::Log;
use crate::storage::sql::file;
use crate::storage::sql::follower::{FollowError, Follower, SharedFollower};
use crate::storage::sql::query::{self, Scope};
use mirror::Mirror;
use rusqlite::Connection;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::Semaphore;

const FILE_NAME: &str = "history.sqlite";
/// How often the file catches up in the background. Queries catch up for themselves, so this only spreads the work.
const PERIOD: Duration = Duration::from_secs(5);
/// How many queries of users run at once, and besides them how many of our own.
const MAX_QUERIES: usize = 2;

/// The history's SQL file.
pub struct Sql {
    follower: SharedFollower<Mirror>,
    other_tables: Arc<[Box<dyn SqlTables>]>,
    user_permits: Arc<Semaphore>,
    own_permits: Arc<Semaphore>,
}

impl Sql {
    pub fn start(
        log: Arc<Log>,
        directory: &Path,
        other_tables: Vec<Box<dyn SqlTables>>,
        options: &Options,
    ) -> Result<Self, Error> {
        let other_tables: Arc<[_]> = other_tables.into();
        let mut follower = Follower::new(directory.join(FILE_NAME), Mirror::new(log, other_tables.clone()));
        if options.rebuild_sql {
            follower.discard()?;
        }
        Ok(Self {
            follower: SharedFollower::start("history-sql", PERIOD, follower)?,
            other_tables,
            user_permits: Arc::new(Semaphore::new(MAX_QUERIES)),
            own_permits: Arc::new(Semaphore::new(MAX_QUERIES)),
        })
    }

    pub fn warning(&self) -> Option<String> {
        self.follower.warning()
    }

    pub fn stop(&self) {
        self.follower.stop();
    }

    /// A read-only connection that sees all that is in the log by now.
    fn connect(&self) -> Result<Connection, Error> {
        Ok(self.follower.read(&Scope::default(), &AtomicBool::new(false), Ok)?)
    }
}

impl From<FollowError> for Error {
    fn from(error: FollowError) -> Self {
        error.into_domain()
    }
}

/// Sets its flag when it is dropped, which stops a query whose caller has gone.
#[derive(Default)]
struct AbandonOnDrop {
    is_abandoned: Arc<AtomicBool>,
}

impl Drop for AbandonOnDrop {
    fn drop(&mut self) {
        self.is_abandoned.store(true, Relaxed);
    }
}

impl History {
    /// Runs a user's statement. The history's own file is rebuilt if need be, but not a file that `scope` attaches.
    pub async fn query(self: &Arc<Self>, sql: String, scope: Scope) -> Result<QueryResult, Error> {
        let guard = AbandonOnDrop::default();
        let is_abandoned = guard.is_abandoned.clone();
        self.ask(&self.sql.user_permits, move |history| {
            let run = |connection| query::run(connection, &sql, is_abandoned.clone());
            Ok(history.sql.follower.read(&scope, &is_abandoned, run)?)
        })
        .await
    }

    /// Runs one of our own quick queries, which do not wait behind those of users. If the file fails `work`, it is
    /// rebuilt and `work` runs again.
    pub async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl Fn(&Connection) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let guard = AbandonOnDrop::default();
        let is_abandoned = guard.is_abandoned.clone();
        self.ask(&self.sql.own_permits, move |history| {
            // The follower is only told of errors that may be the file's.
            let run = |connection| match work(&connection) {
                Err(Error::Sql(error)) => Err(error),
                outcome => Ok(outcome),
            };
            history.sql.follower.read(&Scope::default(), &is_abandoned, run)?
        })
        .await
    }
}

/// Checks the file of a daemon that is stopped, and returns its first fault. A missing file is no fault.
pub fn check(directory: &Path) -> Result<(), String> {
    let path = directory.join(FILE_NAME);
    if path.exists() { file::quick_check(&path) } else { Ok(()) }
}

//! SQL on a SQLite file that follows the log. The file is disposable: on any doubt it is deleted and made again.

mod mirror;
pub mod postgres;
mod tables;

pub use tables::{KeyedTable, SqlTables};

use super::{Error, History};
use crate::base::background::{Notifier, Step, Task};
use crate::proto::buildyard::QueryResult;
use crate::storage::log::Log;
use crate::storage::sql::{self, query};
use mirror::Mirror;
use parking_lot::{Mutex, MutexGuard};
use rusqlite::Connection;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::Semaphore;

/// Queries catch up for themselves, so this only spreads the work.
const PERIOD: Duration = Duration::from_secs(5);
const QUERIES: usize = 2;

const FILE: &str = "history.sqlite";

pub struct Sql {
    path: PathBuf,
    others: Arc<[Box<dyn SqlTables>]>,
    mirror: Arc<Mutex<Mirror>>,
    turns: Arc<Semaphore>,
    own_turns: Arc<Semaphore>,
    task: Task,
}

impl Sql {
    pub fn start(log: Arc<Log>, folder: &Path, others: Vec<Box<dyn SqlTables>>, rebuild: bool) -> Result<Self, Error> {
        let (path, others) = (folder.join(FILE), Arc::<[_]>::from(others));
        let mut mirror = Mirror::new(log, path.clone(), others.clone());
        if rebuild {
            mirror.discard()?;
        }
        let mirror = Arc::new(Mutex::new(mirror));
        let following = mirror.clone();
        let task = Task::spawn("history-sql", PERIOD, Notifier::default(), move || {
            let mut mirror = following.lock();
            let has_more = mirror.follow();
            MutexGuard::unlock_fair(mirror);
            has_more.map(Step::more_if)
        })?;
        Ok(Self {
            path,
            others,
            mirror,
            turns: Semaphore::new(QUERIES).into(),
            own_turns: Semaphore::new(QUERIES).into(),
            task,
        })
    }

    pub fn warning(&self) -> Option<String> {
        self.task.warning()
    }

    pub fn stop(&self) {
        self.task.stop();
    }

    /// A connection that sees all that is in the log by now.
    fn connect(
        &self,
        log: &Log,
        attached: Option<&Path>,
        hidden: Option<&'static str>,
        is_abandoned: &AtomicBool,
    ) -> Result<Connection, Error> {
        let (wanted, mut mirror) = (log.bounds(), self.mirror.lock());
        while mirror.follow()? && !mirror.covers(wanted) && !is_abandoned.load(Relaxed) {
            MutexGuard::bump(&mut mirror);
        }
        // Opened before the lock is let go, since the file may be replaced at any time after.
        Ok(query::connect(&self.path, attached, hidden)?)
    }

    /// Runs `work` again on a new file if this one fails it.
    fn mending<T>(&self, work: impl Fn() -> Result<T, Error>) -> Result<T, Error> {
        match work() {
            Err(Error::Sql(sql::Error::Sqlite(error))) if !sql::is_transient(&error) => {
                tracing::warn!(%error, "rebuilding the SQL file");
                self.mirror.lock().discard()?;
                work()
            }
            outcome => outcome,
        }
    }
}

/// Stops a query whose caller has gone.
struct Abandon(Arc<AtomicBool>);

impl Drop for Abandon {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl History {
    /// See [`query::connect`].
    pub async fn query(
        self: &Arc<Self>,
        sql: String,
        attached: Option<PathBuf>,
        hidden: Option<&'static str>,
    ) -> Result<QueryResult, Error> {
        let is_abandoned = Arc::new(AtomicBool::new(false));
        let _guard = Abandon(is_abandoned.clone());
        self.ask(&self.sql.turns, move |history| {
            history.sql.mending(|| {
                let connection = history.sql.connect(&history.store.log, attached.as_deref(), hidden, &is_abandoned)?;
                Ok(query::run(connection, &sql, is_abandoned.clone())?)
            })
        })
        .await
    }

    /// For our own quick queries, which do not wait behind those of users.
    pub async fn read<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl Fn(&Connection) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let is_abandoned = Arc::new(AtomicBool::new(false));
        let _guard = Abandon(is_abandoned.clone());
        self.ask(&self.sql.own_turns, move |history| {
            history.sql.mending(|| work(&history.sql.connect(&history.store.log, None, None, &is_abandoned)?))
        })
        .await
    }
}

/// Tests the file of a daemon that is stopped. There need not be one.
pub fn check(folder: &Path) -> Result<(), String> {
    if !folder.join(FILE).exists() {
        return Ok(());
    }
    let connection =
        rusqlite::Connection::open_with_flags(folder.join(FILE), rusqlite::OpenFlags::SQLITE_OPEN_READ_WRITE);
    let verdict = connection
        .and_then(|connection| connection.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0)));
    verdict.map_err(|error| error.to_string()).and_then(|verdict| if verdict == "ok" { Ok(()) } else { Err(verdict) })
}

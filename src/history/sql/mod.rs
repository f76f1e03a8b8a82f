//! SQL on a SQLite file that follows the log. The file is disposable: on any doubt it is deleted and made again.

mod mirror;

use super::{Error, History};
use crate::base::background::{Bell, Task};
use crate::proto::buildyard::QueryResult;
use crate::sql::{self, query};
use crate::store::{Log, SqlTables};
use mirror::Mirror;
use parking_lot::{Mutex, MutexGuard};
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
    mirror: Arc<Mutex<Mirror>>,
    turns: Arc<Semaphore>,
    task: Task,
}

impl Sql {
    pub fn start(log: Arc<Log>, folder: &Path, others: Vec<Box<dyn SqlTables>>, rebuild: bool) -> Result<Self, Error> {
        let path = folder.join(FILE);
        let mut mirror = Mirror::new(log, path.clone(), others);
        if rebuild {
            mirror.discard()?;
        }
        let (mirror, bell) = (Arc::new(Mutex::new(mirror)), Bell::default());
        let (following, again) = (mirror.clone(), bell.clone());
        let task = Task::spawn("history-sql", PERIOD, bell, move || {
            let mut mirror = following.lock();
            let has_more = mirror.follow();
            MutexGuard::unlock_fair(mirror);
            has_more.map(|has_more| has_more.then(|| again.ring())).map(drop)
        })?;
        Ok(Self { path, mirror, turns: Arc::new(Semaphore::new(QUERIES)), task })
    }

    pub fn warning(&self) -> Option<String> {
        self.task.warning()
    }

    pub fn stop(&self) {
        self.task.stop();
    }

    fn run(
        &self,
        log: &Log,
        sql: &str,
        attached: Option<&Path>,
        hidden: Option<&'static str>,
        is_abandoned: &Arc<AtomicBool>,
    ) -> Result<QueryResult, Error> {
        let (wanted, mut mirror) = (log.bounds(), self.mirror.lock());
        while mirror.follow()? && !mirror.covers(wanted) && !is_abandoned.load(Relaxed) {
            MutexGuard::bump(&mut mirror);
        }
        // Opened before the lock is let go, since the file may be replaced at any time after.
        let connection = query::connect(&self.path, attached, hidden)?;
        drop(mirror);
        Ok(query::run(connection, sql, is_abandoned.clone())?)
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
            let run = || history.sql.run(&history.store.log, &sql, attached.as_deref(), hidden, &is_abandoned);
            match run() {
                Err(Error::Sql(sql::Error::Sqlite(error))) if !sql::is_passing(&error) => {
                    tracing::warn!(%error, "rebuilding the SQL file");
                    history.sql.mirror.lock().discard()?;
                    run()
                }
                outcome => outcome,
            }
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

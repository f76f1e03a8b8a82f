//! A follower that a background task and any number of queries take turns with, one slice at a time.

use super::{FollowError, Follower, Projection};
use crate::base::background::{Notifier, Step, Task};
use crate::storage::sql::query::{self, Scope};
use crate::storage::sql::{Error, file};
use parking_lot::{Mutex, MutexGuard};
use rusqlite::Connection;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

pub struct SharedFollower<P> {
    path: PathBuf,
    follower: Arc<Mutex<Follower<P>>>,
    task: Task,
}

impl<P: Projection + Send + 'static> SharedFollower<P> {
    /// Starts the task `name`, which catches up with the log once each `period`.
    pub fn start(name: &'static str, period: Duration, follower: Follower<P>) -> io::Result<Self> {
        let path = follower.path.clone();
        let follower = Arc::new(Mutex::new(follower));
        let task_follower = follower.clone();
        let task = Task::spawn(name, period, Notifier::default(), move || {
            let mut follower = task_follower.lock();
            let outcome = follower.step();
            // The next step may follow at once, and must not overtake a query that is waiting.
            MutexGuard::unlock_fair(follower);
            outcome
        })?;
        Ok(Self { path, follower, task })
    }

    /// Returns the follower once its file has all that is in the log by now, or once `is_abandoned` is set.
    pub fn catch_up(&self, is_abandoned: &AtomicBool) -> Result<MutexGuard<'_, Follower<P>>, FollowError> {
        let mut follower = self.follower.lock();
        let wanted = follower.projection.wanted();
        while follower.step()? == Step::More && !follower.covers(wanted) && !is_abandoned.load(Relaxed) {
            MutexGuard::bump(&mut follower);
        }
        Ok(follower)
    }

    /// Catches up, and runs `work` on a read-only connection of its own while the follower goes on. If this file fails
    /// the work, it is rebuilt and the work is run once more. An attached file that fails it is left to the caller.
    pub fn read<T>(
        &self,
        scope: &Scope,
        is_abandoned: &AtomicBool,
        work: impl Fn(Connection) -> Result<T, Error>,
    ) -> Result<T, FollowError> {
        let follower = self.catch_up(is_abandoned)?;
        let generation = follower.generation;
        let error = match connect(follower, scope).and_then(&work) {
            Err(Error::Sqlite(error)) if self.is_at_fault(scope, &error) => error,
            outcome => return Ok(outcome?),
        };

        let mut follower = self.follower.lock();
        // Another reader may have met the same damage, and have replaced the file already.
        if follower.generation == generation {
            follower.discard_after(&error)?;
        }
        drop(follower);

        let connection = connect(self.catch_up(is_abandoned)?, scope)?;
        Ok(work(connection)?)
    }

    /// Whether this file is the cause of a reader's `error`.
    fn is_at_fault(&self, scope: &Scope, error: &rusqlite::Error) -> bool {
        if !file::is_at_fault(&self.path, error) {
            return false;
        }
        match &scope.attached {
            None => true,
            // SQLite does not say which file it means. The attached one is checked first, as it is usually smaller.
            Some(attached) => !file::is_damaged(attached) && file::is_damaged(&self.path),
        }
    }

    /// The line for `status` while the background task is failing.
    pub fn warning(&self) -> Option<String> {
        self.task.warning()
    }

    pub fn stop(&self) {
        self.task.stop();
    }
}

/// Opens a reader's connection before it lets go of the follower, since the file may be replaced at any time after.
fn connect<P: Projection>(follower: MutexGuard<'_, Follower<P>>, scope: &Scope) -> Result<Connection, Error> {
    query::connect(follower.path(), scope)
}

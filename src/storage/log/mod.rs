//! The event log and the tables that are derived from it. This is the only module that knows sled.
//! docs/storage.md gives its formats and invariants.

mod backup;
mod check;
mod committer;
mod durable_writes;
mod error;
mod horizon;
mod payloads;
mod read_once;
mod records;
mod retention;
mod room;
mod tables;
#[cfg(test)]
mod tests;

pub use check::Checked;
pub use error::Error;
pub use records::{Bounds, Entry, Follower, Log, Record, Topic, decode, encode};
pub use retention::Retention;
pub use room::GiveWay;
pub use tables::{Table, Writer};

use crate::base::background::{Notifier, Step, Task};
use crate::base::clock::Clock;
use committer::{Committer, Request, Work};
use parking_lot::Mutex;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{oneshot, watch};

/// Takes how many events of how many are done.
pub type Progress<'a> = &'a dyn Fn(u64, u64);

/// Keeps tables in step with the log. Its methods run on the committer's thread.
pub trait View: Send {
    /// After a crash, and when indices are rebuilt, this sees a record again. That must change nothing.
    fn apply(&self, record: &Record, tables: &mut Writer) -> Result<(), Error>;
    /// Removes from the indices what only these, the oldest records, put there.
    fn forget(&self, records: &[Record], tables: &mut Writer) -> Result<(), Error>;
    /// Runs every few seconds, for state that has a bound of its own.
    fn upkeep(&self, now: Duration, tables: &mut Writer) -> Result<(), Error>;
}

pub struct Options {
    pub retention: Retention,
    /// The names of those who must see every counted record; see [`Follower`].
    pub followers: Vec<String>,
    pub rebuild_indices: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Appended {
    New,
    /// An entry with its key was there already.
    Duplicate,
}

/// A write to [`Table::State`] that no record stands behind. `None` removes the key.
pub struct Change {
    pub key: Vec<u8>,
    pub value: Option<Vec<u8>>,
}

/// The outcome of an append or a change, which comes once that is durable.
pub struct Ticket(oneshot::Receiver<Result<Appended, Error>>);

impl Ticket {
    pub async fn outcome(self) -> Result<Appended, Error> {
        self.0.await.unwrap_or(Err(Error::Closed))
    }

    pub fn wait(self) -> Result<Appended, Error> {
        self.0.blocking_recv().unwrap_or(Err(Error::Closed))
    }
}

pub struct Store {
    pub log: Arc<Log>,
    /// `None` once closed. Those who append bound how much they have waiting.
    queue: Arc<Mutex<Option<Vec<Request>>>>,
    queued: Notifier,
    committer: Arc<Mutex<Committer>>,
    task: Task,
    doubt: Arc<Mutex<Option<horizon::Doubt>>>,
    failure: watch::Receiver<Option<Error>>,
}

impl Store {
    /// Returns once the views have caught up with the log.
    pub fn open(
        folder: &Path,
        options: Options,
        views: Vec<Box<dyn View>>,
        give_way: GiveWay,
        clock: Clock,
    ) -> Result<Self, Error> {
        let room = room::Room::open(folder, give_way)?;
        let log = Arc::new(Log::open(folder, &options.followers)?);
        let (failed, failure) = watch::channel(None);
        let committer =
            Arc::new(Mutex::new(Committer::start(log.clone(), room, views, options, clock, failed, &|_, _| {})?));
        let doubt = committer.lock().horizon.doubt.clone();
        let (queue, queued) = (Arc::new(Mutex::new(Some(Vec::new()))), Notifier::default());
        let waiting = queue.clone();
        let running = committer.clone();
        let task = Task::spawn("log-commit", Duration::from_millis(500), queued.clone(), move || {
            let requests = waiting.lock().as_mut().map(std::mem::take).unwrap_or_default();
            running.lock().step(requests).map(Step::more_if)
        })?;
        Ok(Self { log, queue, queued, committer, task, doubt, failure })
    }

    fn request(&self, work: Work) -> Ticket {
        let (done, ticket) = oneshot::channel();
        if let Some(queue) = &mut *self.queue.lock() {
            queue.push(Request { work, done });
        }
        self.queued.notify();
        Ticket(ticket)
    }

    /// Entries enter the log in the order of these calls.
    pub fn append(&self, entry: Entry) -> Ticket {
        self.request(Work::Append(entry))
    }

    /// For live state, which retention must not touch. A crash keeps the changes up to some point, in the order of these calls.
    pub fn change(&self, changes: Vec<Change>) -> Ticket {
        self.request(Work::Change(changes))
    }

    /// Waits until the tables show what views have deferred, for all that was acknowledged so far.
    pub fn settle(&self) -> Result<(), Error> {
        self.request(Work::Checkpoint).wait().map(drop)
    }

    /// Returns when sled has failed. It does not recover, so the daemon must be started again.
    pub async fn failed(&self) -> Error {
        let mut failure = self.failure.clone();
        failure.wait_for(Option::is_some).await.ok().and_then(|error| error.clone()).unwrap_or(Error::Closed)
    }

    /// While a leap of the clock is in doubt, the time that it would be without it.
    pub fn time_without_leap(&self) -> Option<Duration> {
        self.doubt.lock().as_ref().map(|doubt| doubt.believed)
    }

    pub fn warnings(&self) -> Vec<String> {
        self.task.warning().into_iter().chain(self.doubt.lock().as_ref().map(|doubt| doubt.warning.clone())).collect()
    }

    pub fn close(&self) -> Result<(), Error> {
        self.task.stop();
        let requests = self.queue.lock().take().unwrap_or_default();
        self.committer.lock().close(requests)
    }
}

//! The log as a running daemon uses it: a queue of requests, and the committer's thread that answers them.

use super::changes::Changes;
use super::committer::{Appended, Committer, Request, Work};
use super::condition::Condition;
use super::database::Log;
use super::error::Error;
use super::horizon::Doubt;
use super::options::Options;
use super::record::Entry;
use super::room::{GiveWay, Room};
use super::stored::Codec;
use super::table::RowKey;
use super::view::View;
use crate::base::background::{Notifier, Task};
use crate::base::clock::Clock;
use parking_lot::Mutex;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{oneshot, watch};

/// How often the committer looks for upkeep to do while no request comes.
const UPKEEP_PERIOD: Duration = Duration::from_millis(500);

/// The outcome of an append or a change, which comes once that is durable. Dropping the ticket cancels nothing.
pub struct Ticket(oneshot::Receiver<Result<Appended, Error>>);

impl Ticket {
    fn refused(error: Error) -> Self {
        let (reply, outcome) = oneshot::channel();
        let _ = reply.send(Err(error));
        Self(outcome)
    }

    pub async fn outcome(self) -> Result<Appended, Error> {
        self.0.await.unwrap_or(Err(Error::Closed))
    }

    /// Blocks the thread until the outcome is there.
    pub fn wait(self) -> Result<Appended, Error> {
        self.0.blocking_recv().unwrap_or(Err(Error::Closed))
    }
}

/// An open log that takes entries and changes.
pub struct Store {
    pub log: Arc<Log>,
    /// The requests that wait for the committer, or `None` once closed. Those who append bound how much they have here.
    queue: Arc<Mutex<Option<Vec<Request>>>>,
    queued: Notifier,
    pub(super) committer: Arc<Mutex<Committer>>,
    task: Task,
    doubt: Arc<Mutex<Option<Doubt>>>,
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
        let room = Room::open(folder, give_way)?;
        let log = Arc::new(Log::open(folder, &options.followers)?);
        let committer = Committer::start(log.clone(), room, views, &options, clock, &|_, _| {})?;
        let doubt = committer.horizon.doubt.clone();
        let failure = committer.failure();
        let committer = Arc::new(Mutex::new(committer));
        let queue = Arc::new(Mutex::new(Some(Vec::new())));
        let queued = Notifier::default();

        let task_queue = queue.clone();
        let task_committer = committer.clone();
        let task = Task::spawn("log-commit", UPKEEP_PERIOD, queued.clone(), move || {
            let requests = task_queue.lock().as_mut().map(std::mem::take).unwrap_or_default();
            task_committer.lock().step(requests)
        })?;
        Ok(Self { log, queue, queued, committer, task, doubt, failure })
    }

    fn request(&self, work: Work) -> Ticket {
        let (reply, outcome) = oneshot::channel();
        if let Some(queue) = &mut *self.queue.lock() {
            queue.push(Request { work, reply });
        }
        self.queued.notify();
        Ticket(outcome)
    }

    /// Appends an entry. Entries enter the log in the order of these calls.
    pub fn append(&self, entry: Entry) -> Ticket {
        self.request(Work::Append(entry))
    }

    /// Changes live state, which retention must not touch. A crash keeps the changes up to some point, in the order of
    /// these calls.
    pub fn change(&self, changes: Changes) -> Ticket {
        match changes.into_checked() {
            Ok(changes) => self.request(Work::Change(changes)),
            Err(error) => {
                // Some callers do not wait for their ticket.
                tracing::error!(%error, "refusing a change of the state");
                Ticket::refused(error)
            }
        }
    }

    /// A [`Self::change`] that writes one row.
    pub fn put<V: Codec>(&self, key: RowKey<V>, value: &V) -> Ticket {
        let mut changes = Changes::default();
        changes.put(key, value);
        self.change(changes)
    }

    /// A [`Self::change`] that removes these rows.
    pub fn remove<V>(&self, keys: impl IntoIterator<Item = RowKey<V>>) -> Ticket {
        let mut changes = Changes::default();
        for key in keys {
            changes.remove(key);
        }
        self.change(changes)
    }

    /// An empty [`Self::change`]. Its outcome comes once all earlier entries and changes have had theirs.
    pub fn barrier(&self) -> Ticket {
        self.change(Changes::default())
    }

    /// Waits until the tables show what views have deferred, for all that was acknowledged so far.
    pub fn settle(&self) -> Result<(), Error> {
        self.request(Work::Checkpoint).wait()?;
        Ok(())
    }

    /// Whether the log is serving. This never waits.
    pub fn condition(&self) -> Condition {
        match &*self.failure.borrow() {
            None => Condition::Ready,
            Some(error) => Condition::Broken(error.to_string()),
        }
    }

    /// The bytes that the log's folder takes on disk, in whole blocks. It may wait for the disk.
    #[allow(dead_code)]
    pub fn size_on_disk(&self) -> u64 {
        fn size(path: &Path) -> u64 {
            let own = path.symlink_metadata().map_or(0, |metadata| metadata.blocks() * 512);
            own + std::fs::read_dir(path).into_iter().flatten().flatten().map(|entry| size(&entry.path())).sum::<u64>()
        }
        self.log.payload_folder.parent().map_or(0, size)
    }

    /// While a leap of the clock is in doubt, the time that it would be without the leap.
    pub fn time_without_leap(&self) -> Option<Duration> {
        self.doubt.lock().as_ref().map(|doubt| doubt.believed)
    }

    /// The lines for `status`: a failing committer, a leap of the clock, and data that could not be read.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::from_iter(self.task.warning());
        warnings.extend(self.condition().error().map(|error| error.to_string()));
        if let Some(doubt) = &*self.doubt.lock() {
            warnings.push(doubt.warning.clone());
        }
        warnings.extend(self.log.damage.warnings());
        warnings
    }

    /// Answers the requests that are waiting, and refuses all later ones.
    pub fn close(&self) -> Result<(), Error> {
        self.task.stop();
        let requests = self.queue.lock().take().unwrap_or_default();
        self.committer.lock().close(requests)
    }
}

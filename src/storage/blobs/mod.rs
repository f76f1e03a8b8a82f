//! The blob store: an append-only log of segment files with an in-memory index, and a file each for large values.
//! docs/storage.md gives its formats, invariants and behaviour in a crash.
//!
//! [`store::Store`] is synchronous and runs no threads, so that tests can drive every step. [`Blobs`] adds the
//! background tasks and the async calls.

mod append;
mod check;
mod disk;
mod draft;
mod entry;
mod error;
mod evict;
mod index;
mod key;
mod large;
mod limits;
mod listing;
mod recency;
mod record;
mod recover;
mod segment;
mod space;
mod store;
mod sweep;
mod tail;
#[cfg(test)]
mod tests;

pub use append::Put;
pub use check::Checked;
pub use draft::Draft;
pub use error::Error;
pub use key::{Key, Kind};
pub use large::BLOCK_SIZE;
pub use limits::MIN_SIZE;
pub use record::Encoding;
pub use store::{Content, Usage, Value};

use crate::base::background::{Notifier, Task, blocking};
use crate::base::clock::Clock;
use bytes::Bytes;
use disk::{RealDisk, Wait};
use parking_lot::Mutex;
use std::convert::Infallible;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use store::Store;
use tokio::sync::oneshot;

/// About this much of the latest writes can be lost in a power cut.
const SYNC_PERIOD: Duration = Duration::from_secs(1);

/// Writes waiting for the appender. Each belongs to a call in flight, whose memory is bounded.
type Queue = Mutex<Vec<(Vec<Put>, oneshot::Sender<Result<(), Error>>)>>;

pub struct Blobs {
    store: Arc<Store>,
    queue: Arc<Queue>,
    queued: Notifier,
    tasks: [Task; 3],
}

impl Blobs {
    /// Returns once the whole index is loaded, so that no answer is "missing" for lack of it.
    pub fn open(folder: &Path, max_size: u64, clock: Clock) -> Result<Self, Error> {
        let store = Arc::new(Store::open(folder, max_size, Arc::new(RealDisk), clock)?);
        let (queue, queued) = (Arc::<Queue>::default(), Notifier::default());
        let (appender, waiting, evictor, syncer) = (store.clone(), queue.clone(), store.clone(), store.clone());
        let tasks = [
            Task::spawn("cache-append", Duration::from_secs(3600), queued.clone(), move || {
                append_waiting(&appender, &waiting);
                Ok::<_, Infallible>(())
            })?,
            Task::spawn("cache-evict", SYNC_PERIOD, store.crowded.clone(), move || evictor.trim())?,
            Task::spawn("cache-sync", SYNC_PERIOD, Notifier::default(), move || syncer.tick())?,
        ];
        Ok(Self { store, queue, queued, tasks })
    }

    /// Renews the entry and gives the size of its plain content. It never touches the disk.
    pub fn renew(&self, key: Key<'_>) -> Option<u64> {
        self.store.renew(key)
    }

    /// [`Self::renew`] for each, at less cost.
    pub fn renew_all<'a>(&self, keys: impl Iterator<Item = Key<'a>>) -> Vec<Option<u64>> {
        self.store.renew_all(keys)
    }

    /// Renews the entry, and reads it unless it is large. A damaged one is dropped and reported as absent.
    pub async fn get(&self, key: Key<'_>) -> Result<Option<Value>, Error> {
        let fingerprint = self.store.secret.fingerprint(key);
        if let Ok(found) = self.store.get(fingerprint, Wait::No) {
            return Ok(found);
        }
        let store = self.store.clone();
        blocking(move || store.get(fingerprint, Wait::Yes)).await
    }

    /// Reads part of what is stored for a value. Ranges that start and end on [`BLOCK_SIZE`] cost least.
    pub async fn read(&self, value: &Value, range: Range<u64>) -> Result<Bytes, Error> {
        let reader = match &value.content {
            Content::Inline(data) => return Ok(data.slice(range.start as usize..range.end as usize)),
            Content::Large(reader) => reader,
        };
        if let Ok(data) = reader.read(range.clone(), Wait::No) {
            return Ok(data);
        }
        let (store, reader) = (self.store.clone(), reader.clone());
        blocking(move || store.read_large(&reader, range)).await
    }

    /// Returns once the values are written and can be read. One thread writes for all callers, so that a slow disk
    /// holds up no lookup and callers share system calls.
    pub async fn put(&self, puts: Vec<Put>) -> Result<(), Error> {
        if puts.is_empty() {
            return Ok(());
        }
        self.hand_to_writer(puts).await
    }

    /// Returns when the writer has answered, if only with an error.
    pub async fn probe(&self) {
        let _ = self.hand_to_writer(Vec::new()).await;
    }

    async fn hand_to_writer(&self, puts: Vec<Put>) -> Result<(), Error> {
        let (done, outcome) = oneshot::channel();
        self.queue.lock().push((puts, done));
        self.queued.notify();
        outcome.await.unwrap_or_else(|_| Err(std::io::Error::other("the cache's writer failed").into()))
    }

    /// Returns whether there was such an entry.
    pub async fn remove(&self, key: Key<'_>) -> Result<bool, Error> {
        let present = self.renew(key).is_some();
        if present {
            self.put(vec![Put::removal(key)?]).await?;
        }
        Ok(present)
    }

    /// It waits for the disk.
    pub fn remove_durably(&self, keys: &[Key<'_>]) -> Result<(), Error> {
        self.store.remove(keys)?;
        self.store.sync_removals()
    }

    /// Reads every entry of `kind`, and durably removes those whose name and content are bad. Returns their number.
    pub fn remove_where(&self, kind: Kind, is_bad: impl Fn(&[u8], Bytes) -> bool) -> Result<u64, Error> {
        let removed = self.store.remove_where(kind, is_bad)?;
        self.store.sync_removals().map(|()| removed)
    }

    /// Drops the oldest segment to free the disk. Returns whether there was one.
    pub fn give_way(&self) -> Result<bool, Error> {
        self.store.give_way()
    }

    /// Starts a value that is written a piece at a time.
    pub fn draft(&self) -> Draft {
        Draft::new(self.store.clone())
    }

    /// The most that [`Put::inline`] may be given.
    pub fn inline_limit(&self) -> u64 {
        self.store.limits.inline
    }

    pub fn largest_value(&self) -> u64 {
        self.store.limits.largest_value
    }

    pub fn losses(&self) -> u64 {
        self.store.losses()
    }

    pub fn usage(&self) -> Usage {
        self.store.usage()
    }

    pub fn warnings(&self) -> Vec<String> {
        self.tasks.iter().filter_map(Task::warning).chain(self.store.warnings()).collect()
    }

    /// Makes all writes durable and saves recency.
    pub fn close(&self) -> Result<(), Error> {
        self.tasks.iter().for_each(Task::stop);
        self.store.close()
    }
}

fn append_waiting(store: &Store, queue: &Queue) {
    let waiting = std::mem::take(&mut *queue.lock());
    if store.put(&waiting.iter().flat_map(|(puts, _)| puts).collect::<Vec<_>>()).is_ok() {
        return waiting.into_iter().for_each(|(_, done)| drop(done.send(Ok(()))));
    }
    // What does not fit together may fit alone, and each caller is owed its own error.
    for (puts, done) in waiting {
        drop(done.send(store.put(&puts.iter().collect::<Vec<_>>())));
    }
}

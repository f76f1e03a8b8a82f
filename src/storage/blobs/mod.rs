//! The blob store: an append-only log of segment files with an in-memory index, and a file each for large values.
//! docs/storage.md gives its formats, invariants and behaviour in a crash.
//!
//! Each file imports only from its own row and those below it, and no two files import each other.
//!
//! | Files | Job |
//! |---|---|
//! | this one | [`Blobs`]: the async calls and the background threads |
//! | `read`, `draft`, `append`, `sync`, `sweep`, `evict`, `plan`, `recover`, `check` | What is done with a store |
//! | `store` | [`SegmentStore`], the state. It is synchronous and runs no threads, so that tests can drive every step |
//! | `index`, `recency`, `tail`, `put`, `limits` | The parts of that state |
//! | `segment`, `listing`, `large`, `record` | The formats on disk |
//! | `entry`, `key`, `space`, `disk`, `error` | The types that all others share |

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
mod plan;
mod put;
mod read;
mod recency;
mod record;
mod recover;
mod segment;
mod space;
mod store;
mod sweep;
mod sync;
mod tail;
#[cfg(test)]
mod tests;

pub use check::Checked;
pub use draft::Draft;
pub use error::Error;
pub use key::{Key, Kind};
pub use large::BLOCK_SIZE;
pub use limits::MIN_SIZE;
pub use put::Put;
pub use read::{Content, Value};
pub use record::Encoding;
pub use store::Usage;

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
use store::SegmentStore;
use tokio::sync::oneshot;

/// How often the log is synced. About this much of the latest writes can be lost in a power cut.
const SYNC_PERIOD: Duration = Duration::from_secs(1);
/// The appender is notified of each write, so its period hardly matters.
const APPEND_PERIOD: Duration = Duration::from_hours(1);

/// The records of one call, and where its outcome goes.
struct QueuedWrite {
    puts: Vec<Put>,
    done: oneshot::Sender<Result<(), Error>>,
}

/// Writes waiting for the appender. Each belongs to a call in flight, whose memory is bounded.
type WriteQueue = Mutex<Vec<QueuedWrite>>;

/// A blob store with its threads for appending, evicting and syncing.
pub struct Blobs {
    store: Arc<SegmentStore>,
    queue: Arc<WriteQueue>,
    append_notifier: Notifier,
    tasks: [Task; 3],
}

impl Blobs {
    /// Opens the store. It returns once the whole index is loaded, so that no answer is "missing" for lack of it.
    pub fn open(directory: &Path, max_size: u64, clock: Clock) -> Result<Self, Error> {
        let store = Arc::new(SegmentStore::open(directory, max_size, Arc::new(RealDisk), clock)?);
        let queue = Arc::<WriteQueue>::default();
        let append_notifier = Notifier::default();
        let appender = Task::spawn("cache-append", APPEND_PERIOD, append_notifier.clone(), {
            let store = store.clone();
            let queue = queue.clone();
            move || {
                append_queued(&store, &queue);
                Ok::<_, Infallible>(())
            }
        })?;
        let evictor = Task::spawn("cache-evict", SYNC_PERIOD, store.eviction_notifier.clone(), {
            let store = store.clone();
            move || store.trim()
        })?;
        let syncer = Task::spawn("cache-sync", SYNC_PERIOD, Notifier::default(), {
            let store = store.clone();
            move || store.tick()
        })?;
        Ok(Self { store, queue, append_notifier, tasks: [appender, evictor, syncer] })
    }

    /// Renews the entry and returns the size of its plain content. It never touches the disk.
    pub fn renew(&self, key: Key<'_>) -> Option<u64> {
        self.store.renew(key)
    }

    /// Does [`Self::renew`] for each key, at less cost.
    pub fn renew_all<'a>(&self, keys: impl Iterator<Item = Key<'a>>) -> Vec<Option<u64>> {
        self.store.renew_all(keys)
    }

    /// Renews the entry, and reads it unless it is large. A damaged entry is dropped and reported as absent.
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
        let store = self.store.clone();
        let reader = reader.clone();
        blocking(move || store.read_large(&reader, range)).await
    }

    /// Stores values, and returns once they are written and can be read. One thread writes for all callers, so that a
    /// slow disk holds up no lookup and callers share system calls.
    pub async fn put(&self, puts: Vec<Put>) -> Result<(), Error> {
        if puts.is_empty() {
            return Ok(());
        }
        self.hand_to_appender(puts).await
    }

    /// Returns when the appender has answered, if only with an error.
    pub async fn probe(&self) {
        let _ = self.hand_to_appender(Vec::new()).await;
    }

    async fn hand_to_appender(&self, puts: Vec<Put>) -> Result<(), Error> {
        let (done, outcome) = oneshot::channel();
        self.queue.lock().push(QueuedWrite { puts, done });
        self.append_notifier.notify();
        outcome.await.unwrap_or_else(|_| Err(std::io::Error::other("the cache's writer failed").into()))
    }

    /// Removes an entry, and returns whether there was one.
    pub async fn remove(&self, key: Key<'_>) -> Result<bool, Error> {
        let is_present = self.renew(key).is_some();
        if is_present {
            self.put(vec![Put::removal(key)?]).await?;
        }
        Ok(is_present)
    }

    /// Removes entries so that they stay gone through a power cut. It waits for the disk.
    pub fn remove_durably(&self, keys: &[Key<'_>]) -> Result<(), Error> {
        self.store.remove(keys)?;
        self.store.sync_removals()
    }

    /// Reads every entry of `kind`, and returns the names of those whose content is selected. It waits for the disk.
    pub fn find_where(&self, kind: Kind, is_selected: impl Fn(Bytes) -> bool) -> Result<Vec<Vec<u8>>, Error> {
        self.store.find_where(kind, is_selected)
    }

    /// Drops the oldest segment to free the disk. Returns whether there was one.
    pub fn give_way(&self) -> Result<bool, Error> {
        self.store.give_way()
    }

    /// Starts a value that is written a piece at a time.
    pub fn draft(&self) -> Draft {
        Draft::new(self.store.clone())
    }

    /// The most bytes that [`Put::inline`] may be given.
    pub fn max_inline_size(&self) -> u64 {
        self.store.limits.max_inline_size
    }

    /// The size of the largest value that the store takes.
    pub fn max_value_size(&self) -> u64 {
        self.store.limits.max_value_size
    }

    /// How many entries have been evicted or dropped as damaged.
    pub fn losses(&self) -> u64 {
        self.store.losses()
    }

    pub fn usage(&self) -> Usage {
        self.store.usage()
    }

    /// The lines for `status`.
    pub fn warnings(&self) -> Vec<String> {
        self.tasks.iter().filter_map(Task::warning).chain(self.store.warnings()).collect()
    }

    /// Stops the threads, makes all writes durable and saves the order of use.
    pub fn close(&self) -> Result<(), Error> {
        for task in &self.tasks {
            task.stop();
        }
        self.store.close()
    }
}

/// The appender's step: writes all that is queued, and tells each caller. A caller may have left meanwhile.
fn append_queued(store: &SegmentStore, queue: &WriteQueue) {
    let writes = std::mem::take(&mut *queue.lock());
    let all_puts: Vec<_> = writes.iter().flat_map(|write| &write.puts).collect();
    if store.put(&all_puts).is_ok() {
        for write in writes {
            let _ = write.done.send(Ok(()));
        }
        return;
    }
    // What does not fit together may fit alone, and each caller is owed its own error.
    for write in writes {
        let puts: Vec<_> = write.puts.iter().collect();
        let _ = write.done.send(store.put(&puts));
    }
}

//! The local cache: its state, its opening and closing, and the questions that the index alone answers.

use super::intake::Intake;
use super::upload_table::UploadTable;
use super::whole_trees::WholeTrees;
use super::{Digest, Error, Hash, Item};
use crate::base::background::{Notifier, Task, blocking};
use crate::base::clock::Clock;
use crate::base::memory::Memory;
use crate::base::size::{KIB, Size};
use crate::storage::blobs::{self, Blobs, Encoding, Key, Kind};
use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::Semaphore;

/// How often interrupted uploads are checked for their age.
const UPLOAD_EXPIRY_PERIOD: Duration = Duration::from_secs(30);
/// One zstd upload is verified at a time for each core, but at least this many.
const MIN_VERIFIERS: usize = 4;
/// Checking this much content takes about as long as handing it to another thread.
const MAX_QUICK_SIZE: u64 = 64 * KIB;
/// How many digests are looked up together: enough to overlap the waits for memory, and few enough to stay in the
/// processor's nearest cache.
const LOOKUPS_AT_ONCE: usize = 128;

/// The settings of the local cache.
pub struct Options {
    pub max_size: u64,
    /// How content that arrives plain is stored.
    pub compression: Encoding,
}

/// The cache on this machine's disk. It knows nothing of an upstream, or of the event log.
pub struct Cache {
    pub(super) blobs: Blobs,
    pub(super) memory: Memory,
    pub(super) compression: Encoding,
    pub(super) uploads: Arc<UploadTable>,
    upload_expiry: Task,
    /// Bounds the zstd windows of uploads that are being verified.
    verifier_permits: Arc<Semaphore>,
    pub(super) whole_trees: WholeTrees,
    pub lookups: Lookups,
}

/// The outcomes of clients' lookups since the start.
#[derive(Default)]
pub struct Lookups {
    pub actions: HitCounts,
    pub blobs: HitCounts,
    pub values: HitCounts,
}

/// The hits and misses of one kind of lookup.
#[derive(Default)]
pub struct HitCounts {
    hits: AtomicU64,
    misses: AtomicU64,
}

impl HitCounts {
    /// Counts a lookup. Any error is a miss.
    pub(super) fn count<T>(&self, found: &Result<T, Error>) {
        let counter = if found.is_ok() { &self.hits } else { &self.misses };
        counter.fetch_add(1, Relaxed);
    }

    pub fn hits(&self) -> u64 {
        self.hits.load(Relaxed)
    }

    pub fn misses(&self) -> u64 {
        self.misses.load(Relaxed)
    }
}

impl Cache {
    /// Opens the cache in `directory`, or creates it.
    pub fn open(directory: &Path, options: &Options, memory: Memory, clock: Clock) -> Result<Self, blobs::Error> {
        let blobs = Blobs::open(directory, options.max_size, clock.clone())?;
        let uploads = Arc::new(UploadTable::new(blobs.max_value_size(), clock));
        let upload_expiry = Task::spawn("upload-expiry", UPLOAD_EXPIRY_PERIOD, Notifier::default(), {
            let uploads = uploads.clone();
            move || {
                uploads.expire();
                Ok::<_, Infallible>(())
            }
        })?;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Ok(Self {
            blobs,
            memory,
            compression: options.compression,
            uploads,
            upload_expiry,
            verifier_permits: Arc::new(Semaphore::new(cores.max(MIN_VERIFIERS))),
            whole_trees: WholeTrees::default(),
            lookups: Lookups::default(),
        })
    }

    /// Whether the blob is stored. This renews it, so that the answer holds for as long as it can. It does not look
    /// below a native tree, as [`Self::has_whole`] does.
    pub fn contains(&self, digest: &Digest) -> bool {
        let stored_size = self.blobs.renew(digest.hash.key(Kind::Blob));
        digest.is_present_as(stored_size)
    }

    /// Counts a use of the blob, if it is stored, so that it is evicted later.
    pub(super) fn renew(&self, digest: &Digest) {
        self.blobs.renew(digest.hash.key(Kind::Blob));
    }

    /// Returns those of the `asked` for which [`Self::has_whole`] is false, and counts the hits and misses.
    pub async fn find_missing<T, E>(
        self: &Arc<Self>,
        asked: Vec<T>,
        parse_digest: impl Fn(&T) -> Result<Digest, E>,
    ) -> Result<Vec<T>, E> {
        let total = asked.len();
        let mut asked = asked.into_iter();
        let mut missing = Vec::new();
        let mut digests = Vec::with_capacity(total.min(LOOKUPS_AT_ONCE));
        while asked.len() > 0 {
            digests.clear();
            for item in asked.as_slice().iter().take(LOOKUPS_AT_ONCE) {
                digests.push(parse_digest(item)?);
            }
            let sizes = self.blobs.renew_all(digests.iter().map(|digest| digest.hash.key(Kind::Blob)));
            for ((digest, size), item) in digests.iter().zip(sizes).zip(asked.by_ref()) {
                let is_present = if digest.hash.is_native_tree() {
                    self.has_whole(digest).await
                } else {
                    digest.is_present_as(size)
                };
                if !is_present {
                    missing.push(item);
                }
            }
        }
        self.lookups.blobs.hits.fetch_add((total - missing.len()) as u64, Relaxed);
        self.lookups.blobs.misses.fetch_add(missing.len() as u64, Relaxed);
        Ok(missing)
    }

    /// The item's plain size, if it is stored. This renews it.
    pub fn size_of(&self, item: &Item) -> Option<u64> {
        if item.is_empty_blob() {
            return Some(0);
        }
        self.blobs.renew(item.key()).filter(|&stored| item.fits(stored))
    }

    /// The stored blob, if any, with this hash in whichever function.
    pub fn find_by_bytes(&self, hash: &[u8], size: u64) -> Option<Digest> {
        Hash::readings(hash).map(|hash| Digest { hash, size }).find(|digest| self.contains(digest))
    }

    /// The digest with its true size, if it names a native object that is stored. Any other digest stays as it is.
    pub fn sized(&self, digest: Digest) -> Digest {
        if digest.hash.function().is_native()
            && let Some(size) = self.size_of(&Item::Blob(digest))
        {
            return Digest { size, ..digest };
        }
        digest
    }

    /// Removes a value, and returns whether there was one.
    pub async fn remove_value(&self, name: &[u8]) -> Result<bool, Error> {
        Ok(self.blobs.remove(Key { kind: Kind::Value, name }).await?)
    }

    /// The size of the largest blob that the cache takes.
    pub fn largest_blob(&self) -> u64 {
        self.blobs.max_value_size()
    }

    /// Refuses content that is larger than the cache takes.
    pub fn check_size(&self, size: u64) -> Result<(), Error> {
        if size > self.largest_blob() {
            return Err(Error::TooLarge(Size(self.largest_blob())));
        }
        Ok(())
    }

    /// Begins the verifying and storing of an item's content.
    pub(super) fn begin_intake(&self, item: Item) -> Result<Intake, Error> {
        self.check_size(item.size().unwrap_or(0))?;
        Ok(Intake::new(&self.blobs, item, self.compression))
    }

    /// Whether so much content can be checked on a thread that answers calls.
    pub(super) fn is_quick(&self, size: u64) -> bool {
        size <= MAX_QUICK_SIZE.min(self.blobs.max_inline_size() / 2)
    }

    /// Runs `work` on another thread. Work that may have to decode zstd runs only a few at a time.
    pub(super) async fn check_elsewhere<T: Send + 'static>(
        &self,
        encoding: Encoding,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let permit = match encoding {
            Encoding::Zstd => self.verifier_permits.clone().acquire_owned().await.ok(),
            Encoding::Plain => None,
        };
        blocking(move || {
            let _permit = permit;
            work()
        })
        .await
    }

    /// Frees some of the disk for data that cannot be made again. Returns whether it could.
    pub fn give_way(&self) -> bool {
        match self.blobs.give_way() {
            Ok(has_freed) => has_freed,
            Err(error) => {
                tracing::error!(%error, "the cache cannot give way");
                false
            }
        }
    }

    /// How many entries have been evicted or dropped as damaged. While this stays the same, no blob has left the cache.
    pub fn losses(&self) -> u64 {
        self.blobs.losses()
    }

    /// Returns once the cache has shown that it is not stuck.
    pub async fn probe(&self) {
        self.blobs.probe().await;
    }

    pub fn usage(&self) -> blobs::Usage {
        self.blobs.usage()
    }

    /// The lines for `status`.
    pub fn warnings(&self) -> Vec<String> {
        self.blobs.warnings().into_iter().chain(self.upload_expiry.warning()).collect()
    }

    /// Gives up unfinished uploads, and makes all else durable.
    pub fn close(&self) -> Result<(), blobs::Error> {
        self.upload_expiry.stop();
        self.uploads.clear();
        self.blobs.close()
    }
}

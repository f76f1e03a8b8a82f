//! The cache: blobs by digest, action results by instance and action, and opaque values by name.

pub mod assets;
mod batch;
mod chunks;
mod closure;
mod compression;
mod decoding;
mod digest;
mod download;
mod error;
mod instance;
mod intake;
mod native;
mod purge;
pub mod remote;
mod results;
mod tiered;
mod tree;
mod upload;
pub mod upstream;

pub use crate::storage::blobs::{Encoding, MIN_SIZE};
pub use batch::Incoming;
pub use chunks::AVERAGE_CHUNK;
pub use closure::Root;
pub use compression::{compress, decompress};
pub use digest::{Digest, DigestFunction, Hash};
pub use download::Part;
pub use error::Error;
pub use instance::Instance;
pub use purge::Purged;
pub use results::{ActionKey, Hit, Inline};
pub use tiered::{PurgeError, TieredCache};
pub use upload::UploadName;

use crate::base::background::{Notifier, Task};
use crate::base::clock::Clock;
use crate::base::memory::Memory;
use crate::base::size::{MIB, Size};
use crate::storage::blobs::{self, Blobs, Key, Kind};
use std::convert::Infallible;
use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::Semaphore;

/// The most content in one message. It leaves 1 MiB for digests and framing under gRPC's usual limit of 4 MiB.
pub const MAX_BATCH: u64 = 3 * MIB;

pub struct Options {
    pub max_size: u64,
    /// How content that arrives plain is stored.
    pub compression: Encoding,
}

pub struct Cache {
    blobs: Blobs,
    memory: Memory,
    compression: Encoding,
    uploads: Arc<upload::Table>,
    expiry: Task,
    /// Bounds the zstd windows of uploads that are being verified.
    verifiers: Arc<Semaphore>,
    whole_trees: native::WholeTrees,
    pub lookups: Lookups,
}

/// Something that is uploaded and downloaded as a stream of bytes.
#[derive(Clone)]
pub enum Item {
    Blob(Digest),
    /// HTTP names a blob without its size.
    UnsizedBlob(Hash),
    Value(Vec<u8>),
}

#[derive(Default)]
pub struct Lookups {
    pub actions: Tally,
    pub blobs: Tally,
    pub values: Tally,
}

#[derive(Default)]
pub struct Tally {
    hits: AtomicU64,
    misses: AtomicU64,
}

impl Tally {
    fn count(&self, hit: bool) {
        if hit { &self.hits } else { &self.misses }.fetch_add(1, Relaxed);
    }

    pub fn hits(&self) -> u64 {
        self.hits.load(Relaxed)
    }

    pub fn misses(&self) -> u64 {
        self.misses.load(Relaxed)
    }
}

impl Item {
    fn key(&self) -> Key<'_> {
        match self {
            Self::Blob(Digest { hash, .. }) | Self::UnsizedBlob(hash) => hash.key(Kind::Blob),
            Self::Value(name) => Key { kind: Kind::Value, name },
        }
    }

    fn hash(&self) -> Option<&Hash> {
        match self {
            Self::Blob(Digest { hash, .. }) | Self::UnsizedBlob(hash) => Some(hash),
            Self::Value(_) => None,
        }
    }

    fn size(&self) -> Option<u64> {
        match self {
            Self::Blob(digest) if !digest.is_size_unknown() => Some(digest.size),
            _ => None,
        }
    }

    fn fits(&self, size: u64) -> bool {
        if let Self::Blob(digest) = self { digest.fits(size) } else { true }
    }

    /// The empty blob is always present and never stored.
    fn is_empty_blob(&self) -> bool {
        self.fits(0) && self.hash().is_some_and(Hash::is_of_nothing)
    }
}

impl fmt::Display for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Blob(digest) => write!(f, "blob {digest}"),
            Self::UnsizedBlob(hash) => write!(f, "blob {hash}"),
            Self::Value(name) => write!(f, "value {}", crate::base::text::quote(&String::from_utf8_lossy(name))),
        }
    }
}

impl Cache {
    pub fn open(folder: &Path, options: &Options, memory: Memory, clock: Clock) -> Result<Self, blobs::Error> {
        let blobs = Blobs::open(folder, options.max_size, clock.clone())?;
        let uploads = Arc::new(upload::Table::new(blobs.largest_value(), clock));
        let expiring = uploads.clone();
        let expiry = Task::spawn("upload-expiry", Duration::from_secs(30), Notifier::default(), move || {
            expiring.expire();
            Ok::<_, Infallible>(())
        })?;
        let verifiers = Arc::new(Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from).max(4)));
        Ok(Self {
            blobs,
            memory,
            compression: options.compression,
            uploads,
            expiry,
            verifiers,
            whole_trees: Default::default(),
            lookups: Lookups::default(),
        })
    }

    /// Renews the blob if it is there, so that the answer holds for as long as it can. It does not look below a native
    /// tree, as [`Self::has_whole`] does.
    pub fn contains(&self, digest: &Digest) -> bool {
        digest.is_present_as(self.blobs.renew(digest.hash.key(Kind::Blob)))
    }

    /// [`Self::has_whole`] for a client's question, which counts as hits and misses.
    pub async fn find_missing<T, E>(
        self: &Arc<Self>,
        asked: Vec<T>,
        digest: impl Fn(&T) -> Result<Digest, E>,
    ) -> Result<Vec<T>, E> {
        /// Enough to overlap the waits for memory, and few enough to stay in the nearest cache.
        const AT_ONCE: usize = 128;
        let (total, mut asked, mut missing) = (asked.len(), asked.into_iter(), Vec::new());
        let mut digests = Vec::with_capacity(total.min(AT_ONCE));
        while asked.len() > 0 {
            digests.clear();
            for item in asked.as_slice().iter().take(AT_ONCE) {
                digests.push(digest(item)?);
            }
            let sizes = self.blobs.renew_all(digests.iter().map(|digest| digest.hash.key(Kind::Blob)));
            for ((digest, size), item) in digests.iter().zip(sizes).zip(asked.by_ref()) {
                let is_tree = digest.hash.is_native_tree();
                if !(if is_tree { self.has_whole(digest).await } else { digest.is_present_as(size) }) {
                    missing.push(item);
                }
            }
        }
        self.lookups.blobs.hits.fetch_add((total - missing.len()) as u64, Relaxed);
        self.lookups.blobs.misses.fetch_add(missing.len() as u64, Relaxed);
        Ok(missing)
    }

    /// The item's plain size, if it is there. This renews it.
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

    /// With the true size, if it is a native object that is stored.
    pub fn sized(&self, digest: Digest) -> Digest {
        let stored = digest.hash.function().is_native().then(|| self.size_of(&Item::Blob(digest))).flatten();
        Digest { size: stored.unwrap_or(digest.size), ..digest }
    }

    /// Returns whether there was such a value.
    pub async fn remove_value(&self, name: &[u8]) -> Result<bool, Error> {
        Ok(self.blobs.remove(Key { kind: Kind::Value, name }).await?)
    }

    pub fn largest_blob(&self) -> u64 {
        self.blobs.largest_value()
    }

    pub fn check_size(&self, size: u64) -> Result<(), Error> {
        if size > self.largest_blob() { Err(Error::TooLarge(Size(self.largest_blob()))) } else { Ok(()) }
    }

    /// Frees some of the disk for data that cannot be made again. Returns whether it could.
    pub fn give_way(&self) -> bool {
        self.blobs.give_way().inspect_err(|error| tracing::error!(%error, "the cache cannot give way")).unwrap_or(false)
    }

    /// While this stays the same, no blob has left the cache.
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

    pub fn warnings(&self) -> Vec<String> {
        self.blobs.warnings().into_iter().chain(self.expiry.warning()).collect()
    }

    /// Unfinished uploads are given up.
    pub fn close(&self) -> Result<(), blobs::Error> {
        self.expiry.stop();
        self.uploads.clear();
        self.blobs.close()
    }
}

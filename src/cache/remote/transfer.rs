//! What both protocols share: the headers of a probe, the time for a transfer, and the taking in of fetched blobs.

use super::error::Error;
use crate::base::http_client::STALL;
use crate::cache::{self, Cache, Hash};
use hashbrown::HashSet;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// The header of a probe. It says `cache` or `executor`.
pub const PROBE_HEADER: &str = "buildyard-probe";
/// The header with which a buildyard answers a probe: its own id, and those of the buildyards behind it in that role.
pub const CHAIN_HEADER: &str = "buildyard-chain";
/// The most corrupt blobs that are remembered.
const MAX_CORRUPT_BLOBS: usize = 10_000;

/// How long the transfer of `size` bytes may take, at 100 kB a second.
pub fn transfer_timeout(size: u64) -> Duration {
    STALL + Duration::from_millis(size / 100)
}

/// Our end of the transfers with one server: the local cache, and the blobs that arrived corrupt.
pub struct LocalEnd {
    pub cache: Arc<Cache>,
    /// The blobs that were wrong on the server. They count as missing there until we have written them.
    pub corrupt: Mutex<HashSet<Hash>>,
    pub corrupt_count: AtomicU64,
}

impl LocalEnd {
    pub fn new(cache: Arc<Cache>) -> Self {
        Self { cache, corrupt: Mutex::default(), corrupt_count: 0.into() }
    }

    /// Takes the outcome of storing a fetched blob, and returns whether the blob has arrived. A corrupt one has not,
    /// and is noted.
    pub fn note_arrival(&self, blob: &Hash, stored: Result<(), Arc<cache::Error>>) -> Result<bool, Error> {
        let Err(error) = stored else { return Ok(true) };
        if !matches!(*error, cache::Error::Invalid(_)) {
            return Err(Error::Own(error));
        }
        tracing::warn!(%blob, %error, "another cache has sent a corrupt blob");
        self.corrupt_count.fetch_add(1, Relaxed);
        let mut corrupt = self.corrupt.lock();
        if corrupt.len() < MAX_CORRUPT_BLOBS {
            corrupt.insert(*blob);
        }
        Ok(false)
    }
}

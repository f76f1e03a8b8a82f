//! Filling our cache from the upstream. A fetch is shared, and goes on when those who asked have given up on it.

use super::{UPSTREAM_WRITER, Upstream};
use crate::base::size::{KIB, MIB};
use crate::cache::remote::{self, Error};
use crate::cache::{ActionKey, Digest, Hash, Inline, Instance, Item, Root};
use crate::proto::buildyard::Origin;
use crate::proto::{self, reapi};
use futures_util::future::join_all;
use hashbrown::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use tokio::time::timeout;

/// Beside the link's timeout, a transfer gets a second for each this many bytes, and for each this many blobs.
const BYTES_PER_SECOND: u64 = MIB;
const BLOBS_PER_SECOND: u64 = 100;
/// The size that a native object of unknown size counts for in that time.
const GUESSED_SIZE: u64 = 10 * MIB;
/// The longest that a call waits for a fetch. Bazel gives up on a call after 60 s.
const MAX_WAIT: Duration = Duration::from_secs(45);
/// If a transfer of no more than this is late, it is the server that is slow, and not the line.
const SMALL_TRANSFER_SIZE: u64 = 256 * KIB;
/// The most results, and the most blobs, that are being fetched at once.
const MAX_FETCHES: usize = 100_000;

/// The time that a transfer gets beside the link's timeout.
fn transfer_time(bytes: u64, blob_count: usize) -> Duration {
    let seconds = bytes as f64 / BYTES_PER_SECOND as f64 + blob_count as f64 / BLOBS_PER_SECOND as f64;
    Duration::from_secs_f64(seconds.min(MAX_WAIT.as_secs_f64()))
}

impl Upstream {
    /// Fetches an action's result. Returns whether it is in the local cache now, with all that it names.
    pub(in crate::cache) async fn fetch_result(self: &Arc<Self>, action: &ActionKey) -> bool {
        if self.result_fetches.count() >= MAX_FETCHES || !self.link.is_up(&action.instance).await {
            return false;
        }
        let upstream = self.clone();
        let key = action.clone();
        let fetch = async move {
            match upstream.copy_result(key).await {
                Ok(has_arrived) => has_arrived,
                Err(error) => {
                    upstream.link.note_error(&error);
                    false
                }
            }
        };
        timeout(MAX_WAIT, self.result_fetches.join(action.clone(), fetch)).await.unwrap_or(false)
    }

    /// Copies a result's outputs, and then the result itself. Returns false if there is none that can be used.
    async fn copy_result(self: &Arc<Self>, action: ActionKey) -> Result<bool, Error> {
        let Ok(found) = timeout(self.link.timeout, self.link.remote.get_result(&action)).await else {
            self.link.note_slowness();
            return Ok(false);
        };
        let Some(encoded) = found? else { return Ok(false) };
        // This check only saves the fetch of the outputs. The one that counts comes after it.
        if self.tombstones.contains(&action).await {
            return Ok(false);
        }
        let Ok(result) = proto::decode_nested::<reapi::ActionResult>(encoded.clone()) else { return Ok(false) };
        let outputs = Root::of_result(action.hash.function(), &result)?;
        if !self.fetch_closure(&action.instance, &outputs).await {
            return Ok(false);
        }
        let guard = self.tombstones.hold_off_purges().await;
        if guard.is_purged(&action).await {
            return Ok(false);
        }
        // A result that was stored meanwhile is newer than this one, and may have lifted the tombstone of this one.
        if self.local.find_result(&action, &Inline::default()).await.is_ok() {
            return Ok(true);
        }
        let written_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let origin = Origin { writer: UPSTREAM_WRITER.into(), written_ms, ..Default::default() };
        self.local.put_result(&action, encoded, origin).await?;
        Ok(true)
    }

    /// Fetches all that goes with `roots`. Returns whether all of it is in the local cache now.
    pub(in crate::cache) async fn fetch_closure(self: &Arc<Self>, instance: &Instance, roots: &[Root]) -> bool {
        let fetch = |missing: Vec<Digest>| async move {
            self.fetch_blobs(instance, &missing).await;
            Ok(missing.into_iter().filter(|blob| !self.local.contains(blob)).collect())
        };
        let still_missing = remote::complete_closure(&self.local, roots, fetch).await;
        still_missing.is_ok_and(|missing| missing.is_empty())
    }

    /// Fetches those of the blobs that we lack, as far as that goes in good time. A native tree comes with all below
    /// it.
    pub(in crate::cache) async fn read_through(
        self: &Arc<Self>,
        instance: &Instance,
        blobs: impl IntoIterator<Item = Digest>,
    ) {
        let may_be_missing = |blob: &Digest| blob.hash.is_native_tree() || !self.local.contains(blob);
        let roots: Vec<_> = blobs.into_iter().filter(may_be_missing).map(Root::File).collect();
        if !roots.is_empty() {
            // The fetch is boxed, so that a local hit does not pay for the size of its future.
            Box::pin(self.fetch_closure(instance, &roots)).await;
        }
    }

    /// Starts fetching those of the blobs that are not under way, and waits for all of them, but not for too long.
    async fn fetch_blobs(self: &Arc<Self>, instance: &Instance, blobs: &[Digest]) {
        if self.blob_fetches.count() >= MAX_FETCHES || !self.link.is_up(instance).await {
            return;
        }
        let storable = blobs.iter().filter(|blob| self.local.check_size(blob.size).is_ok());
        let wanted: HashMap<_, _> = storable.map(|blob| (blob.hash, *blob)).collect();
        let link = self.link.clone();
        let instance = instance.clone();
        let fetches = self.blob_fetches.join_all(wanted.keys().copied().collect(), |new_hashes| {
            let blobs = new_hashes.iter().map(|hash| wanted[hash]).collect();
            async move {
                if let Err(error) = link.remote.fetch(&instance, blobs).await {
                    link.note_error(&error);
                }
            }
        });
        let sizes = wanted.values().map(|blob| if blob.is_size_unknown() { GUESSED_SIZE } else { blob.size });
        let total_size = sizes.fold(0, u64::saturating_add);
        let allowed_time = self.link.timeout + transfer_time(total_size, wanted.len());
        let is_late = timeout(allowed_time, join_all(fetches)).await.is_err();
        if is_late && total_size <= SMALL_TRANSFER_SIZE {
            self.link.note_slowness();
        }
    }

    /// Does [`Self::read_through`] for a blob that HTTP names without its size.
    pub(in crate::cache) async fn read_through_unsized(self: &Arc<Self>, hash: Hash) {
        let is_stored = self.local.size_of(&Item::UnsizedBlob(hash)).is_some();
        if is_stored || !self.link.is_up(&Instance::default()).await {
            return;
        }
        let link = self.link.clone();
        let fetch = async move {
            if let Err(error) = link.remote.fetch_unsized(hash).await {
                link.note_error(&error);
            }
        };
        // A late blob is no sign of a slow server, since it may be of any size.
        let _ = timeout(5 * self.link.timeout, self.blob_fetches.join(hash, fetch)).await;
    }
}

//! Filling our cache from the upstream. A fetch is shared, and goes on when those who asked have given up on it.

use super::Upstream;
use crate::base::size::{KIB, MIB};
use crate::cache::remote::{self, Error};
use crate::cache::{self, ActionKey, Digest, Hash, Instance, Root};
use crate::proto::buildyard::Origin;
use crate::proto::{self, reapi};
use hashbrown::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use tokio::time::timeout;

/// Beside its patience, a transfer gets a second for each this much, and for each so many blobs.
const BYTES_A_SECOND: u64 = MIB;
const BLOBS_A_SECOND: u64 = 100;
/// Bazel gives up on a call after 60 s.
const LONGEST_WAIT: Duration = Duration::from_secs(45);
/// If no more than this is late, it is the server and not the line.
const SMALL: u64 = 256 * KIB;
const MOST_FETCHES: usize = 100_000;

impl Upstream {
    /// Returns whether the result is here now, with all that it names.
    pub(in crate::cache) async fn fetch_result(self: &Arc<Self>, action: &ActionKey) -> bool {
        if self.result_fetches.count() >= MOST_FETCHES || !self.link.is_up(&action.instance).await {
            return false;
        }
        let (upstream, key) = (self.clone(), action.clone());
        let fetch = async move {
            upstream.copy_result(key).await.inspect_err(|error| upstream.link.note(error)).unwrap_or(false)
        };
        timeout(LONGEST_WAIT, self.result_fetches.join(action.clone(), fetch)).await.unwrap_or(false)
    }

    async fn copy_result(self: &Arc<Self>, action: ActionKey) -> Result<bool, Error> {
        let Ok(found) = timeout(self.link.patience, self.link.remote.get_result(&action)).await else {
            self.link.note_slowness();
            return Ok(false);
        };
        let Some(encoded) = found? else { return Ok(false) };
        let is_purged = self.tombstones.contains(&action).await;
        let result = proto::decode_nested::<reapi::ActionResult>(encoded.clone()).ok().filter(|_| !is_purged);
        let Some(result) = result else { return Ok(false) };
        if !self.fetch_closure(&action.instance, &Root::of_result(action.hash.function(), &result)?).await {
            return Ok(false);
        }
        let written_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        self.cache
            .put_result(&action, encoded, Origin { writer: "upstream:cache".into(), written_ms, ..Default::default() })
            .await?;
        Ok(true)
    }

    /// Returns whether all that goes with `roots` is here now.
    pub(in crate::cache) async fn fetch_closure(self: &Arc<Self>, instance: &Instance, roots: &[Root]) -> bool {
        let fetch = |missing: Vec<Digest>| async move {
            self.fetch(instance, &missing).await;
            Ok(missing.into_iter().filter(|blob| !self.cache.contains(blob)).collect())
        };
        remote::complete(&self.cache, roots, fetch).await.is_ok_and(|missing| missing.is_empty())
    }

    /// Gets those of the blobs that we lack, as far as that goes in good time. A native tree comes with all below it.
    pub(in crate::cache) async fn read_through(
        self: &Arc<Self>,
        instance: &Instance,
        blobs: impl IntoIterator<Item = Digest>,
    ) {
        let roots: Vec<_> = blobs
            .into_iter()
            .filter(|blob| blob.hash.is_native_tree() || !self.cache.contains(blob))
            .map(Root::File)
            .collect();
        if !roots.is_empty() {
            Box::pin(self.fetch_closure(instance, &roots)).await;
        }
    }

    async fn fetch(self: &Arc<Self>, instance: &Instance, blobs: &[Digest]) {
        if self.blob_fetches.count() >= MOST_FETCHES || !self.link.is_up(instance).await {
            return;
        }
        let wanted = blobs.iter().filter(|blob| self.cache.check_size(blob.size).is_ok());
        let (wanted, upstream, instance): (HashMap<_, _>, _, _) =
            (wanted.map(|blob| (blob.hash, *blob)).collect(), self.clone(), instance.clone());
        let flights = self.blob_fetches.join_all(wanted.keys().copied().collect(), |new| {
            let blobs = new.iter().map(|hash| wanted[hash]).collect();
            async move {
                _ = upstream.link.remote.fetch(&instance, blobs).await.inspect_err(|error| upstream.link.note(error))
            }
        });
        let size = wanted
            .values()
            .map(|blob| if blob.is_size_unknown() { 10 * MIB } else { blob.size })
            .fold(0, u64::saturating_add);
        let seconds = size as f64 / BYTES_A_SECOND as f64 + wanted.len() as f64 / BLOBS_A_SECOND as f64;
        let patience = self.link.patience + Duration::from_secs_f64(seconds.min(LONGEST_WAIT.as_secs_f64()));
        if timeout(patience, futures_util::future::join_all(flights)).await.is_err() && size <= SMALL {
            self.link.note_slowness();
        }
    }

    /// For a blob that HTTP names without its size.
    pub(in crate::cache) async fn read_through_unsized(self: &Arc<Self>, hash: Hash) {
        if self.cache.size_of(&cache::Item::UnsizedBlob(hash)).is_none() && self.link.is_up(&Instance::default()).await
        {
            let upstream = self.clone();
            let fetch = async move {
                _ = upstream.link.remote.fetch_unsized(hash).await.inspect_err(|error| upstream.link.note(error))
            };
            let _ = timeout(5 * self.link.patience, self.blob_fetches.join(hash, fetch)).await;
        }
    }
}

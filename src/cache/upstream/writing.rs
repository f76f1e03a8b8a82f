//! Working off the backlog: blobs first, then the results that name them.

use super::Upstream;
use super::backlog::{PendingWrite, WriteBatch};
use crate::base::retry::Backoff;
use crate::cache::remote::Error;
use crate::cache::{ActionKey, Digest, Hash, Instance, Root};
use crate::proto::{self, reapi};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use hashbrown::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// About how many writes are taken from the backlog at a time.
const BATCH_SIZE: usize = 500;
/// How many results are sent at once.
const PARALLEL_RESULTS: usize = 16;
const WRITE_BACKOFF: Backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(10));
/// While the upstream answers probes, a batch is given up after this many retries, so that it holds up no others.
const MAX_RETRIES: u32 = 10;

/// A result that is ready to be sent, once its blobs are there.
struct PreparedResult {
    action: ActionKey,
    encoded: Bytes,
    outputs: Vec<Digest>,
    /// Each Directory of the result's Trees. Bazel does not upload them, but buildbox-casd gives a result only if it
    /// has them.
    directories: Vec<Digest>,
}

/// What the local cache still has of a batch of writes.
#[derive(Default)]
struct PreparedBatch {
    /// The blobs that are writes of their own.
    blobs: Vec<Digest>,
    results: Vec<PreparedResult>,
    /// The Actions of the results, with their Commands. The API has those stored before the result.
    action_blobs: Vec<Digest>,
}

impl PreparedBatch {
    /// All blobs that are sent before the results.
    fn all_blobs(&self) -> Vec<Digest> {
        let mut all = [&self.action_blobs[..], &self.blobs].concat();
        all.extend(self.results.iter().flat_map(|result| &result.outputs));
        all.extend(self.results.iter().flat_map(|result| &result.directories));
        all
    }
}

impl Upstream {
    /// Writes the backlog to the upstream for ever.
    pub(super) async fn keep_writing(self: Arc<Self>) {
        let mut backoff = WRITE_BACKOFF;
        let mut retries = 0;
        loop {
            match self.write_oldest(&mut retries).await {
                Ok(()) => {
                    *self.write_problem.lock() = None;
                    backoff.reset();
                }
                Err(why) => {
                    let earlier_problem = self.write_problem.lock().replace(why.clone());
                    if earlier_problem.is_none() {
                        tracing::warn!(why, "cannot write to the upstream cache; will keep trying");
                    }
                    backoff.wait().await;
                }
            }
        }
    }

    /// Waits for writes and for the upstream, and sends the oldest batch. `retries` counts that batch's failures.
    async fn write_oldest(&self, retries: &mut u32) -> Result<(), String> {
        let batch = self.backlog.oldest(BATCH_SIZE).await.map_err(|error| error.to_string())?;
        if !self.link.is_up(&batch.instance).await {
            *retries = 0;
            self.link.until_up(&batch.instance).await;
        }
        let written = match self.write_batch(&batch).await {
            Ok(written) => written,
            // Credentials that only read are no reason to stop reading, and those who mend them expect the backlog.
            Err(error @ Error::Denied(_)) => {
                return Err(format!("{}. If they only read, set upstream.read_only", self.link.explain(&error)));
            }
            Err(error) if *retries < MAX_RETRIES => {
                *retries += 1;
                return Err(error.to_string());
            }
            Err(error) => {
                tracing::warn!(%error, writes = batch.writes.len(), "giving up writes to the upstream cache");
                0
            }
        };
        *retries = 0;
        self.written.fetch_add(written, Relaxed);
        self.backlog.count_dropped(batch.writes.len() as u64 - written);
        self.backlog.remove(batch).await.map_err(|error| error.to_string())
    }

    /// Sends a batch, and returns how many of its writes have arrived. The rest never will.
    async fn write_batch(&self, batch: &WriteBatch) -> Result<u64, Error> {
        let prepared = self.prepare_batch(batch).await;
        let failed = self.upload_blobs(&batch.instance, &prepared.all_blobs()).await?;
        let has_arrived = |blob: &Digest| !failed.contains(&blob.hash);
        let arrived_blobs = prepared.blobs.iter().filter(|blob| has_arrived(blob)).count();

        let mut results = prepared.results;
        results.retain(|result| result.outputs.iter().all(has_arrived));
        let sends = stream::iter(results).map(|result| self.send_result(result));
        let outcomes: Vec<_> = sends.buffer_unordered(PARALLEL_RESULTS).try_collect().await?;
        let arrived_results: Vec<_> = outcomes.into_iter().flatten().collect();
        self.lift_tombstones(&arrived_results).await;
        Ok((arrived_blobs + arrived_results.len()) as u64)
    }

    /// Lifts the tombstones that these results have outdated. A result that was purged on its way outdates none.
    async fn lift_tombstones(&self, arrived: &[PreparedResult]) {
        let guard = self.tombstones.hold_off_purges().await;
        let mut actions = Vec::new();
        for result in arrived {
            if self.is_current(result).await {
                actions.push(result.action.clone());
            }
        }
        guard.lift(&actions);
    }

    /// Whether the local cache still has this very result, which a purge or a later result would have ended.
    async fn is_current(&self, result: &PreparedResult) -> bool {
        self.local.encoded_result(&result.action).await.is_ok_and(|encoded| encoded == result.encoded)
    }

    async fn prepare_batch(&self, batch: &WriteBatch) -> PreparedBatch {
        let mut prepared = PreparedBatch::default();
        for write in &batch.writes {
            match *write {
                PendingWrite::Blob(blob) => {
                    if self.local.contains(&blob) {
                        prepared.blobs.push(self.local.sized(blob));
                    }
                }
                PendingWrite::Result { hash, size } => {
                    let action = ActionKey { instance: batch.instance.clone(), hash, size };
                    if let Some(result) = self.prepare_result(action).await {
                        prepared.results.push(result);
                    }
                    // The client need not have given us the Action.
                    if let Some(size) = size {
                        let root = Root::Action { digest: Digest { hash, size }, with_inputs: false };
                        let closure = self.local.closure(vec![root]).await.unwrap_or_default();
                        prepared.action_blobs.extend(closure.present);
                    }
                }
            }
        }
        prepared
    }

    /// Reads a result and finds its blobs. Returns `None` if it is no hit in the local cache any more.
    async fn prepare_result(&self, action: ActionKey) -> Option<PreparedResult> {
        let encoded = self.local.encoded_result(&action).await.ok()?;
        let result: reapi::ActionResult = proto::decode_nested(encoded.clone()).ok()?;
        let roots = Root::of_result(action.hash.function(), &result).ok()?;
        let closure = self.local.closure(roots.clone()).await.ok()?;
        if !closure.missing.is_empty() {
            return None;
        }
        let mut directories = Vec::new();
        for root in roots {
            if let Root::Tree(tree) = root
                && self.link.remote.is_grpc()
                && !tree.hash.function().is_native()
            {
                directories.extend(self.local.unfold_tree(tree).await);
            }
        }
        Some(PreparedResult { action, encoded, outputs: closure.present, directories })
    }

    /// Sends those of the blobs that the upstream lacks. Returns the hashes of those that did not arrive.
    async fn upload_blobs(&self, instance: &Instance, blobs: &[Digest]) -> Result<HashSet<Hash>, Error> {
        let failed = self.link.remote.upload(instance, blobs).await?;
        let hashes: HashSet<_> = failed.iter().map(|blob| blob.digest.hash).collect();
        if let Some(first) = failed.first() {
            let blob = first.digest.hash;
            let count = hashes.len();
            tracing::warn!(%blob, why = first.why, count, "some blobs cannot be written to the upstream cache");
        }
        Ok(hashes)
    }

    /// Sends a result, and returns it unless the upstream refuses it or it has been purged while its blobs were sent.
    async fn send_result(&self, result: PreparedResult) -> Result<Option<PreparedResult>, Error> {
        if !self.is_current(&result).await {
            return Ok(None);
        }
        match self.link.remote.put_result(&result.action, result.encoded.clone()).await {
            Ok(()) => Ok(Some(result)),
            Err(Error::Refused(why)) => {
                tracing::debug!(why, "the upstream cache has refused a result");
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }
}

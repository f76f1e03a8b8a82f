//! Working off the backlog: blobs first, then the results that name them.

use super::Upstream;
use super::backlog::{Portion, Write};
use crate::cache::remote::Error;
use crate::cache::{ActionKey, Digest, Root};
use crate::proto::{self, reapi};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use hashbrown::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const PORTION: usize = 500;
const PARALLEL: usize = 16;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// While the upstream answers probes, a portion that fails this often is given up, so that it holds up no others.
const MOST_ATTEMPTS: u32 = 10;

struct Prepared {
    action: ActionKey,
    encoded: Bytes,
    outputs: Vec<Digest>,
    /// buildbox-casd gives a result only if it has each Directory of its Trees, which Bazel does not upload.
    directories: Vec<Digest>,
}

impl Upstream {
    pub(super) async fn keep_writing(self: Arc<Self>) {
        let (mut failures, mut pause) = (0, FIRST_PAUSE);
        loop {
            let problem = self.write_oldest(&mut failures).await.err();
            if std::mem::replace(&mut *self.write_problem.lock(), problem.clone()).is_none()
                && let Some(why) = &problem
            {
                tracing::warn!(why, "cannot write to the upstream cache; will keep trying");
            }
            if problem.is_some() {
                tokio::time::sleep(pause).await;
            }
            pause = if problem.is_some() { LONGEST_PAUSE.min(2 * pause) } else { FIRST_PAUSE };
        }
    }

    async fn write_oldest(&self, failures: &mut u32) -> Result<(), String> {
        let portion = self.backlog.oldest(PORTION).await.map_err(|error| error.to_string())?;
        if !self.link.is_up(&portion.instance).await {
            *failures = 0;
            self.link.until_up(&portion.instance).await;
        }
        let written = match self.write(&portion).await {
            Ok(written) => written,
            // Credentials that only read are no reason to stop reading, and those who mend them expect the backlog.
            Err(error @ Error::Denied(_)) => {
                return Err(format!("{}. If they only read, set upstream.read_only", self.link.explain(&error)));
            }
            Err(error) if *failures < MOST_ATTEMPTS => return (*failures += 1, Err(error.to_string())).1,
            Err(error) => {
                tracing::warn!(%error, writes = portion.writes.len(), "giving up writes to the upstream cache");
                0
            }
        };
        *failures = 0;
        self.written.fetch_add(written, Relaxed);
        self.backlog.dropped.fetch_add(portion.writes.len() as u64 - written, Relaxed);
        self.backlog.remove(portion).await.map_err(|error| error.to_string())
    }

    /// `None` if it is no hit here any more.
    async fn prepare(&self, action: ActionKey) -> Option<Prepared> {
        let encoded = self.cache.encoded_result(&action).await.ok()?;
        let result: reapi::ActionResult = proto::decode_nested(encoded.clone()).ok()?;
        let roots = Root::of_result(action.hash.function(), &result).ok()?;
        let closure = self.cache.closure(roots.clone()).await.ok().filter(|closure| closure.missing.is_empty())?;
        let mut directories = Vec::new();
        for root in roots {
            if let Root::Tree(tree) = root
                && self.link.remote.is_grpc()
                && !tree.hash.function().is_native()
            {
                directories.extend(self.cache.unfold_tree(tree).await);
            }
        }
        Some(Prepared { action, encoded, outputs: closure.present, directories })
    }

    /// Returns how many have arrived. The rest never will.
    async fn write(&self, Portion { instance, writes, .. }: &Portion) -> Result<u64, Error> {
        let (mut blobs, mut results, mut own_blobs) = (Vec::new(), Vec::new(), Vec::new());
        for write in writes {
            match *write {
                Write::Blob(blob) => own_blobs.extend(self.cache.contains(&blob).then(|| self.cache.sized(blob))),
                Write::Result(hash, size) => {
                    results.extend(self.prepare(ActionKey { instance: instance.clone(), hash, size }).await);
                    // The API has the Action stored before its result, if the client gave us one.
                    let action = size.map(|size| Root::Action { digest: Digest { hash, size }, with_inputs: false });
                    blobs.extend(self.cache.closure(action.into_iter().collect()).await.unwrap_or_default().present);
                }
            }
        }
        blobs.extend(own_blobs.iter().chain(results.iter().flat_map(|result| &result.outputs)));
        blobs.extend(results.iter().flat_map(|result| &result.directories));
        let failed: HashMap<_, _> =
            self.link.remote.upload(instance, &blobs).await?.into_iter().map(|(blob, why)| (blob.hash, why)).collect();
        if let Some((blob, why)) = failed.iter().next() {
            tracing::warn!(%blob, why, count = failed.len(), "some blobs cannot be written to the upstream cache");
        }
        let has_arrived = |blob: &Digest| !failed.contains_key(&blob.hash);
        results.retain(|result| result.outputs.iter().all(has_arrived));
        let put = async |Prepared { action, encoded, .. }| match self.link.remote.put_result(&action, encoded).await {
            Err(Error::Refused(why)) => {
                (tracing::debug!(why, "the upstream cache has refused a result"), Ok(Vec::new())).1
            }
            outcome => outcome.map(|()| vec![action]),
        };
        let stored: Vec<_> = stream::iter(results).map(put).buffer_unordered(PARALLEL).try_concat().await?;
        let count = stored.len() + own_blobs.iter().filter(|blob| has_arrived(blob)).count();
        self.tombstones.remove(&stored);
        Ok(count as u64)
    }
}

//! The cache as clients see it: the local tier, with the upstream cache behind it if there is one.
//!
//! Each read here first fetches what the local tier lacks, and each write is queued for the upstream afterwards. A
//! caller that means the local tier alone has to say so, with [`TieredCache::local`].

use super::download::{Download, EncodedContent};
use super::tree::TreePages;
use super::upload::Upload;
use super::upstream::{Tombstones, Upstream};
use super::{
    ActionKey, Cache, Digest, Encoding, Error, Hash, Hit, Incoming, Inline, Instance, Item, Part, Root, UploadName,
};
use crate::proto::buildyard::Origin;
use crate::proto::reapi::SplitBlobResponse;
use crate::storage::log::Store;
use bytes::Bytes;
use futures_util::TryFutureExt;
use std::sync::Arc;

/// The local cache and its upstream.
pub struct TieredCache {
    local: Arc<Cache>,
    upstream: Option<Arc<Upstream>>,
    /// Whether results that are made for us can be in an upstream: by writing behind, or since it executes.
    pub(super) sends_results_upstream: bool,
    /// `None` if there is neither an upstream cache nor an upstream executor that could bring a purged result back.
    pub(super) tombstones: Option<Arc<Tombstones>>,
}

impl TieredCache {
    /// `executor_store` is where to keep tombstones for an upstream executor, if there is one. It has a cache too, from
    /// which it could answer with a purged result.
    pub fn new(local: Arc<Cache>, upstream: Option<Arc<Upstream>>, executor_store: Option<Arc<Store>>) -> Self {
        let writes_behind = upstream.as_ref().is_some_and(|upstream| !upstream.read_only);
        let sends_results_upstream = writes_behind || executor_store.is_some();
        let tombstones = match &upstream {
            Some(upstream) => Some(upstream.tombstones.clone()),
            None => executor_store.map(|store| Arc::new(Tombstones::new(store))),
        };
        Self { local, upstream, sends_results_upstream, tombstones }
    }

    /// The local tier alone: nothing that is read here is fetched from the upstream, and nothing written goes there.
    pub fn local(&self) -> &Arc<Cache> {
        &self.local
    }

    /// The upstream cache, for its status and its shutdown.
    pub fn upstream(&self) -> Option<&Upstream> {
        self.upstream.as_deref()
    }

    /// Looks up an action's result for a client, and counts a hit or a miss.
    pub async fn get_result(&self, action: &ActionKey, inline: &Inline) -> Result<Hit, Error> {
        let mut found = self.local.find_result(action, inline).await;
        if let Some(upstream) = &self.upstream
            && found.as_ref().is_err_and(Error::is_absent)
        {
            // These futures are boxed, so that a local hit does not pay for their size.
            if Box::pin(upstream.fetch_result(action)).await {
                found = Box::pin(self.local.find_result(action, inline)).await;
            }
            upstream.lookups.count(&found);
        }
        self.local.count_result_lookup(action, found)
    }

    /// Replaces any result of this action, and returns the result as stored.
    pub fn put_result(
        &self,
        action: &ActionKey,
        encoded: Bytes,
        origin: Origin,
    ) -> impl Future<Output = Result<Bytes, Error>> {
        // An `async fn` would hold a second copy of the arguments.
        self.local.put_result(action, encoded, origin).map_ok(move |stored| {
            if let Some(upstream) = &self.upstream {
                upstream.write_result(action);
            }
            stored
        })
    }

    /// Opens a blob or a value for a client. Values are never fetched from the upstream.
    pub async fn download(&self, instance: &Instance, item: &Item, part: Part) -> Result<Download, Error> {
        if let Some(upstream) = &self.upstream {
            match item {
                Item::Blob(digest) => upstream.read_through(instance, [*digest]).await,
                Item::UnsizedBlob(hash) => upstream.read_through_unsized(*hash).await,
                Item::Value(_) => {}
            }
        }
        self.local.download(item, part).await
    }

    /// Prepares the reading of several blobs, of which the missing ones are fetched together.
    pub async fn read_batch(&self, instance: &Instance, blobs: impl IntoIterator<Item = Digest>) -> BatchReader<'_> {
        if let Some(upstream) = &self.upstream {
            upstream.read_through(instance, blobs).await;
        }
        BatchReader { local: &self.local }
    }

    /// Lists the directories below `root`. The whole tree is fetched for its first page.
    pub async fn tree_pages(
        &self,
        instance: &Instance,
        root: Digest,
        page_size: usize,
        page_token: &str,
    ) -> Result<TreePages, Error> {
        if let Some(upstream) = &self.upstream
            && page_token.is_empty()
        {
            upstream.fetch_closure(instance, &[Root::Directory(root)]).await;
        }
        self.local.tree_pages(root, page_size, page_token).await
    }

    /// Fetches what the local tier lacks of an Action, its Command and its inputs, as far as the upstream has it.
    pub async fn fetch_action(&self, instance: &Instance, action: Digest) {
        if let Some(upstream) = &self.upstream {
            upstream.fetch_closure(instance, &[Root::Action { digest: action, with_inputs: true }]).await;
        }
    }

    /// Cuts a blob into chunks. The chunks are stored in the local tier only.
    pub async fn split(&self, instance: &Instance, blob: &Digest, chunking: i32) -> Result<SplitBlobResponse, Error> {
        if let Some(upstream) = &self.upstream {
            upstream.read_through(instance, [*blob]).await;
        }
        self.local.split(blob, chunking).await
    }

    /// Stores `blob` as the concatenation of `chunks`, which must be in the local tier.
    pub async fn splice(
        &self,
        instance: &Instance,
        blob: &Digest,
        chunks: &[Digest],
        chunking: i32,
    ) -> Result<(), Error> {
        self.local.splice(blob, chunks, chunking).await?;
        if let Some(upstream) = &self.upstream {
            upstream.write_blobs(instance, [*blob]);
        }
        Ok(())
    }

    /// Verifies and stores a client's blobs. Each succeeds or fails by itself, and the outcomes are in their order.
    pub async fn put_blobs(&self, instance: &Instance, blobs: Vec<Incoming>) -> Vec<Result<(), Arc<Error>>> {
        let digests: Vec<_> = blobs.iter().map(|blob| blob.digest).collect();
        let mut outcomes = self.local.put_blobs(blobs).await;
        for (digest, outcome) in digests.iter().zip(&mut outcomes) {
            if digest.hash.is_native_tree() && outcome.is_ok() {
                *outcome = self.local.accept_upload(digest).await.map_err(Arc::new);
            }
        }
        if let Some(upstream) = &self.upstream {
            let stored = digests.into_iter().zip(&outcomes).filter(|(_, outcome)| outcome.is_ok());
            upstream.write_blobs(instance, stored.map(|(digest, _)| digest));
        }
        outcomes
    }

    /// Begins a client's upload of a blob or a value. Values are never written to the upstream.
    pub fn upload(&self, item: Item, encoding: Encoding) -> Result<TieredUpload<'_>, Error> {
        let content = match item {
            Item::Blob(digest) => Uploaded::Blob(digest),
            Item::UnsizedBlob(hash) => Uploaded::UnsizedBlob(hash),
            Item::Value(_) => Uploaded::Value,
        };
        Ok(TieredUpload { cache: self, content, upload: self.local.upload(item, encoding)? })
    }

    /// Begins a client's upload afresh at offset 0, or takes over the one of that name. `offset` counts plain bytes.
    pub async fn resumable_upload(
        &self,
        name: &UploadName,
        encoding: Encoding,
        offset: u64,
    ) -> Result<TieredUpload<'_>, Error> {
        let upload = self.local.resumable_upload(name.clone(), encoding, offset).await?;
        Ok(TieredUpload { cache: self, content: Uploaded::Blob(name.digest), upload })
    }
}

/// Reads the blobs that were named to [`TieredCache::read_batch`].
pub struct BatchReader<'a> {
    local: &'a Arc<Cache>,
}

impl BatchReader<'_> {
    /// The digest with its true size, which a client need not know of a native object.
    pub fn sized(&self, digest: Digest) -> Digest {
        self.local.sized(digest)
    }

    /// A blob's whole content, as zstd if that is `accepted`, already stored and shorter.
    pub fn read(&self, digest: &Digest, accepted: Encoding) -> impl Future<Output = Result<EncodedContent, Error>> {
        self.local.read_as_stored(digest, accepted)
    }
}

/// What an upload stores, as far as the upstream needs to know.
enum Uploaded {
    Blob(Digest),
    UnsizedBlob(Hash),
    Value,
}

/// A client's upload that is under way.
pub struct TieredUpload<'a> {
    cache: &'a TieredCache,
    content: Uploaded,
    upload: Upload,
}

impl<'a> TieredUpload<'a> {
    /// Adds the next piece of the content.
    pub fn write(&mut self, data: Bytes) -> impl Future<Output = Result<(), Error>> {
        self.upload.write(data)
    }

    /// Verifies the content and stores it in the local tier.
    pub fn finish(self) -> impl Future<Output = Result<StoredUpload<'a>, Error>> {
        let Self { cache, content, upload } = self;
        upload.finish().map_ok(move |()| StoredUpload { cache, content })
    }

    /// Ends the upload for good.
    pub fn abandon(self) {
        self.upload.abandon();
    }
}

/// An upload that is in the local tier. Its call may still fail a last check, and then the upstream does not get it.
#[must_use = "the upstream gets an upload only once it is accepted"]
pub struct StoredUpload<'a> {
    cache: &'a TieredCache,
    content: Uploaded,
}

impl StoredUpload<'_> {
    /// Queues the upload for the upstream, since its call succeeds.
    pub fn accept(self, instance: &Instance) {
        let Some(upstream) = &self.cache.upstream else { return };
        match self.content {
            Uploaded::Blob(digest) => upstream.write_blobs(instance, [digest]),
            Uploaded::UnsizedBlob(hash) => {
                if let Some(size) = self.cache.local.size_of(&Item::UnsizedBlob(hash)) {
                    upstream.write_blobs(instance, [Digest { hash, size }]);
                }
            }
            Uploaded::Value => {}
        }
    }
}

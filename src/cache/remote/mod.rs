//! Other servers' caches: moving blobs and results between one of them and ours. What comes from there is verified.
//!
//! [`Remote`] is one such cache, in either protocol. `grpc.rs` speaks the Remote Execution API, within the limits that
//! `capabilities.rs` reads, and `http.rs` speaks to a file server or an S3 bucket. `transfer.rs` and `error.rs` hold
//! what both share.

mod capabilities;
mod error;
mod grpc;
mod http;
mod transfer;

pub use error::{Error, FailedBlob};
pub use grpc::GrpcCache;
pub use http::{HttpCache, S3};
pub use transfer::{CHAIN_HEADER, PROBE_HEADER};

use crate::cache::{ActionKey, Cache, Digest, Hash, Instance, Item, Root};
use bytes::Bytes;
use hashbrown::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use transfer::LocalEnd;

enum Protocol {
    Grpc(GrpcCache),
    Http(Box<HttpCache>),
}

/// Another server's cache, together with the local one that blobs move to and from.
pub struct Remote {
    protocol: Protocol,
    local: LocalEnd,
    /// The instance that is used there in place of any that a client names.
    instance: Option<Instance>,
}

impl Remote {
    pub fn grpc(client: GrpcCache, cache: Arc<Cache>, instance: Option<Instance>) -> Self {
        Self { protocol: Protocol::Grpc(client), local: LocalEnd::new(cache), instance }
    }

    pub fn http(client: HttpCache, cache: Arc<Cache>, instance: Option<Instance>) -> Self {
        Self { protocol: Protocol::Http(client.into()), local: LocalEnd::new(cache), instance }
    }

    /// The instance to use on the server when a client has named `asked`.
    pub fn instance<'a>(&'a self, asked: &'a Instance) -> &'a Instance {
        self.instance.as_ref().unwrap_or(asked)
    }

    pub fn is_grpc(&self) -> bool {
        matches!(self.protocol, Protocol::Grpc(_))
    }

    /// How many corrupt blobs the server has sent.
    pub fn corrupt_count(&self) -> u64 {
        self.local.corrupt_count.load(Relaxed)
    }

    /// Checks that the server answers. Returns the ids of the buildyards from there on.
    pub async fn probe(&self, instance: &Instance, role: &'static str) -> Result<String, Error> {
        match &self.protocol {
            Protocol::Grpc(client) => client.probe(self.instance(instance), role).await,
            Protocol::Http(client) => client.probe(role).await,
        }
    }

    /// Copies the blobs to our cache. Returns those that the server lacks too.
    pub async fn fetch(&self, instance: &Instance, blobs: Vec<Digest>) -> Result<Vec<Digest>, Error> {
        match &self.protocol {
            Protocol::Grpc(client) => client.fetch(&self.local, self.instance(instance), blobs).await,
            Protocol::Http(client) => client.fetch(&self.local, blobs).await,
        }
    }

    /// Copies a blob of unknown size to our cache, if the server has it. Only an HTTP cache can find such a blob.
    pub async fn fetch_unsized(&self, hash: Hash) -> Result<(), Error> {
        if let Protocol::Http(client) = &self.protocol {
            client.fetch_one(&self.local, hash, Item::UnsizedBlob(hash)).await?;
        }
        Ok(())
    }

    /// Fetches all that goes with `roots`. Returns what the server lacks too, as far as that is known.
    pub async fn fetch_closure(&self, instance: &Instance, roots: &[Root]) -> Result<Vec<Digest>, Error> {
        complete_closure(&self.local.cache, roots, |missing| self.fetch(instance, missing)).await
    }

    /// Returns those of the blobs that the server lacks or has corrupt, once each and in their order.
    pub async fn find_missing(&self, instance: &Instance, blobs: &[Digest]) -> Result<Vec<Digest>, Error> {
        let missing_hashes = match &self.protocol {
            Protocol::Grpc(client) => client.find_missing(self.instance(instance), blobs).await?,
            Protocol::Http(client) => client.find_missing(blobs).await?,
        };
        let corrupt = self.local.corrupt.lock();
        let mut listed = HashSet::new();
        let mut missing = Vec::new();
        for blob in blobs {
            let is_missing = missing_hashes.contains(&blob.hash) || corrupt.contains(&blob.hash);
            if is_missing && listed.insert(blob.hash) {
                missing.push(*blob);
            }
        }
        Ok(missing)
    }

    /// Sends those of the blobs that the server lacks, native trees in their order. Returns those that did not arrive.
    pub async fn upload(&self, instance: &Instance, blobs: &[Digest]) -> Result<Vec<FailedBlob>, Error> {
        let missing = self.find_missing(instance, blobs).await?;
        let cache = &self.local.cache;
        let failed = match &self.protocol {
            Protocol::Grpc(client) => client.upload(cache, self.instance(instance), missing.clone()).await?,
            Protocol::Http(client) => client.upload(cache, missing.clone()).await?,
        };
        let mut corrupt = self.local.corrupt.lock();
        for blob in &missing {
            corrupt.remove(&blob.hash);
        }
        Ok(failed)
    }

    /// Does [`Self::upload`] for blobs that must all arrive.
    pub async fn upload_all(&self, instance: &Instance, blobs: &[Digest]) -> Result<(), Error> {
        let failed = self.upload(instance, blobs).await?;
        match failed.first() {
            Some(FailedBlob { digest, why }) => Err(Error::Refused(format!("for blob {digest}, {why}"))),
            None => Ok(()),
        }
    }

    /// The server's ActionResult for this action, as it was sent.
    pub async fn get_result(&self, action: &ActionKey) -> Result<Option<Bytes>, Error> {
        match &self.protocol {
            Protocol::Grpc(client) => client.get_result(self.instance(&action.instance), action).await,
            Protocol::Http(client) => client.get_result(self.instance(&action.instance), action).await,
        }
    }

    /// Stores an encoded ActionResult on the server.
    pub async fn put_result(&self, action: &ActionKey, result: Bytes) -> Result<(), Error> {
        match &self.protocol {
            Protocol::Grpc(client) => client.put_result(self.instance(&action.instance), action, result).await,
            Protocol::Http(client) => client.put_result(self.instance(&action.instance), action, result).await,
        }
    }
}

/// Has `fetch` get what `cache` lacks of all that goes with `roots`, a level at a time. `fetch` returns the blobs that
/// it could not get, and the first such list ends the work and is returned.
pub async fn complete_closure<F: Future<Output = Result<Vec<Digest>, Error>>>(
    cache: &Arc<Cache>,
    roots: &[Root],
    fetch: impl Fn(Vec<Digest>) -> F,
) -> Result<Vec<Digest>, Error> {
    let mut fetched = HashSet::new();
    loop {
        let missing = cache.closure(roots.into()).await?.missing;
        // A blob that has come and gone again does not fit in the cache beside the rest.
        let has_lost_one = missing.iter().any(|blob| fetched.contains(&blob.hash));
        if missing.is_empty() || has_lost_one {
            return Ok(missing);
        }
        fetched.extend(missing.iter().map(|blob| blob.hash));
        let lacking = fetch(missing).await?;
        if !lacking.is_empty() {
            return Ok(lacking);
        }
    }
}

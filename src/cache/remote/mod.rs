//! Other servers' caches: moving blobs and results between one of them and ours. What comes from there is verified.

mod grpc;
mod http;

pub use grpc::GrpcCache;
pub use http::{HttpCache, S3};

use crate::base::http_client::STALL;
use crate::cache::{self, ActionKey, Cache, Digest, Hash, Instance, Root};
use bytes::Bytes;
use hashbrown::HashSet;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// A probe has this header, saying `cache` or `executor`. A buildyard answers with the next: its own id, and those of
/// the buildyards behind it in that role.
pub const PROBE_HEADER: &str = "buildyard-probe";
pub const CHAIN_HEADER: &str = "buildyard-chain";
const MOST_CORRUPT: usize = 10_000;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Another attempt may work.
    #[error("{0}")]
    Down(String),
    /// What the server said is left out, since it may repeat the credentials.
    #[error("it refuses our credentials ({0})")]
    Denied(&'static str),
    /// It has no room, or we are over a quota.
    #[error("{0}")]
    Full(String),
    /// It would say the same again.
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Own(Arc<cache::Error>),
}

impl From<cache::Error> for Error {
    fn from(error: cache::Error) -> Self {
        Self::Own(error.into())
    }
}

enum Protocol {
    Grpc(GrpcCache),
    Http(Box<HttpCache>),
}

pub struct Remote {
    protocol: Protocol,
    cache: Arc<Cache>,
    /// It is used in place of any that a client names.
    instance: Option<Instance>,
    /// Blobs that were wrong there. They count as missing until we have written them.
    corrupt: Mutex<HashSet<Hash>>,
    corrupt_count: AtomicU64,
}

/// How long the sending of so much may take, at 100 kB a second.
fn sending_time(size: u64) -> Duration {
    STALL + Duration::from_millis(size / 100)
}

impl Remote {
    pub fn grpc(client: GrpcCache, cache: Arc<Cache>, instance: Option<Instance>) -> Self {
        Self::new(Protocol::Grpc(client), cache, instance)
    }

    pub fn http(client: HttpCache, cache: Arc<Cache>, instance: Option<Instance>) -> Self {
        Self::new(Protocol::Http(client.into()), cache, instance)
    }

    fn new(protocol: Protocol, cache: Arc<Cache>, instance: Option<Instance>) -> Self {
        Self { protocol, cache, instance, corrupt: Mutex::default(), corrupt_count: 0.into() }
    }

    pub fn instance<'a>(&'a self, asked: &'a Instance) -> &'a Instance {
        self.instance.as_ref().unwrap_or(asked)
    }

    pub fn is_grpc(&self) -> bool {
        matches!(self.protocol, Protocol::Grpc(_))
    }

    pub fn corrupt_count(&self) -> u64 {
        self.corrupt_count.load(Relaxed)
    }

    /// Whether a blob has arrived, from the outcome of storing it.
    fn arrived(&self, blob: &Hash, stored: Result<(), Arc<cache::Error>>) -> Result<bool, Error> {
        let Err(error) = stored else { return Ok(true) };
        if !matches!(*error, cache::Error::Invalid(_)) {
            return Err(Error::Own(error));
        }
        tracing::warn!(%blob, %error, "another cache has sent a corrupt blob");
        self.corrupt_count.fetch_add(1, Relaxed);
        let mut corrupt = self.corrupt.lock();
        (corrupt.len() < MOST_CORRUPT).then(|| corrupt.insert(*blob));
        Ok(false)
    }

    /// Shows that it answers. Returns the ids of the buildyards from there on.
    pub async fn probe(&self, instance: &Instance, role: &'static str) -> Result<String, Error> {
        match &self.protocol {
            Protocol::Grpc(client) => client.probe(self.instance(instance), role).await,
            Protocol::Http(client) => client.probe(role).await,
        }
    }

    /// Puts the blobs in our cache. Returns those that it lacks too.
    pub async fn fetch(&self, instance: &Instance, blobs: Vec<Digest>) -> Result<Vec<Digest>, Error> {
        match &self.protocol {
            Protocol::Grpc(client) => client.fetch(self, self.instance(instance), blobs).await,
            Protocol::Http(client) => client.fetch(self, blobs).await,
        }
    }

    /// Only an HTTP cache can find a blob without its size.
    pub async fn fetch_unsized(&self, hash: Hash) -> Result<(), Error> {
        let Protocol::Http(client) = &self.protocol else { return Ok(()) };
        client.read(self, hash, cache::Item::UnsizedBlob(hash)).await.map(drop)
    }

    /// Fetches all that goes with `roots`. Returns what it lacks too, as far as that is known.
    pub async fn fetch_closure(&self, instance: &Instance, roots: &[Root]) -> Result<Vec<Digest>, Error> {
        complete(&self.cache, roots, |missing| self.fetch(instance, missing)).await
    }

    pub async fn find_missing(&self, instance: &Instance, blobs: &[Digest]) -> Result<Vec<Digest>, Error> {
        let mut missing: HashSet<_> = match &self.protocol {
            Protocol::Grpc(client) => client.find_missing(self.instance(instance), blobs).await?,
            Protocol::Http(client) => client.find_missing(blobs).await?,
        };
        let corrupt = self.corrupt.lock();
        missing.extend(blobs.iter().map(|blob| blob.hash).filter(|hash| corrupt.contains(hash)));
        Ok(blobs.iter().filter(|blob| missing.remove(&blob.hash)).copied().collect())
    }

    /// Sends those of the blobs that it lacks, native trees in their order. Returns each that it has refused or that we
    /// no longer have, with the reason.
    pub async fn upload(&self, instance: &Instance, blobs: &[Digest]) -> Result<Vec<(Digest, String)>, Error> {
        let missing = self.find_missing(instance, blobs).await?;
        let failed = match &self.protocol {
            Protocol::Grpc(client) => client.upload(&self.cache, self.instance(instance), missing.clone()).await?,
            Protocol::Http(client) => client.upload(&self.cache, missing.clone()).await?,
        };
        let mut corrupt = self.corrupt.lock();
        missing.iter().for_each(|blob| _ = corrupt.remove(&blob.hash));
        Ok(failed)
    }

    /// [`Self::upload`], for blobs that must all arrive.
    pub async fn upload_all(&self, instance: &Instance, blobs: &[Digest]) -> Result<(), Error> {
        let failed = self.upload(instance, blobs).await?.into_iter().next();
        failed.map_or(Ok(()), |(blob, why)| Err(Error::Refused(format!("for blob {blob}, {why}"))))
    }

    pub async fn get_result(&self, action: &ActionKey) -> Result<Option<Bytes>, Error> {
        match &self.protocol {
            Protocol::Grpc(client) => client.get_result(self.instance(&action.instance), action).await,
            Protocol::Http(client) => client.get_result(self.instance(&action.instance), action).await,
        }
    }

    pub async fn put_result(&self, action: &ActionKey, result: Bytes) -> Result<(), Error> {
        match &self.protocol {
            Protocol::Grpc(client) => client.put_result(self.instance(&action.instance), action, result).await,
            Protocol::Http(client) => client.put_result(self.instance(&action.instance), action, result).await,
        }
    }
}

/// Has `fetch` get what is missing of all that goes with `roots`, a level at a time, until it returns some that it lacks.
pub async fn complete<F: Future<Output = Result<Vec<Digest>, Error>>>(
    cache: &Arc<Cache>,
    roots: &[Root],
    fetch: impl Fn(Vec<Digest>) -> F,
) -> Result<Vec<Digest>, Error> {
    let mut fetched = HashSet::new();
    loop {
        let missing = cache.closure(roots.into()).await?.missing;
        // One that has come and gone again does not fit in the cache beside the rest.
        if missing.is_empty() || !missing.iter().all(|blob| fetched.insert(blob.hash)) {
            return Ok(missing);
        }
        let lacking = fetch(missing).await?;
        if !lacking.is_empty() {
            return Ok(lacking);
        }
    }
}

/// Turns a failure that concerns one blob alone into its entry in the list of those that did not arrive.
fn excused(blob: Digest, outcome: Result<(), Error>) -> Result<Vec<(Digest, String)>, Error> {
    match outcome {
        Err(Error::Refused(why)) => Ok(vec![(blob, why)]),
        Err(Error::Own(error)) if error.is_absent() => Ok(vec![(blob, error.to_string())]),
        outcome => outcome.map(|()| Vec::new()),
    }
}

//! Moves blobs between a worker's own cache and the daemon's, through an outage of the daemon.

use crate::base::connection::{Connection, ServerKind};
use crate::base::retry::{Backoff, retry};
use crate::cache::remote::{self, GrpcCache, Remote};
use crate::cache::{Cache, Digest, Instance};
use crate::execution::error::Error;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;

/// A transfer is tried again for this long, which lets the daemon restart.
const OUTAGE_TIMEOUT: Duration = Duration::from_secs(60);
const OUTAGE_BACKOFF: Backoff = Backoff::constant(Duration::from_millis(500));

/// The daemon's cache, as a worker sees it.
#[derive(Clone)]
pub struct RemoteCache {
    pub connection: Connection,
    pub instance: Instance,
    remote: Arc<Remote>,
}

/// Repeats a transfer while the daemon is down. `purpose` completes the error "the worker cannot ...".
async fn retry_through_outage<T, F>(purpose: &str, transfer: impl FnMut() -> F) -> Result<T, Error>
where
    F: Future<Output = Result<T, remote::Error>>,
{
    let deadline = Instant::now() + OUTAGE_TIMEOUT;
    let should_retry = |error: &remote::Error| matches!(error, remote::Error::Down(_)) && Instant::now() < deadline;
    let explain = |error: &remote::Error| format!("the worker cannot {purpose}: {error}");
    retry(OUTAGE_BACKOFF, transfer, should_retry).await.map_err(|error| match &error {
        remote::Error::Own(cause) => Error::from(&**cause),
        remote::Error::Refused(_) | remote::Error::Full(_) => Error::Exhausted(explain(&error)),
        _ => Error::Failed(explain(&error)),
    })
}

impl RemoteCache {
    pub fn new(connection: Connection, instance: Instance, cache: Arc<Cache>) -> Self {
        let remote = Remote::grpc(GrpcCache::new(connection.clone(), ServerKind::Daemon), cache, None);
        Self { connection, instance, remote: Arc::new(remote) }
    }

    /// Brings blobs into the worker's cache. If the daemon lacks some too, the error lists them all.
    pub async fn fetch(&self, blobs: Vec<Digest>) -> Result<(), Error> {
        let transfer = || self.remote.fetch(&self.instance, blobs.clone());
        let missing = retry_through_outage("fetch its inputs", transfer).await?;
        if missing.is_empty() { Ok(()) } else { Err(Error::Missing(missing)) }
    }

    pub async fn upload(&self, blobs: Vec<Digest>) -> Result<(), Error> {
        let transfer = || self.remote.upload_all(&self.instance, &blobs);
        retry_through_outage("upload its outputs", transfer).await
    }
}

//! Moves blobs between a worker's own cache and the daemon's, through an outage of the daemon.

use crate::base::connection::Connection;
use crate::cache::remote::{self, GrpcCache, Remote};
use crate::cache::{Cache, Digest, Instance};
use crate::execution::Error;
use std::sync::Arc;
use std::time::Duration;

/// A transfer is tried again for this long, which lets the daemon restart.
const OUTAGE: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct RemoteCache {
    pub connection: Connection,
    pub instance: Instance,
    remote: Arc<Remote>,
}

async fn persist<T>(what: &str, transfer: impl AsyncFn() -> Result<T, remote::Error>) -> Result<T, Error> {
    let deadline = tokio::time::Instant::now() + OUTAGE;
    loop {
        let explain = |error| format!("the worker cannot {what}: {error}");
        match transfer().await {
            Ok(value) => return Ok(value),
            Err(remote::Error::Own(error)) => return Err((&*error).into()),
            Err(error @ (remote::Error::Refused(_) | remote::Error::Full(_))) => {
                return Err(Error::Exhausted(explain(error)));
            }
            Err(remote::Error::Down(_)) if tokio::time::Instant::now() < deadline => {
                tokio::time::sleep(Duration::from_millis(500)).await
            }
            Err(error) => return Err(Error::Failed(explain(error))),
        }
    }
}

impl RemoteCache {
    pub fn new(connection: Connection, instance: Instance, cache: Arc<Cache>) -> Self {
        Self {
            remote: Remote::grpc(GrpcCache::new(connection.clone(), false), cache, None).into(),
            connection,
            instance,
        }
    }

    /// Fails with all blobs that the daemon lacks too.
    pub async fn fetch(&self, blobs: Vec<Digest>) -> Result<(), Error> {
        let missing =
            persist("fetch its inputs", async || self.remote.fetch(&self.instance, blobs.clone()).await).await?;
        if missing.is_empty() { Ok(()) } else { Err(Error::Missing(missing)) }
    }

    pub async fn upload(&self, blobs: Vec<Digest>) -> Result<(), Error> {
        persist("upload its outputs", async || self.remote.upload_all(&self.instance, &blobs).await).await
    }
}

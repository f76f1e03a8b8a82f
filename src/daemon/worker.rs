//! Wires a worker together, runs it and takes it down.

use super::data_dir::DataDir;
use super::settings::worker::Settings;
use super::{Stop, logs, systemd, with_runtime};
use crate::base::background::blocking;
use crate::base::clock::Clock;
use crate::base::connection::Connection;
use crate::base::memory::Memory;
use crate::cache::{Cache, Instance};
use crate::execution::worker::{RemoteCache, Worker};
use anyhow::{Context, Result, anyhow};
use futures_util::FutureExt;
use std::sync::Arc;

pub fn run(settings: Settings, instance: Instance, connect: impl FnOnce() -> Result<Connection>) -> Result<()> {
    logs::init(&settings.log)?;
    with_runtime(async {
        let (mut stop, data_dir) = (Stop::listen()?, DataDir::open(&settings.data_dir)?);
        let cache = Cache::open(&data_dir.path().join("cache"), &settings.cache, Memory::new(), Clock::system());
        let cache = Arc::new(cache.context("cannot open the cache")?);
        let remote = RemoteCache::new(connect()?, instance, cache.clone());
        let worker =
            Worker::new(cache.clone(), remote, &data_dir.path().join("work"), settings.runner, Clock::system());
        let worker = worker.map_err(|why| anyhow!(why))?;
        tracing::info!(data_dir = %data_dir.path().display(), "ready");
        systemd::ready("Working");
        let outcome = worker.run(stop.signal().map(|()| systemd::stopping())).await;
        blocking(move || cache.close()).await.context("cannot close the cache")?;
        outcome.map_err(|status| anyhow!("the daemon refuses this worker: {}", status.message()))?;
        tracing::info!("stopped");
        Ok(())
    })
}

//! Wires a worker together, runs it and takes it down.

use super::data_dir::DataDir;
use super::runtime::{self, StopSignals};
use super::settings::worker::Settings;
use super::{logs, systemd};
use crate::base::background::blocking;
use crate::base::clock::Clock;
use crate::base::connection::Connection;
use crate::base::memory::Memory;
use crate::cache::{Cache, Instance};
use crate::execution::worker::{RemoteCache, Worker};
use anyhow::{Context, Result, anyhow};
use std::sync::Arc;

/// Runs `buildyard worker` until it is told to stop. `connect` leads to the daemon, and is called inside the runtime.
pub fn run(settings: Settings, instance: Instance, connect: impl FnOnce() -> Result<Connection>) -> Result<()> {
    logs::init(&settings.log)?;
    runtime::block_on(work(settings, instance, connect))
}

async fn work(settings: Settings, instance: Instance, connect: impl FnOnce() -> Result<Connection>) -> Result<()> {
    let mut stop_signals = StopSignals::listen()?;
    let data_dir = DataDir::open(&settings.data_dir)?;
    for warning in &data_dir.warnings {
        tracing::warn!("{warning}");
    }
    let cache = Cache::open(&data_dir.path().join("cache"), &settings.cache, Memory::new(), Clock::system());
    let cache = Arc::new(cache.context("cannot open the cache")?);
    let remote = RemoteCache::new(connect()?, instance, cache.clone());
    let worker = Worker::new(cache.clone(), remote, &data_dir.path().join("work"), settings.runner, Clock::system());
    let worker = worker.map_err(|why| anyhow!(why))?;
    tracing::info!(data_dir = %data_dir.path().display(), "ready");
    systemd::ready("Working");

    let told_to_stop = async {
        stop_signals.recv().await;
        systemd::stopping();
    };
    let outcome = worker.run(told_to_stop).await;
    blocking(move || cache.close()).await.context("cannot close the cache")?;
    outcome.map_err(|status| anyhow!("the daemon refuses this worker: {}", status.message()))?;
    tracing::info!("stopped");
    Ok(())
}

//! The order in which the daemon stops. Each part is stopped before the parts that it writes to.

use super::connections::Connections;
use super::runtime::StopSignals;
use super::systemd;
use crate::api::{Api, Domains};
use crate::base::background::{Supervisor, blocking};
use anyhow::{Context, Result};
use std::sync::Arc;
use std::time::Duration;

/// How long calls in flight may take to finish once the daemon is told to stop.
const GRACE_PERIOD: Duration = Duration::from_secs(10);

/// The parts of a daemon that is serving.
pub struct Running {
    pub api: Arc<Api>,
    pub connections: Connections,
    pub watchdog: Supervisor,
}

impl Running {
    /// Stops the daemon. Another signal cuts the grace period short, but the stores are closed in any case.
    pub async fn shut_down(self, signals: &mut StopSignals) -> Result<()> {
        systemd::stopping();
        tracing::info!("stopping");
        self.end_waiting_calls().await;
        tokio::select! {
            () = self.finish_work_in_flight() => {}
            () = tokio::time::sleep(GRACE_PERIOD) => tracing::warn!("some calls did not finish in time"),
            () = signals.recv() => {}
        }
        self.watchdog.stop();
        let api = self.api.clone();
        blocking(move || close_stores(&api)).await
    }

    /// Step 1: ends the calls and tasks that would otherwise wait for ever.
    async fn end_waiting_calls(&self) {
        self.api.begin_shutdown().await;
        let domains: &Domains = &self.api;
        domains.executions.begin_shutdown();
        domains.queue.begin_shutdown();
        domains.partitions.begin_shutdown();
        domains.targets.begin_shutdown();
    }

    /// Step 2: stops accepting, and waits until the other calls are answered and the results at hand are stored.
    async fn finish_work_in_flight(&self) {
        self.connections.close().await;
        self.api.executions.close().await;
    }
}

/// Step 3: has the writers save what they hold in memory, then closes the log and the cache. It waits for the disk.
fn close_stores(domains: &Domains) -> Result<()> {
    if let Some(upstream) = domains.cache.upstream() {
        upstream.close();
    }
    domains.why.stop();
    domains.history.close();
    let log_closed = domains.store.close();
    let cache_closed = domains.cache.local().close();
    log_closed.context("cannot close the event log")?;
    cache_closed.context("cannot close the cache")
}

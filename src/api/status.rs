//! What the daemon says of itself.

use super::Api;
use crate::base::background::blocking;
use crate::proto::buildyard::{CacheStatus, DaemonStatus};

/// Facts that only the wiring knows.
pub struct About {
    pub data_dir: String,
    pub listen: Vec<String>,
}

impl Api {
    pub(super) async fn status(&self) -> DaemonStatus {
        let history = self.history.clone();
        let history = blocking(move || history.status()).await;
        let (usage, lookups) = (self.cache.usage(), &self.cache.lookups);
        DaemonStatus {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            uptime_seconds: self.started.elapsed().as_secs(),
            data_dir: self.about.data_dir.clone(),
            listen: self.about.listen.clone(),
            cache: Some(CacheStatus {
                max_size_bytes: usage.max_size,
                size_bytes: usage.size,
                entries: usage.entries,
                action_hits: lookups.actions.hits(),
                action_misses: lookups.actions.misses(),
                blob_hits: lookups.blobs.hits(),
                blob_misses: lookups.blobs.misses(),
                value_hits: lookups.values.hits(),
                value_misses: lookups.values.misses(),
                evicted_entries: usage.evicted,
                evicted_recent_entries: usage.evicted_recent,
                damaged_entries: usage.damaged,
            }),
            warnings: [self.cache.warnings(), self.history.warnings(), self.executions.warnings()].concat(),
            execution: Some(self.executions.status()),
            history: Some(history),
        }
    }
}

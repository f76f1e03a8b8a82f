//! What the daemon says of itself.

use super::Api;
use crate::access::Caller;
use crate::base::background::blocking;
use crate::proto::buildyard::{AccessStatus, CacheStatus, DaemonStatus, TargetStatus};
use std::sync::Arc;

/// Facts that only the wiring knows.
pub struct About {
    pub data_dir: String,
    pub listen: Vec<String>,
    pub other_mode_listen: Vec<String>,
    /// Host names that are known to be ours.
    pub names: Vec<String>,
    pub surroundings: Arc<dyn Surroundings>,
}

/// Those of them that change.
pub trait Surroundings: Send + Sync {
    fn warnings(&self) -> Vec<String>;
    fn certificate_names(&self) -> Vec<String>;
}

impl Api {
    pub(super) async fn status(&self, caller: &Caller) -> DaemonStatus {
        let (history, queue, targets) = (self.history.clone(), self.queue.clone(), self.targets.clone());
        let (history, buckets, target_warnings, targets) =
            blocking(move || (history.status(), queue.status(), targets.warnings(), targets.status())).await;
        let (usage, lookups) = (self.cache.local().usage(), &self.cache.local().lookups);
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
            warnings: [
                self.cache.local().warnings(),
                self.history.warnings(),
                self.executions.warnings(),
                self.queue.warnings(),
                target_warnings,
                self.why.warning().into_iter().collect(),
                self.cache.upstream().map(|upstream| upstream.warnings()).unwrap_or_default(),
                self.access.warning().into_iter().collect(),
                self.about.surroundings.warnings(),
                self.tasks.warnings(),
            ]
            .concat(),
            access: Some(AccessStatus {
                caller: caller.name.clone(),
                caller_allow: caller.permissions.names(),
                caller_groups: caller.groups.clone(),
                anonymous_allow: self.access.anonymous().names(),
                tokens: self.access.tokens.count() as u64,
                certificate_names: self.about.surroundings.certificate_names(),
            }),
            execution: Some(self.executions.status()),
            buckets,
            upstream_cache: self.cache.upstream().map(|upstream| upstream.status()),
            upstream_executor: self.executions.executor.as_ref().map(|executor| executor.link.status()),
            postgres: self.history.postgres_status(),
            targets: Some(TargetStatus { other_mode_listen: self.about.other_mode_listen.clone(), ..targets }),
            history: Some(history),
        }
    }
}

//! What the daemon says of itself in `buildyard status`, on its pages and in its metrics.

use super::Api;
use crate::access::Caller;
use crate::base::background::blocking;
use crate::proto::buildyard::{AccessStatus, BucketStatus, CacheStatus, DaemonStatus, HistoryStatus, TargetStatus};
use std::sync::Arc;

/// Facts about the daemon that only its wiring knows.
pub struct About {
    pub data_dir: String,
    pub listen: Vec<String>,
    pub other_mode_listen: Vec<String>,
    /// Host names that are known to be ours.
    pub names: Vec<String>,
    pub surroundings: Arc<dyn Surroundings>,
}

/// The facts that only the wiring knows, and that change while the daemon runs.
pub trait Surroundings: Send + Sync {
    fn warnings(&self) -> Vec<String>;
    fn certificate_names(&self) -> Vec<String>;
}

/// The parts of the status that may wait for the disk, and so are gathered on another thread.
struct DiskStatus {
    history: HistoryStatus,
    buckets: Vec<BucketStatus>,
    target_warnings: Vec<String>,
    targets: TargetStatus,
}

impl Api {
    pub(super) async fn status(&self, caller: &Caller) -> DaemonStatus {
        let DiskStatus { history, buckets, target_warnings, targets } = self.disk_status().await;
        DaemonStatus {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            uptime_seconds: self.started.elapsed().as_secs(),
            data_dir: self.about.data_dir.clone(),
            listen: self.about.listen.clone(),
            cache: Some(self.cache_status()),
            warnings: self.warnings(target_warnings),
            access: Some(self.access_status(caller)),
            execution: Some(self.executions.status()),
            buckets,
            upstream_cache: self.cache.upstream().map(|upstream| upstream.status()),
            upstream_executor: self.executions.executor.as_ref().map(|executor| executor.link.status()),
            postgres: self.history.postgres_status(),
            targets: Some(TargetStatus { other_mode_listen: self.about.other_mode_listen.clone(), ..targets }),
            history: Some(history),
        }
    }

    async fn disk_status(&self) -> DiskStatus {
        let history = self.history.clone();
        let queue = self.queue.clone();
        let targets = self.targets.clone();
        blocking(move || DiskStatus {
            history: history.status(),
            buckets: queue.status(),
            target_warnings: targets.warnings(),
            targets: targets.status(),
        })
        .await
    }

    fn cache_status(&self) -> CacheStatus {
        let usage = self.cache.local().usage();
        let lookups = &self.cache.local().lookups;
        CacheStatus {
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
        }
    }

    fn access_status(&self, caller: &Caller) -> AccessStatus {
        AccessStatus {
            caller: caller.name.clone(),
            caller_allow: caller.permissions.names(),
            caller_groups: caller.groups.clone(),
            anonymous_allow: self.access.anonymous().names(),
            tokens: self.access.tokens.count() as u64,
            certificate_names: self.about.surroundings.certificate_names(),
        }
    }

    /// The warnings of all subsystems.
    fn warnings(&self, target_warnings: Vec<String>) -> Vec<String> {
        let by_subsystem = [
            self.cache.local().warnings(),
            self.history.warnings(),
            self.executions.warnings(),
            self.queue.warnings(),
            self.partitions.warnings(),
            target_warnings,
            self.why.warning().into_iter().collect(),
            self.cache.upstream().map(|upstream| upstream.warnings()).unwrap_or_default(),
            self.access.warning().into_iter().collect(),
            self.about.surroundings.warnings(),
            self.tasks.warnings(),
        ];
        by_subsystem.concat()
    }
}

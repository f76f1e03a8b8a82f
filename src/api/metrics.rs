//! The figures behind `/metrics`.

use super::Api;
use crate::access::Caller;
use crate::proto::buildyard::BucketStatus;
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

/// Values are ours alone, so that no client can make the set grow.
type Labels<const N: usize> = [(&'static str, &'static str); N];

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub struct Metrics {
    requests: Family<Labels<2>, Counter>,
    durations: Family<Labels<1>, Histogram, fn() -> Histogram>,
}

impl Metrics {
    pub fn new() -> Self {
        let histogram: fn() -> Histogram = || Histogram::new(exponential_buckets(0.0001, 4.0, 10));
        Self { requests: Family::default(), durations: Family::new_with_constructor(histogram) }
    }

    pub fn count_request(&self, method: &'static str, code: &'static str, began: Instant) {
        self.requests.get_or_create(&[("method", method), ("code", code)]).inc();
        self.durations.get_or_create(&[("method", method)]).observe(began.elapsed().as_secs_f64());
    }
}

impl Api {
    pub(super) async fn render_metrics(&self, caller: &Caller) -> Result<String, std::fmt::Error> {
        let (status, mut registry) = (self.status(caller).await, Registry::with_prefix("buildyard"));
        let (cache, history) = (status.cache.unwrap_or_default(), status.history.unwrap_or_default());
        let (execution, targets) = (status.execution.unwrap_or_default(), status.targets.unwrap_or_default());
        registry.register("requests", "Requests by how their reply began", self.metrics.requests.clone());
        registry.register("request_duration_seconds", "Time until the reply began", self.metrics.durations.clone());

        let lookups = Family::<Labels<2>, Counter>::default();
        for (kind, hits, misses) in [
            ("action", cache.action_hits, cache.action_misses),
            ("blob", cache.blob_hits, cache.blob_misses),
            ("value", cache.value_hits, cache.value_misses),
        ] {
            lookups.get_or_create(&[("kind", kind), ("outcome", "hit")]).inc_by(hits);
            lookups.get_or_create(&[("kind", kind), ("outcome", "miss")]).inc_by(misses);
        }
        registry.register("cache_lookups", "Lookups of action results, blobs and opaque values", lookups);
        for (name, help, value) in [
            ("cache_evictions", "Entries evicted", cache.evicted_entries),
            ("cache_recent_evictions", "Entries evicted within three hours of use", cache.evicted_recent_entries),
            ("cache_damaged", "Entries found damaged and dropped", cache.damaged_entries),
            ("executions_completed", "Executions that are over", execution.completed),
            ("executions_merged", "Requests that joined an identical execution", execution.merged),
            ("target_hits", "Targets served from the target cache", targets.hits),
            ("target_misses", "Targets asked for that were not in it", targets.misses),
            ("target_analyses", "Starts of the analyser", targets.analyses),
            ("history_logged_actions", "Completed actions logged", history.logged_actions),
            ("history_duplicate_actions", "Completed actions that came again", history.duplicate_actions),
            (
                "history_unusable_actions",
                "Completed actions that were wholly or partly unusable",
                history.unusable_actions,
            ),
            ("history_dropped_traffic", "Records of cache calls that the log could not take", history.dropped_traffic),
        ] {
            registry.register(name, help, ConstCounter::new(value));
        }
        for (name, help, value) in [
            ("cache_size_bytes", "What the cache has on disk", cache.size_bytes),
            ("cache_max_size_bytes", "The setting cache.max_size", cache.max_size_bytes),
            ("cache_entries", "Entries in the cache", cache.entries),
            ("executions_queued", "Executions that wait for a slot or a worker", execution.queued),
            ("executions_running", "Executions in a slot or on a worker", execution.running),
            ("execution_slots", "Slots of this machine", execution.slots.into()),
            (
                "execution_worker_slots",
                "Slots of attached workers",
                execution.workers.iter().map(|it| u64::from(it.slots)).sum(),
            ),
            ("targets_building", "Targets that are being built or wait for it", targets.building),
            ("history_executions", "Executions in the log", history.executions),
            ("history_size_bytes", "What counts against history.max_size", history.size_bytes),
            (
                "history_forward_backlog",
                "Executions that loggers have yet to acknowledge",
                history.forwarding.iter().map(|it| it.backlog).sum(),
            ),
            ("transfer_memory_bytes", "Memory reserved by calls in flight", self.memory.in_use()),
            ("warnings", "Warnings that buildyard status shows", status.warnings.len() as u64),
            ("uptime_seconds", "Time since the start", status.uptime_seconds),
        ] {
            registry.register(name, help, ConstGauge::new(value as i64));
        }
        for (role, upstream) in [("cache", &status.upstream_cache), ("executor", &status.upstream_executor)] {
            if let Some(upstream) = upstream {
                registry.register(
                    format!("upstream_{role}_up"),
                    "Whether it is in use",
                    ConstGauge::new(i64::from(upstream.problem.is_empty())),
                );
                registry.register(
                    format!("upstream_{role}_corrupt"),
                    "Corrupt blobs from it",
                    ConstCounter::new(upstream.corrupt),
                );
            }
        }
        if let Some(upstream) = &status.upstream_cache {
            registry.register("upstream_cache_backlog", "Writes that wait", ConstGauge::new(upstream.backlog as i64));
            for (name, help, value) in [
                ("upstream_cache_hits", "Results that we lacked and it had", upstream.hits),
                ("upstream_cache_misses", "Results that neither had", upstream.misses),
                ("upstream_cache_written", "Writes that have arrived", upstream.written),
                ("upstream_cache_dropped", "Writes that were given up", upstream.dropped),
            ] {
                registry.register(name, help, ConstCounter::new(value));
            }
        }
        if let Some(mirror) = &status.postgres {
            registry.register(
                "history_postgres_backlog",
                "Events that PostgreSQL lacks",
                ConstGauge::new(mirror.backlog as i64),
            );
        }
        register_buckets(&mut registry, status.buckets);
        let mut text = String::new();
        encode(&mut text, &registry)?;
        Ok(text)
    }
}

/// Only an administrator or the settings can make a bucket, and its name needs no escaping.
fn register_buckets(registry: &mut Registry, buckets: Vec<BucketStatus>) {
    type ByBucket<M> = Family<Vec<(&'static str, String)>, M>;
    let (builds, oldest) = (ByBucket::<Gauge>::default(), ByBucket::<Gauge<f64, AtomicU64>>::default());
    let (leases, waited) = (ByBucket::<Counter>::default(), ByBucket::<Counter<f64, AtomicU64>>::default());
    for bucket in buckets {
        let labels = vec![("bucket", bucket.name)];
        for (state, count) in [("waiting", bucket.waiting), ("leased", bucket.leased)] {
            builds.get_or_create(&[&labels[..], &[("state", state.into())]].concat()).set(count as i64);
        }
        oldest.get_or_create(&labels).set(bucket.oldest_wait_ms as f64 / 1000.0);
        leases.get_or_create(&labels).inc_by(bucket.leases);
        waited.get_or_create(&labels).inc_by(bucket.waited_ms as f64 / 1000.0);
    }
    registry.register("queue_builds", "Unfinished builds", builds);
    registry.register("queue_oldest_wait_seconds", "How long the next build has waited", oldest);
    registry.register("queue_leases", "Leases given", leases);
    registry.register("queue_wait_seconds", "How long builds had waited for those leases", waited);
}

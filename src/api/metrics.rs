//! The figures behind `/metrics`. Requests are counted here; all else is read from the daemon's status.

use super::Api;
use crate::access::Caller;
use crate::proto::buildyard::{BucketStatus, CacheStatus, DaemonStatus};
use prometheus_client::encoding::text::encode;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use std::sync::atomic::AtomicU64;
use std::time::Instant;

/// The names and values of a series' labels. The values are ours alone, so that no client can make the set grow.
type Labels<const N: usize> = [(&'static str, &'static str); N];

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The counts and durations of requests.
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
        let status = self.status(caller).await;
        let mut registry = Registry::with_prefix("buildyard");
        registry.register("requests", "Requests by how their reply began", self.metrics.requests.clone());
        registry.register("request_duration_seconds", "Time until the reply began", self.metrics.durations.clone());
        register_lookups(&mut registry, &status.cache.unwrap_or_default());
        register_counters(&mut registry, &status);
        register_gauges(&mut registry, &status, self.memory.in_use());
        register_upstreams(&mut registry, &status);
        if let Some(mirror) = &status.postgres {
            gauge(&mut registry, "history_postgres_backlog", "Events that PostgreSQL lacks", mirror.backlog);
        }
        register_buckets(&mut registry, status.buckets);
        let mut text = String::new();
        encode(&mut text, &registry)?;
        Ok(text)
    }
}

fn counter(registry: &mut Registry, name: &str, help: &str, value: u64) {
    registry.register(name, help, ConstCounter::new(value));
}

fn gauge(registry: &mut Registry, name: &str, help: &str, value: u64) {
    registry.register(name, help, ConstGauge::new(value as i64));
}

fn register_lookups(registry: &mut Registry, cache: &CacheStatus) {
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
}

fn register_counters(registry: &mut Registry, status: &DaemonStatus) {
    let cache = status.cache.unwrap_or_default();
    let execution = status.execution.clone().unwrap_or_default();
    let targets = status.targets.clone().unwrap_or_default();
    let history = status.history.clone().unwrap_or_default();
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
        ("history_unusable_actions", "Completed actions that were wholly or partly unusable", history.unusable_actions),
        ("history_dropped_traffic", "Records of cache calls that the log could not take", history.dropped_traffic),
    ] {
        counter(registry, name, help, value);
    }
}

fn register_gauges(registry: &mut Registry, status: &DaemonStatus, transfer_memory: u64) {
    let cache = status.cache.unwrap_or_default();
    let execution = status.execution.clone().unwrap_or_default();
    let targets = status.targets.clone().unwrap_or_default();
    let history = status.history.clone().unwrap_or_default();
    let worker_slots = execution.workers.iter().map(|worker| u64::from(worker.slots)).sum();
    let forward_backlog = history.forwarding.iter().map(|logger| logger.backlog).sum();
    for (name, help, value) in [
        ("cache_size_bytes", "What the cache has on disk", cache.size_bytes),
        ("cache_max_size_bytes", "The setting cache.max_size", cache.max_size_bytes),
        ("cache_entries", "Entries in the cache", cache.entries),
        ("executions_queued", "Executions that wait for a slot or a worker", execution.queued),
        ("executions_running", "Executions in a slot or on a worker", execution.running),
        ("execution_slots", "Slots of this machine", execution.slots.into()),
        ("execution_worker_slots", "Slots of attached workers", worker_slots),
        ("targets_building", "Targets that are being built or wait for it", targets.building),
        ("history_executions", "Executions in the log", history.executions),
        ("history_size_bytes", "What counts against history.max_size", history.size_bytes),
        ("history_forward_backlog", "Executions that loggers have yet to acknowledge", forward_backlog),
        ("transfer_memory_bytes", "Memory reserved by calls in flight", transfer_memory),
        ("warnings", "Warnings that buildyard status shows", status.warnings.len() as u64),
        ("uptime_seconds", "Time since the start", status.uptime_seconds),
    ] {
        gauge(registry, name, help, value);
    }
}

fn register_upstreams(registry: &mut Registry, status: &DaemonStatus) {
    for (role, upstream) in [("cache", &status.upstream_cache), ("executor", &status.upstream_executor)] {
        let Some(upstream) = upstream else { continue };
        let is_up = upstream.problem.is_empty();
        gauge(registry, &format!("upstream_{role}_up"), "Whether it is in use", is_up.into());
        counter(registry, &format!("upstream_{role}_corrupt"), "Corrupt blobs from it", upstream.corrupt);
    }
    if let Some(upstream) = &status.upstream_cache {
        gauge(registry, "upstream_cache_backlog", "Writes that wait", upstream.backlog);
        counter(registry, "upstream_cache_hits", "Results that we lacked and it had", upstream.hits);
        counter(registry, "upstream_cache_misses", "Results that neither had", upstream.misses);
        counter(registry, "upstream_cache_written", "Writes that have arrived", upstream.written);
        counter(registry, "upstream_cache_dropped", "Writes that were given up", upstream.dropped);
    }
}

/// Registers the figures of the queue's buckets. A bucket's name is safe as a label: only an administrator or the
/// settings can make one, and it needs no escaping.
fn register_buckets(registry: &mut Registry, buckets: Vec<BucketStatus>) {
    type ByBucket<M> = Family<Vec<(&'static str, String)>, M>;
    let builds = ByBucket::<Gauge>::default();
    let oldest_wait = ByBucket::<Gauge<f64, AtomicU64>>::default();
    let leases = ByBucket::<Counter>::default();
    let total_wait = ByBucket::<Counter<f64, AtomicU64>>::default();
    for bucket in buckets {
        for (state, count) in [("waiting", bucket.waiting), ("leased", bucket.leased)] {
            let labels = vec![("bucket", bucket.name.clone()), ("state", state.into())];
            builds.get_or_create(&labels).set(count as i64);
        }
        let labels = vec![("bucket", bucket.name)];
        oldest_wait.get_or_create(&labels).set(bucket.oldest_wait_ms as f64 / 1000.0);
        leases.get_or_create(&labels).inc_by(bucket.leases);
        total_wait.get_or_create(&labels).inc_by(bucket.waited_ms as f64 / 1000.0);
    }
    registry.register("queue_builds", "Unfinished builds", builds);
    registry.register("queue_oldest_wait_seconds", "How long the next build has waited", oldest_wait);
    registry.register("queue_leases", "Leases given", leases);
    registry.register("queue_wait_seconds", "How long builds had waited for those leases", total_wait);
}

//! `status`: how the daemon is doing, with one labelled line for each fact.

use super::client::ClientFlags;
use super::output::{print, print_json};
use crate::base::size::Size;
use crate::base::text::printable;
use crate::proto::buildyard::DaemonStatus;
use anyhow::Result;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    client_flags: ClientFlags,
}

pub async fn run(Arguments { client_flags }: Arguments) -> Result<()> {
    let status = client_flags.status().await?;
    if client_flags.json {
        return print_json(&status);
    }
    let mut report = StatusReport::default();
    report.add_daemon(&status);
    report.add_cache(&status);
    report.add_history(&status);
    report.add_execution(&status);
    report.add_targets(&status);
    report.add_buckets(&status);
    report.add_access(&status);
    report.add_other_servers(&status);
    for warning in status.warnings {
        report.add("Warning", warning);
    }
    print(&report.text)
}

#[derive(Default)]
struct StatusReport {
    text: String,
}

impl StatusReport {
    fn add(&mut self, label: &str, text: String) {
        self.text += &format!("{label:<11}{}\n", printable(&text));
    }

    fn add_daemon(&mut self, status: &DaemonStatus) {
        let uptime = uptime(status.uptime_seconds);
        self.add("Daemon", format!("buildyard {}, pid {}, up {uptime}", status.version, status.pid));
        self.add("Listening", status.listen.join(", "));
        self.add("Data", status.data_dir.clone());
    }

    fn add_cache(&mut self, status: &DaemonStatus) {
        let cache = status.cache.unwrap_or_default();
        let usage = format!("{} of {}", Size(cache.size_bytes), Size(cache.max_size_bytes));
        self.add("Cache", format!("{usage}, {} entries", cache.entries));
        self.add("Actions", hit_rate(cache.action_hits, cache.action_misses));
        self.add("Blobs", hit_rate(cache.blob_hits, cache.blob_misses));
        self.add("Values", hit_rate(cache.value_hits, cache.value_misses));
        self.add("Evicted", format!("{} entries", cache.evicted_entries));
    }

    fn add_history(&mut self, status: &DaemonStatus) {
        let history = status.history.clone().unwrap_or_default();
        let usage = format!("{} of {}", Size(history.size_bytes), Size(history.max_size_bytes));
        self.add("History", format!("{usage}, {} executions", history.executions));
        let passed_over = format!("{} repeated, {} unusable", history.duplicate_actions, history.unusable_actions);
        self.add("Logged", format!("{} actions, {passed_over}", history.logged_actions));
    }

    fn add_execution(&mut self, status: &DaemonStatus) {
        let execution = status.execution.clone().unwrap_or_default();
        self.add("Slots", format!("{} ({})", execution.slots, execution.sandbox));
        let in_flight = format!("{} queued, {} running", execution.queued, execution.running);
        self.add("Executions", format!("{in_flight}, {} completed", execution.completed));
        for worker in execution.workers {
            let load = format!("{} of {} slots busy", worker.running, worker.slots);
            self.add("Worker", format!("{}, {load}, {}", worker.name, worker.platform.join(" ")));
        }
    }

    fn add_targets(&mut self, status: &DaemonStatus) {
        let targets = status.targets.clone().unwrap_or_default();
        let analyser = if targets.analyser.is_empty() { "no justbuild is installed" } else { &targets.analyser };
        self.add("Targets", format!("{}; {} mode, {analyser}", hit_rate(targets.hits, targets.misses), targets.mode));
    }

    fn add_buckets(&mut self, status: &DaemonStatus) {
        for bucket in &status.buckets {
            let paused = if bucket.is_paused { ", paused" } else { "" };
            let builds = format!("{} waiting, {} leased", bucket.waiting, bucket.leased);
            self.add("Bucket", format!("{}, {builds}{paused}", bucket.name));
        }
    }

    fn add_access(&mut self, status: &DaemonStatus) {
        let access = status.access.clone().unwrap_or_default();
        let list = |names: &[String]| if names.is_empty() { "nothing".into() } else { names.join(", ") };
        let anonymous = list(&access.anonymous_allow);
        self.add("Access", format!("{} tokens; anonymous callers may {anonymous}", access.tokens));
        self.add("You", format!("{}, with {}", access.caller, list(&access.caller_allow)));
    }

    /// Adds the loggers, the upstreams and the PostgreSQL mirror.
    fn add_other_servers(&mut self, status: &DaemonStatus) {
        for logger in status.history.iter().flat_map(|history| &history.forwarding) {
            self.add("Forwarding", format!("{}, {} waiting", logger.address, logger.backlog));
        }
        let state = |problem: &str| if problem.is_empty() { "in use" } else { "not in use" };
        if let Some(upstream) = &status.upstream_cache {
            let reads = format!("{}, {} corrupt", hit_rate(upstream.hits, upstream.misses), upstream.corrupt);
            let writes = if upstream.read_only {
                "read-only".into()
            } else {
                format!("{} written, {} waiting, {} dropped", upstream.written, upstream.backlog, upstream.dropped)
            };
            self.add("Upstream", format!("{}, {}; {reads}; {writes}", upstream.address, state(&upstream.problem)));
        }
        if let Some(executor) = &status.upstream_executor {
            self.add("Executor", format!("{}, {}", executor.address, state(&executor.problem)));
        }
        if let Some(mirror) = &status.postgres {
            self.add("PostgreSQL", format!("as {}, {} events waiting", mirror.daemon, mirror.backlog));
        }
    }
}

fn hit_rate(hits: u64, misses: u64) -> String {
    match (hits * 100).checked_div(hits + misses) {
        Some(percent) => format!("{hits} hits, {misses} misses ({percent}% hits)"),
        None => format!("{hits} hits, {misses} misses"),
    }
}

fn uptime(seconds: u64) -> String {
    match seconds {
        ..60 => format!("{seconds}s"),
        60..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        3600..86400 => format!("{}h {}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{}d {}h", seconds / 86400, seconds / 3600 % 24),
    }
}

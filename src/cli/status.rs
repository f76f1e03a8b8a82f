use super::client::Target;
use super::{print, print_json};
use crate::base::size::Size;
use crate::base::text::printable;
use anyhow::Result;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    target: Target,
}

pub async fn run(Arguments { target }: Arguments) -> Result<()> {
    let status = target.status().await?;
    if target.json {
        return print_json(&status);
    }
    let (cache, history) = (status.cache.unwrap_or_default(), status.history.unwrap_or_default());
    let mut rows = vec![
        ("Daemon", format!("buildyard {}, pid {}, up {}", status.version, status.pid, uptime(status.uptime_seconds))),
        ("Listening", status.listen.join(", ")),
        ("Data", status.data_dir),
        ("Cache", format!("{} of {}, {} entries", Size(cache.size_bytes), Size(cache.max_size_bytes), cache.entries)),
        ("Actions", hit_rate(cache.action_hits, cache.action_misses)),
        ("Blobs", hit_rate(cache.blob_hits, cache.blob_misses)),
        ("Values", hit_rate(cache.value_hits, cache.value_misses)),
        ("Evicted", format!("{} entries", cache.evicted_entries)),
        (
            "History",
            format!(
                "{} of {}, {} executions",
                Size(history.size_bytes),
                Size(history.max_size_bytes),
                history.executions
            ),
        ),
        (
            "Logged",
            format!(
                "{} actions, {} repeated, {} unusable",
                history.logged_actions, history.duplicate_actions, history.unusable_actions
            ),
        ),
    ];
    let execution = status.execution.unwrap_or_default();
    rows.push(("Slots", format!("{} ({})", execution.slots, execution.sandbox)));
    rows.push((
        "Executions",
        format!("{} queued, {} running, {} completed", execution.queued, execution.running, execution.completed),
    ));
    rows.extend(execution.workers.iter().map(|it| {
        ("Worker", format!("{}, {} of {} slots busy, {}", it.name, it.running, it.slots, it.platform.join(" ")))
    }));
    let targets = status.targets.unwrap_or_default();
    let analyser = if targets.analyser.is_empty() { "no justbuild is installed" } else { &targets.analyser };
    rows.push(("Targets", format!("{}; {} mode, {analyser}", hit_rate(targets.hits, targets.misses), targets.mode)));
    rows.extend(status.buckets.iter().map(|it| {
        (
            "Bucket",
            format!(
                "{}, {} waiting, {} leased{}",
                it.name,
                it.waiting,
                it.leased,
                if it.is_paused { ", paused" } else { "" }
            ),
        )
    }));
    let access = status.access.unwrap_or_default();
    let list = |names: &[String]| if names.is_empty() { "nothing".into() } else { names.join(", ") };
    rows.push(("Access", format!("{} tokens; anonymous callers may {}", access.tokens, list(&access.anonymous_allow))));
    rows.push(("You", format!("{}, with {}", access.caller, list(&access.caller_allow))));
    rows.extend(history.forwarding.iter().map(|to| ("Forwarding", format!("{}, {} waiting", to.address, to.backlog))));
    let state = |problem: &str| if problem.is_empty() { "in use" } else { "not in use" };
    rows.extend(status.upstream_cache.map(|it| {
        let writes = if it.read_only {
            "read-only".into()
        } else {
            format!("{} written, {} waiting, {} dropped", it.written, it.backlog, it.dropped)
        };
        (
            "Upstream",
            format!(
                "{}, {}; {}, {} corrupt; {writes}",
                it.address,
                state(&it.problem),
                hit_rate(it.hits, it.misses),
                it.corrupt
            ),
        )
    }));
    rows.extend(status.upstream_executor.map(|it| ("Executor", format!("{}, {}", it.address, state(&it.problem)))));
    rows.extend(status.postgres.map(|it| ("PostgreSQL", format!("as {}, {} events waiting", it.daemon, it.backlog))));
    rows.extend(status.warnings.into_iter().map(|warning| ("Warning", warning)));
    print(&rows.iter().map(|(label, text)| format!("{label:<11}{}\n", printable(text))).collect::<String>())
}

fn hit_rate(hits: u64, misses: u64) -> String {
    let rate = (hits * 100).checked_div(hits + misses).map_or(String::new(), |percent| format!(" ({percent}% hits)"));
    format!("{hits} hits, {misses} misses{rate}")
}

fn uptime(seconds: u64) -> String {
    match seconds {
        ..60 => format!("{seconds}s"),
        60..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        3600..86400 => format!("{}h {}m", seconds / 3600, seconds / 60 % 60),
        _ => format!("{}d {}h", seconds / 86400, seconds / 3600 % 24),
    }
}

//! The daemon's status: the cache, the target cache, the executions, the history and the workers.

use super::format::{self, count};
use super::layout::Section;
use super::widgets::{self, fact};
use super::{Page, PageRequest, PageResult};
use crate::base::size::Size;
use crate::insight::{HitCounts, WorkerLoad, worker_loads};
use crate::proto::buildyard::{CacheStatus, DaemonStatus, ExecutionStatus, HistoryStatus, TargetStatus};
use maud::{Markup, html};

pub async fn page(request: &PageRequest) -> PageResult {
    let status = request.api.status(&request.caller).await;
    let byline = byline(&status);
    let execution = status.execution.unwrap_or_default();
    let content = html! {
        h1 { "System" }
        (byline)
        @for warning in &status.warnings { p.notice { (widgets::sentence(warning)) } }
        div.columns {
            (cache_card(&status.cache.unwrap_or_default()))
            (target_cache_card(&status.targets.unwrap_or_default()))
            (executions_card(&execution))
            (history_card(&status.history.unwrap_or_default()))
        }
        (workers_card(&worker_loads(&execution)))
    };
    Ok(Page::new("System", Section::SYSTEM, content).into())
}

fn byline(status: &DaemonStatus) -> Markup {
    html! {
        p.byline {
            span { "buildyard " (status.version) }
            span { "up " (format::duration(status.uptime_seconds as f64)) }
            span.mono { (status.listen.join(", ")) }
            a href="/ui/setup" { "Set up a client" }
            span { "Counts run from the start" }
        }
    }
}

fn cache_card(cache: &CacheStatus) -> Markup {
    let evicted = html! {
        (count(cache.evicted_entries))
        span.faint { " (" (count(cache.evicted_recent_entries)) " within three hours of use)" }
    };
    let facts = [
        fact("Size", size_meter(cache.size_bytes, cache.max_size_bytes)),
        fact("Entries", count(cache.entries)),
        fact("Action hits", hit_rate(HitCounts { hits: cache.action_hits, misses: cache.action_misses })),
        fact("Blob hits", hit_rate(HitCounts { hits: cache.blob_hits, misses: cache.blob_misses })),
        fact("Value hits", hit_rate(HitCounts { hits: cache.value_hits, misses: cache.value_misses })),
        fact("Evicted", evicted),
        fact("Damaged", count(cache.damaged_entries)),
    ];
    widgets::card("Cache", widgets::facts(facts))
}

fn target_cache_card(targets: &TargetStatus) -> Markup {
    let analyser = if targets.analyser.is_empty() { "no justbuild is installed" } else { &targets.analyser };
    let facts = [
        fact("Hits", hit_rate(HitCounts { hits: targets.hits, misses: targets.misses })),
        fact("Analyses", count(targets.analyses)),
        fact("Building", count(targets.building)),
        fact("Mode", &targets.mode),
        fact("Analyser", analyser),
    ];
    widgets::card("Target cache", widgets::facts(facts))
}

fn executions_card(execution: &ExecutionStatus) -> Markup {
    let facts = [
        fact("Queued", count(execution.queued)),
        fact("Running", count(execution.running)),
        fact("Completed", count(execution.completed)),
        fact("Joined another", count(execution.merged)),
    ];
    widgets::card("Executions", widgets::facts(facts))
}

fn history_card(history: &HistoryStatus) -> Markup {
    let facts = [
        fact("Size", size_meter(history.size_bytes, history.max_size_bytes)),
        fact("Events", count(history.events)),
        fact("Executions", count(history.executions)),
    ];
    widgets::card("History", widgets::facts(facts))
}

fn workers_card(workers: &[WorkerLoad]) -> Markup {
    let content = if workers.is_empty() {
        widgets::empty_state("There are no slots and no workers.")
    } else {
        widgets::table(&["Name", "#Running", "#Slots", "Offers"], workers.iter().map(worker_row))
    };
    widgets::card("Workers", content)
}

fn worker_row(worker: &WorkerLoad) -> Markup {
    html! {
        tr {
            td { (worker.name) }
            td.number { (worker.running) }
            td.number { (worker.slots) }
            td.wide { (worker.offers) }
        }
    }
}

fn hit_rate(counts: HitCounts) -> Markup {
    html! {
        (format::hit_rate(counts))
        @if counts.lookups() > 0 { span.faint { " (" (count(counts.hits)) " of " (count(counts.lookups())) ")" } }
    }
}

fn size_meter(bytes: u64, max_bytes: u64) -> Markup {
    html! { meter value=(bytes) max=(max_bytes) aria-hidden="true" {} " " (Size(bytes)) " of " (Size(max_bytes)) }
}

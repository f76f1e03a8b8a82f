//! The cache, the target cache and the workers.

use super::show::{self, count};
use super::{Page, Shown, Visit};
use crate::base::size::Size;
use maud::{Markup, html};

fn lookups(hits: u64, misses: u64) -> Markup {
    html! { (show::hit_rate(hits, misses)) @if hits + misses > 0 { span.faint { " (" (count(hits)) " of " (count(hits + misses)) ")" } } }
}

fn fill(size: u64, most: u64) -> Markup {
    html! { meter value=(size) max=(most) aria-hidden="true" {} " " (Size(size)) " of " (Size(most)) }
}

pub async fn show(visit: &Visit) -> Shown {
    let status = visit.api.status(&visit.caller).await;
    let (cache, targets) = (status.cache.unwrap_or_default(), status.targets.unwrap_or_default());
    let (execution, history) = (status.execution.unwrap_or_default(), status.history.unwrap_or_default());
    let number = |number| html! { (count(number)) };
    let workers = html! {
        @if execution.slots > 0 {
            @let attached: u64 = execution.workers.iter().map(|it| u64::from(it.running)).sum();
            tr { td { "this machine" } td.number { (execution.running.saturating_sub(attached)) } td.number { (execution.slots) } td.wide { (execution.sandbox) } }
        }
        @for it in &execution.workers { tr { td { (it.name) } td.number { (it.running) } td.number { (it.slots) } td.wide { (it.platform.join(" ")) } } }
    };
    let content = html! {
        h1 { "System" }
        p.byline {
            span { "buildyard " (status.version) } span { "up " (show::duration(status.uptime_seconds as f64)) }
            span.mono { (status.listen.join(", ")) } a href="/ui/setup" { "Set up a client" } span { "Counts run from the start" }
        }
        @for warning in &status.warnings { p.notice { (show::sentence(warning)) } }
        div.columns {
            section.card { h2 { "Cache" } (show::facts([
                ("Size", fill(cache.size_bytes, cache.max_size_bytes)),
                ("Entries", number(cache.entries)),
                ("Action hits", lookups(cache.action_hits, cache.action_misses)),
                ("Blob hits", lookups(cache.blob_hits, cache.blob_misses)),
                ("Value hits", lookups(cache.value_hits, cache.value_misses)),
                ("Evicted", html! { (count(cache.evicted_entries)) span.faint { " (" (count(cache.evicted_recent_entries)) " within three hours of use)" } }),
                ("Damaged", number(cache.damaged_entries)),
            ])) }
            section.card { h2 { "Target cache" } (show::facts([
                ("Hits", lookups(targets.hits, targets.misses)),
                ("Analyses", number(targets.analyses)),
                ("Building", number(targets.building)),
                ("Mode", html! { (targets.mode) }),
                ("Analyser", html! { @if targets.analyser.is_empty() { "no justbuild is installed" } (targets.analyser) }),
            ])) }
            section.card { h2 { "Executions" } (show::facts([
                ("Queued", number(execution.queued)),
                ("Running", number(execution.running)),
                ("Completed", number(execution.completed)),
                ("Joined another", number(execution.merged)),
            ])) }
            section.card { h2 { "History" } (show::facts([
                ("Size", fill(history.size_bytes, history.max_size_bytes)),
                ("Events", number(history.events)),
                ("Executions", number(history.executions)),
            ])) }
        }
        section.card {
            h2 { "Workers" }
            @if workers.0.is_empty() { (show::nothing("There are no slots and no workers.")) }
            @else { (show::table(&["Name", "#Running", "#Slots", "Offers"], workers)) }
        }
    };
    Ok(Page::new("System", "system", content).into())
}

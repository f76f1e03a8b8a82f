//! A build's first tab: its headline figures, its failures, and a card from each of several other tabs.

use super::{log, log_link, misses, tab_link, timeline};
use crate::api::web::{PageRequest, format, widgets};
use crate::base::terminal;
use crate::insight::{Build, Cost, Error, Failure, FailureKind, TestCounts, Window};
use maud::{Markup, html};

const MAX_FAILURES: u64 = 10;
const MAX_MESSAGE_CHARACTERS: usize = 400;

pub async fn tab(request: &PageRequest, build: &Build) -> Result<Markup, Error> {
    let insight = request.insight();
    let (costs, timeline, misses, tests, console, failures) = tokio::try_join!(
        insight.costs(build),
        insight.timeline(build),
        insight.misses(build, None, misses::OVERVIEW_WINDOW),
        insight.test_counts(build),
        insight.console_tail(build, log::MAX_OVERVIEW_BYTES),
        insight.failures(build, Window::first(MAX_FAILURES)),
    )?;
    Ok(html! {
        div.figures {
            (widgets::figure("Duration", format::duration(build.duration_seconds), &build.exit_name))
            (hit_rate_figure(build))
            (widgets::figure("Executed here", format::count(build.executions), "actions"))
            (cost_figure(&costs))
            @if tests.runs > 0 { (tests_figure(build, &tests)) }
        }
        @if !failures.items.is_empty() { (failures_card(&failures.items)) }
        @if !misses.groups.items.is_empty() { (misses::overview_card(build, &misses)) }
        @if let Some(timeline) = &timeline { (timeline::card(build, timeline)) }
        @if !console.text.is_empty() { (log::overview_card(build, &console)) }
    })
}

fn hit_rate_figure(build: &Build) -> Markup {
    let remark = format!("{} of {} lookups", format::count(build.cache.hits), format::count(build.cache.lookups()));
    widgets::figure("Cache hits", format::hit_rate(build.cache), remark)
}

fn cost_figure(costs: &[Cost]) -> Markup {
    if costs.is_empty() {
        return widgets::figure("Cost", "–", "nothing had a price");
    }
    let spent: Vec<_> = costs.iter().map(|cost| format::money(cost.spent, &cost.currency)).collect();
    let avoided: Vec<_> = costs.iter().map(|cost| format::money(cost.avoided, &cost.currency)).collect();
    widgets::figure("Cost", spent.join(" + "), format!("{} avoided", avoided.join(" + ")))
}

fn tests_figure(build: &Build, tests: &TestCounts) -> Markup {
    let value = html! { a.plain href=(tab_link(build, "tests")) { (tests.passed) " of " (tests.runs) } };
    widgets::figure("Tests", value, "runs passed")
}

fn failures_card(failures: &[Failure]) -> Markup {
    widgets::card("Failures", html! { @for failure in failures { (failure_entry(failure)) } })
}

fn failure_entry(failure: &Failure) -> Markup {
    let kind = match &failure.kind {
        FailureKind::Action { mnemonic } => mnemonic.clone(),
        FailureKind::Test { status } => format!("test {status}"),
    };
    let message: String = terminal::plain(&failure.message).chars().take(MAX_MESSAGE_CHARACTERS).collect();
    html! {
        div.cause {
            (widgets::badge("failed"))
            div {
                ul { li {
                    strong { (failure.label) }
                    span.faint { (kind) }
                    @if let Some(log) = failure.log { (log_link(log, &failure.label)) }
                } }
                @if !failure.message.is_empty() { p.faint { (message) } }
            }
        }
    }
}

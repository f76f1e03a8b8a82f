//! Why a build missed the cache.

use super::tab_link;
use crate::api::web::link::Link;
use crate::api::web::request::ROWS_PER_PAGE;
use crate::api::web::{PageRequest, format, widgets};
use crate::base::text::counted;
use crate::insight::{Build, Error, MissGroup, MissReport, Window};
use crate::proto::buildyard::Miss;
use maud::{Markup, html};

/// The misses from which the overview takes its groups: those of the tab's first page.
pub const OVERVIEW_WINDOW: Window = Window::first(ROWS_PER_PAGE);
const MAX_OVERVIEW_GROUPS: usize = 4;
const MAX_OVERVIEW_MISSES_PER_GROUP: usize = 3;

/// The root causes or, with the parameter `after`, the misses that follow from the miss of that number.
pub async fn tab(request: &PageRequest, build: &Build) -> Result<Markup, Error> {
    let root = Some(request.number("after")).filter(|&number| number > 0);
    let report = request.insight().misses(build, root, request.window()).await?;
    if report.root_causes.is_empty() {
        return Ok(widgets::empty_state(if build.cache.misses == 0 {
            "No action missed the cache."
        } else {
            "The notes on these misses are no longer kept."
        }));
    }
    Ok(html! {
        section.card {
            div.heading {
                @if root.is_none() {
                    h2 { "Root causes" }
                    span.faint { (cause_counts(&report)) }
                } @else {
                    h2 { "Misses that only follow from another" }
                    a href=(tab_link(build, "misses")) { "Back to the root causes" }
                }
            }
            @for group in &report.groups.items { (group_entry(build, group, usize::MAX)) }
        }
        (widgets::pager(request, report.groups.next_offset))
    })
}

pub fn overview_card(build: &Build, report: &MissReport) -> Markup {
    html! {
        section.card {
            div.heading {
                h2 { "Why it missed the cache" }
                a href=(tab_link(build, "misses")) { (cause_counts(report)) }
            }
            @for group in report.groups.items.iter().take(MAX_OVERVIEW_GROUPS) {
                (group_entry(build, group, MAX_OVERVIEW_MISSES_PER_GROUP))
            }
        }
    }
}

/// For example "2 changed, 1 evicted, 40 following from those".
fn cause_counts(report: &MissReport) -> String {
    let mut parts = Vec::new();
    for root in &report.root_causes {
        parts.push(format!("{} {}", format::count(root.count), root.cause));
    }
    if report.followers > 0 {
        parts.push(format!("{} following from those", format::count(report.followers)));
    }
    parts.join(", ")
}

fn group_entry(build: &Build, group: &MissGroup, max_misses: usize) -> Markup {
    html! {
        div.cause {
            (widgets::badge(&group.cause))
            div {
                @for reason in &group.reasons { p { (widgets::sentence(reason)) } }
                ul {
                    @for (index, miss) in group.misses.iter().enumerate().take(max_misses) {
                        @let is_repeated = index > 0 && group.misses[index - 1].compared_with == miss.compared_with;
                        li {
                            (miss_description(build, miss))
                            @if !is_repeated { (baseline_link(&miss.compared_with)) }
                        }
                    }
                    @if group.misses.len() > max_misses { li { a href=(tab_link(build, "misses")) { "and more" } } }
                }
            }
        }
    }
}

fn miss_description(build: &Build, miss: &Miss) -> Markup {
    let name = if miss.target.is_empty() { &miss.action } else { &miss.target };
    let output_file_name = miss.output.rsplit('/').next().unwrap_or_default();
    html! {
        @if miss.action.is_empty() { (name) } @else { a href=(action_link(build, miss)) { (name) } }
        span.faint { (miss.mnemonic) }
        span.faint.mono title=(miss.output) { (output_file_name) }
        @if miss.followers > 0 {
            a href=(tab_link(build, "misses").with("after", miss.number)) {
                (counted(miss.followers, "more action")) " followed"
            }
        }
    }
}

fn action_link(build: &Build, miss: &Miss) -> Link {
    Link::digest("actions", &miss.action)
        .with("instance", &miss.instance_name)
        .with("invocation", &build.id)
        .with("target", &miss.target)
        .with("mnemonic", &miss.mnemonic)
}

/// A link to the build with whose action a miss was compared, if there was one.
fn baseline_link(invocation_id: &str) -> Markup {
    html! {
        @if !invocation_id.is_empty() {
            a.faint href=(Link::invocation(invocation_id)) { "compared with " (format::short_id(invocation_id)) }
        }
    }
}

//! One build's page: a header, and a tab for each kind of thing that the build did.
//!
//! This file has the header and the table of tabs. Each other file has one tab, and the card that the overview shows
//! of the same subject; `timeline` is only such a card.

mod details;
mod executions;
mod log;
mod lookups;
mod misses;
mod overview;
mod targets;
mod test_runs;
mod timeline;

use super::layout::Section;
use super::link::Link;
use super::{Page, PageReply, PageRequest, PageResult, response, widgets};
use crate::base::text::quote;
use crate::cache::Digest;
use crate::insight::{Build, BuildStatus};
use http::StatusCode;
use maud::{Markup, html};
use tonic::Status;

struct Tab {
    /// The last segment of the tab's path. The overview has none.
    path: &'static str,
    name: &'static str,
}

const TABS: [Tab; 8] = [
    Tab { path: "", name: "Overview" },
    Tab { path: "misses", name: "Misses" },
    Tab { path: "actions", name: "Executions" },
    Tab { path: "lookups", name: "Lookups" },
    Tab { path: "targets", name: "Targets" },
    Tab { path: "tests", name: "Tests" },
    Tab { path: "log", name: "Log" },
    Tab { path: "details", name: "Details" },
];

pub async fn page(request: &PageRequest, id: &str, tab: &str) -> PageResult {
    let build = request.insight().build(id).await?;
    let tab_content = match tab {
        "" => overview::tab(request, &build).await?,
        "misses" => misses::tab(request, &build).await?,
        "actions" => executions::tab(request, &build).await?,
        "lookups" => lookups::tab(request, &build).await?,
        "targets" => targets::tab(request, &build).await?,
        "tests" => test_runs::tab(request, &build).await?,
        "log" => log::tab(request, &build).await?,
        "details" => details::tab(request, &build).await?,
        "log.txt" => {
            let text = request.insight().plain_console(&build).await?;
            return Ok(PageReply::Response(response::plain_text(StatusCode::OK, text)));
        }
        _ => return Err(Status::not_found(format!("an invocation has no part {}", quote(tab)))),
    };
    let content = html! {
        (header(&build))
        (tab_bar(&build, tab))
        (tab_content)
    };
    Ok(Page { is_live: build.may_change(), ..Page::new(build.title(), Section::BUILDS, content) }.into())
}

fn header(build: &Build) -> Markup {
    html! {
        div.title {
            h1 { (build.title()) }
            (widgets::badge(build.status.name()))
        }
        p.byline {
            @if !build.user.is_empty() { a href=(Link::builds().with("user", &build.user)) { (build.user) } }
            @if !build.host.is_empty() { a href=(Link::builds().with("host", &build.host)) { (build.host) } }
            (widgets::time(&build.started_at))
            span.mono { (build.id) }
            @if !build.correlated_id.is_empty() {
                a href=(Link::builds().with("correlated", &build.correlated_id)) { "Correlated builds" }
            }
            @if let Some(id) = build.queued_build_id() { a href=(Link::queued_build(id)) { "Queued build " (id) } }
        }
        @if build.status == BuildStatus::Disconnected {
            p.notice { "Its client went away before the build had ended. If it comes back, this page goes on." }
        }
        @if !build.failure_message.is_empty() { p.notice.bad { (build.failure_message) } }
    }
}

fn tab_bar(build: &Build, current: &str) -> Markup {
    html! {
        nav.tabs aria-label="Parts of the invocation" {
            @for Tab { path, name } in TABS {
                a href=(tab_link(build, path)) aria-current=[widgets::aria_current(path, current)] { (name) }
            }
        }
    }
}

fn tab_link(build: &Build, path: &str) -> Link {
    if path.is_empty() { Link::invocation(&build.id) } else { Link::to(&["invocations", &build.id, path]) }
}

/// A link to the log of a test or a failed action.
fn log_link(log: Digest, label: &str) -> Markup {
    html! { a href=(Link::text(log, label)) { "Log" } }
}

/// What a tab says in place of something that build events tell: that there is none, or how to get it.
fn absence_note(build: &Build, subject: &str) -> Markup {
    if build.has_events() {
        return widgets::empty_state(&format!("This build has no {subject}."));
    }
    html! {
        p.nothing {
            "Bazel tells its " (subject) " only with " code { "--bes_backend" } ". "
            a href="/ui/setup" { "Set that up" } "."
        }
    }
}

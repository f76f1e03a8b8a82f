//! The list of builds.

use super::layout::Section;
use super::link::Link;
use super::{Page, PageRequest, PageResult, format, setup, widgets};
use crate::insight::{Build, BuildFilter, BuildList, BuildStatus};
use maud::{Markup, html};

pub const BUILDS_PER_PAGE: usize = 50;

pub async fn list_page(request: &PageRequest) -> PageResult {
    let list = match filter(request) {
        Some(filter) => request.insight().builds(filter, BUILDS_PER_PAGE).await?,
        None => BuildList::default(),
    };
    let is_unfiltered = !request.has_parameters();
    let content = if list.builds.is_empty() && is_unfiltered {
        html! {
            h1 { "No builds yet" }
            (setup::instructions(request))
        }
    } else {
        html! {
            h1 { "Builds" }
            (filter_form(request))
            (results(request, &list))
        }
    };
    let is_live = is_unfiltered || list.builds.iter().any(|build| build.status == BuildStatus::Running);
    Ok(Page { is_live, ..Page::new("Builds", Section::BUILDS, content) }.into())
}

/// The filter that the parameters give. `None` if they name a status that no build can have.
fn filter(request: &PageRequest) -> Option<BuildFilter> {
    let trimmed = |name: &str| request.parameter(name).trim().to_owned();
    let status = match request.parameter("status").trim() {
        "" => None,
        name => Some(BuildStatus::from_name(name)?),
    };
    let scopes = request.insight().filter_scopes().into_iter();
    Some(BuildFilter {
        user: trimmed("user"),
        host: trimmed("host"),
        status,
        correlated_id: trimmed("correlated"),
        scopes: scopes.map(|scope| (scope.into(), trimmed(&scope_parameter(scope)))).collect(),
        before: request.parameter("before").parse().ok(),
    })
}

fn scope_parameter(scope: &str) -> String {
    format!("scope.{scope}")
}

fn filter_form(request: &PageRequest) -> Markup {
    html! {
        form.filters action="/ui/builds" {
            (widgets::text_field(request, "user", "User"))
            (widgets::text_field(request, "host", "Host"))
            @for scope in request.insight().filter_scopes() {
                (widgets::text_field(request, &scope_parameter(scope), scope))
            }
            (widgets::choice(request, "status", "Status", &BuildStatus::ALL.map(BuildStatus::name)))
            (widgets::text_field(request, "correlated", "Correlated id"))
            button { "Filter" }
            @if request.has_parameters() { a href="/ui/builds" { "Clear" } }
        }
    }
}

fn results(request: &PageRequest, list: &BuildList) -> Markup {
    let cursor = list.next.map(|next| next.to_string()).unwrap_or_default();
    html! {
        @if !list.builds.is_empty() {
            (table(&list.builds))
        } @else if list.next.is_some() {
            (widgets::empty_state("None of the 10,000 builds that were searched matches. Older ones may."))
        } @else {
            (widgets::empty_state("No build matches."))
        }
        (widgets::cursor_pager(request, "before", &cursor, "Older"))
    }
}

/// A table of builds, in which those of one correlated id stand together, where the first of them does.
pub fn table(builds: &[Build]) -> Markup {
    let headings = ["Status", "Build", "User", "Host", "Started", "#Duration", "#Cache hits", "#Executed"];
    widgets::table(&headings, group_by_correlated_id(builds).iter().map(|group| group_rows(group)))
}

/// No group is empty. A build without a correlated id is a group by itself.
fn group_by_correlated_id(builds: &[Build]) -> Vec<Vec<&Build>> {
    let mut groups = Vec::<Vec<&Build>>::new();
    for build in builds {
        match groups.iter_mut().find(|group| group[0].correlated_id == build.correlated_id) {
            Some(group) if !build.correlated_id.is_empty() => group.push(build),
            _ => groups.push(vec![build]),
        }
    }
    groups
}

fn group_rows(group: &[&Build]) -> Markup {
    let has_several = group.len() > 1;
    html! {
        @if has_several { (group_heading(group[0], group.len())) }
        @for build in group { tr.member[has_several] { (build_cells(build)) } }
    }
}

fn group_heading(first: &Build, count: usize) -> Markup {
    html! {
        tr.group {
            th colspan="8" scope="rowgroup" {
                a href=(Link::builds().with("correlated", &first.correlated_id)) {
                    (count) " invocations of " (format::short_id(&first.correlated_id))
                }
                @if let Some(id) = first.queued_build_id() {
                    " for " a href=(Link::queued_build(id)) { "queued build " (id) }
                }
            }
        }
    }
}

fn build_cells(build: &Build) -> Markup {
    html! {
        td { (widgets::badge(build.status.name())) }
        td.wide {
            a href=(Link::invocation(&build.id)) { (build.title()) }
            " "
            span.faint.mono { (format::short_id(&build.id)) }
        }
        td { (filter_link("user", &build.user)) }
        td { (filter_link("host", &build.host)) }
        td { (widgets::time(&build.started_at)) }
        td.number { (format::duration(build.duration_seconds)) }
        td.number { (format::hit_rate(build.cache)) }
        td.number { (format::count(build.executions)) }
    }
}

/// A value, as a link to the builds that have it.
fn filter_link(parameter: &str, value: &str) -> Markup {
    html! { @if !value.is_empty() { a.plain href=(Link::builds().with(parameter, value)) { (value) } } }
}

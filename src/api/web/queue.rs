//! The build queue, as far as the buckets' ACLs let the reader see it.

use super::builds::{self, BUILDS_PER_PAGE};
use super::layout::Section;
use super::link::Link;
use super::widgets::{self, fact};
use super::{Page, PageRequest, PageResult, format};
use crate::base::text::quote;
use crate::insight::{BuildFilter, BuildList};
use crate::proto::buildyard::{BucketStatus, Build as QueuedBuild, BuildRequest, SearchRequest};
use maud::{Markup, html};
use tonic::Status;

pub async fn list_page(request: &PageRequest) -> PageResult {
    let found = request.api.queue.search(&request.caller, search_request(request)).await?;
    let buckets = request.insight().readable_buckets(&request.caller).await;
    let content = html! {
        h1 { "Queue" }
        div.figures { @for bucket in &buckets { (bucket_figure(bucket)) } }
        (filter_form(request))
        (build_table(&found.builds))
        (widgets::cursor_pager(request, "cursor", &found.next_cursor, "Older"))
    };
    Ok(Page::new("Queue", Section::QUEUE, content).into())
}

fn search_request(request: &PageRequest) -> SearchRequest {
    let as_list = |name: &str| match request.parameter(name).trim() {
        "" => Vec::new(),
        value => vec![value.to_owned()],
    };
    SearchRequest {
        bucket: as_list("bucket"),
        tag: as_list("tag"),
        status: request.parameter("status").to_ascii_uppercase(),
        include_experimental: true,
        max_builds: BUILDS_PER_PAGE as _,
        start_cursor: request.parameter("cursor").into(),
        ..Default::default()
    }
}

fn bucket_figure(bucket: &BucketStatus) -> Markup {
    let waiting = html! {
        a.plain href=(list_link().with("bucket", &bucket.name)) { (format::count(bucket.waiting)) " waiting" }
    };
    let leased = html! { (format::count(bucket.leased)) " leased" @if bucket.is_paused { ", paused" } };
    widgets::figure(&bucket.name, waiting, leased)
}

fn filter_form(request: &PageRequest) -> Markup {
    html! {
        form.filters action="/ui/queue" {
            (widgets::text_field(request, "bucket", "Bucket"))
            (widgets::text_field(request, "tag", "Tag"))
            (widgets::choice(request, "status", "Status", &["scheduled", "started", "completed"]))
            button { "Filter" }
        }
    }
}

fn build_table(builds: &[QueuedBuild]) -> Markup {
    if builds.is_empty() {
        return html! {
            p.nothing {
                "There is no such build in a bucket that you may read. "
                code { "buildyard queue put" } " schedules one."
            }
        };
    }
    widgets::table(&["Status", "Build", "Bucket", "Tags", "Created by", "Created"], builds.iter().map(build_row))
}

fn build_row(build: &QueuedBuild) -> Markup {
    html! {
        tr {
            td { (status_badge(build)) }
            td { (build_link(build.id)) }
            td { (build.bucket) }
            td.wide { (tag_links(build)) }
            td { (build.created_by) }
            td { (widgets::time_ms(build.created_ts)) }
        }
    }
}

pub async fn build_page(request: &PageRequest, id: &str) -> PageResult {
    let Ok(id) = id.parse() else {
        return Err(Status::not_found(format!("{} is not the number of a build", quote(id))));
    };
    let build = request.api.queue.get(&request.caller, BuildRequest { id }).await?;
    let filter = BuildFilter { correlated_id: build.correlated_id.clone(), ..BuildFilter::default() };
    let invocations = request.insight().builds(filter, BUILDS_PER_PAGE).await?;
    let title = format!("Build {id}");
    let content = html! {
        div.title {
            h1 { (title) }
            (status_badge(&build))
        }
        section.card { (build_facts(&build)) }
        (invocations_card(&build, &invocations))
        (json_card("Parameters", &build.parameters_json))
        (json_card("Result details", &build.result_details_json))
    };
    Ok(Page { is_live: build.result.is_empty(), ..Page::new(title, Section::QUEUE, content) }.into())
}

fn build_facts(build: &QueuedBuild) -> Markup {
    // A build has at most one of the two.
    let reason = format!("{}{}", build.failure_reason, build.cancelation_reason);
    widgets::facts([
        fact("Bucket", html! { a href=(list_link().with("bucket", &build.bucket)) { (build.bucket) } }),
        fact("Tags", tag_links(build)),
        fact("Reason", format::words(&reason)),
        fact("Builder's page", widgets::foreign_link(&build.url)),
        fact("Created by", &build.created_by),
        fact("Created", widgets::time_ms(build.created_ts)),
        fact("Started", widgets::time_ms(build.started_ts)),
        fact("Completed", widgets::time_ms(build.completed_ts)),
        fact("Leased until", widgets::time_ms(build.lease_expiration_ts)),
        fact("Retry of", html! { @if build.retry_of != 0 { (build_link(build.retry_of)) } }),
    ])
}

fn invocations_card(build: &QueuedBuild, invocations: &BuildList) -> Markup {
    html! {
        section.card {
            div.heading {
                h2 { "Invocations" }
                @if invocations.next.is_some() {
                    a href=(Link::builds().with("correlated", &build.correlated_id)) { "All" }
                }
            }
            @if invocations.builds.is_empty() {
                p.faint {
                    "None yet. They appear when the build gives Bazel "
                    code { "--build_request_id=$BUILDYARD_BUILD_REQUEST_ID" } "."
                }
            } @else {
                (builds::table(&invocations.builds))
            }
        }
    }
}

/// A card with indented JSON. It is left out if there is no value.
fn json_card(heading: &str, json: &str) -> Markup {
    if json.is_empty() || json == "null" {
        return html! {};
    }
    let indented = match serde_json::from_str::<serde_json::Value>(json) {
        Ok(value) => format!("{value:#}"),
        Err(_) => json.into(),
    };
    widgets::card(heading, html! { pre.code tabindex="0" { (indented) } })
}

/// The build's result or, until it has one, its status.
fn status_badge(build: &QueuedBuild) -> Markup {
    widgets::badge(if build.result.is_empty() { &build.status } else { &build.result })
}

fn list_link() -> Link {
    Link::to(&["ui", "queue"])
}

fn build_link(id: i64) -> Markup {
    html! { a.mono href=(Link::queued_build(&id.to_string())) { (id) } }
}

fn tag_links(build: &QueuedBuild) -> Markup {
    html! { @for tag in &build.tags { a.tag href=(list_link().with("tag", tag)) { (tag) } " " } }
}

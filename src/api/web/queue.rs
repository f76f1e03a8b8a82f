//! The build queue, as far as the buckets' ACLs let the reader see it.

use super::builds::{self, Filter};
use super::show::{self, Link};
use super::{Page, Shown, Visit};
use crate::base::text::quote;
use crate::proto::buildyard::{BucketRequest, Build, BuildRequest, SearchRequest};
use maud::{Markup, html};
use tonic::Status;

fn status(build: &Build) -> Markup {
    show::badge(if build.result.is_empty() { &build.status } else { &build.result })
}

fn all() -> Link {
    Link::to(&["ui", "queue"])
}

fn link(id: i64) -> Markup {
    html! { a.mono href=(Link::to(&["ui", "queue", &id.to_string()])) { (id) } }
}

fn tags(build: &Build) -> Markup {
    html! { @for tag in &build.tags { a.tag href=(all().with("tag", tag)) { (tag) } " " } }
}

pub async fn list(visit: &Visit) -> Shown {
    let (queue, given) =
        (&visit.api.queue, |name| Some(visit.parameter(name).trim().to_owned()).filter(|it| !it.is_empty()));
    let request = SearchRequest {
        bucket: given("bucket").into_iter().collect(),
        tag: given("tag").into_iter().collect(),
        status: visit.parameter("status").to_ascii_uppercase(),
        include_experimental: true,
        max_builds: 50,
        start_cursor: visit.parameter("cursor").into(),
        ..Default::default()
    };
    let (found, mut buckets) = (queue.search(&visit.caller, request).await?, Vec::new());
    for bucket in visit.api.status(&visit.caller).await.buckets.into_iter().take(100) {
        if queue.get_bucket(&visit.caller, BucketRequest { bucket: bucket.name.clone() }).await.is_ok() {
            buckets.push(bucket);
        }
    }
    let rows = html! {
        @for build in &found.builds { tr {
            td { (status(build)) } td { (link(build.id)) } td { (build.bucket) } td.wide { (tags(build)) }
            td { (build.created_by) } td { (show::time_ms(build.created_ts)) }
        } }
    };
    let content = html! {
        h1 { "Queue" }
        div.figures {
            @for it in &buckets {
                (show::figure(&it.name, html! { a.plain href=(all().with("bucket", &it.name)) { (show::count(it.waiting)) " waiting" } },
                    format!("{} leased{}", show::count(it.leased), if it.is_paused { ", paused" } else { "" })))
            }
        }
        form.filters action="/ui/queue" {
            (show::field(visit, "bucket", "Bucket")) (show::field(visit, "tag", "Tag"))
            (show::choice(visit, "status", "Status", &["scheduled", "started", "completed"]))
            button { "Filter" }
        }
        @if found.builds.is_empty() {
            p.nothing { "There is no such build in a bucket that you may read. " code { "buildyard queue put" } " schedules one." }
        } @else {
            (show::table(&["Status", "Build", "Bucket", "Tags", "Created by", "Created"], rows))
        }
        nav.pager aria-label="Pages" { @if !found.next_cursor.is_empty() { a rel="next" href=(visit.changing("cursor", &found.next_cursor)) { "Older" } } }
    };
    Ok(Page::new("Queue", "queue", content).into())
}

pub async fn build(visit: &Visit, id: &str) -> Shown {
    let id = id.parse().map_err(|_| Status::not_found(format!("{} is not the number of a build", quote(id))))?;
    let build = visit.api.queue.get(&visit.caller, BuildRequest { id }).await?;
    let (api, filter) = (visit.api.clone(), Filter { correlated: build.correlated_id.clone(), ..Filter::default() });
    let (invocations, more) =
        visit.api.history.read(move |connection| Ok(builds::find(&api, connection, &filter)?)).await?;
    let indented =
        |text: &str| serde_json::from_str::<serde_json::Value>(text).map_or(text.into(), |value| format!("{value:#}"));
    let content = html! {
        div.title { h1 { "Build " (id) } (status(&build)) }
        section.card { (show::facts([
            ("Bucket", html! { a href=(all().with("bucket", &build.bucket)) { (build.bucket) } }),
            ("Tags", tags(&build)),
            ("Reason", html! { (format!("{}{}", build.failure_reason, build.cancelation_reason).to_ascii_lowercase().replace('_', " ")) }),
            ("Builder's page", show::foreign_link(&build.url)),
            ("Created by", html! { (build.created_by) }),
            ("Created", show::time_ms(build.created_ts)),
            ("Started", show::time_ms(build.started_ts)),
            ("Completed", show::time_ms(build.completed_ts)),
            ("Leased until", show::time_ms(build.lease_expiration_ts)),
            ("Retry of", html! { @if build.retry_of != 0 { (link(build.retry_of)) } }),
        ])) }
        section.card {
            div.heading {
                h2 { "Invocations" }
                @if more.is_some() { a href=(Link::to(&["ui", "builds"]).with("correlated", &build.correlated_id)) { "All" } }
            }
            @if invocations.is_empty() {
                p.faint { "None yet. They appear when the build gives Bazel " code { "--build_request_id=$BUILDYARD_BUILD_REQUEST_ID" } "." }
            } @else { (builds::table(&visit.api, &invocations)) }
        }
        @for (name, text) in [("Parameters", &build.parameters_json), ("Result details", &build.result_details_json)] {
            @if !["", "null"].contains(&text.as_str()) { section.card { h2 { (name) } pre.code tabindex="0" { (indented(text)) } } }
        }
    };
    Ok(Page::new(format!("Build {id}"), "queue", content).live(build.result.is_empty()).into())
}

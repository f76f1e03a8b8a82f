//! Data builds: the catalog, a partition's events, and a request.

use super::show::{self, Link, ROWS};
use super::{Answer, Page, Shown, Visit, redirect};
use crate::partitions::log::{Query, Selection};
use crate::partitions::{self, Graph};
use crate::proto::buildyard::CatalogQuery;
use crate::proto::databuild::build_event::EventType;
use maud::{Markup, html};
use tonic::Status;

const LATEST_REQUESTS: usize = 10;
const MOST_GRAPHS: usize = 50;

fn graph(visit: &Visit) -> Result<Graph, Status> {
    Ok(Graph::parse(visit.parameter("graph"))?)
}

fn status(name: &str) -> Markup {
    show::badge(
        ["BUILD_REQUEST_", "PARTITION_", "JOB_"].iter().find_map(|start| name.strip_prefix(start)).unwrap_or(name),
    )
}

fn time(nanoseconds: i64) -> Markup {
    show::time_ms(nanoseconds / 1_000_000)
}

fn request_link(visit: &Visit, id: &str) -> Markup {
    let link = Link::to(&["ui", "partitions", "requests", id]).with("graph", visit.parameter("graph"));
    html! { @if !id.is_empty() { a.mono href=(link) { (show::short(id)) } } }
}

fn partition_link(visit: &Visit, name: &str) -> Markup {
    let link =
        Link::to(&["ui", "partitions", "events"]).with("graph", visit.parameter("graph")).with("partition", name);
    html! { a.mono href=(link) { (name) } }
}

fn partition_links<'a>(visit: &Visit, names: impl ExactSizeIterator<Item = &'a String>) -> Markup {
    let more = names.len().saturating_sub(3);
    html! { @for name in names.take(3) { (partition_link(visit, name)) " " } @if more > 0 { span.faint { "and " (more) " more" } } }
}

fn next(visit: &Visit, token: &str) -> Markup {
    html! { nav.pager aria-label="Pages" { @if !token.is_empty() { a rel="next" href=(visit.changing("page", token)) { "Next" } } } }
}

pub async fn catalog(visit: &Visit) -> Shown {
    let (graph, partitions) = (graph(visit)?, &visit.api.partitions);
    if visit.query.is_empty() {
        let (names, _) = partitions.overview(&graph, MOST_GRAPHS, 0).await?;
        if let Some(first) = names.first().filter(|_| names.iter().all(|name| name != graph.as_str())) {
            return Ok(Answer::Other(redirect(visit.changing("graph", first).as_str())));
        }
    }
    let query = CatalogQuery {
        prefix: visit.parameter("prefix").into(),
        page_token: visit.parameter("page").into(),
        ..Default::default()
    };
    let (catalog, (graphs, requests)) =
        tokio::try_join!(partitions.catalog(&graph, query), partitions.overview(&graph, MOST_GRAPHS, LATEST_REQUESTS))?;
    let request_rows = html! {
        @for event in &requests { @if let Some(EventType::BuildRequestEvent(it)) = &event.event_type { tr {
            td { (status(it.status().as_str_name())) } td { (request_link(visit, &event.build_request_id)) }
            td.wide { (partition_links(visit, it.requested_partitions.iter().map(|it| &it.str))) }
            td { (time(event.timestamp)) }
        } } }
    };
    let rows = html! {
        @for it in &catalog.partitions {
            tr { td.wide { (partition_link(visit, &it.partition_ref)) } td { (request_link(visit, &it.build_request_id)) } td { (time(it.timestamp)) } }
        }
    };
    let content = html! {
        div.title {
            h1 { "Partitions" }
            nav.tabs aria-label="Graphs" {
                @for name in &graphs {
                    a href=(Link::to(&["ui", "partitions"]).with("graph", name)) aria-current=[(name == graph.as_str()).then_some("page")] { (name) }
                }
            }
        }
        @if !requests.is_empty() { section.card { h2 { "Latest requests" } (show::table(&["Status", "Request", "Partitions", "Changed"], request_rows)) } }
        form.filters action="/ui/partitions" {
            input type="hidden" name="graph" value=(graph.as_str()); (show::field(visit, "prefix", "Name begins with")) button { "Filter" }
        }
        @if catalog.partitions.is_empty() {
            p.nothing { "The graph " code { (graph.as_str()) } " has no such live partition. " code { "buildyard partitions build" } " makes them." }
        } @else { (show::table(&["Live partition", "Request", "Available since"], rows)) }
        (next(visit, &catalog.next_page_token))
    };
    Ok(Page::new("Partitions", "partitions", content).into())
}

pub async fn events(visit: &Visit) -> Shown {
    let name = partitions::partition(visit.parameter("partition"))?;
    let query = Query { page_token: visit.parameter("page").into(), ..Query::of(Selection::Partition(name.into())) };
    let found = visit.api.partitions.events(&graph(visit)?, query).await?;
    if found.events.is_empty() {
        return Err(Status::not_found(format!("this graph has no event of the partition `{name}`")));
    }
    let rows = html! {
        @for event in found.events.iter().flat_map(|it| &it.event) { @if let Some(kind) = &event.event_type { tr {
            @let (what, name) = partitions::kind_and_status(kind);
            td { (time(event.timestamp)) } td { (what.replace('_', " ")) } td { @if !name.is_empty() { (status(name)) } }
            td { (request_link(visit, &event.build_request_id)) }
            td.wide {
                @if let EventType::DelegationEvent(it) = kind { "to " (request_link(visit, &it.delegated_to_build_request_id)) " " }
                (brief(partitions::message(kind)))
            }
        } } }
    };
    let content = html! { h1.mono { (name) } (show::table(&["Time", "Event", "Status", "Request", "Message"], rows)) (next(visit, &found.next_page_token)) };
    Ok(Page::new(name, "partitions", content).into())
}

fn brief(message: &str) -> Markup {
    html! { span.lines { (message[..message.floor_char_boundary(4000)]) } }
}

pub async fn request(visit: &Visit, id: &str) -> Shown {
    let uuid = partitions::uuid("a request's id", id).map_err(|error| Status::not_found(error.to_string()))?;
    let state = visit.api.partitions.request(&graph(visit)?, uuid, None).await?;
    let (from, count) = (visit.number("from") as usize, ROWS as usize);
    let partition_rows = html! {
        @for it in state.partitions.iter().skip(from).take(count) { tr {
            td { (status(&it.status)) } td { (partition_link(visit, &it.partition_ref)) }
            td { (request_link(visit, &it.delegated_to)) } td.wide { (brief(&it.message)) }
        } }
    };
    let job_rows = html! {
        @for it in state.jobs.iter().skip(from).take(count) { tr {
            td { (status(&it.status)) } td { (it.job_label) } td { (partition_links(visit, it.target_partitions.iter())) }
            td.number { @if let Some((start, end)) = it.start_time.zip(it.end_time) { (show::duration(end.saturating_sub(start).max(0) as f64 / 1e9)) } }
            td.wide { (brief(&it.message)) }
        } }
    };
    let title = format!("Request {}", show::short(id));
    let content = html! {
        div.title { h1 { (title) } (status(&state.status)) }
        p.byline { (time(state.first_timestamp)) span.mono { (state.build_request_id) } span { (partition_links(visit, state.requested_partitions.iter())) } }
        @if !state.message.is_empty() { p { (brief(&state.message)) } }
        section.card { h2 { "Partitions" } (show::table(&["Status", "Partition", "Delegated to", "Message"], partition_rows)) }
        section.card {
            h2 { "Jobs" }
            @if state.jobs.is_empty() { (show::nothing("It ran none.")) } @else { (show::table(&["Status", "Job", "Makes", "#Duration", "Message"], job_rows)) }
        }
        (show::pager(visit, state.partitions.len().max(state.jobs.len()) > from.saturating_add(count)))
    };
    Ok(Page::new(title, "partitions", content).live(state.status.ends_with("EXECUTING")).into())
}

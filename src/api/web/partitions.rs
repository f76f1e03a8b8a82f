//! Data builds: a graph's catalog, a partition's events, and a build request. The parameter `graph` names the graph.

use super::layout::Section;
use super::link::Link;
use super::response::redirect;
use super::{Page, PageReply, PageRequest, PageResult, format, widgets};
use crate::partitions::log::{Query, Selection};
use crate::partitions::{self, Graph};
use crate::proto::buildyard::{BuildRequestState, CatalogQuery, JobRunState, LivePartition, PartitionState};
use crate::proto::databuild::BuildEvent;
use crate::proto::databuild::build_event::EventType;
use maud::{Markup, html};
use tonic::Status;

const MAX_LATEST_REQUESTS: usize = 10;
const MAX_GRAPHS: usize = 50;
/// A list of partitions within a row names this many, and counts the rest.
const MAX_NAMED_PARTITIONS: usize = 3;
const MAX_MESSAGE_BYTES: usize = 4000;

pub async fn catalog_page(request: &PageRequest) -> PageResult {
    let graph = chosen_graph(request)?;
    let partitions = &request.api.partitions;
    // Who has chosen nothing is led on from the default graph, if only other graphs exist.
    if !request.has_parameters() {
        let graphs = partitions.graph_names(MAX_GRAPHS).await?;
        let graph_exists = graphs.iter().any(|name| name == graph.as_str());
        if !graph_exists && let Some(first) = graphs.first() {
            return Ok(PageReply::Response(redirect(request.link_with("graph", first).as_str())));
        }
    }
    let query = CatalogQuery {
        prefix: request.parameter("prefix").into(),
        page_token: request.parameter("page").into(),
        ..Default::default()
    };
    let (catalog, graphs, latest_requests) = tokio::try_join!(
        partitions.catalog(&graph, query),
        partitions.graph_names(MAX_GRAPHS),
        partitions.latest_requests(&graph, MAX_LATEST_REQUESTS)
    )?;
    let content = html! {
        div.title {
            h1 { "Partitions" }
            (graph_tabs(&graphs, &graph))
        }
        @if !latest_requests.is_empty() { (latest_requests_card(request, &latest_requests)) }
        (prefix_form(request, &graph))
        (live_partitions_table(request, &graph, &catalog.partitions))
        (widgets::cursor_pager(request, "page", &catalog.next_page_token, "Next"))
    };
    Ok(Page::new("Partitions", Section::PARTITIONS, content).into())
}

fn graph_tabs(names: &[String], current: &Graph) -> Markup {
    html! {
        nav.tabs aria-label="Graphs" {
            @for name in names {
                @let link = Link::to(&["ui", "partitions"]).with("graph", name);
                a href=(link) aria-current=[widgets::aria_current(name.as_str(), current.as_str())] { (name) }
            }
        }
    }
}

fn latest_requests_card(request: &PageRequest, events: &[BuildEvent]) -> Markup {
    let rows = events.iter().filter_map(|event| build_request_row(request, event));
    widgets::card("Latest requests", widgets::table(&["Status", "Request", "Partitions", "Changed"], rows))
}

/// `None` for an event that is not about a build request as a whole.
fn build_request_row(request: &PageRequest, event: &BuildEvent) -> Option<Markup> {
    let Some(EventType::BuildRequestEvent(change)) = &event.event_type else { return None };
    let names = change.requested_partitions.iter().map(|partition| &partition.str);
    Some(html! {
        tr {
            td { (status_badge(change.status().as_str_name())) }
            td { (build_request_link(request, &event.build_request_id)) }
            td.wide { (partition_links(request, names)) }
            td { (time_ns(event.timestamp)) }
        }
    })
}

fn prefix_form(request: &PageRequest, graph: &Graph) -> Markup {
    html! {
        form.filters action="/ui/partitions" {
            input type="hidden" name="graph" value=(graph.as_str());
            (widgets::text_field(request, "prefix", "Name begins with"))
            button { "Filter" }
        }
    }
}

fn live_partitions_table(request: &PageRequest, graph: &Graph, partitions: &[LivePartition]) -> Markup {
    if partitions.is_empty() {
        return html! {
            p.nothing {
                "The graph " code { (graph.as_str()) } " has no such live partition. "
                code { "buildyard partitions build" } " makes them."
            }
        };
    }
    let rows = partitions.iter().map(|partition| live_partition_row(request, partition));
    widgets::table(&["Live partition", "Request", "Available since"], rows)
}

fn live_partition_row(request: &PageRequest, partition: &LivePartition) -> Markup {
    html! {
        tr {
            td.wide { (partition_link(request, &partition.partition_ref)) }
            td { (build_request_link(request, &partition.build_request_id)) }
            td { (time_ns(partition.timestamp)) }
        }
    }
}

pub async fn events_page(request: &PageRequest) -> PageResult {
    let name = partitions::partition(request.parameter("partition"))?;
    let query = Query { page_token: request.parameter("page").into(), ..Query::of(Selection::Partition(name.into())) };
    let found = request.api.partitions.events(&chosen_graph(request)?, query).await?;
    if found.events.is_empty() {
        return Err(Status::not_found(format!("this graph has no event of the partition `{name}`")));
    }
    let rows = found.events.iter().filter_map(|stored| event_row(request, stored.event.as_ref()?));
    let content = html! {
        h1.mono { (name) }
        (widgets::table(&["Time", "Event", "Status", "Request", "Message"], rows))
        (widgets::cursor_pager(request, "page", &found.next_page_token, "Next"))
    };
    Ok(Page::new(name, Section::PARTITIONS, content).into())
}

/// `None` for an event without a type.
fn event_row(request: &PageRequest, event: &BuildEvent) -> Option<Markup> {
    let event_type = event.event_type.as_ref()?;
    let kind = partitions::kind_name(event_type);
    let status = partitions::status_name(event_type);
    Some(html! {
        tr {
            td { (time_ns(event.timestamp)) }
            td { (kind.replace('_', " ")) }
            td { @if !status.is_empty() { (status_badge(status)) } }
            td { (build_request_link(request, &event.build_request_id)) }
            td.wide {
                @if let EventType::DelegationEvent(delegation) = event_type {
                    "to " (build_request_link(request, &delegation.delegated_to_build_request_id)) " "
                }
                (message_start(partitions::message(event_type)))
            }
        }
    })
}

pub async fn build_request_page(request: &PageRequest, id: &str) -> PageResult {
    let uuid = partitions::uuid("a request's id", id).map_err(|error| Status::not_found(error.to_string()))?;
    let state = request.api.partitions.request(&chosen_graph(request)?, uuid, None).await?;
    // One pager moves both lists.
    let partitions = request.window().select(&state.partitions);
    let jobs = request.window().select(&state.jobs);
    let partition_rows = partitions.items.iter().map(|partition| partition_state_row(request, partition));
    let partition_table = widgets::table(&["Status", "Partition", "Delegated to", "Message"], partition_rows);
    let job_table = if state.jobs.is_empty() {
        widgets::empty_state("It ran none.")
    } else {
        let rows = jobs.items.iter().map(|job| job_row(request, job));
        widgets::table(&["Status", "Job", "Makes", "#Duration", "Message"], rows)
    };
    let title = format!("Request {}", format::short_id(id));
    let content = html! {
        (build_request_header(request, &title, &state))
        (widgets::card("Partitions", partition_table))
        (widgets::card("Jobs", job_table))
        (widgets::pager(request, partitions.next_offset.or(jobs.next_offset)))
    };
    let is_live = state.status.ends_with("EXECUTING");
    Ok(Page { is_live, ..Page::new(title, Section::PARTITIONS, content) }.into())
}

fn build_request_header(request: &PageRequest, title: &str, state: &BuildRequestState) -> Markup {
    html! {
        div.title {
            h1 { (title) }
            (status_badge(&state.status))
        }
        p.byline {
            (time_ns(state.first_timestamp))
            span.mono { (state.build_request_id) }
            span { (partition_links(request, state.requested_partitions.iter())) }
        }
        @if !state.message.is_empty() { p { (message_start(&state.message)) } }
    }
}

fn partition_state_row(request: &PageRequest, partition: &PartitionState) -> Markup {
    html! {
        tr {
            td { (status_badge(&partition.status)) }
            td { (partition_link(request, &partition.partition_ref)) }
            td { (build_request_link(request, &partition.delegated_to)) }
            td.wide { (message_start(&partition.message)) }
        }
    }
}

fn job_row(request: &PageRequest, job: &JobRunState) -> Markup {
    html! {
        tr {
            td { (status_badge(&job.status)) }
            td { (job.job_label) }
            td { (partition_links(request, job.target_partitions.iter())) }
            td.number { (format::optional_duration(job.duration_seconds())) }
            td.wide { (message_start(&job.message)) }
        }
    }
}

fn chosen_graph(request: &PageRequest) -> Result<Graph, partitions::Error> {
    Graph::parse(request.parameter("graph"))
}

/// A badge for a constant such as JOB_FAILED, without the prefix that says whose status it is.
fn status_badge(constant: &str) -> Markup {
    let status = ["BUILD_REQUEST_", "PARTITION_", "JOB_"].iter().find_map(|prefix| constant.strip_prefix(prefix));
    widgets::badge(status.unwrap_or(constant))
}

fn time_ns(nanoseconds: i64) -> Markup {
    widgets::time_ms(nanoseconds / 1_000_000)
}

fn message_start(message: &str) -> Markup {
    html! { span.lines { (message[..message.floor_char_boundary(MAX_MESSAGE_BYTES)]) } }
}

fn build_request_link(request: &PageRequest, id: &str) -> Markup {
    let link = Link::to(&["ui", "partitions", "requests", id]).with("graph", request.parameter("graph"));
    html! { @if !id.is_empty() { a.mono href=(link) { (format::short_id(id)) } } }
}

fn partition_link(request: &PageRequest, name: &str) -> Markup {
    let events = Link::to(&["ui", "partitions", "events"]).with("graph", request.parameter("graph"));
    html! { a.mono href=(events.with("partition", name)) { (name) } }
}

fn partition_links<'a>(request: &PageRequest, names: impl ExactSizeIterator<Item = &'a String>) -> Markup {
    let unnamed = names.len().saturating_sub(MAX_NAMED_PARTITIONS);
    html! {
        @for name in names.take(MAX_NAMED_PARTITIONS) { (partition_link(request, name)) " " }
        @if unnamed > 0 { span.faint { "and " (unnamed) " more" } }
    }
}

//! `partitions list`, `show` and `events`: printing what a log holds.

use crate::base::clock::Clock;
use crate::base::retry::Backoff;
use crate::base::text::printable;
use crate::base::time::{Span, timestamp};
use crate::cli::output::{Format, json_line, print, print_json, warn};
use crate::cli::table::Table;
use crate::partitions::log::{BuildEventLog, Query, Selection};
use crate::partitions::{self, nanoseconds, status_name};
use crate::proto::buildyard::{CatalogQuery, LoggedEvent};
use crate::proto::databuild::build_event::EventType;
use crate::proto::databuild::{BuildEvent, PartitionRef};
use anyhow::Result;
use std::time::Duration;
use uuid::Uuid;

type Log = dyn BuildEventLog;

const FOLLOW_BACKOFF: Backoff = Backoff::constant(Duration::from_millis(500));
const LINES_PER_WRITE: usize = 1000;

#[derive(clap::Args)]
pub struct ListArguments {
    /// Only those whose names begin so
    prefix: Option<String>,
    /// As it was at a time ago (2h), a date or RFC 3339 time, or nanoseconds since the Unix epoch
    #[arg(long, value_name = "WHEN", value_parser = parse_when)]
    as_of: Option<i64>,
}

#[derive(clap::Args)]
pub struct ShowArguments {
    /// The request's id
    request: Uuid,
    /// As it was at a time ago (2h), a date or RFC 3339 time, or nanoseconds since the Unix epoch
    #[arg(long, value_name = "WHEN", value_parser = parse_when)]
    as_of: Option<i64>,
}

#[derive(clap::Args)]
pub struct EventArguments {
    /// Only those of this request
    #[arg(long, alias = "build-request-id", value_name = "UUID", group = "selection")]
    request: Option<Uuid>,
    /// Only the partition events and delegations of this partition
    #[arg(long, value_name = "REF", group = "selection", value_parser = parse_partition)]
    partition: Option<String>,
    /// Only those of this run of a job, and of its outputs
    #[arg(long, value_name = "UUID", group = "selection")]
    job_run: Option<Uuid>,
    /// From a time ago (2h), a date or RFC 3339 time, or nanoseconds since the Unix epoch
    #[arg(long, value_name = "WHEN", value_parser = parse_when)]
    since: Option<i64>,
    /// Up to, but without, this time
    #[arg(long, value_name = "WHEN", value_parser = parse_when)]
    until: Option<i64>,
    /// Go on with new events, in the order of appending
    #[arg(long)]
    follow: bool,
}

pub fn parse_partition(text: &str) -> Result<String, partitions::Error> {
    partitions::partition(text).map(Into::into)
}

/// Parses a time in any of its three forms into nanoseconds since the Unix epoch.
fn parse_when(text: &str) -> Result<i64, &'static str> {
    if let Ok(nanoseconds) = text.parse() {
        return Ok(nanoseconds);
    }
    if let Ok(Span(ago)) = text.parse() {
        return Ok(nanoseconds(Clock::system().now().saturating_sub(ago)));
    }
    match text.trim().parse::<prost_types::Timestamp>() {
        Ok(time) => Ok(time.seconds.saturating_mul(1_000_000_000).saturating_add(time.nanos.into())),
        Err(_) => Err("write a time ago, such as 2h, a date, such as 2026-01-31, or nanoseconds"),
    }
}

fn time_text(nanoseconds: i64) -> String {
    timestamp(nanoseconds.max(0) as u64 / 1_000_000)
}

fn first_line(message: &str) -> String {
    message.lines().next().unwrap_or_default().into()
}

pub async fn list(log: &Log, ListArguments { prefix, as_of }: ListArguments, format: Format) -> Result<()> {
    let mut query = CatalogQuery { prefix: prefix.unwrap_or_default(), as_of, ..Default::default() };
    let mut available = Vec::new();
    loop {
        let page = log.get_catalog(query.clone()).await?;
        available.extend(page.partitions);
        query.page_token = page.next_page_token;
        if query.page_token.is_empty() {
            break;
        }
    }
    if format == Format::Json {
        return print_json(&available);
    }
    let rows =
        available.into_iter().map(|entry| [entry.partition_ref, time_text(entry.timestamp), entry.build_request_id]);
    print(&Table::new(["partition", "available", "request"], rows).text())
}

pub async fn show(log: &Log, ShowArguments { request, as_of }: ShowArguments, format: Format) -> Result<()> {
    let state = log.request(request, as_of).await?;
    if format == Format::Json {
        return print_json(&state);
    }
    let times = format!("{} to {}", time_text(state.first_timestamp), time_text(state.last_timestamp));
    let heading = format!("{}  {times}  {}", state.status, printable(&state.message));
    let partition_rows = state
        .partitions
        .into_iter()
        .map(|partition| [partition.partition_ref, partition.status, first_line(&partition.message)]);
    let job_rows = state.jobs.into_iter().map(|job| {
        let took = match (job.start_time, job.end_time) {
            (Some(start), Some(end)) => format!("{:.1} s", (end - start) as f64 / 1e9),
            _ => String::new(),
        };
        [job.job_label, job.status, took, job.job_run_id, job.target_partitions.join(" ")]
    });
    let partitions = Table::new(["partition", "status", "message"], partition_rows).text();
    let jobs = Table::new(["job", "status", "took", "run", "outputs"], job_rows).text();
    print(&format!("{}\n\n{partitions}\n{jobs}", heading.trim_end()))
}

/// What an event is about: its partitions, with their job or the request that they were delegated to.
fn subject(kind: &EventType) -> String {
    let names = |partitions: &[PartitionRef]| {
        partitions.iter().map(|partition| partition.str.as_str()).collect::<Vec<_>>().join(" ")
    };
    match kind {
        EventType::BuildRequestEvent(event) => names(&event.requested_partitions),
        EventType::PartitionEvent(event) => names(event.partition_ref.as_slice()),
        EventType::JobEvent(event) => {
            let label = event.job_label.as_ref().map_or("", |job| &job.label);
            format!("{label} {}", names(&event.target_partitions))
        }
        EventType::DelegationEvent(event) => {
            format!("{} to {}", names(event.partition_ref.as_slice()), event.delegated_to_build_request_id)
        }
    }
}

fn text_line(event: &BuildEvent) -> String {
    let Some(kind) = &event.event_type else { return String::new() };
    let status = if matches!(kind, EventType::DelegationEvent(_)) { "DELEGATION" } else { status_name(kind) };
    let time = time_text(event.timestamp);
    let message = first_line(partitions::message(kind));
    let line = format!("{time}  {}  {status:32}  {}  {message}", event.build_request_id, subject(kind));
    printable(line.trim_end()).into()
}

pub async fn events(log: &Log, arguments: EventArguments, format: Format) -> Result<()> {
    let EventArguments { request, partition, job_run, since, until, follow } = arguments;
    let selection = (request.map(Selection::Request))
        .or(partition.map(Selection::Partition))
        .or(job_run.map(Selection::JobRun))
        .unwrap_or(Selection::All);
    let query = Query { since: since.unwrap_or(0), until, ..Query::of(selection) };
    if follow {
        return Follower { query, format, last_sequence: 0, has_warned: false }.run(log).await;
    }
    if format == Format::Json {
        let mut events = Vec::new();
        log.visit_events(query, |event| events.push(event)).await?;
        return print_json(&events);
    }
    let mut lines = Vec::new();
    log.visit_events(query, |event| lines.push(text_line(&event))).await?;
    for chunk in lines.chunks(LINES_PER_WRITE) {
        print(&chunk.join("\n"))?;
    }
    Ok(())
}

/// The state of `events --follow`.
struct Follower {
    query: Query,
    format: Format,
    /// The last event that was read, after which a new attempt goes on.
    last_sequence: u64,
    /// Whether the user has been told that the log is away, since the last event.
    has_warned: bool,
}

impl Follower {
    /// Prints events as they come, and waits out a log that is away.
    async fn run(mut self, log: &Log) -> Result<()> {
        let mut backoff = FOLLOW_BACKOFF;
        loop {
            let after = self.last_sequence;
            let mut print_error = None;
            let mut sink = |page| match self.print_page(page) {
                Ok(()) => Ok(()),
                Err(error) => {
                    print_error = Some(error);
                    Err(partitions::Error::Cancelled)
                }
            };
            let outcome = log.follow(after, &mut sink).await;
            if let Some(error) = print_error {
                return Err(error);
            }
            let error = match outcome {
                Err(error) if error.is_transient() => error,
                outcome => return Ok(outcome?),
            };
            if !self.has_warned {
                warn(&format!("cannot read the log, and will keep trying: {error}"));
                self.has_warned = true;
            }
            backoff.wait().await;
        }
    }

    fn print_page(&mut self, page: Vec<LoggedEvent>) -> Result<()> {
        for logged in page {
            self.last_sequence = logged.sequence;
            self.has_warned = false;
            let Some(event) = logged.event.filter(|event| self.query.matches(event)) else { continue };
            match self.format {
                Format::Json => print(&json_line(&event)?)?,
                Format::Text => print(&text_line(&event))?,
            }
        }
        Ok(())
    }
}

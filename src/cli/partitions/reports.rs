//! `list`, `show` and `events`.

use super::parse_partition;
use crate::base::clock::Clock;
use crate::base::text::printable;
use crate::base::time::{Span, timestamp};
use crate::cli::table::Table;
use crate::cli::{json_line, print, print_json, warn};
use crate::partitions::log::{BuildEventLog, Query, Selection};
use crate::partitions::{self, kind_and_status, nanoseconds};
use crate::proto::buildyard::{CatalogQuery, LoggedEvent};
use crate::proto::databuild::BuildEvent;
use crate::proto::databuild::build_event::EventType;
use anyhow::Result;
use serde_json::Value;
use std::time::Duration;
use uuid::Uuid;

type Log = dyn BuildEventLog;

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

fn parse_when(text: &str) -> Result<i64, &'static str> {
    let ago = || text.parse().ok().map(|Span(span)| nanoseconds(Clock::system().now().saturating_sub(span)));
    let date = || text.trim().parse::<prost_types::Timestamp>().ok();
    let date = || date().map(|time| time.seconds.saturating_mul(1_000_000_000).saturating_add(time.nanos.into()));
    text.parse()
        .ok()
        .or_else(ago)
        .or_else(date)
        .ok_or("write a time ago, such as 2h, a date, such as 2026-01-31, or nanoseconds")
}

fn time(nanoseconds: i64) -> String {
    timestamp(nanoseconds.max(0) as u64 / 1_000_000)
}

fn table<const N: usize>(columns: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    Table::new(&columns, rows.map(|row| row.map(Value::from).into())).text()
}

fn first_line(message: &str) -> String {
    message.lines().next().unwrap_or_default().into()
}

pub async fn list(log: &Log, ListArguments { prefix, as_of }: ListArguments, json: bool) -> Result<()> {
    let (mut query, mut all) =
        (CatalogQuery { prefix: prefix.unwrap_or_default(), as_of, ..Default::default() }, Vec::new());
    loop {
        let page = log.get_catalog(query.clone()).await?;
        all.extend(page.partitions);
        query.page_token = page.next_page_token;
        if query.page_token.is_empty() {
            break;
        }
    }
    if json {
        return print_json(&all);
    }
    let rows = all.into_iter().map(|it| [it.partition_ref, time(it.timestamp), it.build_request_id]);
    print(&table(["partition", "available", "request"], rows))
}

pub async fn show(log: &Log, ShowArguments { request, as_of }: ShowArguments, json: bool) -> Result<()> {
    let state = log.request(request, as_of).await?;
    if json {
        return print_json(&state);
    }
    let times = format!("{} to {}", time(state.first_timestamp), time(state.last_timestamp));
    let head = format!("{}  {times}  {}", state.status, printable(&state.message));
    let partitions = state.partitions.into_iter().map(|it| [it.partition_ref, it.status, first_line(&it.message)]);
    let jobs = state.jobs.into_iter().map(|it| {
        let took = it.start_time.zip(it.end_time).map(|(start, end)| format!("{:.1} s", (end - start) as f64 / 1e9));
        [it.job_label, it.status, took.unwrap_or_default(), it.job_run_id, it.target_partitions.join(" ")]
    });
    let tables = [
        table(["partition", "status", "message"], partitions),
        table(["job", "status", "took", "run", "outputs"], jobs),
    ];
    print(&format!("{}\n\n{}", head.trim_end(), tables.join("\n")))
}

fn line(event: &BuildEvent) -> String {
    let Some(kind) = &event.event_type else { return String::new() };
    let joined = |refs: &[crate::proto::databuild::PartitionRef]| {
        refs.iter().map(|it| it.str.as_str()).collect::<Vec<_>>().join(" ")
    };
    let (status, subject) = match (kind_and_status(kind).1, kind) {
        (status, EventType::BuildRequestEvent(it)) => (status, joined(&it.requested_partitions)),
        (status, EventType::PartitionEvent(it)) => (status, joined(it.partition_ref.as_slice())),
        (status, EventType::JobEvent(it)) => {
            (status, format!("{} {}", it.job_label.as_ref().map_or("", |it| &it.label), joined(&it.target_partitions)))
        }
        (_, EventType::DelegationEvent(it)) => {
            ("DELEGATION", format!("{} to {}", joined(it.partition_ref.as_slice()), it.delegated_to_build_request_id))
        }
    };
    let (when, message) = (time(event.timestamp), first_line(partitions::message(kind)));
    printable(format!("{when}  {}  {status:32}  {subject}  {message}", event.build_request_id).trim_end()).into()
}

pub async fn events(log: &Log, arguments: EventArguments, json: bool) -> Result<()> {
    let EventArguments { request, partition, job_run, since, until, follow } = arguments;
    let selection = (request.map(Selection::Request))
        .or(partition.map(Selection::Partition))
        .or(job_run.map(Selection::JobRun))
        .unwrap_or(Selection::All);
    let query = Query { since: since.unwrap_or(0), until, ..Query::of(selection) };
    if follow {
        return keep_printing(log, query, json).await;
    }
    let (mut kept, mut lines) = (Vec::new(), Vec::new());
    log.visit_events(query, |event| if json { kept.push(event) } else { lines.push(line(&event)) }).await?;
    if json { print_json(&kept) } else { lines.chunks(1000).try_for_each(|lines| print(&lines.join("\n"))) }
}

async fn keep_printing(log: &Log, query: Query, json: bool) -> Result<()> {
    let (mut last, mut is_away, mut unprinted) = (0, false, None);
    loop {
        let after = last;
        let mut sink = |page: Vec<LoggedEvent>| {
            for logged in page {
                (last, is_away) = (logged.sequence, false);
                let Some(event) = logged.event.filter(|event| query.matches(event)) else { continue };
                unprinted = if json { json_line(&event) } else { Ok(line(&event)) }.and_then(|line| print(&line)).err();
                if unprinted.is_some() {
                    return Err(partitions::Error::Cancelled);
                }
            }
            Ok(())
        };
        match (log.follow(after, &mut sink).await, unprinted.take()) {
            (_, Some(error)) => return Err(error),
            (Err(error), _) if error.is_transient() => {
                if !std::mem::replace(&mut is_away, true) {
                    warn(&format!("cannot read the log, and will keep trying: {error}"));
                }
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
            (outcome, _) => return Ok(outcome?),
        }
    }
}

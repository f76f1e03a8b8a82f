//! Turns events into the rows of their tables.

use super::tables::text;
use crate::partitions::Error;
use crate::partitions::event::{self, NANOSECONDS_PER_SECOND, label, name, names};
use crate::proto::databuild::build_event::EventType;
use crate::proto::databuild::{BuildEvent, JobEvent, JobStatus};
use crate::storage::sql::{Database, Row};
use hashbrown::{HashMap, HashSet};
use serde_json::{Value, json};

const EVENT_COLUMNS: &[&str] = &["event_id", "timestamp", "build_request_id", "event_type"];
const NUMBERED_EVENT_COLUMNS: &[&str] = &["event_id", "timestamp", "build_request_id", "event_type", "rowid"];
const REQUEST_COLUMNS: &[&str] = &["event_id", "status", "message", "requested_partitions"];
const PARTITION_COLUMNS: &[&str] = &["event_id", "status", "message", "partition_ref", "job_run_id"];
const JOB_COLUMNS: &[&str] = &[
    "event_id",
    "status",
    "message",
    "job_run_id",
    "job_label",
    "target_partitions",
    "config_json",
    "manifests_json",
    "start_time",
    "end_time",
];
const DELEGATION_COLUMNS: &[&str] = &["event_id", "message", "partition_ref", "delegated_to_build_request_id"];

/// When each run of a job began, by its id.
type StartTimes = HashMap<String, i64>;

/// The new rows of each table.
#[derive(Default)]
struct NewRows {
    events: Vec<Row>,
    requests: Vec<Row>,
    partitions: Vec<Row>,
    jobs: Vec<Row>,
    delegations: Vec<Row>,
}

/// Inserts those of `events` whose ids are new.
pub fn append(database: &mut dyn Database, mut events: Vec<BuildEvent>) -> Result<(), Error> {
    let ids = events.iter().map(|event| event.event_id.as_str()).collect();
    let known = database.run("SELECT event_id FROM build_events WHERE event_id = ANY($1)", &[ids])?;
    let mut seen: HashSet<String> = known.iter().flatten().map(text).collect();
    events.retain(|event| seen.insert(event.event_id.clone()));
    insert(database, &events, None)
}

/// Inserts events, each under its number in `sequences`. Without those the database numbers them.
pub fn insert(database: &mut dyn Database, events: &[BuildEvent], sequences: Option<&[u64]>) -> Result<(), Error> {
    let mut start_times = stored_start_times(database, events)?;
    let mut rows = NewRows::default();
    for (index, event) in events.iter().enumerate() {
        rows.add(event, sequences.map(|sequences| sequences[index]), &mut start_times);
    }
    let event_columns = if sequences.is_some() { NUMBERED_EVENT_COLUMNS } else { EVENT_COLUMNS };
    for (table, columns, rows) in [
        ("build_events", event_columns, rows.events),
        ("build_request_events", REQUEST_COLUMNS, rows.requests),
        ("partition_events", PARTITION_COLUMNS, rows.partitions),
        ("job_events", JOB_COLUMNS, rows.jobs),
        ("delegation_events", DELEGATION_COLUMNS, rows.delegations),
    ] {
        if !rows.is_empty() {
            database.insert(table, columns, rows)?;
        }
    }
    Ok(())
}

/// When the runs began that end in `events`, as far as the tables have that.
fn stored_start_times(database: &mut dyn Database, events: &[BuildEvent]) -> Result<StartTimes, Error> {
    let mut ending_runs = Vec::new();
    for event in events {
        if let Some(EventType::JobEvent(job)) = &event.event_type
            && event::is_over(job.status())
        {
            ending_runs.push(job.job_run_id.as_str());
        }
    }
    let sql = "SELECT j.job_run_id, min(e.timestamp) FROM job_events j JOIN build_events e USING (event_id)
               WHERE j.job_run_id = ANY($1) AND j.status = 'JOB_RUNNING' GROUP BY 1";
    let rows = database.run(sql, &[ending_runs.into()])?;
    Ok(rows.iter().filter_map(|row| Some((text(&row[0]), row[1].as_i64()?))).collect())
}

fn null_if_empty(text: &str) -> Value {
    if text.is_empty() { Value::Null } else { text.into() }
}

impl NewRows {
    fn add(&mut self, event: &BuildEvent, sequence: Option<u64>, start_times: &mut StartTimes) {
        let Some(kind) = &event.event_type else { return };
        let id = json!(event.event_id);
        let mut row =
            vec![id.clone(), json!(event.timestamp), json!(event.build_request_id), json!(event::kind_name(kind))];
        row.extend(sequence.map(Value::from));
        self.events.push(row);

        let status = json!(event::status_name(kind));
        let message = null_if_empty(event::message(kind));
        match kind {
            EventType::BuildRequestEvent(request) => {
                self.requests.push(vec![id, status, message, json!(names(&request.requested_partitions))]);
            }
            EventType::PartitionEvent(change) => {
                let partition = json!(name(&change.partition_ref));
                self.partitions.push(vec![id, status, message, partition, null_if_empty(&change.job_run_id)]);
            }
            EventType::JobEvent(job) => {
                if job.status() == JobStatus::JobRunning {
                    start_times.entry_ref(&job.job_run_id).or_insert(event.timestamp);
                }
                let times = RunTimes::of(job, event.timestamp, start_times.get(&job.job_run_id).copied());
                let config = job.config.as_ref().map(|config| json!(config).to_string());
                let manifests = if job.manifests.is_empty() { None } else { Some(json!(job.manifests).to_string()) };
                self.jobs.push(vec![
                    id,
                    status,
                    message,
                    json!(job.job_run_id),
                    json!(label(&job.job_label)),
                    json!(names(&job.target_partitions)),
                    config.into(),
                    manifests.into(),
                    times.start.into(),
                    times.end.into(),
                ]);
            }
            EventType::DelegationEvent(delegation) => {
                let partition = json!(name(&delegation.partition_ref));
                self.delegations.push(vec![id, message, partition, json!(delegation.delegated_to_build_request_id)]);
            }
        }
    }
}

/// The columns `start_time` and `end_time`, which only the event that ends a run has.
struct RunTimes {
    start: Option<i64>,
    end: Option<i64>,
}

impl RunTimes {
    fn of(job: &JobEvent, timestamp: i64, logged_start: Option<i64>) -> Self {
        if !event::is_over(job.status()) {
            return Self { start: None, end: None };
        }
        // A writer may log no start, and tell of it in a manifest.
        if logged_start.is_none()
            && let Some(manifest) = job.manifests.first()
            && manifest.start_time > 0
        {
            return Self {
                start: manifest.start_time.checked_mul(NANOSECONDS_PER_SECOND),
                end: manifest.end_time.checked_mul(NANOSECONDS_PER_SECOND),
            };
        }
        Self { start: logged_start, end: Some(timestamp) }
    }
}

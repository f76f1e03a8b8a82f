//! Making the tables, and turning events into their rows.

use super::text;
use crate::partitions::Error;
use crate::partitions::event::{self, kind_and_status, label, name, names};
use crate::proto::databuild::build_event::EventType;
use crate::proto::databuild::{BuildEvent, JobEvent, JobStatus};
use crate::storage::sql::{self, Database, Dialect, Row};
use hashbrown::{HashMap, HashSet};
use serde_json::{Value, json};

const FORMAT: i64 = 1;

/// Each with its columns.
pub const TABLES: [(&str, &[&str]); 5] = [
    ("build_events", &["event_id", "timestamp", "build_request_id", "event_type", "rowid"]),
    ("build_request_events", &["event_id", "status", "message", "requested_partitions"]),
    ("partition_events", &["event_id", "status", "message", "partition_ref", "job_run_id"]),
    (
        "job_events",
        &[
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
        ],
    ),
    ("delegation_events", &["event_id", "message", "partition_ref", "delegated_to_build_request_id"]),
];

/// The graph that the tables are for, if they are there.
pub fn owner(database: &mut dyn Database) -> Result<Option<String>, Error> {
    let exists = match database.dialect() {
        Dialect::Sqlite => "SELECT 1 FROM sqlite_schema WHERE name = 'log_info'",
        // The first schema of the search path, which is where it would be made.
        Dialect::Postgres => "SELECT 1 FROM pg_views WHERE schemaname = current_schema() AND viewname = 'log_info'",
    };
    if database.run(exists, &[])?.is_empty() {
        return Ok(None);
    }
    match database.run("SELECT graph, format FROM log_info", &[])?.first().map(Vec::as_slice) {
        Some([graph, format]) if *format == FORMAT => Ok(Some(text(graph))),
        _ => Err(Error::Invalid("a newer buildyard has made its tables".into())),
    }
}

/// Makes the tables for `graph` unless they are there. Returns the graph that they are for.
pub fn prepare(database: &mut dyn Database, graph: &str) -> Result<String, Error> {
    if let Some(owner) = owner(database)? {
        return Ok(owner);
    }
    let (words, literal) = match database.dialect() {
        Dialect::Sqlite => (["text", "text", "text", ""], format!("CAST(x'{}' AS text)", const_hex::encode(graph))),
        Dialect::Postgres => (
            ["uuid", "text[]", "text COLLATE \"C\"", ", rowid bigint GENERATED ALWAYS AS IDENTITY UNIQUE"],
            format!("convert_from(decode('{}', 'hex'), 'UTF8')", const_hex::encode(graph)),
        ),
    };
    let places = ["{uuid}", "{list}", "{name}", "{rowid}"].into_iter().zip(words);
    let schema =
        places.fold(include_str!("schema.sql").to_owned(), |schema, (place, word)| schema.replace(place, word));
    sql::transaction(database, |database| {
        if let Some(owner) = owner(database)? {
            return Ok(owner);
        }
        database.script(&format!("{schema} CREATE VIEW log_info AS SELECT {literal} AS graph, {FORMAT} AS format"))?;
        Ok(graph.into())
    })
}

/// Passes over those whose ids are known.
pub fn append(database: &mut dyn Database, mut events: Vec<BuildEvent>) -> Result<(), Error> {
    let ids = events.iter().map(|event| event.event_id.as_str()).collect();
    let known = database.run("SELECT event_id FROM build_events WHERE event_id = ANY($1)", &[ids])?;
    let mut seen: HashSet<_> = known.iter().flatten().map(text).collect();
    events.retain(|event| seen.insert(event.event_id.clone()));
    insert(database, &events, None)
}

fn job(event: &BuildEvent) -> Option<&JobEvent> {
    if let Some(EventType::JobEvent(job)) = &event.event_type { Some(job) } else { None }
}

/// When those runs began that end in `events`, as far as the tables have it.
fn starts(database: &mut dyn Database, events: &[BuildEvent]) -> Result<HashMap<String, i64>, Error> {
    let ending = events.iter().filter_map(job).filter(|job| event::is_over(job.status()));
    let sql = "SELECT j.job_run_id, min(e.timestamp) FROM job_events j JOIN build_events e USING (event_id)
               WHERE j.job_run_id = ANY($1) AND j.status = 'JOB_RUNNING' GROUP BY 1";
    let rows = database.run(sql, &[ending.map(|job| job.job_run_id.as_str()).collect()])?;
    Ok(rows.iter().filter_map(|row| Some((text(&row[0]), row[1].as_i64()?))).collect())
}

fn times(job: &JobEvent, timestamp: i64, began: Option<i64>) -> [Option<i64>; 2] {
    // A writer may log no start, and tell of it in a manifest.
    let stated = job.manifests.first().filter(|manifest| manifest.start_time > 0);
    match (began, stated) {
        _ if !event::is_over(job.status()) => [None, None],
        (None, Some(it)) => [it.start_time, it.end_time].map(|seconds| seconds.checked_mul(1_000_000_000)),
        _ => [began, Some(timestamp)],
    }
}

/// Without `sequences` the database numbers them.
pub fn insert(database: &mut dyn Database, events: &[BuildEvent], sequences: Option<&[u64]>) -> Result<(), Error> {
    let (mut starts, mut rows) = (starts(database, events)?, <[Vec<Row>; 5]>::default());
    let unless_empty = |text: &str| Value::from(Some(text).filter(|text| !text.is_empty()));
    for (place, event) in events.iter().enumerate() {
        let Some(kind) = &event.event_type else { continue };
        let ((kind_name, status), id) = (kind_and_status(kind), json!(event.event_id));
        let head = [id.clone(), json!(event.timestamp), json!(event.build_request_id), json!(kind_name)];
        rows[0].push(head.into_iter().chain(sequences.map(|all| json!(all[place]))).collect());
        let (status, message) = (json!(status), unless_empty(event::message(kind)));
        match kind {
            EventType::BuildRequestEvent(it) => {
                rows[1].push(vec![id, status, message, json!(names(&it.requested_partitions))])
            }
            EventType::PartitionEvent(it) => {
                rows[2].push(vec![id, status, message, json!(name(&it.partition_ref)), unless_empty(&it.job_run_id)])
            }
            EventType::JobEvent(it) => {
                if it.status() == JobStatus::JobRunning {
                    starts.entry_ref(&it.job_run_id).or_insert(event.timestamp);
                }
                let [start, end] = times(it, event.timestamp, starts.get(&it.job_run_id).copied()).map(Value::from);
                let config = it.config.as_ref().map(|config| json!(config).to_string());
                let manifests = (!it.manifests.is_empty()).then(|| json!(it.manifests).to_string());
                let (run, label, outputs) =
                    (json!(it.job_run_id), json!(label(&it.job_label)), json!(names(&it.target_partitions)));
                rows[3].push(vec![
                    id,
                    status,
                    message,
                    run,
                    label,
                    outputs,
                    config.into(),
                    manifests.into(),
                    start,
                    end,
                ]);
            }
            EventType::DelegationEvent(it) => {
                rows[4].push(vec![id, message, json!(name(&it.partition_ref)), json!(it.delegated_to_build_request_id)])
            }
        }
    }
    for ((table, columns), rows) in TABLES.into_iter().zip(rows) {
        if let Some(width) = rows.first().map(Vec::len) {
            database.insert(table, &columns[..width], rows)?;
        }
    }
    Ok(())
}

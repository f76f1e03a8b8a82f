//! The queue's tables in the SQL file. A build is there while its latest event is retained.

use super::build::{BuildState, Ending, Event, Id, Phase, Report, Request};
use super::tables::Tables;
use crate::base::time::timestamp;
use crate::history::{KeyedTable, SqlTables};
use crate::storage::log::{Log, Record};
use rusqlite::{Connection, params};

/// Longer JSON is left out, because a query that read it would fail.
const MAX_JSON_LENGTH: usize = 100_000;

pub struct QueueTables;

/// JSON as a column holds it: `None` if it is empty or too long.
fn json_column(json: &str) -> Option<&str> {
    (1..=MAX_JSON_LENGTH).contains(&json.len()).then_some(json)
}

/// Writes the columns that change, into a new row if the build has none.
fn write_state(
    connection: &Connection,
    id: Id,
    state: &BuildState,
    report: &Report,
    sequence: u64,
) -> rusqlite::Result<()> {
    let upsert = "INSERT INTO queue_builds
        VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, NULL, NULL, NULL, NULL, NULL)
        ON CONFLICT DO UPDATE SET status = ?3, leased = ?4, result = ?5, failure_reason = ?6, cancelation_reason = ?7,
        url = ?8, started_at = ?9, completed_at = ?10, updated_at = ?11, result_details_json = ?12, sequence = ?13";
    let ending = state.phase.ending();
    connection.prepare_cached(upsert)?.execute(params![
        id.0,
        state.bucket,
        state.phase.status().word(),
        state.phase.key().is_some(),
        ending.map(|ending| ending.verdict().word()),
        ending.and_then(Ending::failure_reason).map(|reason| reason.word()),
        ending.and_then(Ending::cancelation_reason).map(|reason| reason.word()),
        Some(&state.url).filter(|url| !url.is_empty()),
        state.started_ms.map(timestamp),
        ending.map(|_| timestamp(state.status_changed_ms)),
        timestamp(state.updated_ms),
        json_column(&report.details),
        sequence as i64,
    ])?;
    Ok(())
}

/// Writes the columns and the tags that never change.
fn write_request(connection: &Connection, id: Id, request: &Request, created_ms: u64) -> rusqlite::Result<()> {
    let update = "UPDATE queue_builds
        SET created_at = ?, created_by = ?, retry_of = ?, parameters_json = ?, correlated_id = ? WHERE id = ?";
    connection.prepare_cached(update)?.execute(params![
        timestamp(created_ms),
        request.created_by,
        request.retry_of.map(|id| id.0),
        json_column(&request.parameters),
        id.correlated_id().to_string(),
        id.0,
    ])?;
    insert_tags(connection, id, &request.tags)
}

fn insert_tags(connection: &Connection, id: Id, tags: &[String]) -> rusqlite::Result<()> {
    let mut statement = connection.prepare_cached("INSERT OR IGNORE INTO queue_tags VALUES (?, ?, ?)")?;
    for tag in tags {
        if let Some((key, value)) = tag.split_once(':') {
            statement.execute(params![id.0, key, value])?;
        }
    }
    Ok(())
}

fn has_row(connection: &Connection, id: Id) -> rusqlite::Result<bool> {
    connection.prepare_cached("SELECT 1 FROM queue_builds WHERE id = ?")?.exists([id.0])
}

/// Removes the builds that meet `condition`, whose one parameter is `value`, with their tags.
fn remove(connection: &Connection, condition: &str, value: i64) -> rusqlite::Result<()> {
    let ids = format!("SELECT id FROM queue_builds WHERE {condition}");
    connection.execute(&format!("DELETE FROM queue_tags WHERE build_id IN ({ids})"), [value])?;
    connection.execute(&format!("DELETE FROM queue_builds WHERE {condition}"), [value])?;
    Ok(())
}

impl SqlTables for QueueTables {
    fn schema(&self) -> &'static str {
        include_str!("schema.sql")
    }

    fn insert(&self, connection: &Connection, record: &Record, log: &Log) -> rusqlite::Result<()> {
        let Some(Event { id, state, mut request, report }) = Event::of(record) else { return Ok(()) };
        if state.phase == Phase::Deleted {
            return remove(connection, "id = ?", id.0);
        }
        if request.is_none() && !has_row(connection, id)? {
            // Retention has taken the first event. If the stored request is damaged, that is reported by the read.
            request = Tables(log).request(id).unwrap_or(None);
        }
        let report = report.unwrap_or_default();
        write_state(connection, id, &state, &report, record.sequence)?;
        if let Some(request) = &request {
            write_request(connection, id, request, state.created_ms)?;
        }
        insert_tags(connection, id, &report.tags)
    }

    fn keyed(&self) -> &'static [KeyedTable] {
        &[
            KeyedTable { name: "queue_builds", key_column: "id" },
            KeyedTable { name: "queue_tags", key_column: "build_id" },
        ]
    }

    fn touched(&self, record: &Record, _: &Log) -> Option<String> {
        Event::of(record).map(|event| event.id.0.to_string())
    }

    fn prune(&self, connection: &Connection, floor: u64) -> rusqlite::Result<()> {
        remove(connection, "sequence < ?", floor as i64)
    }
}

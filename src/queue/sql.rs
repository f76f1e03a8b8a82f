//! The queue's tables in the SQL file. A build is there while its latest event is retained.

use super::build::{Ending, Event, Id, Phase};
use super::tables::Tables;
use crate::base::time::timestamp;
use crate::history::{KeyedTable, SqlTables};
use crate::storage::log::{Log, Record};
use rusqlite::{Connection, params};

pub struct QueueTables;

fn insert_tags(connection: &Connection, id: Id, tags: &[String]) -> rusqlite::Result<()> {
    let mut statement = connection.prepare_cached("INSERT OR IGNORE INTO queue_tags VALUES (?, ?, ?)")?;
    tags.iter()
        .filter_map(|tag| tag.split_once(':'))
        .try_for_each(|(key, value)| statement.execute(params![id.0, key, value]).map(drop))
}

fn remove(connection: &Connection, condition: &str, value: i64) -> rusqlite::Result<()> {
    connection.execute(
        &format!("DELETE FROM queue_tags WHERE build_id IN (SELECT id FROM queue_builds WHERE {condition})"),
        [value],
    )?;
    connection.execute(&format!("DELETE FROM queue_builds WHERE {condition}"), [value]).map(drop)
}

/// A query that read a longer value would fail.
fn if_short(json: &str) -> Option<&str> {
    Some(json).filter(|json| (1..=100_000).contains(&json.len()))
}

impl SqlTables for QueueTables {
    fn schema(&self) -> &'static str {
        include_str!("schema.sql")
    }

    fn insert(&self, connection: &Connection, record: &Record, log: &Log) -> rusqlite::Result<()> {
        let Some(Event { id, progress, request, report }) = Event::of(record) else { return Ok(()) };
        if progress.phase == Phase::Deleted {
            return remove(connection, "id = ?", id.0);
        }
        let (ending, report) = (progress.phase.ending(), report.unwrap_or_default());
        let upsert = "INSERT INTO queue_builds VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, NULL, NULL, NULL, NULL, NULL)
            ON CONFLICT DO UPDATE SET status = ?3, leased = ?4, result = ?5, failure_reason = ?6, cancelation_reason = ?7,
            url = ?8, started_at = ?9, completed_at = ?10, updated_at = ?11, result_details_json = ?12, sequence = ?13";
        let is_known = request.is_none()
            && connection.prepare_cached("SELECT 1 FROM queue_builds WHERE id = ?")?.exists([id.0])?;
        connection.prepare_cached(upsert)?.execute(params![
            id.0,
            progress.bucket,
            progress.phase.status().word(),
            progress.phase.key().is_some(),
            ending.map(|ending| ending.verdict().word()),
            ending.and_then(Ending::failure_reason).map(|reason| reason.word()),
            ending.and_then(Ending::cancelation_reason).map(|reason| reason.word()),
            Some(&progress.url).filter(|url| !url.is_empty()),
            progress.started_ms.map(timestamp),
            ending.map(|_| timestamp(progress.status_changed_ms)),
            timestamp(progress.updated_ms),
            if_short(&report.details),
            record.sequence as i64,
        ])?;
        // Retention may have taken the first event.
        if !is_known && let Some(request) = request.or_else(|| Tables(log).request(id).ok()?) {
            let describe = "UPDATE queue_builds SET created_at = ?, created_by = ?, retry_of = ?, parameters_json = ?, correlated_id = ? WHERE id = ?";
            connection.prepare_cached(describe)?.execute(params![
                timestamp(progress.created_ms),
                request.created_by,
                request.retry_of.map(|id| id.0),
                if_short(&request.parameters),
                id.correlated_id().to_string(),
                id.0,
            ])?;
            insert_tags(connection, id, &request.tags)?;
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

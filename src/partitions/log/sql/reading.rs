//! Turns rows back into events, and into the catalog.

use super::tables::text;
use crate::partitions::Error;
use crate::partitions::log::query::{MAX_PAGE_ITEMS, Query, Selection, page};
use crate::proto::buildyard::{Catalog, CatalogQuery, LivePartition, LoggedEvent, LoggedEvents};
use crate::proto::databuild::BuildEvent;
use crate::storage::sql::{Database, Row};
use serde_json::{Value, json};

/// One more than a page, which tells whether another page follows.
const MAX_ROWS: usize = MAX_PAGE_ITEMS + 1;

/// The events that have made a partition available, up to the time `$2`.
const AVAILABLE: &str = "FROM partition_events p JOIN build_events e USING (event_id)
    WHERE p.status = 'PARTITION_AVAILABLE' AND e.timestamp <= $2";

/// An event's row, joined with that in the table of its kind. Columns that the kind lacks are NULL.
struct EventRow<'a> {
    sequence: &'a Value,
    id: &'a Value,
    timestamp: &'a Value,
    request: &'a Value,
    kind: &'a Value,
    status: &'a Value,
    message: &'a Value,
    partition: &'a Value,
    /// The partitions that a request asks for, or that a job makes.
    partitions: &'a Value,
    /// The job's run, or the request that is delegated to.
    other_id: &'a Value,
    label: &'a Value,
    config: &'a Value,
    manifests: &'a Value,
}

/// Selects rows for [`EventRow`]. `condition` and `order` speak of `build_events e`.
fn select(database: &mut dyn Database, condition: &str, order: &str, parameters: &[Value]) -> Result<Vec<Row>, Error> {
    let sql = format!(
        "SELECT e.rowid, e.event_id, e.timestamp, e.build_request_id, e.event_type,
                coalesce(r.status, p.status, j.status), coalesce(r.message, p.message, j.message, d.message, ''),
                coalesce(p.partition_ref, d.partition_ref), coalesce(r.requested_partitions, j.target_partitions),
                coalesce(p.job_run_id, j.job_run_id, d.delegated_to_build_request_id),
                j.job_label, j.config_json, j.manifests_json
         FROM (SELECT e.rowid, e.event_id, e.timestamp, e.build_request_id, e.event_type FROM build_events e
               WHERE {condition} ORDER BY {order} LIMIT {MAX_ROWS}) e
         LEFT JOIN build_request_events r USING (event_id) LEFT JOIN partition_events p USING (event_id)
         LEFT JOIN job_events j USING (event_id) LEFT JOIN delegation_events d USING (event_id) ORDER BY {order}"
    );
    Ok(database.run(&sql, parameters)?)
}

impl<'a> EventRow<'a> {
    fn new(row: &'a [Value]) -> Self {
        Self {
            sequence: &row[0],
            id: &row[1],
            timestamp: &row[2],
            request: &row[3],
            kind: &row[4],
            status: &row[5],
            message: &row[6],
            partition: &row[7],
            partitions: &row[8],
            other_id: &row[9],
            label: &row[10],
            config: &row[11],
            manifests: &row[12],
        }
    }

    /// Puts the event's JSON form together, and parses that.
    fn to_event(&self) -> serde_json::Result<BuildEvent> {
        let parse = |cell: &Value, if_null| serde_json::from_str::<Value>(cell.as_str().unwrap_or(if_null));
        let fields = match self.kind.as_str() {
            Some("build_request") => json!({
                "status": self.status,
                "message": self.message,
                "requested_partitions": parse(self.partitions, "[]")?,
            }),
            Some("partition") => json!({
                "status": self.status,
                "message": self.message,
                "partition_ref": self.partition,
                "job_run_id": text(self.other_id),
            }),
            Some("job") => json!({
                "status": self.status,
                "message": self.message,
                "job_run_id": self.other_id,
                "job_label": self.label,
                "target_partitions": parse(self.partitions, "[]")?,
                "config": parse(self.config, "null")?,
                "manifests": parse(self.manifests, "[]")?,
            }),
            _ => json!({
                "message": self.message,
                "partition_ref": self.partition,
                "delegated_to_build_request_id": self.other_id,
            }),
        };
        let field_of_kind = text(self.kind) + "_event";
        serde_json::from_value(json!({
            "event_id": self.id,
            "timestamp": self.timestamp,
            "build_request_id": self.request,
            field_of_kind: fields,
        }))
    }
}

fn logged_event(row: Row) -> Result<LoggedEvent, Error> {
    let row = EventRow::new(&row);
    match row.to_event() {
        Ok(event) => Ok(LoggedEvent { sequence: row.sequence.as_u64().unwrap_or_default(), event: Some(event) }),
        Err(error) => Err(Error::Invalid(format!("the rows of the event {} are malformed: {error}", row.id))),
    }
}

/// One page of the events that `query` asks for.
pub fn events(database: &mut dyn Database, query: &Query) -> Result<LoggedEvents, Error> {
    let start = query.start()?;
    let last_timestamp = query.until.map_or(i64::MAX, |until| until.saturating_sub(1));
    let mut condition = String::from("e.timestamp BETWEEN $1 AND $3 AND (e.timestamp > $1 OR e.rowid >= $2)");
    let mut parameters = vec![json!(start.timestamp), json!(start.sequence), json!(last_timestamp)];

    let in_either = |first_table: &str, second_table: &str, column: &str| {
        format!(
            " AND e.event_id IN (SELECT event_id FROM {first_table} WHERE {column} = $4
                                 UNION ALL SELECT event_id FROM {second_table} WHERE {column} = $4)"
        )
    };
    match &query.selection {
        Selection::Request(id) => {
            condition += " AND e.build_request_id = $4";
            parameters.push(json!(id.to_string()));
        }
        Selection::Partition(name) => {
            condition += &in_either("partition_events", "delegation_events", "partition_ref");
            parameters.push(json!(name));
        }
        Selection::JobRun(id) => {
            condition += &in_either("partition_events", "job_events", "job_run_id");
            parameters.push(json!(id.to_string()));
        }
        Selection::All => {}
    }
    let rows = select(database, &condition, "e.timestamp, e.rowid", &parameters)?;
    page(rows.into_iter().map(logged_event))
}

/// The next events after `sequence`, in the order of appending.
pub fn after(database: &mut dyn Database, sequence: u64) -> Result<Vec<LoggedEvent>, Error> {
    let rows = select(database, "e.rowid > $1", "e.rowid", &[json!(sequence)])?;
    rows.into_iter().map(logged_event).collect()
}

/// Those of the partitions that `query` names that are available, or else one page of all with its prefix.
pub fn catalog(database: &mut dyn Database, query: CatalogQuery) -> Result<Catalog, Error> {
    let as_of = json!(query.as_of.unwrap_or(i64::MAX));
    let mut names = query.partitions;
    let mut next_page_token = String::new();
    if names.is_empty() {
        let first_name = query.page_token.max(query.prefix.clone());
        let sql = format!(
            "SELECT DISTINCT p.partition_ref {AVAILABLE} AND p.partition_ref >= $1 ORDER BY 1 LIMIT {MAX_ROWS}"
        );
        let rows = database.run(&sql, &[json!(first_name), as_of.clone()])?;
        names = rows.iter().flatten().map(text).take_while(|name| name.starts_with(&query.prefix)).collect();
        if names.len() > MAX_PAGE_ITEMS {
            next_page_token = names.remove(MAX_PAGE_ITEMS);
        }
    }
    let sql = format!(
        "SELECT * FROM (
            SELECT p.partition_ref, e.timestamp, e.event_id, e.build_request_id, p.job_run_id,
                row_number() OVER (PARTITION BY p.partition_ref ORDER BY e.timestamp DESC, e.rowid DESC) AS place
            {AVAILABLE} AND p.partition_ref = ANY($1)
         ) latest WHERE place = 1 ORDER BY 1"
    );
    let rows = database.run(&sql, &[names.into(), as_of])?;
    let live_partition = |row: &Row| LivePartition {
        partition_ref: text(&row[0]),
        timestamp: row[1].as_i64().unwrap_or_default(),
        event_id: text(&row[2]),
        build_request_id: text(&row[3]),
        job_run_id: text(&row[4]),
    };
    Ok(Catalog { partitions: rows.iter().map(live_partition).collect(), next_page_token })
}

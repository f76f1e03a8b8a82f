//! Turning rows back into events, and into the catalog.

use super::text;
use crate::partitions::Error;
use crate::partitions::log::{PAGE, Query, Selection, page};
use crate::proto::buildyard::{Catalog, CatalogQuery, LivePartition, LoggedEvent, LoggedEvents};
use crate::storage::sql::{Database, Row};
use serde_json::{Value, json};

/// `chosen` selects rows of `build_events e`, and ends with their order.
fn select(database: &mut dyn Database, chosen: &str, order: &str, parameters: &[Value]) -> Result<Vec<Row>, Error> {
    let sql = format!(
        "SELECT e.rowid, e.event_id, e.timestamp, e.build_request_id, e.event_type,
                coalesce(r.status, p.status, j.status), coalesce(r.message, p.message, j.message, d.message, ''),
                coalesce(p.partition_ref, d.partition_ref), coalesce(r.requested_partitions, j.target_partitions),
                coalesce(p.job_run_id, j.job_run_id, d.delegated_to_build_request_id),
                j.job_label, j.config_json, j.manifests_json
         FROM (SELECT e.rowid, e.event_id, e.timestamp, e.build_request_id, e.event_type FROM build_events e
               WHERE {chosen} ORDER BY {order} LIMIT {}) e
         LEFT JOIN build_request_events r USING (event_id) LEFT JOIN partition_events p USING (event_id)
         LEFT JOIN job_events j USING (event_id) LEFT JOIN delegation_events d USING (event_id) ORDER BY {order}",
        PAGE + 1
    );
    Ok(database.run(&sql, parameters)?)
}

fn event(row: Row) -> Result<LoggedEvent, Error> {
    let [sequence, id, timestamp, request, kind, status, message, partition, list, other, label, config, manifests] =
        std::array::from_fn(|at| &row[at]);
    let read = || {
        let parsed = |value: &Value, absent| serde_json::from_str::<Value>(value.as_str().unwrap_or(absent));
        let fields = match kind.as_str() {
            Some("build_request") => {
                json!({ "status": status, "message": message, "requested_partitions": parsed(list, "[]")? })
            }
            Some("partition") => {
                json!({ "status": status, "message": message, "partition_ref": partition, "job_run_id": text(other) })
            }
            Some("job") => json!({
                "status": status, "message": message, "job_run_id": other, "job_label": label,
                "target_partitions": parsed(list, "[]")?, "config": parsed(config, "null")?, "manifests": parsed(manifests, "[]")?,
            }),
            _ => json!({ "message": message, "partition_ref": partition, "delegated_to_build_request_id": other }),
        };
        let kind = text(kind) + "_event";
        serde_json::from_value(
            json!({ "event_id": id, "timestamp": timestamp, "build_request_id": request, kind: fields }),
        )
    };
    let event = read().map_err(|error| Error::Invalid(format!("the rows of the event {id} are malformed: {error}")))?;
    Ok(LoggedEvent { sequence: sequence.as_u64().unwrap_or_default(), event: Some(event) })
}

pub fn events(database: &mut dyn Database, query: &Query) -> Result<LoggedEvents, Error> {
    let among = |first: &str, second: &str, column: &str| {
        format!(
            "AND e.event_id IN (SELECT event_id FROM {first} WHERE {column} = $4
                                UNION ALL SELECT event_id FROM {second} WHERE {column} = $4)"
        )
    };
    let (condition, key) = match &query.selection {
        Selection::Request(id) => ("AND e.build_request_id = $4".into(), Some(id.to_string())),
        Selection::Partition(name) => {
            (among("partition_events", "delegation_events", "partition_ref"), Some(name.clone()))
        }
        Selection::JobRun(id) => (among("partition_events", "job_events", "job_run_id"), Some(id.to_string())),
        Selection::All => (String::new(), None),
    };
    let ((time, sequence), last) = (query.start()?, query.until.map_or(i64::MAX, |until| until.saturating_sub(1)));
    let chosen = format!("e.timestamp BETWEEN $1 AND $3 AND (e.timestamp > $1 OR e.rowid >= $2) {condition}");
    let parameters: Vec<_> =
        [json!(time), json!(sequence), json!(last)].into_iter().chain(key.map(Into::into)).collect();
    page(select(database, &chosen, "e.timestamp, e.rowid", &parameters)?.into_iter().map(event))
}

pub fn after(database: &mut dyn Database, sequence: u64) -> Result<Vec<LoggedEvent>, Error> {
    select(database, "e.rowid > $1", "e.rowid", &[json!(sequence)])?.into_iter().map(event).collect()
}

pub fn catalog(database: &mut dyn Database, query: CatalogQuery) -> Result<Catalog, Error> {
    let available = "FROM partition_events p JOIN build_events e USING (event_id)
                     WHERE p.status = 'PARTITION_AVAILABLE' AND e.timestamp <= $2";
    let (as_of, mut names, mut next_page_token) =
        (json!(query.as_of.unwrap_or(i64::MAX)), query.partitions, String::new());
    if names.is_empty() {
        let sql = format!(
            "SELECT DISTINCT p.partition_ref {available} AND p.partition_ref >= $1 ORDER BY 1 LIMIT {}",
            PAGE + 1
        );
        let rows = database.run(&sql, &[json!(query.page_token.max(query.prefix.clone())), as_of.clone()])?;
        names = rows.iter().flatten().map(text).take_while(|name| name.starts_with(&query.prefix)).collect();
        next_page_token = names.split_off(PAGE.min(names.len())).pop().unwrap_or_default();
    }
    let sql = format!(
        "SELECT * FROM (SELECT p.partition_ref, e.timestamp, e.event_id, e.build_request_id, p.job_run_id,
                        row_number() OVER (PARTITION BY p.partition_ref ORDER BY e.timestamp DESC, e.rowid DESC) AS place
                        {available} AND p.partition_ref = ANY($1)) latest WHERE place = 1 ORDER BY 1"
    );
    let live = |row: &Row| LivePartition {
        partition_ref: text(&row[0]),
        timestamp: row[1].as_i64().unwrap_or_default(),
        event_id: text(&row[2]),
        build_request_id: text(&row[3]),
        job_run_id: text(&row[4]),
    };
    Ok(Catalog { partitions: database.run(&sql, &[names.into(), as_of])?.iter().map(live).collect(), next_page_token })
}

//! Turns the history's events into rows of the tables in `schema.sql`.

use crate::base::time::timestamp;
use crate::history::event::{Counts, Event, Execution, Invocation, Traffic};
use crate::proto::code_name;
use crate::storage::log::Record;
use rusqlite::{Connection, params};
use std::collections::BTreeMap;

/// What one event adds to the totals of its invocation.
#[derive(Default)]
struct Totals {
    hits: i64,
    misses: i64,
    executions: i64,
}

impl Totals {
    fn of_traffic(traffic: &Traffic) -> Self {
        let hits: u64 = traffic.counts.iter().map(|(_, counts)| counts.hits).sum();
        let misses: u64 = traffic.counts.iter().map(|(_, counts)| counts.misses).sum();
        Self { hits: hits as i64, misses: misses as i64, executions: 0 }
    }
}

/// What a client did not say is empty in an event, and NULL in a row.
fn null_if_empty(value: &str) -> Option<&str> {
    if value.is_empty() { None } else { Some(value) }
}

/// The earliest time at which `event`, which is that of `record`, shows its invocation at work.
pub fn first_seen(event: &Event, record: &Record) -> String {
    match event {
        Event::Execution(_) | Event::Request(_) => timestamp(record.time_ms()),
        Event::Traffic(traffic) => timestamp(traffic.began_ms),
    }
}

/// Inserts the rows of one record. Those of other domains have none here.
pub fn insert(connection: &Connection, record: &Record) -> rusqlite::Result<()> {
    let Some(event) = Event::of(record) else { return Ok(()) };
    let sequence = record.sequence as i64;
    match &event {
        Event::Execution(execution) => {
            upsert_invocation(connection, &event, record, &Totals { executions: 1, ..Totals::default() })?;
            insert_action(connection, execution, sequence)?;
            insert_expenses(connection, execution, sequence)
        }
        Event::Traffic(traffic) => {
            let totals = Totals::of_traffic(traffic);
            upsert_invocation(connection, &event, record, &totals)?;
            upsert_day(connection, traffic, &totals)?;
            insert_traffic(connection, traffic, sequence)
        }
        // Pruning keeps an invocation only for its rows in other tables, and a request makes none.
        Event::Request(_) => Ok(()),
    }
}

fn upsert_invocation(connection: &Connection, event: &Event, record: &Record, totals: &Totals) -> rusqlite::Result<()> {
    let invocation = event.invocation();
    if invocation.id.is_empty() {
        return Ok(());
    }
    let mut scopes = BTreeMap::<_, Vec<_>>::new();
    for (scope, value) in invocation.indexed() {
        scopes.entry(scope).or_default().push(value);
    }
    let first_value = |scope: &str| scopes.get(scope).map(|values| values[0]);
    let mut statement = connection.prepare_cached(
        "INSERT INTO invocations VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15)
         ON CONFLICT DO UPDATE SET
         correlated_id = coalesce(?3, correlated_id), uri = coalesce(?4, uri), tool = coalesce(?5, tool),
         tool_version = coalesce(?6, tool_version), username = coalesce(?7, username), host = coalesce(?8, host),
         scopes = iif(?9 = '{}', scopes, ?9), last_seen = ?11, hits = hits + ?13, misses = misses + ?14,
         executions = executions + ?15",
    )?;
    statement.execute(params![
        invocation.instance,
        invocation.id,
        null_if_empty(&invocation.correlated),
        null_if_empty(&invocation.uri),
        null_if_empty(&invocation.tool),
        null_if_empty(&invocation.tool_version),
        first_value("username"),
        first_value("host"),
        serde_json::json!(scopes).to_string(),
        first_seen(event, record),
        timestamp(record.time_ms()),
        record.sequence as i64,
        totals.hits,
        totals.misses,
        totals.executions,
    ])?;
    Ok(())
}

fn insert_action(connection: &Connection, execution: &Execution, sequence: i64) -> rusqlite::Result<()> {
    // The figures in a cached result are those of the run that made it.
    let unless_cached = |figure: Option<u64>| if execution.cached { None } else { figure };
    let seconds = |microseconds| unless_cached(microseconds).map(|microseconds| microseconds as f64 / 1e6);
    let statement = "INSERT INTO actions VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
    connection.prepare_cached(statement)?.execute(params![
        sequence,
        execution.id,
        execution.invocation.instance,
        null_if_empty(&execution.invocation.id),
        null_if_empty(&execution.invocation.correlated),
        null_if_empty(&execution.action),
        null_if_empty(&execution.work.target),
        null_if_empty(&execution.work.mnemonic),
        null_if_empty(&execution.configuration),
        null_if_empty(&execution.work.worker),
        code_name(execution.status),
        execution.exit_code,
        execution.cached,
        timestamp(execution.completed_ms),
        seconds(execution.queued_us),
        seconds(execution.duration_us),
        seconds(execution.execution_us),
        seconds(execution.cpu_us),
        unless_cached(execution.peak_memory).map(|bytes| bytes as i64),
    ])?;
    Ok(())
}

fn insert_expenses(connection: &Connection, execution: &Execution, sequence: i64) -> rusqlite::Result<()> {
    // The expenses in a cached result were avoided.
    if execution.cached {
        return Ok(());
    }
    let mut statement = connection.prepare_cached("INSERT INTO expenses VALUES (?, ?, ?, ?, ?, ?)")?;
    for (index, expense) in (0..).zip(&execution.work.expenses) {
        statement.execute(params![sequence, index, execution.id, expense.category, expense.currency, expense.cost])?;
    }
    Ok(())
}

fn upsert_day(connection: &Connection, traffic: &Traffic, totals: &Totals) -> rusqlite::Result<()> {
    let mut statement = connection.prepare_cached(
        "INSERT INTO cache_days VALUES (substr(?1, 1, 10), ?2, ?3)
         ON CONFLICT DO UPDATE SET hits = hits + ?2, misses = misses + ?3",
    )?;
    statement.execute(params![timestamp(traffic.began_ms), totals.hits, totals.misses])?;
    Ok(())
}

fn insert_traffic(connection: &Connection, traffic: &Traffic, sequence: i64) -> rusqlite::Result<()> {
    let mut statement =
        connection.prepare_cached("INSERT INTO cache_traffic VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?;
    let Invocation { instance, id, .. } = &traffic.invocation;
    let time = timestamp(traffic.began_ms);
    for (index, (mnemonic, counts)) in (0..).zip(&traffic.counts) {
        // The first row is kept even if it is empty, as a trace of the invocation for pruning.
        if index > 0 && *counts == Counts::default() {
            continue;
        }
        statement.execute(params![
            sequence,
            index,
            instance,
            id,
            null_if_empty(mnemonic),
            time,
            counts.hits as i64,
            counts.misses as i64,
            counts.stored as i64,
            counts.bytes_read as i64,
            counts.bytes_written as i64,
        ])?;
    }
    Ok(())
}

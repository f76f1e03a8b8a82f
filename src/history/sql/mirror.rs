//! Copies events into the SQLite file, and removes what retention has removed from the log.

use super::SqlTables;
use crate::base::files::AtPath;
use crate::base::time::timestamp;
use crate::history::Error;
use crate::history::event::{Counts, Event, Execution, Invocation, Traffic};
use crate::proto::code_name;
use crate::storage::log::{Bounds, Log, Record};
use crate::storage::sql;
use rusqlite::{Connection, OptionalExtension, params};
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

const SCHEMA: &str = include_str!("schema.sql");
/// Records for each transaction.
const SLICE: u64 = 5000;

pub struct Mirror {
    log: Arc<Log>,
    path: PathBuf,
    open: Option<Open>,
    others: Arc<[Box<dyn SqlTables>]>,
}

struct Open {
    connection: Connection,
    inode: u64,
    /// It holds the records from `floor` up to `cursor`.
    floor: u64,
    cursor: u64,
}

/// Unknown is NULL.
fn text(value: &str) -> Option<&str> {
    Some(value).filter(|value| !value.is_empty())
}

impl Mirror {
    pub fn new(log: Arc<Log>, path: PathBuf, others: Arc<[Box<dyn SqlTables>]>) -> Self {
        Self { log, path, open: None, others }
    }

    pub fn discard(&mut self) -> Result<(), Error> {
        self.open = None;
        Ok(sql::remove_file(&self.path)?)
    }

    pub fn covers(&self, bounds: Bounds) -> bool {
        self.open
            .as_ref()
            .is_some_and(|open| open.cursor >= bounds.head.sequence && open.floor >= bounds.floor.sequence)
    }

    /// Follows the log by one slice. Returns whether there is more.
    pub fn follow(&mut self) -> Result<bool, Error> {
        let inode = self.path.metadata().ok().map(|metadata| metadata.ino());
        if inode.is_none() || self.open.as_ref().is_some_and(|open| Some(open.inode) != inode) {
            self.discard()?;
        }
        match self.advance() {
            Err(Error::Sql(error)) if !error.is_transient() => {
                tracing::warn!(%error, "rebuilding the SQL file");
                self.discard()?;
                self.advance()
            }
            outcome => outcome,
        }
    }

    fn advance(&mut self) -> Result<bool, Error> {
        let bounds = self.log.bounds();
        if self.covers(bounds) {
            return Ok(false);
        }
        let mut open = self.open.take().map_or_else(|| self.connect(), Ok)?;
        sql::require_room(&self.path)?;
        let (floor, mut cursor) =
            (bounds.floor.sequence.min(open.floor + 2 * SLICE), open.cursor.max(bounds.floor.sequence));
        let floor = if floor >= open.cursor { bounds.floor.sequence } else { floor };
        let transaction = open.connection.transaction()?;
        for record in self.log.records(cursor..bounds.head.sequence.min(cursor + SLICE)) {
            let record = record?;
            insert(&transaction, &record)?;
            self.others.iter().try_for_each(|tables| tables.insert(&transaction, &record, &self.log))?;
            cursor = record.sequence + 1;
        }
        if floor > open.floor {
            prune(&transaction, &self.log, floor)?;
            self.others.iter().try_for_each(|tables| tables.prune(&transaction, floor))?;
        }
        transaction.execute("UPDATE progress SET floor = ?, cursor = ?", [floor as i64, cursor as i64])?;
        transaction.commit()?;
        self.open = Some(Open { floor, cursor, ..open });
        Ok(!self.covers(self.log.bounds()))
    }

    fn connect(&mut self) -> Result<Open, Error> {
        self.path.parent().map_or(Ok(()), std::fs::create_dir_all).at(&self.path)?;
        let mut connection = Connection::open(&self.path)?;
        connection.execute_batch(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA journal_size_limit = 33554432;
             PRAGMA cache_size = -8192; PRAGMA temp_store = MEMORY",
        )?;
        let schema: String = [SCHEMA].into_iter().chain(self.others.iter().map(|tables| tables.schema())).collect();
        let version = i64::from(crc32fast::hash(schema.as_bytes()) >> 1 | 1);
        if connection.pragma_query_value(None, "user_version", |row| row.get::<_, i64>(0))? == 0 {
            let transaction = connection.transaction()?;
            transaction.execute_batch(&schema)?;
            transaction.execute("INSERT INTO progress VALUES (?, 0, 0)", [&self.log.id])?;
            transaction.pragma_update(None, "user_version", version)?;
            transaction.commit()?;
        }
        // No row, and so an error that has the file rebuilt, if it is of another version or log, or ahead of this one.
        let Bounds { floor, head } = self.log.bounds();
        let (saved_floor, cursor): (i64, i64) = connection.query_row(
            "SELECT floor, cursor FROM progress, pragma_user_version
             WHERE user_version = ? AND log_id = ? AND floor <= ? AND cursor <= ?",
            params![version, self.log.id, floor.sequence as i64, head.sequence as i64],
            |row| row.try_into(),
        )?;
        let inode = self.path.metadata().at(&self.path)?.ino();
        Ok(Open { connection, inode, floor: saved_floor as u64, cursor: cursor as u64 })
    }
}

/// When the event's invocation was first and last seen in it.
fn seen(event: &Event, record: &Record) -> [String; 2] {
    match event {
        Event::Execution(_) | Event::Request(_) => [record.time_ms(); 2],
        Event::Traffic(traffic) => [traffic.began_ms, record.time_ms()],
    }
    .map(timestamp)
}

/// Hits, misses and executions.
fn tally(event: &Event) -> [i64; 3] {
    match event {
        Event::Traffic(traffic) => {
            let sum = |count: fn(&Counts) -> u64| traffic.counts.iter().map(|(_, it)| count(it)).sum::<u64>() as i64;
            [sum(|it| it.hits), sum(|it| it.misses), 0]
        }
        Event::Execution(_) => [0, 0, 1],
        Event::Request(_) => [0; 3],
    }
}

fn insert(connection: &Connection, record: &Record) -> rusqlite::Result<()> {
    let (Some(event), sequence) = (Event::of(record), record.sequence as i64) else { return Ok(()) };
    // Pruning keeps an invocation only for its rows, and a request makes none.
    if !event.invocation().id.is_empty() && !matches!(event, Event::Request(_)) {
        insert_invocation(connection, event.invocation(), sequence, seen(&event, record), tally(&event))?;
    }
    match &event {
        Event::Execution(execution) => insert_execution(connection, execution, sequence),
        Event::Traffic(traffic) => {
            let [hits, misses, _] = tally(&event);
            let statement = "INSERT INTO cache_days VALUES (substr(?1, 1, 10), ?2, ?3)
                ON CONFLICT DO UPDATE SET hits = hits + ?2, misses = misses + ?3";
            connection.prepare_cached(statement)?.execute(params![timestamp(traffic.began_ms), hits, misses])?;
            insert_traffic(connection, traffic, sequence)
        }
        Event::Request(_) => Ok(()),
    }
}

fn insert_invocation(
    connection: &Connection,
    it: &Invocation,
    sequence: i64,
    [first, last]: [String; 2],
    [hits, misses, executions]: [i64; 3],
) -> rusqlite::Result<()> {
    let mut scopes = BTreeMap::<_, Vec<_>>::new();
    it.indexed().for_each(|(scope, value)| scopes.entry(scope).or_default().push(value));
    let [username, host] = ["username", "host"].map(|scope| scopes.get(scope).map(|values| values[0]));
    let mut statement = connection.prepare_cached(
        "INSERT INTO invocations VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14, ?15) ON CONFLICT DO UPDATE SET
         correlated_id = coalesce(?3, correlated_id), uri = coalesce(?4, uri), tool = coalesce(?5, tool),
         tool_version = coalesce(?6, tool_version), username = coalesce(?7, username), host = coalesce(?8, host),
         scopes = iif(?9 = '{}', scopes, ?9), last_seen = ?11, hits = hits + ?13, misses = misses + ?14,
         executions = executions + ?15",
    )?;
    let scopes = serde_json::json!(scopes).to_string();
    let [correlated, uri, tool, version] = [&it.correlated, &it.uri, &it.tool, &it.tool_version].map(|it| text(it));
    statement.execute(params![
        it.instance,
        it.id,
        correlated,
        uri,
        tool,
        version,
        username,
        host,
        scopes,
        first,
        last,
        sequence,
        hits,
        misses,
        executions
    ])?;
    Ok(())
}

fn insert_execution(connection: &Connection, it: &Execution, sequence: i64) -> rusqlite::Result<()> {
    // The times and costs in a cached result are those of the run that made it.
    let own = |figure: Option<u64>| figure.filter(|_| !it.cached);
    let seconds = |microseconds| own(microseconds).map(|microseconds| microseconds as f64 / 1e6);
    let statement = "INSERT INTO actions VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
    connection.prepare_cached(statement)?.execute(params![
        sequence,
        it.id,
        it.invocation.instance,
        text(&it.invocation.id),
        text(&it.invocation.correlated),
        text(&it.action),
        text(&it.work.target),
        text(&it.work.mnemonic),
        text(&it.configuration),
        text(&it.work.worker),
        code_name(it.status),
        it.exit_code,
        it.cached,
        timestamp(it.completed_ms),
        seconds(it.queued_us),
        seconds(it.duration_us),
        seconds(it.execution_us),
        seconds(it.cpu_us),
        own(it.peak_memory).map(|bytes| bytes as i64),
    ])?;
    let mut statement = connection.prepare_cached("INSERT INTO expenses VALUES (?, ?, ?, ?, ?, ?)")?;
    for (place, expense) in (0..).zip(&it.work.expenses).filter(|_| !it.cached) {
        statement.execute(params![sequence, place, it.id, expense.category, expense.currency, expense.cost])?;
    }
    Ok(())
}

fn insert_traffic(connection: &Connection, it: &Traffic, sequence: i64) -> rusqlite::Result<()> {
    let mut statement =
        connection.prepare_cached("INSERT INTO cache_traffic VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?;
    let (Invocation { instance, id, .. }, time) = (&it.invocation, timestamp(it.began_ms));
    // The first is kept even if it is empty, as a trace of the invocation for `prune`.
    for (place, (mnemonic, counts)) in
        (0..).zip(&it.counts).filter(|(place, it)| *place == 0 || it.1 != Counts::default())
    {
        let [hits, misses, stored, read, written] =
            [counts.hits, counts.misses, counts.stored, counts.bytes_read, counts.bytes_written]
                .map(|count| count as i64);
        statement.execute(params![
            sequence,
            place,
            instance,
            id,
            text(mnemonic),
            time,
            hits,
            misses,
            stored,
            read,
            written
        ])?;
    }
    Ok(())
}

/// Leaves the file as if it had been built from the records from `floor` on.
fn prune(connection: &Connection, log: &Log, floor: u64) -> Result<(), Error> {
    for statement in [
        "UPDATE invocations SET executions = executions - old.count FROM
         (SELECT invocation_id, instance, count(*) AS count FROM actions NOT INDEXED WHERE sequence < ? GROUP BY 1, 2) AS old
         WHERE id = old.invocation_id AND invocations.instance = old.instance",
        "UPDATE invocations SET hits = invocations.hits - old.hits, misses = invocations.misses - old.misses FROM
         (SELECT invocation_id, instance, sum(hits) AS hits, sum(misses) AS misses FROM cache_traffic
          WHERE sequence < ? GROUP BY +invocation_id, 2) AS old
         WHERE id = old.invocation_id AND invocations.instance = old.instance",
        "UPDATE cache_days SET hits = cache_days.hits - old.hits, misses = cache_days.misses - old.misses FROM
         (SELECT substr(time, 1, 10) AS day, sum(hits) AS hits, sum(misses) AS misses FROM cache_traffic
          WHERE sequence < ? GROUP BY 1) AS old
         WHERE cache_days.day = old.day",
    ] {
        connection.prepare_cached(statement)?.execute([floor as i64])?;
    }
    for table in ["actions", "expenses", "cache_traffic"] {
        connection.execute(&format!("DELETE FROM {table} WHERE sequence < ?"), [floor as i64])?;
    }
    let mut statement = connection.prepare_cached("SELECT id, instance FROM invocations WHERE first_sequence < ?")?;
    let touched =
        statement.query_map([floor as i64], |row| row.try_into())?.collect::<Result<Vec<(String, String)>, _>>()?;
    let first_in = ["actions", "cache_traffic"].map(|table| {
        format!("SELECT sequence FROM {table} WHERE invocation_id = ? AND instance = ? ORDER BY sequence LIMIT 1")
    });
    for (id, instance) in touched {
        let firsts = first_in.iter().map(|query| {
            connection.prepare_cached(query)?.query_row([&id, &instance], |row| row.get::<_, i64>(0)).optional()
        });
        let Some(first) = firsts.collect::<Result<Vec<_>, _>>()?.into_iter().flatten().min() else {
            connection
                .prepare_cached("DELETE FROM invocations WHERE id = ? AND instance = ?")?
                .execute([&id, &instance])?;
            continue;
        };
        // If that record has gone from the log too, a later slice comes back to this row.
        let first_seen =
            log.record(first as u64)?.and_then(|record| Some(seen(&Event::of(&record)?, &record)[0].clone()));
        let update = "UPDATE invocations SET first_sequence = ?, first_seen = coalesce(?, first_seen) WHERE id = ? AND instance = ?";
        connection.prepare_cached(update)?.execute(params![first, first_seen, id, instance])?;
    }
    Ok(())
}

//! Mirrors the SQL tables to PostgreSQL. Each transaction replaces the rows that some records have changed and moves our
//! cursor there, so an outage leaves no gap and repeats no row.
//!
//! This file follows the log and keeps the cursor. `copying.rs` makes the tables and copies their rows.

mod copying;

use super::{KeyedTable, Sql};
use crate::base::background::{Notifier, Step, Task};
use crate::base::pem::ClientFiles;
use crate::history::Error;
use crate::history::event::Event;
use crate::proto::buildyard::MirrorStatus;
use crate::storage::log::{self, Bounds, Log, StateSpace, Store, Stored, Table, UnlessDamaged};
use crate::storage::sql::{self, Database, Postgres, PostgresUrl};
use rusqlite::Connection;
use rusqlite::hooks::{AuthContext, Authorization};
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

const PERIOD: Duration = Duration::from_secs(2);
/// How many records one transaction mirrors.
const SLICE: u64 = 2000;
const BY_SEQUENCE: &[KeyedTable] = &[
    KeyedTable { name: "actions", key_column: "sequence" },
    KeyedTable { name: "expenses", key_column: "sequence" },
    KeyedTable { name: "cache_traffic", key_column: "sequence" },
];
const BY_INVOCATION: &[KeyedTable] = &[KeyedTable { name: "invocations", key_column: "id" }];
const HANDOVER: Table<(), Handover> = Table::state(StateSpace::PostgresHandover);

/// How far a log has been mirrored. A log that is restored under a new id goes on from there.
#[derive(Default, serde::Serialize, serde::Deserialize)]
struct Handover {
    log_id: String,
    cursor: u64,
}

impl Stored for Handover {
    const VERSION: u8 = 1;
}

impl Handover {
    /// A damaged handover is reported, and only makes the mirror bring again what PostgreSQL has.
    fn read(store: &Store) -> Result<Self, log::Error> {
        Ok(store.log.get(&HANDOVER.key(())).unless_damaged()?.unwrap_or_default())
    }
}

/// The task that mirrors the tables, and what it tells `status`.
pub struct PostgresMirror {
    log: Arc<Log>,
    counters: Arc<MirrorCounters>,
    task: Task,
}

struct MirrorCounters {
    /// The first record that PostgreSQL does not have, as far as we know.
    cursor: AtomicU64,
    /// How many records retention removed before they were mirrored.
    lost: AtomicU64,
}

impl PostgresMirror {
    pub fn start(url: &PostgresUrl, files: &ClientFiles, store: &Arc<Store>, sql: &Arc<Sql>) -> Result<Self, Error> {
        let database = Postgres::new(url.clone(), files, tokio::runtime::Handle::current())
            .map_err(|error| Error::Invalid(format!("{error:#}")))?;
        // The handover stands in for the cursor until PostgreSQL has answered.
        let cursor = Handover::read(store)?.cursor;
        let counters = Arc::new(MirrorCounters { cursor: AtomicU64::new(cursor), lost: AtomicU64::new(0) });
        let mut copier =
            Copier { database, store: store.clone(), sql: sql.clone(), counters: counters.clone(), is_prepared: false };
        let task = Task::spawn("history-postgres", PERIOD, Notifier::default(), move || copier.step())?;
        Ok(Self { log: store.log.clone(), counters, task })
    }

    pub fn status(&self) -> MirrorStatus {
        let Bounds { floor, head } = self.log.bounds();
        let cursor = self.counters.cursor.load(Relaxed).max(floor.sequence);
        MirrorStatus { daemon: self.log.id.clone(), backlog: head.sequence.saturating_sub(cursor) }
    }

    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::from_iter(self.task.warning());
        let lost = self.counters.lost.load(Relaxed);
        if lost > 0 {
            warnings.push(format!("{lost} events never reached PostgreSQL: retention removed them first"));
        }
        warnings
    }

    /// Ends the task without waiting for PostgreSQL, which rolls back what is unfinished.
    pub fn stop(&self) {
        self.task.abandon();
    }
}

/// Some tables that share a key, and the values of that key whose rows have changed.
struct ChangedRows {
    tables: &'static [KeyedTable],
    keys: BTreeSet<String>,
}

impl ChangedRows {
    fn none_of(tables: &'static [KeyedTable]) -> Self {
        Self { tables, keys: BTreeSet::new() }
    }
}

/// Our cursor in PostgreSQL, before and after a transaction.
struct CursorMove {
    from: u64,
    to: u64,
}

/// The state of the task.
struct Copier {
    database: Postgres,
    store: Arc<Store>,
    sql: Arc<Sql>,
    counters: Arc<MirrorCounters>,
    /// Whether the last step has succeeded. After a failure the database may be another, or empty.
    is_prepared: bool,
}

impl Copier {
    /// Mirrors one slice of records.
    fn step(&mut self) -> Result<Step, Error> {
        let bounds = self.store.log.bounds();
        if self.is_prepared && self.counters.cursor.load(Relaxed) >= bounds.head.sequence {
            return Ok(Step::Idle);
        }
        let mut source = self.sql.connect()?;
        // The authorizer is for users' queries, and would refuse to list a table's columns.
        source.authorizer(None::<fn(AuthContext<'_>) -> Authorization>)?;
        let was_prepared = std::mem::take(&mut self.is_prepared);
        if !was_prepared {
            self.prepare(&source)?;
        }
        let cursor = self.copy_slice(&source, bounds)?;

        // A mirror that has only just begun has lost nothing.
        if cursor.from > 0 {
            self.counters.lost.fetch_add(bounds.floor.sequence.saturating_sub(cursor.from), Relaxed);
        }
        self.counters.cursor.store(cursor.to, Relaxed);
        self.store.put(HANDOVER.key(()), &Handover { log_id: self.store.log.id.clone(), cursor: cursor.to });
        self.is_prepared = true;
        Ok(Step::more_if(cursor.to < self.store.log.bounds().head.sequence))
    }

    /// Makes what is missing of the tables, and this daemon's row in the table `daemons`.
    fn prepare(&mut self, source: &Connection) -> Result<(), Error> {
        let mut script = String::from(
            "CREATE TABLE IF NOT EXISTS daemons
             (daemon text PRIMARY KEY, host text, cursor bigint NOT NULL, updated_at timestamptz);",
        );
        let other_tables = self.sql.other_tables.iter().flat_map(|tables| tables.keyed());
        for table in BY_SEQUENCE.iter().chain(BY_INVOCATION).chain(other_tables) {
            script += &copying::creation_script(source, &mut self.database, *table)?;
        }
        let handover = Handover::read(&self.store)?;
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let parameters = [json!(self.store.log.id), json!(host), json!(handover.log_id), json!(handover.cursor)];
        sql::transaction(&mut self.database, |database| {
            database.script(&script)?;
            // A restored log need not bring again what this database has of its earlier self.
            let register = "INSERT INTO daemons
                VALUES ($1, $2, coalesce((SELECT least(cursor, $4) FROM daemons WHERE daemon = $3), 0))
                ON CONFLICT (daemon) DO UPDATE SET host = $2";
            database.run(register, &parameters)?;
            Ok(())
        })
    }

    /// Replaces the rows that the next slice of records has changed, and moves the cursor, in one transaction.
    fn copy_slice(&mut self, source: &Connection, Bounds { floor, head }: Bounds) -> Result<CursorMove, Error> {
        let log = &self.store.log;
        let daemon = json!(log.id);
        sql::transaction(&mut self.database, |database| {
            let saved = saved_cursor(database, &daemon)?;
            let start = saved.clamp(floor.sequence, head.sequence);
            let end = head.sequence.min(start + SLICE);
            for changed in changed_rows(log, &self.sql, start..end)? {
                if changed.keys.is_empty() {
                    continue;
                }
                for table in changed.tables {
                    copying::replace_rows(source, database, &daemon, *table, &changed.keys)?;
                }
            }
            let update = "UPDATE daemons SET cursor = $2, updated_at = now() WHERE daemon = $1";
            database.run(update, &[daemon.clone(), json!(end)])?;
            Ok(CursorMove { from: saved, to: end })
        })
    }
}

fn saved_cursor(database: &mut dyn Database, daemon: &Value) -> Result<u64, Error> {
    let rows = database.run("SELECT cursor FROM daemons WHERE daemon = $1", std::slice::from_ref(daemon))?;
    let cursor = rows.iter().flatten().find_map(Value::as_u64);
    cursor.ok_or_else(|| Error::Invalid("our row in the table daemons is gone".into()))
}

/// Which rows the records of `sequences` have changed.
fn changed_rows(log: &Log, sql: &Sql, sequences: Range<u64>) -> Result<Vec<ChangedRows>, Error> {
    let mut by_sequence = ChangedRows::none_of(BY_SEQUENCE);
    let mut by_invocation = ChangedRows::none_of(BY_INVOCATION);
    let mut others: Vec<_> = sql.other_tables.iter().map(|tables| ChangedRows::none_of(tables.keyed())).collect();
    for record in log.records(sequences) {
        let record = record?;
        if let Some(event) = Event::of(&record) {
            by_sequence.keys.insert(record.sequence.to_string());
            by_invocation.keys.insert(event.invocation().id.clone());
        }
        for (changed, tables) in others.iter_mut().zip(sql.other_tables.iter()) {
            changed.keys.extend(tables.touched(&record, log));
        }
    }
    Ok([by_sequence, by_invocation].into_iter().chain(others).collect())
}

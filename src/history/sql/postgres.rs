//! Mirrors the SQL tables to PostgreSQL. Each transaction replaces the rows that some records have changed and moves our
//! cursor there, so an outage leaves no gap and repeats no row.

use super::{KeyedTable, Sql};
use crate::history::Error;
use crate::history::event::Event;
use crate::proto::buildyard::MirrorStatus;
use crate::storage::log::{self, StateSpace, Store, Stored, Table, UnlessDamaged};
use crate::storage::sql::{self, Database, Postgres};
use rusqlite::Connection;
use rusqlite::types::ValueRef;
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Records for each transaction, and rows for each statement.
const SLICE: u64 = 2000;
const ROWS: usize = 2000;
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

pub struct Progress {
    pub cursor: AtomicU64,
    /// Records that retention removed before they were mirrored.
    pub lost: AtomicU64,
}

pub struct Follower {
    pub database: Postgres,
    pub store: Arc<Store>,
    pub sql: Arc<Sql>,
    pub progress: Arc<Progress>,
    pub is_prepared: bool,
}

impl Progress {
    pub fn status(&self, log: &log::Log) -> MirrorStatus {
        let log::Bounds { floor, head } = log.bounds();
        MirrorStatus {
            daemon: log.id.clone(),
            backlog: head.sequence.saturating_sub(self.cursor.load(Relaxed).max(floor.sequence)),
        }
    }

    /// Until PostgreSQL has said more.
    pub fn last_known(store: &Store) -> Result<Self, log::Error> {
        Ok(Self { cursor: Handover::read(store)?.cursor.into(), lost: 0.into() })
    }
}

impl Follower {
    fn groups(&self) -> Vec<&'static [KeyedTable]> {
        [BY_SEQUENCE, BY_INVOCATION]
            .into_iter()
            .chain(self.sql.other_tables.iter().map(|tables| tables.keyed()))
            .collect()
    }

    /// Makes what is missing of the tables. A later release may add columns, but takes none away.
    fn prepare(&mut self, source: &Connection) -> Result<(), Error> {
        let mut script = "CREATE TABLE IF NOT EXISTS daemons (daemon text PRIMARY KEY, host text, cursor bigint NOT NULL, updated_at timestamptz);".to_owned();
        for KeyedTable { name: table, key_column: key } in self.groups().into_iter().flatten() {
            script += &format!("CREATE TABLE IF NOT EXISTS {table} (daemon text NOT NULL);");
            let query = format!(
                "SELECT column_name FROM information_schema.columns WHERE table_schema = current_schema() AND table_name = '{table}'"
            );
            let present = self.database.run(&query, &[])?.concat();
            let mut columns = source.prepare("SELECT name, type FROM pragma_table_info(?)")?;
            for column in columns.query_map([table], |row| <(String, String)>::try_from(row))? {
                let (name, kind) = column?;
                let kind = if kind == "INTEGER" {
                    "bigint"
                } else if kind == "REAL" {
                    "double precision"
                } else {
                    "text"
                };
                // Even one that changes nothing would wait for every reader.
                if !present.contains(&json!(name)) {
                    script += &format!("ALTER TABLE {table} ADD COLUMN IF NOT EXISTS \"{name}\" {kind};");
                }
            }
            script += &format!("CREATE INDEX IF NOT EXISTS {table}_by_daemon ON {table} (daemon, {key});");
        }
        let Handover { log_id: earlier, cursor } = Handover::read(&self.store)?;
        let (id, host) = (&self.store.log.id, rustix::system::uname().nodename().to_string_lossy().into_owned());
        sql::transaction(&mut self.database, |database| {
            database.script(&script)?;
            // A restored log need not bring again what this database has of its earlier self.
            let register = "INSERT INTO daemons VALUES ($1, $2, coalesce((SELECT least(cursor, $4) FROM daemons WHERE daemon = $3), 0))
                ON CONFLICT (daemon) DO UPDATE SET host = $2";
            database.run(register, &[json!(id), json!(host), json!(earlier), json!(cursor)]).map(drop)
        })?;
        Ok(())
    }

    /// Mirrors one slice. Returns whether there is more.
    pub fn step(&mut self) -> Result<bool, Error> {
        let (log, sql) = (self.store.log.clone(), self.sql.clone());
        let log::Bounds { floor, head } = log.bounds();
        if self.is_prepared && self.progress.cursor.load(Relaxed) >= head.sequence {
            return Ok(false);
        }
        let mut source = sql.connect()?;
        source.authorizer(None::<fn(rusqlite::hooks::AuthContext<'_>) -> _>)?;
        // After a failure the database may be another, or empty.
        if !std::mem::take(&mut self.is_prepared) {
            self.prepare(&source)?;
        }
        let (groups, id) = (self.groups(), json!(log.id));
        let (start, end) = sql::transaction(&mut self.database, |database| {
            let saved = database.run("SELECT cursor FROM daemons WHERE daemon = $1", std::slice::from_ref(&id))?;
            let saved = saved
                .concat()
                .iter()
                .find_map(Value::as_u64)
                .ok_or_else(|| Error::Invalid("our row in the table daemons is gone".into()))?;
            let start = saved.clamp(floor.sequence, head.sequence);
            let (end, mut keys) = (head.sequence.min(start + SLICE), vec![BTreeSet::new(); groups.len()]);
            for record in log.records(start..end) {
                let record = record?;
                let invocation = Event::of(&record).map(|event| event.invocation().id.clone());
                let own = [invocation.as_ref().map(|_| record.sequence.to_string()), invocation];
                let touched =
                    own.into_iter().chain(sql.other_tables.iter().map(|tables| tables.touched(&record, &log)));
                keys.iter_mut().zip(touched).for_each(|(keys, key)| keys.extend(key));
            }
            let update = "UPDATE daemons SET cursor = $2, updated_at = now() WHERE daemon = $1";
            for (tables, keys) in groups.iter().zip(keys).filter(|(_, keys)| !keys.is_empty()) {
                let keys = Value::from_iter(keys);
                tables.iter().try_for_each(|table| replace(&source, database, &id, *table, &keys))?;
            }
            database.run(update, &[id.clone(), json!(end)])?;
            Ok::<_, Error>((saved, end))
        })?;
        self.progress.lost.fetch_add(if start > 0 { floor.sequence.saturating_sub(start) } else { 0 }, Relaxed);
        self.progress.cursor.store(end, Relaxed);
        self.store.put(HANDOVER.key(()), &Handover { log_id: log.id.clone(), cursor: end });
        self.is_prepared = true;
        Ok(end < log.bounds().head.sequence)
    }
}

fn replace(
    source: &Connection,
    database: &mut dyn Database,
    daemon: &Value,
    KeyedTable { name: table, key_column: key }: KeyedTable,
    keys: &Value,
) -> Result<(), Error> {
    database
        .run(&format!("DELETE FROM {table} WHERE daemon = $1 AND {key} = ANY($2)"), &[daemon.clone(), keys.clone()])?;
    let mut statement = source.prepare(&format!("SELECT * FROM {table} WHERE {key} = ?"))?;
    let names: Vec<_> = statement.column_names().map(String::from).collect();
    let (columns, mut rows): (Vec<_>, _) =
        (["daemon"].into_iter().chain(names.iter().map(String::as_str)).collect(), Vec::new());
    for key in keys.as_array().into_iter().flatten() {
        let mut found = statement.query([key.as_str()])?;
        while let Some(row) = found.next()? {
            let cells = (0..names.len()).map(|column| row.get_ref(column).map(cell));
            rows.push([Ok(daemon.clone())].into_iter().chain(cells).collect::<Result<_, _>>()?);
            if rows.len() == ROWS {
                database.insert(table, &columns, std::mem::take(&mut rows))?;
            }
        }
    }
    Ok(database.insert(table, &columns, rows)?)
}

fn cell(value: ValueRef<'_>) -> Value {
    match value {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(number) => number.into(),
        ValueRef::Real(number) => number.into(),
        // PostgreSQL's text has no NUL.
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => {
            String::from_utf8_lossy(bytes).replace('\0', "\u{fffd}").into()
        }
    }
}

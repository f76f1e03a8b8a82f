//! A SQLite file as a [`Database`], and the care of those that follow the log.

use super::{Database, Dialect, Error, Row, query};
use crate::base::clock::Clock;
use crate::base::disk;
use crate::base::files::{self, AtPath};
use crate::proto::buildyard::QueryResult;
use rusqlite::types::{Assign, ToSql, ValueRef};
use rusqlite::{Connection, ErrorCode, OpenFlags, params_from_iter};
use serde_json::Value;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(60);
const PAUSE: Duration = Duration::from_millis(2);

pub struct Sqlite {
    connection: Connection,
    path: PathBuf,
    clock: Clock,
}

impl Sqlite {
    /// The path `:memory:` makes no file.
    pub fn open(path: &Path, clock: Clock) -> Result<Self, Error> {
        let mut connection = Connection::open_with_flags(path, OpenFlags::default() - OpenFlags::SQLITE_OPEN_URI)?;
        // SQLite's own handler waits longer and longer, so that newcomers overtake a writer until its claim has expired.
        connection.busy_handler(Some(|tries: i32| {
            std::thread::sleep(PAUSE);
            PAUSE * tries.unsigned_abs() < PATIENCE
        }))?;
        // Two who change the journal's mode at once do not wait for each other.
        let (began, settings) = (Instant::now(), "PRAGMA journal_mode = WAL; PRAGMA cache_size = -8192");
        while let Err(error) = connection.execute_batch(settings) {
            match error.sqlite_error_code() {
                Some(ErrorCode::DatabaseBusy) if began.elapsed() < PATIENCE => std::thread::sleep(PAUSE),
                _ => return Err(error.into()),
            }
        }
        connection.set_prepared_statement_cache_capacity(64);
        Ok(Self { connection, path: path.into(), clock })
    }
}

struct Parameter<'a>(&'a Value);

impl ToSql for Parameter<'_> {
    fn to_sql(&self, place: Assign) -> rusqlite::Result<()> {
        match self.0 {
            Value::Null => ValueRef::Null.to_sql(place),
            Value::String(text) => text.to_sql(place),
            Value::Number(number) if number.is_i64() => number.as_i64().to_sql(place),
            Value::Number(number) => number.as_f64().to_sql(place),
            list => list.to_string().to_sql(place),
        }
    }
}

fn value(cell: ValueRef<'_>) -> Value {
    match cell {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(number) => number.into(),
        ValueRef::Real(number) => number.into(),
        ValueRef::Text(text) | ValueRef::Blob(text) => String::from_utf8_lossy(text).into(),
    }
}

impl Database for Sqlite {
    fn dialect(&self) -> Dialect {
        Dialect::Sqlite
    }

    fn script(&mut self, sql: &str) -> Result<(), Error> {
        Ok(self.connection.execute_batch(sql)?)
    }

    fn run(&mut self, sql: &str, parameters: &[Value]) -> Result<Vec<Row>, Error> {
        let sql = (1..=parameters.len()).fold(sql.replace('$', "?"), |sql, number| {
            sql.replace(&format!("= ANY(?{number})"), &format!("IN (SELECT value FROM json_each(?{number}))"))
        });
        let mut statement = self.connection.prepare_cached(&sql)?;
        let columns = statement.column_count();
        let rows = statement.query_map(params_from_iter(parameters.iter().map(Parameter)), |row| {
            (0..columns).map(|column| row.get_ref(column).map(value)).collect()
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    fn insert(&mut self, table: &str, columns: &[&str], rows: Vec<Row>) -> Result<(), Error> {
        let sql =
            format!("INSERT INTO {table} ({}) VALUES ({})", columns.join(","), vec!["?"; columns.len()].join(","));
        let mut statement = self.connection.prepare_cached(&sql)?;
        Ok(rows.iter().try_for_each(|row| statement.execute(params_from_iter(row.iter().map(Parameter))).map(drop))?)
    }

    fn begin_writing(&mut self) -> Result<(), Error> {
        self.script("BEGIN IMMEDIATE")
    }

    fn now(&mut self) -> Result<Duration, Error> {
        Ok(self.clock.now())
    }

    fn users_query(&mut self, sql: &str) -> Result<QueryResult, Error> {
        query::run(query::connect(&self.path, None, None)?, sql, Default::default())
    }
}

/// Whether the error says nothing against the file.
pub fn is_transient(error: &rusqlite::Error) -> bool {
    use ErrorCode::{DatabaseBusy, DatabaseLocked, DiskFull, OutOfMemory};
    matches!(error.sqlite_error_code(), Some(DiskFull | OutOfMemory | DatabaseBusy | DatabaseLocked))
}

/// With its companions. Its name ends in `.sqlite`.
pub fn remove_file(path: &Path) -> io::Result<()> {
    ["sqlite", "sqlite-wal", "sqlite-shm"].iter().try_for_each(|end| files::remove(&path.with_extension(end)))
}

/// What is left of a nearly full disk is the log's.
pub fn require_room(path: &Path) -> io::Result<()> {
    let capacity = disk::capacity(path).at(path)?;
    if capacity.free < capacity.floor() / 3 {
        return Err(io::Error::new(io::ErrorKind::StorageFull, "the SQL file cannot follow the log"));
    }
    Ok(())
}

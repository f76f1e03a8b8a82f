//! A SQLite file as a [`Database`].

use super::query::{self, Scope};
use super::{Database, Dialect, Error, Row};
use crate::base::clock::Clock;
use crate::base::retry::Backoff;
use crate::proto::buildyard::QueryResult;
use rusqlite::types::{Assign, ToSql, ValueRef};
use rusqlite::{Connection, ErrorCode, OpenFlags, params_from_iter};
use serde_json::Value;
use std::borrow::BorrowMut;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

/// How long a statement waits for another process to let go of the file.
const BUSY_TIMEOUT: Duration = Duration::from_secs(60);
const BUSY_PAUSE: Duration = Duration::from_millis(2);
const CACHED_STATEMENTS: usize = 64;

/// A connection, owned or borrowed, with what [`Database`] needs besides.
pub struct Sqlite<C = Connection> {
    connection: C,
    path: PathBuf,
    clock: Clock,
}

impl Sqlite {
    /// Opens or creates a file that other processes may use too. The path `:memory:` makes no file.
    pub fn open(path: &Path, clock: Clock) -> Result<Self, Error> {
        let mut connection = Connection::open_with_flags(path, OpenFlags::default() - OpenFlags::SQLITE_OPEN_URI)?;
        // SQLite's own handler waits longer and longer, so that newcomers overtake a writer until its claim has expired.
        connection.busy_handler(Some(|tries: i32| {
            std::thread::sleep(BUSY_PAUSE);
            BUSY_PAUSE * tries.unsigned_abs() < BUSY_TIMEOUT
        }))?;
        set_pragmas(&connection)?;
        connection.set_prepared_statement_cache_capacity(CACHED_STATEMENTS);
        Ok(Self { connection, path: path.into(), clock })
    }
}

impl<'a> Sqlite<&'a mut Connection> {
    /// Uses a connection to `path` that someone else has opened.
    pub fn borrowing(connection: &'a mut Connection, path: &Path, clock: Clock) -> Self {
        Self { connection, path: path.into(), clock }
    }
}

/// Retries by itself, because SQLite calls no busy handler when two processes change the journal's mode at once.
fn set_pragmas(connection: &Connection) -> rusqlite::Result<()> {
    let deadline = Instant::now() + BUSY_TIMEOUT;
    let mut backoff = Backoff::constant(BUSY_PAUSE);
    while let Err(error) = connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA cache_size = -8192") {
        let is_busy = error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy);
        if !is_busy || Instant::now() >= deadline {
            return Err(error);
        }
        std::thread::sleep(backoff.next_pause());
    }
    Ok(())
}

/// Binds a JSON value. A list is bound as JSON text.
struct Parameter<'a>(&'a Value);

impl ToSql for Parameter<'_> {
    fn to_sql(&self, target: Assign) -> rusqlite::Result<()> {
        match self.0 {
            Value::Null => ValueRef::Null.to_sql(target),
            Value::String(text) => text.to_sql(target),
            Value::Number(number) if number.is_i64() => number.as_i64().to_sql(target),
            Value::Number(number) => number.as_f64().to_sql(target),
            list => list.to_string().to_sql(target),
        }
    }
}

fn json_value(cell: ValueRef<'_>) -> Value {
    match cell {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(number) => number.into(),
        ValueRef::Real(number) => number.into(),
        ValueRef::Text(text) | ValueRef::Blob(text) => String::from_utf8_lossy(text).into(),
    }
}

/// Rewrites PostgreSQL's `$1` and `= ANY($1)` for SQLite.
fn translate_parameters(sql: &str, count: usize) -> String {
    let mut sql = sql.replace('$', "?");
    for number in 1..=count {
        sql = sql.replace(&format!("= ANY(?{number})"), &format!("IN (SELECT value FROM json_each(?{number}))"));
    }
    sql
}

impl<C: BorrowMut<Connection> + Send> Database for Sqlite<C> {
    fn dialect(&self) -> Dialect {
        Dialect::Sqlite
    }

    fn script(&mut self, sql: &str) -> Result<(), Error> {
        Ok(self.connection.borrow().execute_batch(sql)?)
    }

    fn run(&mut self, sql: &str, parameters: &[Value]) -> Result<Vec<Row>, Error> {
        let sql = translate_parameters(sql, parameters.len());
        let mut statement = self.connection.borrow().prepare_cached(&sql)?;
        let column_count = statement.column_count();
        let rows = statement.query_map(params_from_iter(parameters.iter().map(Parameter)), |row| {
            (0..column_count).map(|column| row.get_ref(column).map(json_value)).collect()
        })?;
        Ok(rows.collect::<Result<_, _>>()?)
    }

    fn insert(&mut self, table: &str, columns: &[&str], rows: Vec<Row>) -> Result<(), Error> {
        let placeholders = vec!["?"; columns.len()].join(",");
        let sql = format!("INSERT INTO {table} ({}) VALUES ({placeholders})", columns.join(","));
        let mut statement = self.connection.borrow().prepare_cached(&sql)?;
        for row in &rows {
            statement.execute(params_from_iter(row.iter().map(Parameter)))?;
        }
        Ok(())
    }

    fn begin_writing(&mut self) -> Result<(), Error> {
        self.script("BEGIN IMMEDIATE")
    }

    fn now(&mut self) -> Result<Duration, Error> {
        Ok(self.clock.now())
    }

    fn users_query(&mut self, sql: &str) -> Result<QueryResult, Error> {
        let connection = query::connect(&self.path, &Scope::default())?;
        query::run(connection, sql, Default::default())
    }
}

/// Whether the error comes from a shortage or a lock that may pass, and so says nothing against the file.
pub fn is_transient(error: &rusqlite::Error) -> bool {
    use ErrorCode::{DatabaseBusy, DatabaseLocked, DiskFull, OutOfMemory};
    matches!(error.sqlite_error_code(), Some(DiskFull | OutOfMemory | DatabaseBusy | DatabaseLocked))
}

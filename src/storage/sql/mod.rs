//! SQLite and PostgreSQL: users' queries within bounds, and our own statements in either dialect.

#[cfg(test)]
mod fuzz;
mod idiom;
mod postgres;
pub mod query;
mod sqlite;

pub use postgres::{Postgres, PostgresUrl};
pub use sqlite::{Sqlite, is_transient, remove_file, require_room};

use crate::proto::buildyard::QueryResult;
use serde_json::Value;
use std::time::Duration;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A user's query is wrong.
    #[error("{0}")]
    Invalid(String),
    /// It needs more rows or memory than it may have.
    #[error("{0}")]
    TooLarge(String),
    #[error("the query ran for more than {0:?}, which is the limit")]
    TooSlow(Duration),
    #[error("the SQL file failed: {0}")]
    Sqlite(#[from] rusqlite::Error),
    #[error("PostgreSQL: {message}")]
    Postgres { message: String, is_transient: bool },
}

impl Error {
    /// Whether to try again.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Sqlite(error) => is_transient(error),
            Self::Postgres { is_transient, .. } => *is_transient,
            _ => false,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Sqlite,
    Postgres,
}

pub type Row = Vec<Value>;

/// Its methods wait. Values are null, numbers, text, and lists of text, which come back as JSON text.
pub trait Database: Send {
    fn dialect(&self) -> Dialect;
    fn script(&mut self, sql: &str) -> Result<(), Error>;
    /// Parameters are `$1`, `$2`, ..., and a list is used as `= ANY($1)`.
    fn run(&mut self, sql: &str, parameters: &[Value]) -> Result<Vec<Row>, Error>;
    fn insert(&mut self, table: &str, columns: &[&str], rows: Vec<Row>) -> Result<(), Error>;
    /// Begins a transaction that no other of ours overlaps, so that rows are committed in the order of their numbers.
    fn begin_writing(&mut self) -> Result<(), Error>;
    /// Since the Unix epoch, by a clock that all users of the database share.
    fn now(&mut self) -> Result<Duration, Error>;
    /// Read-only, and within the bounds of [`query`].
    fn users_query(&mut self, sql: &str) -> Result<QueryResult, Error>;
}

pub fn transaction<T, E: From<Error>>(
    database: &mut dyn Database,
    work: impl FnOnce(&mut dyn Database) -> Result<T, E>,
) -> Result<T, E> {
    let outcome = database.begin_writing().map_err(E::from).and_then(|()| {
        let value = work(database)?;
        database.script("COMMIT")?;
        Ok(value)
    });
    // The first error says more than that of a connection which has gone.
    outcome.inspect_err(|_| drop(database.script("ROLLBACK")))
}

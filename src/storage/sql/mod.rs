//! SQLite and PostgreSQL.
//!
//! - [`Database`] runs our own statements in either dialect. `sqlite.rs` and `postgres/` implement it.
//! - [`query`] runs a user's statement within limits, after `idiom.rs` has translated it for SQLite.
//! - [`follower`] keeps SQLite files up to date with the log, and [`file`] checks and removes such files.

pub mod file;
pub mod follower;
#[cfg(test)]
mod fuzz;
mod idiom;
mod postgres;
pub mod query;
mod sqlite;

pub use postgres::{Postgres, PostgresUrl};
pub use sqlite::Sqlite;

use crate::proto::buildyard::QueryResult;
use serde_json::Value;
use std::time::Duration;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A user's query is wrong.
    #[error("{0}")]
    Invalid(String),
    /// A user's query needs more rows or memory than it may have.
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
    /// Whether the same call may succeed if it is made again.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Sqlite(error) => sqlite::is_transient(error),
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

/// The values of one row: null, numbers, text, and lists of text. A list is read back as JSON text.
pub type Row = Vec<Value>;

/// A connection to SQLite or PostgreSQL. Every method blocks its thread.
pub trait Database: Send {
    fn dialect(&self) -> Dialect;
    /// Runs any number of statements that have no parameters and no result.
    fn script(&mut self, sql: &str) -> Result<(), Error>;
    /// Runs one statement. Parameters are `$1`, `$2`, ..., and a list is used as `= ANY($1)`.
    fn run(&mut self, sql: &str, parameters: &[Value]) -> Result<Vec<Row>, Error>;
    fn insert(&mut self, table: &str, columns: &[&str], rows: Vec<Row>) -> Result<(), Error>;
    /// Begins a transaction that no other of ours overlaps, so that rows are committed in the order of their numbers.
    fn begin_writing(&mut self) -> Result<(), Error>;
    /// The time since the Unix epoch, by a clock that all users of the database share.
    fn now(&mut self) -> Result<Duration, Error>;
    /// Runs a user's statement read-only, within the limits of [`query`].
    fn users_query(&mut self, sql: &str) -> Result<QueryResult, Error>;
}

/// Runs `work` in a writing transaction, which is rolled back if anything fails.
pub fn transaction<T, E: From<Error>>(
    database: &mut dyn Database,
    work: impl FnOnce(&mut dyn Database) -> Result<T, E>,
) -> Result<T, E> {
    let outcome = try_transaction(database, work);
    if outcome.is_err() {
        // The first error says more than that of a connection which has gone.
        let _ = database.script("ROLLBACK");
    }
    outcome
}

fn try_transaction<T, E: From<Error>>(
    database: &mut dyn Database,
    work: impl FnOnce(&mut dyn Database) -> Result<T, E>,
) -> Result<T, E> {
    database.begin_writing()?;
    let value = work(database)?;
    database.script("COMMIT")?;
    Ok(value)
}

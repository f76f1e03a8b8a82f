//! How another domain adds its tables to the history's SQL file.

use crate::storage::log::{Log, Record};
use rusqlite::Connection;

/// A domain's tables in the history's SQL file, which follows the log.
pub trait SqlTables: Send + Sync {
    /// The statements that create the tables. Any change of this text has the file rebuilt.
    fn schema(&self) -> &'static str;
    /// Adds or changes the rows that `record` stands for. It is called for the records of every topic.
    fn insert(&self, connection: &Connection, record: &Record, log: &Log) -> rusqlite::Result<()>;
    /// Removes what only the records before `floor` put there.
    fn prune(&self, connection: &Connection, floor: u64) -> rusqlite::Result<()>;
    /// The tables that are mirrored to PostgreSQL.
    fn keyed(&self) -> &'static [KeyedTable];
    /// The key, in the tables of [`Self::keyed`], of the rows that `record` has changed.
    fn touched(&self, record: &Record, log: &Log) -> Option<String>;
}

/// A table that is mirrored to PostgreSQL, where all rows with one value of `key_column` are replaced together.
#[derive(Clone, Copy)]
pub struct KeyedTable {
    pub name: &'static str,
    pub key_column: &'static str,
}

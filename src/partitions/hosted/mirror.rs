//! A graph's five tables, in a SQLite file that is opened and brought up to date for each query that names them.
//!
//! The file has the schema of a log in SQLite, and so no table of progress: its name stands for the log and the graph,
//! and the `rowid` of each event is that event's sequence.

use super::reading::Reader;
use crate::base::background::Step;
use crate::base::clock::Clock;
use crate::partitions::Error;
use crate::partitions::log::page;
use crate::partitions::log::sql::{tables, writing};
use crate::storage::sql::follower::{FollowError, Follower, Projection, Span};
use crate::storage::sql::{Database, Sqlite, file};
use rusqlite::Connection;
use std::path::{Path, PathBuf};

/// Transactions are large, because a commit writes each page of the indices that it touched, and ids are random.
const PAGES_PER_TRANSACTION: usize = 50;

/// How far a graph's file is trusted.
#[derive(Clone, Copy, PartialEq)]
pub enum FileCheck {
    /// The file is rebuilt only if bringing it up to date fails.
    Skip,
    /// A query on the file has failed, so all of it is checked first, and rebuilt if it is damaged.
    Full,
}

/// Brings the file of the reader's graph up to date, and returns its path.
pub fn update(directory: &Path, reader: Reader<'_>, check: FileCheck, clock: Clock) -> Result<PathBuf, Error> {
    // All graphs without events share a file, so that asking for them fills no disk.
    let is_empty = reader.after(0).next().is_none();
    let graph = if is_empty { "" } else { reader.keys.graph };
    let owner_hash = blake3::hash(format!("{} {graph}", reader.log.id).as_bytes()).to_hex();
    let path = directory.join(format!("{}.sqlite", &owner_hash[..32]));

    let mut follower = Follower::new(path.clone(), GraphTables { reader, graph, path: &path, clock });
    if check == FileCheck::Full && file::is_damaged(&path) {
        tracing::warn!(graph, "rebuilding a graph's SQL file");
        follower.discard()?;
    }
    while follower.step()? == Step::More {}
    drop(follower);
    Ok(path)
}

struct GraphTables<'a> {
    reader: Reader<'a>,
    /// Empty for the file that the graphs without events share.
    graph: &'a str,
    path: &'a Path,
    clock: Clock,
}

impl GraphTables<'_> {
    /// What the file holds if its last event has the sequence `last`, or 0 for none.
    fn held_up_to(&self, last: u64) -> Span {
        // Sequences have gaps, so a file that lacks no event holds everything up to the reader's end.
        let is_complete = last < self.reader.end && self.reader.after(last).next().is_none();
        Span { floor: 0, cursor: if is_complete { self.reader.end } else { last + 1 } }
    }

    /// Inserts some pages of the events after the sequence `last`, and returns the sequence of the last one.
    fn insert_slice(&self, database: &mut dyn Database, mut last: u64) -> Result<u64, Error> {
        for _ in 0..PAGES_PER_TRANSACTION {
            let logged = page(self.reader.after(last))?.events;
            let (sequences, events): (Vec<_>, Vec<_>) =
                logged.into_iter().filter_map(|logged| Some((logged.sequence, logged.event?))).unzip();
            let Some(&last_of_page) = sequences.last() else { break };
            writing::insert(database, &events, Some(&sequences))?;
            last = last_of_page;
        }
        Ok(last)
    }
}

impl Projection for GraphTables<'_> {
    const PRAGMAS: &'static str = "PRAGMA foreign_keys = ON; PRAGMA cache_size = -65536";

    fn wanted(&self) -> Span {
        Span { floor: 0, cursor: self.reader.end }
    }

    fn load(&mut self, connection: &mut Connection, _missing_since: u64) -> Result<Span, FollowError> {
        let mut database = Sqlite::borrowing(connection, self.path, self.clock.clone());
        tables::prepare(&mut database, self.graph).map_err(to_follow_error)?;
        if self.graph.is_empty() {
            return Ok(self.wanted());
        }
        let last: Option<i64> = connection.query_row("SELECT max(rowid) FROM build_events", [], |row| row.get(0))?;
        // Expired events go here, outside of a transaction, where even very many need no temporary file.
        let floor = self.reader.keys.floor(self.reader.log)?;
        connection.execute("DELETE FROM build_events WHERE rowid < ?", [floor as i64])?;
        Ok(self.held_up_to(last.unwrap_or(0) as u64))
    }

    fn advance(&mut self, connection: &mut Connection, held: Span, _wanted: Span) -> Result<Span, FollowError> {
        let mut database = Sqlite::borrowing(connection, self.path, self.clock.clone());
        let last = self.insert_slice(&mut database, held.cursor - 1).map_err(to_follow_error)?;
        Ok(self.held_up_to(last))
    }

    /// The rows themselves say how far the file has come.
    fn save(&self, _: &Connection, _: Span) -> rusqlite::Result<()> {
        Ok(())
    }
}

fn to_follow_error(error: Error) -> FollowError {
    match error {
        Error::Sql(error) => error.into(),
        Error::Store(error) => error.into(),
        // The only other error of the tables is that they are of another format.
        other => FollowError::Mismatch(other.to_string()),
    }
}

impl From<FollowError> for Error {
    fn from(error: FollowError) -> Self {
        error.into_domain()
    }
}

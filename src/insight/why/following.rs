//! The notes as a projection of the log. Unlike other SQL files they cannot be rebuilt, because the blobs of older
//! actions may be gone. So a new file starts at the log's head, and an old one is upgraded.

use super::notes::Notes;
use super::pruning::Options;
use super::recording::Sources;
use crate::base::clock::Clock;
use crate::base::time::DAY;
use crate::storage::sql::follower::{FollowError, Projection, Schema, Span};
use rusqlite::Connection;
use std::time::{Duration, Instant};

const CREATE: &str = include_str!("schema.sql");
/// To add or change a table, append a step to `upgrades`.
const SCHEMA: Schema = Schema::Upgradable { create: CREATE, first_version: 1_177_311_367, upgrades: &[] };
/// How long one transaction goes on taking records in. Queries wait for it.
const SLICE_TIME: Duration = Duration::from_millis(50);

pub struct NoteTaker {
    sources: Sources,
    options: Options,
    clock: Clock,
    /// The day on which the notes were last pruned by age, which is needed only once a day.
    pruned_day: Option<u32>,
}

impl NoteTaker {
    pub fn new(sources: Sources, options: Options, clock: Clock) -> Self {
        Self { sources, options, clock, pruned_day: None }
    }

    /// Notes records from `start` on until `end` or for [`SLICE_TIME`], and returns the cursor behind them.
    fn note_slice(&self, notes: Notes<'_>, start: u64, end: u64) -> rusqlite::Result<u64> {
        let began = Instant::now();
        // A record that cannot be read is reported by those who need it.
        for record in self.sources.log.records(start..end).map_while(Result::ok) {
            self.sources.note_record(notes, &record)?;
            if began.elapsed() > SLICE_TIME {
                return Ok(record.sequence + 1);
            }
        }
        Ok(end)
    }
}

impl Projection for NoteTaker {
    const PRAGMAS: &'static str =
        "PRAGMA auto_vacuum = INCREMENTAL; PRAGMA cache_size = -8192; PRAGMA temp_store = MEMORY";
    const STARTS_AT_HEAD: bool = true;

    fn wanted(&self) -> Span {
        Span { floor: 0, cursor: self.sources.log.bounds().head.sequence }
    }

    fn load(&mut self, connection: &mut Connection, missing_since: u64) -> Result<Span, FollowError> {
        // The file is also opened again after a failed transaction, which may have undone today's pruning.
        self.pruned_day = None;
        SCHEMA.load(connection, &self.sources.log.id, missing_since)
    }

    fn advance(&mut self, connection: &mut Connection, held: Span, wanted: Span) -> Result<Span, FollowError> {
        let today = (self.clock.now().as_secs() / DAY.as_secs()) as u32;
        let notes = Notes { connection, today };
        let cursor = self.note_slice(notes, held.cursor, wanted.cursor)?;
        if self.pruned_day != Some(today) {
            notes.prune_by_age(&self.options)?;
            self.pruned_day = Some(today);
        }
        notes.prune_by_size(&self.options)?;
        Ok(Span { floor: 0, cursor })
    }

    fn save(&self, connection: &Connection, held: Span) -> rusqlite::Result<()> {
        SCHEMA.save(connection, held)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_statements_of_the_first_version_are_as_released() {
        let statements: String = CREATE.lines().filter(|line| !line.starts_with("--")).collect();
        assert_eq!(
            crc32fast::hash(statements.as_bytes()),
            1_809_706_901,
            "users' files would lack this; add an upgrade"
        );
    }

    #[test]
    fn a_file_with_the_released_version_is_kept() {
        let mut connection = Connection::open_in_memory().unwrap();
        connection.execute_batch(CREATE).unwrap();
        connection.execute_batch("PRAGMA user_version = 1177311367; INSERT INTO progress VALUES ('log', 5)").unwrap();
        assert_eq!(SCHEMA.load(&mut connection, "log", 9).unwrap(), Span { floor: 0, cursor: 5 });
    }
}

//! The history's SQL file as a projection of the log: it holds the rows of exactly the records that are retained.

use super::tables::SqlTables;
use super::{pruning, rows};
use crate::storage::log::Log;
use crate::storage::sql::follower::{FollowError, Projection, Schema, Span};
use rusqlite::Connection;
use std::sync::Arc;

/// How many records one transaction takes in.
const INSERT_SLICE: u64 = 5000;
/// How many records' rows one transaction removes. It is more, so that pruning keeps up with a full log.
const PRUNE_SLICE: u64 = 2 * INSERT_SLICE;

pub struct Mirror {
    log: Arc<Log>,
    other_tables: Arc<[Box<dyn SqlTables>]>,
    schema: Schema,
}

impl Mirror {
    pub fn new(log: Arc<Log>, other_tables: Arc<[Box<dyn SqlTables>]>) -> Self {
        let mut create = include_str!("schema.sql").to_owned();
        for tables in other_tables.iter() {
            create += tables.schema();
        }
        Self { log, other_tables, schema: Schema::Rebuildable { create } }
    }

    /// Inserts one slice of records, and returns the cursor behind it.
    fn insert_slice(&self, connection: &Connection, held: Span, wanted: Span) -> Result<u64, FollowError> {
        let start = held.cursor.max(wanted.floor);
        let end = wanted.cursor.min(start + INSERT_SLICE);
        let mut cursor = start;
        for record in self.log.records(start..end) {
            let record = record?;
            rows::insert(connection, &record)?;
            for tables in self.other_tables.iter() {
                tables.insert(connection, &record, &self.log)?;
            }
            cursor = record.sequence + 1;
        }
        Ok(cursor)
    }

    /// Removes the rows of one slice of the records that have left the log, and returns the new floor.
    fn prune_slice(&self, connection: &Connection, held: Span, wanted: Span) -> Result<u64, FollowError> {
        let mut floor = wanted.floor.min(held.floor + PRUNE_SLICE);
        if floor >= held.cursor {
            // The file has no rows between its cursor and the log's floor, so this slice can reach all the way.
            floor = wanted.floor;
        }
        if floor > held.floor {
            pruning::prune(connection, &self.log, floor)?;
            for tables in self.other_tables.iter() {
                tables.prune(connection, floor)?;
            }
        }
        Ok(floor)
    }
}

impl Projection for Mirror {
    const PRAGMAS: &'static str = "PRAGMA cache_size = -8192; PRAGMA temp_store = MEMORY";

    fn wanted(&self) -> Span {
        let bounds = self.log.bounds();
        Span { floor: bounds.floor.sequence, cursor: bounds.head.sequence }
    }

    fn load(&mut self, connection: &mut Connection, missing_since: u64) -> Result<Span, FollowError> {
        self.schema.load(connection, &self.log.id, missing_since)
    }

    fn advance(&mut self, connection: &mut Connection, held: Span, wanted: Span) -> Result<Span, FollowError> {
        let cursor = self.insert_slice(connection, held, wanted)?;
        let floor = self.prune_slice(connection, held, wanted)?;
        Ok(Span { floor, cursor })
    }

    fn save(&self, connection: &Connection, held: Span) -> rusqlite::Result<()> {
        self.schema.save(connection, held)
    }
}

//! Access to the notes, and their table `actions`. Other files add the methods for the other tables to [`Notes`].

use super::description::Description;
use super::key::{Key, OutputKey, action_key, output_key};
use crate::cache::{self, PurgedAction};
use crate::storage::log::{self, Stored};
use rusqlite::{Connection, OptionalExtension, Params, Row, params};

/// What became of an action when it last ran. The numbers are stored.
#[derive(Clone, Copy, PartialEq)]
pub enum ResultState {
    /// It ran, but its client stored no result.
    Unstored = 0,
    Stored = 1,
    Failed = 2,
    Purged = 3,
}

impl ResultState {
    fn from_stored(number: u8) -> Self {
        match number {
            1 => Self::Stored,
            2 => Self::Failed,
            3 => Self::Purged,
            _ => Self::Unstored,
        }
    }
}

/// An action's row, without its description.
pub struct NotedAction {
    pub key: Key,
    pub state: ResultState,
    /// When the state was set. It is 0 for an action that has not been seen to run or to hit.
    pub state_ms: u64,
    /// The day of its last use.
    pub day: u32,
    pub output: Option<OutputKey>,
    /// The root node of its inputs as the CAS has them.
    pub cas_inputs: Option<Key>,
    /// The root node of its inputs as an execution log tells them.
    pub logged_inputs: Option<Key>,
}

/// The notes' connection, with the day that is written to every row that is used.
#[derive(Clone, Copy)]
pub struct Notes<'a> {
    pub connection: &'a Connection,
    /// Days since the Unix epoch.
    pub today: u32,
}

impl Notes<'_> {
    /// Runs a statement, and returns how many rows it has changed.
    pub fn run(self, statement: &str, parameters: impl Params) -> rusqlite::Result<usize> {
        self.connection.prepare_cached(statement)?.execute(parameters)
    }

    /// Reads the first row of a query, if there is one.
    pub fn row<T>(
        self,
        query: &str,
        parameters: impl Params,
        read: impl FnOnce(&Row<'_>) -> rusqlite::Result<T>,
    ) -> rusqlite::Result<Option<T>> {
        self.connection.prepare_cached(query)?.query_row(parameters, read).optional()
    }

    pub fn action(self, key: Key) -> rusqlite::Result<Option<NotedAction>> {
        self.row("SELECT state, state_ms, day, output, tree, logged FROM actions WHERE key = ?", [key], |row| {
            Ok(NotedAction {
                key,
                state: ResultState::from_stored(row.get(0)?),
                state_ms: row.get::<_, i64>(1)? as u64,
                day: row.get(2)?,
                output: row.get(3)?,
                cas_inputs: row.get(4)?,
                logged_inputs: row.get(5)?,
            })
        })
    }

    pub fn description(self, action: Key) -> rusqlite::Result<Option<Description>> {
        let query = "SELECT description FROM actions WHERE key = ?";
        let packed: Option<Vec<u8>> = self.row(query, [action], |row| row.get(0))?;
        Ok(packed.and_then(|packed| unpack(&packed)))
    }

    /// Adds an action's row, unless it is there.
    pub fn add_action(self, key: Key, description: &Description, cas_inputs: Option<Key>) -> rusqlite::Result<()> {
        let statement = "INSERT OR IGNORE INTO actions (key, day, state, state_ms, output, tree, description)
            VALUES (?, ?, 0, 0, ?, ?, ?)";
        let output = output_key(description.first_output());
        self.run(statement, params![key, self.today, output, cas_inputs, pack(description)])?;
        Ok(())
    }

    pub fn set_logged_inputs(self, action: Key, root: Key) -> rusqlite::Result<()> {
        self.run("UPDATE actions SET logged = ? WHERE key = ?", [root, action])?;
        Ok(())
    }

    pub fn set_state(self, action: Key, state: ResultState, time_ms: u64) -> rusqlite::Result<()> {
        let statement = "UPDATE actions SET state = ?, state_ms = ? WHERE key = ?";
        self.run(statement, params![state as u8, time_ms as i64, action])?;
        Ok(())
    }
}

pub fn mark_purged(connection: &Connection, actions: &[PurgedAction]) -> rusqlite::Result<()> {
    let transaction = connection.unchecked_transaction()?;
    let mut statement = connection.prepare_cached("UPDATE actions SET state = ? WHERE key = ?")?;
    for PurgedAction { instance, hash } in actions {
        statement.execute(params![ResultState::Purged as u8, action_key(instance, hash)])?;
    }
    transaction.commit()
}

/// zstd spends longer on a shorter value's tables than SQLite does on its row, and saves little.
const MIN_COMPRESSED_BYTES: usize = 512;
/// The byte before a value that is not compressed. No zstd frame starts with it.
const PLAIN: u8 = 0;

/// Encodes a value for a column, and compresses it if it is long.
pub fn pack(value: &impl Stored) -> Vec<u8> {
    let plain = log::encode(value);
    if plain.len() < MIN_COMPRESSED_BYTES {
        [&[PLAIN], &plain[..]].concat()
    } else {
        cache::compress(&plain).unwrap_or_default()
    }
}

/// Reads what [`pack`] has made. `None` if the value is damaged, which is logged.
pub fn unpack<T: Stored>(packed: &[u8]) -> Option<T> {
    match try_unpack(packed) {
        Ok(value) => Some(value),
        Err(error) => {
            tracing::error!(%error, "passing over a damaged note on an action");
            None
        }
    }
}

fn try_unpack<T: Stored>(packed: &[u8]) -> Result<T, Box<dyn std::error::Error>> {
    match packed {
        [PLAIN, plain @ ..] => Ok(log::decode(plain)?),
        frame => Ok(log::decode(&cache::decompress(frame, u64::MAX)?)?),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_unpack_on_both_sides_of_the_length_that_is_compressed() {
        for length in (0..4).chain(MIN_COMPRESSED_BYTES - 8..MIN_COMPRESSED_BYTES + 8) {
            let text = "a".repeat(length);
            assert_eq!(unpack(&pack(&text)), Some(text));
        }
        assert!(pack(&"a".repeat(MIN_COMPRESSED_BYTES)).len() < MIN_COMPRESSED_BYTES / 4);
        assert_eq!(unpack::<String>(&[]), None);
    }
}

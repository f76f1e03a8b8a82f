//! The rows about actions.

use super::description::Description;
use super::slots::{OutputKey, output_key};
use crate::cache::{self, Purged};
use crate::storage::log::{self, Stored};
use rusqlite::{Connection, OptionalExtension, Params, Row, params};

pub type Key = [u8; 16];

pub fn key<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Key {
    let mut hasher = blake3::Hasher::new();
    parts.into_iter().for_each(|part| _ = hasher.update(&(part.len() as u32).to_le_bytes()).update(part));
    let hash = hasher.finalize();
    std::array::from_fn(|at| hash.as_bytes()[at])
}

/// `hash` is as on the wire.
pub fn action_key(instance: &str, hash: &[u8]) -> Key {
    key([instance.as_bytes(), hash])
}

/// What became of an action when it last ran. The numbers are stored.
#[derive(Clone, Copy, PartialEq)]
pub enum State {
    /// It ran, but its client stored no result.
    Unstored = 0,
    Stored = 1,
    Failed = 2,
    Purged = 3,
}

pub struct Known {
    pub key: Key,
    pub state: State,
    pub state_ms: u64,
    pub day: u32,
    pub output: Option<OutputKey>,
    pub tree: Option<Key>,
    pub logged: Option<Key>,
}

#[derive(Clone, Copy)]
pub struct Notes<'a> {
    pub connection: &'a Connection,
    pub today: u32,
}

impl Notes<'_> {
    pub fn run(self, statement: &str, parameters: impl Params) -> rusqlite::Result<usize> {
        self.connection.prepare_cached(statement)?.execute(parameters)
    }

    pub fn row<T>(
        self,
        query: &str,
        parameters: impl Params,
        read: impl FnOnce(&Row<'_>) -> rusqlite::Result<T>,
    ) -> rusqlite::Result<Option<T>> {
        self.connection.prepare_cached(query)?.query_row(parameters, read).optional()
    }

    pub fn known(self, action: Key) -> rusqlite::Result<Option<Known>> {
        self.row("SELECT state, state_ms, day, output, tree, logged FROM actions WHERE key = ?", [action], |row| {
            let (state, state_ms, day, output, tree, logged): (u8, i64, _, _, _, _) = row.try_into()?;
            let state = [State::Unstored, State::Stored, State::Failed, State::Purged][usize::from(state & 3)];
            Ok(Known { key: action, state, state_ms: state_ms as u64, day, output, tree, logged })
        })
    }

    pub fn description(self, action: Key) -> rusqlite::Result<Option<Description>> {
        let data =
            self.row("SELECT description FROM actions WHERE key = ?", [action], |row| row.get::<_, Vec<u8>>(0))?;
        Ok(data.and_then(|data| unpack(&data)))
    }

    pub fn add(self, action: Key, description: &Description, tree: Option<Key>) -> rusqlite::Result<()> {
        let statement = "INSERT OR IGNORE INTO actions VALUES (?, ?, 0, 0, ?, ?, NULL, ?)";
        let output = output_key(description.first_output());
        self.run(statement, params![action, self.today, output, tree, pack(description)]).map(drop)
    }

    pub fn set_state(self, action: Key, state: State, time_ms: u64) -> rusqlite::Result<()> {
        self.run(
            "UPDATE actions SET state = ?, state_ms = ? WHERE key = ?",
            params![state as u8, time_ms as i64, action],
        )
        .map(drop)
    }
}

pub fn mark_purged(connection: &Connection, actions: &[Purged]) -> rusqlite::Result<()> {
    let transaction = connection.unchecked_transaction()?;
    let mut statement = connection.prepare_cached("UPDATE actions SET state = ? WHERE key = ?")?;
    for (instance, hash) in actions {
        statement.execute(params![State::Purged as u8, action_key(instance, hash)])?;
    }
    transaction.commit()
}

/// zstd spends longer on a shorter value's tables than SQLite does on its row, and saves little.
const SHORTEST_COMPRESSED: usize = 512;
/// Comes before a value that is not compressed. No zstd frame starts with it.
const PLAIN: u8 = 0;

pub fn pack(value: &impl Stored) -> Vec<u8> {
    let plain = log::encode(value);
    if plain.len() < SHORTEST_COMPRESSED {
        [&[PLAIN], &plain[..]].concat()
    } else {
        cache::compress(&plain).unwrap_or_default()
    }
}

/// Reads what [`pack`] wrote. `None` if it is damaged, which is logged.
pub fn unpack<T: Stored>(data: &[u8]) -> Option<T> {
    let decode = |plain: &[u8]| log::decode(plain).map_err(|error| error.to_string());
    let decoded = match data {
        [PLAIN, plain @ ..] => decode(plain),
        frame => cache::decompress(frame, u64::MAX).map_err(|error| error.to_string()).and_then(|plain| decode(&plain)),
    };
    if let Err(error) = &decoded {
        tracing::error!(error, "passing over a damaged note on an action");
    }
    decoded.ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_unpack_on_both_sides_of_the_length_that_is_compressed() {
        for length in (0..4).chain(SHORTEST_COMPRESSED - 8..SHORTEST_COMPRESSED + 8) {
            let text = "a".repeat(length);
            assert_eq!(unpack(&pack(&text)), Some(text));
        }
        assert!(pack(&"a".repeat(SHORTEST_COMPRESSED)).len() < SHORTEST_COMPRESSED / 4);
        assert_eq!(unpack::<String>(&[]), None);
    }
}

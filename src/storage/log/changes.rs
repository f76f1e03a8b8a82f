//! Writes to the state that no record stands behind, such as leases and tokens.

use super::error::Error;
use super::long_table::{EncodedRow, LongKey};
use super::spaces::{Space, Tree};
use super::stored::Codec;
use super::table::{RowKey, check_size};

/// One write to the tree `state`.
pub(super) enum Change {
    Put(EncodedRow),
    Remove(Vec<u8>),
    /// Removes the pieces of a long value, however many it has.
    RemovePieces {
        space: Space,
        start: Vec<u8>,
    },
}

/// A list of writes for [`super::Store::change`]. If one of them is over the limits, none is made.
#[derive(Default)]
pub struct Changes {
    changes: Vec<Change>,
    refusal: Option<Error>,
}

impl Changes {
    pub fn put<V: Codec>(&mut self, key: RowKey<V>, value: &V) {
        let value = value.to_stored_bytes();
        match check_size(key.space, &key.bytes, &value) {
            Ok(()) => self.push(key.space, Change::Put(EncodedRow { key: key.bytes, value })),
            Err(error) => self.refusal = Some(error),
        }
    }

    pub fn remove<V>(&mut self, key: RowKey<V>) {
        self.push(key.space, Change::Remove(key.bytes));
    }

    /// Stores a long value under a key that has none.
    pub fn put_long<V: Codec>(&mut self, key: &LongKey<V>, value: &V) {
        match key.split(value, 0) {
            Ok(rows) => {
                for row in rows {
                    self.push(key.start.space, Change::Put(row));
                }
            }
            Err(error) => self.refusal = Some(error),
        }
    }

    pub fn remove_long<V>(&mut self, key: LongKey<V>) {
        let space = key.start.space;
        self.push(space, Change::RemovePieces { space, start: key.start.bytes });
    }

    fn push(&mut self, space: Space, change: Change) {
        match space.tree() {
            Tree::State => self.changes.push(change),
            // A rebuild would lose it.
            Tree::Index => self.refusal = Some(Error::Io(format!("only a view may write the index {}", space.name()))),
        }
    }

    pub(super) fn into_checked(self) -> Result<Vec<Change>, Error> {
        match self.refusal {
            Some(error) => Err(error),
            None => Ok(self.changes),
        }
    }
}

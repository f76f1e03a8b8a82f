//! How views write their tables.

use super::database::Log;
use super::error::Error;
use super::long_table::LongKey;
use super::spaces::Tree;
use super::stored::Codec;
use super::table::{RowKey, check_size};
use hashbrown::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

/// A view's access to the tables, on the committer's thread.
///
/// A write costs sled about 25 µs. So a value that changes with many records can be deferred, and is then written
/// once for each checkpoint; after a crash the log is replayed from the last of those.
pub struct Writer {
    log: Arc<Log>,
    /// The deferred values by their keys, for each [`Tree`].
    deferred: [HashMap<Vec<u8>, Vec<u8>>; 2],
    /// In an audit nothing is written, and this holds the keys that would have changed.
    discrepancies: Option<HashSet<Vec<u8>>>,
}

impl Writer {
    pub(super) fn new(log: Arc<Log>) -> Self {
        Self { log, deferred: Default::default(), discrepancies: None }
    }

    /// A writer for showing views records that they have seen, which should change nothing.
    pub(super) fn auditing(log: Arc<Log>) -> Self {
        Self { discrepancies: Some(HashSet::new()), ..Self::new(log) }
    }

    /// The number of keys that an audit would have changed.
    pub(super) fn discrepancies(&self) -> u64 {
        self.discrepancies.as_ref().map_or(0, HashSet::len) as u64
    }

    /// The log, for scans and long values. Reads from it do not see what is deferred.
    pub fn log(&self) -> Arc<Log> {
        self.log.clone()
    }

    /// The value of a row, even if it is deferred.
    pub fn get<V: Codec>(&self, key: &RowKey<V>) -> Result<Option<V>, Error> {
        match self.deferred[key.space.tree() as usize].get(&key.bytes) {
            Some(encoded) => self.log.decode_row(key, encoded).map(Some),
            None => self.log.get(key),
        }
    }

    /// Writes a row. Readers see it at once.
    pub fn put<V: Codec>(&mut self, key: &RowKey<V>, value: &V) -> Result<(), Error> {
        let encoded = value.to_stored_bytes();
        check_size(key.space, &key.bytes, &encoded)?;
        // A row of an earlier version is no discrepancy if it upgrades to the same value.
        if self.discrepancies.is_some()
            && let Ok(Some(stored)) = self.log.get(key)
            && stored.to_stored_bytes() == encoded
        {
            return Ok(());
        }
        self.put_bytes(key.space.tree(), &key.bytes, encoded)
    }

    /// Writes a row at the next checkpoint. Readers see it after [`super::Store::settle`].
    pub fn defer<V: Codec>(&mut self, key: RowKey<V>, value: &V) -> Result<(), Error> {
        if let Some(discrepancies) = &mut self.discrepancies {
            discrepancies.insert(key.bytes);
            return Ok(());
        }
        let encoded = value.to_stored_bytes();
        check_size(key.space, &key.bytes, &encoded)?;
        self.deferred[key.space.tree() as usize].insert(key.bytes, encoded);
        Ok(())
    }

    pub fn remove<V>(&mut self, key: &RowKey<V>) -> Result<(), Error> {
        self.remove_bytes(key.space.tree(), &key.bytes)
    }

    /// Removes the first `max` rows in a range of keys of one table.
    pub fn remove_range<V>(&mut self, keys: Range<RowKey<V>>, max: usize) -> Result<(), Error> {
        let tree = keys.start.space.tree();
        let rows = self.log.tree(tree).range(keys.start.bytes..keys.end.bytes);
        let found: Vec<_> = rows.keys().take(max).collect::<Result<_, _>>()?;
        for key in found {
            self.remove_bytes(tree, &key)?;
        }
        Ok(())
    }

    /// Writes a long value under a key that has none, or has this one. `time_ms` is for [`Log::time_of_long`].
    pub fn put_long<V: Codec>(&mut self, key: &LongKey<V>, value: &V, time_ms: u64) -> Result<(), Error> {
        for row in key.split(value, time_ms)? {
            self.put_bytes(key.start.space.tree(), &row.key, row.value)?;
        }
        Ok(())
    }

    pub fn remove_long<V>(&mut self, key: &LongKey<V>) -> Result<(), Error> {
        let space = key.start.space;
        for piece in self.log.piece_keys(space, &key.start.bytes)? {
            self.remove_bytes(space.tree(), &piece)?;
        }
        Ok(())
    }

    fn put_bytes(&mut self, tree: Tree, key: &[u8], value: Vec<u8>) -> Result<(), Error> {
        if let Some(discrepancies) = &mut self.discrepancies {
            if self.log.tree(tree).get(key)?.as_deref() != Some(&value) {
                discrepancies.insert(key.to_vec());
            }
            return Ok(());
        }
        self.deferred[tree as usize].remove(key);
        self.log.tree(tree).insert(key, value)?;
        Ok(())
    }

    fn remove_bytes(&mut self, tree: Tree, key: &[u8]) -> Result<(), Error> {
        if let Some(discrepancies) = &mut self.discrepancies {
            if self.log.tree(tree).contains_key(key)? {
                discrepancies.insert(key.to_vec());
            }
            return Ok(());
        }
        self.deferred[tree as usize].remove(key);
        self.log.tree(tree).remove(key)?;
        Ok(())
    }

    pub(super) fn deferred_count(&self) -> usize {
        self.deferred.iter().map(HashMap::len).sum()
    }

    pub(super) fn write_deferred(&mut self) -> Result<(), Error> {
        for tree in [Tree::Index, Tree::State] {
            let mut writes: Vec<_> = self.deferred[tree as usize].drain().collect();
            // Neighbours share a page of sled's.
            writes.sort_unstable();
            for (key, value) in writes {
                self.log.tree(tree).insert(key, value)?;
            }
        }
        Ok(())
    }
}

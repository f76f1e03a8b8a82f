//! How views write their tables.

use super::error::Error;
use super::records::{Log, decode, encode};
use hashbrown::{HashMap, HashSet};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::ops::Range;
use std::sync::Arc;

/// Keys are hand-ordered bytes, each beginning with one that tells its kind. Keys and values must stay under 4 KiB
/// together.
#[derive(Clone, Copy)]
pub enum Table {
    /// Follows from the retained records alone, and can be rebuilt from them.
    Index,
    /// Outlives the records that made it.
    State,
}

/// A write costs sled about 25 µs. So a value that changes with many records can be deferred, and is then written
/// once for each checkpoint; after a crash the log is replayed from the last of those.
pub struct Writer {
    log: Arc<Log>,
    deferred: [HashMap<Vec<u8>, Vec<u8>>; 2],
    /// In an audit nothing is written, and this holds the keys that would have changed.
    discrepancies: Option<HashSet<Vec<u8>>>,
}

impl Writer {
    pub(super) fn new(log: Arc<Log>) -> Self {
        Self { log, deferred: Default::default(), discrepancies: None }
    }

    /// For showing views records that they have seen, which should change nothing.
    pub(super) fn auditing(log: Arc<Log>) -> Self {
        Self { discrepancies: Some(HashSet::new()), ..Self::new(log) }
    }

    pub(super) fn discrepancies(&self) -> u64 {
        self.discrepancies.as_ref().map_or(0, HashSet::len) as u64
    }

    /// For scans, which do not see what is deferred.
    pub fn log(&self) -> Arc<Log> {
        self.log.clone()
    }

    pub fn get<T: DeserializeOwned>(&self, table: Table, key: &[u8]) -> Result<Option<T>, Error> {
        match self.deferred[table as usize].get(key) {
            Some(value) => decode(value).map(Some),
            None => self.log.get(table, key),
        }
    }

    /// Readers see it at once.
    pub fn put(&mut self, table: Table, key: &[u8], value: &impl Serialize) -> Result<(), Error> {
        if let Some(discrepancies) = &mut self.discrepancies {
            discrepancies
                .extend((self.log.tree(table).get(key)?.as_deref() != Some(&encode(value))).then(|| key.to_vec()));
            return Ok(());
        }
        self.deferred[table as usize].remove(key);
        self.log.tree(table).insert(key, encode(value))?;
        Ok(())
    }

    /// Readers see it after [`super::Store::settle`].
    pub fn defer(&mut self, table: Table, key: Vec<u8>, value: &impl Serialize) {
        match &mut self.discrepancies {
            Some(discrepancies) => _ = discrepancies.insert(key),
            None => _ = self.deferred[table as usize].insert(key, encode(value)),
        }
    }

    pub fn remove(&mut self, table: Table, key: &[u8]) -> Result<(), Error> {
        if let Some(discrepancies) = &mut self.discrepancies {
            discrepancies.extend(self.log.tree(table).contains_key(key)?.then(|| key.to_vec()));
            return Ok(());
        }
        self.deferred[table as usize].remove(key);
        self.log.tree(table).remove(key)?;
        Ok(())
    }

    /// Removes the first `most` of `keys`.
    pub fn remove_some(&mut self, table: Table, keys: Range<Vec<u8>>, most: usize) -> Result<(), Error> {
        let found: Vec<_> = self.log.tree(table).range(keys).keys().take(most).collect::<Result<_, _>>()?;
        found.iter().try_for_each(|key| self.remove(table, key))
    }

    pub(super) fn deferred_count(&self) -> usize {
        self.deferred.iter().map(HashMap::len).sum()
    }

    pub(super) fn write_deferred(&mut self) -> Result<(), Error> {
        for table in [Table::Index, Table::State] {
            let mut writes: Vec<_> = self.deferred[table as usize].drain().collect();
            // Neighbours share a page of sled's.
            writes.sort_unstable();
            for (key, value) in writes {
                self.log.tree(table).insert(key, value)?;
            }
        }
        Ok(())
    }
}

//! Typed handles on the key spaces, and reading through them. Every read may wait for the disk.
//!
//! A domain declares `const TOKENS: Table<&str, StoredToken> = Table::state(StateSpace::Tokens)`. `TOKENS.key(name)`
//! then names one row, for [`Log::get`], a view's [`super::Writer`] or [`super::Changes`].

use super::database::Log;
use super::error::Error;
use super::key::{KeyPart, Name, ReadKeyPart};
use super::spaces::{IndexSpace, Space, StateSpace};
use super::stored::Codec;
use std::fmt::Display;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;

/// The most bytes in a key.
pub const MAX_KEY: usize = 2048;
/// The most bytes in a key and its value together. sled puts a large node in a side file that it never syncs, and a node
/// of 16 such rows is not large yet.
pub const MAX_ROW: usize = 4096;
/// Most keys fit, so that building one allocates once.
const KEY_CAPACITY: usize = 160;

/// The rows of one key space, or those of them that share their first parts. Keys have type `K`, values type `V`.
pub struct Table<K, V> {
    space: Space,
    /// What every key begins with. It is empty in a constant, where it stands for the byte of the space.
    prefix: Vec<u8>,
    types: PhantomData<fn() -> (K, V)>,
}

/// The key of one row, whose value has type `V`.
pub struct RowKey<V> {
    pub(super) space: Space,
    pub(super) bytes: Vec<u8>,
    value: PhantomData<fn() -> V>,
}

impl<V> RowKey<V> {
    fn new(space: Space, bytes: Vec<u8>) -> Self {
        Self { space, bytes, value: PhantomData }
    }
}

impl<V> PartialEq for RowKey<V> {
    fn eq(&self, other: &Self) -> bool {
        self.space == other.space && self.bytes == other.bytes
    }
}

impl<V> Eq for RowKey<V> {}

impl<V> Hash for RowKey<V> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.bytes.hash(hasher);
    }
}

/// Refuses a row that is over [`MAX_KEY`] or [`MAX_ROW`].
pub(super) fn check_size(space: Space, key: &[u8], value: &[u8]) -> Result<(), Error> {
    let row_length = key.len() + value.len();
    if key.len() <= MAX_KEY && row_length <= MAX_ROW {
        return Ok(());
    }
    Err(Error::TooLarge(format!(
        "a row of the table {} with {row_length} bytes, {} of them in its key; the limits are {MAX_ROW} and {MAX_KEY}",
        space.name(),
        key.len()
    )))
}

impl<K, V> Table<K, V> {
    /// A table that a view derives from the retained records.
    pub const fn index(space: IndexSpace) -> Self {
        Self { space: Space::Index(space), prefix: Vec::new(), types: PhantomData }
    }

    /// A table that is never rebuilt.
    pub const fn state(space: StateSpace) -> Self {
        Self { space: Space::State(space), prefix: Vec::new(), types: PhantomData }
    }

    pub(super) fn cast<OtherKey, OtherValue>(self) -> Table<OtherKey, OtherValue> {
        Table { space: self.space, prefix: self.prefix, types: PhantomData }
    }

    /// The bytes that every key of this table begins with, and that no other table of its tree has.
    pub fn prefix(&self) -> Vec<u8> {
        if self.prefix.is_empty() { vec![self.space.byte()] } else { self.prefix.clone() }
    }

    fn into_prefix_with(self, part: &impl KeyPart) -> Vec<u8> {
        let mut bytes = self.prefix;
        if bytes.is_empty() {
            bytes.reserve(KEY_CAPACITY);
            bytes.push(self.space.byte());
        }
        part.write(&mut bytes);
        bytes
    }

    /// All rows, in the order of their keys.
    pub fn scan<'a>(&self, log: &'a Log) -> Scan<'a, K, V> {
        self.scan_from_bytes(log, &[])
    }

    /// The rows from the one whose [`Row::key_bytes`] are `from`, or would be. It serves page tokens.
    pub fn scan_from_bytes<'a>(&self, log: &'a Log, from: &[u8]) -> Scan<'a, K, V> {
        let prefix = self.prefix();
        let rows = log.tree(self.space.tree()).range([&prefix, from].concat()..);
        Scan { log, space: self.space, prefix, rows, types: PhantomData }
    }

    pub fn is_empty(&self, log: &Log) -> Result<bool, Error> {
        Ok(self.scan(log).next().transpose()?.is_none())
    }
}

impl<K: KeyPart, V> Table<K, V> {
    /// Names the row with this key.
    pub fn key(self, key: K) -> RowKey<V> {
        RowKey::new(self.space, self.into_prefix_with(&key))
    }

    /// The rows from the key `from` on.
    pub fn scan_from<'a>(&self, log: &'a Log, from: K) -> Scan<'a, K, V> {
        let prefix = self.prefix();
        let mut start = prefix.clone();
        from.write(&mut start);
        let rows = log.tree(self.space.tree()).range(start..);
        Scan { log, space: self.space, prefix, rows, types: PhantomData }
    }

    /// The rows up to and including the key `to`, the last one first.
    pub fn scan_back_from<'a>(
        &self,
        log: &'a Log,
        to: K,
    ) -> impl Iterator<Item = Result<Row<'a, K, V>, Error>> + use<'a, K, V> {
        let prefix = self.prefix();
        let prefix_length = prefix.len();
        let mut end = prefix.clone();
        to.write(&mut end);
        let space = self.space;
        log.tree(space.tree()).range(prefix..=end).rev().map(move |item| {
            let (key, value) = item?;
            Ok(Row { log, space, prefix_length, key, value, types: PhantomData })
        })
    }
}

impl<K: KeyPart + for<'a> ReadKeyPart<'a>, V> Table<K, V> {
    /// The first key that is `from` or later.
    pub fn first_key_from(&self, log: &Log, from: K) -> Result<Option<K>, Error> {
        first_readable_key(self.scan_from(log, from))
    }

    /// The last key that is `to` or earlier. Where keys go on after `K`, as in [`Table::groups`], `to` is left out.
    pub fn last_key_up_to(&self, log: &Log, to: K) -> Result<Option<K>, Error> {
        first_readable_key(self.scan_back_from(log, to))
    }
}

fn first_readable_key<'a, K: for<'b> ReadKeyPart<'b>, V>(
    rows: impl Iterator<Item = Result<Row<'a, K, V>, Error>>,
) -> Result<Option<K>, Error> {
    for row in rows {
        // A damaged key has been reported, and must not hide the keys behind it.
        if let Ok(key) = row?.key() {
            return Ok(Some(key));
        }
    }
    Ok(None)
}

/// The value type of a table of which only the keys can be read.
pub enum KeysOnly {}

impl<First: KeyPart, Rest, V> Table<(First, Rest), V> {
    /// The rows whose keys begin with `first`, as a table that is keyed by the rest.
    pub fn within(self, first: First) -> Table<Rest, V> {
        Table { space: self.space, prefix: self.into_prefix_with(&first), types: PhantomData }
    }

    /// The same rows, keyed by their first part alone. It serves to find which first parts there are.
    pub fn groups(self) -> Table<First, KeysOnly> {
        self.cast()
    }
}

impl<K, V> Table<K, V> {
    /// The same rows, for a reader that wants only their keys.
    pub fn keys(self) -> Table<K, KeysOnly> {
        self.cast()
    }
}

impl<Rest, V> Table<(Name<'_>, Rest), V> {
    /// The first `max` of the different names that keys begin with. It reads one row for each.
    pub fn names(&self, log: &Log, max: usize) -> Result<Vec<String>, Error> {
        let mut names = Vec::new();
        let mut from = Vec::new();
        while names.len() < max
            && let Some(row) = self.scan_from_bytes(log, &from).next().transpose()?
        {
            let name = row.key_bytes().split(|&byte| byte == 0).next().unwrap_or_default();
            names.push(String::from_utf8_lossy(name).into());
            // This sorts just after every key that begins with the name and its NUL.
            from = [name, &[1]].concat();
        }
        Ok(names)
    }
}

/// An iterator over rows of a table. It does not see what a view has deferred.
pub struct Scan<'a, K, V> {
    log: &'a Log,
    space: Space,
    prefix: Vec<u8>,
    rows: sled::Iter,
    types: PhantomData<fn() -> (K, V)>,
}

impl<'a, K, V> Iterator for Scan<'a, K, V> {
    type Item = Result<Row<'a, K, V>, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        let (key, value) = match self.rows.next()? {
            Ok(row) => row,
            Err(error) => return Some(Err(error.into())),
        };
        if !key.starts_with(&self.prefix) {
            return None;
        }
        let prefix_length = self.prefix.len();
        Some(Ok(Row { log: self.log, space: self.space, prefix_length, key, value, types: PhantomData }))
    }
}

/// A row that a scan has found. Its key and its value are decoded on request, and reported if that fails.
pub struct Row<'a, K, V> {
    log: &'a Log,
    space: Space,
    prefix_length: usize,
    key: sled::IVec,
    value: sled::IVec,
    types: PhantomData<fn() -> (K, V)>,
}

impl<K, V> Row<'_, K, V> {
    /// The bytes of the key, without the table's prefix.
    pub fn key_bytes(&self) -> &[u8] {
        &self.key[self.prefix_length..]
    }

    pub fn key<'a>(&'a self) -> Result<K, Error>
    where
        K: ReadKeyPart<'a>,
    {
        K::read(&mut self.key_bytes()).ok_or_else(|| self.report("its key is malformed"))
    }

    pub fn value(&self) -> Result<V, Error>
    where
        V: Codec,
    {
        V::from_stored_bytes(&self.value).map_err(|error| self.report(error))
    }

    /// Names this row, to change or remove it.
    pub fn row_key(&self) -> RowKey<V> {
        RowKey::new(self.space, self.key.to_vec())
    }

    /// Reports that this row makes no sense, and returns the error for that.
    pub fn report(&self, why: impl Display) -> Error {
        self.log.damage.report_row(self.space, &self.key, why)
    }
}

impl Log {
    /// The value of a row. One that cannot be decoded is reported, and gives [`Error::Damaged`].
    pub fn get<V: Codec>(&self, key: &RowKey<V>) -> Result<Option<V>, Error> {
        match self.tree(key.space.tree()).get(&key.bytes)? {
            Some(encoded) => self.decode_row(key, &encoded).map(Some),
            None => Ok(None),
        }
    }

    pub(super) fn decode_row<V: Codec>(&self, key: &RowKey<V>, encoded: &[u8]) -> Result<V, Error> {
        V::from_stored_bytes(encoded).map_err(|error| self.damage.report_row(key.space, &key.bytes, error))
    }
}

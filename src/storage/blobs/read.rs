//! Finding and reading values.

use super::disk::{self, Wait};
use super::entry::Entry;
use super::error::Error;
use super::key::{Fingerprint, Key};
use super::large::LargeReader;
use super::record::Encoding;
use super::store::SegmentStore;
use crate::base::files::AtPath;
use bytes::Bytes;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

/// A value that was found in the store.
pub struct Value {
    /// The size of the content once decompressed.
    pub size: u64,
    pub encoding: Encoding,
    pub content: Content,
}

/// The stored bytes of a value: in memory, or in a file that is open.
pub enum Content {
    Inline(Bytes),
    Large(Arc<LargeReader>),
}

impl Value {
    /// The length of the content in its encoding.
    pub fn stored_length(&self) -> u64 {
        match &self.content {
            Content::Inline(data) => data.len() as u64,
            Content::Large(reader) => reader.value.id.length,
        }
    }
}

impl SegmentStore {
    /// Renews an entry and returns its plain size.
    pub fn renew(&self, key: Key<'_>) -> Option<u64> {
        let entry = self.index.renew(self.secret.fingerprint(key))?;
        Some(entry.shape.size())
    }

    /// Does [`Self::renew`] for each key. All keys are hashed first: the loop over the index is then so tight that the
    /// processor fetches several entries of a large index at once.
    pub fn renew_all<'a>(&self, keys: impl Iterator<Item = Key<'a>>) -> Vec<Option<u64>> {
        let fingerprints: Vec<_> = keys.map(|key| self.secret.fingerprint(key)).collect();
        self.index.renew_all(&fingerprints)
    }

    /// Renews an entry, and reads its record or opens its file.
    pub fn get(&self, fingerprint: Fingerprint, wait: Wait) -> Result<Option<Value>, Error> {
        // Another round is needed if the entry moved, or was dropped, between finding and reading it.
        while let Some(entry) = self.index.renew(fingerprint) {
            let found =
                if entry.shape.is_large() { self.open_large(&entry, wait)? } else { self.read_inline(&entry, wait)? };
            if found.is_some() {
                return Ok(found);
            }
        }
        Ok(None)
    }

    fn read_inline(&self, entry: &Entry, wait: Wait) -> io::Result<Option<Value>> {
        let Some(segment) = self.segment_of(entry) else { return Ok(None) };
        match segment.read(entry, &self.secret, wait) {
            Ok(record) => {
                let content = Content::Inline(record.payload());
                Ok(Some(Value { size: record.header.size, encoding: record.header.encoding, content }))
            }
            Err(error) if wait == Wait::Yes && disk::is_damage(&error) => {
                self.drop_damaged_record(entry, &segment);
                Ok(None)
            }
            Err(error) => Err(error).at(&segment.path),
        }
    }

    fn open_large(&self, entry: &Entry, wait: Wait) -> io::Result<Option<Value>> {
        if wait == Wait::No {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let Some(value) = self.large_value_of(entry) else { return Ok(None) };
        match File::open(&value.file.path) {
            Ok(file) => {
                let reader = Arc::new(LargeReader { fingerprint: entry.fingerprint, value, file });
                let size = reader.value.size;
                let encoding = reader.value.encoding;
                Ok(Some(Value { size, encoding, content: Content::Large(reader) }))
            }
            Err(error) if disk::is_damage(&error) => {
                self.drop_damaged_file(entry.fingerprint, &value);
                Ok(None)
            }
            Err(error) => Err(error).at(&value.file.path),
        }
    }

    /// Reads part of a large value, waiting for the disk. If that part is damaged, the entry is dropped.
    pub fn read_large(&self, reader: &LargeReader, range: Range<u64>) -> Result<Bytes, Error> {
        match reader.read(range, Wait::Yes) {
            Err(error) if disk::is_damage(&error) => {
                self.drop_damaged_file(reader.fingerprint, &reader.value);
                Err(Error::Damaged)
            }
            outcome => Ok(outcome.at(&reader.value.file.path)?),
        }
    }
}

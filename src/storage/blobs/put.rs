//! A record on its way into the log.

use super::entry::{Entry, Form, LogPosition, Shape, Stamp};
use super::error::Error;
use super::key::{Key, MAX_KEY_LENGTH};
use super::large::LargeValue;
use super::limits::RECORD_OVERHEAD;
use super::record::{Encoding, HEADER_LENGTH, Header};
use super::segment::Record;
use bytes::Bytes;
use std::io;
use std::sync::Arc;

/// A record that is ready to be appended.
pub struct Put {
    pub(super) header: Header,
    pub(super) name: Bytes,
    pub(super) payload: Bytes,
    pub(super) large: Option<Arc<LargeValue>>,
    /// Where the original lies, if this is eviction's copy of a record. A copy counts only while its original does.
    pub(super) original: Option<LogPosition>,
}

impl Put {
    fn new(key: Key<'_>, form: Form, payload: Bytes, encoding: Encoding, size: u64) -> Result<Self, Error> {
        if key.name.len() > MAX_KEY_LENGTH {
            return Err(Error::KeyTooLong(key.name.len()));
        }
        if size > Shape::MAX_SIZE || HEADER_LENGTH + key.name.len() + payload.len() > Shape::MAX_RECORD_LENGTH {
            return Err(io::Error::other("the value is too long for a record; this is a bug").into());
        }
        let header = Header {
            kind: key.kind,
            form,
            encoding,
            size,
            last_used: Stamp::default(),
            name_length: key.name.len() as u16,
            payload_length: payload.len() as u32,
            payload_checksum: crc32fast::hash(&payload),
        };
        Ok(Self { header, name: Bytes::copy_from_slice(key.name), payload, large: None, original: None })
    }

    /// A record that holds its content. `size` is that of `data` once decompressed.
    pub fn inline(key: Key<'_>, data: Bytes, encoding: Encoding, size: u64) -> Result<Self, Error> {
        Self::new(key, Form::Inline, data, encoding, size)
    }

    /// A record that names a file which has been written.
    pub(super) fn large(key: Key<'_>, value: LargeValue) -> Result<Self, Error> {
        let payload = Bytes::copy_from_slice(&value.id.encode());
        let put = Self::new(key, Form::Large, payload, value.encoding, value.size)?;
        Ok(Self { large: Some(Arc::new(value)), ..put })
    }

    /// A record that removes its key's entry.
    pub(super) fn removal(key: Key<'_>) -> Result<Self, Error> {
        Self::new(key, Form::Removal, Bytes::new(), Encoding::Plain, 0)
    }

    /// Eviction's copy of the record of `entry`.
    pub(super) fn copy(entry: &Entry, record: &Record, large: Option<Arc<LargeValue>>) -> Self {
        Self {
            header: Header { last_used: entry.last_used, ..record.header },
            name: record.name(),
            payload: record.payload(),
            large,
            original: Some(entry.position),
        }
    }

    pub(super) fn is_copy(&self) -> bool {
        self.original.is_some()
    }

    pub(super) fn key(&self) -> Key<'_> {
        Key { kind: self.header.kind, name: &self.name }
    }

    /// The disk space that the record adds to the log.
    pub(super) fn cost(&self) -> u64 {
        self.header.record_length() as u64 + RECORD_OVERHEAD
    }

    /// The [`Self::cost`] together with the length of the large file, if the record names one.
    pub(super) fn weight(&self) -> u64 {
        self.cost() + self.large.as_ref().map_or(0, |value| value.id.length)
    }
}

/// The disk space that these records add to the log.
pub fn total_cost(puts: &[&Put]) -> u64 {
    puts.iter().map(|put| put.cost()).sum()
}

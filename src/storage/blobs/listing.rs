//! The listing beside a finished segment: a row for each record, so that start-up need not read the segment.
//! It is written only once the segment and its large files are durable, and is ignored on any doubt.

use super::entry::{Entry, LogPosition, Shape, Stamp};
use super::key::{Fingerprint, Secret};
use super::large::LargeId;
use super::record::Encoding;
use super::segment::Segment;
use crate::base::files;
use bytes::{Buf, BufMut};
use std::path::{Path, PathBuf};
use std::{fs, io};

pub const EXTENSION: &str = "listing";
pub const MIN_ROW_LENGTH: u64 = 29;
pub const MAX_ROW_LENGTH: u64 = MIN_ROW_LENGTH + LargeId::ENCODED_LENGTH as u64;
const CHECKSUM_LENGTH: usize = 4;

// The first byte of a row.
const INLINE_TAG: u8 = 0;
const REMOVAL_TAG: u8 = 1;
const LARGE_PLAIN_TAG: u8 = 2;
const LARGE_ZSTD_TAG: u8 = 3;

/// What a listing says of one record.
#[derive(Clone, Copy)]
pub enum ListingRow {
    Inline(Entry),
    Large { entry: Entry, id: LargeId, encoding: Encoding },
    Removal(Entry),
}

impl ListingRow {
    pub fn entry(self) -> Entry {
        match self {
            Self::Inline(entry) | Self::Large { entry, .. } | Self::Removal(entry) => entry,
        }
    }

    fn tag(self) -> u8 {
        match self {
            Self::Inline(_) => INLINE_TAG,
            Self::Removal(_) => REMOVAL_TAG,
            Self::Large { encoding: Encoding::Plain, .. } => LARGE_PLAIN_TAG,
            Self::Large { encoding: Encoding::Zstd, .. } => LARGE_ZSTD_TAG,
        }
    }

    /// Takes one row from the front of `bytes`.
    fn decode(bytes: &mut &[u8], segment: u32) -> Option<Self> {
        let mut fields = bytes.split_off(..MIN_ROW_LENGTH as usize)?;
        let tag = fields.get_u8();
        let mut fingerprint = Fingerprint::default();
        fields.copy_to_slice(&mut fingerprint.0);
        let last_used = Stamp(fields.get_u32_le());
        let position = LogPosition { segment, offset: fields.get_u32_le() };
        let shape = Shape(fields.get_u64_le());

        let entry = Entry { fingerprint, last_used, position, shape };
        let encoding = match tag {
            INLINE_TAG => return Some(Self::Inline(entry)),
            REMOVAL_TAG => return Some(Self::Removal(entry)),
            LARGE_PLAIN_TAG => Encoding::Plain,
            _ => Encoding::Zstd,
        };
        let id = LargeId::decode(bytes.split_off(..LargeId::ENCODED_LENGTH)?)?;
        Some(Self::Large { entry, id, encoding })
    }
}

/// The rows of one segment, encoded as in the file.
#[derive(Default)]
pub struct Listing {
    bytes: Vec<u8>,
}

/// The path of the listing that goes with the segment at `segment_path`.
pub fn path(segment_path: &Path) -> PathBuf {
    segment_path.with_extension(EXTENSION)
}

impl Listing {
    pub fn push(&mut self, row: ListingRow) {
        let entry = row.entry();
        self.bytes.put_u8(row.tag());
        self.bytes.put_slice(&entry.fingerprint.0);
        self.bytes.put_u32_le(entry.last_used.0);
        self.bytes.put_u32_le(entry.position.offset);
        self.bytes.put_u64_le(entry.shape.0);
        if let ListingRow::Large { id, .. } = row {
            self.bytes.put_slice(&id.encode());
        }
    }

    /// Keeps the listing from being saved, because the segment no longer matches it.
    pub fn invalidate(&mut self) {
        self.bytes.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// The rows in the order of their records. `segment` is the segment's number, which the rows do not hold.
    pub fn rows(&self, segment: u32) -> impl Iterator<Item = ListingRow> {
        let mut rest = &self.bytes[..];
        std::iter::from_fn(move || ListingRow::decode(&mut rest, segment))
    }

    /// The checksum at the file's end. It covers the segment's length, so a segment that was cut short is read instead.
    fn checksum(&self, segment: &Segment, segment_length: u32, secret: &Secret) -> [u8; CHECKSUM_LENGTH] {
        let segment_end = LogPosition { segment: segment.number, offset: segment_length };
        secret.checksum(segment_end.number(), &self.bytes).to_le_bytes()
    }

    /// Writes the file, unless there are no rows.
    pub fn save(&self, segment: &Segment, segment_length: u32, secret: &Secret) -> io::Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        files::replace(&path(&segment.path), |file| {
            file.write_all(&self.bytes)?;
            file.write_all(&self.checksum(segment, segment_length, secret))
        })
    }

    /// Reads the file. Returns `None` if it is missing or damaged, or was written for a segment of another length.
    pub fn load(segment: &Segment, segment_length: u64, secret: &Secret) -> Option<Self> {
        let segment_length = u32::try_from(segment_length).ok()?;
        let mut bytes = fs::read(path(&segment.path)).ok()?;
        let checksum = bytes.split_off(bytes.len().checked_sub(CHECKSUM_LENGTH)?);
        let listing = Self { bytes };
        (listing.checksum(segment, segment_length, secret) == checksum[..]).then_some(listing)
    }
}

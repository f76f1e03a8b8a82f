//! The listing beside a finished segment: a row for each record, so that start-up need not read the segment.
//! It is written only once the segment and its large files are durable, and is ignored on any doubt.

use super::entry::{Entry, Place, Shape, Stamp};
use super::key::{Fingerprint, Secret};
use super::large::LargeId;
use super::record::Encoding;
use super::segment::Segment;
use crate::base::files;
use bytes::{Buf, BufMut};
use std::path::{Path, PathBuf};
use std::{fs, io};

pub const EXTENSION: &str = "listing";
pub const SHORTEST_ROW: u64 = 29;
pub const LONGEST_ROW: u64 = SHORTEST_ROW + 16;

#[derive(Clone, Copy)]
pub enum Row {
    Inline(Entry),
    Large(Entry, LargeId, Encoding),
    Removal(Entry),
}

#[derive(Default)]
pub struct Listing(Vec<u8>);

pub fn path(segment: &Path) -> PathBuf {
    segment.with_extension(EXTENSION)
}

impl Listing {
    pub fn push(&mut self, row: Row) {
        let (tag, entry) = match row {
            Row::Inline(entry) => (0, entry),
            Row::Removal(entry) => (1, entry),
            Row::Large(entry, _, Encoding::Plain) => (2, entry),
            Row::Large(entry, _, Encoding::Zstd) => (3, entry),
        };
        self.0.put_u8(tag);
        self.0.put_slice(&entry.fingerprint.0);
        self.0.put_u32_le(entry.used.0);
        self.0.put_u32_le(entry.place.offset);
        self.0.put_u64_le(entry.shape.0);
        if let Row::Large(_, id, _) = row {
            self.0.put_slice(&id.encode());
        }
    }

    /// Keeps the listing from being saved, because the segment no longer matches it.
    pub fn spoil(&mut self) {
        self.0.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn rows(&self, segment: u32) -> impl Iterator<Item = Row> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || {
            let mut row = rest.split_off(..SHORTEST_ROW as usize)?;
            let (tag, mut fingerprint) = (row.get_u8(), Fingerprint([0; 12]));
            row.copy_to_slice(&mut fingerprint.0);
            let (used, offset, shape) = (Stamp(row.get_u32_le()), row.get_u32_le(), Shape(row.get_u64_le()));
            let entry = Entry { fingerprint, used, place: Place { segment, offset }, shape };
            Some(match tag {
                0 => Row::Inline(entry),
                1 => Row::Removal(entry),
                _ => {
                    let encoding = if tag == 2 { Encoding::Plain } else { Encoding::Zstd };
                    Row::Large(entry, LargeId::decode(rest.split_off(..16)?)?, encoding)
                }
            })
        })
    }

    /// The checksum covers the segment's length, so a segment that was cut short is read instead.
    fn checksum(&self, segment: &Segment, length: u32, secret: &Secret) -> [u8; 4] {
        secret.checksum(Place { segment: segment.number, offset: length }.number(), &self.0).to_le_bytes()
    }

    pub fn save(&self, segment: &Segment, length: u32, secret: &Secret) -> io::Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        files::replace(&path(&segment.path), |file| {
            file.write_all(&self.0)?;
            file.write_all(&self.checksum(segment, length, secret))
        })
    }

    pub fn load(segment: &Segment, length: u32, secret: &Secret) -> Option<Self> {
        let mut bytes = fs::read(path(&segment.path)).ok()?;
        let checksum = bytes.split_off(bytes.len().checked_sub(4)?);
        Some(Self(bytes)).filter(|listing| listing.checksum(segment, length, secret) == checksum[..])
    }
}

//! What the index knows of one entry: where its record lies, how large it is and when it was last used.

use super::key::{Fingerprint, Kind};

/// A tick of the store's own clock, which moves on whenever a set number of bytes has been used. Equal stamps thus
/// cover a small part of the cache, however fast or slow it is being used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp(pub u32);

impl Stamp {
    /// The ticks from `self` to `now`, or 0 if `self` is the later one. The clock may wrap.
    pub fn age(self, now: Stamp) -> u32 {
        let ticks = now.0.wrapping_sub(self.0) as i32;
        ticks.max(0) as u32
    }

    /// The later of two stamps.
    pub fn later(self, other: Stamp) -> Stamp {
        if self.age(other) > 0 { other } else { self }
    }

    /// The stamp after this one.
    pub fn next(self) -> Stamp {
        Stamp(self.0.wrapping_add(1))
    }
}

/// Where a record begins in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogPosition {
    pub segment: u32,
    pub offset: u32,
}

impl LogPosition {
    /// The position as one number, which seeds the checksums of what is written there.
    pub fn number(self) -> u64 {
        u64::from(self.segment) << 32 | u64::from(self.offset)
    }
}

/// What a record's payload is. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    /// The content itself.
    Inline = 0,
    /// The id and length of a file that holds the content.
    Large = 1,
    /// Nothing: earlier records of this key no longer count.
    Removal = 2,
}

/// A record's sizes and flags, packed. From the lowest bit: 40 for the plain size, 21 for the record's length, 1 for
/// "large", 2 for the kind. Listings store it as it is.
#[derive(Clone, Copy, Debug)]
pub struct Shape(pub u64);

impl Shape {
    const LENGTH_SHIFT: u32 = 40;
    const LARGE_SHIFT: u32 = 61;
    const KIND_SHIFT: u32 = 62;

    pub const MAX_SIZE: u64 = (1 << Self::LENGTH_SHIFT) - 1;
    pub const MAX_RECORD_LENGTH: usize = (1 << (Self::LARGE_SHIFT - Self::LENGTH_SHIFT)) - 1;

    pub fn new(size: u64, record_length: usize, form: Form, kind: Kind) -> Self {
        let length_bits = (record_length as u64) << Self::LENGTH_SHIFT;
        let large_bit = u64::from(form == Form::Large) << Self::LARGE_SHIFT;
        let kind_bits = (kind as u64) << Self::KIND_SHIFT;
        Self(size | length_bits | large_bit | kind_bits)
    }

    /// The size of the content once decompressed.
    pub fn size(self) -> u64 {
        self.0 & Self::MAX_SIZE
    }

    pub fn record_length(self) -> usize {
        (self.0 >> Self::LENGTH_SHIFT) as usize & Self::MAX_RECORD_LENGTH
    }

    pub fn kind(self) -> Kind {
        Kind::from_bits((self.0 >> Self::KIND_SHIFT) as u8)
    }

    /// Whether the content is in a file of its own.
    pub fn is_large(self) -> bool {
        (self.0 >> Self::LARGE_SHIFT) & 1 == 1
    }

    /// The bytes that one use of the entry counts for on the store's clock.
    pub fn weight(self) -> u64 {
        if self.is_large() { self.size() } else { self.record_length() as u64 }
    }
}

/// One entry of the index. It has 32 bytes, which with the table's slack makes about 55.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub fingerprint: Fingerprint,
    pub last_used: Stamp,
    pub position: LogPosition,
    pub shape: Shape,
}

const _: () = assert!(size_of::<Entry>() == 32);

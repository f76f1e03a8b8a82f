//! What the index knows of one entry.

use super::key::{Fingerprint, Kind};

/// A tick of the store's own clock, which moves on whenever a set number of bytes has been used. Equal stamps thus
/// cover a small part of the cache, however fast or slow it is being used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp(pub u32);

impl Stamp {
    /// Ticks from `self` to `now`, or 0 if `self` is the later one. The clock may wrap.
    pub fn age(self, now: Stamp) -> u32 {
        (now.0.wrapping_sub(self.0) as i32).max(0) as u32
    }

    pub fn later(self, other: Stamp) -> Stamp {
        if self.age(other) > 0 { other } else { self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub segment: u32,
    pub offset: u32,
}

impl Place {
    pub fn number(self) -> u64 {
        u64::from(self.segment) << 32 | u64::from(self.offset)
    }
}

/// From the lowest bit: 40 for the plain size, 21 for the record's length, 1 for "large", 2 for the kind.
#[derive(Clone, Copy, Debug)]
pub struct Shape(pub u64);

impl Shape {
    pub const MAX_SIZE: u64 = (1 << 40) - 1;
    pub const MAX_LENGTH: usize = (1 << 21) - 1;

    pub fn new(size: u64, length: u64, large: u64, kind: Kind) -> Self {
        Self(size | length << 40 | large << 61 | (kind as u64) << 62)
    }

    pub fn size(self) -> u64 {
        self.0 & Self::MAX_SIZE
    }

    pub fn record_length(self) -> usize {
        (self.0 >> 40) as usize & Self::MAX_LENGTH
    }

    pub fn kind(self) -> Kind {
        Kind::from_bits((self.0 >> 62) as u8)
    }

    pub fn is_large(self) -> bool {
        self.0 >> 61 & 1 == 1
    }

    pub fn weight(self) -> u64 {
        if self.is_large() { self.size() } else { self.record_length() as u64 }
    }
}

/// 32 bytes, which with the table's slack makes about 55 for each entry.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub fingerprint: Fingerprint,
    pub used: Stamp,
    pub place: Place,
    pub shape: Shape,
}

const _: () = assert!(size_of::<Entry>() == 32);

//! The account of all that the store has on disk, and the limits that follow from `max_size`.

use super::index::Shape;
use super::{listing, recency};
use crate::base::size::{GIB, KIB, MIB};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub const MIN_SIZE: u64 = MIB;
/// Folders, and the recency file's fixed part, twice while it is replaced.
pub const FIXED_OVERHEAD: u64 = 48 * KIB;
/// The part-filled last blocks of a segment and its listing, and their names.
pub const SEGMENT_OVERHEAD: u64 = 9 * KIB;
/// A record's row in the listing, and in the old and the new recency file.
pub const RECORD_OVERHEAD: u64 = listing::LONGEST_ROW + 2 * recency::ROW_LENGTH as u64;

#[derive(Clone, Copy)]
pub struct Limits {
    pub max_size: u64,
    /// A segment is finished once it and the large files that it names weigh this much.
    pub segment: u64,
    /// Longer values get a file each.
    pub inline: u64,
    pub largest_value: u64,
    /// Writers wait for eviction here. The rest is for the copies that eviction makes before it frees a segment.
    pub writers: u64,
    /// Eviction starts in the background here.
    pub crowded: u64,
    /// This much of the most recently used data survives eviction.
    pub kept: u64,
}

impl Limits {
    pub fn new(max_size: u64) -> Self {
        // Past 64 GiB segments grow, so that the number of open files need not.
        let segment = (max_size / 64).clamp(32 * KIB, 64 * MIB).max(max_size / 1024).min(GIB);
        let inline = (segment / 2).min(MIB);
        let writers = max_size.saturating_sub(segment + inline + 4 * SEGMENT_OVERHEAD);
        Self {
            max_size,
            segment,
            inline,
            largest_value: (max_size / 2).min(Shape::MAX_SIZE),
            writers,
            crowded: writers.min(max_size / 10 * 9),
            kept: max_size / 4 * 3,
        }
    }
}

#[derive(Default)]
pub struct Space {
    used: AtomicU64,
}

impl Space {
    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn charge(self: &Arc<Self>, bytes: u64) -> Charge {
        self.used.fetch_add(bytes, Relaxed);
        Charge { space: self.clone(), bytes }
    }

    pub fn charge_within(self: &Arc<Self>, bytes: u64, limit: u64) -> Option<Charge> {
        self.used.fetch_update(Relaxed, Relaxed, |used| Some(used + bytes).filter(|&total| total <= limit)).ok()?;
        Some(Charge { space: self.clone(), bytes })
    }
}

/// Bytes that count as used until this is dropped.
pub struct Charge {
    space: Arc<Space>,
    bytes: u64,
}

impl Charge {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Moves `bytes` of `other`, or all that it has, to this charge.
    pub fn absorb(&mut self, other: &mut Charge, bytes: u64) {
        let moved = bytes.min(other.bytes);
        other.bytes -= moved;
        self.bytes += moved;
    }

    pub fn take(&mut self) -> Charge {
        Charge { space: self.space.clone(), bytes: std::mem::take(&mut self.bytes) }
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.space.used.fetch_sub(self.bytes, Relaxed);
    }
}

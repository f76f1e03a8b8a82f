//! The limits that follow from `max_size`.

use super::entry::Shape;
use super::{listing, recency};
use crate::base::size::{GIB, KIB, MIB};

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

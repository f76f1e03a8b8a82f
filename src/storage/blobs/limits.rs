//! The limits that follow from `max_size`, and what the store's bookkeeping takes of it.

use super::entry::Shape;
use super::{listing, recency};
use crate::base::size::{GIB, KIB, MIB};

/// The smallest `max_size` that a store works with.
pub const MIN_SIZE: u64 = MIB;
/// The disk space of the directories, and of the recency file's fixed part, twice while that is replaced.
pub const FIXED_OVERHEAD: u64 = 48 * KIB;
/// The disk space of the part-filled last blocks of a segment and its listing, and of their names.
pub const SEGMENT_OVERHEAD: u64 = 9 * KIB;
/// The disk space of a record's row in the listing, and in the old and the new recency file.
pub const RECORD_OVERHEAD: u64 = listing::MAX_ROW_LENGTH + 2 * recency::ROW_LENGTH as u64;

/// The sizes that one store works with, in bytes.
#[derive(Clone, Copy)]
pub struct Limits {
    pub max_size: u64,
    /// A segment is finished once it and the large files that it names weigh this much.
    pub segment_size: u64,
    /// Values that are longer than this get a file each.
    pub max_inline_size: u64,
    pub max_value_size: u64,
    /// At this use of space, writers wait for eviction. The rest is for the copies that eviction makes before it frees
    /// a segment.
    pub write_threshold: u64,
    /// At this use of space, eviction starts in the background.
    pub eviction_threshold: u64,
    /// This much of the most recently used data survives eviction.
    pub kept_size: u64,
}

impl Limits {
    pub fn new(max_size: u64) -> Self {
        let usual_segment_size = (max_size / 64).clamp(32 * KIB, 64 * MIB);
        // Past 64 GiB segments grow, so that the number of open files need not.
        let segment_size = usual_segment_size.max(max_size / 1024).min(GIB);
        let max_inline_size = (segment_size / 2).min(MIB);
        let write_threshold = max_size.saturating_sub(segment_size + max_inline_size + 4 * SEGMENT_OVERHEAD);
        Self {
            max_size,
            segment_size,
            max_inline_size,
            max_value_size: (max_size / 2).min(Shape::MAX_SIZE),
            write_threshold,
            eviction_threshold: write_threshold.min(max_size / 10 * 9),
            kept_size: max_size / 4 * 3,
        }
    }
}

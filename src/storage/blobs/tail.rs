//! The end of the log: the segment that is being filled, and all that the next sync has to make durable.

use super::large::LargeValue;
use super::listing::Listing;
use super::segment::Segment;
use std::sync::{Arc, Weak};

/// A segment whose listing is not on disk yet.
pub struct UnlistedSegment {
    pub segment: Arc<Segment>,
    pub length: u32,
    pub listing: Listing,
    /// The disk space of its records, with the large files that they name.
    pub weight: u64,
}

/// The end of the log. Whoever holds its lock is the only one who may append, or change where an entry points.
#[derive(Default)]
pub struct Tail {
    /// The segment that records are appended to.
    pub head: Option<UnlistedSegment>,
    /// Segments that take no more records, and get their listings at the next sync.
    pub finished: Vec<UnlistedSegment>,
    pub next_segment_number: u32,
    pub unsynced_files: Vec<Weak<LargeValue>>,
    pub is_head_unsynced: bool,
    /// Whether the directory of the segments has a name that is not synced.
    pub has_new_segment: bool,
}

impl Tail {
    /// Ends the head, so that the next record begins a new segment.
    pub fn finish_head(&mut self) {
        if let Some(head) = self.head.take() {
            self.finished.push(head);
        }
    }

    /// Whether records are appended to this segment.
    pub fn is_head(&self, segment: &Segment) -> bool {
        self.head.as_ref().is_some_and(|head| head.segment.number == segment.number)
    }
}

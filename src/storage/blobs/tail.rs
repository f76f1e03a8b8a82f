//! The end of the log that is not durable yet.

use super::large::LargeValue;
use super::listing::Listing;
use super::segment::Segment;
use std::sync::{Arc, Weak};

/// A segment whose listing is not on disk yet.
pub struct Unlisted {
    pub segment: Arc<Segment>,
    pub length: u32,
    pub listing: Listing,
    /// With the large files that it names.
    pub weight: u64,
}

/// Whoever holds this is the only one who may append, or change where an entry points.
#[derive(Default)]
pub struct Log {
    pub head: Option<Unlisted>,
    pub finished: Vec<Unlisted>,
    pub next_segment: u32,
    pub unsynced_files: Vec<Weak<LargeValue>>,
    pub head_is_unsynced: bool,
    pub has_new_segment: bool,
}

impl Log {
    pub fn finish_head(&mut self) {
        self.finished.extend(self.head.take());
    }
}

//! Making what was appended durable: once a second, and when the store is closed.

use super::error::Error;
use super::large::LargeValue;
use super::segment::Segment;
use super::store::SegmentStore;
use super::tail::{Tail, UnlistedSegment};
use crate::base::files::{self, AtPath};
use std::fs::File;
use std::io;
use std::mem::take;
use std::sync::{Arc, Weak};

/// What one sync has to make durable. It is taken from the tail, so that appending goes on meanwhile.
struct Unsynced {
    large_files: Vec<Weak<LargeValue>>,
    finished: Vec<UnlistedSegment>,
    head: Option<Arc<Segment>>,
    has_new_segment: bool,
}

impl Unsynced {
    fn take_from(tail: &mut Tail) -> Self {
        let is_head_unsynced = take(&mut tail.is_head_unsynced);
        let head = match &tail.head {
            Some(head) if is_head_unsynced => Some(head.segment.clone()),
            _ => None,
        };
        Self {
            large_files: take(&mut tail.unsynced_files),
            finished: take(&mut tail.finished),
            head,
            has_new_segment: take(&mut tail.has_new_segment),
        }
    }

    /// Leaves the work of a sync that failed to the next one.
    fn return_to(&mut self, tail: &mut Tail) {
        self.large_files.retain(|value| value.strong_count() > 0);
        tail.unsynced_files.append(&mut self.large_files);
        tail.finished.append(&mut self.finished);
        tail.is_head_unsynced = true;
        tail.has_new_segment = true;
    }
}

impl SegmentStore {
    /// Makes all that was appended so far durable, then writes the listings of finished segments.
    pub fn sync(&self) -> Result<(), Error> {
        let _one_at_a_time = self.syncing.lock();
        let mut unsynced = Unsynced::take_from(&mut self.tail.lock());
        let outcome = self.make_durable(&unsynced);
        if outcome.is_err() {
            unsynced.return_to(&mut self.tail.lock());
        }
        Ok(outcome?)
    }

    fn make_durable(&self, unsynced: &Unsynced) -> io::Result<()> {
        for value in unsynced.large_files.iter().filter_map(Weak::upgrade) {
            let path = &value.file.path;
            match File::open(path) {
                Ok(file) => self.disk.sync(&file).at(path)?,
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(error).at(path),
            }
        }
        if !unsynced.large_files.is_empty() {
            files::sync_folder(&self.large_directory)?;
        }
        let finished_segments = unsynced.finished.iter().map(|finished| &finished.segment);
        for segment in finished_segments.chain(&unsynced.head) {
            self.disk.sync(&segment.file).at(&segment.path)?;
        }
        if unsynced.has_new_segment {
            files::sync_folder(&self.segment_directory)?;
        }
        for finished in &unsynced.finished {
            finished.listing.save(&finished.segment, finished.length, &self.secret)?;
        }
        Ok(())
    }

    /// The once-a-second upkeep: syncs the log and, even if that fails, keeps up the order of use.
    pub fn tick(&self) -> Result<(), Error> {
        let synced = self.sync();
        self.recency.keep_up(&self.index)?;
        synced
    }

    /// Makes all durable, and writes what lets the next start be quick.
    pub fn close(&self) -> Result<(), Error> {
        self.tail.lock().finish_head();
        self.trash.empty()?;
        match self.sync().and_then(|()| self.recency.save(&self.index)) {
            // What was left unwritten only speeds up the next start.
            Err(error @ Error::DiskFull(_)) => {
                tracing::warn!(%error, "cannot save the cache's bookkeeping");
                Ok(())
            }
            outcome => outcome,
        }
    }
}

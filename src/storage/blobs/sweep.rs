//! Finding entries by their content, and removing entries for good.

use super::disk::{self, Wait};
use super::entry::Entry;
use super::error::Error;
use super::index::SHARDS;
use super::key::{Fingerprint, Key, Kind};
use super::put::{Put, total_cost};
use super::segment::Segment;
use super::store::SegmentStore;
use crate::base::files::{self, AtPath};
use bytes::Bytes;
use std::fs::File;
use std::io;

/// How many removal records are appended together.
const REMOVALS_PER_APPEND: usize = 16;

/// An entry's name and all its stored bytes.
struct NamedContent {
    name: Bytes,
    content: Bytes,
}

impl SegmentStore {
    /// Appends a removal for each key. A removal is small, and is what frees a full disk of poison, so it may use the
    /// disk's floor.
    pub fn remove(&self, keys: &[Key<'_>]) -> Result<(), Error> {
        for keys in keys.chunks(REMOVALS_PER_APPEND) {
            let removals = keys.iter().map(|&key| Put::removal(key)).collect::<Result<Vec<_>, _>>()?;
            let removals: Vec<_> = removals.iter().collect();
            let charge = self.reserve_within_max_size(total_cost(&removals))?;
            self.append(&mut self.tail.lock(), &removals, charge)?;
        }
        Ok(())
    }

    /// Makes all that is absent now stay absent. An entry that eviction had just dropped got no removal record, so its
    /// segment must be gone for good too.
    pub fn sync_removals(&self) -> Result<(), Error> {
        // This waits for the end of an eviction that is under way.
        drop(self.evicting.lock());
        files::sync_folder(&self.segment_directory)?;
        self.sync()
    }

    /// The names of the entries of `kind` whose stored bytes are selected. Reading them does not count as a use.
    pub fn find_where(&self, kind: Kind, is_selected: impl Fn(Bytes) -> bool) -> Result<Vec<Vec<u8>>, Error> {
        let mut names = Vec::new();
        for shard in 0..SHARDS {
            let mut fingerprints = Vec::new();
            self.index.scan_shard(shard, |entry| {
                if entry.shape.kind() == kind {
                    fingerprints.push(entry.fingerprint);
                }
            });
            for fingerprint in fingerprints {
                if let Some(found) = self.read_without_renewing(fingerprint)?
                    && is_selected(found.content)
                {
                    names.push(found.name.to_vec());
                }
            }
        }
        Ok(names)
    }

    /// Reads an entry whole. Returns `None` if it has gone, or is damaged and so will never be served.
    fn read_without_renewing(&self, fingerprint: Fingerprint) -> Result<Option<NamedContent>, Error> {
        while let Some(entry) = self.index.peek(fingerprint) {
            // If the segment is gone, eviction has moved the entry meanwhile.
            let Some(segment) = self.segment_of(&entry) else { continue };
            return match self.read_whole(&entry, &segment) {
                Err(error) if disk::is_damage(&error) => Ok(None),
                outcome => Ok(Some(outcome.at(&segment.path)?)),
            };
        }
        Ok(None)
    }

    fn read_whole(&self, entry: &Entry, segment: &Segment) -> io::Result<NamedContent> {
        let large_value = self.large_value_of(entry);
        let record = segment.read(entry, &self.secret, Wait::Yes)?;
        let content = match large_value {
            Some(value) => {
                let file = File::open(&value.file.path)?;
                value.id.read(&file, 0..value.id.length, Wait::Yes)?
            }
            None => record.payload(),
        };
        Ok(NamedContent { name: record.name(), content })
    }
}

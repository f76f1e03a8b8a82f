//! Deciding which entries of the oldest segment survive its eviction: those that are among the most recently used in
//! the whole store.

use super::entry::{Entry, Stamp};
use super::key::Fingerprint;
use super::limits::{RECORD_OVERHEAD, SEGMENT_OVERHEAD};
use super::segment::Segment;
use super::store::SegmentStore;
use std::collections::BTreeMap;
use std::sync::Arc;

/// The ages below this are the usual ones.
const YOUNG_AGES: usize = 4096;

/// What an eviction is for.
#[derive(Clone, Copy)]
pub enum EvictionGoal {
    /// Room within `max_size` for so many bytes more.
    Room(u64),
    /// Room on a disk that fills before the cache does. Only what clients no longer count on may go.
    DropIdle,
    /// Room on the disk for the event log, at once: there is none for copies, so all of the segment goes.
    DropAll,
}

/// The eviction of one segment.
pub struct EvictionPlan {
    /// The oldest segment.
    pub victim: Arc<Segment>,
    /// The entries in the victim, in the order of their records.
    pub entries: Vec<Entry>,
    /// The stamp from which ages are counted.
    pub now: Stamp,
    /// Entries of this age or more are dropped.
    cutoff_age: u32,
}

impl EvictionPlan {
    /// Whether this entry is too old to be kept.
    pub fn drops(&self, entry: &Entry) -> bool {
        entry.last_used.age(self.now) >= self.cutoff_age
    }
}

/// The disk space of the entries of each age. Every entry is added for each segment that is evicted, so the usual ages
/// get an array.
struct BytesByAge {
    young: Vec<u64>,
    old: BTreeMap<u32, u64>,
}

impl BytesByAge {
    fn new() -> Self {
        Self { young: vec![0; YOUNG_AGES], old: BTreeMap::new() }
    }

    fn add(&mut self, age: u32, bytes: u64) {
        match self.young.get_mut(age as usize) {
            Some(total) => *total += bytes,
            None => *self.old.entry(age).or_default() += bytes,
        }
    }

    /// Each age that has entries, with their bytes.
    fn youngest_first(self) -> impl Iterator<Item = (u32, u64)> {
        (0..).zip(self.young).chain(self.old).filter(|(_, bytes)| *bytes > 0)
    }
}

/// What the used space consists of at one moment.
struct SpaceSnapshot {
    large_files: Vec<LargeFileSize>,
    /// The bytes of all segments and of the large files that the index names.
    evictable: u64,
    /// The bytes that no eviction frees, such as uploads in progress.
    held: u64,
}

struct LargeFileSize {
    fingerprint: Fingerprint,
    bytes: u64,
}

/// What a goal allows an eviction to keep.
struct KeepRule {
    /// The most bytes that are kept, in the whole store.
    max_bytes: u64,
    /// Entries of this age or more are dropped even if there is room for them.
    cutoff_age: u32,
    /// The eviction takes place only if the whole store has this many bytes that are not kept.
    min_gain: u64,
}

impl SegmentStore {
    /// Plans the eviction of the oldest segment. Returns `None` if going on would free nothing, or too little.
    pub(super) fn plan_eviction(&self, goal: EvictionGoal) -> Option<EvictionPlan> {
        let victim = self.segments.read().values().next()?.clone();
        let now = self.index.now();
        let idle_age = self.recency.idle_age(now);
        if matches!(goal, EvictionGoal::DropIdle) && idle_age.is_none() {
            return None;
        }
        let mut tail = self.tail.lock();
        if tail.is_head(&victim) {
            tail.finish_head();
        }
        // The tail is still locked, so that what is appended meanwhile is not taken for an upload in progress.
        let space = self.snapshot_space();
        drop(tail);

        let mut ages = BytesByAge::new();
        let mut entries = Vec::new();
        self.index.scan(|entry| {
            ages.add(entry.last_used.age(now), entry.shape.record_length() as u64 + RECORD_OVERHEAD);
            if entry.position.segment == victim.number {
                entries.push(*entry);
            }
        });
        for file in &space.large_files {
            if let Some(entry) = self.index.peek(file.fingerprint) {
                ages.add(entry.last_used.age(now), file.bytes);
            }
        }

        let rule = match goal {
            EvictionGoal::Room(bytes) => {
                let max_bytes = self.limits.kept_size.saturating_sub(space.held + bytes);
                KeepRule { max_bytes, cutoff_age: u32::MAX, min_gain: 1 }
            }
            // A round of copying is worth it only for a fair part of the cache.
            EvictionGoal::DropIdle => {
                KeepRule { max_bytes: u64::MAX, cutoff_age: idle_age?, min_gain: space.evictable / 16 }
            }
            EvictionGoal::DropAll => KeepRule { max_bytes: 0, cutoff_age: 0, min_gain: 1 },
        };
        let mut cutoff_age = rule.cutoff_age;
        let mut kept_bytes = 0;
        for (age, bytes) in ages.youngest_first() {
            if age >= cutoff_age || self.with_segment_overhead(kept_bytes + bytes) > rule.max_bytes {
                cutoff_age = cutoff_age.min(age);
                break;
            }
            kept_bytes += bytes;
        }
        if space.evictable < self.with_segment_overhead(kept_bytes) + rule.min_gain {
            return None;
        }
        entries.sort_unstable_by_key(|entry| entry.position);
        Some(EvictionPlan { victim, entries, now, cutoff_age })
    }

    fn snapshot_space(&self) -> SpaceSnapshot {
        let mut large_files = Vec::new();
        for (&fingerprint, value) in self.large_values.lock().iter() {
            large_files.push(LargeFileSize { fingerprint, bytes: value.file.charge.bytes() });
        }
        let in_large_files: u64 = large_files.iter().map(|file| file.bytes).sum();
        let in_segments: u64 = self.segments.read().values().map(|segment| segment.charge.lock().bytes()).sum();
        let evictable = in_segments + in_large_files;
        SpaceSnapshot { large_files, evictable, held: self.space.used().saturating_sub(evictable) }
    }

    /// The disk space of so many bytes of entries, with the segments that they fill.
    fn with_segment_overhead(&self, bytes: u64) -> u64 {
        bytes + bytes.div_ceil(self.limits.segment_size) * SEGMENT_OVERHEAD
    }
}

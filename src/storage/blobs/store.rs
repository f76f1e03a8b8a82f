//! The state of a store, the small changes to it that several operations share, and what it reports of itself.

use super::disk::Disk;
use super::entry::Entry;
use super::error::Error;
use super::index::Index;
use super::key::{Fingerprint, Secret};
use super::large::{LargeValue, Trash};
use super::limits::Limits;
use super::listing;
use super::recency::Recency;
use super::segment::Segment;
use super::space::{Charge, Space};
use super::tail::Tail;
use crate::base::background::Notifier;
use crate::base::disk::Capacity;
use crate::base::files::AtPath;
use crate::base::size::Size;
use hashbrown::HashMap;
use parking_lot::{Mutex, RwLock};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// The blob store without its threads. Locks are taken in this order: `evicting`, `syncing`, `tail`, then any other.
pub struct SegmentStore {
    pub secret: Secret,
    pub limits: Limits,
    pub segment_directory: PathBuf,
    pub large_directory: PathBuf,
    pub disk: Arc<dyn Disk>,

    pub index: Index,
    /// All segments by number, and so the oldest first.
    pub segments: RwLock<BTreeMap<u32, Arc<Segment>>>,
    /// The files of the index's large entries.
    pub large_values: Mutex<HashMap<Fingerprint, Arc<LargeValue>>>,
    pub tail: Mutex<Tail>,
    pub recency: Recency,
    /// Held during a sync.
    pub syncing: Mutex<()>,
    /// Held during the eviction of a segment.
    pub evicting: Mutex<()>,

    pub space: Arc<Space>,
    pub _fixed_overhead: Charge,
    pub trash: Arc<Trash>,
    /// Notified when [`SegmentStore::trim`] has work.
    pub eviction_notifier: Notifier,
    /// The bytes that may be written before the disk's free space is measured again.
    pub disk_allowance: AtomicU64,

    pub evicted: AtomicU64,
    pub evicted_recent: AtomicU64,
    pub damaged: AtomicU64,
}

/// How full a store is, and what it has lost since it was opened.
pub struct Usage {
    pub max_size: u64,
    pub size: u64,
    pub entries: u64,
    pub evicted: u64,
    /// The entries that were evicted although they had been used in the three hours before.
    pub evicted_recent: u64,
    pub damaged: u64,
}

impl SegmentStore {
    /// The segment that holds the record of `entry`, unless eviction has deleted it since the entry was found.
    pub(super) fn segment_of(&self, entry: &Entry) -> Option<Arc<Segment>> {
        self.segments.read().get(&entry.position.segment).cloned()
    }

    /// The file of `entry`, if that is large and has not been dropped since it was found.
    pub(super) fn large_value_of(&self, entry: &Entry) -> Option<Arc<LargeValue>> {
        if !entry.shape.is_large() {
            return None;
        }
        self.large_values.lock().get(&entry.fingerprint).cloned()
    }

    /// Takes an entry out of the index if it meets `condition`, and returns it. The caller has locked the tail.
    pub(super) fn forget_if(&self, fingerprint: Fingerprint, condition: impl FnOnce(&Entry) -> bool) -> Option<Entry> {
        let removed = self.index.remove_if(fingerprint, condition)?;
        if removed.shape.is_large() {
            self.set_large_value(fingerprint, None);
        }
        Some(removed)
    }

    /// Replaces the file of an entry. The old one goes to the trash when its last reader is done.
    pub(super) fn set_large_value(&self, fingerprint: Fingerprint, value: Option<Arc<LargeValue>>) {
        let mut large_values = self.large_values.lock();
        if let Some(old) = large_values.remove(&fingerprint) {
            old.file.is_indexed.store(false, Relaxed);
        }
        if let Some(value) = value {
            value.file.is_indexed.store(true, Relaxed);
            large_values.insert(fingerprint, value);
        }
    }

    /// Drops an entry whose file is damaged. The file goes to the trash, and without it the record counts as a removal
    /// at the next start.
    pub(super) fn drop_damaged_file(&self, fingerprint: Fingerprint, value: &Arc<LargeValue>) {
        let _tail = self.tail.lock();
        let is_current = self.large_values.lock().get(&fingerprint).is_some_and(|current| Arc::ptr_eq(current, value));
        if self.forget_if(fingerprint, |_| is_current).is_some() {
            self.count_damage(&value.file.path);
        }
    }

    /// Drops an entry whose record is damaged. The segment's listing goes too, so that the next start reads the segment
    /// and passes over the damage.
    pub(super) fn drop_damaged_record(&self, entry: &Entry, segment: &Segment) {
        let _no_sync = self.syncing.lock();
        let mut tail = self.tail.lock();
        if self.forget_if(entry.fingerprint, |current| current.position == entry.position).is_none() {
            return;
        }
        self.count_damage(&segment.path);
        if tail.is_head(segment) {
            tail.finish_head();
        }
        for finished in &mut tail.finished {
            if finished.segment.number == segment.number {
                finished.listing.invalidate();
            }
        }
        // Should the listing stay, the record is only found damaged again.
        let _ = std::fs::remove_file(listing::path(&segment.path));
    }

    fn count_damage(&self, file: &Path) {
        self.damaged.fetch_add(1, Relaxed);
        tracing::warn!(file = %file.display(), "dropped a damaged cache entry");
    }

    /// Asks the disk for its free space, and renews the allowance: all that is free above the disk's floor.
    pub(super) fn measure_disk(&self) -> Result<Capacity, Error> {
        let capacity = self.disk.capacity(&self.segment_directory).at(&self.segment_directory)?;
        self.disk_allowance.store(capacity.free.saturating_sub(capacity.floor()), Relaxed);
        Ok(capacity)
    }

    /// How many entries have been evicted or dropped as damaged.
    pub fn losses(&self) -> u64 {
        self.evicted.load(Relaxed) + self.damaged.load(Relaxed)
    }

    pub fn usage(&self) -> Usage {
        Usage {
            max_size: self.limits.max_size,
            size: self.space.used(),
            entries: self.index.count() as u64,
            evicted: self.evicted.load(Relaxed),
            evicted_recent: self.evicted_recent.load(Relaxed),
            damaged: self.damaged.load(Relaxed),
        }
    }

    /// The lines for `status`.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if let Ok(capacity) = self.measure_disk()
            && capacity.free < capacity.floor() + capacity.floor() / 2
        {
            let free = Size(capacity.free);
            let floor = Size(capacity.floor());
            warnings.push(format!(
                "the disk is full or nearly so: it has {free} free, and uploads are refused below {floor}"
            ));
        }
        let recent = self.evicted_recent.load(Relaxed);
        if recent > 0 {
            warnings.push(format!(
                "the cache is too small: {recent} entries were evicted within three hours of use; raise cache.max_size"
            ));
        }
        let damaged = self.damaged.load(Relaxed);
        if damaged > 0 {
            warnings.push(format!("{damaged} damaged cache entries were dropped; check the disk"));
        }
        warnings
    }
}

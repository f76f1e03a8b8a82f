//! Where each entry lies and when it was last used. Nothing here touches the disk.

use super::entry::{Entry, Shape, Stamp};
use super::key::Fingerprint;
use hashbrown::HashTable;
use parking_lot::{Mutex, MutexGuard};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

/// Many, so that growing one or scanning one holds up few lookups and little memory.
pub const SHARDS: usize = 256;

fn hash(fingerprint: &Fingerprint) -> u64 {
    let [_, _, _, _, hash @ ..] = fingerprint.0;
    u64::from_le_bytes(hash)
}

/// The last shard gets twice the entries of the first. Equal tables would all double at once, and then stand half empty.
fn shard_at(position: u16) -> usize {
    let position = u64::from(position);
    (position * (4 * 65536 - position) * SHARDS as u64 / (3 << 32)) as usize
}

pub struct Index {
    shards: Box<[Mutex<HashTable<Entry>>]>,
    now: AtomicU32,
    /// Bytes that got the stamp `now`, and how many make the clock tick.
    stamped: AtomicU64,
    bytes_per_tick: u64,
    renewed: AtomicBool,
}

impl Index {
    pub fn new(bytes_per_tick: u64, expected_entries: usize) -> Self {
        let mut shares = [0; SHARDS];
        (0..=u16::MAX).for_each(|position| shares[shard_at(position)] += 1);
        Self {
            shards: shares.map(|share| Mutex::new(HashTable::with_capacity((expected_entries * share) >> 16))).into(),
            now: AtomicU32::new(0),
            stamped: AtomicU64::new(0),
            bytes_per_tick,
            renewed: AtomicBool::new(false),
        }
    }

    fn shard(&self, fingerprint: Fingerprint) -> MutexGuard<'_, HashTable<Entry>> {
        self.shards[shard_at(u16::from_le_bytes([fingerprint.0[0], fingerprint.0[1]]))].lock()
    }

    /// Runs `visit` on an entry while no other thread can change it.
    pub fn update<T>(&self, fingerprint: Fingerprint, visit: impl FnOnce(&mut Entry) -> T) -> Option<T> {
        self.shard(fingerprint).find_mut(hash(&fingerprint), |entry| entry.fingerprint == fingerprint).map(visit)
    }

    pub fn peek(&self, fingerprint: Fingerprint) -> Option<Entry> {
        self.update(fingerprint, |entry| *entry)
    }

    pub fn renew(&self, fingerprint: Fingerprint) -> Option<Entry> {
        self.update(fingerprint, |entry| {
            if entry.used != self.now() {
                entry.used = self.stamp(entry.shape);
                self.renewed.store(true, Relaxed);
            }
            *entry
        })
    }

    /// [`Self::renew`] for each, giving its plain size. Small uses are counted together, since all cores share the counter.
    pub fn renew_all(&self, fingerprints: &[Fingerprint]) -> Vec<Option<u64>> {
        let (mut uncounted, mut has_renewed) = (0, false);
        let mut renew = |entry: &mut Entry| {
            if entry.used != self.now() {
                (uncounted, has_renewed) = (uncounted + entry.shape.weight(), true);
                let is_small = uncounted < self.bytes_per_tick / 16;
                entry.used = if is_small { self.now() } else { self.count_use(std::mem::take(&mut uncounted)) };
            }
            entry.shape.size()
        };
        let sizes = fingerprints.iter().map(|&fingerprint| self.update(fingerprint, &mut renew)).collect();
        if has_renewed {
            self.count_use(uncounted);
            self.renewed.store(true, Relaxed);
        }
        sizes
    }

    /// Returns the entry that was replaced.
    pub fn insert(&self, new: Entry) -> Option<Entry> {
        let mut shard = self.shard(new.fingerprint);
        if let Some(old) = shard.find_mut(hash(&new.fingerprint), |entry| entry.fingerprint == new.fingerprint) {
            return Some(std::mem::replace(old, new));
        }
        shard.insert_unique(hash(&new.fingerprint), new, |entry| hash(&entry.fingerprint));
        None
    }

    pub fn remove_if(&self, fingerprint: Fingerprint, condition: impl FnOnce(&Entry) -> bool) -> Option<Entry> {
        let mut shard = self.shard(fingerprint);
        let found = shard.find_entry(hash(&fingerprint), |entry| entry.fingerprint == fingerprint).ok()?;
        condition(found.get()).then(|| found.remove().0)
    }

    /// `visit` must not call back into the index.
    pub fn scan_shard(&self, shard: usize, visit: impl FnMut(&Entry)) {
        self.shards[shard].lock().iter().for_each(visit);
    }

    pub fn scan(&self, mut visit: impl FnMut(&Entry)) {
        (0..SHARDS).for_each(|shard| self.scan_shard(shard, &mut visit));
    }

    /// Gives back the memory of tables that are far larger than their entries need.
    pub fn shrink(&self) {
        self.shards.iter().for_each(|shard| shard.lock().shrink_to_fit(|entry| hash(&entry.fingerprint)));
    }

    pub fn count(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().len()).sum()
    }

    pub fn now(&self) -> Stamp {
        Stamp(self.now.load(Relaxed))
    }

    pub fn set_now(&self, now: Stamp) {
        self.now.store(now.0, Relaxed);
    }

    /// The stamp for a use of an entry of this shape.
    pub fn stamp(&self, shape: Shape) -> Stamp {
        self.count_use(shape.weight())
    }

    fn count_use(&self, bytes: u64) -> Stamp {
        // An entry that would overfill this tick opens the next, so that it never shares the fate of small ones.
        if bytes > 0 && self.stamped.fetch_add(bytes, Relaxed) + bytes > self.bytes_per_tick {
            self.stamped.store(bytes, Relaxed);
            self.now.fetch_add(1, Relaxed);
        }
        self.now()
    }

    /// Whether anything has the stamp `now`.
    pub fn is_stamp_taken(&self) -> bool {
        self.stamped.load(Relaxed) > 0
    }

    pub fn tick(&self) -> Stamp {
        self.stamped.store(0, Relaxed);
        Stamp(self.now.fetch_add(1, Relaxed).wrapping_add(1))
    }

    /// Whether an entry was renewed since the last call.
    pub fn take_renewed(&self) -> bool {
        self.renewed.swap(false, Relaxed)
    }
}

//! The table of all entries, and the clock that orders their uses. Nothing here touches the disk.

use super::entry::{Entry, Shape, Stamp};
use super::key::Fingerprint;
use hashbrown::HashTable;
use parking_lot::{Mutex, MutexGuard};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

/// The index has many shards, so that growing one or scanning one holds up few lookups and little memory.
pub const SHARDS: usize = 256;

/// The hash within a shard: the fingerprint's last eight bytes. Its first two choose the shard.
fn hash(fingerprint: &Fingerprint) -> u64 {
    let [_, _, _, _, hash @ ..] = fingerprint.0;
    u64::from_le_bytes(hash)
}

/// The shard of the fingerprints that begin with `prefix`. The last shard gets twice the entries of the first, since
/// equal tables would all double at once, and then stand half empty.
fn shard_of(prefix: u16) -> usize {
    let prefix = u64::from(prefix);
    (prefix * (4 * 65536 - prefix) * SHARDS as u64 / (3 << 32)) as usize
}

/// All entries of a store, by fingerprint.
pub struct Index {
    shards: Box<[Mutex<HashTable<Entry>>]>,
    /// The [`Stamp`] that a use gets at present.
    now: AtomicU32,
    /// The bytes that have got the stamp `now`.
    stamped_bytes: AtomicU64,
    /// How many stamped bytes make the clock tick.
    bytes_per_tick: u64,
    /// Whether an entry was renewed since [`Self::take_renewed`].
    has_renewed: AtomicBool,
}

impl Index {
    pub fn new(bytes_per_tick: u64, expected_entries: usize) -> Self {
        let mut prefixes_per_shard = [0; SHARDS];
        for prefix in 0..=u16::MAX {
            prefixes_per_shard[shard_of(prefix)] += 1;
        }
        let new_shard = |prefixes: usize| Mutex::new(HashTable::with_capacity((expected_entries * prefixes) >> 16));
        Self {
            shards: prefixes_per_shard.map(new_shard).into(),
            now: AtomicU32::new(0),
            stamped_bytes: AtomicU64::new(0),
            bytes_per_tick,
            has_renewed: AtomicBool::new(false),
        }
    }

    fn lock_shard(&self, fingerprint: Fingerprint) -> MutexGuard<'_, HashTable<Entry>> {
        let prefix = u16::from_le_bytes([fingerprint.0[0], fingerprint.0[1]]);
        self.shards[shard_of(prefix)].lock()
    }

    /// Runs `visit` on an entry while no other thread can change it. Returns `None` if there is no such entry.
    pub fn update<T>(&self, fingerprint: Fingerprint, visit: impl FnOnce(&mut Entry) -> T) -> Option<T> {
        let mut shard = self.lock_shard(fingerprint);
        let entry = shard.find_mut(hash(&fingerprint), |entry| entry.fingerprint == fingerprint)?;
        Some(visit(entry))
    }

    /// Finds an entry, without counting that as a use.
    pub fn peek(&self, fingerprint: Fingerprint) -> Option<Entry> {
        self.update(fingerprint, |entry| *entry)
    }

    /// Finds an entry, and counts that as a use.
    pub fn renew(&self, fingerprint: Fingerprint) -> Option<Entry> {
        self.update(fingerprint, |entry| {
            if entry.last_used != self.now() {
                entry.last_used = self.stamp(entry.shape);
                self.has_renewed.store(true, Relaxed);
            }
            *entry
        })
    }

    /// Renews each entry and returns its plain size. Small uses are counted together, since all cores share the
    /// counter.
    pub fn renew_all(&self, fingerprints: &[Fingerprint]) -> Vec<Option<u64>> {
        let mut uncounted_bytes = 0;
        let mut has_renewed = false;
        let mut renew = |entry: &mut Entry| {
            if entry.last_used != self.now() {
                has_renewed = true;
                uncounted_bytes += entry.shape.weight();
                if uncounted_bytes < self.bytes_per_tick / 16 {
                    entry.last_used = self.now();
                } else {
                    entry.last_used = self.count_use(uncounted_bytes);
                    uncounted_bytes = 0;
                }
            }
            entry.shape.size()
        };
        let sizes = fingerprints.iter().map(|&fingerprint| self.update(fingerprint, &mut renew)).collect();
        if has_renewed {
            self.count_use(uncounted_bytes);
            self.has_renewed.store(true, Relaxed);
        }
        sizes
    }

    /// Adds an entry, and returns the one that it replaces.
    pub fn insert(&self, new: Entry) -> Option<Entry> {
        let mut shard = self.lock_shard(new.fingerprint);
        if let Some(old) = shard.find_mut(hash(&new.fingerprint), |entry| entry.fingerprint == new.fingerprint) {
            return Some(std::mem::replace(old, new));
        }
        shard.insert_unique(hash(&new.fingerprint), new, |entry| hash(&entry.fingerprint));
        None
    }

    /// Removes and returns an entry, if it meets `condition`.
    pub fn remove_if(&self, fingerprint: Fingerprint, condition: impl FnOnce(&Entry) -> bool) -> Option<Entry> {
        let mut shard = self.lock_shard(fingerprint);
        let found = shard.find_entry(hash(&fingerprint), |entry| entry.fingerprint == fingerprint).ok()?;
        if !condition(found.get()) {
            return None;
        }
        let (removed, _vacancy) = found.remove();
        Some(removed)
    }

    /// Gives `visit` each entry of one shard. The shard is locked, so `visit` must not call back into the index.
    pub fn scan_shard(&self, shard: usize, mut visit: impl FnMut(&Entry)) {
        for entry in self.shards[shard].lock().iter() {
            visit(entry);
        }
    }

    /// Does [`Self::scan_shard`] for each shard in turn.
    pub fn scan(&self, mut visit: impl FnMut(&Entry)) {
        for shard in 0..SHARDS {
            self.scan_shard(shard, &mut visit);
        }
    }

    /// Gives back the memory of tables that are far larger than their entries need.
    pub fn shrink(&self) {
        for shard in &self.shards {
            shard.lock().shrink_to_fit(|entry| hash(&entry.fingerprint));
        }
    }

    /// The number of entries.
    pub fn count(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().len()).sum()
    }

    pub fn now(&self) -> Stamp {
        Stamp(self.now.load(Relaxed))
    }

    pub fn set_now(&self, now: Stamp) {
        self.now.store(now.0, Relaxed);
    }

    /// Counts a use of an entry of this shape, and returns its stamp.
    pub fn stamp(&self, shape: Shape) -> Stamp {
        self.count_use(shape.weight())
    }

    fn count_use(&self, bytes: u64) -> Stamp {
        if bytes > 0 {
            let stamped_before = self.stamped_bytes.fetch_add(bytes, Relaxed);
            // An entry that would overfill this tick opens the next, so that it never shares the fate of small ones.
            if stamped_before + bytes > self.bytes_per_tick {
                self.stamped_bytes.store(bytes, Relaxed);
                self.now.fetch_add(1, Relaxed);
            }
        }
        self.now()
    }

    /// Whether anything has the stamp `now`.
    pub fn is_stamp_taken(&self) -> bool {
        self.stamped_bytes.load(Relaxed) > 0
    }

    /// Moves the clock on, and returns the new stamp.
    pub fn tick(&self) -> Stamp {
        self.stamped_bytes.store(0, Relaxed);
        let previous = Stamp(self.now.fetch_add(1, Relaxed));
        previous.next()
    }

    /// Whether an entry was renewed since the last call.
    pub fn take_renewed(&self) -> bool {
        self.has_renewed.swap(false, Relaxed)
    }
}

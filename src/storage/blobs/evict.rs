//! Making room. The oldest segment is dropped, after those of its entries that are among the most recently used in
//! the whole store have been copied to the head. A large value's file stays where it is; only its record moves.

use super::append::Put;
use super::disk::{self, Wait};
use super::entry::{Entry, Stamp};
use super::error::Error;
use super::limits::{RECORD_OVERHEAD, SEGMENT_OVERHEAD};
use super::listing;
use super::segment::Segment;
use super::space::Charge;
use super::store::Store;
use crate::base::files::{self, AtPath};
use crate::base::size::{MIB, Size};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// Copies are appended this much at a time, which is how long a writer may have to wait for the log.
const COPY_STEP: u64 = MIB;

#[derive(Clone, Copy)]
enum Goal {
    /// Room within `max_size` for so many bytes more.
    Room(u64),
    /// Room on a disk that fills before the cache does. Only what clients no longer count on may go.
    DropIdle,
    /// Room on the disk for the event log, at once: there is none for copies, so all of the segment goes.
    DropAll,
}

struct Plan {
    victim: Arc<Segment>,
    entries: Vec<Entry>,
    now: Stamp,
    /// Entries of this age or more are dropped.
    cutoff: u32,
}

/// Every entry is added for each segment that is evicted, so the usual ages get an array.
struct BytesByAge {
    young: Vec<u64>,
    old: BTreeMap<u32, u64>,
}

impl BytesByAge {
    fn new() -> Self {
        Self { young: vec![0; 4096], old: BTreeMap::new() }
    }

    fn add(&mut self, age: u32, bytes: u64) {
        *self.young.get_mut(age as usize).unwrap_or_else(|| self.old.entry(age).or_default()) += bytes;
    }

    fn youngest_first(self) -> impl Iterator<Item = (u32, u64)> {
        (0..).zip(self.young).chain(self.old).filter(|(_, bytes)| *bytes > 0)
    }
}

impl Store {
    /// Takes room for `bytes` more, evicting if the background task has fallen behind.
    pub(super) fn reserve(&self, bytes: u64) -> Result<Charge, Error> {
        self.reserve_disk(bytes)?;
        self.reserve_within_max_size(bytes)
    }

    pub(super) fn reserve_within_max_size(&self, bytes: u64) -> Result<Charge, Error> {
        let charge = self.space.charge_within(bytes, self.limits.writers).map_or_else(|| self.make_room(bytes), Ok)?;
        if (self.limits.crowded..self.limits.crowded + bytes).contains(&self.space.used().saturating_sub(1)) {
            self.crowded.notify();
        }
        Ok(charge)
    }

    fn make_room(&self, bytes: u64) -> Result<Charge, Error> {
        self.crowded.notify();
        let _one_at_a_time = self.evicting.lock();
        let mut stuck = false;
        loop {
            self.trash.empty()?;
            if let Some(charge) = self.space.charge_within(bytes, self.limits.writers) {
                return Ok(charge);
            }
            if stuck {
                return Err(Error::CacheFull(Size(self.limits.max_size)));
            }
            stuck = !self.evict_oldest(Goal::Room(bytes))?;
        }
    }

    /// Counts `bytes` against the disk's free space, which is asked for again only when the count runs out.
    fn reserve_disk(&self, bytes: u64) -> Result<(), Error> {
        let take = || self.disk_allowance.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(bytes)).is_ok();
        if take() {
            return Ok(());
        }
        self.trash.empty()?;
        let (free, floor) = self.measure_disk()?;
        if take() {
            return Ok(());
        }

        Err(Error::DiskFull(format!("it has {} free, and the cache leaves the last {}", Size(free), Size(floor))))
    }

    /// Returns the disk's free space and the part of it that the cache leaves alone.
    pub(super) fn measure_disk(&self) -> Result<(u64, u64), Error> {
        let capacity = self.disk.capacity(&self.segment_folder).at(&self.segment_folder)?;
        let floor = capacity.floor();
        self.disk_allowance.store(capacity.free.saturating_sub(floor), Relaxed);
        Ok((capacity.free, floor))
    }

    /// The background task's step: one segment, and a ring for the next if there may be more to do.
    pub fn trim(&self) -> Result<(), Error> {
        let evicting = self.evicting.lock();
        self.trash.empty()?;
        let (free, floor) = self.measure_disk()?;
        let disk_is_short = free < 2 * floor;

        let crowded = self.space.used() > self.limits.crowded;
        let evicted =
            (crowded && self.evict_oldest(Goal::Room(0))?) || (disk_is_short && self.evict_oldest(Goal::DropIdle)?);
        // A writer that waits for room goes first.
        parking_lot::MutexGuard::unlock_fair(evicting);
        if evicted {
            self.crowded.notify();
        }
        Ok(())
    }

    /// Returns whether anything was left to give up.
    pub fn give_way(&self) -> Result<bool, Error> {
        let _one_at_a_time = self.evicting.lock();
        tracing::warn!("the disk is nearly full: dropping the oldest part of the cache to make room for the log");
        self.evict_oldest(Goal::DropAll)
    }

    /// Returns false if going on would free nothing.
    fn evict_oldest(&self, goal: Goal) -> Result<bool, Error> {
        let Some(Plan { victim, entries, now, cutoff }) = self.plan(goal) else { return Ok(false) };
        let (old, kept): (Vec<_>, Vec<_>) = entries.into_iter().partition(|entry| entry.used.age(now) >= cutoff);
        let (free, floor) = self.measure_disk()?;
        let copied: u64 = kept.iter().map(|entry| entry.shape.record_length() as u64).sum();
        // The last half of the floor is the event log's alone.
        if copied > free.saturating_sub(floor / 2) {
            let why = format!("it has {} free, and eviction needs to copy {}", Size(free), Size(copied));
            return if matches!(goal, Goal::DropIdle) { Ok(false) } else { Err(Error::DiskFull(why)) };
        }
        // Copies come first, so that a failure leaves the index and the disk in agreement.
        self.copy_forward(&victim, &kept)?;

        let (idle_age, mut renewed) = (self.idle_age(now), Vec::new());
        let (mut dropped, mut dropped_recent) = (0, 0);
        for entry in old {
            let _log = self.log.lock();
            let is_old = |current: &Entry| current.place == entry.place && current.used.age(now) >= cutoff;
            match self.forget_if(entry.fingerprint, is_old) {
                Some(gone) => {
                    (dropped, dropped_recent) = (dropped + 1, dropped_recent + u64::from(gone.used.age(now) < idle_age))
                }
                None => renewed.push(entry),
            }
        }
        // Where the disk is what forces them out, a larger cache would not help.
        self.count_evictions(dropped, if matches!(goal, Goal::Room(_)) { dropped_recent } else { 0 });
        self.copy_forward(&victim, &renewed)?;
        self.delete_segment(&victim)?;
        self.trash.empty()?;
        Ok(true)
    }

    /// Copies those of `entries` that still lie in `victim` to the head.
    fn copy_forward(&self, victim: &Segment, entries: &[Entry]) -> Result<(), Error> {
        let (mut copies, mut waiting, mut has_copied) = (Vec::new(), 0, false);
        for entry in entries {
            let Some(copy) = self.prepare_copy(victim, entry)? else { continue };
            (waiting, has_copied) = (waiting + copy.cost(), true);
            copies.push(copy);
            if waiting >= COPY_STEP {
                self.append_copies(&std::mem::take(&mut copies), std::mem::take(&mut waiting))?;
            }
        }
        self.append_copies(&copies, waiting)?;
        // The originals were durable, so the copies must be before they go. On a full disk, room comes first.
        match if has_copied { self.sync() } else { Ok(()) } {
            Err(Error::DiskFull(_)) => Ok(()),
            outcome => outcome,
        }
    }

    fn plan(&self, goal: Goal) -> Option<Plan> {
        let victim = self.segments.read().values().next()?.clone();
        let now = self.index.now();
        let idle_age = self.idle_age(now);
        if matches!(goal, Goal::DropIdle) && idle_age == u32::MAX {
            return None;
        }
        let mut log = self.log.lock();
        if log.head.as_ref().is_some_and(|head| head.segment.number == victim.number) {
            log.finish_head();
        }
        // Read together, so that what was appended meanwhile is not taken for an upload in progress.
        let large: Vec<_> = self.large.lock().iter().map(|(key, value)| (*key, value.file.charge.bytes())).collect();
        let in_segments: u64 = self.segments.read().values().map(|segment| segment.charge.lock().bytes()).sum();
        let evictable = in_segments + large.iter().map(|(_, bytes)| bytes).sum::<u64>();
        let held = self.space.used().saturating_sub(evictable);
        drop(log);

        let (mut ages, mut entries) = (BytesByAge::new(), Vec::new());
        self.index.scan(|entry| {
            ages.add(entry.used.age(now), entry.shape.record_length() as u64 + RECORD_OVERHEAD);
            if entry.place.segment == victim.number {
                entries.push(*entry);
            }
        });
        for (fingerprint, bytes) in large {
            self.index.peek(fingerprint).inspect(|entry| ages.add(entry.used.age(now), bytes));
        }

        let (budget, mut cutoff, least_gain) = match goal {
            Goal::Room(bytes) => (self.limits.kept.saturating_sub(held + bytes), u32::MAX, 1),
            // A round of copying is worth it only for a fair part of the cache.
            Goal::DropIdle => (u64::MAX, idle_age, evictable / 16),
            Goal::DropAll => (0, 0, 1),
        };
        let on_disk = |bytes: u64| bytes + bytes.div_ceil(self.limits.segment) * SEGMENT_OVERHEAD;
        let mut kept = 0;
        for (age, bytes) in ages.youngest_first() {
            if age >= cutoff || on_disk(kept + bytes) > budget {
                cutoff = cutoff.min(age);
                break;
            }
            kept += bytes;
        }
        entries.sort_unstable_by_key(|entry| entry.place);
        (evictable >= on_disk(kept) + least_gain).then_some(Plan { victim, entries, now, cutoff })
    }

    fn prepare_copy(&self, victim: &Segment, planned: &Entry) -> Result<Option<Put>, Error> {
        let current = self.index.peek(planned.fingerprint).filter(|current| current.place == planned.place);
        let Some(entry) = current else { return Ok(None) };
        match victim.read(&entry, &self.secret, Wait::Yes) {
            Ok((header, record)) => {
                let large = self.large.lock().get(&entry.fingerprint).filter(|_| header.is_large()).cloned();
                Ok(Some(Put::copy(&entry, header, record, large)))
            }
            Err(error) if disk::is_damage(&error) => {
                self.drop_damaged(entry.fingerprint, &victim.path, |current| current.place == entry.place);
                Ok(None)
            }
            Err(error) => Ok(Err(error).at(&victim.path)?),
        }
    }

    fn append_copies(&self, copies: &[Put], cost: u64) -> Result<(), Error> {
        self.append(&mut self.log.lock(), &copies.iter().collect::<Vec<_>>(), self.space.charge(cost))
    }

    fn delete_segment(&self, victim: &Segment) -> Result<(), Error> {
        let is_listed = listing::path(&victim.path).exists();
        // Otherwise a sync might be about to write its listing.
        let _no_sync = (!is_listed).then(|| self.syncing.lock());
        self.log.lock().finished.retain(|unlisted| unlisted.segment.number != victim.number);
        files::remove(&victim.path)?;
        self.segments.write().remove(&victim.number);
        Ok(files::remove(&listing::path(&victim.path))?)
    }

    fn count_evictions(&self, dropped: u64, recent: u64) {
        self.evicted.fetch_add(dropped, Relaxed);
        if recent > 0 && self.evicted_recent.fetch_add(recent, Relaxed) == 0 {
            tracing::warn!(
                max_size = %Size(self.limits.max_size),
                "the cache is too small: it evicted entries that were used in the last three hours; raise cache.max_size"
            );
        }
    }
}

//! Making room. The oldest segment is dropped, after those of its entries that `plan.rs` keeps have been copied to the
//! head. A large value's file stays where it is; only its record moves.

use super::disk::{self, Wait};
use super::entry::Entry;
use super::error::Error;
use super::listing;
use super::plan::{EvictionGoal, EvictionPlan};
use super::put::{Put, total_cost};
use super::segment::Segment;
use super::space::Charge;
use super::store::SegmentStore;
use crate::base::files::{self, AtPath};
use crate::base::size::{MIB, Size};
use parking_lot::MutexGuard;
use std::sync::atomic::Ordering::Relaxed;

/// Copies are appended this much at a time, which is how long a writer may have to wait for the log.
const COPY_STEP: u64 = MIB;

impl SegmentStore {
    /// Takes room for `bytes` more, on the disk and within `max_size`.
    pub(super) fn reserve(&self, bytes: u64) -> Result<Charge, Error> {
        self.reserve_disk(bytes)?;
        self.reserve_within_max_size(bytes)
    }

    /// Takes room for `bytes` more, evicting if the background task has fallen behind.
    pub(super) fn reserve_within_max_size(&self, bytes: u64) -> Result<Charge, Error> {
        let charge = match self.space.charge_within(bytes, self.limits.write_threshold) {
            Some(charge) => charge,
            None => self.make_room(bytes)?,
        };
        let used = self.space.used();
        let threshold = self.limits.eviction_threshold;
        let has_crossed_threshold = threshold < used && used <= threshold + bytes;
        if has_crossed_threshold {
            self.eviction_notifier.notify();
        }
        Ok(charge)
    }

    /// Evicts on the caller's thread until `bytes` more fit.
    fn make_room(&self, bytes: u64) -> Result<Charge, Error> {
        self.eviction_notifier.notify();
        let _one_at_a_time = self.evicting.lock();
        let mut can_evict = true;
        loop {
            self.trash.empty()?;
            if let Some(charge) = self.space.charge_within(bytes, self.limits.write_threshold) {
                return Ok(charge);
            }
            if !can_evict {
                return Err(Error::CacheFull(Size(self.limits.max_size)));
            }
            can_evict = self.evict_oldest(EvictionGoal::Room(bytes))?;
        }
    }

    /// Counts `bytes` against the disk's free space, which is asked for again only when the allowance runs out.
    fn reserve_disk(&self, bytes: u64) -> Result<(), Error> {
        if self.take_from_allowance(bytes) {
            return Ok(());
        }
        self.trash.empty()?;
        let capacity = self.measure_disk()?;
        if self.take_from_allowance(bytes) {
            return Ok(());
        }
        let free = Size(capacity.free);
        let floor = Size(capacity.floor());
        Err(Error::DiskFull(format!("it has {free} free, and the cache leaves the last {floor}")))
    }

    /// Returns whether the disk's allowance had `bytes` left.
    fn take_from_allowance(&self, bytes: u64) -> bool {
        self.disk_allowance.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(bytes)).is_ok()
    }

    /// The background task's step: evicts one segment if that is needed, and then asks for the next step.
    pub fn trim(&self) -> Result<(), Error> {
        let evicting = self.evicting.lock();
        self.trash.empty()?;
        let capacity = self.measure_disk()?;
        let mut has_evicted = false;
        if self.space.used() > self.limits.eviction_threshold {
            has_evicted = self.evict_oldest(EvictionGoal::Room(0))?;
        }
        let is_disk_short = capacity.free < 2 * capacity.floor();
        if is_disk_short && !has_evicted {
            has_evicted = self.evict_oldest(EvictionGoal::DropIdle)?;
        }
        // A writer that waits for room goes first.
        MutexGuard::unlock_fair(evicting);
        if has_evicted {
            self.eviction_notifier.notify();
        }
        Ok(())
    }

    /// Drops the oldest segment whole. Returns whether anything was left to give up.
    pub fn give_way(&self) -> Result<bool, Error> {
        let _one_at_a_time = self.evicting.lock();
        tracing::warn!("the disk is nearly full: dropping the oldest part of the cache to make room for the log");
        self.evict_oldest(EvictionGoal::DropAll)
    }

    /// Evicts the oldest segment. Returns false, and does nothing, if going on would free nothing.
    fn evict_oldest(&self, goal: EvictionGoal) -> Result<bool, Error> {
        let Some(mut plan) = self.plan_eviction(goal) else { return Ok(false) };
        let entries = std::mem::take(&mut plan.entries);
        let (old, kept): (Vec<_>, Vec<_>) = entries.into_iter().partition(|entry| plan.drops(entry));
        let capacity = self.measure_disk()?;
        let bytes_to_copy: u64 = kept.iter().map(|entry| entry.shape.record_length() as u64).sum();
        // The last half of the floor is the event log's alone.
        if bytes_to_copy > capacity.free.saturating_sub(capacity.floor() / 2) {
            if matches!(goal, EvictionGoal::DropIdle) {
                return Ok(false);
            }
            let why =
                format!("it has {} free, and eviction needs to copy {}", Size(capacity.free), Size(bytes_to_copy));
            return Err(Error::DiskFull(why));
        }
        // Copies come first, so that a failure leaves the index and the disk in agreement.
        self.copy_forward(&plan.victim, &kept)?;
        let renewed = self.drop_entries(&plan, goal, old);
        self.copy_forward(&plan.victim, &renewed)?;
        self.delete_segment(&plan.victim)?;
        self.trash.empty()?;
        Ok(true)
    }

    /// Takes `entries` out of the index, and counts them. Returns those that were used or changed since the plan.
    fn drop_entries(&self, plan: &EvictionPlan, goal: EvictionGoal, entries: Vec<Entry>) -> Vec<Entry> {
        let idle_age = self.recency.idle_age(plan.now);
        let mut renewed = Vec::new();
        let mut dropped_count = 0;
        let mut recent_count = 0;
        for entry in entries {
            let _tail = self.tail.lock();
            let is_still_old = |current: &Entry| current.position == entry.position && plan.drops(current);
            let Some(dropped) = self.forget_if(entry.fingerprint, is_still_old) else {
                renewed.push(entry);
                continue;
            };
            dropped_count += 1;
            if idle_age.is_none_or(|idle_age| dropped.last_used.age(plan.now) < idle_age) {
                recent_count += 1;
            }
        }
        self.evicted.fetch_add(dropped_count, Relaxed);
        // Where the disk is what forces them out, a larger cache would not help.
        if matches!(goal, EvictionGoal::Room(_)) && recent_count > 0 {
            self.count_recent_evictions(recent_count);
        }
        renewed
    }

    fn count_recent_evictions(&self, count: u64) {
        let count_before = self.evicted_recent.fetch_add(count, Relaxed);
        if count_before == 0 {
            tracing::warn!(
                max_size = %Size(self.limits.max_size),
                "the cache is too small: it evicted entries that were used in the last three hours; raise cache.max_size"
            );
        }
    }

    /// Copies those of `entries` that still lie in `victim` to the head.
    fn copy_forward(&self, victim: &Segment, entries: &[Entry]) -> Result<(), Error> {
        let mut copies = Vec::new();
        let mut waiting_bytes = 0;
        let mut has_copied = false;
        for entry in entries {
            let Some(copy) = self.prepare_copy(victim, entry)? else { continue };
            has_copied = true;
            waiting_bytes += copy.cost();
            copies.push(copy);
            if waiting_bytes >= COPY_STEP {
                self.append_copies(&copies)?;
                copies.clear();
                waiting_bytes = 0;
            }
        }
        self.append_copies(&copies)?;
        if !has_copied {
            return Ok(());
        }
        // The originals were durable, so the copies must be before they go. On a full disk, room comes first.
        match self.sync() {
            Err(Error::DiskFull(_)) => Ok(()),
            outcome => outcome,
        }
    }

    /// Reads the record of `planned`. Returns `None` if it is damaged, or is no longer its key's record.
    fn prepare_copy(&self, victim: &Segment, planned: &Entry) -> Result<Option<Put>, Error> {
        let current = self.index.peek(planned.fingerprint).filter(|current| current.position == planned.position);
        let Some(entry) = current else { return Ok(None) };
        match victim.read(&entry, &self.secret, Wait::Yes) {
            Ok(record) => Ok(Some(Put::copy(&entry, &record, self.large_value_of(&entry)))),
            Err(error) if disk::is_damage(&error) => {
                self.drop_damaged_record(&entry, victim);
                Ok(None)
            }
            Err(error) => Ok(Err(error).at(&victim.path)?),
        }
    }

    fn append_copies(&self, copies: &[Put]) -> Result<(), Error> {
        let copies: Vec<_> = copies.iter().collect();
        let mut tail = self.tail.lock();
        let charge = self.space.charge(total_cost(&copies));
        self.append(&mut tail, &copies, charge)
    }

    fn delete_segment(&self, victim: &Segment) -> Result<(), Error> {
        let listing_path = listing::path(&victim.path);
        // If the segment has no listing yet, a sync might be about to write it.
        let _no_sync = if listing_path.exists() { None } else { Some(self.syncing.lock()) };
        self.tail.lock().finished.retain(|finished| finished.segment.number != victim.number);
        files::remove(&victim.path)?;
        self.segments.write().remove(&victim.number);
        Ok(files::remove(&listing_path)?)
    }
}

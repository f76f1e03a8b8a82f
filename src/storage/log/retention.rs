//! Removing the oldest records, a slice between two commits.

use super::committer::Committer;
use super::error::Error;
use super::records::{Bounds, FLOOR, Mark, Record, decode, encode};
use crate::base::time::DAY;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A slice is twice the group before it, so that pruning keeps up with intake, and at least this.
const SHORTEST_SLICE: usize = 500;
/// Its sender may not have had our answer, so a key outlives a record that goes early: until it is this old, or this
/// many records have followed it.
const KEY_LIFE: Duration = DAY;
const KEY_REACH: u64 = 50_000;

#[derive(Clone, Copy)]
pub struct Retention {
    pub max_age: Duration,
    pub max_counted: u64,
    pub max_size: u64,
}

impl Committer {
    /// Returns whether there is more to remove.
    pub(super) fn prune(&mut self, intake: usize, now: Duration) -> Result<bool, Error> {
        if self.backup.is_some() {
            return Ok(false);
        }
        let (slice, now_ms) = (SHORTEST_SLICE.max(2 * intake), now.as_millis() as u64);
        let expired_keys = self.expire_keys(now_ms, slice)?;
        let (records, floor) = self.overdue(now_ms, slice)?;
        if records.is_empty() {
            return Ok(expired_keys == slice);
        }
        self.views.iter().try_for_each(|view| view.forget(&records, &mut self.tables))?;
        for (key, record) in records.iter().filter_map(|record| Some((record.stored.key.as_ref()?, record))) {
            if self.is_key_over(record.sequence, record.time_ms(), now_ms) {
                self.log.keys.remove(key)?;
            } else {
                self.log
                    .expiring_keys
                    .insert(record.sequence.to_be_bytes(), encode(&(record.sequence, record.time_ms(), key)))?;
            }
        }
        self.log.database.insert(FLOOR, encode(&floor))?;
        self.log.bounds.send_modify(|bounds| bounds.floor = floor);
        for record in &records {
            self.log.records.remove(record.sequence.to_be_bytes())?;
        }
        let unused = self.payloads.unused(floor.sequence, self.log.bounds().head.sequence);
        if !unused.is_empty() {
            // A power cut must not bring back a record without its payload.
            self.log.sync()?;
            unused.into_iter().try_for_each(|number| self.payloads.remove(number))?;
        }
        Ok(records.len() == slice || expired_keys == slice)
    }

    /// The records to remove, and the floor behind them. Those after the cursor are needed for replay.
    fn overdue(&mut self, now_ms: u64, most: usize) -> Result<(Vec<Record>, Mark), Error> {
        let (Bounds { mut floor, head }, mut records) = (self.log.bounds(), Vec::new());
        let Retention { max_age, max_counted, max_size } = self.retention;
        let is_old = |record: &Record| Duration::from_millis(now_ms.saturating_sub(record.time_ms())) > max_age;
        // A record from a clock that was ahead is at least as old as the next that has a possible time.
        let mut old_until = 0;
        for record in self.log.records(self.looked_ahead.max(floor.sequence)..self.cursor).take(most) {
            let record = record?;
            self.looked_ahead = record.sequence;
            if record.time_ms() <= now_ms {
                old_until = if is_old(&record) { record.sequence } else { 0 };
                break;
            }
        }
        for record in self.log.records(floor.sequence..self.cursor).take(most) {
            let record = record?;
            let is_old = is_old(&record) || (record.sequence < old_until && record.time_ms() > now_ms);
            let is_surplus = is_old || head.counted - floor.counted > max_counted;
            let waiting = (self.log.followers.iter())
                .filter(|follower| record.stored.is_counted && follower.cursor.load(Relaxed) <= record.sequence);
            if head.bytes - floor.bytes <= max_size && (!is_surplus || waiting.clone().next().is_some()) {
                break;
            }
            waiting.for_each(|follower| _ = follower.lost.fetch_add(1, Relaxed));
            floor = record.stored.end;
            records.push(record);
        }
        Ok((records, floor))
    }

    fn is_key_over(&self, sequence: u64, time_ms: u64, now_ms: u64) -> bool {
        time_ms + KEY_LIFE.as_millis() as u64 <= now_ms || sequence + KEY_REACH < self.log.bounds().head.sequence
    }

    fn expire_keys(&self, now_ms: u64, most: usize) -> Result<usize, Error> {
        let mut count = 0;
        for value in self.log.expiring_keys.iter().values().take(most) {
            let (sequence, time_ms, key): (u64, u64, String) = decode(&value?)?;
            if !self.is_key_over(sequence, time_ms, now_ms) {
                break;
            }
            self.log.keys.remove(key)?;
            self.log.expiring_keys.remove(sequence.to_be_bytes())?;
            count += 1;
        }
        Ok(count)
    }
}

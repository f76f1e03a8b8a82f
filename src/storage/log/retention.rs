//! Removing the oldest records, a slice between two commits.

use super::database::{Log, settings};
use super::error::Error;
use super::options::Retention;
use super::payloads::Payloads;
use super::record::{Bounds, ExpiringKey, Record};
use super::stored::encode;
use super::view::Views;
use crate::base::background::Step;
use crate::base::time::DAY;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// A slice is twice the group before it, so that pruning keeps up with intake, and at least this many records.
const MIN_SLICE: usize = 500;
/// A sender may not have had our answer, so an entry's key outlives a record that goes early: until the key is this
/// old, or [`MAX_RECORDS_AFTER_KEY`] records have followed it.
const MAX_KEY_AGE: Duration = DAY;
const MAX_RECORDS_AFTER_KEY: u64 = 50_000;

/// Enforces a [`Retention`] for the committer.
pub struct Pruner {
    log: Arc<Log>,
    retention: Retention,
    /// How far it has looked past records from the future.
    looked_ahead: u64,
}

impl Pruner {
    pub fn new(log: Arc<Log>, retention: Retention) -> Self {
        Self { log, retention, looked_ahead: 0 }
    }

    /// Removes one slice. The records from `cursor` on stay, because replay needs them. `intake` is the number of
    /// entries in the group before.
    pub fn prune(
        &mut self,
        views: &mut Views,
        payloads: &mut Payloads,
        cursor: u64,
        intake: usize,
        now: Duration,
    ) -> Result<Step, Error> {
        let slice = MIN_SLICE.max(2 * intake);
        let now_ms = now.as_millis() as u64;
        let expired_keys = self.expire_keys(now_ms, slice)?;
        let records = self.overdue(cursor, now_ms, slice)?;
        let step = Step::more_if(records.len() == slice || expired_keys == slice);
        let Some(last) = records.last() else { return Ok(step) };
        let floor = last.envelope.end;

        views.forget(&records)?;
        for record in &records {
            self.retire_key(record, now_ms)?;
        }
        self.log.save_setting(settings::FLOOR, &floor)?;
        self.log.bounds.send_modify(|bounds| bounds.floor = floor);
        for record in &records {
            self.log.records.remove(record.sequence.to_be_bytes())?;
        }
        let unused_files = payloads.unused(floor.sequence, self.log.bounds().head.sequence);
        if !unused_files.is_empty() {
            // A power cut must not bring back a record without its payload.
            self.log.sync()?;
        }
        for number in unused_files {
            payloads.remove(number)?;
        }
        Ok(step)
    }

    fn is_too_old(&self, record: &Record, now_ms: u64) -> bool {
        Duration::from_millis(now_ms.saturating_sub(record.time_ms())) > self.retention.max_age
    }

    /// The sequence number before which records from the future count as too old. A record from a clock that was
    /// ahead is at least as old as the next one that has a possible time.
    fn end_of_old_future(&mut self, cursor: u64, now_ms: u64, slice: usize) -> Result<u64, Error> {
        let from = self.looked_ahead.max(self.log.bounds().floor.sequence);
        for record in self.log.records(from..cursor).take(slice) {
            let record = record?;
            self.looked_ahead = record.sequence;
            if record.time_ms() <= now_ms {
                return Ok(if self.is_too_old(&record, now_ms) { record.sequence } else { 0 });
            }
        }
        Ok(0)
    }

    /// The records to remove, from the floor on. Followers that have yet to pass them on count them as lost.
    fn overdue(&mut self, cursor: u64, now_ms: u64, slice: usize) -> Result<Vec<Record>, Error> {
        let end_of_old_future = self.end_of_old_future(cursor, now_ms, slice)?;
        let Bounds { mut floor, head } = self.log.bounds();
        let mut records = Vec::new();
        for record in self.log.records(floor.sequence..cursor).take(slice) {
            let record = record?;
            let is_from_old_future = record.sequence < end_of_old_future && record.time_ms() > now_ms;
            let is_surplus = self.is_too_old(&record, now_ms)
                || is_from_old_future
                || head.counted - floor.counted > self.retention.max_counted;
            let waiting_followers = || {
                let followers = self.log.followers.iter();
                followers
                    .filter(|follower| record.envelope.is_counted && follower.cursor.load(Relaxed) <= record.sequence)
            };
            let is_within_size = head.bytes - floor.bytes <= self.retention.max_size;
            if is_within_size && (!is_surplus || waiting_followers().next().is_some()) {
                break;
            }
            for follower in waiting_followers() {
                follower.lost.fetch_add(1, Relaxed);
            }
            floor = record.envelope.end;
            records.push(record);
        }
        Ok(records)
    }

    /// Removes the key of a record that is going, or notes it for later removal.
    fn retire_key(&self, record: &Record, now_ms: u64) -> Result<(), Error> {
        let Some(key) = &record.envelope.key else { return Ok(()) };
        let expiring = ExpiringKey { sequence: record.sequence, time_ms: record.time_ms(), key: key.clone() };
        if self.has_expired(&expiring, now_ms) {
            self.log.keys.remove(key)?;
        } else {
            self.log.expiring_keys.insert(record.sequence.to_be_bytes(), encode(&expiring))?;
        }
        Ok(())
    }

    fn has_expired(&self, key: &ExpiringKey, now_ms: u64) -> bool {
        key.time_ms + MAX_KEY_AGE.as_millis() as u64 <= now_ms
            || key.sequence + MAX_RECORDS_AFTER_KEY < self.log.bounds().head.sequence
    }

    /// Removes up to `slice` keys that have outlived their records for long enough, and returns how many.
    fn expire_keys(&self, now_ms: u64, slice: usize) -> Result<usize, Error> {
        let mut count = 0;
        for item in self.log.expiring_keys.iter().take(slice) {
            let (row, encoded) = item?;
            // A damaged row goes once it is reported. The key that it named stays, which does no harm.
            if let Some(expiring) = self.log.expiring_key(&row, &encoded) {
                if !self.has_expired(&expiring, now_ms) {
                    break;
                }
                self.log.keys.remove(expiring.key)?;
            }
            self.log.expiring_keys.remove(row)?;
            count += 1;
        }
        Ok(count)
    }
}

//! The one writer. It takes all entries that are waiting as a group, appends them, advances the views, syncs, and
//! only then acknowledges.

use super::error::Error;
use super::horizon::Horizon;
use super::payloads::Payloads;
use super::records::{Entry, Follower, Log, Mark, Record, Stored, encode, setting};
use super::retention::Retention;
use super::room::Room;
use super::tables::Writer;
use super::{Appended, Change, Options, Progress, View};
use crate::base::clock::Clock;
use crate::base::size::{KIB, MIB};
use hashbrown::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tokio::sync::{oneshot, watch};

/// What a record takes on disk besides its own bytes: sled's slack, index keys and rows for SQL.
const RECORD_OVERHEAD: u64 = 4 * KIB;
const CHECKPOINT_PERIOD: Duration = Duration::from_secs(2);
/// Writing this many holds up commits for about a third of a second.
const MOST_DEFERRED: usize = 12_000;

pub const CURSOR: &str = "cursor";
const REBUILDING: &str = "rebuilding";

pub enum Work {
    Append(Entry),
    Change(Vec<Change>),
    Checkpoint,
}

pub struct Request {
    pub work: Work,
    pub done: oneshot::Sender<Result<Appended, Error>>,
}

pub struct Committer {
    pub log: Arc<Log>,
    pub views: Vec<Box<dyn View>>,
    pub tables: Writer,
    pub payloads: Payloads,
    pub retention: Retention,
    pub clock: Clock,
    pub horizon: Horizon,
    /// How far retention has looked past records from the future.
    pub looked_ahead: u64,
    /// The tables in sled show all records before this one.
    pub cursor: u64,
    /// While a backup runs, the changes since it began.
    pub backup: Option<HashMap<Vec<u8>, Option<Vec<u8>>>>,
    room: Room,
    checkpointed_at: Duration,
    failed: watch::Sender<Option<Error>>,
}

fn weight(entry: &Entry) -> u64 {
    (entry.body.len() + entry.attachment.len()) as u64 + RECORD_OVERHEAD
}

impl Committer {
    pub fn start(
        log: Arc<Log>,
        room: Room,
        views: Vec<Box<dyn View>>,
        Options { retention, rebuild_indices, .. }: Options,
        clock: Clock,
        failed: watch::Sender<Option<Error>>,
        progress: Progress<'_>,
    ) -> Result<Self, Error> {
        let (bounds, database) = (log.bounds(), &log.database);
        if rebuild_indices || database.contains_key(REBUILDING)? {
            tracing::info!(events = bounds.head.sequence - bounds.floor.sequence, "rebuilding the indices");
            database.insert(REBUILDING, &[])?;
            log.index.clear()?;
            database.remove(CURSOR)?;
            database.remove(REBUILDING)?;
        }
        let file_size = (retention.max_size / 32).clamp(64 * KIB, 32 * MIB);
        let mut committer = Self {
            cursor: setting(database, CURSOR)?.unwrap_or(0).max(bounds.floor.sequence),
            payloads: Payloads::open(&log.payload_folder, bounds.head.sequence, file_size)?,
            tables: Writer::new(log.clone()),
            checkpointed_at: clock.now(),
            horizon: Horizon::open(&log, &clock)?,
            looked_ahead: 0,
            backup: None,
            log: log.clone(),
            views,
            retention,
            clock,
            room,
            failed,
        };
        for record in log.records(committer.cursor..bounds.head.sequence) {
            let record = record?;
            committer.apply(&record)?;
            progress(record.sequence + 1 - bounds.floor.sequence, bounds.head.sequence - bounds.floor.sequence);
            if committer.tables.deferred_count() >= MOST_DEFERRED {
                committer.checkpoint(record.sequence + 1)?;
            }
        }
        committer.horizon.now(&committer.clock);
        committer.checkpoint(bounds.head.sequence)?;
        Ok(committer)
    }

    /// Makes the indices of a log that no daemon is using anew. Nothing is pruned.
    pub fn rebuild(log: Arc<Log>, views: Vec<Box<dyn View>>, progress: Progress<'_>) -> Result<(), Error> {
        let retention = Retention { max_age: Duration::MAX, max_counted: u64::MAX, max_size: u64::MAX };
        let options = Options { retention, followers: Vec::new(), rebuild_indices: true };
        let room = Room::open(log.payload_folder.parent().unwrap_or(&log.payload_folder), Box::new(|| false))?;
        Self::start(log, room, views, options, Clock::system(), watch::Sender::new(None), progress)?.log.sync()
    }

    /// Answers `requests`, then does what upkeep is due. Returns whether there is more of that.
    pub fn step(&mut self, requests: Vec<Request>) -> Result<bool, Error> {
        let earlier = self.failed.borrow().clone();
        if let Some(error) = earlier {
            requests.into_iter().for_each(|request| drop(request.done.send(Err(error.clone()))));
            return Err(error);
        }
        let outcome = self.serve(requests);
        if let Err(error @ Error::Database(_)) = &outcome {
            self.failed.send_replace(Some(error.clone()));
        }
        outcome
    }

    fn serve(&mut self, requests: Vec<Request>) -> Result<bool, Error> {
        let (mut entries, mut appenders, mut settlers) = (Vec::new(), Vec::new(), Vec::new());
        let (mut changes, mut changers) = (Vec::new(), Vec::new());
        for Request { work, done } in requests {
            match work {
                Work::Append(entry) => {
                    entries.push(entry);
                    appenders.push(done);
                }
                Work::Change(more) => {
                    changes.extend(more);
                    changers.push(done);
                }
                Work::Checkpoint => settlers.push(done),
            }
        }
        let changed = self.change(changes);
        let committed = self.commit(entries);
        // The commit's sync mostly leaves this one nothing to do.
        let changed = changed.and_then(|()| if changers.is_empty() { Ok(()) } else { self.log.sync() });
        changers.into_iter().for_each(|done| drop(done.send(changed.clone().map(|()| Appended::New))));
        let taken = appenders.len();
        for (index, done) in appenders.into_iter().enumerate() {
            drop(done.send(committed.as_ref().map(|outcomes| outcomes[index]).map_err(Error::clone)));
        }
        if let (Err(error @ Error::Database(_)), _) | (_, Err(error @ Error::Database(_))) = (&committed, &changed) {
            return Err(error.clone());
        }

        let (now, head) = (self.clock.now(), self.log.bounds().head.sequence);
        let is_due = now.abs_diff(self.checkpointed_at) >= CHECKPOINT_PERIOD;
        let (room, horizon) = (self.room.require_for_upkeep(), self.horizon.now(&self.clock));
        let mut outcome = Ok(());
        if is_due || !settlers.is_empty() || self.tables.deferred_count() >= MOST_DEFERRED {
            let has_work = self.cursor < head || (is_due && room.is_ok());
            outcome = if has_work { room.clone().and_then(|()| self.checkpoint(head)) } else { Ok(()) };
        }
        if is_due && room.is_ok() && self.backup.is_none() {
            outcome =
                outcome.and_then(|()| self.views.iter().try_for_each(|view| view.upkeep(horizon, &mut self.tables)));
        }
        let pruned = outcome.clone().and(room).and_then(|()| self.prune(taken, horizon));
        settlers.into_iter().for_each(|done| drop(done.send(outcome.clone().map(|()| Appended::New))));
        pruned.and_then(|has_more| committed.map(|_| has_more))
    }

    fn change(&mut self, changes: Vec<Change>) -> Result<(), Error> {
        if !changes.is_empty() {
            self.room.require_for_upkeep()?;
        }
        for Change { key, value } in changes {
            if let Some(noted) = &mut self.backup {
                noted.insert(key.clone(), value.clone());
            }
            match value {
                Some(value) => self.log.state.insert(key, value)?,
                None => self.log.state.remove(key)?,
            };
        }
        Ok(())
    }

    fn commit(&mut self, entries: Vec<Entry>) -> Result<Vec<Appended>, Error> {
        let (mut outcomes, mut fresh, mut keys) = (Vec::new(), Vec::new(), HashSet::new());
        for entry in &entries {
            let is_new = match &entry.key {
                Some(key) => keys.insert(key) && !self.log.keys.contains_key(key)?,
                None => true,
            };
            outcomes.push(if is_new { Appended::New } else { Appended::Duplicate });
            fresh.extend(is_new.then_some(entry));
        }
        if fresh.is_empty() {
            return Ok(outcomes);
        }
        self.room.require(fresh.iter().copied().map(weight).sum(), fresh.iter().any(|entry| entry.is_counted))?;
        let head = self.log.bounds().head;
        let records = self.place(&fresh, head).inspect_err(|_| self.payloads.abandon_group(head.sequence))?;
        for record in &records {
            self.log.records.insert(record.sequence.to_be_bytes(), encode(&record.stored))?;
            self.apply(record)?;
        }
        self.log.sync()?;
        self.log.bounds.send_modify(|bounds| bounds.head = records.last().map_or(head, |last| last.stored.end));
        Ok(outcomes)
    }

    /// Numbers the entries, and makes their long parts durable.
    fn place(&mut self, entries: &[&Entry], mut end: Mark) -> Result<Vec<Record>, Error> {
        let (time_ms, mut records) = (self.clock.now().as_millis() as u64, Vec::with_capacity(entries.len()));
        for &entry in entries {
            let (topic, is_counted, sequence) = (entry.topic, entry.is_counted, end.sequence);
            end = Mark {
                sequence: sequence + 1,
                bytes: end.bytes + weight(entry),
                counted: end.counted + u64::from(is_counted),
            };
            let (body, attachment) = self.payloads.place_both(sequence, &entry.body, &entry.attachment)?;
            let stored = Stored { topic, time_ms, key: entry.key.clone(), is_counted, end, body, attachment };
            records.push(Record { sequence, body: entry.body.clone(), stored });
        }
        self.payloads.sync()?;
        Ok(records)
    }

    /// The record is in the log by now, so a failure leaves the tables behind it until the next start.
    fn apply(&mut self, record: &Record) -> Result<(), Error> {
        if let Some(key) = &record.stored.key {
            self.log.keys.insert(key, encode(&record.sequence))?;
        }
        let applied = self.views.iter().try_for_each(|view| view.apply(record, &mut self.tables));
        applied.map_err(|error| if let Error::Database(_) = error { error } else { Error::Database(error.to_string()) })
    }

    /// It needs no sync: sled keeps the order of writes, so a cursor that survives has all its tables' writes before it.
    fn checkpoint(&mut self, cursor: u64) -> Result<(), Error> {
        self.tables.write_deferred()?;
        self.horizon.save_if_due(&self.log)?;
        let followers = self.log.followers.iter().map(|it| (Follower::setting(&it.name), it.cursor.load(Relaxed)));
        for (name, value) in followers.chain([(CURSOR.into(), cursor)]) {
            if setting(&self.log.database, &name)? != Some(value) {
                self.log.database.insert(name, encode(&value))?;
            }
        }
        (self.cursor, self.checkpointed_at) = (cursor, self.clock.now());
        Ok(())
    }

    pub fn close(&mut self, requests: Vec<Request>) -> Result<(), Error> {
        match self.step(requests).and_then(|_| self.checkpoint(self.log.bounds().head.sequence)) {
            // All that was acknowledged is durable, and the next start replays it.
            Err(Error::DiskFull(_)) => Ok(()),
            outcome => outcome.and_then(|()| self.log.sync()),
        }
    }
}

//! The one writer. It takes all entries that are waiting as a group, appends them, advances the views, syncs, and
//! only then acknowledges.

use super::changes::Change;
use super::database::{Log, settings};
use super::error::Error;
use super::horizon::Horizon;
use super::long_table::EncodedRow;
use super::options::{OnProgress, Options, Retention};
use super::payloads::Payloads;
use super::record::{Bounds, Entry, Envelope, Mark, Record};
use super::retention::Pruner;
use super::room::{Priority, Room};
use super::stored::encode;
use super::view::{View, Views};
use super::writer::Writer;
use crate::base::background::Step;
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
/// The deferred rows that force a checkpoint. Writing this many holds up commits for about a third of a second.
const MAX_DEFERRED: usize = 12_000;

/// What became of an entry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Appended {
    New,
    /// An entry with its key was there already.
    Duplicate,
}

pub enum Work {
    Append(Entry),
    Change(Vec<Change>),
    Checkpoint,
}

type Reply = oneshot::Sender<Result<Appended, Error>>;

pub struct Request {
    pub work: Work,
    pub reply: Reply,
}

/// The requests of one step, by their kind.
#[derive(Default)]
struct Group {
    entries: Vec<Entry>,
    /// One for each of `entries`.
    append_replies: Vec<Reply>,
    changes: Vec<Change>,
    change_replies: Vec<Reply>,
    checkpoint_replies: Vec<Reply>,
}

impl Group {
    fn of(requests: Vec<Request>) -> Self {
        let mut group = Self::default();
        for Request { work, reply } in requests {
            match work {
                Work::Append(entry) => {
                    group.entries.push(entry);
                    group.append_replies.push(reply);
                }
                Work::Change(changes) => {
                    group.changes.extend(changes);
                    group.change_replies.push(reply);
                }
                Work::Checkpoint => group.checkpoint_replies.push(reply),
            }
        }
        group
    }
}

/// Gives every caller the same outcome. One who has left does not need it.
fn reply_to_all(replies: impl IntoIterator<Item = Reply>, outcome: &Result<(), Error>) {
    for reply in replies {
        let _ = reply.send(outcome.clone().map(|()| Appended::New));
    }
}

/// The latest value of each key of the state that has been changed. `None` stands for a removal.
pub type ChangedRows = HashMap<Vec<u8>, Option<Vec<u8>>>;

pub struct Committer {
    log: Arc<Log>,
    views: Views,
    payloads: Payloads,
    pruner: Pruner,
    clock: Clock,
    pub horizon: Horizon,
    /// The tables in sled show all records before this one.
    cursor: u64,
    /// While a backup runs, the changes since it began.
    pub backup: Option<ChangedRows>,
    room: Room,
    checkpointed_at: Duration,
    /// The error with which sled has failed.
    failure: watch::Sender<Option<Error>>,
}

/// The bytes that an entry counts for in the limit on size.
fn weight(entry: &Entry) -> u64 {
    (entry.body.len() + entry.attachment.len()) as u64 + RECORD_OVERHEAD
}

/// Empties the index and moves the cursor back to the floor. A crash in between makes the next start do it again.
fn clear_index(log: &Log) -> Result<(), Error> {
    let Bounds { floor, head } = log.bounds();
    tracing::info!(events = head.sequence - floor.sequence, "rebuilding the indices");
    log.database.insert(settings::REBUILDING, &[])?;
    log.index.clear()?;
    log.database.remove(settings::CURSOR)?;
    log.database.remove(settings::REBUILDING)?;
    Ok(())
}

impl Committer {
    /// Returns once the views have caught up with the log.
    pub fn start(
        log: Arc<Log>,
        room: Room,
        views: Vec<Box<dyn View>>,
        options: &Options,
        clock: Clock,
        on_progress: OnProgress<'_>,
    ) -> Result<Self, Error> {
        if options.rebuild_indices || log.database.contains_key(settings::REBUILDING)? {
            clear_index(&log)?;
        }
        let Bounds { floor, head } = log.bounds();
        let payload_file_size = (options.retention.max_size / 32).clamp(64 * KIB, 32 * MIB);
        let mut committer = Self {
            cursor: log.setting(settings::CURSOR)?.unwrap_or(0).max(floor.sequence),
            payloads: Payloads::open(&log.payload_folder, head.sequence, payload_file_size)?,
            views: Views { views, tables: Writer::new(log.clone()) },
            pruner: Pruner::new(log.clone(), options.retention),
            checkpointed_at: clock.now(),
            horizon: Horizon::open(&log, &clock)?,
            backup: None,
            log: log.clone(),
            clock,
            room,
            failure: watch::Sender::new(None),
        };
        for record in log.records(committer.cursor..head.sequence) {
            let record = record?;
            committer.apply(&record)?;
            on_progress(record.sequence + 1 - floor.sequence, head.sequence - floor.sequence);
            if committer.views.tables.deferred_count() >= MAX_DEFERRED {
                committer.checkpoint(record.sequence + 1)?;
            }
        }
        committer.horizon.advance(&committer.clock);
        committer.checkpoint(head.sequence)?;
        Ok(committer)
    }

    /// Makes the indices of a log that no daemon is using anew. Nothing is pruned.
    pub fn rebuild(log: Arc<Log>, views: Vec<Box<dyn View>>, on_progress: OnProgress<'_>) -> Result<(), Error> {
        let retention = Retention { max_age: Duration::MAX, max_counted: u64::MAX, max_size: u64::MAX };
        let options = Options { retention, followers: Vec::new(), rebuild_indices: true };
        let folder = log.payload_folder.parent().unwrap_or(&log.payload_folder);
        let room = Room::open(folder, Box::new(|| false))?;
        let committer = Self::start(log, room, views, &options, Clock::system(), on_progress)?;
        committer.log.sync()
    }

    /// A watch on the error with which sled has failed.
    pub fn failure(&self) -> watch::Receiver<Option<Error>> {
        self.failure.subscribe()
    }

    /// Answers `requests`, then does the upkeep that is due.
    pub fn step(&mut self, requests: Vec<Request>) -> Result<Step, Error> {
        let earlier_failure = self.failure.borrow().clone();
        if let Some(error) = earlier_failure {
            let refusal = Err(Error::Unavailable(error.to_string()));
            reply_to_all(requests.into_iter().map(|request| request.reply), &refusal);
            return Ok(Step::Idle);
        }
        let outcome = self.serve(Group::of(requests));
        if let Err(error @ Error::Database(_)) = &outcome {
            self.failure.send_replace(Some(error.clone()));
        }
        outcome
    }

    fn serve(&mut self, group: Group) -> Result<Step, Error> {
        let intake = group.entries.len();
        let mut changed = self.change(group.changes);
        let committed = self.commit(group.entries);
        if changed.is_ok() && !group.change_replies.is_empty() {
            // The commit's sync mostly leaves this one nothing to do.
            changed = self.log.sync();
        }
        reply_to_all(group.change_replies, &changed);
        match &committed {
            Ok(outcomes) => {
                for (reply, appended) in group.append_replies.into_iter().zip(outcomes) {
                    let _ = reply.send(Ok(*appended));
                }
            }
            Err(error) => reply_to_all(group.append_replies, &Err(error.clone())),
        }
        for error in [committed.as_ref().err(), changed.as_ref().err()] {
            if let Some(error @ Error::Database(_)) = error {
                return Err(error.clone());
            }
        }
        let step = self.upkeep(intake, group.checkpoint_replies)?;
        committed?;
        Ok(step)
    }

    /// Makes a checkpoint if one is due or asked for, and removes a slice of what is overdue. `intake` is the number
    /// of entries in the group before.
    fn upkeep(&mut self, intake: usize, checkpoint_replies: Vec<Reply>) -> Result<Step, Error> {
        let is_due = self.clock.now().abs_diff(self.checkpointed_at) >= CHECKPOINT_PERIOD;
        let head = self.log.bounds().head.sequence;
        let room = self.room.require_for_upkeep();
        let horizon = self.horizon.advance(&self.clock);

        let is_wanted = is_due || !checkpoint_replies.is_empty() || self.views.tables.deferred_count() >= MAX_DEFERRED;
        let has_work = self.cursor < head || (is_due && room.is_ok());
        let mut checkpointed = Ok(());
        if is_wanted && has_work {
            checkpointed = room.clone().and_then(|()| self.checkpoint(head));
        }
        if checkpointed.is_ok() && is_due && room.is_ok() && self.backup.is_none() {
            checkpointed = self.views.upkeep(horizon);
        }
        let pruned = match checkpointed.clone().and(room) {
            Err(error) => Err(error),
            Ok(()) if self.backup.is_some() => Ok(Step::Idle),
            Ok(()) => self.pruner.prune(&mut self.views, &mut self.payloads, self.cursor, intake, horizon),
        };
        reply_to_all(checkpoint_replies, &checkpointed);
        pruned
    }

    fn change(&mut self, changes: Vec<Change>) -> Result<(), Error> {
        if !changes.is_empty() {
            self.room.require_for_upkeep()?;
        }
        for change in changes {
            match change {
                Change::Put(EncodedRow { key, value }) => self.write_state(&key, Some(value))?,
                Change::Remove(key) => self.write_state(&key, None)?,
                Change::RemovePieces { space, start } => {
                    for key in self.log.piece_keys(space, &start)? {
                        self.write_state(&key, None)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Writes a row of the state, or removes it for `None`.
    fn write_state(&mut self, key: &[u8], value: Option<Vec<u8>>) -> Result<(), Error> {
        if let Some(changed_rows) = &mut self.backup {
            changed_rows.insert(key.to_vec(), value.clone());
        }
        match value {
            Some(value) => self.log.state.insert(key, value)?,
            None => self.log.state.remove(key)?,
        };
        Ok(())
    }

    /// Appends those of `entries` that are no repeats, and makes them durable.
    fn commit(&mut self, entries: Vec<Entry>) -> Result<Vec<Appended>, Error> {
        let mut outcomes = Vec::new();
        let mut new_entries = Vec::new();
        let mut keys_in_group = HashSet::new();
        for entry in &entries {
            let is_new = match &entry.key {
                Some(key) => keys_in_group.insert(key) && !self.log.keys.contains_key(key)?,
                None => true,
            };
            if is_new {
                outcomes.push(Appended::New);
                new_entries.push(entry);
            } else {
                outcomes.push(Appended::Duplicate);
            }
        }
        if new_entries.is_empty() {
            return Ok(outcomes);
        }
        let has_counted = new_entries.iter().any(|entry| entry.is_counted);
        let priority = if has_counted { Priority::AboveCache } else { Priority::BelowCache };
        self.room.require(new_entries.iter().copied().map(weight).sum(), priority)?;

        let head = self.log.bounds().head;
        let records = match self.place(&new_entries, head) {
            Ok(records) => records,
            Err(error) => {
                self.payloads.abandon_group(head.sequence);
                return Err(error);
            }
        };
        for record in &records {
            self.log.records.insert(record.sequence.to_be_bytes(), encode(&record.envelope))?;
            self.apply(record)?;
        }
        self.log.sync()?;
        let new_head = records.last().map_or(head, |last| last.envelope.end);
        self.log.bounds.send_modify(|bounds| bounds.head = new_head);
        Ok(outcomes)
    }

    /// Numbers the entries from `head` on, and makes their long parts durable.
    fn place(&mut self, entries: &[&Entry], head: Mark) -> Result<Vec<Record>, Error> {
        let time_ms = self.clock.now().as_millis() as u64;
        let mut records = Vec::with_capacity(entries.len());
        let mut end = head;
        for &entry in entries {
            let sequence = end.sequence;
            end = Mark {
                sequence: sequence + 1,
                bytes: end.bytes + weight(entry),
                counted: end.counted + u64::from(entry.is_counted),
            };
            let envelope = Envelope {
                topic: entry.topic,
                time_ms,
                key: entry.key.clone(),
                is_counted: entry.is_counted,
                end,
                body: self.payloads.place_body(sequence, &entry.body)?,
                attachment: self.payloads.place_attachment(sequence, &entry.attachment)?,
            };
            records.push(Record {
                sequence,
                body: Some(entry.body.clone()),
                envelope,
                damage: self.log.damage.clone(),
            });
        }
        self.payloads.sync()?;
        Ok(records)
    }

    /// Shows a record to the views. It is in the log by now, so a failure leaves the tables behind the log until the
    /// next start, and counts as a failure of the database.
    fn apply(&mut self, record: &Record) -> Result<(), Error> {
        if let Some(key) = &record.envelope.key {
            self.log.keys.insert(key, encode(&record.sequence))?;
        }
        self.views.apply(record).map_err(|error| match error {
            Error::Database(_) => error,
            other => Error::Database(other.to_string()),
        })
    }

    /// Writes what is deferred, and then the cursors. That needs no sync: sled keeps the order of writes, so a cursor
    /// that survives has all its tables' writes before it.
    fn checkpoint(&mut self, cursor: u64) -> Result<(), Error> {
        self.views.tables.write_deferred()?;
        self.horizon.save_if_due(&self.log)?;
        for follower in &self.log.followers {
            self.save_cursor(&settings::follower(&follower.name), follower.cursor.load(Relaxed))?;
        }
        self.save_cursor(settings::CURSOR, cursor)?;
        self.cursor = cursor;
        self.checkpointed_at = self.clock.now();
        Ok(())
    }

    /// Saves a cursor if it has moved, so that an idle daemon writes nothing.
    fn save_cursor(&self, name: &str, cursor: u64) -> Result<(), Error> {
        if self.log.setting(name)? != Some(cursor) {
            self.log.save_setting(name, &cursor)?;
        }
        Ok(())
    }

    /// Answers the last requests, and makes a last checkpoint.
    pub fn close(&mut self, requests: Vec<Request>) -> Result<(), Error> {
        match self.step(requests).and_then(|_| self.checkpoint(self.log.bounds().head.sequence)) {
            Ok(()) => self.log.sync(),
            // All that was acknowledged is durable, and the next start replays it.
            Err(Error::DiskFull(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }
}

//! Copying the log and the state out while they are in use, and into a new folder. docs/backup.md gives the format.
//!
//! sled has no snapshots, so the state is read while it changes. It comes out right all the same: a restore replays every
//! record, which brings each total up to the last one, and the changes that were made meanwhile follow at the end.

use super::committer::Committer;
use super::payloads::{Part, Payloads};
use super::records::{Bounds, FLOOR, Follower, Log, Mark, Stored, Topic, decode, encode};
use super::{Error, Progress, Store, View};
use crate::base::size::MIB;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::io::{self, BufRead, Read, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

const MAGIC: &str = "buildyard backup ";
const FORMAT: u32 = 1;
/// Above the largest record, so that a damaged length cannot take all memory.
const LARGEST_ITEM: u64 = 256 * MIB;
const PAYLOAD_FILE: u64 = 32 * MIB;
const RECORDS_PER_SYNC: u64 = 5000;

/// This is stored, as is the order of its variants.
#[derive(Serialize, Deserialize)]
enum Item {
    /// Where the records begin.
    Floor(Mark),
    Record {
        topic: Topic,
        time_ms: u64,
        key: Option<String>,
        is_counted: bool,
        end: Mark,
        body: Bytes,
        attachment: Bytes,
    },
    /// `None` removes what an earlier item gave.
    State(Vec<u8>, Option<Vec<u8>>),
    ExpiringKey {
        sequence: u64,
        time_ms: u64,
        key: String,
    },
    Follower(Vec<u8>, u64),
    End,
}

/// While it exists, retention waits and changes are noted.
struct Hold<'a>(&'a Store);

impl Drop for Hold<'_> {
    fn drop(&mut self) {
        self.0.committer.lock().backup = None;
    }
}

fn write_item(out: &mut impl Write, item: &Item) -> Result<(), Error> {
    let encoded = encode(item);
    out.write_all(&(encoded.len() as u32).to_le_bytes())?;
    Ok(out.write_all(&encoded)?)
}

impl Store {
    /// It waits for the disk and for `out`. Only one may run at a time. Returns the number of events that are
    /// damaged, and so went in without their content.
    pub fn back_up(&self, mut out: impl Write, progress: Progress<'_>) -> Result<u64, Error> {
        let (log, _hold) = (&*self.log, Hold(self));
        self.committer.lock().backup = Some(Default::default());
        let Bounds { floor, head: first_head } = log.bounds();
        writeln!(out, "{MAGIC}{FORMAT}")?;
        let mut out = zstd::Encoder::new(out, 1)?;
        out.include_checksum(true)?;
        write_item(&mut out, &Item::Floor(floor))?;
        for value in log.expiring_keys.iter().values() {
            let (sequence, time_ms, key) = decode(&value?)?;
            write_item(&mut out, &Item::ExpiringKey { sequence, time_ms, key })?;
        }
        for item in log.database.scan_prefix(Follower::setting("")) {
            let (name, cursor) = item?;
            write_item(&mut out, &Item::Follower(name.to_vec(), decode(&cursor)?))?;
        }
        for item in &log.state {
            let (key, value) = item?;
            write_item(&mut out, &Item::State(key.to_vec(), Some(value.to_vec())))?;
        }
        let written = |sequence: u64| progress(sequence + 1 - floor.sequence, first_head.sequence - floor.sequence);
        let mut damaged = log.write_records(&mut out, floor.sequence..first_head.sequence, written)?;

        let (changes, head) = {
            let mut committer = self.committer.lock();
            (committer.backup.replace(Default::default()).unwrap_or_default(), log.bounds().head)
        };
        damaged += log.write_records(&mut out, first_head.sequence..head.sequence, written)?;
        changes.into_iter().try_for_each(|(key, value)| write_item(&mut out, &Item::State(key, value)))?;
        write_item(&mut out, &Item::End)?;
        out.finish()?.flush()?;
        Ok(damaged)
    }

    /// Fills the new `folder` from a backup, all but the indices. After an error it is good only for removal.
    pub fn restore(folder: &Path, mut backup: impl BufRead) -> Result<Restored, Error> {
        let mut line = Vec::new();
        backup.by_ref().take(64).read_until(b'\n', &mut line)?;
        match String::from_utf8_lossy(&line)
            .strip_prefix(MAGIC)
            .and_then(|rest| rest.strip_suffix('\n')?.parse::<u32>().ok())
        {
            Some(FORMAT) => {}
            Some(format) => {
                return Err(Error::Backup(format!("it has format {format}, and this buildyard knows format {FORMAT}")));
            }
            None => return Err(Error::Backup("it is not a buildyard backup, or is cut short".into())),
        }
        let mut items = zstd::Decoder::with_buffer(backup)?;
        let log = Log::open(folder, &[])?;
        let (mut payloads, mut bounds) = (Payloads::open(&log.payload_folder, 0, PAYLOAD_FILE)?, Bounds::default());
        loop {
            match read_item(&mut items)? {
                Item::Floor(floor) => bounds = Bounds { floor, head: floor },
                Item::Record { topic, time_ms, key, is_counted, end, body, attachment } => {
                    let sequence = bounds.head.sequence;
                    if Some(end.sequence) != sequence.checked_add(1) {
                        return Err(Error::Backup(format!("it is damaged: it lacks event {sequence}")));
                    }
                    let (body, attachment) = payloads.place_both(sequence, &body, &attachment)?;
                    log.records.insert(
                        sequence.to_be_bytes(),
                        encode(&Stored { topic, time_ms, key, is_counted, end, body, attachment }),
                    )?;
                    bounds.head = end;
                    // That is also when a full file is closed.
                    if sequence.is_multiple_of(RECORDS_PER_SYNC) {
                        payloads.sync()?;
                    }
                }
                Item::State(key, Some(value)) => _ = log.state.insert(key, value)?,
                Item::State(key, None) => _ = log.state.remove(key)?,
                Item::ExpiringKey { sequence, time_ms, key } => {
                    log.keys.insert(&key, encode(&sequence))?;
                    log.expiring_keys.insert(sequence.to_be_bytes(), encode(&(sequence, time_ms, key)))?;
                }
                Item::Follower(name, cursor) => _ = log.database.insert(name, encode(&cursor))?,
                Item::End => break,
            }
        }
        // Only reading past the end checks the checksum.
        if items.read(&mut [0]).map_err(unreadable)? > 0 {
            return Err(Error::Backup("it is damaged: it goes on after its end".into()));
        }
        payloads.sync()?;
        log.database.insert(FLOOR, encode(&bounds.floor))?;
        log.bounds.send_replace(bounds);
        Ok(Restored(log.into()))
    }
}

pub struct Restored(Arc<Log>);

impl Restored {
    /// Builds the indices and makes all durable. Returns the number of events.
    pub fn finish(self, views: Vec<Box<dyn View>>, progress: Progress<'_>) -> Result<u64, Error> {
        let Bounds { floor, head } = self.0.bounds();
        Committer::rebuild(self.0, views, progress).map(|()| head.sequence - floor.sequence)
    }
}

fn unreadable(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => Error::Backup("it is cut short".into()),
        _ => Error::Backup(format!("it is damaged: {error}")),
    }
}

fn read_item(items: &mut impl Read) -> Result<Item, Error> {
    let mut length = [0; 4];
    items.read_exact(&mut length).map_err(unreadable)?;
    let length = u32::from_le_bytes(length);
    if u64::from(length) > LARGEST_ITEM {
        return Err(Error::Backup(format!("it is damaged: an item claims {length} bytes")));
    }
    let mut encoded = vec![0; length as usize];
    items.read_exact(&mut encoded).map_err(unreadable)?;
    decode(&encoded).map_err(|_| Error::Backup("it is damaged, or from a newer buildyard".into()))
}

impl Log {
    fn write_records(&self, out: &mut impl Write, sequences: Range<u64>, written: impl Fn(u64)) -> Result<u64, Error> {
        let (mut records, mut damaged) = (self.records(sequences.clone()), 0);
        for sequence in sequences {
            let record = records.next().transpose()?.filter(|record| record.sequence == sequence);
            let record = record.ok_or_else(|| Error::Damaged(format!("event {sequence} is missing")))?;
            let Stored { topic, time_ms, key, is_counted, end, body, attachment: part } = record.stored;
            let attachment = self.readable(&part)?;
            let is_lost = |part: &Part, content: &Bytes| matches!(part, Part::External { .. }) && content.is_empty();
            damaged += u64::from(is_lost(&body, &record.body) || is_lost(&part, &attachment));
            write_item(out, &Item::Record { topic, time_ms, key, is_counted, end, body: record.body, attachment })?;
            written(sequence);
        }
        Ok(damaged)
    }

    /// Empty if it is damaged: one bad sector must not stop replay, retention and backups for good.
    pub(super) fn readable(&self, part: &Part) -> Result<Bytes, Error> {
        match part.read(&self.payload_folder) {
            Err(error @ Error::Damaged(_)) => {
                tracing::error!(%error, "passing over part of a record of the log");
                Ok(Bytes::new())
            }
            outcome => Ok(outcome?.unwrap_or_default()),
        }
    }
}

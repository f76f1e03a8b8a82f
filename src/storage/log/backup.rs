//! Copying the log and the state out while they are in use, and into a new folder. docs/backup.md gives the format.
//!
//! sled has no snapshots, so the state is read while it changes. It comes out right all the same: a restore replays every
//! record, which brings each total up to the last one, and the changes that were made meanwhile follow at the end.

use super::committer::{ChangedRows, Committer};
use super::database::{Log, settings};
use super::error::{Error, UnlessDamaged};
use super::options::OnProgress;
use super::payloads::Payloads;
use super::record::{Bounds, Envelope, ExpiringKey, Mark};
use super::spaces::Topic;
use super::store::Store;
use super::stored::{Stored, decode, encode};
use super::view::View;
use crate::base::size::MIB;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::io::{self, BufRead, Read, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

const MAGIC: &str = "buildyard backup ";
const FORMAT: u32 = 1;
/// It is above the largest record, and keeps a damaged length from taking all memory.
const MAX_ITEM_SIZE: u64 = 256 * MIB;
const PAYLOAD_FILE_SIZE: u64 = 32 * MIB;
const RECORDS_PER_SYNC: u64 = 5000;

/// One item of a backup, which is a series of these.
#[derive(Serialize, Deserialize)]
enum Item {
    /// Where the records begin.
    Floor(Mark),
    Record(WholeRecord),
    /// A row of the state. `None` removes what an earlier item gave.
    State {
        key: Vec<u8>,
        value: Option<Vec<u8>>,
    },
    ExpiringKey(ExpiringKey),
    Follower {
        setting: Vec<u8>,
        cursor: u64,
    },
    End,
}

impl Stored for Item {
    const VERSION: u8 = 1;
}

/// A record with the content of both its parts.
#[derive(Serialize, Deserialize)]
struct WholeRecord {
    topic: Topic,
    time_ms: u64,
    key: Option<String>,
    is_counted: bool,
    end: Mark,
    body: Bytes,
    attachment: Bytes,
}

/// While this guard exists, retention waits and the committer notes the changes of the state.
struct BackupGuard<'a>(&'a Store);

impl<'a> BackupGuard<'a> {
    fn begin(store: &'a Store) -> Self {
        store.committer.lock().backup = Some(ChangedRows::new());
        Self(store)
    }
}

impl Drop for BackupGuard<'_> {
    fn drop(&mut self) {
        self.0.committer.lock().backup = None;
    }
}

fn write_item(out: &mut impl Write, item: &Item) -> Result<(), Error> {
    let encoded = encode(item);
    out.write_all(&(encoded.len() as u32).to_le_bytes())?;
    Ok(out.write_all(&encoded)?)
}

/// Writes all that is in sled but for the records and what can be rebuilt from them.
fn write_state(log: &Log, out: &mut impl Write) -> Result<(), Error> {
    for row in &log.expiring_keys {
        let (row, encoded) = row?;
        if let Some(expiring) = log.expiring_key(&row, &encoded) {
            write_item(out, &Item::ExpiringKey(expiring))?;
        }
    }
    for name in log.database.scan_prefix(settings::FOLLOWER).keys() {
        let name = name?;
        if let Some(cursor) = log.setting(&String::from_utf8_lossy(&name))? {
            write_item(out, &Item::Follower { setting: name.to_vec(), cursor })?;
        }
    }
    for row in &log.state {
        let (key, value) = row?;
        write_item(out, &Item::State { key: key.to_vec(), value: Some(value.to_vec()) })?;
    }
    Ok(())
}

/// Writes these records, and tells `on_written` of each. Returns how many are damaged.
fn write_records(
    log: &Log,
    out: &mut impl Write,
    sequences: Range<u64>,
    on_written: impl Fn(u64),
) -> Result<u64, Error> {
    let mut records = log.records(sequences.clone());
    let mut damaged = 0;
    for sequence in sequences {
        let record = records.next().transpose()?.filter(|record| record.sequence == sequence);
        let record = record.ok_or_else(|| Error::Damaged(format!("event {sequence} is missing")))?;
        let attachment = log.attachment(&record).unless_damaged()?;
        if record.body.is_none() || attachment.is_none() {
            damaged += 1;
        }
        let Envelope { topic, time_ms, key, is_counted, end, .. } = record.envelope;
        let body = record.body.unwrap_or_default();
        let attachment = attachment.unwrap_or_default();
        write_item(out, &Item::Record(WholeRecord { topic, time_ms, key, is_counted, end, body, attachment }))?;
        on_written(sequence);
    }
    Ok(damaged)
}

impl Store {
    /// Writes a backup, waiting for the disk and for `out`. Only one may run at a time. Returns the number of events
    /// that are damaged, and so went in without their content.
    pub fn back_up(&self, mut out: impl Write, on_progress: OnProgress<'_>) -> Result<u64, Error> {
        let log = &*self.log;
        let _guard = BackupGuard::begin(self);
        let Bounds { floor, head: first_head } = log.bounds();
        writeln!(out, "{MAGIC}{FORMAT}")?;
        let mut out = zstd::Encoder::new(out, 1)?;
        out.include_checksum(true)?;
        write_item(&mut out, &Item::Floor(floor))?;
        write_state(log, &mut out)?;
        let on_written =
            |sequence: u64| on_progress(sequence + 1 - floor.sequence, first_head.sequence - floor.sequence);
        let mut damaged = write_records(log, &mut out, floor.sequence..first_head.sequence, on_written)?;

        // The changes and the head are taken under one lock, so that they show the same moment.
        let mut committer = self.committer.lock();
        let changed_rows = committer.backup.replace(ChangedRows::new()).unwrap_or_default();
        let head = log.bounds().head;
        drop(committer);

        damaged += write_records(log, &mut out, first_head.sequence..head.sequence, on_written)?;
        for (key, value) in changed_rows {
            write_item(&mut out, &Item::State { key, value })?;
        }
        write_item(&mut out, &Item::End)?;
        out.finish()?.flush()?;
        Ok(damaged)
    }

    /// Fills the new `folder` from a backup, all but the indices. After an error the folder is good only for removal.
    pub fn restore(folder: &Path, mut backup: impl BufRead) -> Result<Restored, Error> {
        read_first_line(&mut backup)?;
        let mut items = zstd::Decoder::with_buffer(backup)?;
        let log = Log::open(folder, &[])?;
        let mut payloads = Payloads::open(&log.payload_folder, 0, PAYLOAD_FILE_SIZE)?;
        let mut bounds = Bounds::default();
        loop {
            match read_item(&mut items)? {
                Item::Floor(floor) => bounds = Bounds { floor, head: floor },
                Item::Record(record) => {
                    bounds.head = restore_record(&log, &mut payloads, bounds.head.sequence, record)?;
                }
                Item::State { key, value: Some(value) } => {
                    log.state.insert(key, value)?;
                }
                Item::State { key, value: None } => {
                    log.state.remove(key)?;
                }
                Item::ExpiringKey(expiring) => {
                    log.keys.insert(&expiring.key, encode(&expiring.sequence))?;
                    log.expiring_keys.insert(expiring.sequence.to_be_bytes(), encode(&expiring))?;
                }
                Item::Follower { setting, cursor } => {
                    log.database.insert(setting, encode(&cursor))?;
                }
                Item::End => break,
            }
        }
        // Only reading past the end checks the checksum.
        if items.read(&mut [0]).map_err(unreadable)? > 0 {
            return Err(Error::Backup("it is damaged: it goes on after its end".into()));
        }
        payloads.sync()?;
        log.save_setting(settings::FLOOR, &bounds.floor)?;
        log.bounds.send_replace(bounds);
        Ok(Restored(log.into()))
    }
}

/// Stores the record `sequence`, and returns the mark behind it.
fn restore_record(log: &Log, payloads: &mut Payloads, sequence: u64, record: WholeRecord) -> Result<Mark, Error> {
    let WholeRecord { topic, time_ms, key, is_counted, end, body, attachment } = record;
    if Some(end.sequence) != sequence.checked_add(1) {
        return Err(Error::Backup(format!("it is damaged: it lacks event {sequence}")));
    }
    let body = payloads.place_body(sequence, &body)?;
    let attachment = payloads.place_attachment(sequence, &attachment)?;
    let envelope = Envelope { topic, time_ms, key, is_counted, end, body, attachment };
    log.records.insert(sequence.to_be_bytes(), encode(&envelope))?;
    // A sync is also when a full file is closed.
    if sequence.is_multiple_of(RECORDS_PER_SYNC) {
        payloads.sync()?;
    }
    Ok(end)
}

/// A log that has been filled from a backup, and lacks its indices.
pub struct Restored(Arc<Log>);

impl Restored {
    /// Builds the indices and makes all durable. Returns the number of events.
    pub fn finish(self, views: Vec<Box<dyn View>>, on_progress: OnProgress<'_>) -> Result<u64, Error> {
        let Bounds { floor, head } = self.0.bounds();
        Committer::rebuild(self.0, views, on_progress)?;
        Ok(head.sequence - floor.sequence)
    }
}

/// Reads the line that names the backup's format, and refuses any format but ours.
fn read_first_line(backup: &mut impl BufRead) -> Result<(), Error> {
    let mut line = Vec::new();
    backup.take(64).read_until(b'\n', &mut line)?;
    let line = String::from_utf8_lossy(&line);
    let number = line.strip_prefix(MAGIC).and_then(|rest| rest.strip_suffix('\n'));
    match number.and_then(|number| number.parse::<u32>().ok()) {
        Some(FORMAT) => Ok(()),
        Some(format) => Err(Error::Backup(format!("it has format {format}, and this buildyard knows format {FORMAT}"))),
        None => Err(Error::Backup("it is not a buildyard backup, or is cut short".into())),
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
    if u64::from(length) > MAX_ITEM_SIZE {
        return Err(Error::Backup(format!("it is damaged: an item claims {length} bytes")));
    }
    let mut encoded = vec![0; length as usize];
    items.read_exact(&mut encoded).map_err(unreadable)?;
    decode(&encoded).map_err(|_| Error::Backup("it is damaged, or from a newer buildyard".into()))
}

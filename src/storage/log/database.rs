//! The sled database: opening it, and reading its records. Every method here may wait for the disk.

use super::damage::{Damage, ItemKind};
use super::error::Error;
use super::payloads::Part;
use super::read_once;
use super::record::{Bounds, Envelope, ExpiringKey, Mark, Record};
use super::spaces::Tree;
use super::stored::{Codec, Stored, decode, encode};
use crate::base::files::{self, AtPath};
use crate::base::size::MIB;
use bytes::Bytes;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use tokio::sync::watch;

/// The size of sled's cache. Its resident memory comes to four or five times this.
const CACHE_SIZE: u64 = 32 * MIB;

/// The names of the settings in sled's default tree.
pub(super) mod settings {
    /// [`super::Log::id`].
    pub const ID: &str = "id";
    /// The mark at which the retained records begin.
    pub const FLOOR: &str = "floor";
    /// The record from which a start replays.
    pub const CURSOR: &str = "cursor";
    /// Present while the index is being cleared.
    pub const REBUILDING: &str = "rebuilding";
    /// The time from which retention counts ages.
    pub const HORIZON: &str = "horizon";
    /// What the name of a follower's cursor begins with.
    pub const FOLLOWER: &str = "follower/";

    pub fn follower(name: &str) -> String {
        format!("{FOLLOWER}{name}")
    }
}

/// Someone who passes counted records on. Only the limit on size removes those that it has yet to pass.
pub struct Follower {
    pub name: String,
    /// The first record that it has not passed on. It is saved every few seconds.
    pub cursor: AtomicU64,
    /// The counted records that retention removed before it passed them on.
    pub lost: AtomicU64,
}

/// The log and its tables, for reading. All writes go through [`super::Store`].
pub struct Log {
    /// A random id, so that a copy of the log's content can tell when it belongs to another log.
    pub id: String,
    pub followers: Vec<Follower>,
    pub(super) bounds: watch::Sender<Bounds>,
    pub(super) damage: Arc<Damage>,
    pub(super) payload_folder: PathBuf,
    /// Each record's [`Envelope`], by its sequence number.
    pub(super) records: sled::Tree,
    /// Sequence numbers, by the keys of entries.
    pub(super) keys: sled::Tree,
    /// Each [`ExpiringKey`], by its sequence number.
    pub(super) expiring_keys: sled::Tree,
    pub(super) index: sled::Tree,
    pub(super) state: sled::Tree,
    /// Its default tree holds the [`settings`].
    pub(super) database: sled::Db,
}

fn sync_file(path: &Path) -> io::Result<()> {
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        file => file.and_then(|file| file.sync_data()).at(path),
    }
}

fn read_setting<T: Stored>(database: &sled::Db, name: &str) -> Result<Option<T>, Error> {
    let Some(encoded) = database.get(name)? else { return Ok(None) };
    let value = decode(&encoded).map_err(|error| Error::Damaged(format!("its {name}: {error}")))?;
    Ok(Some(value))
}

/// The sequence number that a key of the tree `records` holds.
fn sequence_in(key: &[u8]) -> Result<u64, Error> {
    let bytes = key.try_into().map_err(|_| Error::Damaged("the key of a record is no number".into()))?;
    Ok(u64::from_be_bytes(bytes))
}

impl Log {
    pub(super) fn open(folder: &Path, follower_names: &[String]) -> Result<Self, Error> {
        let sled_folder = folder.join("sled");
        // After kill -9, sled's last write may be in the page cache alone, and sled is about to build on it.
        sync_file(&sled_folder.join("db"))?;
        let uncached = read_once::keep_uncached(&sled_folder.join("db"));
        let database = sled::Config::new().path(&sled_folder).cache_capacity(CACHE_SIZE).open()?;
        drop(uncached);

        let id = read_setting(&database, settings::ID)?.unwrap_or_else(|| uuid::Uuid::new_v4().to_string());
        database.insert(settings::ID, encode(&id))?;
        let floor: Mark = read_setting(&database, settings::FLOOR)?.unwrap_or_default();
        let mut followers = Vec::new();
        for name in follower_names {
            let cursor: u64 = read_setting(&database, &settings::follower(name))?.unwrap_or(0);
            followers.push(Follower { name: name.clone(), cursor: cursor.into(), lost: 0.into() });
        }
        let log = Self {
            id,
            followers,
            bounds: watch::Sender::new(Bounds { floor, head: floor }),
            damage: Arc::default(),
            payload_folder: folder.join("payloads"),
            records: database.open_tree("records")?,
            keys: database.open_tree("keys")?,
            expiring_keys: database.open_tree("expiring-keys")?,
            index: database.open_tree("index")?,
            state: database.open_tree("state")?,
            database,
        };
        // Retention moves the floor first, and may have been cut off before it removed the records.
        for key in log.records.range(..floor.sequence.to_be_bytes()).keys() {
            log.records.remove(key?)?;
        }
        if let Some((key, encoded)) = log.records.last()? {
            let head = match decode::<Envelope>(&encoded) {
                Ok(last) => last.end,
                Err(_) => log.load(sequence_in(&key)?, &encoded)?.envelope.end,
            };
            log.bounds.send_replace(Bounds { floor, head });
        }

        std::fs::create_dir_all(&log.payload_folder).at(&log.payload_folder)?;
        log.sync()?;
        sync_file(&sled_folder.join("conf"))?;
        for folder in [&sled_folder, folder].into_iter().chain(folder.parent()) {
            files::sync_folder(folder)?;
        }
        Ok(log)
    }

    /// Makes all writes to sled durable. See [`super::durable_writes`].
    pub(super) fn sync(&self) -> Result<(), Error> {
        self.database.flush()?;
        Ok(())
    }

    pub(super) fn setting<T: Stored>(&self, name: &str) -> Result<Option<T>, Error> {
        read_setting(&self.database, name)
    }

    pub(super) fn save_setting(&self, name: &str, value: &impl Stored) -> Result<(), Error> {
        self.database.insert(name, encode(value))?;
        Ok(())
    }

    pub(super) fn tree(&self, tree: Tree) -> &sled::Tree {
        match tree {
            Tree::Index => &self.index,
            Tree::State => &self.state,
        }
    }

    pub fn bounds(&self) -> Bounds {
        *self.bounds.borrow()
    }

    /// Returns once the record `sequence` is durable.
    pub async fn wait_for(&self, sequence: u64) {
        // The sender is ours, so this cannot fail.
        let _ = self.bounds.subscribe().wait_for(|bounds| bounds.head.sequence > sequence).await;
    }

    /// The records in this range that are retained. Sequence numbers have no gaps: a damaged record is reported, and
    /// comes as one that decodes to nothing.
    pub fn records(&self, sequences: Range<u64>) -> impl Iterator<Item = Result<Record, Error>> {
        let end = sequences.end.max(sequences.start);
        self.records.range(sequences.start.to_be_bytes()..end.to_be_bytes()).map(|item| {
            let (key, encoded) = item?;
            self.load(sequence_in(&key)?, &encoded)
        })
    }

    pub fn record(&self, sequence: u64) -> Result<Option<Record>, Error> {
        match self.records.get(sequence.to_be_bytes())? {
            Some(encoded) => self.load(sequence, &encoded).map(Some),
            None => Ok(None),
        }
    }

    /// The record of the entry that had this key.
    pub fn record_with_key(&self, key: &str) -> Result<Option<Record>, Error> {
        let Some(encoded) = self.keys.get(key)? else { return Ok(None) };
        match decode(&encoded) {
            Ok(sequence) => self.record(sequence),
            Err(error) => Err(self.damage.report(ItemKind::EntryKey, key, format!("{key:?}: {error}"))),
        }
    }

    /// Decodes a row of the tree `expiring-keys`. `None` for a damaged one, which is reported.
    pub(super) fn expiring_key(&self, row: &[u8], encoded: &[u8]) -> Option<ExpiringKey> {
        match decode(encoded) {
            Ok(expiring) => Some(expiring),
            Err(error) => {
                self.damage.report(ItemKind::EntryKey, row, format!("the id of a removed event: {error}"));
                None
            }
        }
    }

    fn load(&self, sequence: u64, encoded: &[u8]) -> Result<Record, Error> {
        let damage = self.damage.clone();
        let envelope: Envelope = match decode(encoded) {
            Ok(envelope) => envelope,
            Err(error) => {
                damage.report_record(ItemKind::Envelope, sequence, error);
                let envelope = Envelope::placeholder(sequence, self.sums_before(sequence)?);
                return Ok(Record { sequence, body: None, envelope, damage });
            }
        };
        let body = match self.read_part(&envelope.body, ItemKind::Body(envelope.topic), sequence) {
            // One bad sector must not stop replay, retention and backups for good.
            Err(Error::Damaged(_)) => None,
            body => body?,
        };
        Ok(Record { sequence, body, envelope, damage })
    }

    /// The mark behind the last intact envelope before the record `sequence`.
    fn sums_before(&self, sequence: u64) -> Result<Mark, Error> {
        for encoded in self.records.range(..sequence.to_be_bytes()).values().rev() {
            if let Ok(envelope) = decode::<Envelope>(&encoded?) {
                return Ok(envelope.end);
            }
        }
        Ok(self.bounds().floor)
    }

    /// Reads a body or an attachment, and reports it if it is damaged or its file is lost.
    fn read_part(&self, part: &Part, kind: ItemKind, sequence: u64) -> Result<Option<Bytes>, Error> {
        match part.read(&self.payload_folder) {
            Err(Error::Damaged(place)) => {
                self.damage.report_record(kind, sequence, format_args!("it is damaged in {place}"));
                Err(Error::Damaged(place))
            }
            // Retention moves the floor before it removes a file.
            Ok(None) if sequence >= self.bounds().floor.sequence => {
                self.damage.report_record(kind, sequence, "its file in log/payloads is missing");
                Ok(None)
            }
            outcome => outcome,
        }
    }

    /// The record's attachment. `None` if its file is gone, as when retention has removed it meanwhile.
    pub fn attachment(&self, record: &Record) -> Result<Option<Bytes>, Error> {
        let Envelope { topic, attachment, .. } = &record.envelope;
        self.read_part(attachment, ItemKind::Attachment(*topic), record.sequence)
    }

    /// The record's attachment as a value. `None` if it is gone, or if it cannot be read, which is reported.
    pub fn decoded_attachment<T: Codec>(&self, record: &Record) -> Option<T> {
        let decoded = match self.attachment(record) {
            Ok(encoded) => T::from_stored_bytes(&encoded?).map_err(|error| error.to_string()),
            Err(error) => Err(error.to_string()),
        };
        if let Err(why) = &decoded {
            record.report_attachment(why);
        }
        decoded.ok()
    }

    /// The number of counted records that `follower` has yet to pass on.
    pub fn backlog(&self, follower: &Follower) -> Result<u64, Error> {
        let Bounds { floor, head } = self.bounds();
        let last_passed = match follower.cursor.load(Relaxed) {
            0 => None,
            cursor => self.record(cursor - 1)?,
        };
        let passed = last_passed.map_or(floor.counted, |record| record.envelope.end.counted);
        Ok(head.counted.saturating_sub(passed))
    }
}

#[cfg(test)]
impl Log {
    /// Every row of the index and of the state, as `tree key value` with the bytes escaped.
    pub fn dump_tables(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (name, tree) in [("index", &self.index), ("state", &self.state)] {
            for row in tree {
                let (key, value) = row.unwrap();
                lines.push(format!("{name} {} {}", key.escape_ascii(), value.escape_ascii()));
            }
        }
        lines
    }

    /// Gives every row of the state whose key begins with `prefix` a version that no type has.
    pub fn damage_state(&self, prefix: &[u8]) {
        for key in self.state.scan_prefix(prefix).keys() {
            self.state.insert(key.unwrap(), &[99]).unwrap();
        }
    }
}

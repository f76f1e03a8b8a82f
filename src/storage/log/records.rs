//! Records, and reading them and the tables. Every method here may wait for the disk.

use super::error::Error;
use super::payloads::Part;
use super::read_once;
use super::tables::Table;
use crate::base::files::{self, AtPath};
use crate::base::size::MIB;
use bincode::Options;
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use tokio::sync::watch;

/// sled's resident memory comes to four or five times this.
const CACHE: u64 = 32 * MIB;
const VERSION: u8 = 1;

/// bincode does not describe itself, so a changed type needs a new version, and a way to read the old one.
pub fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = vec![VERSION];
    bincode::options().serialize_into(&mut bytes, value).expect("our types serialize, and a vector takes any length");
    bytes
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    match bytes {
        [VERSION, rest @ ..] => bincode::options().deserialize(rest).map_err(|error| Error::Damaged(error.to_string())),
        _ => Err(Error::Damaged("a record of an unknown version".into())),
    }
}

/// The domain that a record belongs to. The order is stored.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Topic {
    History,
    Queue,
    Partitions,
    BuildEvents,
}

pub struct Entry {
    pub topic: Topic,
    /// Of entries with the same key only the first is kept. It must be short.
    pub key: Option<String>,
    /// What views read.
    pub body: Bytes,
    /// What is read only on request.
    pub attachment: Bytes,
    /// It counts towards [`super::Retention::max_counted`], followers must see it, and on a full disk the cache gives
    /// way to it.
    pub is_counted: bool,
}

/// A point in the log, with the sums of all records before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    pub sequence: u64,
    pub bytes: u64,
    pub counted: u64,
}

/// The records that are retained and durable.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Bounds {
    pub floor: Mark,
    pub head: Mark,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Stored {
    pub topic: Topic,
    pub time_ms: u64,
    pub key: Option<String>,
    pub is_counted: bool,
    /// The mark just behind this record.
    pub end: Mark,
    pub body: Part,
    pub attachment: Part,
}

pub struct Record {
    pub sequence: u64,
    /// Empty if it is damaged.
    pub body: Bytes,
    pub(super) stored: Stored,
}

impl Record {
    pub fn topic(&self) -> Topic {
        self.stored.topic
    }

    pub fn time_ms(&self) -> u64 {
        self.stored.time_ms
    }
}

/// Someone who passes counted records on. Only the limit on size removes those that it has yet to pass.
pub struct Follower {
    pub name: String,
    /// The first record that it has not passed on. It is saved every few seconds.
    pub cursor: AtomicU64,
    pub lost: AtomicU64,
}

pub struct Log {
    /// Random, so that a copy of the log's content can tell when it belongs to another.
    pub id: String,
    pub followers: Vec<Follower>,
    pub(super) bounds: watch::Sender<Bounds>,
    pub(super) payload_folder: PathBuf,
    /// Records by sequence number.
    pub(super) records: sled::Tree,
    /// Sequence numbers by key, and by sequence number the keys that outlive their records.
    pub(super) keys: sled::Tree,
    pub(super) expiring_keys: sled::Tree,
    pub(super) index: sled::Tree,
    pub(super) state: sled::Tree,
    /// Its default tree holds the floor and the cursors.
    pub(super) database: sled::Db,
}

pub(super) const FLOOR: &str = "floor";

fn sync_file(path: &Path) -> io::Result<()> {
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        file => file.and_then(|file| file.sync_data()).at(path),
    }
}

impl Log {
    pub(super) fn open(folder: &Path, followers: &[String]) -> Result<Self, Error> {
        let path = folder.join("sled");
        // After kill -9, sled's last write may be in the page cache alone, and sled is about to build on it.
        sync_file(&path.join("db"))?;
        let uncached = read_once::keep_uncached(&path.join("db"));
        let database = sled::Config::new().path(&path).cache_capacity(CACHE).open()?;
        drop(uncached);
        let id = setting(&database, "id")?.unwrap_or_else(|| uuid::Uuid::new_v4().to_string());
        database.insert("id", encode(&id))?;
        let records = database.open_tree("records")?;
        let floor: Mark = setting(&database, FLOOR)?.unwrap_or_default();
        // Retention moves the floor first, and may have been cut off.
        for key in records.range(..floor.sequence.to_be_bytes()).keys() {
            records.remove(key?)?;
        }
        let last = records.last()?.map(|(_, value)| decode::<Stored>(&value)).transpose()?;
        let follower = |name: &String| {
            let cursor = setting(&database, &Follower::setting(name))?.unwrap_or(0).into();
            Ok(Follower { name: name.clone(), cursor, lost: 0.into() })
        };
        let log = Self {
            id,
            followers: followers.iter().map(follower).collect::<Result<_, Error>>()?,
            bounds: watch::Sender::new(Bounds { floor, head: last.map_or(floor, |last| last.end) }),
            payload_folder: folder.join("payloads"),
            records,
            keys: database.open_tree("keys")?,
            expiring_keys: database.open_tree("expiring-keys")?,
            index: database.open_tree("index")?,
            state: database.open_tree("state")?,

            database,
        };
        std::fs::create_dir_all(&log.payload_folder).at(&log.payload_folder)?;
        log.sync()?;
        sync_file(&path.join("conf"))?;
        for folder in [&path, folder].into_iter().chain(folder.parent()) {
            files::sync_folder(folder)?;
        }
        Ok(log)
    }

    /// See [`super::durable_writes`].
    pub(super) fn sync(&self) -> Result<(), Error> {
        Ok(self.database.flush().map(drop)?)
    }

    pub fn bounds(&self) -> Bounds {
        *self.bounds.borrow()
    }

    /// Returns once the record `sequence` is durable.
    pub async fn wait_for(&self, sequence: u64) {
        // The sender is ours, so this cannot fail.
        let _ = self.bounds.subscribe().wait_for(|bounds| bounds.head.sequence > sequence).await;
    }

    /// Those of `sequences` that are retained. Sequence numbers have no gaps.
    pub fn records(&self, sequences: Range<u64>) -> impl Iterator<Item = Result<Record, Error>> {
        let keys = sequences.start.to_be_bytes()..sequences.end.max(sequences.start).to_be_bytes();
        self.records.range(keys).values().map(|value| self.load(&value?))
    }

    pub fn record(&self, sequence: u64) -> Result<Option<Record>, Error> {
        self.records.get(sequence.to_be_bytes())?.map(|value| self.load(&value)).transpose()
    }

    pub fn record_with_key(&self, key: &str) -> Result<Option<Record>, Error> {
        self.keys.get(key)?.map_or(Ok(None), |sequence| self.record(decode(&sequence)?))
    }

    fn load(&self, value: &[u8]) -> Result<Record, Error> {
        let stored: Stored = decode(value)?;
        Ok(Record { sequence: stored.end.sequence - 1, body: self.readable(&stored.body)?, stored })
    }

    /// `None` if retention has removed it meanwhile.
    pub fn attachment(&self, record: &Record) -> Result<Option<Bytes>, Error> {
        record.stored.attachment.read(&self.payload_folder)
    }

    /// The counted records that `follower` has yet to pass on.
    pub fn backlog(&self, follower: &Follower) -> Result<u64, Error> {
        let Bounds { floor, head } = self.bounds();
        let passed = follower.cursor.load(Relaxed).checked_sub(1).map_or(Ok(None), |last| self.record(last))?;
        Ok(head.counted.saturating_sub(passed.map_or(floor.counted, |record| record.stored.end.counted)))
    }

    pub(super) fn tree(&self, table: Table) -> &sled::Tree {
        match table {
            Table::Index => &self.index,
            Table::State => &self.state,
        }
    }

    pub fn get<T: DeserializeOwned>(&self, table: Table, key: &[u8]) -> Result<Option<T>, Error> {
        self.tree(table).get(key)?.map(|value| decode(&value)).transpose()
    }

    /// The last key that begins with `prefix` and is not after `prefix` + `end`, without the prefix.
    pub fn last_up_to(&self, table: Table, prefix: &[u8], end: &[u8]) -> Result<Option<Vec<u8>>, Error> {
        let last = self.tree(table).range(prefix.to_vec()..=[prefix, end].concat()).keys().next_back().transpose()?;
        Ok(last.and_then(|key| Some(key.strip_prefix(prefix)?.to_vec())))
    }

    /// The keys that begin with `prefix`, from `prefix` + `from` on: each without the prefix, and with its value.
    pub fn scan<'a>(
        &'a self,
        table: Table,
        prefix: &'a [u8],
        from: &[u8],
    ) -> impl Iterator<Item = Result<(Vec<u8>, impl AsRef<[u8]> + use<>), Error>> + use<'a> {
        self.tree(table).range([prefix, from].concat()..).map_while(move |item| match item {
            Ok((key, value)) => Some(Ok((key.strip_prefix(prefix)?.to_vec(), value))),
            Err(error) => Some(Err(error.into())),
        })
    }
}

impl Follower {
    pub(super) fn setting(name: &str) -> String {
        format!("follower/{name}")
    }
}

pub(super) fn setting<T: DeserializeOwned>(database: &sled::Db, name: &str) -> Result<Option<T>, Error> {
    database.get(name)?.map(|value| decode(&value)).transpose()
}

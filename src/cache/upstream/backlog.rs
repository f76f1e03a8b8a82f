//! The writes that have yet to go to the upstream, in order. A call only adds to a list in memory, which is saved in
//! the event log's database in groups, and so survives a restart.

use crate::base::background::blocking;
use crate::cache::{self, Digest, Hash, Instance};
use crate::storage::log::{self, Changes, Row, RowKey, StateSpace, Store, Stored, Table, Ticket};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::Notify;

/// The groups, numbered in the order of their writes.
const GROUPS: Table<u64, WriteGroup> = Table::state(StateSpace::UpstreamBacklog);
/// How long writes are gathered in memory before they are saved.
const SAVE_DELAY: Duration = Duration::from_millis(50);
/// The room for writes in one group. Even with the longest instance name, a group then stays under sled's limit.
const MAX_GROUP_BYTES: usize = 2500;
/// The most bytes that a stored write takes beside its hash.
const WRITE_OVERHEAD: usize = 12;

/// The name of something that is to be written to the upstream. Its content is read when its turn comes.
#[derive(Clone, Copy, PartialEq)]
pub enum PendingWrite {
    Blob(Digest),
    /// The result of the action with this hash and size.
    Result {
        hash: Hash,
        size: Option<u64>,
    },
}

/// A [`PendingWrite`] as it is stored.
#[derive(Serialize, Deserialize)]
struct StoredWrite {
    is_result: bool,
    /// The hash as `[FUNCTION/]HASH`.
    hash: String,
    size: Option<u64>,
}

impl StoredWrite {
    fn new(write: PendingWrite) -> Self {
        match write {
            PendingWrite::Blob(blob) => Self { is_result: false, hash: blob.hash.to_string(), size: Some(blob.size) },
            PendingWrite::Result { hash, size } => Self { is_result: true, hash: hash.to_string(), size },
        }
    }

    fn parse(&self) -> Result<PendingWrite, cache::Error> {
        let digest: Digest = format!("{}/{}", self.hash, self.size.unwrap_or(0)).parse()?;
        if self.is_result {
            Ok(PendingWrite::Result { hash: digest.hash, size: self.size })
        } else {
            Ok(PendingWrite::Blob(digest))
        }
    }
}

/// Some writes of one instance, as they are stored.
#[derive(Serialize, Deserialize)]
struct WriteGroup {
    instance: String,
    writes: Vec<StoredWrite>,
}

impl Stored for WriteGroup {
    const VERSION: u8 = 1;
}

/// Writes of one instance that followed each other, and are not saved yet.
struct UnsavedWrites {
    instance: Instance,
    writes: Vec<PendingWrite>,
}

/// Some of the oldest writes, all of one instance.
pub struct WriteBatch {
    pub instance: Instance,
    pub writes: Vec<PendingWrite>,
    /// The groups that hold these writes.
    keys: Vec<RowKey<WriteGroup>>,
}

/// A save that has been handed to the event log.
pub struct PendingSave {
    pub ticket: Ticket,
    write_count: u64,
}

/// The queue of writes to the upstream.
pub struct Backlog {
    store: Arc<Store>,
    max_length: u64,
    unsaved: Mutex<Vec<UnsavedWrites>>,
    next_group_number: AtomicU64,
    /// Notified when there are unsaved writes.
    added: Notify,
    /// Notified when there are new groups.
    saved: Notify,
    /// How many writes wait, saved or not.
    length: AtomicU64,
    /// How many writes were given up since the start.
    dropped: AtomicU64,
}

impl Backlog {
    /// Takes up the groups that the last run has left.
    pub fn open(store: Arc<Store>, max_length: u64) -> Result<Self, log::Error> {
        let mut length = 0;
        let mut next_group_number = 0;
        for row in GROUPS.scan(&store.log) {
            let row = row?;
            length += parse_group(&row).map_or(0, |group| group.writes.len() as u64);
            if let Ok(number) = row.key() {
                next_group_number = number + 1;
            }
        }
        Ok(Self {
            store,
            max_length,
            unsaved: Mutex::default(),
            next_group_number: next_group_number.into(),
            added: Notify::new(),
            saved: Notify::new(),
            length: length.into(),
            dropped: 0.into(),
        })
    }

    pub fn length(&self) -> u64 {
        self.length.load(Relaxed)
    }

    pub fn is_full(&self) -> bool {
        self.length() >= self.max_length
    }

    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    pub fn count_dropped(&self, count: u64) {
        self.dropped.fetch_add(count, Relaxed);
    }

    /// Queues writes in memory, and drops those that find the backlog full. It never waits for the disk.
    pub fn add(&self, instance: &Instance, writes: impl IntoIterator<Item = PendingWrite>) {
        let mut unsaved = self.unsaved.lock();
        for write in writes {
            if self.is_full() {
                self.count_dropped(1);
                continue;
            }
            match unsaved.last_mut() {
                Some(last) if last.instance == *instance => last.writes.push(write),
                _ => unsaved.push(UnsavedWrites { instance: instance.clone(), writes: vec![write] }),
            }
            self.length.fetch_add(1, Relaxed);
        }
        self.added.notify_one();
    }

    /// Hands the writes in memory to the event log, without waiting for it.
    pub fn save(&self) -> PendingSave {
        let unsaved = std::mem::take(&mut *self.unsaved.lock());
        let write_count = unsaved.iter().map(|run| run.writes.len() as u64).sum();
        let groups: Vec<_> = unsaved.into_iter().flat_map(into_groups).collect();
        let first_number = self.next_group_number.fetch_add(groups.len() as u64, Relaxed);
        let mut changes = Changes::default();
        for (number, group) in (first_number..).zip(&groups) {
            changes.put(GROUPS.key(number), group);
        }
        PendingSave { ticket: self.store.change(changes), write_count }
    }

    /// Saves new writes for ever. Those that cannot be saved are dropped.
    pub async fn keep_saving(&self) {
        loop {
            self.added.notified().await;
            tokio::time::sleep(SAVE_DELAY).await;
            let PendingSave { ticket, write_count } = self.save();
            if ticket.outcome().await.is_err() {
                self.length.fetch_sub(write_count, Relaxed);
                self.count_dropped(write_count);
            }
            self.saved.notify_one();
        }
    }

    /// Waits until there are saved writes, and returns about `max_writes` of the oldest. They stay in the backlog.
    pub async fn oldest(&self, max_writes: usize) -> Result<WriteBatch, log::Error> {
        loop {
            let log = self.store.log.clone();
            if let Some(batch) = blocking(move || read_oldest(&log, max_writes)).await? {
                return Ok(batch);
            }
            self.saved.notified().await;
        }
    }

    /// Takes a batch out of the backlog, once it has been written or given up.
    pub async fn remove(&self, batch: WriteBatch) -> Result<(), log::Error> {
        self.store.remove(batch.keys).outcome().await?;
        self.length.fetch_sub(batch.writes.len() as u64, Relaxed);
        Ok(())
    }
}

/// Parts writes into groups of at most [`MAX_GROUP_BYTES`], in their order.
fn into_groups(unsaved: UnsavedWrites) -> Vec<WriteGroup> {
    let mut groups: Vec<WriteGroup> = Vec::new();
    let mut room = 0;
    for write in unsaved.writes {
        let write = StoredWrite::new(write);
        let size = write.hash.len() + WRITE_OVERHEAD;
        match groups.last_mut() {
            Some(group) if size <= room => group.writes.push(write),
            _ => {
                groups.push(WriteGroup { instance: unsaved.instance.as_str().into(), writes: vec![write] });
                room = MAX_GROUP_BYTES;
            }
        }
        room -= size;
    }
    groups
}

/// The writes of one stored group. `None` for a damaged group, which is reported, and stays where it is.
fn parse_group(row: &Row<'_, u64, WriteGroup>) -> Option<WriteBatch> {
    let group = row.value().ok()?;
    let parse = || {
        let instance = Instance::parse(&group.instance)?;
        let writes = group.writes.iter().map(StoredWrite::parse).collect::<Result<_, _>>()?;
        Ok::<_, cache::Error>(WriteBatch { instance, writes, keys: vec![row.row_key()] })
    };
    match parse() {
        Ok(batch) => Some(batch),
        Err(error) => {
            row.report(error);
            None
        }
    }
}

/// Joins the oldest groups while they are of one instance, until they have `max_writes`.
fn read_oldest(log: &log::Log, max_writes: usize) -> Result<Option<WriteBatch>, log::Error> {
    let mut found: Option<WriteBatch> = None;
    for row in GROUPS.scan(log) {
        let Some(group) = parse_group(&row?) else { continue };
        match &mut found {
            None => found = Some(group),
            Some(batch) if batch.instance != group.instance || batch.writes.len() >= max_writes => break,
            Some(batch) => {
                batch.writes.extend(group.writes);
                batch.keys.extend(group.keys);
            }
        }
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::clock::ManualClock;

    #[test]
    fn a_group_keeps_its_bytes() {
        let write = StoredWrite { is_result: true, hash: "h".into(), size: Some(5) };
        let group = WriteGroup { instance: "i".into(), writes: vec![write] };
        log::assert_stored_as(&group, "01 0169 01 01 0168 0105");
    }

    #[test]
    fn a_damaged_group_is_reported_and_holds_up_no_other() {
        let directory = tempfile::tempdir().unwrap();
        let store = Arc::new(Store::for_test(directory.path(), Vec::new(), &ManualClock::new()));
        let group = |hash: String| {
            let write = StoredWrite { is_result: false, hash, size: Some(5) };
            WriteGroup { instance: String::new(), writes: vec![write] }
        };
        store.put(GROUPS.key(0), &group("no hash".into()));
        store.put(GROUPS.key(1), &group("ab".repeat(32))).wait().unwrap();
        assert_eq!(Backlog::open(store.clone(), 10).unwrap().length(), 1);
        assert!(read_oldest(&store.log, 10).unwrap().unwrap().keys == [GROUPS.key(1)]);
        assert!(store.warnings()[0].contains("1 row of the table UpstreamBacklog"));
    }
}

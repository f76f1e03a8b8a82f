//! What is still to be written, in order. A call only adds to a list in memory, which goes to sled in groups.

use crate::base::background::blocking;
use crate::cache::{Digest, Hash, Instance};
use crate::storage::log::{self, Changes, Row, RowKey, StateSpace, Store, Stored, Table, Ticket};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::Notify;

/// The groups, numbered in the order of their writes.
const GROUPS: Table<u64, Group> = Table::state(StateSpace::UpstreamBacklog);
const SAVING_PERIOD: Duration = Duration::from_millis(50);
/// With the longest instance name, a group stays under sled's limit.
const GROUP_BYTES: usize = 2500;

#[derive(Clone, Copy)]
pub enum Write {
    Blob(Digest),
    /// An action's hash and size.
    Result(Hash, Option<u64>),
}

/// Some writes of one instance, as they are stored.
#[derive(Serialize, Deserialize)]
struct Group {
    instance: String,
    /// Whether it is a result, `[FUNCTION/]HASH`, and the size.
    writes: Vec<(bool, String, Option<u64>)>,
}

impl Stored for Group {
    const VERSION: u8 = 1;
}

/// Some of the oldest writes, all of one instance.
pub struct Portion {
    pub instance: Instance,
    pub writes: Vec<Write>,
    keys: Vec<RowKey<Group>>,
}

pub struct Backlog {
    store: Arc<Store>,
    limit: u64,
    unsaved: Mutex<Vec<(Instance, Vec<Write>)>>,
    next_group: AtomicU64,
    added: Notify,
    saved: Notify,
    length: AtomicU64,
    pub dropped: AtomicU64,
}

impl Backlog {
    pub fn open(store: Arc<Store>, limit: u64) -> Result<Self, log::Error> {
        let (mut length, mut next) = (0, 0);
        for row in GROUPS.scan(&store.log) {
            let row = row?;
            length += parse_group(&row).map_or(0, |group| group.writes.len() as u64);
            if let Ok(number) = row.key() {
                next = number + 1;
            }
        }
        let (added, saved) = (Notify::new(), Notify::new());
        Ok(Self {
            store,
            limit,
            unsaved: Mutex::default(),
            next_group: next.into(),
            added,
            saved,
            length: length.into(),
            dropped: 0.into(),
        })
    }

    pub fn length(&self) -> u64 {
        self.length.load(Relaxed)
    }

    pub fn is_full(&self) -> bool {
        self.length() >= self.limit
    }

    pub fn add(&self, instance: &Instance, writes: impl IntoIterator<Item = Write>) {
        let mut lists = self.unsaved.lock();
        for write in writes {
            match lists.last_mut().filter(|(last, _)| last == instance) {
                _ if self.is_full() => {
                    self.dropped.fetch_add(1, Relaxed);
                    continue;
                }
                Some((_, list)) => list.push(write),
                None => lists.push((instance.clone(), vec![write])),
            }
            self.length.fetch_add(1, Relaxed);
        }
        self.added.notify_one();
    }

    /// Returns how many writes that is.
    pub fn save(&self) -> (Ticket, u64) {
        let (lists, mut groups) = (std::mem::take(&mut *self.unsaved.lock()), Vec::<Group>::new());
        for (instance, writes) in lists {
            let mut room = 0;
            for write in writes {
                let entry = match write {
                    Write::Blob(blob) => (false, blob.hash.to_string(), Some(blob.size)),
                    Write::Result(hash, size) => (true, hash.to_string(), size),
                };
                if room < entry.1.len() + 12 {
                    (_, room) =
                        (groups.push(Group { instance: instance.as_str().into(), writes: Vec::new() }), GROUP_BYTES);
                }
                room -= entry.1.len() + 12;
                groups.last_mut().into_iter().for_each(|group| group.writes.push(entry.clone()));
            }
        }
        let numbers = self.next_group.fetch_add(groups.len() as u64, Relaxed)..;
        let mut changes = Changes::default();
        for (number, group) in numbers.zip(&groups) {
            changes.put(GROUPS.key(number), group);
        }
        (self.store.change(changes), groups.iter().map(|group| group.writes.len() as u64).sum())
    }

    pub async fn keep_saving(&self) {
        loop {
            self.added.notified().await;
            tokio::time::sleep(SAVING_PERIOD).await;
            let (ticket, count) = self.save();
            if ticket.outcome().await.is_err() {
                self.length.fetch_sub(count, Relaxed);
                self.dropped.fetch_add(count, Relaxed);
            }
            self.saved.notify_one();
        }
    }

    /// Waits until there is something, and gives about `most` writes.
    pub async fn oldest(&self, most: usize) -> Result<Portion, log::Error> {
        loop {
            let log = self.store.log.clone();
            if let Some(portion) = blocking(move || read(&log, most)).await? {
                return Ok(portion);
            }
            self.saved.notified().await;
        }
    }

    pub async fn remove(&self, portion: Portion) -> Result<(), log::Error> {
        self.store.remove(portion.keys).outcome().await?;
        self.length.fetch_sub(portion.writes.len() as u64, Relaxed);
        Ok(())
    }
}

/// The writes of one stored group. `None` for a damaged group, which is reported, and stays where it is.
fn parse_group(row: &Row<'_, u64, Group>) -> Option<Portion> {
    let group = row.value().ok()?;
    let instance = Instance::parse(&group.instance).map_err(|error| row.report(error)).ok()?;
    let mut writes = Vec::with_capacity(group.writes.len());
    for (is_result, hash, size) in group.writes {
        let digest = format!("{hash}/{}", size.unwrap_or(0)).parse::<Digest>();
        let digest = digest.map_err(|error| row.report(error)).ok()?;
        writes.push(if is_result { Write::Result(digest.hash, size) } else { Write::Blob(digest) });
    }
    Some(Portion { instance, writes, keys: vec![row.row_key()] })
}

/// Joins the oldest groups while they are of one instance, until they have `max` writes.
fn read(log: &log::Log, max: usize) -> Result<Option<Portion>, log::Error> {
    let mut found = None::<Portion>;
    for row in GROUPS.scan(log) {
        let Some(group) = parse_group(&row?) else { continue };
        match &mut found {
            None => found = Some(group),
            Some(portion) if portion.instance != group.instance || portion.writes.len() >= max => break,
            Some(portion) => {
                portion.writes.extend(group.writes);
                portion.keys.extend(group.keys);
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
        let group = Group { instance: "i".into(), writes: vec![(true, "h".into(), Some(5))] };
        log::assert_stored_as(&group, "01 0169 01 01 0168 0105");
    }

    #[test]
    fn a_damaged_group_is_reported_and_holds_up_no_other() {
        let folder = tempfile::tempdir().unwrap();
        let store = Arc::new(Store::for_test(folder.path(), Vec::new(), &ManualClock::new()));
        let group = |hash: String| Group { instance: String::new(), writes: vec![(false, hash, Some(5))] };
        store.put(GROUPS.key(0), &group("no hash".into()));
        store.put(GROUPS.key(1), &group("ab".repeat(32))).wait().unwrap();
        assert_eq!(Backlog::open(store.clone(), 10).unwrap().length(), 1);
        assert!(read(&store.log, 10).unwrap().unwrap().keys == [GROUPS.key(1)]);
        assert!(store.warnings()[0].contains("1 row of the table UpstreamBacklog"));
    }
}

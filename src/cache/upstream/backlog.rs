//! What is still to be written, in order. A call only adds to a list in memory, which goes to sled in groups.

use crate::base::background::blocking;
use crate::cache::{Digest, Hash, Instance};
use crate::storage::log::{self, Change, Store, Table, Ticket};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::Notify;

const PREFIX: &[u8] = b"U";
const SAVING_PERIOD: Duration = Duration::from_millis(50);
/// With the longest instance name, a group stays under sled's limit.
const GROUP_BYTES: usize = 2500;

#[derive(Clone, Copy)]
pub enum Write {
    Blob(Digest),
    /// An action's hash and size.
    Result(Hash, Option<u64>),
}

/// This is stored: see [`log::encode`] before changing it.
#[derive(Default, Serialize, Deserialize)]
struct Group {
    instance: String,
    /// Whether it is a result, `[FUNCTION/]HASH`, and the size.
    writes: Vec<(bool, String, Option<u64>)>,
}

/// Some of the oldest writes, all of one instance.
pub struct Portion {
    pub instance: Instance,
    pub writes: Vec<Write>,
    keys: Vec<Vec<u8>>,
    count: u64,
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
        for item in store.log.scan(Table::State, PREFIX, b"") {
            let (number, group) = item?;
            length += log::decode::<Group>(group.as_ref()).unwrap_or_default().writes.len() as u64;
            next = u64::from_be_bytes(number.first_chunk().copied().unwrap_or_default()) + 1;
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
        let change = |(number, group): (u64, &Group)| Change {
            key: [PREFIX, &number.to_be_bytes()].concat(),
            value: Some(log::encode(group)),
        };
        (
            self.store.change(numbers.zip(&groups).map(change).collect()),
            groups.iter().map(|group| group.writes.len() as u64).sum(),
        )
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
        self.store.change(portion.keys.into_iter().map(|key| Change { key, value: None }).collect()).outcome().await?;
        self.length.fetch_sub(portion.count, Relaxed);
        Ok(())
    }
}

fn read(log: &log::Log, most: usize) -> Result<Option<Portion>, log::Error> {
    let mut found = None::<Portion>;
    for item in log.scan(Table::State, PREFIX, b"") {
        let (number, value) = item?;
        let group: Group = log::decode(value.as_ref()).unwrap_or_default();
        let instance = Instance::parse(&group.instance).unwrap_or_default();
        let portion = found.get_or_insert_with(|| Portion {
            instance: instance.clone(),
            writes: Vec::new(),
            keys: Vec::new(),
            count: 0,
        });
        if portion.instance != instance || portion.writes.len() >= most {
            break;
        }
        portion.keys.push([PREFIX, &number].concat());
        portion.count += group.writes.len() as u64;
        portion.writes.extend(group.writes.into_iter().filter_map(|(is_result, hash, size)| {
            let digest: Digest = format!("{hash}/{}", size.unwrap_or(0)).parse().ok()?;
            Some(if is_result { Write::Result(digest.hash, size) } else { Write::Blob(digest) })
        }));
    }
    Ok(found)
}

//! Tests of the log, under a view that counts and with a clock that the tests move.

mod damage;
mod fuzz;
mod records;
mod tables;

use super::*;
use crate::base::clock::ManualClock;
use crate::base::time::DAY;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tempfile::TempDir;

const ROOMY: Retention = Retention { max_age: Duration::from_hours(90 * 24), max_counted: 1 << 40, max_size: 1 << 40 };
const INDEXED: Table<u64, ()> = Table::index(IndexSpace::Executions);
const COUNT: Table<(), Count> = Table::state(StateSpace::CostsByDay);

#[derive(Default, Serialize, Deserialize)]
struct Count {
    records: u64,
    next_sequence: u64,
}

impl Stored for Count {
    const VERSION: u8 = 1;
}

/// Indexes each record, and keeps a count of them as state.
struct Counting;

impl View for Counting {
    fn apply(&self, record: &Record, tables: &mut Writer) -> Result<(), Error> {
        let count = tables.get(&COUNT.key(()))?.unwrap_or_default();
        if record.sequence >= count.next_sequence {
            tables.defer(COUNT.key(()), &Count { records: count.records + 1, next_sequence: record.sequence + 1 })?;
        }
        tables.put(&INDEXED.key(record.sequence), &())
    }

    fn forget(&self, records: &[Record], tables: &mut Writer) -> Result<(), Error> {
        for record in records {
            tables.remove(&INDEXED.key(record.sequence))?;
        }
        Ok(())
    }
}

fn options(retention: Retention) -> Options {
    Options { retention, followers: Vec::new(), rebuild_indices: false }
}

impl Store {
    pub fn for_test(folder: &Path, views: Vec<Box<dyn View>>, clock: &ManualClock) -> Self {
        Self::open(folder, options(ROOMY), views, Box::new(|| false), clock.clock()).unwrap()
    }
}

/// A store under [`Counting`], in a folder of its own.
struct TestLog {
    store: Store,
    clock: ManualClock,
    folder: TempDir,
}

impl TestLog {
    fn new(options: Options) -> Self {
        Self::open(tempfile::tempdir().unwrap(), options, ManualClock::new())
    }

    fn open(folder: TempDir, options: Options, clock: ManualClock) -> Self {
        let views: Vec<Box<dyn View>> = vec![Box::new(Counting)];
        let store = Store::open(folder.path(), options, views, Box::new(|| false), clock.clock()).unwrap();
        Self { store, clock, folder }
    }

    /// What kill -9 would leave now. It is a copy, since sled lets go of its lock only some time after a drop.
    fn copy(&self) -> TempDir {
        let copy = tempfile::tempdir().unwrap();
        let copied = Command::new("cp").arg("-r").arg(self.folder.path().join(".")).arg(copy.path()).status();
        assert!(copied.unwrap().success());
        copy
    }

    fn after_kill(&self, options: Options) -> Self {
        Self::open(self.copy(), options, self.clock.clone())
    }

    /// Appends a counted entry whose body and attachment have `length` bytes each.
    fn append(&self, key: impl ToString, length: usize) -> Appended {
        let entry = Entry {
            topic: Topic::History,
            key: Some(key.to_string()),
            body: Bytes::from(vec![1; length]),
            attachment: Bytes::from(vec![2; length]),
            is_counted: true,
        };
        self.store.append(entry).wait().unwrap()
    }

    /// The count in the state, and the number of keys in the index.
    fn counted_and_indexed(&self) -> (u64, usize) {
        self.store.settle().unwrap();
        let log = &self.store.log;
        (log.get(&COUNT.key(())).unwrap().unwrap().records, INDEXED.scan(log).count())
    }
}

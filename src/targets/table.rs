//! What is remembered in sled: each target's value, and each archive's tree. Content is elsewhere and may have gone, so
//! a row is only ever a hint.

use crate::base::clock::Clock;
use crate::base::git;
use crate::base::time::DAY;
use crate::storage::log::{self, StateSpace, Store, Stored, Ticket, UnlessDamaged};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub const SWEEP_PERIOD: Duration = Duration::from_secs(3600);
const ROWS: log::Table<[u8; 24], Row> = log::Table::state(StateSpace::TargetCache);
/// A row goes when it has not been used for this long.
const MAX_UNUSED_DAYS: u32 = 90;
const MAX_ROWS: usize = 1_000_000;
/// How many rows a sweep removes with one change.
const REMOVAL_BATCH_SIZE: usize = 1000;

/// The key of a row: a hash of what the row is about.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct RowKey([u8; 24]);

impl RowKey {
    /// The key for these parts. How callers choose them is part of the stored format.
    pub fn of<'a>(parts: impl IntoIterator<Item = &'a str>) -> Self {
        let mut hasher = blake3::Hasher::new();
        for part in parts {
            hasher.update(&(part.len() as u64).to_le_bytes());
            hasher.update(part.as_bytes());
        }
        let mut key = [0; 24];
        hasher.finalize_xof().fill(&mut key);
        Self(key)
    }
}

#[derive(Serialize, Deserialize)]
struct Row {
    /// The day of the last use, counted from the Unix epoch.
    used_day: u32,
    fact: Fact,
}

impl Stored for Row {
    const VERSION: u8 = 1;
}

/// What a row remembers.
#[derive(Clone, Serialize, Deserialize)]
pub enum Fact {
    Target(StoredTarget),
    /// The tree that came of unpacking an archive, or of resolving links.
    Tree(git::Id),
}

/// A target that has been built.
#[derive(Clone, Serialize, Deserialize)]
pub struct StoredTarget {
    /// The digest of the blob with its value, as HASH/SIZE.
    pub value: String,
    pub label: String,
    /// What the build cost, as an encoded MonetaryResourceUsage.
    pub expenses: Vec<u8>,
}

pub struct TargetTable {
    store: Arc<Store>,
    clock: Clock,
}

impl TargetTable {
    pub fn new(store: Arc<Store>, clock: Clock) -> Self {
        Self { store, clock }
    }

    fn today(&self) -> u32 {
        (self.clock.now().as_secs() / DAY.as_secs()) as u32
    }

    /// Reads a row and notes its use. It may wait for the disk. A damaged row is reported and counts as a miss.
    pub fn get(&self, key: RowKey) -> Result<Option<Fact>, log::Error> {
        let Some(Row { used_day, fact }) = self.store.log.get(&ROWS.key(key.0)).unless_damaged()? else {
            return Ok(None);
        };
        if used_day != self.today() {
            self.put(key, fact.clone());
        }
        Ok(Some(fact))
    }

    pub fn put(&self, key: RowKey, fact: Fact) -> Ticket {
        self.store.put(ROWS.key(key.0), &Row { used_day: self.today(), fact })
    }

    /// Removes the rows that have long been unused, and the least recently used of those over the limit.
    pub fn sweep(&self) -> Result<(), log::Error> {
        // A damaged row is reported, and goes first: it is only a hint.
        let used_day = |row: &log::Row<'_, _, Row>| row.value().map_or(0, |row| row.used_day);
        let mut rows_by_day = BTreeMap::<u32, usize>::new();
        for row in ROWS.scan(&self.store.log) {
            *rows_by_day.entry(used_day(&row?)).or_default() += 1;
        }
        let mut excess_by_day = excess_rows(&rows_by_day, self.today());
        if excess_by_day.is_empty() {
            return Ok(());
        }

        let mut removals = Vec::new();
        for row in ROWS.scan(&self.store.log) {
            let row = row?;
            if let Some(excess) = excess_by_day.get_mut(&used_day(&row))
                && *excess > 0
            {
                *excess -= 1;
                removals.push(row.row_key());
            }
            if removals.len() == REMOVAL_BATCH_SIZE {
                self.store.remove(std::mem::take(&mut removals)).wait()?;
            }
        }
        self.store.remove(removals).wait()?;
        Ok(())
    }
}

/// How many rows of each day must go, given how many were last used on it. Days that lose none are left out.
fn excess_rows(rows_by_day: &BTreeMap<u32, usize>, today: u32) -> BTreeMap<u32, usize> {
    let oldest_kept_day = today.saturating_sub(MAX_UNUSED_DAYS);
    let mut room = MAX_ROWS;
    let mut excess_by_day = BTreeMap::new();
    for (&day, &count) in rows_by_day.iter().rev() {
        let kept = if day < oldest_kept_day { 0 } else { room.min(count) };
        room -= kept;
        if kept < count {
            excess_by_day.insert(day, count - kept);
        }
    }
    excess_by_day
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::clock::ManualClock;

    #[test]
    fn a_row_keeps_its_bytes() {
        let built = StoredTarget { value: "v".into(), label: "l".into(), expenses: vec![9] };
        log::assert_stored_as(&Row { used_day: 2, fact: Fact::Target(built) }, "01 02 00 0176 016c 0109");
        let tree = Row { used_day: 2, fact: Fact::Tree(git::Id([7; 20])) };
        log::assert_stored_as(&tree, &format!("01 02 01 {}", "07".repeat(20)));
    }

    #[test]
    fn a_row_goes_once_it_has_long_been_unused() {
        let directory = tempfile::tempdir().unwrap();
        let clock = ManualClock::new();
        let retention = log::Retention { max_age: DAY, max_counted: 1, max_size: 1 << 30 };
        let options = log::Options { retention, followers: Vec::new(), rebuild_indices: false };
        let store = Store::open(directory.path(), options, Vec::new(), Box::new(|| false), clock.clock()).unwrap();
        let table = TargetTable::new(store.into(), clock.clock());
        let used = RowKey::of(["used"]);
        let unused = RowKey::of(["unused"]);
        for key in [used, unused] {
            table.put(key, Fact::Tree(git::Id([1; 20]))).wait().unwrap();
        }
        clock.advance(DAY);
        table.get(used).unwrap();
        table.store.settle().unwrap();
        clock.advance(DAY * MAX_UNUSED_DAYS);
        table.sweep().unwrap();
        assert!(table.get(used).unwrap().is_some());
        assert!(table.get(unused).unwrap().is_none());
    }
}

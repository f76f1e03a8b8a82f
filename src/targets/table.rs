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
const UNUSED_DAYS: u32 = 90;
const MOST_ROWS: usize = 1_000_000;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key([u8; 24]);

impl Key {
    /// How the parts are chosen is part of the format.
    pub fn of<'a>(parts: impl IntoIterator<Item = &'a str>) -> Self {
        let (mut hasher, mut key) = (blake3::Hasher::new(), [0; 24]);
        parts
            .into_iter()
            .for_each(|part| _ = hasher.update(&(part.len() as u64).to_le_bytes()).update(part.as_bytes()));
        hasher.finalize_xof().fill(&mut key);
        Self(key)
    }
}

#[derive(Serialize, Deserialize)]
struct Row {
    used_day: u32,
    fact: Fact,
}

impl Stored for Row {
    const VERSION: u8 = 1;
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Fact {
    Target(Built),
    Tree(git::Id),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Built {
    /// HASH/SIZE
    pub value: String,
    pub label: String,
    /// What the build cost, as a MonetaryResourceUsage.
    pub expenses: Vec<u8>,
}

pub struct Table {
    store: Arc<Store>,
    clock: Clock,
}

impl Table {
    pub fn new(store: Arc<Store>, clock: Clock) -> Self {
        Self { store, clock }
    }

    fn today(&self) -> u32 {
        (self.clock.now().as_secs() / DAY.as_secs()) as u32
    }

    /// Reads a row, and may wait for the disk. A damaged row is reported and counts as a miss.
    pub fn get(&self, key: Key) -> Result<Option<Fact>, log::Error> {
        let Some(Row { used_day, fact }) = self.store.log.get(&ROWS.key(key.0)).unless_damaged()? else {
            return Ok(None);
        };
        if used_day != self.today() {
            self.put(key, fact.clone());
        }
        Ok(Some(fact))
    }

    pub fn put(&self, key: Key, fact: Fact) -> Ticket {
        self.store.put(ROWS.key(key.0), &Row { used_day: self.today(), fact })
    }

    /// Removes the rows that have long been unused, and the least recently used of those over the limit.
    pub fn sweep(&self) -> Result<(), log::Error> {
        // A damaged row is reported, and goes first: it is only a hint.
        let used_day = |row: &log::Row<'_, _, Row>| row.value().map_or(0, |row| row.used_day);
        let mut by_day = BTreeMap::<u32, usize>::new();
        for row in ROWS.scan(&self.store.log) {
            *by_day.entry(used_day(&row?)).or_default() += 1;
        }
        let (oldest, mut room) = (self.today().saturating_sub(UNUSED_DAYS), MOST_ROWS);
        // From here on it tells how many of each day go.
        for (day, count) in by_day.iter_mut().rev() {
            let kept = if *day < oldest { 0 } else { room.min(*count) };
            (*count, room) = (*count - kept, room - kept);
        }
        if by_day.values().all(|&count| count == 0) {
            return Ok(());
        }
        let mut removals = Vec::new();
        for row in ROWS.scan(&self.store.log) {
            let row = row?;
            if let Some(count @ 1..) = by_day.get_mut(&used_day(&row)) {
                *count -= 1;
                removals.push(row.row_key());
            }
            if removals.len() == 1000 {
                self.store.remove(std::mem::take(&mut removals)).wait()?;
            }
        }
        self.store.remove(removals).wait().map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::clock::ManualClock;

    #[test]
    fn a_row_keeps_its_bytes() {
        let built = Built { value: "v".into(), label: "l".into(), expenses: vec![9] };
        log::assert_stored_as(&Row { used_day: 2, fact: Fact::Target(built) }, "01 02 00 0176 016c 0109");
        let tree = Row { used_day: 2, fact: Fact::Tree(git::Id([7; 20])) };
        log::assert_stored_as(&tree, &format!("01 02 01 {}", "07".repeat(20)));
    }

    #[test]
    fn a_row_goes_once_it_has_long_been_unused() {
        let (folder, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
        let retention = log::Retention { max_age: DAY, max_counted: 1, max_size: 1 << 30 };
        let options = log::Options { retention, followers: Vec::new(), rebuild_indices: false };
        let store = Store::open(folder.path(), options, Vec::new(), Box::new(|| false), clock.clock()).unwrap();
        let (table, keys) = (Table::new(store.into(), clock.clock()), ["used", "unused"].map(|name| Key::of([name])));
        keys.iter().for_each(|key| _ = table.put(*key, Fact::Tree(git::Id([1; 20]))).wait().unwrap());
        clock.advance(DAY);
        table.get(keys[0]).unwrap();
        table.store.settle().unwrap();
        clock.advance(DAY * UNUSED_DAYS);
        table.sweep().unwrap();
        assert_eq!(keys.map(|key| table.get(key).unwrap().is_some()), [true, false]);
    }
}

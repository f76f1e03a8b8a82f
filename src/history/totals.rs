//! Cost totals as they are stored, and adding events to them. They are state: they outlive the events that made them,
//! and are never rebuilt.
//!
//! Besides each day, each block of 32 days has its totals, so that a long period takes few rows.

use super::event::{Event, Expense, Invocation, Work};
use crate::base::time::DAY;
use crate::storage::log::{self, KeyPart, Name, RowKey, StateSpace, Stored, Table, Writer};
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use std::time::Duration;

pub const DAYS_PER_BLOCK: u32 = 32;
/// The dimensions that every cost has, besides its index scopes.
pub const FIXED_DIMENSIONS: [&str; 6] = ["invocation", "correlated", "target", "mnemonic", "worker", "day"];
/// What comes before the name of an index scope, where that is a dimension.
pub const SCOPE_PREFIX: &str = "scope:";
/// Money is summed as whole units, this many to one of the currency, so that no total depends on the order of its parts.
pub const UNITS: f64 = 1e18;
/// Further categories are added up as "other", which keeps a total small enough for one row.
const MAX_CATEGORIES: usize = 16;
/// The totals of each table that one round of upkeep removes.
const EXPIRY_SLICE: usize = 5000;

/// What tells the totals of one period and dimension apart: the dimension's value, the currency and the instance.
pub type TotalKey<'a> = (Name<'a>, (Name<'a>, &'a str));
/// Totals by the number of their period, their dimension, and their [`TotalKey`].
pub type Totals<'a> = Table<(u32, (Dimension<'a>, TotalKey<'a>)), Total>;

pub const BY_DAY: Totals = Table::state(StateSpace::CostsByDay);
pub const BY_BLOCK: Totals = Table::state(StateSpace::CostsByBlock);

/// What costs are grouped by.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Dimension<'a> {
    /// One of [`FIXED_DIMENSIONS`].
    Fixed(&'a str),
    Scope(&'a str),
}

impl Dimension<'_> {
    /// Whether it has totals for blocks. An invocation hardly outlasts a day, so blocks would only repeat its rows.
    pub fn has_blocks(self) -> bool {
        !matches!(self, Self::Fixed("invocation" | "correlated" | "day"))
    }
}

impl KeyPart for Dimension<'_> {
    fn write(&self, key: &mut Vec<u8>) {
        match *self {
            Self::Fixed(name) => Name(name).write(key),
            Self::Scope(name) => {
                SCOPE_PREFIX.write(key);
                Name(name).write(key);
            }
        }
    }
}

/// The sums for one period, one value of a dimension, one currency and one instance.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Total {
    /// The total includes all records before this one.
    next_sequence: u64,
    pub actions: u64,
    pub duration_us: u64,
    pub cpu_us: u64,
    pub peak_memory: u64,
    pub hits: u64,
    /// What the hits would have cost, in [`UNITS`].
    pub avoided: u128,
    /// Each category of expenses with its sum, in [`UNITS`].
    pub categories: Vec<(String, u128)>,
}

impl Stored for Total {
    const VERSION: u8 = 1;
}

impl Total {
    fn charge(&mut self, category: &str, units: u128) {
        let is_known = self.categories.iter().any(|(known, _)| known == category);
        let category = if is_known || self.categories.len() < MAX_CATEGORIES { category } else { "other" };
        match self.categories.iter_mut().find(|(known, _)| known == category) {
            Some((_, sum)) => *sum = sum.saturating_add(units),
            None => self.categories.push((category.into(), units)),
        }
    }

    pub fn add(&mut self, other: &Total) {
        self.actions += other.actions;
        self.duration_us = self.duration_us.saturating_add(other.duration_us);
        self.cpu_us = self.cpu_us.saturating_add(other.cpu_us);
        self.peak_memory = self.peak_memory.max(other.peak_memory);
        self.hits += other.hits;
        self.avoided = self.avoided.saturating_add(other.avoided);
        for (category, units) in &other.categories {
            self.charge(category, *units);
        }
    }
}

/// The number of the day that holds `time`, counted from the Unix epoch.
pub fn day_of(time: Duration) -> u32 {
    (time.as_secs() / DAY.as_secs()).min(u64::from(u32::MAX / 2)) as u32
}

/// What one action adds to the totals of one currency.
struct Share<'a> {
    currency: &'a str,
    total: Total,
}

/// `base` once for each currency of `expenses`, with those expenses charged, or counted as avoided if it is a hit.
fn shares<'a>(expenses: &'a [Expense], base: &Total) -> Vec<Share<'a>> {
    let mut shares: Vec<Share<'_>> = Vec::new();
    for Expense { category, currency, cost } in expenses {
        let share = match shares.iter().position(|share| share.currency == currency) {
            Some(position) => &mut shares[position],
            None => shares.push_mut(Share { currency, total: base.clone() }),
        };
        let units = (cost * UNITS).round() as u128;
        if base.hits > 0 {
            share.total.avoided += units;
        } else {
            share.total.charge(category, units);
        }
    }
    // An action without a price still counts, under no currency.
    if shares.is_empty() && base.actions > 0 {
        shares.push(Share { currency: "", total: base.clone() });
    }
    shares
}

/// What a share is put down to.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Account<'a> {
    dimension: Dimension<'a>,
    value: &'a str,
    currency: &'a str,
}

impl Account<'_> {
    fn key(self, totals: Totals<'_>, period: u32, instance: &str) -> RowKey<Total> {
        totals.within(period).within(self.dimension).key((Name(self.value), (Name(self.currency), instance)))
    }
}

/// The account in each dimension that `work` is put down to.
fn accounts<'a>(invocation: &'a Invocation, work: &'a Work, currency: &'a str) -> impl Iterator<Item = Account<'a>> {
    let values: [&str; 6] = [&invocation.id, &invocation.correlated, &work.target, &work.mnemonic, &work.worker, ""];
    let fixed = FIXED_DIMENSIONS.into_iter().map(Dimension::Fixed).zip(values);
    let scopes = invocation.scopes.iter().map(|(scope, value)| (Dimension::Scope(scope), value.as_str()));
    fixed.chain(scopes).map(move |(dimension, value)| Account { dimension, value, currency })
}

/// Adds the event `sequence` to each total that does not include it yet.
pub fn add(event: &Event, sequence: u64, tables: &mut Writer) -> Result<(), log::Error> {
    let hit = Total { hits: 1, ..Total::default() };
    let (time_ms, works, base) = match event {
        Event::Request(_) => return Ok(()),
        Event::Traffic(traffic) => (traffic.began_ms, &traffic.avoided[..], hit),
        Event::Execution(execution) => {
            let run = Total {
                actions: 1,
                duration_us: execution.duration_us.unwrap_or(0),
                cpu_us: execution.cpu_us.unwrap_or(0),
                peak_memory: execution.peak_memory.unwrap_or(0),
                ..Total::default()
            };
            (execution.completed_ms, std::slice::from_ref(&execution.work), if execution.cached { hit } else { run })
        }
    };
    // The shares are summed first, since a total can tell only whether it has a whole record or none of it.
    let invocation = event.invocation();
    let mut additions = HashMap::<Account<'_>, Total>::new();
    for work in works {
        for share in shares(&work.expenses, &base) {
            for account in accounts(invocation, work, share.currency) {
                additions.entry(account).or_default().add(&share.total);
            }
        }
    }
    let day = day_of(Duration::from_millis(time_ms));
    for (account, addition) in additions {
        add_to_row(account.key(BY_DAY, day, &invocation.instance), &addition, sequence, tables)?;
        if account.dimension.has_blocks() {
            add_to_row(account.key(BY_BLOCK, day / DAYS_PER_BLOCK, &invocation.instance), &addition, sequence, tables)?;
        }
    }
    Ok(())
}

fn add_to_row(key: RowKey<Total>, addition: &Total, sequence: u64, tables: &mut Writer) -> Result<(), log::Error> {
    let mut total = match tables.get(&key) {
        // A damaged total stays, and fails the queries that need it. One that began anew would show too little.
        Err(log::Error::Damaged(_)) => return Ok(()),
        total => total?.unwrap_or_default(),
    };
    if total.next_sequence > sequence {
        return Ok(());
    }
    total.add(addition);
    total.next_sequence = sequence + 1;
    tables.defer(key, &total)
}

/// Removes some totals of the blocks that ended before `time`, and of their days.
pub fn expire(time: Duration, tables: &mut Writer) -> Result<(), log::Error> {
    let block = day_of(time) / DAYS_PER_BLOCK;
    let day = block * DAYS_PER_BLOCK;
    tables.remove_range(BY_BLOCK.groups().key(0)..BY_BLOCK.groups().key(block), EXPIRY_SLICE)?;
    tables.remove_range(BY_DAY.groups().key(0)..BY_DAY.groups().key(day), EXPIRY_SLICE)
}

//! Cost totals. They are state: they outlive the events that made them, and are never rebuilt.
//!
//! A key is its period, then dimension, key, currency and instance. Besides each day, each block of 32 days has its
//! totals, so that a long period takes few rows.

use super::event::{Event, Expense, Invocation, Work, label};
use super::invocation::{final_uuid, instance_label};
use super::{Error, History};
use crate::base::text::quote;
use crate::base::time::{DAY, date};
use crate::proto::buildyard::{CostRow, GetCostsRequest};
use crate::storage::log::{self, Table, Writer};
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

const DIMENSIONS: [&str; 6] = ["invocation", "correlated", "target", "mnemonic", "worker", "day"];
/// Comes before the name of an index scope.
const SCOPE: &str = "scope:";
const UNATTRIBUTED: &str = "unattributed";
const DAYS: u8 = b'd';
const BLOCKS: u8 = b'b';
const DAYS_PER_BLOCK: u32 = 32;
/// Further ones are added up as "other", which keeps a value small enough for sled.
const MOST_CATEGORIES: usize = 16;
const MOST_ROWS: usize = 250_000;
/// Money is summed as whole units of this fraction, so that no total depends on the order of its parts.
const UNITS: f64 = 1e18;

/// The day, if rows are daily, and `key NUL currency`.
type Group = (Option<u32>, Vec<u8>);

#[derive(Clone, Default, Serialize, Deserialize)]
struct Total {
    /// It includes all records before this one.
    next_sequence: u64,
    actions: u64,
    duration_us: u64,
    cpu_us: u64,
    peak_memory: u64,
    hits: u64,
    avoided: u128,
    categories: Vec<(String, u128)>,
}

impl Total {
    fn charge(&mut self, category: &str, units: u128) {
        let is_known = self.categories.iter().any(|(known, _)| known == category);
        let category = if is_known || self.categories.len() < MOST_CATEGORIES { category } else { "other" };
        match self.categories.iter_mut().find(|(known, _)| known == category) {
            Some((_, sum)) => *sum = sum.saturating_add(units),
            None => self.categories.push((category.into(), units)),
        }
    }

    fn add(&mut self, other: &Total) {
        self.actions += other.actions;
        self.duration_us = self.duration_us.saturating_add(other.duration_us);
        self.cpu_us = self.cpu_us.saturating_add(other.cpu_us);
        self.peak_memory = self.peak_memory.max(other.peak_memory);
        self.hits += other.hits;
        self.avoided = self.avoided.saturating_add(other.avoided);
        other.categories.iter().for_each(|(category, units)| self.charge(category, *units));
    }
}

fn period(length: u8, number: u32) -> Vec<u8> {
    [&[length][..], &number.to_be_bytes()].concat()
}

fn day_of(time: Duration) -> u32 {
    (time.as_secs() / DAY.as_secs()).min(u64::from(u32::MAX / 2)) as u32
}

/// An invocation hardly outlasts a day, so blocks would only repeat its rows.
fn has_blocks(dimension: &str) -> bool {
    !matches!(dimension, "invocation" | "correlated" | "day")
}

/// `base` once for each currency of `expenses`, with those expenses charged or counted as avoided.
fn by_currency(expenses: &[Expense], base: Total) -> Vec<(&str, Total)> {
    let mut shares: Vec<(&str, Total)> = Vec::new();
    for Expense { category, currency, cost } in expenses {
        let place = shares.iter().position(|(known, _)| known == currency).unwrap_or_else(|| {
            shares.push((currency, base.clone()));
            shares.len() - 1
        });
        let (total, units) = (&mut shares[place].1, (cost * UNITS).round() as u128);
        if base.hits > 0 { total.avoided += units } else { total.charge(category, units) }
    }
    if shares.is_empty() && base.actions > 0 { vec![("", base)] } else { shares }
}

/// Each as (whether it is a scope, dimension, key).
fn attributions<'a>(invocation: &'a Invocation, work: &'a Work) -> impl Iterator<Item = (bool, &'a str, &'a str)> {
    let keys: [&str; 6] = [&invocation.id, &invocation.correlated, &work.target, &work.mnemonic, &work.worker, ""];
    let scopes = invocation.scopes.iter().map(|(scope, value)| (true, scope.as_str(), value.as_str()));
    DIMENSIONS.into_iter().zip(keys).map(|(dimension, key)| (false, dimension, key)).chain(scopes)
}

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
    // Summed first, since a total can tell only whether it has a whole record or none of it.
    let (invocation, mut additions) = (event.invocation(), HashMap::<_, Total>::new());
    for work in works {
        for (currency, share) in by_currency(&work.expenses, base.clone()) {
            attributions(invocation, work).for_each(|to| additions.entry((to, currency)).or_default().add(&share));
        }
    }
    let day = day_of(Duration::from_millis(time_ms));
    for (((is_scope, dimension, key), currency), addition) in additions {
        let block = (is_scope || has_blocks(dimension)).then(|| period(BLOCKS, day / DAYS_PER_BLOCK));
        for mut row in [period(DAYS, day)].into_iter().chain(block) {
            let scope = if is_scope { SCOPE } else { "" };
            row.extend([scope, dimension, "\0", key, "\0", currency, "\0", &invocation.instance].concat().as_bytes());
            let mut total: Total = tables.get(Table::State, &row)?.unwrap_or_default();
            if total.next_sequence <= sequence {
                total.add(&addition);
                tables.defer(Table::State, row, &Total { next_sequence: sequence + 1, ..total });
            }
        }
    }
    Ok(())
}

/// Removes some totals of the blocks that ended before `time`.
pub fn expire(time: Duration, tables: &mut Writer) -> Result<(), log::Error> {
    const SLICE: usize = 5000;
    let block = day_of(time) / DAYS_PER_BLOCK;
    tables.remove_some(Table::State, period(BLOCKS, 0)..period(BLOCKS, block), SLICE)?;
    tables.remove_some(Table::State, period(DAYS, 0)..period(DAYS, block * DAYS_PER_BLOCK), SLICE)
}

impl History {
    pub async fn costs(self: &Arc<Self>, request: GetCostsRequest) -> Result<Vec<CostRow>, Error> {
        let (by, scopes) = (request.by.as_str(), &self.options.index_scopes);
        let dimension = if DIMENSIONS.contains(&by) || by.starts_with(SCOPE) {
            label(by)
        } else if scopes.iter().any(|scope| scope == by) {
            format!("{SCOPE}{by}")
        } else {
            let known: Vec<_> = DIMENSIONS.into_iter().chain(scopes.iter().map(String::as_str)).collect();
            return Err(Error::Invalid(format!(
                "there are no costs by {}; there are by {}",
                quote(by),
                known.join(", ")
            )));
        };
        self.ask(&self.queries, move |history| {
            history.store.settle()?;
            let mut rows: Vec<_> = history.sum(&dimension, &request)?.into_iter().map(row).collect();
            if dimension == "day" {
                rows.iter_mut().for_each(|row| row.key = row.day.take().unwrap_or_default());
                rows.retain(|row| request.key.as_ref().is_none_or(|key| *key == row.key));
                rows.sort_by(|a, b| (&a.key, &a.currency).cmp(&(&b.key, &b.currency)));
            } else {
                rows.sort_by(|a, b| {
                    ((&a.day, &a.currency).cmp(&(&b.day, &b.currency)))
                        .then(b.cost.total_cmp(&a.cost))
                        .then(b.duration_seconds.total_cmp(&a.duration_seconds))
                        .then_with(|| a.key.cmp(&b.key))
                });
            }
            Ok(rows)
        })
        .await
    }

    fn sum(&self, dimension: &str, request: &GetCostsRequest) -> Result<HashMap<Group, Total>, Error> {
        let day = |seconds: i64| day_of(Duration::from_secs(seconds.max(0) as u64));
        let (first, last) = (request.since.map_or(0, day), day(request.until.unwrap_or(i64::MAX)));
        let (daily, instance) =
            (request.daily || dimension == "day", request.instance_name.as_deref().map(instance_label));
        let only = match request.key.as_deref().filter(|_| dimension != "day") {
            None => String::new(),
            Some(UNATTRIBUTED) => "\0".into(),
            Some(key) => final_uuid(key).filter(|_| dimension == "correlated").unwrap_or_else(|| label(key)) + "\0",
        };
        let (log, mut sums, mut from) = (&self.store.log, HashMap::<_, Total>::new(), first);
        while let Some(item) = log.scan(Table::State, &[DAYS], &from.to_be_bytes()).next() {
            let Some(day) = item?.0.first_chunk().map(|day| u32::from_be_bytes(*day)).filter(|&day| day <= last) else {
                break;
            };
            let (block, block_start) = (day / DAYS_PER_BLOCK, day - day % DAYS_PER_BLOCK);
            let takes_block =
                !daily && has_blocks(dimension) && block_start >= first && block_start + DAYS_PER_BLOCK - 1 <= last;
            let mut prefix;
            (prefix, from) = if takes_block {
                (period(BLOCKS, block), block_start + DAYS_PER_BLOCK)
            } else {
                (period(DAYS, day), day + 1)
            };
            prefix.extend([dimension, "\0", &only].concat().as_bytes());
            for item in log.scan(Table::State, &prefix, b"") {
                let (rest, value) = item?;
                let end = rest.iter().rposition(|&byte| byte == 0).unwrap_or(0);
                if instance.as_ref().is_none_or(|instance| rest.get(end + 1..) == Some(instance.as_bytes())) {
                    let key = (daily.then_some(day), [only.as_bytes(), &rest[..end]].concat());
                    sums.entry(key).or_default().add(&log::decode(value.as_ref())?);
                }
                if sums.len() > MOST_ROWS {
                    return Err(Error::TooLarge(format!(
                        "there are over {MOST_ROWS} rows; ask for a shorter period or one key"
                    )));
                }
            }
        }
        Ok(sums)
    }
}

fn row(((day, group), total): (Group, Total)) -> CostRow {
    let group = String::from_utf8_lossy(&group);
    let (key, currency) = group.split_once('\0').unwrap_or_default();
    let money = |units: u128| units as f64 / UNITS;
    CostRow {
        key: if key.is_empty() { UNATTRIBUTED } else { key }.into(),
        day: day.map(date),
        currency: currency.into(),
        cost: money(total.categories.iter().fold(0, |sum, (_, units)| units.saturating_add(sum))),
        actions: total.actions,
        duration_seconds: total.duration_us as f64 / 1e6,
        cpu_seconds: total.cpu_us as f64 / 1e6,
        peak_memory_bytes: total.peak_memory,
        hits: total.hits,
        avoided: money(total.avoided),
        categories: total.categories.into_iter().map(|(category, units)| (category, money(units))).collect(),
    }
}

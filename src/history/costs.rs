//! Answers to questions about costs, summed from the totals of [`super::totals`].

use super::event::label;
use super::invocation::{final_uuid, instance_label};
use super::totals::{
    BY_BLOCK, BY_DAY, DAYS_PER_BLOCK, Dimension, FIXED_DIMENSIONS, SCOPE_PREFIX, Total, TotalKey, UNITS, day_of,
};
use super::{Error, History};
use crate::base::text::quote;
use crate::base::time::date;
use crate::proto::buildyard::{CostRow, GetCostsRequest};
use crate::storage::log::{Log, Name, Table};
use hashbrown::HashMap;
use std::cmp::Ordering;
use std::sync::Arc;
use std::time::Duration;

/// The key that a row shows for costs without a value in its dimension.
const UNATTRIBUTED: &str = "unattributed";
const MAX_ROWS: usize = 250_000;
const DAY_DIMENSION: Dimension = Dimension::Fixed("day");

/// What tells the rows of an answer apart.
#[derive(PartialEq, Eq, Hash)]
struct Group {
    /// Set if the rows are daily.
    day: Option<u32>,
    value: String,
    currency: String,
}

/// A request for costs, with its text in the form that keys have.
struct CostQuery<'a> {
    dimension: Dimension<'a>,
    first_day: u32,
    last_day: u32,
    is_daily: bool,
    /// The one instance that is asked for.
    instance: Option<String>,
    /// The one value of the dimension that is asked for.
    value: Option<String>,
}

impl<'a> CostQuery<'a> {
    fn new(dimension: Dimension<'a>, request: &GetCostsRequest) -> Self {
        let day = |seconds: i64| day_of(Duration::from_secs(seconds.max(0) as u64));
        let value = match request.key.as_deref() {
            // All totals of this dimension have the empty value.
            _ if dimension == DAY_DIMENSION => None,
            None => None,
            Some(UNATTRIBUTED) => Some(String::new()),
            Some(key) if dimension == Dimension::Fixed("correlated") => final_uuid(key).or_else(|| Some(label(key))),
            Some(key) => Some(label(key)),
        };
        Self {
            dimension,
            first_day: request.since.map_or(0, day),
            last_day: day(request.until.unwrap_or(i64::MAX)),
            is_daily: request.daily || dimension == DAY_DIMENSION,
            instance: request.instance_name.as_deref().map(instance_label),
            value,
        }
    }

    /// Sums the totals of each day that has any, or of its whole block where that will do.
    fn sum(&self, log: &Log) -> Result<HashMap<Group, Total>, Error> {
        let mut sums = HashMap::new();
        let mut next_day = self.first_day;
        while let Some(day) = BY_DAY.groups().first_key_from(log, next_day)?
            && day <= self.last_day
        {
            let block = day / DAYS_PER_BLOCK;
            let block_start = block * DAYS_PER_BLOCK;
            let block_end = block_start + DAYS_PER_BLOCK;
            let covers_block = block_start >= self.first_day && block_end - 1 <= self.last_day;
            let period = if covers_block && !self.is_daily && self.dimension.has_blocks() {
                next_day = block_end;
                BY_BLOCK.within(block)
            } else {
                next_day = day + 1;
                BY_DAY.within(day)
            };
            self.add_period(log, &period.within(self.dimension), day, &mut sums)?;
        }
        Ok(sums)
    }

    fn add_period(
        &self,
        log: &Log,
        totals: &Table<TotalKey<'_>, Total>,
        day: u32,
        sums: &mut HashMap<Group, Total>,
    ) -> Result<(), Error> {
        let first_key = (Name(self.value.as_deref().unwrap_or_default()), (Name(""), ""));
        for row in totals.scan_from(log, first_key) {
            let row = row?;
            let (Name(value), (Name(currency), instance)) = row.key()?;
            if self.value.as_ref().is_some_and(|wanted| wanted != value) {
                break;
            }
            if self.instance.as_ref().is_some_and(|wanted| wanted != instance) {
                continue;
            }
            let group = Group { day: self.is_daily.then_some(day), value: value.into(), currency: currency.into() };
            sums.entry(group).or_default().add(&row.value()?);
            if sums.len() > MAX_ROWS {
                let why = format!("there are over {MAX_ROWS} rows; ask for a shorter period or one key");
                return Err(Error::TooLarge(why));
            }
        }
        Ok(())
    }
}

impl History {
    pub async fn costs(self: &Arc<Self>, request: GetCostsRequest) -> Result<Vec<CostRow>, Error> {
        let name = self.dimension_name(&request.by)?;
        self.ask(&self.queries, move |history| {
            history.store.settle()?;
            let dimension = name.strip_prefix(SCOPE_PREFIX).map_or(Dimension::Fixed(&name), Dimension::Scope);
            let sums = CostQuery::new(dimension, &request).sum(&history.store.log)?;
            let mut rows: Vec<_> = sums.into_iter().map(|(group, total)| cost_row(group, total)).collect();
            if dimension != DAY_DIMENSION {
                rows.sort_by(dearest_first);
                return Ok(rows);
            }
            for row in &mut rows {
                row.key = row.day.take().unwrap_or_default();
            }
            rows.retain(|row| request.key.as_ref().is_none_or(|key| *key == row.key));
            rows.sort_by(|a, b| a.key.cmp(&b.key).then_with(|| a.currency.cmp(&b.currency)));
            Ok(rows)
        })
        .await
    }

    /// The full name of the dimension that a request calls `by`. A configured scope needs no prefix there.
    fn dimension_name(&self, by: &str) -> Result<String, Error> {
        let scopes = &self.options.index_scopes;
        if FIXED_DIMENSIONS.contains(&by) || by.starts_with(SCOPE_PREFIX) {
            return Ok(label(by));
        }
        if scopes.iter().any(|scope| scope == by) {
            return Ok(format!("{SCOPE_PREFIX}{by}"));
        }
        let known: Vec<_> = FIXED_DIMENSIONS.into_iter().chain(scopes.iter().map(String::as_str)).collect();
        Err(Error::Invalid(format!("there are no costs by {}; there are by {}", quote(by), known.join(", "))))
    }
}

/// Orders rows by day and currency, and within those by falling cost and duration.
fn dearest_first(a: &CostRow, b: &CostRow) -> Ordering {
    a.day
        .cmp(&b.day)
        .then_with(|| a.currency.cmp(&b.currency))
        .then(b.cost.total_cmp(&a.cost))
        .then(b.duration_seconds.total_cmp(&a.duration_seconds))
        .then_with(|| a.key.cmp(&b.key))
}

fn cost_row(group: Group, total: Total) -> CostRow {
    let money = |units: u128| units as f64 / UNITS;
    let cost = total.categories.iter().fold(0, |sum, (_, units)| units.saturating_add(sum));
    CostRow {
        key: if group.value.is_empty() { UNATTRIBUTED.into() } else { group.value },
        day: group.day.map(date),
        currency: group.currency,
        cost: money(cost),
        actions: total.actions,
        duration_seconds: total.duration_us as f64 / 1e6,
        cpu_seconds: total.cpu_us as f64 / 1e6,
        peak_memory_bytes: total.peak_memory,
        hits: total.hits,
        avoided: money(total.avoided),
        categories: total.categories.into_iter().map(|(category, units)| (category, money(units))).collect(),
    }
}

//! How durations, hit rates and costs change from day to day.
//!
//! Adding up a large history takes longer than a caller should wait. The computation then goes on in the background,
//! and callers get the result of the previous one.

use super::{Cost, Error, Insight};
use crate::base::flights::Flights;
use crate::base::time::{DAY, date};
use crate::history::{self, History};
use crate::proto::buildyard::{CostRow, GetCostsRequest};
use hashbrown::HashMap;
use parking_lot::Mutex;
use rusqlite::Connection;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

/// How long a caller waits for a computation. One that takes longer counts as slow.
const WAIT_TIMEOUT: Duration = Duration::from_millis(60);
/// The result of a slow computation is reused for this long. A quick one is repeated for each caller.
const SLOW_RESULT_LIFETIME: Duration = Duration::from_secs(60);
const MAX_RANKED: usize = 15;
const MAX_CURRENCIES: usize = 4;
/// The currencies are taken from this many of the daily costs, the oldest first.
const MAX_COSTS_SEARCHED: usize = 100;

const MEAN_DURATIONS_QUERY: &str = "
    SELECT substr(finished_at, 1, 10) AS day, coalesce(avg(duration_seconds), 0) AS value FROM invocation_outcomes
    WHERE finished_at >= ? GROUP BY day";

const HIT_RATES_QUERY: &str = "
    SELECT day, 100.0 * hits / (hits + misses) AS value FROM cache_days WHERE day >= ? AND hits + misses > 0";

/// A number of days in UTC, of which today is the last. There are only a few, since each has a result kept for it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Period {
    days: u64,
}

impl Period {
    pub const ALL: [Self; 3] = [Self { days: 7 }, Self::DEFAULT, Self { days: 90 }];
    pub const DEFAULT: Self = Self { days: 30 };

    pub fn from_days(days: u64) -> Option<Self> {
        Self::ALL.into_iter().find(|period| period.days == days)
    }

    pub fn days(self) -> u64 {
        self.days
    }
}

pub struct Trends {
    /// Every day of the period, the oldest first.
    pub days: Vec<DayFigures>,
    /// The main currencies of the days' costs, in alphabetical order.
    pub currencies: Vec<String>,
    /// The most expensive targets of the period, and at equal cost those that took longest.
    pub top_targets: Vec<CostRow>,
    /// The workers, ranked as the targets are.
    pub top_workers: Vec<CostRow>,
}

pub struct DayFigures {
    /// YYYY-MM-DD
    pub date: String,
    /// The mean duration of the builds that ended on this day, if any did.
    pub mean_build_seconds: Option<f64>,
    /// The action cache's hit rate, if it had lookups.
    pub hit_percent: Option<f64>,
    /// For how long workers were taken up, in all.
    pub worker_seconds: f64,
    pub costs: Vec<Cost>,
}

pub struct LatestTrends {
    /// `None` until the first computation for the period has ended.
    pub trends: Option<Arc<Trends>>,
    /// Whether newer trends are being computed, so that it is worth asking again soon.
    pub is_updating: bool,
}

/// The latest result for each period, and the computations that are under way.
#[derive(Default)]
pub struct TrendsCache {
    results: Mutex<HashMap<Period, Computed>>,
    computations: Flights<Period, Result<(), Arc<history::Error>>>,
}

struct Computed {
    trends: Arc<Trends>,
    reuse_until: Instant,
}

impl TrendsCache {
    fn can_reuse(&self, period: Period) -> bool {
        self.results.lock().get(&period).is_some_and(|computed| Instant::now() < computed.reuse_until)
    }

    fn latest(&self, period: Period) -> Option<Arc<Trends>> {
        self.results.lock().get(&period).map(|computed| computed.trends.clone())
    }

    async fn update(&self, history: &Arc<History>, period: Period) -> Result<(), Arc<history::Error>> {
        let began = Instant::now();
        let trends = Arc::new(compute(history, period).await?);
        let lifetime = if began.elapsed() > WAIT_TIMEOUT { SLOW_RESULT_LIFETIME } else { Duration::ZERO };
        self.results.lock().insert(period, Computed { trends, reuse_until: Instant::now() + lifetime });
        Ok(())
    }
}

impl Insight {
    /// The trends of a period. It answers within [`WAIT_TIMEOUT`], with an older result if need be.
    pub async fn trends(&self, period: Period) -> Result<LatestTrends, Error> {
        let mut is_updating = false;
        if !self.trends.can_reuse(period) {
            let cache = self.trends.clone();
            let history = self.sources.history.clone();
            let stopping = self.supervisor.stopping().clone();
            let computation = self.trends.computations.join(period, async move {
                stopping.run_until_cancelled(cache.update(&history, period)).await.unwrap_or(Ok(()))
            });
            match tokio::time::timeout(WAIT_TIMEOUT, computation.clone()).await {
                Ok(outcome) => outcome?,
                Err(_elapsed) => {
                    // No caller would learn of a failure from here on, so `status` must.
                    self.supervisor.spawn("trends", computation);
                    is_updating = true;
                }
            }
        }
        Ok(LatestTrends { trends: self.trends.latest(period), is_updating })
    }
}

async fn compute(history: &Arc<History>, period: Period) -> Result<Trends, history::Error> {
    let today = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() / DAY.as_secs();
    let first_day = today + 1 - period.days;
    let first_date = date(first_day as u32);
    let costs_by = |dimension: &str| {
        let since = Some((first_day * DAY.as_secs()) as i64);
        history.costs(GetCostsRequest { by: dimension.into(), since, ..Default::default() })
    };
    let means = history.read(move |connection| Ok(DailyMeans::read(connection, &first_date)?));
    let (means, daily_costs, workers, targets) =
        tokio::try_join!(means, costs_by("day"), costs_by("worker"), costs_by("target"))?;

    let days: Vec<_> = (first_day..=today).map(|day| day_figures(date(day as u32), &means, &daily_costs)).collect();
    Ok(Trends { days, currencies: currencies(&daily_costs), top_targets: rank(targets), top_workers: rank(workers) })
}

/// The figures that come from the SQL tables, by date.
struct DailyMeans {
    build_seconds: HashMap<String, f64>,
    hit_percent: HashMap<String, f64>,
}

impl DailyMeans {
    fn read(connection: &Connection, first_date: &str) -> rusqlite::Result<Self> {
        let by_date = |query: &str| -> rusqlite::Result<HashMap<String, f64>> {
            let mut statement = connection.prepare(query)?;
            statement.query_map([first_date], |row| Ok((row.get("day")?, row.get("value")?)))?.collect()
        };
        Ok(Self { build_seconds: by_date(MEAN_DURATIONS_QUERY)?, hit_percent: by_date(HIT_RATES_QUERY)? })
    }
}

fn day_figures(date: String, means: &DailyMeans, daily_costs: &[CostRow]) -> DayFigures {
    let rows: Vec<_> = daily_costs.iter().filter(|row| row.key == date).collect();
    DayFigures {
        mean_build_seconds: means.build_seconds.get(&date).copied(),
        hit_percent: means.hit_percent.get(&date).copied(),
        worker_seconds: rows.iter().map(|row| row.duration_seconds).sum(),
        costs: rows.into_iter().filter_map(Cost::from_row).collect(),
        date,
    }
}

fn currencies(daily_costs: &[CostRow]) -> Vec<String> {
    let priced = daily_costs.iter().filter(|row| !row.currency.is_empty());
    let names: BTreeSet<_> = priced.take(MAX_COSTS_SEARCHED).map(|row| &row.currency).collect();
    names.into_iter().take(MAX_CURRENCIES).cloned().collect()
}

fn rank(mut rows: Vec<CostRow>) -> Vec<CostRow> {
    // A row without actions has only cache hits.
    rows.retain(|row| row.actions > 0);
    rows.sort_by(|a, b| b.cost.total_cmp(&a.cost).then(b.duration_seconds.total_cmp(&a.duration_seconds)));
    rows.truncate(MAX_RANKED);
    rows
}

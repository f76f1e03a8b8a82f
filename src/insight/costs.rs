//! What a build cost, and what its cache hits avoided.

use super::{Build, Error, Insight};
use crate::base::time::DAY;
use crate::proto::buildyard::{CostRow, GetCostsRequest};

/// A build's costs are looked for from this long before its start, since a worker's clock may be off. Looking at every
/// day since the totals began would be slow.
const MAX_CLOCK_SKEW_SECONDS: i64 = 100 * DAY.as_secs() as i64;

/// Amounts in one currency.
pub struct Cost {
    pub currency: String,
    pub spent: f64,
    /// What the results that were taken from the cache had cost to make.
    pub avoided: f64,
}

impl Cost {
    /// `None` for the row of the actions that had no price.
    pub(super) fn from_row(row: &CostRow) -> Option<Self> {
        if row.currency.is_empty() {
            return None;
        }
        Some(Self { currency: row.currency.clone(), spent: row.cost, avoided: row.avoided })
    }
}

impl Insight {
    /// A build's cost in each currency. The list is empty if nothing had a price.
    pub async fn costs(&self, build: &Build) -> Result<Vec<Cost>, Error> {
        let started = build.started_at.parse::<prost_types::Timestamp>().ok();
        let request = GetCostsRequest {
            by: "invocation".into(),
            key: Some(build.id.clone()),
            since: started.map(|time| time.seconds - MAX_CLOCK_SKEW_SECONDS),
            ..Default::default()
        };
        let rows = self.sources.history.costs(request).await?;
        Ok(rows.iter().filter_map(Cost::from_row).collect())
    }
}

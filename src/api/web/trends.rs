//! How things change from day to day.

use super::show;
use super::{Page, Shown, Visit, charts};
use crate::api::Api;
use crate::base::flights::Flights;
use crate::base::time::{DAY, date};
use crate::history::Error;
use crate::proto::buildyard::{CostRow, GetCostsRequest};
use maud::{Markup, PreEscaped, html};
use parking_lot::Mutex;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};
use tonic::Status;

const PERIODS: [u64; 3] = [7, 30, 90];
/// Adding up a large history takes longer than a page may. It then goes on behind the page, which shows the last sums.
const PATIENCE: Duration = Duration::from_millis(60);
/// Sums that were slow to make are shown for this long before they are made again.
const LIFE: Duration = Duration::from_secs(60);
const MOST_RANKED: usize = 15;

/// By period: the latest charts, with when they were made if that was slow.
#[derive(Default)]
pub struct Memo {
    latest: Mutex<BTreeMap<u64, (String, Option<Instant>)>>,
    making: Flights<u64, Result<(), Status>>,
}

pub async fn show(visit: &Visit) -> Shown {
    let (days, memo) =
        (PERIODS.into_iter().find(|&days| days == visit.number("days")).unwrap_or(30), &visit.api.pages.trends);
    let mut is_current =
        memo.latest.lock().get(&days).is_some_and(|(_, made)| made.is_some_and(|made| made.elapsed() < LIFE));
    if !is_current {
        let api = visit.api.clone();
        let making = memo.making.join(days, async move {
            let began = Instant::now();
            let charts = render(&api, days).await?.into_string();
            api.pages.trends.latest.lock().insert(days, (charts, (began.elapsed() > PATIENCE).then(Instant::now)));
            Ok(())
        });
        is_current = tokio::time::timeout(PATIENCE, making).await.ok().transpose()?.is_some();
    }
    let content = html! {
        div.title {
            h1 { "Trends" }
            nav.tabs aria-label="Period" {
                @for period in PERIODS { a href=(visit.changing("days", period)) aria-current=[(period == days).then_some("page")] { (period) " days" } }
            }
        }
        @match memo.latest.lock().get(&days) {
            // It was escaped when it was rendered.
            Some((charts, _)) => (PreEscaped(charts)),
            None => (show::nothing("The sums are being made. They appear here in a moment.")),
        }
    };
    Ok(Page::new("Trends", "trends", content).live(!is_current).into())
}

async fn render(api: &Arc<Api>, days: u64) -> Result<Markup, Error> {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let first = now / DAY.as_secs() + 1 - days;
    let dates: Vec<_> = (first..first + days).map(|day| date(day as u32)).collect();
    let since = dates[0].clone();
    let counted = api.history.read(move |connection| {
        let by_day = |query| -> Result<BTreeMap<String, f64>, Error> {
            Ok(connection.prepare(query)?.query_map([&since], |row| row.try_into())?.collect::<Result<_, _>>()?)
        };
        Ok([
            by_day("SELECT substr(finished_at, 1, 10), coalesce(avg(duration_seconds), 0) FROM invocation_outcomes WHERE finished_at >= ? GROUP BY 1")?,
            by_day("SELECT day, 100.0 * hits / (hits + misses) FROM cache_days WHERE day >= ? AND hits + misses > 0")?,
        ])
    });
    let costs = |by: &str| {
        api.history.costs(GetCostsRequest {
            by: by.into(),
            since: Some((first * DAY.as_secs()) as i64),
            ..Default::default()
        })
    };
    let ([durations, hit_rates], daily, workers, targets) =
        tokio::try_join!(counted, costs("day"), costs("worker"), costs("target"))?;

    let series =
        |values: &dyn Fn(&str) -> Vec<f64>| dates.iter().map(|date| (date.clone(), values(date))).collect::<Vec<_>>();
    let single = |values: &BTreeMap<String, f64>| series(&|date| values.get(date).copied().into_iter().collect());
    let of_day = |date: &str| daily.iter().filter(|row| row.key == date).collect::<Vec<_>>();
    let busy = series(&|date| vec![of_day(date).iter().map(|row| row.duration_seconds).sum()]);
    let currencies: BTreeSet<_> =
        daily.iter().map(|row| &row.currency).filter(|name| !name.is_empty()).take(100).collect();
    Ok(html! {
        div.columns {
            (charts::days("Mean duration of a build", &["duration"], &single(&durations), &show::duration))
            (charts::days("Cache hit rate", &["hit rate"], &single(&hit_rates), &|percent| format!("{percent:.0}%")))
            @for currency in currencies.iter().take(4) {
                @let amounts = series(&|date| of_day(date).iter().filter(|row| row.currency == **currency).flat_map(|row| [row.cost, row.avoided]).collect());
                (charts::days(&format!("Cost in {currency}"), &["spent", "avoided"], &amounts, &|amount| show::money(amount, currency)))
            }
            @if currencies.is_empty() {
                figure.card.chart { figcaption { h2 { "Cost" } } p.nothing { "The setting " code { "execution.prices" } " gives actions a price." } }
            }
            (charts::days("Time on workers", &["busy"], &busy, &show::duration))
        }
        (ranking("The most expensive targets", "Target", targets))
        (ranking("Use of the workers", "Worker", workers))
    })
}

fn ranking(title: &str, head: &str, mut rows: Vec<CostRow>) -> Markup {
    rows.retain(|row| row.actions > 0);
    rows.sort_by(|a, b| b.cost.total_cmp(&a.cost).then(b.duration_seconds.total_cmp(&a.duration_seconds)));
    rows.truncate(MOST_RANKED);
    let longest = rows.iter().map(|row| row.duration_seconds).fold(0.001, f64::max);
    let amount = |amount, row: &CostRow| {
        if row.currency.is_empty() { String::new() } else { show::money(amount, &row.currency) }
    };
    let body = html! {
        @for row in &rows { tr {
            td.wide { (row.key) }
            td { meter value=(row.duration_seconds) max=(longest) aria-hidden="true" {} }
            td.number { (show::duration(row.duration_seconds)) }
            td.number { (show::count(row.actions)) }
            td.number { (amount(row.cost, row)) }
            td.number { (amount(row.avoided, row)) }
        } }
    };
    html! {
        section.card {
            h2 { (title) }
            @if rows.is_empty() { (show::nothing("Nothing was executed in this period.")) }
            @else { (show::table(&[head, "Share", "#Time", "#Actions", "#Cost", "#Avoided"], body)) }
        }
    }
}

//! The trends: charts by day, and the targets and workers that cost the most.

use super::charts::DayChart;
use super::layout::Section;
use super::{Page, PageRequest, PageResult, format, widgets};
use crate::insight::{DayFigures, Period, Trends};
use crate::proto::buildyard::CostRow;
use maud::{Markup, html};

/// A meter's maximum must be above 0.
const MIN_METER_SECONDS: f64 = 0.001;

pub async fn page(request: &PageRequest) -> PageResult {
    let period = Period::from_days(request.number("days")).unwrap_or(Period::DEFAULT);
    let latest = request.insight().trends(period).await?;
    let content = html! {
        div.title {
            h1 { "Trends" }
            (period_tabs(request, period))
        }
        @if let Some(trends) = &latest.trends {
            (charts(trends))
            (ranking("The most expensive targets", "Target", &trends.top_targets))
            (ranking("Use of the workers", "Worker", &trends.top_workers))
        } @else {
            (widgets::empty_state("The sums are being made. They appear here in a moment."))
        }
    };
    Ok(Page { is_live: latest.is_updating, ..Page::new("Trends", Section::TRENDS, content) }.into())
}

fn period_tabs(request: &PageRequest, current: Period) -> Markup {
    html! {
        nav.tabs aria-label="Period" {
            @for period in Period::ALL {
                @let link = request.link_with("days", period.days());
                a href=(link) aria-current=[widgets::aria_current(period, current)] { (period.days()) " days" }
            }
        }
    }
}

fn charts(trends: &Trends) -> Markup {
    html! {
        div.columns {
            (duration_chart(&trends.days))
            (hit_rate_chart(&trends.days))
            @for currency in &trends.currencies { (cost_chart(&trends.days, currency)) }
            @if trends.currencies.is_empty() { (missing_prices_hint()) }
            (worker_time_chart(&trends.days))
        }
    }
}

fn duration_chart(days: &[DayFigures]) -> Markup {
    let chart = DayChart { title: "Mean duration of a build", series: ["duration"], format: &format::duration };
    chart.draw(days, |day| [day.mean_build_seconds.unwrap_or(0.0)])
}

fn hit_rate_chart(days: &[DayFigures]) -> Markup {
    let chart = DayChart { title: "Cache hit rate", series: ["hit rate"], format: &|percent| format!("{percent:.0}%") };
    chart.draw(days, |day| [day.hit_percent.unwrap_or(0.0)])
}

fn cost_chart(days: &[DayFigures], currency: &str) -> Markup {
    let chart = DayChart {
        title: &format!("Cost in {currency}"),
        series: ["spent", "avoided"],
        format: &|amount| format::money(amount, currency),
    };
    chart.draw(days, |day| match day.costs.iter().find(|cost| cost.currency == currency) {
        Some(cost) => [cost.spent, cost.avoided],
        None => [0.0, 0.0],
    })
}

fn missing_prices_hint() -> Markup {
    html! {
        figure.card.chart {
            figcaption { h2 { "Cost" } }
            p.nothing { "The setting " code { "execution.prices" } " gives actions a price." }
        }
    }
}

fn worker_time_chart(days: &[DayFigures]) -> Markup {
    let chart = DayChart { title: "Time on workers", series: ["busy"], format: &format::duration };
    chart.draw(days, |day| [day.worker_seconds])
}

fn ranking(title: &str, key_heading: &str, rows: &[CostRow]) -> Markup {
    if rows.is_empty() {
        return widgets::card(title, widgets::empty_state("Nothing was executed in this period."));
    }
    let meter_max = rows.iter().map(|row| row.duration_seconds).fold(MIN_METER_SECONDS, f64::max);
    let headings = [key_heading, "Share", "#Time", "#Actions", "#Cost", "#Avoided"];
    widgets::card(title, widgets::table(&headings, rows.iter().map(|row| ranking_row(row, meter_max))))
}

fn ranking_row(row: &CostRow, meter_max: f64) -> Markup {
    let has_price = !row.currency.is_empty();
    html! {
        tr {
            td.wide { (row.key) }
            td { meter value=(row.duration_seconds) max=(meter_max) aria-hidden="true" {} }
            td.number { (format::duration(row.duration_seconds)) }
            td.number { (format::count(row.actions)) }
            td.number { @if has_price { (format::money(row.cost, &row.currency)) } }
            td.number { @if has_price { (format::money(row.avoided, &row.currency)) } }
        }
    }
}

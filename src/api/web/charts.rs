//! Bar charts by day, as SVG that stretches to its place. Text stays outside the SVG, so that it keeps its size.

use super::widgets;
use crate::insight::DayFigures;
use maud::{Markup, html};

/// The size of a chart in its own units.
pub const WIDTH: f64 = 1000.0;
pub const HEIGHT: f64 = 100.0;
/// Even the smallest value gets a bar that can be seen.
const MIN_BAR_HEIGHT: f64 = 1.0;
/// The parts of a day's width that its bars take, and that stay free on each side of them.
const BARS_SHARE: f64 = 0.8;
const MARGIN_SHARE: f64 = 0.1;

/// A chart with `N` bars side by side for each day. The style sheet has colours for two.
pub struct DayChart<'a, const N: usize> {
    pub title: &'a str,
    /// The names of a day's bars.
    pub series: [&'a str; N],
    /// Writes a value with its unit.
    pub format: &'a dyn Fn(f64) -> String,
}

impl<const N: usize> DayChart<'_, N> {
    /// Draws the values that `values` picks from each day. A value of 0 has no bar.
    pub fn draw(&self, days: &[DayFigures], values: impl Fn(&DayFigures) -> [f64; N]) -> Markup {
        let max = days.iter().flat_map(&values).fold(0.0, f64::max);
        let description = format!("{} by day, up to {}", self.title, (self.format)(max));
        let day_width = WIDTH / days.len().max(1) as f64;
        html! {
            figure.card.chart {
                (self.caption())
                @if max > 0.0 {
                    div.axis { span { ((self.format)(max)) } }
                    svg viewBox="0 0 1000 100" preserveAspectRatio="none" role="img" aria-label=(description) {
                        @for y in [0, 50, 100] { line x1="0" x2="1000" y1=(y) y2=(y) {} }
                        @for (index, day) in days.iter().enumerate() {
                            (self.bars(&day.date, values(day), &Column { index, width: day_width, max }))
                        }
                    }
                    (date_axis(days))
                } @else {
                    (widgets::empty_state("Nothing in this period."))
                }
            }
        }
    }

    fn caption(&self) -> Markup {
        html! {
            figcaption {
                h2 { (self.title) }
                @if N > 1 {
                    @for (index, name) in self.series.iter().enumerate() {
                        span class={ "key series" (index) } { (name) }
                    }
                }
            }
        }
    }

    /// The bars of one day.
    fn bars(&self, date: &str, values: [f64; N], column: &Column) -> Markup {
        let width = column.width * BARS_SHARE / N as f64;
        html! {
            @for (index, value) in values.into_iter().enumerate() {
                @if value > 0.0 {
                    @let x = column.width * (column.index as f64 + MARGIN_SHARE + BARS_SHARE * index as f64 / N as f64);
                    @let height = (value / column.max * HEIGHT).max(MIN_BAR_HEIGHT);
                    rect class={ "series" (index) } x=(coordinate(x)) y=(coordinate(HEIGHT - height))
                        width=(coordinate(width)) height=(coordinate(height))
                    {
                        title { (date) ", " (self.series[index]) ": " ((self.format)(value)) }
                    }
                }
            }
        }
    }
}

/// The part of a chart that one day has.
struct Column {
    index: usize,
    width: f64,
    /// The value whose bar has the full height.
    max: f64,
}

fn date_axis(days: &[DayFigures]) -> Markup {
    html! {
        div.axis {
            @if let Some(first) = days.first() { span { (first.date) } }
            @if let Some(last) = days.last() { span { (last.date) } }
        }
    }
}

/// A length or a position for SVG, with no more digits than can be seen.
pub fn coordinate(value: f64) -> String {
    format!("{value:.1}")
}

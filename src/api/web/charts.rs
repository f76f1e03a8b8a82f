//! Charts as SVG that stretches to its place. Text stays outside it, so that it keeps its size.

use super::show::{self, Link};
use maud::{Markup, html};

/// Of the actions that a timeline draws one by one: the longest.
pub const MOST_BARS: usize = 300;
const MOST_LANES: usize = 24;
const WIDTH: f64 = 1000.0;

/// A bar for each day, with up to two series side by side.
pub fn days(title: &str, names: &[&str], days: &[(String, Vec<f64>)], show: &dyn Fn(f64) -> String) -> Markup {
    let top = days.iter().flat_map(|(_, values)| values).copied().fold(0.0, f64::max);
    let (step, series) = (WIDTH / days.len().max(1) as f64, names.len() as f64);
    html! {
        figure.card.chart {
            figcaption {
                h2 { (title) }
                @if names.len() > 1 { @for (place, name) in names.iter().enumerate() { span class={ "key series" (place) } { (name) } } }
            }
            @if top > 0.0 {
                div.axis { span { (show(top)) } }
                svg viewBox="0 0 1000 100" preserveAspectRatio="none" role="img" aria-label={ (title) " by day, up to " (show(top)) } {
                    @for y in [0, 50, 100] { line x1="0" x2="1000" y1=(y) y2=(y) {} }
                    @for (day, (date, values)) in days.iter().enumerate() {
                        @for (place, value) in values.iter().enumerate().filter(|(_, value)| **value > 0.0) {
                            @let height = (value / top * 100.0).max(1.0);
                            rect class={ "series" (place) } x=(format!("{:.1}", step * (day as f64 + 0.1 + 0.8 * place as f64 / series)))
                                y=(format!("{:.1}", 100.0 - height)) width=(format!("{:.1}", step * 0.8 / series)) height=(format!("{height:.1}")) {
                                title { (date) ", " (names[place]) ": " (show(*value)) }
                            }
                        }
                    }
                }
                div.axis { @for (date, _) in days.first().into_iter().chain(days.last()) { span { (date) } } }
            } @else {
                (show::nothing("Nothing in this period."))
            }
        }
    }
}

pub struct Bar {
    /// In seconds, from any origin.
    pub span: (f64, f64),
    pub name: String,
    pub link: Link,
    pub has_failed: bool,
}

/// How many actions ran at each time, and below that `bars`.
pub fn timeline(spans: &[(f64, f64)], mut bars: Vec<Bar>) -> Markup {
    const STEPS: usize = 250;
    let start = spans.iter().map(|span| span.0).fold(f64::MAX, f64::min);
    let length = (spans.iter().map(|span| span.1).fold(f64::MIN, f64::max) - start).max(0.001);
    let part = |time: f64| ((time - start) / length).clamp(0.0, 1.0);
    // Each step's mean, as differences from the one before.
    let mut changes = [0.0; STEPS + 2];
    for (time, sign) in spans.iter().flat_map(|span| [(span.0, 1.0), (span.1, -1.0)]) {
        let place = part(time) * STEPS as f64;
        changes[place as usize] += sign * (1.0 - place.fract());
        changes[place as usize + 1] += sign * place.fract();
    }
    let running: Vec<f64> = changes[..STEPS].iter().scan(0.0, |sum, change| (*sum += change, Some(*sum)).1).collect();
    let peak = running.iter().copied().fold(1.0, f64::max);
    let outline: String = running.iter().map(|count| format!("V{:.1}h4", 100.0 - count / peak * 100.0)).collect();
    bars.sort_by(|a, b| a.span.0.total_cmp(&b.span.0));
    let mut lane_ends = Vec::<f64>::new();
    let place = |bar: &Bar| {
        let lane = lane_ends.iter().position(|&end| end <= bar.span.0 + 0.002).unwrap_or(lane_ends.len());
        (lane < MOST_LANES).then(|| {
            lane_ends.resize(lane_ends.len().max(lane + 1), 0.0);
            lane_ends[lane] = bar.span.1;
            lane
        })
    };
    let lanes: Vec<_> = bars.iter().map(place).collect();
    let (drawn, height) = (lanes.iter().flatten().count(), 18 * lane_ends.len());
    html! {
        figure.card.timeline {
            figcaption {
                h2 { "Timeline" }
                span.faint {
                    (show::count(spans.len() as u64)) " ran, up to " (format!("{peak:.0}")) " at once"
                    @if drawn < spans.len() { "; " (drawn) " of the longest are drawn" }
                }
            }
            svg.load viewBox="0 0 1000 100" preserveAspectRatio="none" aria-hidden="true" { path d={ "M0 100" (outline) "V100z" } {} }
            svg viewBox={ "0 0 1000 " (height) } height=(height) preserveAspectRatio="none" role="group" aria-label="Actions in time" {
                @for (bar, lane) in bars.iter().zip(lanes) { @if let Some(lane) = lane {
                    @let (from, to) = (part(bar.span.0) * WIDTH, part(bar.span.1) * WIDTH);
                    // The list of actions has the same links, for the keyboard.
                    a href=(bar.link) tabindex="-1" {
                        rect.failed[bar.has_failed] x=(format!("{from:.1}")) y=(18 * lane + 2) width=(format!("{:.1}", (to - from - 1.0).max(1.5))) height="14" {
                            title { (bar.name) ", " (show::duration(bar.span.1 - bar.span.0)) }
                        }
                    }
                } }
            }
            div.axis { span { "0" } span { (show::duration(length / 2.0)) } span { (show::duration(length)) } }
        }
    }
}

//! A build's timeline: a curve of how many actions ran at each time, and below it a bar for each of the longest.

use crate::api::web::charts::{HEIGHT, WIDTH, coordinate};
use crate::api::web::format;
use crate::api::web::link::Link;
use crate::insight::{ActionRef, Build, TimedAction, Timeline};
use maud::{Markup, html};

const MAX_LANES: usize = 24;
const LANE_HEIGHT: usize = 18;
/// The free space above and below a bar.
const BAR_MARGIN: usize = 2;
/// The free space after a bar, and the least width of one.
const BAR_GAP: f64 = 1.0;
const MIN_BAR_WIDTH: f64 = 1.5;
/// Times are rounded to milliseconds, so an action may seem to begin this long before the one it follows has ended.
const MAX_OVERLAP_SECONDS: f64 = 0.002;

struct Bar<'a> {
    action: &'a TimedAction,
    lane: usize,
}

pub fn card(build: &Build, timeline: &Timeline) -> Markup {
    let bars = assign_lanes(&timeline.longest);
    let lane_count = bars.iter().map(|bar| bar.lane + 1).max().unwrap_or(0);
    let height = LANE_HEIGHT * lane_count;
    html! {
        figure.card.timeline {
            (caption(timeline, bars.len()))
            (concurrency_curve(timeline))
            svg viewBox={ "0 0 1000 " (height) } height=(height) preserveAspectRatio="none"
                role="group" aria-label="Actions in time"
            {
                @for bar in &bars { (draw_bar(build, timeline, bar)) }
            }
            div.axis {
                span { "0" }
                span { (format::duration(timeline.duration_seconds / 2.0)) }
                span { (format::duration(timeline.duration_seconds)) }
            }
        }
    }
}

/// Puts each action into the first lane that is free when it begins. An action that finds none gets no bar.
fn assign_lanes(actions: &[TimedAction]) -> Vec<Bar<'_>> {
    let mut busy_until = [f64::NEG_INFINITY; MAX_LANES];
    let mut bars = Vec::new();
    for action in actions {
        if let Some(lane) = busy_until.iter().position(|&end| end <= action.interval.start + MAX_OVERLAP_SECONDS) {
            busy_until[lane] = action.interval.end;
            bars.push(Bar { action, lane });
        }
    }
    bars
}

fn caption(timeline: &Timeline, bar_count: usize) -> Markup {
    let peak = format!("{:.0}", timeline.peak_concurrency());
    html! {
        figcaption {
            h2 { "Timeline" }
            span.faint {
                (format::count(timeline.action_count as u64)) " ran, up to " (peak) " at once"
                @if bar_count < timeline.action_count { "; " (bar_count) " of the longest are drawn" }
            }
        }
    }
}

fn concurrency_curve(timeline: &Timeline) -> Markup {
    let peak = timeline.peak_concurrency();
    let step_width = WIDTH / Timeline::STEPS as f64;
    let mut outline = format!("M0 {HEIGHT}");
    for running in &timeline.concurrency {
        outline += &format!("V{}h{step_width}", coordinate(HEIGHT - running / peak * HEIGHT));
    }
    outline += &format!("V{HEIGHT}z");
    html! { svg.load viewBox="0 0 1000 100" preserveAspectRatio="none" aria-hidden="true" { path d=(outline) {} } }
}

fn draw_bar(build: &Build, timeline: &Timeline, bar: &Bar<'_>) -> Markup {
    let TimedAction { interval, name, has_failed, action } = bar.action;
    let link = match action {
        ActionRef::Executed(id) => Link::execution(id),
        ActionRef::Local(lookup) => Link::looked_up_action(&build.id, lookup),
    };
    let left = timeline.position(interval.start) * WIDTH;
    let right = timeline.position(interval.end) * WIDTH;
    let width = (right - left - BAR_GAP).max(MIN_BAR_WIDTH);
    let top = LANE_HEIGHT * bar.lane + BAR_MARGIN;
    let height = LANE_HEIGHT - 2 * BAR_MARGIN;
    html! {
        // The keyboard skips the bars, since the lists of actions have the same links.
        a href=(link) tabindex="-1" {
            rect.failed[*has_failed] x=(coordinate(left)) y=(top) width=(coordinate(width)) height=(height) {
                title { (name) ", " (format::duration(interval.seconds())) }
            }
        }
    }
}

//! When a build's actions ran, and how many ran at once.

use super::{Build, CacheLookup, Error, Insight};
use crate::history::{Lookup, Outcome, Traffic};
use hashbrown::HashMap;
use rusqlite::Connection;
use std::collections::BTreeMap;

/// How many actions a timeline names one by one.
const MAX_NAMED_ACTIONS: usize = 300;
/// A timeline is at least this long, so that it can be divided by its length.
const MIN_SECONDS: f64 = 0.001;

pub struct Timeline {
    /// When the first action began, in seconds since the Unix epoch.
    start: f64,
    /// From the start of the first action to the end of the last.
    pub duration_seconds: f64,
    /// How many actions ran.
    pub action_count: usize,
    /// For each of [`Self::STEPS`] equal steps of time, the mean number of actions that were running.
    pub concurrency: Vec<f64>,
    /// The longest actions, in the order in which they began.
    pub longest: Vec<TimedAction>,
}

/// When an action ran, in seconds since the Unix epoch.
#[derive(Clone, Copy)]
pub struct Interval {
    pub start: f64,
    pub end: f64,
}

impl Interval {
    pub fn seconds(self) -> f64 {
        self.end - self.start
    }
}

pub struct TimedAction {
    pub interval: Interval,
    /// The action's mnemonic and target.
    pub name: String,
    pub has_failed: bool,
    pub action: ActionRef,
}

/// Where more can be learnt of an action.
pub enum ActionRef {
    /// It was executed remotely, with this execution id.
    Executed(String),
    /// It ran on the client, which stored its result with this call.
    Local(CacheLookup),
}

impl Timeline {
    pub const STEPS: usize = 250;

    /// `None` if no action ran.
    fn new(all: &[Interval], mut longest: Vec<TimedAction>) -> Option<Self> {
        let start = all.iter().map(|interval| interval.start).reduce(f64::min)?;
        let end = all.iter().map(|interval| interval.end).reduce(f64::max)?;
        longest.sort_by(|a, b| a.interval.start.total_cmp(&b.interval.start));
        let duration_seconds = (end - start).max(MIN_SECONDS);
        let mut timeline = Self { start, duration_seconds, action_count: all.len(), concurrency: Vec::new(), longest };
        timeline.concurrency = timeline.mean_running(all);
        Some(timeline)
    }

    /// Where a time lies on the timeline, from 0 to 1.
    pub fn position(&self, time: f64) -> f64 {
        ((time - self.start) / self.duration_seconds).clamp(0.0, 1.0)
    }

    /// The highest concurrency of any step, and at least 1.
    pub fn peak_concurrency(&self) -> f64 {
        self.concurrency.iter().copied().fold(1.0, f64::max)
    }

    fn mean_running(&self, intervals: &[Interval]) -> Vec<f64> {
        // By how much each step's mean differs from that of the step before. An action that begins or ends within a
        // step changes that step by a part, and the next step by the rest.
        let mut differences = [0.0; Self::STEPS + 2];
        for interval in intervals {
            for (time, change) in [(interval.start, 1.0), (interval.end, -1.0)] {
                let step = self.position(time) * Self::STEPS as f64;
                differences[step as usize] += change * (1.0 - step.fract());
                differences[step as usize + 1] += change * step.fract();
            }
        }
        let mut means = Vec::with_capacity(Self::STEPS);
        let mut running = 0.0;
        for difference in &differences[..Self::STEPS] {
            running += difference;
            means.push(running);
        }
        means
    }
}

impl Insight {
    /// The timeline of a build's remote executions or, if it has none, of the actions that ran on its client. `None` if
    /// no action is known to have run.
    pub async fn timeline(&self, build: &Build) -> Result<Option<Timeline>, Error> {
        if build.executions > 0 {
            let id = build.id.clone();
            return self.read_sql(move |connection| timeline_of_executions(connection, &id)).await;
        }
        let local = self.collect_lookups(build, LocalRuns::default(), LocalRuns::add).await?;
        Ok(Timeline::new(&local.intervals, local.longest.into_values().collect()))
    }
}

/// What the index of the table `actions` has of an execution.
struct ExecutionTime {
    sequence: i64,
    end: f64,
    seconds: f64,
}

impl ExecutionTime {
    fn interval(&self) -> Interval {
        Interval { start: self.end - self.seconds, end: self.end }
    }
}

fn timeline_of_executions(connection: &Connection, id: &str) -> rusqlite::Result<Option<Timeline>> {
    let mut read_times = connection.prepare(
        "SELECT sequence, unixepoch(completed_at, 'subsec'), duration_seconds FROM actions
         WHERE invocation_id = ? AND duration_seconds IS NOT NULL",
    )?;
    // The columns are read by position, since there may be 100,000 rows and a name is looked up for each.
    let times = read_times
        .query_map([id], |row| Ok(ExecutionTime { sequence: row.get(0)?, end: row.get(1)?, seconds: row.get(2)? }))?;
    let mut times = times.collect::<Result<Vec<_>, _>>()?;
    if times.len() > MAX_NAMED_ACTIONS {
        times.select_nth_unstable_by(MAX_NAMED_ACTIONS, |a, b| b.seconds.total_cmp(&a.seconds));
    }

    let mut read_action = connection.prepare(
        "SELECT id, concat_ws(' ', mnemonic, target) AS name, exit_code IS NOT 0 OR status != 'OK' AS has_failed
         FROM actions WHERE sequence = ?",
    )?;
    let mut longest = Vec::new();
    for time in times.iter().take(MAX_NAMED_ACTIONS) {
        longest.push(read_action.query_row([time.sequence], |row| {
            Ok(TimedAction {
                interval: time.interval(),
                name: row.get("name")?,
                has_failed: row.get("has_failed")?,
                action: ActionRef::Executed(row.get("id")?),
            })
        })?);
    }
    let intervals: Vec<_> = times.iter().map(ExecutionTime::interval).collect();
    Ok(Timeline::new(&intervals, longest))
}

/// Finds the actions that ran on the client. Each did so between its miss and the storing of its result.
#[derive(Default)]
struct LocalRuns {
    /// When each action missed, by the start of its hash.
    missed_at_ms: HashMap<[u8; 16], u64>,
    intervals: Vec<Interval>,
    /// The longest so far, with the shortest of them first.
    longest: BTreeMap<Rank, TimedAction>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    duration_ms: u64,
    /// It keeps actions of the same duration apart.
    number: usize,
}

impl LocalRuns {
    fn add(&mut self, batch: &Traffic, lookup: &Lookup<'_>) {
        let key = lookup.hash.first_chunk().copied().unwrap_or_default();
        let time_ms = batch.began_ms + lookup.after_ms;
        if lookup.outcome == Outcome::Miss {
            self.missed_at_ms.insert(key, time_ms);
            return;
        }
        let Some(start_ms) = self.missed_at_ms.remove(&key) else { return };
        if lookup.outcome != Outcome::Stored {
            return;
        }
        let interval = Interval { start: start_ms as f64 / 1e3, end: time_ms as f64 / 1e3 };
        self.intervals.push(interval);

        let duration_ms = time_ms.saturating_sub(start_ms);
        if self.longest.len() == MAX_NAMED_ACTIONS {
            if self.longest.keys().next().is_some_and(|shortest| duration_ms <= shortest.duration_ms) {
                return;
            }
            self.longest.pop_first();
        }
        let stored = CacheLookup::new(batch, lookup);
        let name = format!("{} {}", stored.mnemonic, stored.target);
        let action = TimedAction { interval, name, has_failed: false, action: ActionRef::Local(stored) };
        self.longest.insert(Rank { duration_ms, number: self.intervals.len() }, action);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_step_has_the_mean_number_of_running_actions() {
        // One second for each step.
        let intervals = [Interval { start: 1000.0, end: 1250.0 }, Interval { start: 1010.5, end: 1012.25 }];
        let timeline = Timeline::new(&intervals, Vec::new()).unwrap();
        let means: Vec<_> = timeline.concurrency.iter().map(|mean| format!("{mean:.2}")).collect();
        assert_eq!(means[9..14], ["1.00", "1.50", "2.00", "1.25", "1.00"]);
        assert_eq!(means.len(), Timeline::STEPS);
        assert_eq!(timeline.peak_concurrency().round(), 2.0);
        assert_eq!(timeline.duration_seconds, 250.0);
    }

    #[test]
    fn a_timeline_needs_an_action_but_no_duration() {
        assert!(Timeline::new(&[], Vec::new()).is_none());
        let instant = Timeline::new(&[Interval { start: 5.0, end: 5.0 }], Vec::new()).unwrap();
        assert_eq!(instant.position(5.0), 0.0);
        assert_eq!(instant.peak_concurrency(), 1.0);
    }
}

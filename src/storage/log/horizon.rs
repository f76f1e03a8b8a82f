//! The time from which ages are counted. What retention removes is gone for good, so a clock that has leapt is believed
//! only once it has kept to its new time for a while.

use super::database::{Log, settings};
use super::error::Error;
use super::stored::Stored;
use crate::base::clock::Clock;
use crate::base::time::{DAY, timestamp};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;

/// A step of the clock that is this long, or longer, is a leap.
const MIN_LEAP: Duration = Duration::from_hours(7 * 24);
/// How long the clock must keep to its new time. Only the time that the daemon runs counts.
const PROBATION: Duration = DAY;
const SAVING_PERIOD: Duration = Duration::from_mins(10);

/// A leap that is not believed yet.
pub struct Doubt {
    /// The time that it would be without the leap.
    pub believed: Duration,
    pub warning: String,
}

/// What a [`Horizon`] keeps over a restart.
#[derive(Serialize, Deserialize)]
struct Belief {
    /// The time that we last believed, and all that has passed for certain since.
    time: Duration,
    /// How long the clock has disagreed with `time`.
    doubted_for: Duration,
}

impl Stored for Belief {
    const VERSION: u8 = 1;
}

pub struct Horizon {
    belief: Belief,
    /// The steady clock at the last [`Self::advance`].
    read_at: Duration,
    /// The steady clock when the belief was last saved.
    saved_at: Option<Duration>,
    pub doubt: Arc<Mutex<Option<Doubt>>>,
}

impl Horizon {
    pub fn open(log: &Log, clock: &Clock) -> Result<Self, Error> {
        let belief = log.setting(settings::HORIZON)?;
        let belief = belief.unwrap_or(Belief { time: clock.now(), doubted_for: Duration::ZERO });
        Ok(Self { belief, read_at: clock.steady(), saved_at: None, doubt: Arc::default() })
    }

    /// Reads the clock, and returns the time from which ages are counted now.
    pub fn advance(&mut self, clock: &Clock) -> Duration {
        let now = clock.now();
        let steady = clock.steady();
        let passed = steady.saturating_sub(self.read_at);
        self.read_at = steady;
        self.belief.time += passed;
        self.belief.doubted_for += passed;
        if now.abs_diff(self.belief.time) < MIN_LEAP || self.belief.doubted_for >= PROBATION {
            self.belief = Belief { time: now, doubted_for: Duration::ZERO };
        }

        let mut doubt = self.doubt.lock();
        if self.belief.time == now {
            *doubt = None;
            return now;
        }
        let warning = self.warning(now);
        if doubt.is_none() {
            tracing::warn!("{warning}");
        }
        *doubt = Some(Doubt { believed: self.belief.time, warning });
        now.min(self.belief.time)
    }

    fn warning(&self, now: Duration) -> String {
        let from = timestamp(self.belief.time.as_millis() as u64);
        let to = timestamp(now.as_millis() as u64);
        let hours = (PROBATION - self.belief.doubted_for).as_secs().div_ceil(3600);
        format!(
            "the clock has leapt from {from} to {to}, or the daemon was off that long. If the new time is wrong, \
             set the clock within {hours} h: after that, the history is removed by its age at the new time"
        )
    }

    pub fn save_if_due(&mut self, log: &Log) -> Result<(), Error> {
        if self.saved_at.is_none_or(|saved_at| saved_at + SAVING_PERIOD <= self.read_at) {
            log.save_setting(settings::HORIZON, &self.belief)?;
            self.saved_at = Some(self.read_at);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::storage::log::assert_stored_as;

    #[test]
    fn a_belief_keeps_its_bytes() {
        assert_stored_as(&Belief { time: Duration::new(1, 2), doubted_for: Duration::new(3, 4) }, "01 0102 0304");
    }
}

//! The time from which ages are counted. What retention removes is gone for good, so a clock that has leapt is believed
//! only once it has kept to its new time for a while.

use super::error::Error;
use super::records::{Log, encode, setting};
use crate::base::clock::Clock;
use crate::base::time::{DAY, timestamp};
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;

const SETTING: &str = "horizon";
const LEAP: Duration = Duration::from_hours(7 * 24);
/// Only the time that the daemon runs counts.
const PROBATION: Duration = DAY;
const SAVING_PERIOD: Duration = Duration::from_mins(10);

/// A leap that is not believed yet.
pub struct Doubt {
    /// The time that it would be without it.
    pub believed: Duration,
    pub warning: String,
}

pub struct Horizon {
    /// The time that we last believed, and all that has passed for certain since.
    believed: Duration,
    /// How long the clock has disagreed with that.
    doubted: Duration,
    /// Like the next, a reading of the steady clock.
    read_at: Duration,
    saved_at: Option<Duration>,
    pub doubt: Arc<Mutex<Option<Doubt>>>,
}

impl Horizon {
    pub fn open(log: &Log, clock: &Clock) -> Result<Self, Error> {
        let [believed, doubted] = setting(&log.database, SETTING)?.unwrap_or([clock.now(), Duration::ZERO]);
        Ok(Self { believed, doubted, read_at: clock.steady(), saved_at: None, doubt: Arc::default() })
    }

    pub fn now(&mut self, clock: &Clock) -> Duration {
        let (now, steady) = (clock.now(), clock.steady());
        let passed = steady.saturating_sub(std::mem::replace(&mut self.read_at, steady));
        (self.believed, self.doubted) = (self.believed + passed, self.doubted + passed);
        if now.abs_diff(self.believed) < LEAP || self.doubted >= PROBATION {
            (self.believed, self.doubted) = (now, Duration::ZERO);
        }
        let warning = (self.believed != now).then(|| {
            let [from, to] = [self.believed, now].map(|time| timestamp(time.as_millis() as u64));
            let hours = (PROBATION - self.doubted).as_secs().div_ceil(3600);
            format!(
                "the clock has leapt from {from} to {to}, or the daemon was off that long. If the new time is wrong, \
                 set the clock within {hours} h: after that, the history is removed by its age at the new time"
            )
        });
        let mut shown = self.doubt.lock();
        warning.iter().filter(|_| shown.is_none()).for_each(|warning| tracing::warn!("{warning}"));
        *shown = warning.map(|warning| Doubt { believed: self.believed, warning });
        now.min(self.believed)
    }

    pub fn save_if_due(&mut self, log: &Log) -> Result<(), Error> {
        if self.saved_at.is_none_or(|saved| saved + SAVING_PERIOD <= self.read_at) {
            log.database.insert(SETTING, encode(&[self.believed, self.doubted]))?;
            self.saved_at = Some(self.read_at);
        }
        Ok(())
    }
}

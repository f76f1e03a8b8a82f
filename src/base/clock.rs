//! The time of day, replaceable in tests.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

trait Source: Send + Sync {
    fn now(&self) -> Duration;
    fn steady(&self) -> Duration;
}

struct SystemSource {
    started: Instant,
}

impl Source for SystemSource {
    fn now(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn steady(&self) -> Duration {
        self.started.elapsed()
    }
}

/// The system's clock, or in a test a `ManualClock`.
#[derive(Clone)]
pub struct Clock(Arc<dyn Source>);

impl Clock {
    pub fn system() -> Self {
        Self(Arc::new(SystemSource { started: Instant::now() }))
    }

    /// The time since the Unix epoch. It may step either way.
    pub fn now(&self) -> Duration {
        self.0.now()
    }

    /// The time since this clock was made. It never steps.
    pub fn steady(&self) -> Duration {
        self.0.steady()
    }
}

/// A clock that moves only when told to.
#[cfg(test)]
#[derive(Clone)]
pub struct ManualClock(Arc<parking_lot::Mutex<ManualTimes>>);

#[cfg(test)]
struct ManualTimes {
    now: Duration,
    steady: Duration,
}

#[cfg(test)]
impl Source for ManualClock {
    fn now(&self) -> Duration {
        self.0.lock().now
    }

    fn steady(&self) -> Duration {
        self.0.lock().steady
    }
}

#[cfg(test)]
impl ManualClock {
    pub fn new() -> Self {
        let times = ManualTimes { now: Duration::from_secs(1_800_000_000), steady: Duration::ZERO };
        Self(Arc::new(parking_lot::Mutex::new(times)))
    }

    pub fn advance(&self, by: Duration) {
        let mut times = self.0.lock();
        times.now += by;
        times.steady += by;
    }

    /// Changes the time of day, although no time passes.
    pub fn set(&self, now: Duration) {
        self.0.lock().now = now;
    }

    pub fn clock(&self) -> Clock {
        Clock(Arc::new(self.clone()))
    }
}

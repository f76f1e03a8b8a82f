//! The time of day, replaceable in tests.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

trait Source: Send + Sync {
    fn now(&self) -> Duration;
    fn steady(&self) -> Duration;
}

struct System(Instant);

impl Source for System {
    fn now(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn steady(&self) -> Duration {
        self.0.elapsed()
    }
}

#[derive(Clone)]
pub struct Clock(Arc<dyn Source>);

impl Clock {
    pub fn system() -> Self {
        Self(Arc::new(System(Instant::now())))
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
pub struct ManualClock(Arc<parking_lot::Mutex<[Duration; 2]>>);

#[cfg(test)]
impl Source for ManualClock {
    fn now(&self) -> Duration {
        self.0.lock()[0]
    }

    fn steady(&self) -> Duration {
        self.0.lock()[1]
    }
}

#[cfg(test)]
impl ManualClock {
    pub fn new() -> Self {
        Self(Arc::new(parking_lot::Mutex::new([Duration::from_secs(1_800_000_000), Duration::ZERO])))
    }

    pub fn advance(&self, by: Duration) {
        self.0.lock().iter_mut().for_each(|time| *time += by);
    }

    /// Changes the time of day, although no time passes.
    pub fn set(&self, now: Duration) {
        self.0.lock()[0] = now;
    }

    pub fn clock(&self) -> Clock {
        Clock(Arc::new(self.clone()))
    }
}

//! The time of day, replaceable in tests.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

#[derive(Clone)]
pub struct Clock(Arc<dyn Fn() -> Duration + Send + Sync>);

impl Clock {
    pub fn system() -> Self {
        Self(Arc::new(|| SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()))
    }

    /// The time since the Unix epoch. It may step backwards.
    pub fn now(&self) -> Duration {
        (self.0)()
    }
}

/// A clock that moves only when told to.
#[cfg(test)]
#[derive(Clone)]
pub struct ManualClock(Arc<parking_lot::Mutex<Duration>>);

#[cfg(test)]
impl ManualClock {
    pub fn new() -> Self {
        Self(Arc::new(parking_lot::Mutex::new(Duration::from_secs(1_800_000_000))))
    }

    pub fn advance(&self, by: Duration) {
        *self.0.lock() += by;
    }

    pub fn clock(&self) -> Clock {
        let time = self.0.clone();
        Clock(Arc::new(move || *time.lock()))
    }
}

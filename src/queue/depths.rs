//! How many builds each bucket has unfinished, and how long they waited.

use super::build::Phase;
use parking_lot::Mutex;
use std::collections::BTreeMap;

/// One bucket's counts. They may be off by a change that is just being stored, even below zero.
#[derive(Clone, Copy, Default)]
pub struct Depth {
    pub waiting: i64,
    pub leased: i64,
    /// The leases that were given since the daemon's start.
    pub leases: u64,
    /// How long the builds had waited for those leases, together.
    pub waited_ms: u64,
}

impl Depth {
    fn add(&mut self, phase: Phase, builds: i64) {
        match phase {
            Phase::Free => self.waiting += builds,
            Phase::Leased(_) | Phase::Started(_) => self.leased += builds,
            Phase::Completed(_) | Phase::Deleted => {}
        }
    }
}

/// Each bucket's [`Depth`].
#[derive(Default)]
pub struct Depths(Mutex<BTreeMap<String, Depth>>);

impl Depths {
    pub fn update(&self, bucket: &str, update: impl FnOnce(&mut Depth)) {
        let mut all = self.0.lock();
        match all.get_mut(bucket) {
            Some(depth) => update(depth),
            None => update(all.entry(bucket.into()).or_default()),
        }
    }

    /// Counts a change of phase. `old` is `None` for a new build.
    pub fn count_move(&self, bucket: &str, old: Option<Phase>, new: Phase) {
        self.update(bucket, |depth| {
            if let Some(old) = old {
                depth.add(old, -1);
            }
            depth.add(new, 1);
        });
    }

    pub fn count_wait(&self, bucket: &str, waited_ms: u64) {
        self.update(bucket, |depth| {
            depth.leases += 1;
            depth.waited_ms += waited_ms;
        });
    }

    /// The buckets that have had builds.
    pub fn buckets(&self) -> Vec<String> {
        self.0.lock().keys().cloned().collect()
    }

    pub fn all(&self) -> BTreeMap<String, Depth> {
        self.0.lock().clone()
    }
}

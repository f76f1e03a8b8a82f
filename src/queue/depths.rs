//! How many builds each bucket has unfinished, and how long they waited.

use super::build::Phase;
use parking_lot::Mutex;
use std::collections::BTreeMap;

/// The counts may be off by a change that is just being stored, even below zero.
#[derive(Clone, Copy, Default)]
pub struct Depth {
    pub waiting: i64,
    pub leased: i64,
    /// Since the daemon's start.
    pub leases: u64,
    pub waited_ms: u64,
}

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

    pub fn count_move(&self, bucket: &str, old: Option<Phase>, new: Phase) {
        self.update(bucket, |depth| {
            for (phase, step) in [(old, -1), (Some(new), 1)] {
                match phase {
                    Some(Phase::Free) => depth.waiting += step,
                    Some(Phase::Leased(_) | Phase::Started(_)) => depth.leased += step,
                    _ => {}
                }
            }
        });
    }

    pub fn count_wait(&self, bucket: &str, waited_ms: u64) {
        self.update(bucket, |depth| (depth.leases, depth.waited_ms) = (depth.leases + 1, depth.waited_ms + waited_ms));
    }

    /// Those that have had builds.
    pub fn buckets(&self) -> Vec<String> {
        self.0.lock().keys().cloned().collect()
    }

    pub fn all(&self) -> BTreeMap<String, Depth> {
        self.0.lock().clone()
    }
}

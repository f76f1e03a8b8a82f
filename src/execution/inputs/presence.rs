//! Checks that all blobs of an input tree are in the cache, and skips the directories that passed a moment ago.

use super::tree::{CheckTime, InputDirectory, InputNode};
use crate::cache::{Cache, Digest};
use hashbrown::{HashMap, HashSet};
use std::time::{Duration, Instant};

/// A check renews the blobs, so it is repeated this often even if nothing has left the cache.
const RECHECK_PERIOD: Duration = Duration::from_secs(10);

/// The blobs of `tree` that are not in the cache, each once.
pub fn missing_blobs(cache: &Cache, tree: &InputDirectory) -> Vec<Digest> {
    let now = CheckTime { time: Instant::now(), cache_losses: cache.losses() };
    let mut check = PresenceCheck { cache, now, checked: HashMap::new(), missing: Vec::new() };
    check.check_directory(tree);
    let mut seen = HashSet::new();
    check.missing.retain(|digest| seen.insert(*digest));
    check.missing
}

struct PresenceCheck<'a> {
    cache: &'a Cache,
    now: CheckTime,
    /// The directories that this check has been through, each with whether it was whole.
    checked: HashMap<Digest, bool>,
    missing: Vec<Digest>,
}

impl PresenceCheck<'_> {
    /// Returns whether the directory and all below it are there.
    fn check_directory(&mut self, directory: &InputDirectory) -> bool {
        let last_whole = *directory.last_whole.lock();
        if last_whole.is_some_and(|then| self.still_holds(then)) {
            return true;
        }
        if let Some(&is_whole) = self.checked.get(&directory.digest) {
            return is_whole;
        }
        let mut is_whole = self.check_blob(directory.digest) && !directory.is_placeholder();
        for entry in &directory.entries {
            is_whole &= match &entry.node {
                InputNode::File(file) => self.check_blob(file.digest),
                InputNode::Link(_) => true,
                InputNode::Directory(child) => self.check_directory(child),
            };
        }
        *directory.last_whole.lock() = is_whole.then_some(self.now);
        self.checked.insert(directory.digest, is_whole);
        is_whole
    }

    /// Whether a check that passed `then` need not be repeated.
    fn still_holds(&self, then: CheckTime) -> bool {
        then.cache_losses == self.now.cache_losses && then.time + RECHECK_PERIOD > self.now.time
    }

    /// Returns whether the blob is there.
    fn check_blob(&mut self, digest: Digest) -> bool {
        let is_present = self.cache.contains(&digest);
        if !is_present {
            self.missing.push(digest);
        }
        is_present
    }
}

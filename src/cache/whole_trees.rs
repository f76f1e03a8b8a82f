//! Remembers for a short while which native trees were found whole, so that each call need not walk them again.

use crate::base::git;
use hashbrown::HashSet;
use parking_lot::Mutex;
use std::time::{Duration, Instant};

/// A check renews the blobs, so it is repeated this often even if nothing has left the cache.
const MAX_AGE: Duration = Duration::from_secs(10);
const MAX_TREES: usize = 100_000;

/// The native trees that are known to be whole. Each method is given the cache's count of losses: once that has
/// changed, any tree may have a gap.
#[derive(Default)]
pub struct WholeTrees {
    known: Mutex<Option<KnownTrees>>,
}

/// The trees that were found whole since a time, during which the cache's losses have stayed at one count.
struct KnownTrees {
    since: Instant,
    losses: u64,
    trees: HashSet<git::Id>,
}

impl WholeTrees {
    pub fn contains(&self, losses: u64, tree: &git::Id) -> bool {
        current_trees(&mut self.known.lock(), losses).contains(tree)
    }

    pub fn add(&self, losses: u64, trees: HashSet<git::Id>) {
        current_trees(&mut self.known.lock(), losses).extend(trees);
    }
}

/// The trees that still count as whole. If what is known is outdated, it begins anew.
fn current_trees(known: &mut Option<KnownTrees>, losses: u64) -> &mut HashSet<git::Id> {
    let is_outdated =
        |known: &KnownTrees| known.losses != losses || known.since.elapsed() > MAX_AGE || known.trees.len() > MAX_TREES;
    if known.as_ref().is_some_and(is_outdated) {
        *known = None;
    }
    let known = known.get_or_insert_with(|| KnownTrees { since: Instant::now(), losses, trees: HashSet::new() });
    &mut known.trees
}

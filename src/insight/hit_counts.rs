//! The hit rate, computed in one way for all who show it.

/// How a number of cache lookups ended.
#[derive(Clone, Copy)]
pub struct HitCounts {
    pub hits: u64,
    pub misses: u64,
}

impl HitCounts {
    pub fn lookups(self) -> u64 {
        self.hits + self.misses
    }

    /// The hit rate, or `None` without lookups. It is rounded down, so that 100 means that nothing missed.
    pub fn percent(self) -> Option<u64> {
        (self.hits * 100).checked_div(self.lookups())
    }
}

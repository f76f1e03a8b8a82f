//! What the log is opened with.

use std::time::Duration;

/// Is told how many events are done, and of how many.
pub type OnProgress<'a> = &'a dyn Fn(u64, u64);

pub struct Options {
    pub retention: Retention,
    /// The names of those who must see every counted record; see [`super::Follower`].
    pub followers: Vec<String>,
    pub rebuild_indices: bool,
}

/// The limits beyond which the oldest records are removed.
#[derive(Clone, Copy)]
pub struct Retention {
    pub max_age: Duration,
    pub max_counted: u64,
    pub max_size: u64,
}

//! What is said of a miss.

use super::key::Key;

/// What a user can do to have Bazel tell more.
pub const ASK_FOR_LOG: &str = "Bazel's --execution_log_compact_file=FILE with --bes_backend";

/// Stands between the reasons of a miss in its row.
pub const REASON_SEPARATOR: &str = "\0";

/// The kind of a miss. The numbers are stored, and give the order of a report.
#[derive(Clone, Copy, PartialEq)]
pub enum Cause {
    Changed = 0,
    Evicted = 1,
    Purged = 2,
    Uncacheable = 3,
    NeverBuilt = 4,
    /// Nothing has told yet what the action was.
    Unknown = 5,
}

impl Cause {
    pub fn from_stored(number: u8) -> Self {
        match number {
            0 => Self::Changed,
            1 => Self::Evicted,
            2 => Self::Purged,
            3 => Self::Uncacheable,
            4 => Self::NeverBuilt,
            _ => Self::Unknown,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Changed => "changed",
            Self::Evicted => "evicted",
            Self::Purged => "purged",
            Self::Uncacheable => "uncacheable",
            Self::NeverBuilt => "never built",
            Self::Unknown => "unknown",
        }
    }
}

/// The earlier action that a miss is compared with.
pub struct PreviousAction {
    pub key: Key,
    pub invocation: String,
}

pub struct Verdict {
    pub cause: Cause,
    pub reasons: Vec<String>,
    pub previous: Option<PreviousAction>,
    /// The number of the miss that this one only follows from, or 0 if it has a cause of its own.
    pub follows: i64,
}

impl Verdict {
    /// A verdict that needed no comparison.
    pub fn new(cause: Cause, reason: impl Into<String>) -> Self {
        Self { cause, reasons: vec![reason.into()], previous: None, follows: 0 }
    }
}

//! Whether an open log is serving, and how calls wait for one that is not.

use super::error::Error;

/// What an open log can do at present. [`super::Store`] and [`super::Log`] stay the same handles through all of these.
#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    Ready,
    /// The log is being mended, for this reason. A call waits for a bounded time, and then gets [`Error::Unavailable`].
    #[allow(dead_code)]
    Rebuilding(String),
    /// Mending has failed for this reason, and is tried again from time to time. Calls get [`Error::Unavailable`].
    Broken(String),
}

impl Condition {
    /// The error for a call that needs the log. `None` while the log is ready.
    pub fn error(&self) -> Option<Error> {
        match self {
            Self::Ready => None,
            Self::Rebuilding(reason) => Some(Error::Unavailable(format!("it is being rebuilt, because {reason}"))),
            Self::Broken(reason) => Some(Error::Unavailable(reason.clone())),
        }
    }
}

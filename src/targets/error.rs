//! Why a call about targets or sources failed.

use crate::cache;
use crate::storage::log;

/// An error can be cloned, because each of the requests that share a build gets it.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The request is wrong, and would be again.
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    MalformedKey(String),
    #[error("{0} is not in the git store, the repositories of the setting just.repositories, or the CAS")]
    Unknown(String),
    /// Something that the call needs is lacking here. A client that has the sources then builds the target itself.
    #[error("{0}")]
    Unmet(String),
    #[error("cannot unpack the archive: {0}")]
    Unpack(String),
    #[error("cannot resolve the link {0}")]
    Resolve(String),
    #[error("cannot put it in the CAS: {0}")]
    Sync(String),
    #[error("it takes more than half of the setting just.max_size")]
    StoreFull,
    /// A transient failure: another attempt may work.
    #[error("{0}")]
    Unavailable(String),
    #[error("{0}")]
    Failed(String),
}

impl Error {
    pub(super) fn stopping() -> Self {
        Self::Unavailable("the daemon is stopping".into())
    }
}

impl From<&cache::Error> for Error {
    fn from(error: &cache::Error) -> Self {
        match error {
            cache::Error::Invalid(why) => Self::Invalid(why.clone()),
            _ if error.is_absent() => Self::Unmet(error.to_string()),
            _ => Self::Unavailable(error.to_string()),
        }
    }
}

impl From<cache::Error> for Error {
    fn from(error: cache::Error) -> Self {
        (&error).into()
    }
}

impl From<log::Error> for Error {
    fn from(error: log::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

/// An I/O error is not `Failed`, on which even a client that could build the target itself gives up.
impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Unavailable(error.to_string())
    }
}

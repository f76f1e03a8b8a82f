//! The errors of data builds, in the daemon and in the process that runs a request.

use crate::base::connection::is_transient;
use crate::storage::log;
use crate::storage::sql;
use uuid::Uuid;

/// How many claims a daemon holds, on requests and partitions together.
pub const MAX_CLAIMS: usize = 500_000;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("the log has no request {0}")]
    NoRequest(Uuid),
    #[error("another process is running the request {0}")]
    Busy(Uuid),
    #[error("the claim of the request {0} has expired, so it counts as failed")]
    Expired(Uuid),
    #[error("there are {MAX_CLAIMS} claims on requests and partitions, which is the limit")]
    TooManyClaims,
    /// The graph is wrong, or one of its programs has failed. The request ends as failed, with this message.
    #[error("{0}")]
    Failed(String),
    #[error("cancelled")]
    Cancelled,
    #[error("{}", .0.message())]
    Daemon(tonic::Status),
    #[error(transparent)]
    Sql(#[from] sql::Error),
    #[error(transparent)]
    Store(#[from] log::Error),
}

impl Error {
    /// Whether the same call to the log may succeed if it is made again.
    pub fn is_transient(&self) -> bool {
        match self {
            Self::Daemon(status) => is_transient(status),
            Self::Sql(error) => error.is_transient(),
            _ => false,
        }
    }
}

impl From<tonic::Status> for Error {
    fn from(status: tonic::Status) -> Self {
        Self::Daemon(status)
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Store(error.into())
    }
}

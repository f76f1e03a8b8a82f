//! What can go wrong in a call to the queue.

use crate::proto::buildyard::QueueError;
use crate::storage::log;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("there is no build {0}")]
    NotFound(i64),
    #[error("build {0} is leased, started or completed")]
    CannotLease(i64),
    #[error("build {0} is not leased with this key")]
    LeaseExpired(i64),
    #[error("build {0} is completed")]
    Completed(i64),
    #[error("{0}")]
    Forbidden(String),
    #[error("there is no bucket {0:?}")]
    NoBucket(String),
    #[error(transparent)]
    Refused(#[from] crate::access::Refusal),
    #[error(transparent)]
    Store(#[from] log::Error),
}

impl Error {
    /// Buildbucket's name for this error, if it has one.
    pub fn reason(&self) -> Option<&'static str> {
        Some(match self {
            Self::Invalid(_) => "INVALID_INPUT",
            Self::NotFound(_) => "BUILD_NOT_FOUND",
            Self::CannotLease(_) => "CANNOT_LEASE_BUILD",
            Self::LeaseExpired(_) => "LEASE_EXPIRED",
            Self::Completed(_) => "BUILD_IS_COMPLETED",
            Self::Forbidden(_) | Self::Refused(_) | Self::NoBucket(_) | Self::Store(_) => return None,
        })
    }

    /// This error for an item of a batch, which has no status of its own.
    pub fn to_item(&self) -> QueueError {
        let unnamed = match self {
            Self::Forbidden(_) | Self::Refused(_) => "PERMISSION_DENIED",
            _ => "INTERNAL",
        };
        QueueError { reason: self.reason().unwrap_or(unnamed).into(), message: self.to_string() }
    }
}

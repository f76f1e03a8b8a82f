//! The ways in which a call to another cache fails, sorted by what the caller should do about them.

use crate::base::http_client::root_cause;
use crate::base::text::printable;
use crate::cache::{self, Digest};
use crate::proto::code_name;
use std::sync::Arc;
use tonic::{Code, Status};

/// The most bytes of another server's message that are repeated.
const MAX_MESSAGE_LENGTH: usize = 500;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The server cannot be reached, or has failed. Another attempt may work.
    #[error("{0}")]
    Down(String),
    /// The server refuses our credentials. What it said is left out, since that may repeat them.
    #[error("it refuses our credentials ({0})")]
    Denied(&'static str),
    /// The server has no room, or we are over a quota.
    #[error("{0}")]
    Full(String),
    /// The server refuses this request, and would do so again.
    #[error("{0}")]
    Refused(String),
    /// Our own cache has failed.
    #[error(transparent)]
    Own(Arc<cache::Error>),
}

impl From<cache::Error> for Error {
    fn from(error: cache::Error) -> Self {
        Self::Own(error.into())
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        use Code::*;
        let message = match std::error::Error::source(&status) {
            Some(source) => root_cause(source),
            None => status.message().into(),
        };
        let why = printable(&message[..message.floor_char_boundary(MAX_MESSAGE_LENGTH)]);
        match status.code() {
            Unauthenticated | PermissionDenied => Self::Denied(code_name(status.code() as i32)),
            InvalidArgument | FailedPrecondition | OutOfRange | Unimplemented | NotFound | AlreadyExists => {
                Self::Refused(why.into())
            }
            ResourceExhausted => Self::Full(why.into()),
            _ => Self::Down(why.into()),
        }
    }
}

/// A blob that was not uploaded, because the server refuses it or because we no longer have it.
pub struct FailedBlob {
    pub digest: Digest,
    pub why: String,
}

impl FailedBlob {
    /// Sorts the failure of one blob's upload. One that concerns other blobs too stays an error.
    pub(super) fn from_error(digest: Digest, error: Error) -> Result<Self, Error> {
        match error {
            Error::Refused(why) => Ok(Self { digest, why }),
            Error::Own(error) if error.is_absent() => Ok(Self { digest, why: error.to_string() }),
            error => Err(error),
        }
    }
}

//! Why an execution, or a call about one, failed.

use crate::base::files::is_disk_full;
use crate::cache::{self, Digest};
use crate::proto::rpc::{self, precondition_failure::Violation};
use crate::proto::{self, reapi};
use crate::storage::{blobs, log};
use prost::Message;
use tonic::Code;

/// How many missing blobs a status lists. This many fit in the 4 MiB that clients accept, with the longest hashes.
const MAX_LISTED_BLOBS: usize = 25_000;

/// Unlike the errors of other domains, these also travel inside replies, so each knows its status.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The request is wrong, and would be again.
    #[error("{0}")]
    Invalid(String),
    /// The action needs these blobs, which are not in the cache.
    #[error("{}", describe_missing(.0))]
    Missing(Vec<Digest>),
    /// Something must be put right before the request can work.
    #[error("{0}")]
    Unmet(String),
    /// A limit is reached, or the disk is full.
    #[error("{0}")]
    Exhausted(String),
    /// The fault is ours or the machine's. Another attempt may work.
    #[error("{0}")]
    Failed(String),
    /// The event log is not serving at present.
    #[error("{0}")]
    Unavailable(String),
    #[error("the daemon is stopping")]
    Stopping,
}

fn describe_missing(blobs: &[Digest]) -> String {
    let first = blobs.first().map(Digest::to_string).unwrap_or_default();
    match blobs.len() {
        1 => format!("the action needs blob {first}, which is not in the cache; upload it"),
        count => format!("the action needs {count} blobs that are not in the cache, such as {first}; upload them"),
    }
}

/// The detail of a status from which clients learn what to upload.
fn missing_blobs_detail(blobs: &[Digest]) -> prost_types::Any {
    let mut violations = Vec::new();
    for blob in blobs.iter().take(MAX_LISTED_BLOBS) {
        violations.push(Violation { r#type: "MISSING".into(), subject: format!("blobs/{blob}"), ..Default::default() });
    }
    proto::any("google.rpc.PreconditionFailure", rpc::PreconditionFailure { violations }.encode_to_vec())
}

impl Error {
    pub fn to_status(&self) -> rpc::Status {
        let code = match self {
            Self::Invalid(_) => Code::InvalidArgument,
            Self::Missing(_) | Self::Unmet(_) => Code::FailedPrecondition,
            Self::Exhausted(_) => Code::ResourceExhausted,
            Self::Failed(_) => Code::Internal,
            Self::Unavailable(_) | Self::Stopping => Code::Unavailable,
        };
        let mut status = proto::status(code, self.to_string());
        if let Self::Missing(blobs) = self {
            status.details.push(missing_blobs_detail(blobs));
        }
        status
    }

    /// The response of an execution that ended with this error and no result.
    pub fn to_response(&self) -> reapi::ExecuteResponse {
        reapi::ExecuteResponse { status: Some(self.to_status()), ..Default::default() }
    }

    /// The error for a failure to read `blob`.
    pub fn reading(blob: Digest, error: cache::Error) -> Self {
        if error.is_absent() { Self::Missing(vec![blob]) } else { error.into() }
    }
}

impl From<&cache::Error> for Error {
    fn from(error: &cache::Error) -> Self {
        match error {
            cache::Error::Invalid(why) => Self::Invalid(why.clone()),
            cache::Error::TooLarge(_) | cache::Error::Store(blobs::Error::DiskFull(_) | blobs::Error::CacheFull(_)) => {
                Self::Exhausted(error.to_string())
            }
            _ => Self::Failed(error.to_string()),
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
        match error {
            log::Error::DiskFull(_) => Self::Exhausted(error.to_string()),
            log::Error::Unavailable(_) => Self::Unavailable(error.to_string()),
            log::Error::Closed => Self::Stopping,
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        if is_disk_full(&error) { Self::Exhausted(error.to_string()) } else { Self::Failed(error.to_string()) }
    }
}

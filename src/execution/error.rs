use crate::base::files::is_disk_full;
use crate::cache::{self, Digest};
use crate::proto;
use crate::proto::rpc::{self, precondition_failure::Violation};
use crate::storage::blobs;
use crate::storage::log;
use prost::Message;
use tonic::Code;

/// This many violations fit in the 4 MiB that clients accept, with the longest hashes.
const MOST_LISTED: usize = 25_000;

/// Unlike the errors of other domains, these also travel inside replies, so each knows its status.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The request is wrong, and would be again.
    #[error("{0}")]
    Invalid(String),
    #[error("{}", describe_missing(.0))]
    Missing(Vec<Digest>),
    /// Something must be put right before it can work.
    #[error("{0}")]
    Unmet(String),
    #[error("{0}")]
    Exhausted(String),
    /// Our fault or the machine's. Another attempt may work.
    #[error("{0}")]
    Failed(String),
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

impl Error {
    pub fn to_status(&self) -> rpc::Status {
        let code = match self {
            Self::Invalid(_) => Code::InvalidArgument,
            Self::Missing(_) | Self::Unmet(_) => Code::FailedPrecondition,
            Self::Exhausted(_) => Code::ResourceExhausted,
            Self::Failed(_) => Code::Internal,
            Self::Stopping => Code::Unavailable,
        };
        let mut status = proto::status(code, self.to_string());
        if let Self::Missing(blobs) = self {
            let violation =
                |blob| Violation { r#type: "MISSING".into(), subject: format!("blobs/{blob}"), ..Default::default() };
            let failure =
                rpc::PreconditionFailure { violations: blobs.iter().take(MOST_LISTED).map(violation).collect() };
            status.details.push(proto::any("google.rpc.PreconditionFailure", failure.encode_to_vec()));
        }
        status
    }

    /// For a failure to read `blob`.
    pub fn reading(blob: Digest, error: cache::Error) -> Self {
        if error.is_absent() { Self::Missing(vec![blob]) } else { error.into() }
    }
}

impl From<&cache::Error> for Error {
    fn from(error: &cache::Error) -> Self {
        use cache::Error::*;
        match error {
            Invalid(why) => Self::Invalid(why.clone()),
            TooLarge(_) | Store(blobs::Error::DiskFull(_) | blobs::Error::CacheFull(_)) => {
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

//! The one place where errors become gRPC statuses.

use crate::api::body::Interrupted;
use crate::proto::rpc;
use crate::{blobs, cache};
use tonic::{Code, Status};

fn cache_code(error: &cache::Error) -> Code {
    use cache::Error::*;
    match error {
        Invalid(_) | TooLarge(_) | Store(blobs::Error::KeyTooLong(_)) => Code::InvalidArgument,
        // Damaged data is gone by now, and NOT_FOUND is what makes a client build it again.
        NotFound(_) | Store(blobs::Error::Damaged) => Code::NotFound,
        OutOfRange { .. } => Code::OutOfRange,
        NoRoomForChunks | Store(blobs::Error::DiskFull(_) | blobs::Error::CacheFull(_)) => Code::ResourceExhausted,
        Overtaken(_) => Code::Aborted,
        Busy(_) => Code::Unavailable,
        Store(blobs::Error::Io(_)) => Code::Internal,
    }
}

impl From<cache::Error> for Status {
    fn from(error: cache::Error) -> Self {
        Self::new(cache_code(&error), error.to_string())
    }
}

impl From<Interrupted> for Status {
    fn from(error: Interrupted) -> Self {
        let code = if matches!(error, Interrupted::Stalled) { Code::DeadlineExceeded } else { Code::Cancelled };
        Self::new(code, error.to_string())
    }
}

/// The outcome of one item in a batch. Clients expect it to be set for a success too.
pub fn item_status(error: Option<&cache::Error>) -> Option<rpc::Status> {
    let status = |error: &cache::Error| rpc::Status {
        code: cache_code(error) as i32,
        message: error.to_string(),
        details: Vec::new(),
    };
    Some(error.map(status).unwrap_or_default())
}

pub fn name(code: Code) -> &'static str {
    const NAMES: [&str; 17] = [
        "OK",
        "CANCELLED",
        "UNKNOWN",
        "INVALID_ARGUMENT",
        "DEADLINE_EXCEEDED",
        "NOT_FOUND",
        "ALREADY_EXISTS",
        "PERMISSION_DENIED",
        "RESOURCE_EXHAUSTED",
        "FAILED_PRECONDITION",
        "ABORTED",
        "OUT_OF_RANGE",
        "UNIMPLEMENTED",
        "INTERNAL",
        "UNAVAILABLE",
        "DATA_LOSS",
        "UNAUTHENTICATED",
    ];
    NAMES[code as usize]
}

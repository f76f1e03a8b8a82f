//! The one place where errors become gRPC statuses.

use crate::access;
use crate::api::body::Interrupted;
use crate::cache;
use crate::cache::assets;
use crate::execution;
use crate::history;
use crate::insight::{self, build_events};
use crate::partitions;
use crate::proto::rpc;
use crate::queue;
use crate::storage::blobs;
use crate::storage::log;
use crate::storage::sql;
use crate::targets;
use prost::Message;
use tonic::{Code, Status};

fn cache_code(error: &cache::Error) -> Code {
    use cache::Error::*;
    match error {
        Invalid(_) | TooLarge(_) | Store(blobs::Error::KeyTooLong(_)) => Code::InvalidArgument,
        // Damaged data is gone by now, and NOT_FOUND is what makes a client build it again.
        NotFound(_) | Store(blobs::Error::Damaged) => Code::NotFound,
        Incomplete(_) => Code::FailedPrecondition,
        OutOfRange { .. } => Code::OutOfRange,
        NoRoomForChunks | BatchFull | Store(blobs::Error::DiskFull(_) | blobs::Error::CacheFull(_)) => {
            Code::ResourceExhausted
        }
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

fn store_code(error: &log::Error) -> Code {
    use log::Error::*;
    match error {
        DiskFull(_) => Code::ResourceExhausted,
        Unavailable(_) | Closed => Code::Unavailable,
        Damaged(_) | Backup(_) => Code::DataLoss,
        Database(_) | Io(_) | TooLarge(_) => Code::Internal,
    }
}

impl From<log::Error> for Status {
    fn from(error: log::Error) -> Self {
        Self::new(store_code(&error), error.to_string())
    }
}

impl From<cache::PurgeError> for Status {
    fn from(error: cache::PurgeError) -> Self {
        match error {
            cache::PurgeError::Cache(error) => error.into(),
            cache::PurgeError::Log(error) => {
                let cause = Self::from(error);
                let consequence = "the results are removed here, but the upstream may bring them back";
                Self::new(cause.code(), format!("{consequence}: {}", cause.message()))
            }
        }
    }
}

impl From<access::tokens::Error> for Status {
    fn from(error: access::tokens::Error) -> Self {
        use access::tokens::Error::*;
        let code = match &error {
            Invalid(_) => Code::InvalidArgument,
            Exists(_) => Code::AlreadyExists,
            NotFound(_) => Code::NotFound,
            TooMany => Code::ResourceExhausted,
            Store(error) => store_code(error),
        };
        Self::new(code, error.to_string())
    }
}

fn sql_code(error: &sql::Error) -> Code {
    use sql::Error::*;
    match error {
        Invalid(_) => Code::InvalidArgument,
        TooLarge(_) => Code::ResourceExhausted,
        TooSlow(_) => Code::DeadlineExceeded,
        Sqlite(_) | Postgres { .. } => Code::Internal,
    }
}

impl From<partitions::Error> for Status {
    fn from(error: partitions::Error) -> Self {
        use partitions::Error::*;
        let code = match &error {
            Invalid(_) | Failed(_) => Code::InvalidArgument,
            NoRequest(_) => Code::NotFound,
            Busy(_) | Expired(_) | Cancelled => Code::Aborted,
            TooManyClaims => Code::ResourceExhausted,
            Daemon(status) => status.code(),
            Sql(error) => sql_code(error),
            Store(error) => store_code(error),
        };
        Self::new(code, error.to_string())
    }
}

fn history_code(error: &history::Error) -> Code {
    use history::Error::*;
    match error {
        Invalid(_) => Code::InvalidArgument,
        OutOfRange(_) => Code::OutOfRange,
        NotFound(_) => Code::NotFound,
        TooLarge(_) => Code::ResourceExhausted,
        Sql(error) => sql_code(error),
        Store(error) => store_code(error),
    }
}

impl From<history::Error> for Status {
    fn from(error: history::Error) -> Self {
        Self::new(history_code(&error), error.to_string())
    }
}

impl From<insight::Error> for Status {
    fn from(error: insight::Error) -> Self {
        use insight::Error::*;
        let code = match &error {
            NoBuild(_) | NoAction(_) | NoBlob(_) => Code::NotFound,
            Cache(error) => cache_code(error),
            History(error) => history_code(error),
        };
        Self::new(code, error.to_string())
    }
}

impl From<insight::sql::Error> for Status {
    fn from(error: insight::sql::Error) -> Self {
        use insight::sql::Error::*;
        match error {
            QueueNotReadable => Self::permission_denied(error.to_string()),
            History(error) => error.into(),
            Partitions(error) => error.into(),
        }
    }
}

impl From<execution::Error> for Status {
    fn from(error: execution::Error) -> Self {
        let status = error.to_status();
        let details = if status.details.is_empty() { Vec::new() } else { status.encode_to_vec() };
        Self::with_details(status.code.into(), status.message, details.into())
    }
}

impl From<queue::Error> for Status {
    fn from(error: queue::Error) -> Self {
        use queue::Error::*;
        let code = match &error {
            Refused(refusal) => return refusal.clone().into(),
            Invalid(_) => Code::InvalidArgument,
            NotFound(_) | NoBucket(_) => Code::NotFound,
            CannotLease(_) | LeaseExpired(_) | Completed(_) => Code::FailedPrecondition,
            Forbidden(_) => Code::PermissionDenied,
            Store(error) => store_code(error),
        };
        match error.reason() {
            Some(reason) => Self::new(code, format!("{reason}: {error}")),
            None => Self::new(code, error.to_string()),
        }
    }
}

impl From<assets::Error> for Status {
    fn from(error: assets::Error) -> Self {
        use assets::Error::*;
        let code = match &error {
            Invalid(_) => Code::InvalidArgument,
            Cache(error) => cache_code(error),
            NotFound(_) => Code::NotFound,
            Denied(_) => Code::PermissionDenied,
            Failed(_) => Code::Aborted,
            TooMuch(_) => Code::ResourceExhausted,
            Late(_) => Code::DeadlineExceeded,
        };
        Self::new(code, error.to_string())
    }
}

impl From<build_events::Error> for Status {
    fn from(error: build_events::Error) -> Self {
        use build_events::Error::*;
        let code = match &error {
            WrongInvocation => Code::InvalidArgument,
            NotOwn(_) => Code::PermissionDenied,
            TooMany => Code::ResourceExhausted,
            Store(error) => store_code(error),
        };
        Self::new(code, error.to_string())
    }
}

impl From<targets::Error> for Status {
    fn from(error: targets::Error) -> Self {
        use targets::Error::*;
        let code = match &error {
            Invalid(_) | Unpack(_) | Resolve(_) => Code::InvalidArgument,
            MalformedKey(_) => Code::NotFound,
            Unknown(_) | Unmet(_) | Sync(_) | StoreFull => Code::FailedPrecondition,
            Unavailable(_) => Code::Unavailable,
            Failed(_) => Code::Internal,
        };
        Self::new(code, error.to_string())
    }
}

impl From<access::Refusal> for Status {
    fn from(refusal: access::Refusal) -> Self {
        let code = match refusal {
            access::Refusal::Changed => Code::Unavailable,
            _ if refusal.is_unauthenticated() => Code::Unauthenticated,
            _ => Code::PermissionDenied,
        };
        Self::new(code, refusal.to_string())
    }
}

impl From<Interrupted> for Status {
    fn from(error: Interrupted) -> Self {
        let code = match error {
            Interrupted::Stalled => Code::DeadlineExceeded,
            Interrupted::Broken(_) => Code::Cancelled,
        };
        Self::new(code, error.to_string())
    }
}

/// Makes the statuses for the items of one batch.
#[derive(Default)]
pub struct ItemStatuses {
    failures: usize,
}

impl ItemStatuses {
    /// Later failures get their code alone, so that the reply stays within the client's limit on messages.
    const MAX_EXPLAINED_FAILURES: usize = 200;

    /// The status of an item that has failed with `error`, or has succeeded. Clients expect one for a success too.
    pub fn for_outcome(&mut self, error: Option<&cache::Error>) -> rpc::Status {
        let Some(error) = error else { return rpc::Status::default() };
        self.failures += 1;
        let message = if self.failures <= Self::MAX_EXPLAINED_FAILURES { error.to_string() } else { String::new() };
        rpc::Status { code: cache_code(error) as i32, message, details: Vec::new() }
    }
}

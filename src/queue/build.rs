//! A build, and the events that change it. These types are stored, each under the version of every
//! [`Stored`] type that holds it.

use super::Error;
use crate::base::text::quote;
use crate::storage::leases::{Key, Subject};
use crate::storage::log::{Body, KeyPart, ReadKeyPart, Record, Stored, Topic};
use serde::{Deserialize, Serialize};

/// 2010-01-01, from which ids count.
const EPOCH_MS: u64 = 1_262_304_000_000;
const ID_STEP: i64 = 16;

/// Later ones are lower.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Id(pub i64);

impl Stored for Id {
    const VERSION: u8 = 1;
}

impl KeyPart for Id {
    fn write(&self, key: &mut Vec<u8>) {
        self.0.write(key);
    }
}

impl ReadKeyPart<'_> for Id {
    fn read(key: &mut &[u8]) -> Option<Self> {
        i64::read(key).map(Self)
    }
}

impl Id {
    pub fn next(now_ms: u64, last: Option<Self>) -> Self {
        let age = now_ms.saturating_sub(EPOCH_MS).min((1 << 43) - 2) as i64;
        let computed = (((1 << 43) - 1 - age) << 20) + i64::from(uuid::Uuid::new_v4().as_fields().1) * ID_STEP;
        Self(last.map_or(computed, |last| computed.min(last.0 - ID_STEP)))
    }

    pub fn subject(self) -> Subject {
        Subject::Build(self.0)
    }

    /// It follows from the id, so it needs no storing.
    pub fn correlated_id(self) -> uuid::Uuid {
        let hash = blake3::derive_key("buildyard queued build", &self.0.to_be_bytes());
        uuid::Builder::from_custom_bytes(hash.first_chunk().copied().unwrap_or_default()).into_uuid()
    }
}

/// An enum that the API writes as words.
macro_rules! words {
    ($name:ident, $what:literal, { $($variant:ident => $word:literal,)* }) => {
        #[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
        pub enum $name { $($variant,)* }

        impl $name {
            pub fn word(self) -> &'static str {
                match self { $(Self::$variant => $word,)* }
            }

            /// `None` for no text.
            pub fn parse(text: &str) -> Result<Option<Self>, Error> {
                match text.to_ascii_uppercase().as_str() {
                    "" => Ok(None),
                    $($word => Ok(Some(Self::$variant)),)*
                    _ => Err(Error::Invalid(format!("the {} {} is not one of {}", $what, quote(text), [$($word),*].join(", ")))),
                }
            }
        }
    };
}

words!(Status, "status", { Scheduled => "SCHEDULED", Started => "STARTED", Completed => "COMPLETED", });
words!(Verdict, "result", { Success => "SUCCESS", Failure => "FAILURE", Canceled => "CANCELED", });
words!(FailureReason, "failure_reason", {
    Build => "BUILD_FAILURE",
    Infra => "INFRA_FAILURE",
    Buildbucket => "BUILDBUCKET_FAILURE",
    InvalidDefinition => "INVALID_BUILD_DEFINITION",
});
words!(CancelationReason, "cancelation_reason", { Explicit => "CANCELED_EXPLICITLY", Timeout => "TIMEOUT", });
words!(CanaryPreference, "canary_preference", { Auto => "AUTO", Prod => "PROD", Canary => "CANARY", });
words!(Role, "role", { Reader => "READER", Scheduler => "SCHEDULER", Writer => "WRITER", });

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Ending {
    Success,
    Failure(FailureReason),
    Canceled(CancelationReason),
}

impl Ending {
    pub fn verdict(self) -> Verdict {
        match self {
            Self::Success => Verdict::Success,
            Self::Failure(_) => Verdict::Failure,
            Self::Canceled(_) => Verdict::Canceled,
        }
    }

    pub fn failure_reason(self) -> Option<FailureReason> {
        if let Self::Failure(reason) = self { Some(reason) } else { None }
    }

    pub fn cancelation_reason(self) -> Option<CancelationReason> {
        if let Self::Canceled(reason) = self { Some(reason) } else { None }
    }
}

/// What was asked for. It never changes.
#[derive(Clone, Serialize, Deserialize)]
pub struct Request {
    pub tags: Vec<String>,
    pub parameters: String,
    pub created_by: String,
    pub project: String,
    pub retry_of: Option<Id>,
    pub canary_preference: Option<CanaryPreference>,
    pub is_experimental: bool,
    /// A hash of the caller and its client_operation_id.
    pub operation: Option<[u8; 16]>,
    /// Of the lease that it was created with.
    pub first_key: Option<Key>,
}

impl Stored for Request {
    const VERSION: u8 = 1;
}

/// All that changes, and the little that every change needs. It is small.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    pub bucket: String,
    pub phase: Phase,
    pub url: String,
    pub is_canary: bool,
    pub created_ms: u64,
    pub started_ms: Option<u64>,
    pub status_changed_ms: u64,
    pub updated_ms: u64,
}

/// A key counts only while the lease table has it too.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Phase {
    Free,
    Leased(Key),
    Started(Key),
    Completed(Ending),
    /// It stays until retention, so that replay cannot bring the build back.
    Deleted,
}

impl Phase {
    pub fn key(self) -> Option<Key> {
        if let Self::Leased(key) | Self::Started(key) = self { Some(key) } else { None }
    }

    pub fn ending(self) -> Option<Ending> {
        if let Self::Completed(ending) = self { Some(ending) } else { None }
    }

    pub fn is_over(self) -> bool {
        matches!(self, Self::Completed(_) | Self::Deleted)
    }

    pub fn status(self) -> Status {
        match self {
            Self::Free | Self::Leased(_) => Status::Scheduled,
            Self::Started(_) => Status::Started,
            Self::Completed(_) | Self::Deleted => Status::Completed,
        }
    }
}

impl Progress {
    pub fn enter(&mut self, phase: Phase, time_ms: u64) {
        if phase.status() != self.phase.status() {
            self.status_changed_ms = time_ms;
        }
        match phase {
            Phase::Free => (self.url, self.started_ms, self.is_canary) = (String::new(), None, false),
            Phase::Started(_) => _ = self.started_ms.get_or_insert(time_ms),
            _ => {}
        }
        (self.phase, self.updated_ms) = (phase, time_ms);
    }
}

/// What a completion adds. It never changes.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// Empty if there are none.
    pub details: String,
    pub tags: Vec<String>,
}

impl Stored for Report {
    const VERSION: u8 = 1;
}

#[derive(Serialize, Deserialize)]
pub struct Event {
    pub id: Id,
    pub progress: Progress,
    /// In a build's first event.
    pub request: Option<Request>,
    /// In its last, unless it is empty.
    pub report: Option<Report>,
}

impl Stored for Event {
    const VERSION: u8 = 1;
}

impl Body for Event {
    const TOPIC: Topic = Topic::Queue;
}

impl Event {
    /// The event in a record. `None` for another domain's record, and for a damaged one, which is reported.
    pub fn of(record: &Record) -> Option<Self> {
        record.decode()
    }
}

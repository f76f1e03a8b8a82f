//! A build, and the events that change it. These types are stored, each under the version of every
//! [`Stored`] type that holds it.

use super::Error;
use crate::base::text::quote;
use crate::storage::leases::{Key, Subject};
use crate::storage::log::{Body, KeyPart, ReadKeyPart, Record, Stored, Topic};
use serde::{Deserialize, Serialize};

/// 2010-01-01, from which the time in an id counts.
const EPOCH_MS: u64 = 1_262_304_000_000;
/// The largest time that the upper 43 bits of an id can hold.
const MAX_ID_TIME: i64 = (1 << 43) - 1;
/// The difference between two ids is a multiple of this.
const ID_STEP: i64 = 16;

/// A build's id, made as Buildbucket makes them. A newer build has a lower one.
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
    /// The two ends of all ids, from which walks through a list begin.
    pub const NEWEST: Self = Self(0);
    pub const OLDEST: Self = Self(i64::MAX);

    /// A new id: the inverted time, then 16 random bits. It is newer than `last` even if the clock has stepped back.
    pub fn next(now_ms: u64, last: Option<Self>) -> Self {
        let time = now_ms.saturating_sub(EPOCH_MS).min(MAX_ID_TIME as u64 - 1) as i64;
        let (_, random, ..) = uuid::Uuid::new_v4().as_fields();
        let computed = ((MAX_ID_TIME - time) << 20) + i64::from(random) * ID_STEP;
        match last {
            Some(last) => Self(computed.min(last.0 - ID_STEP)),
            None => Self(computed),
        }
    }

    /// The point in a list from which a walk towards newer builds goes on.
    pub fn just_newer(self) -> Self {
        Self(self.0 - 1)
    }

    /// The point in a list from which a walk towards older builds goes on.
    pub fn just_older(self) -> Self {
        Self(self.0 + 1)
    }

    pub fn subject(self) -> Subject {
        Subject::Build(self.0)
    }

    /// The build's correlated invocations id. It follows from the id, so it needs no storing.
    pub fn correlated_id(self) -> uuid::Uuid {
        let hash = blake3::derive_key("buildyard queued build", &self.0.to_be_bytes());
        uuid::Builder::from_custom_bytes(hash.first_chunk().copied().unwrap_or_default()).into_uuid()
    }
}

/// Declares an enum that the API writes as words. `$what` names it in an error.
macro_rules! words {
    ($name:ident, $what:literal, { $($variant:ident => $word:literal,)* }) => {
        #[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
        pub enum $name { $($variant,)* }

        impl $name {
            pub fn word(self) -> &'static str {
                match self { $(Self::$variant => $word,)* }
            }

            /// Reads a word in any case. `None` for the empty text.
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

/// How a build was completed.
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

/// What a build was asked to do. It never changes.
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
    /// The key of the lease that the build was created with.
    pub first_key: Option<Key>,
}

impl Stored for Request {
    const VERSION: u8 = 1;
}

/// All of a build that changes, and the little that every change needs. It fits one row.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BuildState {
    pub bucket: String,
    pub phase: Phase,
    pub url: String,
    pub is_canary: bool,
    pub created_ms: u64,
    pub started_ms: Option<u64>,
    pub status_changed_ms: u64,
    pub updated_ms: u64,
}

/// Where a build stands. A key counts only while the lease table has it too.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Phase {
    Free,
    Leased(Key),
    Started(Key),
    Completed(Ending),
    /// A tombstone. It stays until retention, so that replay cannot bring the build back.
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

impl BuildState {
    /// The state of a new build.
    pub fn new(bucket: String, now_ms: u64) -> Self {
        Self {
            bucket,
            phase: Phase::Free,
            url: String::new(),
            is_canary: false,
            created_ms: now_ms,
            started_ms: None,
            status_changed_ms: now_ms,
            updated_ms: now_ms,
        }
    }

    /// Moves to `phase`. A build that becomes free again forgets its start.
    pub fn enter(&mut self, phase: Phase, time_ms: u64) {
        if phase.status() != self.phase.status() {
            self.status_changed_ms = time_ms;
        }
        match phase {
            Phase::Free => {
                self.url = String::new();
                self.started_ms = None;
                self.is_canary = false;
            }
            Phase::Started(_) if self.started_ms.is_none() => self.started_ms = Some(time_ms),
            _ => {}
        }
        self.phase = phase;
        self.updated_ms = time_ms;
    }
}

/// What its completion adds to a build. It never changes.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    /// The details of the result as JSON, or empty if there are none.
    pub details: String,
    pub tags: Vec<String>,
}

impl Stored for Report {
    const VERSION: u8 = 1;
}

/// One change of a build, as the log holds it.
#[derive(Serialize, Deserialize)]
pub struct Event {
    pub id: Id,
    pub state: BuildState,
    /// It is set in a build's first event.
    pub request: Option<Request>,
    /// It is set in a build's last event, unless the report is empty.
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

//! What the history writes to the log. All these types are stored as parts of an [`Event`], under its version.
//!
//! An event holds all that its index keys, totals and SQL rows are made from, so that they come out the same whatever
//! the settings are later.

use crate::storage::log::{Body, Record, Stored, Topic};
use serde::{Deserialize, Serialize};

/// The most bytes in a label. It is far above any real one, and keeps keys and values within the limits of a row.
const MAX_LABEL_LENGTH: usize = 700;
/// The hex digits of the hash that ends a label that was cut.
const CUT_HASH_LENGTH: usize = 16;

#[derive(Serialize, Deserialize)]
pub enum Event {
    /// The attachment is the CompletedAction, as it was received but for passwords.
    Execution(Box<Execution>),
    /// The attachment is a series of [`Lookup`].
    Traffic(Box<Traffic>),
    Request(Box<Request>),
}

impl Stored for Event {
    const VERSION: u8 = 1;
}

impl Body for Event {
    const TOPIC: Topic = Topic::History;
}

/// An invocation has asked for an execution that is in flight.
#[derive(Serialize, Deserialize)]
pub struct Request {
    pub id: String,
    pub invocation: Invocation,
    /// Whether this request began the execution. Later ones have joined it.
    pub is_first: bool,
}

/// One run of a tool. Whatever the client did not say is empty.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Invocation {
    pub instance: String,
    pub id: String,
    /// The UUID at the end of the correlated invocations id.
    pub correlated: String,
    /// The whole correlated invocations id, without its password.
    pub uri: String,
    pub tool: String,
    pub tool_version: String,
    /// Each index scope with each of its values, or with an empty one.
    pub scopes: Vec<(String, String)>,
}

/// What a cost is put down to, besides its invocation.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Work {
    pub target: String,
    pub mnemonic: String,
    pub worker: String,
    pub expenses: Vec<Expense>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Expense {
    pub category: String,
    pub currency: String,
    /// The amount, which is finite and not negative.
    pub cost: f64,
}

/// A completed action.
#[derive(Serialize, Deserialize)]
pub struct Execution {
    pub id: String,
    pub invocation: Invocation,
    pub work: Work,
    /// The action's digest, as HASH/SIZE.
    pub action: String,
    pub configuration: String,
    /// The gRPC code of the execution's status.
    pub status: i32,
    pub exit_code: Option<i32>,
    /// Whether a cache answered it. Then its expenses were avoided and its times are another run's.
    pub cached: bool,
    pub completed_ms: u64,
    pub queued_us: Option<u64>,
    /// The time from the worker's start to its end, which is what Buildbarn charges for.
    pub duration_us: Option<u64>,
    /// The time of the command alone.
    pub execution_us: Option<u64>,
    pub cpu_us: Option<u64>,
    pub peak_memory: Option<u64>,
    /// Whether a [`Request`] has put the execution in the lists already.
    pub is_listed: bool,
}

/// About a second of one invocation's cache calls.
#[derive(Serialize, Deserialize)]
pub struct Traffic {
    pub invocation: Invocation,
    pub began_ms: u64,
    /// Each mnemonic with its counts.
    pub counts: Vec<(String, Counts)>,
    /// The hits whose results name a cost.
    pub avoided: Vec<Work>,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Counts {
    pub hits: u64,
    pub misses: u64,
    pub stored: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Outcome {
    Hit,
    Miss,
    Stored,
}

/// One call to the action cache. It has no version byte: that of its event holds for it.
#[derive(Serialize, Deserialize)]
pub struct Lookup<'a> {
    /// The time since [`Traffic::began_ms`].
    pub after_ms: u64,
    pub outcome: Outcome,
    /// The index of its mnemonic in [`Traffic::counts`].
    pub mnemonic: usize,
    pub target: &'a str,
    pub hash: &'a [u8],
    pub size: u64,
}

impl Lookup<'_> {
    /// The action's digest, as HASH/SIZE.
    pub fn action(&self) -> String {
        format!("{}/{}", const_hex::encode(self.hash), self.size)
    }
}

impl Event {
    /// The event in a record. `None` for another domain's record, and for a damaged one, which is reported.
    pub fn of(record: &Record) -> Option<Self> {
        record.decode()
    }

    /// The id of the execution that the event is about, if any.
    pub fn execution_id(&self) -> Option<&String> {
        match self {
            Self::Execution(execution) => Some(&execution.id),
            Self::Request(request) => Some(&request.id),
            Self::Traffic(_) => None,
        }
    }

    pub fn invocation(&self) -> &Invocation {
        match self {
            Self::Execution(execution) => &execution.invocation,
            Self::Traffic(traffic) => &traffic.invocation,
            Self::Request(request) => &request.invocation,
        }
    }
}

impl Traffic {
    pub fn mnemonic(&self, lookup: &Lookup<'_>) -> &str {
        self.counts.get(lookup.mnemonic).map_or("", |(name, _)| name)
    }

    pub fn has_lookups(&self) -> bool {
        self.counts.iter().any(|(_, counts)| counts.hits + counts.misses + counts.stored > 0)
    }
}

/// A client's text, fit for keys: UTF-8, without the NUL that separates their parts, and of bounded length. A text that
/// is cut gets a hash of the whole, so that it stays distinct. A label of a label is that label.
pub fn label(text: impl AsRef<[u8]>) -> String {
    label_within(text, MAX_LABEL_LENGTH)
}

/// A [`label`] of at most `max_length` bytes.
pub fn label_within(text: impl AsRef<[u8]>, max_length: usize) -> String {
    let label = String::from_utf8_lossy(text.as_ref()).replace('\0', "\u{fffd}");
    if label.len() <= max_length {
        return label;
    }
    let ending = format!("...{}", &blake3::hash(text.as_ref()).to_hex()[..CUT_HASH_LENGTH]);
    let start = &label[..label.floor_char_boundary(max_length - ending.len())];
    format!("{start}{ending}")
}

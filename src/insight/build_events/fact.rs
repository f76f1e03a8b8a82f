//! What is kept of build events. These types are stored: see [`log::encode`] before changing one.
//!
//! The events themselves are not, because fields that we do not know may hold secrets.

use crate::storage::log::{self, Log, Record, Topic};
use serde::{Deserialize, Serialize};

/// A record's body: where an invocation's stream stands after the record. Its attachment is a list of [`Fact`].
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Progress {
    pub invocation: String,
    /// Who may go on with it.
    pub owner: String,
    /// Of the first event, by which a stream that is sent again differs from a new run with the same id.
    pub fingerprint: u64,
    pub last_event: i64,
    pub console_bytes: u64,
    pub other_bytes: u64,
    pub has_execution_log: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum Fact {
    /// It begins each run. All that an earlier one with this id said is void.
    Reset,
    Started {
        command: String,
        time_ms: u64,
    },
    Finished {
        exit_code: i32,
        name: String,
        message: String,
        time_ms: u64,
    },
    Patterns(String),
    User(String),
    Host(String),
    Console(String),
    Detail {
        section: Section,
        name: String,
        value: String,
    },
    /// What is empty stays as it was.
    Target {
        label: String,
        kind: String,
        status: String,
        message: String,
    },
    Test {
        label: String,
        attempt: [i32; 3],
        status: String,
        is_cached: bool,
        duration_ms: u64,
        log: String,
    },
    /// An action that failed.
    Failure {
        label: String,
        mnemonic: String,
        exit_code: i32,
        message: String,
        log: String,
    },
    ExecutionLog {
        instance: String,
        blob: String,
    },
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Section {
    Command,
    Metadata,
    Metric,
    /// Values are blobs, as [FUNCTION/]HASH/SIZE.
    File,
}

impl Section {
    pub fn name(self) -> &'static str {
        ["command", "metadata", "metric", "file"][self as usize]
    }
}

impl Progress {
    /// `None` for another domain's record, or a damaged one.
    pub fn of(record: &Record) -> Option<Self> {
        (record.topic() == Topic::BuildEvents).then(|| log::decode(&record.body).ok())?
    }
}

/// None, if they are damaged or retention has removed them meanwhile.
pub fn facts(log: &Log, record: &Record) -> Vec<Fact> {
    log.attachment(record).ok().flatten().and_then(|data| log::decode(&data).ok()).unwrap_or_default()
}

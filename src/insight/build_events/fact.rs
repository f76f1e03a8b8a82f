//! What is kept of build events. These types are stored: see [`Stored`] before changing one.
//!
//! The events themselves are not, because fields that we do not know may hold secrets.

use crate::storage::log::{Body, Log, Record, Stored, Topic};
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

impl Stored for Progress {
    const VERSION: u8 = 1;
}

impl Body for Progress {
    const TOPIC: Topic = Topic::BuildEvents;
}

impl Stored for Vec<Fact> {
    const VERSION: u8 = 1;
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
    /// The body of a record. `None` for another domain's record, and for a damaged one, which is reported.
    pub fn of(record: &Record) -> Option<Self> {
        record.decode()
    }
}

/// The facts in a record. There are none if retention has just removed them, or if they are damaged, which is reported.
pub fn facts(log: &Log, record: &Record) -> Vec<Fact> {
    log.decoded_attachment(record).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::storage::log::assert_stored_as;

    #[test]
    fn a_record_keeps_its_bytes() {
        let body = Progress {
            invocation: "i".into(),
            owner: "o".into(),
            fingerprint: 2,
            last_event: 3,
            console_bytes: 4,
            other_bytes: 5,
            has_execution_log: true,
        };
        assert_stored_as(&body, "01 0169 016f 02 06 04 05 01");
        let facts = vec![
            Fact::Reset,
            Fact::Detail { section: Section::File, name: "n".into(), value: "v".into() },
            Fact::ExecutionLog { instance: "i".into(), blob: "b".into() },
        ];
        assert_stored_as(&facts, "01 03 00 0703016e0176 0b01690162");
    }
}

//! What is kept of build events. These types are stored: see [`Stored`] before changing one.
//!
//! The events themselves are not stored, because fields that we do not know may hold secrets.

use crate::storage::log::{Body, Log, Record, Stored, Topic};
use serde::{Deserialize, Serialize};

/// A record's body: where an invocation's stream stands after the record. Its attachment is a list of [`Fact`].
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct StreamCheckpoint {
    pub invocation: String,
    /// The name of the caller who alone may send the invocation's events.
    pub owner: String,
    /// A hash of the first event, by which a stream that is sent again differs from a new run with the same id.
    pub fingerprint: u64,
    /// The number of the latest event that has been taken.
    pub last_event: i64,
    /// How much of the invocation's limits its console and its other facts have used.
    pub console_bytes: u64,
    pub other_bytes: u64,
    /// Whether this record has a [`Fact::ExecutionLog`], so that a reader of those can skip the other attachments.
    pub has_execution_log: bool,
}

impl Stored for StreamCheckpoint {
    const VERSION: u8 = 1;
}

impl Body for StreamCheckpoint {
    const TOPIC: Topic = Topic::BuildEvents;
}

impl Stored for Vec<Fact> {
    const VERSION: u8 = 1;
}

/// One thing that a build has said of itself. Times are since the Unix epoch, and blobs are `[FUNCTION/]HASH/SIZE`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Fact {
    /// The first fact of each run. All that an earlier run with the same invocation id said is void.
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
    /// The target patterns of the command line, with spaces between them.
    Patterns(String),
    User(String),
    Host(String),
    /// The next piece of console output.
    Console(String),
    Detail {
        section: Section,
        name: String,
        value: String,
    },
    /// News of a target. A field that is empty leaves what is known as it was.
    Target {
        label: String,
        kind: String,
        status: String,
        message: String,
    },
    /// One attempt at a test. `log` is a blob, or empty.
    Test {
        label: String,
        attempt: TestAttempt,
        status: String,
        is_cached: bool,
        duration_ms: u64,
        log: String,
    },
    /// An action that failed. `log` is a blob, or empty.
    Failure {
        label: String,
        mnemonic: String,
        exit_code: i32,
        message: String,
        log: String,
    },
    /// The client has uploaded its compact execution log.
    ExecutionLog {
        instance: String,
        blob: String,
    },
}

/// Which attempt at which shard of which run of a test, as Bazel numbers them.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TestAttempt {
    pub run: i32,
    pub shard: i32,
    pub attempt: i32,
}

/// The kind of a [`Fact::Detail`].
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Section {
    /// A command line, or other text of several lines.
    Command,
    Metadata,
    Metric,
    /// A file that the client uploaded. The detail's value is its blob.
    File,
}

impl Section {
    /// The section's name in the SQL table `invocation_details`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Command => "command",
            Self::Metadata => "metadata",
            Self::Metric => "metric",
            Self::File => "file",
        }
    }
}

impl StreamCheckpoint {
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
        let body = StreamCheckpoint {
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
        let test = Fact::Test {
            label: "l".into(),
            attempt: TestAttempt { run: 1, shard: 2, attempt: 3 },
            status: "s".into(),
            is_cached: true,
            duration_ms: 4,
            log: "g".into(),
        };
        assert_stored_as(&vec![test], "01 01 09 016c 020406 0173 01 04 0167");
    }
}

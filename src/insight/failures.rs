//! What failed in a build: its actions, and the runs of its tests.

use super::{Build, Error, Insight, Paged, Window, rows};
use crate::cache::Digest;
use rusqlite::{Row, named_params};

const QUERY: &str = "
    SELECT label, mnemonic, NULL AS test_status, message, log_digest FROM invocation_failures WHERE invocation_id = :id
    UNION ALL
    SELECT label, NULL, status, '', log_digest FROM invocation_tests WHERE invocation_id = :id AND status != 'passed'
    LIMIT :limit OFFSET :offset";

pub struct Failure {
    pub label: String,
    pub kind: FailureKind,
    /// Bazel's message, which may hold a terminal's escape sequences. A test has none.
    pub message: String,
    /// The blob of the action's output or the test's log, if the client uploaded that.
    pub log: Option<Digest>,
}

pub enum FailureKind {
    Action { mnemonic: String },
    Test { status: String },
}

impl Failure {
    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        let kind = match row.get("test_status")? {
            Some(status) => FailureKind::Test { status },
            None => FailureKind::Action { mnemonic: row.get("mnemonic")? },
        };
        Ok(Self { label: row.get("label")?, kind, message: row.get("message")?, log: rows::digest(row, "log_digest")? })
    }
}

impl Insight {
    /// The actions that failed, and after them the test runs that did not pass.
    pub async fn failures(&self, build: &Build, window: Window) -> Result<Paged<Failure>, Error> {
        let id = build.id.clone();
        self.read_sql(move |connection| {
            rows::paged(connection, QUERY, named_params! { ":id": id }, window, Failure::from_row)
        })
        .await
    }
}

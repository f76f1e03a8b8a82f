//! A build's tests, as its build events reported them.

use super::{Build, Error, Insight, Paged, Window, rows};
use crate::cache::Digest;
use rusqlite::{Row, named_params};

const RUNS_QUERY: &str = "
    SELECT label, status, cached, run, shard, attempt, duration_seconds, log_digest FROM invocation_tests
    WHERE invocation_id = :id AND instr(label, :label_part)
    ORDER BY status = 'passed', duration_seconds DESC, label
    LIMIT :limit OFFSET :offset";

const COUNTS_QUERY: &str = "
    SELECT count(*) AS runs, count(*) FILTER (WHERE status = 'passed') AS passed FROM invocation_tests
    WHERE invocation_id = ?";

/// One attempt at one shard of one run of a test.
pub struct TestRun {
    pub label: String,
    /// Bazel's status in lower case, such as "passed" or "timeout".
    pub status: String,
    pub is_cached: bool,
    pub run: i32,
    pub shard: i32,
    pub attempt: i32,
    pub duration_seconds: f64,
    /// The blob of its test.log, if the client uploaded that.
    pub log: Option<Digest>,
}

impl TestRun {
    fn from_row(row: &Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            label: row.get("label")?,
            status: row.get("status")?,
            is_cached: row.get("cached")?,
            run: row.get("run")?,
            shard: row.get("shard")?,
            attempt: row.get("attempt")?,
            duration_seconds: row.get("duration_seconds")?,
            log: rows::digest(row, "log_digest")?,
        })
    }
}

/// How many [`TestRun`]s a build has, and how many of them passed.
pub struct TestCounts {
    pub runs: u64,
    pub passed: u64,
}

impl Insight {
    /// The runs of the tests whose label contains `label_part`: first those that did not pass, then the rest, each with
    /// the slowest first.
    pub async fn test_runs(&self, build: &Build, label_part: &str, window: Window) -> Result<Paged<TestRun>, Error> {
        let id = build.id.clone();
        let label_part = label_part.to_owned();
        self.read_sql(move |connection| {
            let parameters = named_params! { ":id": id, ":label_part": label_part };
            rows::paged(connection, RUNS_QUERY, parameters, window, TestRun::from_row)
        })
        .await
    }

    pub async fn test_counts(&self, build: &Build) -> Result<TestCounts, Error> {
        let id = build.id.clone();
        self.read_sql(move |connection| {
            connection.query_row(COUNTS_QUERY, [&id], |row| {
                Ok(TestCounts { runs: rows::count(row, "runs")?, passed: rows::count(row, "passed")? })
            })
        })
        .await
    }
}

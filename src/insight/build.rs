//! One build: who ran what, how it ended, and its totals. The other questions about a build start from this answer.
//!
//! A build here is one invocation of a tool. The queue's builds are something else: each may run several of these.

use super::build_events::BuildEvents;
use super::{Error, HitCounts, Insight, rows};
use crate::history;
use rusqlite::{OptionalExtension, Row};

/// Bazel's exit code after Ctrl-C.
pub(super) const INTERRUPTED_EXIT_CODE: i64 = 8;
const MAX_INSTANCES: i64 = 20;

/// The start of a query for [`Build::from_row`].
///
/// An invocation has a row for each instance that it used. `i` is one of those rows, and `j` adds up all of them.
pub(super) const SELECT_BUILD: &str = "
    SELECT i.id, i.first_sequence, i.correlated_id, i.uri, i.tool,
        coalesce(i.username, o.username) AS username,
        coalesce(i.host, o.host) AS host,
        coalesce(o.started_at, i.first_seen) AS started_at,
        o.command, o.patterns, o.exit_code, o.exit_name, o.message,
        coalesce(
            o.duration_seconds,
            max(0, unixepoch(i.last_seen, 'subsec') - unixepoch(coalesce(o.started_at, i.first_seen), 'subsec'))
        ) AS duration_seconds,
        o.invocation_id IS NOT NULL AS has_events,
        sum(j.hits) AS hits, sum(j.misses) AS misses, sum(j.executions) AS executions
    FROM invocations i
    LEFT JOIN invocation_outcomes o ON o.invocation_id = i.id
    JOIN invocations j ON j.id = i.id";

#[derive(Clone, Copy, PartialEq)]
pub enum BuildStatus {
    Succeeded,
    Failed,
    Interrupted,
    Running,
    /// The client's stream of build events broke before the build had ended. The client may come back.
    Disconnected,
    /// The build used the cache or the executor but sent no build events, so its outcome is unknown.
    NoEvents,
}

impl BuildStatus {
    pub const ALL: [Self; 6] =
        [Self::Succeeded, Self::Failed, Self::Interrupted, Self::Running, Self::Disconnected, Self::NoEvents];

    pub fn name(self) -> &'static str {
        match self {
            Self::Succeeded => "succeeded",
            Self::Failed => "failed",
            Self::Interrupted => "interrupted",
            Self::Running => "running",
            Self::Disconnected => "disconnected",
            Self::NoEvents => "no events",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|status| status.name() == name)
    }
}

/// A build's summary. Text that its client did not send is empty.
pub struct Build {
    pub id: String,
    /// The sequence number of the build's first record in the log, which orders the list of builds.
    pub(super) first_sequence: i64,
    /// The UUID at the end of the correlated invocations id.
    pub correlated_id: String,
    /// The whole correlated invocations id.
    pub correlated_uri: String,
    pub tool: String,
    pub command: String,
    pub patterns: String,
    pub user: String,
    pub host: String,
    /// RFC 3339, in UTC.
    pub started_at: String,
    /// Until the build's end or, while that is unknown, until its latest call.
    pub duration_seconds: f64,
    pub status: BuildStatus,
    /// Bazel's name for its exit code, such as "tests failed".
    pub exit_name: String,
    pub failure_message: String,
    /// Whether the client has a stream of build events open.
    pub is_connected: bool,
    /// The build's action cache lookups.
    pub cache: HitCounts,
    /// How many actions were executed remotely for it.
    pub executions: u64,
}

impl Build {
    /// Reads a row of [`SELECT_BUILD`].
    pub(super) fn from_row(row: &Row<'_>, build_events: &BuildEvents) -> rusqlite::Result<Self> {
        let id = rows::text(row, "id")?;
        let is_connected = build_events.is_connected(&id);
        let has_events: bool = row.get("has_events")?;
        let status = match row.get::<_, Option<i64>>("exit_code")? {
            Some(0) => BuildStatus::Succeeded,
            Some(INTERRUPTED_EXIT_CODE) => BuildStatus::Interrupted,
            Some(_) => BuildStatus::Failed,
            None if !has_events => BuildStatus::NoEvents,
            None if is_connected => BuildStatus::Running,
            None => BuildStatus::Disconnected,
        };
        Ok(Self {
            id,
            first_sequence: row.get("first_sequence")?,
            correlated_id: rows::text(row, "correlated_id")?,
            correlated_uri: rows::text(row, "uri")?,
            tool: rows::text(row, "tool")?,
            command: rows::text(row, "command")?,
            patterns: rows::text(row, "patterns")?,
            user: rows::text(row, "username")?,
            host: rows::text(row, "host")?,
            started_at: rows::text(row, "started_at")?,
            duration_seconds: row.get::<_, Option<f64>>("duration_seconds")?.unwrap_or(0.0),
            status,
            exit_name: rows::text(row, "exit_name")?,
            failure_message: rows::text(row, "message")?,
            is_connected,
            cache: HitCounts { hits: rows::count(row, "hits")?, misses: rows::count(row, "misses")? },
            executions: rows::count(row, "executions")?,
        })
    }

    /// Whether the build sent build events, which alone tell its targets, tests and console output.
    pub fn has_events(&self) -> bool {
        self.status != BuildStatus::NoEvents
    }

    /// Whether more build events may come. The end of the console comes after the outcome, and a client that has gone
    /// may come back.
    pub fn may_change(&self) -> bool {
        self.is_connected || self.status == BuildStatus::Disconnected
    }

    /// The build's command in short, such as "bazel test //...", or its id if that is unknown.
    pub fn title(&self) -> String {
        let tool = if self.tool.is_empty() && self.has_events() { "bazel" } else { &self.tool };
        let mut words = vec![tool, &self.command, &self.patterns];
        words.retain(|word| !word.is_empty());
        if words.is_empty() { self.id.clone() } else { words.join(" ") }
    }

    /// The id of the queued build that this build ran for. Our agent puts it into the correlated invocations id.
    pub fn queued_build_id(&self) -> Option<&str> {
        let address = self.correlated_uri.strip_prefix("buildyard://")?;
        let (_, id_and_rest) = address.split_once("/builds/")?;
        id_and_rest.split(['?', '#']).next()
    }
}

impl Insight {
    /// Finds a build by its invocation id.
    pub async fn build(&self, id: &str) -> Result<Build, Error> {
        let stored_id = history::label(id);
        let build_events = self.sources.build_events.clone();
        let query = format!("{SELECT_BUILD} WHERE i.id = ? GROUP BY i.instance ORDER BY i.first_sequence");
        let found = self.read_sql(move |connection| {
            connection.query_row(&query, [&stored_id], |row| Build::from_row(row, &build_events)).optional()
        });
        found.await?.ok_or_else(|| Error::NoBuild(id.into()))
    }

    /// The names of the instances that a build used. The default instance has the empty name.
    pub(super) async fn instances(&self, build: &Build) -> Result<Vec<String>, Error> {
        let id = build.id.clone();
        self.read_sql(move |connection| {
            let mut statement = connection.prepare("SELECT instance FROM invocations WHERE id = ? LIMIT ?")?;
            statement.query_map((&id, MAX_INSTANCES), |row| row.get("instance"))?.collect()
        })
        .await
    }
}

//! The list of builds, the newest first, with filters.

use super::build::{INTERRUPTED_EXIT_CODE, SELECT_BUILD};
use super::build_events::BuildEvents;
use super::{Build, BuildStatus, Error, Insight};
use crate::history::label;
use rusqlite::{Connection, OptionalExtension, named_params};
use std::collections::BTreeMap;

/// One call searches no more builds than this, so that a rare filter is as quick as a common one.
const MAX_SEARCHED: i64 = 10_000;

/// The conditions on `:user`, `:host` and `:scopes`. An empty value matches every build.
///
/// The column `scopes` is a JSON object with a list of values for each scope. Parsing it is slow, so a cheap test of
/// its text comes first.
const MATCHES_NAMES: &str = "
    (:user IN ('', i.username, o.username)
        OR instr(scopes, :user) AND :user IN (SELECT value FROM json_each(scopes, '$.username')))
    AND (:host IN ('', i.host, o.host)
        OR instr(scopes, :host) AND :host IN (SELECT value FROM json_each(scopes, '$.host')))
    AND (:scopes = '{}'
        OR scopes != '{}' AND NOT EXISTS (
            SELECT 1 FROM json_each(:scopes) wanted
            WHERE wanted.value NOT IN (SELECT value FROM json_each(scopes, '$.' || json_quote(wanted.key)))))";

/// Which builds to list. A build must match every field that is not empty, and match it exactly.
#[derive(Default)]
pub struct BuildFilter {
    pub user: String,
    pub host: String,
    pub status: Option<BuildStatus>,
    pub correlated_id: String,
    /// The wanted value for some of [`Insight::filter_scopes`].
    pub scopes: BTreeMap<String, String>,
    /// [`BuildList::next`] of the previous call.
    pub before: Option<i64>,
}

#[derive(Default)]
pub struct BuildList {
    /// The newest first.
    pub builds: Vec<Build>,
    /// Where the search can go on, unless it has reached the oldest build. It may be set though no build matched.
    pub next: Option<i64>,
}

impl Insight {
    /// Lists up to `limit` builds.
    pub async fn builds(&self, filter: BuildFilter, limit: usize) -> Result<BuildList, Error> {
        let search = Search { filter: filter.normalized(), limit };
        let build_events = self.sources.build_events.clone();
        self.read_sql(move |connection| search.run(connection, &build_events)).await
    }

    /// The index scopes that [`BuildFilter::scopes`] can name. The user and the host have fields of their own.
    pub fn filter_scopes(&self) -> Vec<&str> {
        let scopes = self.sources.history.index_scopes().iter().map(String::as_str);
        scopes.filter(|scope| !["username", "host"].contains(scope)).collect()
    }
}

impl BuildFilter {
    /// The filter with its values in the form in which the history stores them.
    fn normalized(mut self) -> Self {
        self.user = label(&self.user);
        self.host = label(&self.host);
        self.correlated_id = label(&self.correlated_id).to_ascii_lowercase();
        self.scopes.retain(|_, value| !value.is_empty());
        for value in self.scopes.values_mut() {
            *value = label(&value);
        }
        self
    }
}

struct Search {
    filter: BuildFilter,
    limit: usize,
}

/// The index that a search walks along, and the condition that selects its part of that index.
struct IndexScan {
    index: &'static str,
    condition: &'static str,
}

impl Search {
    fn run(&self, connection: &Connection, build_events: &BuildEvents) -> rusqlite::Result<BuildList> {
        let filter = &self.filter;
        let oldest_searched = self.oldest_searched(connection)?;
        let mut read_build = connection.prepare(&format!("{SELECT_BUILD} WHERE i.id = ? AND i.instance = ?"))?;
        let mut find_candidates = connection.prepare(&self.candidates_query())?;
        let mut candidates = find_candidates.query(named_params! {
            ":before": self.before(),
            ":oldest": oldest_searched.unwrap_or(0),
            ":correlated": filter.correlated_id,
            ":user": filter.user,
            ":host": filter.host,
            ":scopes": serde_json::json!(filter.scopes).to_string(),
        })?;

        let mut builds = Vec::<Build>::new();
        while let Some(candidate) = candidates.next()? {
            let id: String = candidate.get("id")?;
            let instance: String = candidate.get("instance")?;
            // Many builds may be disconnected, and this spares reading them.
            if filter.status == Some(BuildStatus::Running) && !build_events.is_connected(&id) {
                continue;
            }
            let build = read_build.query_row([id, instance], |row| Build::from_row(row, build_events))?;
            let has_status = filter.status.is_none_or(|status| status == build.status);
            // A build is a candidate once for each instance that it used.
            let is_listed = builds.iter().any(|listed| listed.id == build.id);
            if !has_status || is_listed {
                continue;
            }
            if builds.len() == self.limit {
                let next = builds.last().map(|last| last.first_sequence);
                return Ok(BuildList { builds, next });
            }
            builds.push(build);
        }
        Ok(BuildList { builds, next: oldest_searched })
    }

    fn before(&self) -> i64 {
        self.filter.before.unwrap_or(i64::MAX)
    }

    fn scan(&self) -> IndexScan {
        if self.filter.correlated_id.is_empty() {
            // The condition is always true. It is there so that both scans take the same parameters.
            IndexScan { index: "invocations_by_age", condition: ":correlated = ''" }
        } else {
            IndexScan { index: "invocations_by_correlation", condition: "correlated_id = :correlated" }
        }
    }

    /// The sequence number at which the search stops for [`MAX_SEARCHED`], or `None` if there are fewer builds.
    fn oldest_searched(&self, connection: &Connection) -> rusqlite::Result<Option<i64>> {
        let IndexScan { index, condition } = self.scan();
        let query = format!(
            "SELECT first_sequence FROM invocations INDEXED BY {index}
             WHERE first_sequence < :before AND {condition}
             ORDER BY first_sequence DESC LIMIT 1 OFFSET {MAX_SEARCHED}"
        );
        let parameters = named_params! { ":before": self.before(), ":correlated": self.filter.correlated_id };
        connection.query_row(&query, parameters, |row| row.get("first_sequence")).optional()
    }

    /// The query for the builds that match as far as SQL can tell. It cannot tell running from disconnected.
    fn candidates_query(&self) -> String {
        let IndexScan { index, condition } = self.scan();
        let matches_status = match self.filter.status {
            None => "TRUE".into(),
            Some(BuildStatus::Succeeded) => "exit_code = 0".into(),
            Some(BuildStatus::Interrupted) => format!("exit_code = {INTERRUPTED_EXIT_CODE}"),
            Some(BuildStatus::Failed) => format!("exit_code NOT IN (0, {INTERRUPTED_EXIT_CODE})"),
            Some(BuildStatus::NoEvents) => "o.invocation_id IS NULL".into(),
            Some(BuildStatus::Running | BuildStatus::Disconnected) => {
                "o.invocation_id IS NOT NULL AND exit_code IS NULL".into()
            }
        };
        format!(
            "SELECT i.id, i.instance FROM invocations i INDEXED BY {index}
             LEFT JOIN invocation_outcomes o ON o.invocation_id = i.id
             WHERE first_sequence < :before AND first_sequence >= :oldest
             AND {condition} AND {MATCHES_NAMES} AND {matches_status}
             ORDER BY first_sequence DESC"
        )
    }
}

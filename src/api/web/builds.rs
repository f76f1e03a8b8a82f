//! The list of builds.

use super::show::{self, Link};
use super::{Page, Shown, Visit};
use crate::access::Need;
use crate::api::Api;
use crate::history;
use maud::{Markup, html};
use rusqlite::{Connection, OptionalExtension, Row, named_params};

const ROWS: usize = 50;
/// One page looks no further, so that a rare filter is as quick as a common one.
const SEARCHED: i64 = 10_000;
const STATUSES: [&str; 6] = ["succeeded", "failed", "interrupted", "running", "disconnected", "no events"];

pub const COLUMNS: &str = "i.id, i.first_sequence, i.correlated_id, i.uri, i.tool, coalesce(i.username, o.username),
    coalesce(i.host, o.host), coalesce(o.started_at, i.first_seen), o.command, o.patterns, o.exit_code, o.exit_name, o.message,
    coalesce(o.duration_seconds, max(0, unixepoch(i.last_seen, 'subsec') - unixepoch(coalesce(o.started_at, i.first_seen), 'subsec'))),
    o.invocation_id IS NOT NULL, sum(j.hits), sum(j.misses), sum(j.executions)";
/// An invocation has a row for each instance that it used.
pub const TABLES: &str =
    "invocations i LEFT JOIN invocation_outcomes o ON o.invocation_id = i.id JOIN invocations j ON j.id = i.id";

pub struct Build {
    pub id: String,
    sequence: i64,
    pub correlated: String,
    pub uri: String,
    pub tool: String,
    pub user: String,
    pub host: String,
    pub started: String,
    pub command: String,
    pub patterns: String,
    pub exit_code: Option<i64>,
    pub exit_name: String,
    pub message: String,
    pub seconds: f64,
    pub has_events: bool,
    pub hits: u64,
    pub misses: u64,
    pub executions: u64,
}

impl Build {
    pub fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        let text = |column| row.get::<_, Option<String>>(column).map(Option::unwrap_or_default);
        let count = |column| row.get::<_, i64>(column).map(|count| count.max(0) as u64);
        Ok(Self {
            id: text(0)?,
            sequence: row.get(1)?,
            correlated: text(2)?,
            uri: text(3)?,
            tool: text(4)?,
            user: text(5)?,
            host: text(6)?,
            started: text(7)?,
            command: text(8)?,
            patterns: text(9)?,
            exit_code: row.get(10)?,
            exit_name: text(11)?,
            message: text(12)?,
            seconds: row.get::<_, Option<f64>>(13)?.unwrap_or(0.0),
            has_events: row.get(14)?,
            hits: count(15)?,
            misses: count(16)?,
            executions: count(17)?,
        })
    }

    pub fn status(&self, api: &Api) -> &'static str {
        match self.exit_code {
            Some(0) => "succeeded",
            Some(8) => "interrupted",
            Some(_) => "failed",
            None if !self.has_events => "no events",
            None if api.build_events.is_connected(&self.id) => "running",
            None => "disconnected",
        }
    }

    pub fn title(&self) -> String {
        let tool = if self.tool.is_empty() && self.has_events { "bazel" } else { &self.tool };
        let words: Vec<_> = [tool, &self.command, &self.patterns].into_iter().filter(|word| !word.is_empty()).collect();
        if words.is_empty() { self.id.clone() } else { words.join(" ") }
    }

    /// The queued build that it ran for. Our agent says so in the URI.
    pub fn queued_build(&self) -> Option<&str> {
        self.uri.strip_prefix("buildyard://")?.split_once("/builds/")?.1.split(['?', '#']).next()
    }
}

#[derive(Default)]
pub struct Filter {
    pub user: String,
    pub host: String,
    pub status: String,
    pub correlated: String,
    /// Index scopes with their values.
    pub scopes: Vec<(String, String)>,
    pub before: Option<i64>,
}

/// The newest first, and where the search may go on.
pub fn find(api: &Api, connection: &Connection, filter: &Filter) -> rusqlite::Result<(Vec<Build>, Option<i64>)> {
    let before = filter.before.unwrap_or(i64::MAX);
    let (index, group) =
        if filter.correlated.is_empty() { ("age", "?2 = ''") } else { ("correlation", "correlated_id = ?2") };
    let source = format!("invocations i INDEXED BY invocations_by_{index}");
    let query = format!(
        "SELECT first_sequence FROM {source} WHERE first_sequence < ?1 AND {group} ORDER BY 1 DESC LIMIT 1 OFFSET {SEARCHED}"
    );
    let end: Option<i64> = connection.query_row(&query, (before, &filter.correlated), |row| row.get(0)).optional()?;
    let query = format!(
        "SELECT i.id, i.instance FROM {source} LEFT JOIN invocation_outcomes o ON o.invocation_id = i.id
         WHERE first_sequence < :before AND first_sequence >= :end AND {}
         AND (:user IN ('', i.username, o.username) OR instr(scopes, :user) AND :user IN (SELECT value FROM json_each(scopes, '$.username')))
         AND (:host IN ('', i.host, o.host) OR instr(scopes, :host) AND :host IN (SELECT value FROM json_each(scopes, '$.host')))
         AND (:scopes = '{{}}' OR scopes != '{{}}' AND NOT EXISTS (SELECT 1 FROM json_each(:scopes) wanted WHERE wanted.value NOT IN
             (SELECT value FROM json_each(scopes, '$.' || json_quote(wanted.key)))))
         AND CASE :status WHEN '' THEN 1 WHEN 'succeeded' THEN exit_code = 0 WHEN 'interrupted' THEN exit_code = 8
             WHEN 'failed' THEN exit_code NOT IN (0, 8) WHEN 'no events' THEN o.invocation_id IS NULL
             ELSE o.invocation_id IS NOT NULL AND exit_code IS NULL END
         ORDER BY first_sequence DESC",
        group.replace("?2", ":correlated")
    );
    let scopes = serde_json::Value::Object(
        filter.scopes.iter().map(|(name, value)| (name.clone(), value.as_str().into())).collect(),
    );
    let parameters = named_params! {
        ":before": before, ":end": end.unwrap_or(0), ":correlated": filter.correlated, ":user": filter.user,
        ":host": filter.host, ":scopes": scopes.to_string(), ":status": filter.status,
    };
    let mut one = connection.prepare(&format!("SELECT {COLUMNS} FROM {TABLES} WHERE i.id = ? AND i.instance = ?"))?;
    let (mut candidates, mut builds) = (connection.prepare(&query)?, Vec::<Build>::new());
    for key in candidates.query_map(parameters, |row| <(String, String)>::try_from(row))? {
        let key = key?;
        if filter.status == "running" && !api.build_events.is_connected(&key.0) {
            continue;
        }
        let build = one.query_row(key, Build::read)?;
        if ["", build.status(api)].contains(&filter.status.as_str()) && builds.iter().all(|other| other.id != build.id)
        {
            builds.push(build);
        }
        if builds.len() > ROWS {
            builds.pop();
            let next = builds.last().map(|last| last.sequence);
            return Ok((builds, next));
        }
    }
    Ok((builds, end))
}

/// Those of one correlated id stand together, where the newest of them does.
pub fn table(api: &Api, builds: &[Build]) -> Markup {
    let mut groups = Vec::<Vec<&Build>>::new();
    for build in builds {
        match groups.iter_mut().find(|group| !build.correlated.is_empty() && group[0].correlated == build.correlated) {
            Some(group) => group.push(build),
            None => groups.push(vec![build]),
        }
    }
    let all = || Link::to(&["ui", "builds"]);
    let rows = html! {
        @for group in &groups {
            @if group.len() > 1 {
                tr.group { th colspan="8" scope="rowgroup" {
                    a href=(all().with("correlated", &group[0].correlated)) { (group.len()) " invocations of " (show::short(&group[0].correlated)) }
                    @if let Some(id) = group[0].queued_build() { " for " a href=(Link::to(&["ui", "queue", id])) { "queued build " (id) } }
                } }
            }
            @for build in group {
                tr.member[group.len() > 1] {
                    td { (show::badge(build.status(api))) }
                    td.wide { a href=(Link::invocation(&build.id)) { (build.title()) } " " span.faint.mono { (show::short(&build.id)) } }
                    td { @if !build.user.is_empty() { a.plain href=(all().with("user", &build.user)) { (build.user) } } }
                    td { @if !build.host.is_empty() { a.plain href=(all().with("host", &build.host)) { (build.host) } } }
                    td { (show::time(&build.started)) }
                    td.number { (show::duration(build.seconds)) }
                    td.number { (show::hit_rate(build.hits, build.misses)) }
                    td.number { (show::count(build.executions)) }
                }
            }
        }
    };
    show::table(&["Status", "Build", "User", "Host", "Started", "#Duration", "#Cache hits", "#Executed"], rows)
}

pub async fn list(visit: &Visit) -> Shown {
    let text = |name: &str| history::label(visit.parameter(name).trim());
    let scopes =
        visit.api.history.index_scopes().iter().filter(|scope| !["username", "host"].contains(&scope.as_str()));
    let filter = Filter {
        user: text("user"),
        host: text("host"),
        status: text("status"),
        correlated: text("correlated").to_ascii_lowercase(),
        scopes: scopes
            .clone()
            .map(|scope| (scope.clone(), text(&format!("scope.{scope}"))))
            .filter(|(_, value)| !value.is_empty())
            .collect(),
        before: visit.parameter("before").parse().ok(),
    };
    let api = visit.api.clone();
    let (builds, next) = visit.api.history.read(move |connection| Ok(find(&api, connection, &filter)?)).await?;
    if builds.is_empty() && visit.query.is_empty() {
        return Ok(Page::new("Builds", "builds", html! { h1 { "No builds yet" } (setup_lines(visit)) })
            .live(true)
            .into());
    }
    let content = html! {
        h1 { "Builds" }
        form.filters action="/ui/builds" {
            (show::field(visit, "user", "User"))
            (show::field(visit, "host", "Host"))
            @for scope in scopes { (show::field(visit, &format!("scope.{scope}"), scope)) }
            (show::choice(visit, "status", "Status", &STATUSES))
            (show::field(visit, "correlated", "Correlated id"))
            button { "Filter" }
            @if !visit.query.is_empty() { a href="/ui/builds" { "Clear" } }
        }
        @if !builds.is_empty() { (table(&visit.api, &builds)) }
        @else if next.is_some() { (show::nothing("None of the 10,000 builds that were searched matches. Older ones may.")) }
        @else { (show::nothing("No build matches.")) }
        nav.pager aria-label="Pages" { @if let Some(next) = next { a rel="next" href=(visit.changing("before", next)) { "Older" } } }
    };
    Ok(Page::new("Builds", "builds", content)
        .live(visit.query.is_empty() || builds.iter().any(|build| build.status(&visit.api) == "running"))
        .into())
}

pub fn setup_lines(visit: &Visit) -> Markup {
    let given = crate::api::admission::authority(&visit.head.uri, &visit.head.headers);
    let address = given.filter(|text| text.parse::<http::uri::Authority>().is_ok()).unwrap_or("127.0.0.1:8980");
    let secure = if visit.is_tls { "s" } else { "" };
    html! {
        section.card {
            p { "Add these lines to your " code { ".bazelrc" } " and build. Each build then appears here, with its log and the reasons for its cache misses." }
            pre.console tabindex="0" {
                "build --remote_cache=grpc" (secure) "://" (address) "\n"
                "build --bes_backend=grpc" (secure) "://" (address) "\n"
                "build --bes_results_url=http" (secure) "://" (address) "/invocations\n"
                @if !visit.api.access.anonymous().meet(Need::Write) {
                    "build '--remote_header=authorization=Bearer TOKEN'\nbuild '--bes_header=authorization=Bearer TOKEN'\n"
                }
            }
            p.faint {
                "With " code { "--remote_executor" } " in place of " code { "--remote_cache" } " the actions run here too. "
                code { "buildyard setup CLIENT" } " prints the settings for Buck2, Pants, justbuild, ccache and others."
            }
        }
    }
}

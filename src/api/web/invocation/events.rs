//! What an invocation's build events said.

use super::Invocation;
use crate::api::web::show::{self, Link, ROWS};
use crate::base::background::blocking;
use crate::base::size::KIB;
use crate::base::terminal;
use maud::{Markup, html};
use tonic::Status;

/// Of the log, on its tab and in the overview.
const SHOWN_BYTES: u64 = 512 * KIB;
const OVERVIEW_BYTES: u64 = 16 * KIB;
const SHOWN_RECORDS: usize = 2000;

type Text = Option<String>;

fn log_link(digest: &Text, name: &str) -> Markup {
    html! { @if let Some(digest) = digest { a href=(Link::digest("text", digest).with("name", name)) { "Log" } } }
}

impl Invocation<'_> {
    fn lacking(&self, what: &str) -> Markup {
        if self.build.has_events {
            return show::nothing(&format!("This build has no {what}."));
        }
        html! { p.nothing { "Bazel tells its " (what) " only with " code { "--bes_backend" } ". " a href="/ui/setup" { "Set that up" } "." } }
    }

    /// About the last `most` bytes of the console, and whether there is more before them.
    pub(super) async fn console(&self, most: u64) -> Result<(String, bool), Status> {
        let listed = self.read(move |connection, id| {
            let mut statement = connection
                .prepare("SELECT sequence, bytes FROM invocation_console WHERE invocation_id = ? ORDER BY 1 DESC")?;
            let (mut records, mut total) = (Vec::new(), 0);
            for row in statement.query_map([id], |row| <(i64, i64)>::try_from(row))? {
                if total >= most || (most != u64::MAX && records.len() == SHOWN_RECORDS) {
                    return Ok((records, true));
                }
                let (sequence, bytes) = row?;
                records.push(sequence as u64);
                total += bytes as u64;
            }
            Ok((records, false))
        });
        let ((records, has_more), events) = (listed.await?, self.visit.api.build_events.clone());
        let mut text = blocking(move || events.console(records.into_iter().rev())).await?;
        let excess = text.ceil_char_boundary(text.len().saturating_sub(most as usize));
        if excess > 0 {
            text.drain(..excess + text[excess..].find('\n').map_or(0, |end| end + 1));
        }
        Ok((text, has_more || excess > 0))
    }

    pub(super) async fn log_end(&self) -> Result<Markup, Status> {
        let (text, _) = self.console(OVERVIEW_BYTES).await?;
        Ok(html! {
            @if !text.is_empty() {
                section.card.brief { div.heading { h2 { "Log" } a href=(self.tab("log")) { "The whole log" } } (show::console(&text)) }
            }
        })
    }

    pub(super) async fn log(&self) -> Result<Markup, Status> {
        let (text, has_more) = self.console(SHOWN_BYTES).await?;
        Ok(html! {
            @if text.is_empty() { (self.lacking("console output")) } @else {
                p.faint { @if has_more { "This is the end of the log. " } a href=(self.tab("log.txt")) { "All of it as plain text" } }
                (show::console(&text))
            }
        })
    }

    pub(super) async fn failures(&self) -> Result<Markup, Status> {
        let query = "SELECT label, mnemonic, message, log_digest FROM invocation_failures WHERE invocation_id = ?1
            UNION ALL SELECT label, 'test ' || status, '', log_digest FROM invocation_tests
            WHERE invocation_id = ?1 AND status != 'passed' LIMIT 10";
        let failures: Vec<(String, String, String, Text)> = self.rows(query).await?;
        Ok(html! {
            @if !failures.is_empty() {
                section.card {
                    h2 { "Failures" }
                    @for (label, kind, message, log) in &failures {
                        div.cause { (show::badge("failed")) div {
                            ul { li { strong { (label) } span.faint { (kind) } (log_link(log, label)) } }
                            @if !message.is_empty() { p.faint { (terminal::plain(message).chars().take(400).collect::<String>()) } }
                        } }
                    }
                }
            }
        })
    }

    pub(super) async fn test_counts(&self) -> Result<Markup, Status> {
        let query =
            "SELECT count(*), count(*) FILTER (WHERE status = 'passed') FROM invocation_tests WHERE invocation_id = ?1";
        let counts: Vec<(i64, i64)> = self.rows(query).await?;
        Ok(html! {
            @for (all, passed) in counts.into_iter().filter(|(all, _)| *all > 0) {
                (show::figure("Tests", html! { a.plain href=(self.tab("tests")) { (passed) " of " (all) } }, "runs passed"))
            }
        })
    }

    pub(super) async fn targets(&self) -> Result<Markup, Status> {
        let query =
            "SELECT label, kind, status, message FROM invocation_targets WHERE invocation_id = ?1 AND instr(label, ?2)
            ORDER BY coalesce(status, 'built') IN ('built', 'passed', 'skipped'), label LIMIT 101 OFFSET ?3";
        let targets: Vec<(String, Text, Text, Text)> = self.rows(query).await?;
        if targets.is_empty() && self.visit.query.is_empty() {
            return Ok(self.lacking("targets"));
        }
        let tab = if self.build.executions > 0 { "actions" } else { "lookups" };
        let rows = html! {
            @for (label, kind, status, message) in targets.iter().take(ROWS as usize) {
                tr {
                    td { (show::badge(status.as_deref().unwrap_or("analysed"))) }
                    td.wide { a href=(self.tab(tab).with("target", label)) { (label) } @if let Some(message) = message { p.faint { (message) } } }
                    td { (kind.as_deref().unwrap_or_default()) }
                }
            }
        };
        Ok(html! {
            form.filters action=(self.tab("targets")) { (show::field(self.visit, "target", "Label contains")) button { "Filter" } }
            (show::table(&["Status", "Target", "Kind"], rows)) (show::pager(self.visit, targets.len() as u64 > ROWS))
        })
    }

    pub(super) async fn tests(&self) -> Result<Markup, Status> {
        let query = "SELECT label, status, cached, run, shard, attempt, duration_seconds, log_digest FROM invocation_tests
            WHERE invocation_id = ?1 AND instr(label, ?2) ORDER BY status = 'passed', duration_seconds DESC, label LIMIT 101 OFFSET ?3";
        type Test = (String, String, bool, i64, i64, i64, f64, Text);
        let tests: Vec<Test> = self.rows(query).await?;
        if tests.is_empty() {
            return Ok(self.lacking("tests"));
        }
        let rows = html! {
            @for (label, status, is_cached, run, shard, attempt, seconds, log) in tests.iter().take(ROWS as usize) {
                tr {
                    td { (show::badge(status)) }
                    td.wide { (label) @if *is_cached { " " span.faint { "cached" } } }
                    @for number in [run, shard, attempt] { td.number { (number) } }
                    td.number { (show::duration(*seconds)) }
                    td { @if log.is_none() { span.faint { "not uploaded" } } (log_link(log, label)) }
                }
            }
        };
        let heads = ["Status", "Test", "#Run", "#Shard", "#Attempt", "#Duration", "Log"];
        Ok(html! { (show::table(&heads, rows)) (show::pager(self.visit, tests.len() as u64 > ROWS)) })
    }

    pub(super) async fn details(&self) -> Result<Markup, Status> {
        let query = "SELECT section, name, value FROM invocation_details WHERE invocation_id = ?1 AND value != '' ORDER BY rowid LIMIT 500";
        let details: Vec<(String, String, String)> = self.rows(query).await?;
        let section = |wanted: &'static str| {
            details.iter().filter(move |(section, ..)| section == wanted).map(|(_, name, value)| (name.as_str(), value))
        };
        let (build, instances) =
            (&self.build, self.instances.iter().filter(|name| !name.is_empty()).cloned().collect::<Vec<_>>());
        let own = [("Correlated id", html! { (build.uri) }), ("Instance", html! { (instances.join(", ")) })];
        let files = section("file").map(|(name, digest)| {
            (name, html! { a href=(Link::digest("blobs", digest).with("name", name)) { "Download" } })
        });
        Ok(html! {
            @for (name, value) in section("command") {
                section.card { h2.capital { (name) } pre.code tabindex="0" { (value) } }
            }
            div.columns {
                section.card { h2 { "About" } (show::facts(own.into_iter().chain(section("metadata").map(|(name, value)| (name, show::foreign_link(value)))).chain(files))) }
                @if section("metric").next().is_some() {
                    section.card { h2 { "Metrics" } (show::facts(section("metric").map(|(name, value)| (name, html! { (value) })))) }
                }
            }
            @if !build.has_events { (self.lacking("command line and metrics")) }
        })
    }
}

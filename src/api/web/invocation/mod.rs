//! One invocation: its head, and a tab for each kind of thing that it did.

mod actions;
mod events;
mod misses;

use super::builds::{Build, COLUMNS, TABLES};
use super::show::{self, Link};
use super::{Answer, Page, Shown, Visit, respond};
use crate::base::terminal;
use crate::base::text::quote;
use crate::history;
use crate::proto::buildyard::{CostRow, GetCostsRequest};
use maud::{Markup, html};
use rusqlite::{Connection, OptionalExtension, Row};
use tonic::Status;

const TABS: [(&str, &str); 8] = [
    ("", "Overview"),
    ("misses", "Misses"),
    ("actions", "Executions"),
    ("lookups", "Lookups"),
    ("targets", "Targets"),
    ("tests", "Tests"),
    ("log", "Log"),
    ("details", "Details"),
];

struct Invocation<'a> {
    visit: &'a Visit,
    build: Build,
    instances: Vec<String>,
}

impl Invocation<'_> {
    fn tab(&self, name: &str) -> Link {
        if name.is_empty() {
            Link::invocation(&self.build.id)
        } else {
            Link::to(&["invocations", &self.build.id, name])
        }
    }

    /// `work` gets the invocation's id.
    async fn read<T: Send + 'static>(
        &self,
        work: impl Fn(&Connection, &str) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Status> {
        let id = self.build.id.clone();
        Ok(self.visit.api.history.read(move |connection| Ok(work(connection, &id)?)).await?)
    }

    /// The rows of a query for the invocation `?1`, the parameter `target` as `?2`, and from the row `?3` on.
    async fn rows<T>(&self, query: &'static str) -> Result<Vec<T>, Status>
    where
        T: for<'r> TryFrom<&'r Row<'r>, Error = rusqlite::Error> + Send + 'static,
    {
        let (target, from) = (self.visit.parameter("target").to_owned(), self.visit.number("from") as i64);
        self.read(move |connection, id| {
            let mut statement = connection.prepare(query)?;
            let parameters: [&dyn rusqlite::ToSql; 3] = [&id, &target, &from];
            let count = statement.parameter_count();
            statement.query_map(&parameters[..count], |row| row.try_into())?.collect()
        })
        .await
    }

    async fn costs(&self) -> Result<Vec<CostRow>, Status> {
        // A worker's clock may be off, but looking at every day since the totals began takes time.
        let started = self.build.started.parse::<prost_types::Timestamp>().ok().map(|time| time.seconds);
        let request = GetCostsRequest {
            by: "invocation".into(),
            key: Some(self.build.id.clone()),
            since: started.map(|time| time - 100 * 86_400),
            ..Default::default()
        };
        Ok(self.visit.api.history.costs(request).await?.into_iter().filter(|row| !row.currency.is_empty()).collect())
    }

    async fn overview(&self) -> Result<Markup, Status> {
        let (build, failures) = (&self.build, self.failures());
        let (costs, timeline, misses, (tests, log)) =
            tokio::try_join!(self.costs(), self.timeline(), self.top_misses(), async {
                Ok((self.test_counts().await?, self.log_end().await?))
            })?;
        let amounts = |amount: fn(&CostRow) -> f64| {
            costs.iter().map(|row| show::money(amount(row), &row.currency)).collect::<Vec<_>>().join(" + ")
        };
        Ok(html! {
            div.figures {
                (show::figure("Duration", show::duration(build.seconds), &build.exit_name))
                (show::figure("Cache hits", show::hit_rate(build.hits, build.misses), format!("{} of {} lookups", show::count(build.hits), show::count(build.hits + build.misses))))
                (show::figure("Executed here", show::count(build.executions), "actions"))
                @if costs.is_empty() { (show::figure("Cost", "–", "nothing had a price")) }
                @else { (show::figure("Cost", amounts(|row| row.cost), amounts(|row| row.avoided) + " avoided")) }
                (tests)
            }
            (failures.await?) (misses) (timeline) (log)
        })
    }

    fn head(&self, status: &str, tab: &str) -> Markup {
        let (build, all) = (&self.build, || Link::to(&["ui", "builds"]));
        html! {
            div.title { h1 { (build.title()) } (show::badge(status)) }
            p.byline {
                @if !build.user.is_empty() { a href=(all().with("user", &build.user)) { (build.user) } }
                @if !build.host.is_empty() { a href=(all().with("host", &build.host)) { (build.host) } }
                (show::time(&build.started))
                span.mono { (build.id) }
                @if !build.correlated.is_empty() { a href=(all().with("correlated", &build.correlated)) { "Correlated builds" } }
                @if let Some(id) = build.queued_build() { a href=(Link::to(&["ui", "queue", id])) { "Queued build " (id) } }
            }
            @if status == "disconnected" { p.notice { "Its client went away before the build had ended. If it comes back, this page goes on." } }
            @if !build.message.is_empty() { p.notice.bad { (build.message) } }
            nav.tabs aria-label="Parts of the invocation" {
                @for (path, name) in TABS { a href=(self.tab(path)) aria-current=[(path == tab).then_some("page")] { (name) } }
            }
        }
    }
}

pub async fn show(visit: &Visit, id: &str, tab: &str) -> Shown {
    let key = history::label(id);
    let found = visit.api.history.read(move |connection| {
        let query =
            format!("SELECT {COLUMNS} FROM {TABLES} WHERE i.id = ? GROUP BY i.instance ORDER BY i.first_sequence");
        let mut instances = connection.prepare("SELECT instance FROM invocations WHERE id = ? LIMIT 20")?;
        let instances = instances.query_map([&key], |row| row.get(0))?.collect::<Result<_, _>>()?;
        Ok(connection.query_row(&query, [&key], Build::read).optional()?.map(|build| (build, instances)))
    });
    let (build, instances) = found.await?.ok_or_else(|| {
        Status::not_found(format!(
            "the invocation {} is not in the history. It appears with its first call to this daemon, so a build that \
             has just begun may need a moment, and it goes when it is older than `history.max_age` or pushed out by \
             `history.max_size`",
            quote(id)
        ))
    })?;
    let (status, it) = (build.status(&visit.api), Invocation { visit, build, instances });
    // The end of the log comes after the outcome, and a client that has gone may come back.
    let is_live = visit.api.build_events.is_connected(&it.build.id) || ["running", "disconnected"].contains(&status);
    let content = match tab {
        "" => it.overview().await?,
        "misses" => it.misses().await?,
        "actions" => it.executions().await?,
        "lookups" => it.lookups().await?,
        "targets" => it.targets().await?,
        "tests" => it.tests().await?,
        "log" => it.log().await?,
        "details" => it.details().await?,
        "log.txt" => {
            let (text, _) = it.console(u64::MAX).await?;
            let plain = crate::base::background::blocking(move || terminal::plain(&text)).await;
            return Ok(Answer::Other(respond(http::StatusCode::OK, crate::api::http::TEXT, plain)));
        }
        _ => return Err(Status::not_found(format!("an invocation has no part {}", quote(tab)))),
    };
    Ok(Page::new(it.build.title(), "builds", html! { (it.head(status, tab)) (content) }).live(is_live).into())
}

//! The SQL console.

use super::show::{self, Link};
use super::{Page, Shown, Visit};
use crate::insight::sql::{SqlSources, run_query};
use crate::proto::buildyard::{QueryRequest, QueryResult, cell::Value};
use maud::{Markup, html};

const SHOWN_ROWS: usize = 1000;
const EXAMPLES: [(&str, &str); 4] = [
    ("All tables", "SELECT name, sql FROM sqlite_schema WHERE type IN ('table', 'view')"),
    (
        "Slowest actions",
        "SELECT target, mnemonic, duration_seconds, invocation_id\nFROM actions ORDER BY duration_seconds DESC LIMIT 20",
    ),
    (
        "Hits by mnemonic",
        "SELECT mnemonic, sum(hits) AS hits, sum(misses) AS misses\nFROM cache_totals GROUP BY 1 ORDER BY misses DESC",
    ),
    (
        "Tests that fail",
        "SELECT label, count(*) AS runs, sum(status != 'passed') AS failures\nFROM invocation_tests GROUP BY 1 ORDER BY failures DESC LIMIT 20",
    ),
];

fn table(result: &QueryResult) -> Markup {
    let is_number = |column: usize| {
        let first = result.rows.iter().take(SHOWN_ROWS).find_map(|row| row.cells.get(column)?.value.as_ref());
        matches!(first, Some(Value::Integer(_) | Value::Real(_)))
    };
    html! {
        p.faint { (show::count(result.rows.len() as u64)) " rows" @if result.rows.len() > SHOWN_ROWS { ", of which these are the first 1,000" } }
        div.scroll tabindex="0" { table {
            thead { tr { @for (place, name) in result.columns.iter().enumerate() { th.number[is_number(place)] scope="col" { (name) } } } }
            tbody { @for row in result.rows.iter().take(SHOWN_ROWS) { tr {
                @for (cell, column) in row.cells.iter().zip(&result.columns) { @match &cell.value {
                    None => td.faint { "NULL" },
                    Some(Value::Integer(number)) => td.number { (number) },
                    Some(Value::Real(number)) => td.number { (number) },
                    Some(Value::Text(id)) if column == "invocation_id" => td { a href=(Link::invocation(id)) { (id) } },
                    Some(Value::Text(text)) => td { span.lines { (text) } },
                    Some(Value::Blob(data)) => td.mono { (const_hex::encode(data)) },
                } }
            } } }
        } }
    }
}

pub async fn console(visit: &Visit) -> Shown {
    let request = QueryRequest { sql: visit.parameter("query").into(), graph: visit.parameter("graph").into() };
    let outcome = if request.sql.trim().is_empty() {
        None
    } else {
        let api = &visit.api;
        let sources = SqlSources { history: &api.history, partitions: &api.partitions, queue: &api.queue };
        Some(run_query(sources, &visit.caller, request).await)
    };
    let content = html! {
        h1 { "SQL" }
        form.query action="/ui/sql" {
            label { "One read-only statement in SQLite's dialect. Ctrl+Enter runs it."
                textarea name="query" rows="6" spellcheck="false" required { (visit.parameter("query")) }
            }
            div.filters {
                (show::field(visit, "graph", "Graph of data builds")) button { "Run" }
                @for (name, query) in EXAMPLES { a href=(Link::to(&["ui", "sql"]).with("query", query)) { (name) } }
            }
        }
        @match outcome {
            Some(Ok(result)) => (table(&result)),
            Some(Err(error)) => p.notice.bad role="alert" { (error) },
            None => {},
        }
    };
    Ok(Page::new("SQL", "sql", content).into())
}

//! The SQL console. It runs a user's query just as the RPC does.

use super::layout::Section;
use super::link::Link;
use super::{Page, PageRequest, PageResult, format, widgets};
use crate::insight::SQL_EXAMPLES;
use crate::proto::buildyard::{QueryRequest, QueryResult, cell::Value};
use maud::{Markup, html};

const MAX_ROWS: usize = 1000;

pub async fn console_page(request: &PageRequest) -> PageResult {
    let query = QueryRequest { sql: request.parameter("query").into(), graph: request.parameter("graph").into() };
    let outcome = if query.sql.trim().is_empty() {
        html! {}
    } else {
        match request.insight().run_query(&request.caller, query).await {
            Ok(result) => html! { (row_count(&result)) (result_table(&result)) },
            Err(error) => html! { p.notice.bad role="alert" { (error) } },
        }
    };
    let content = html! {
        h1 { "SQL" }
        (query_form(request))
        (outcome)
    };
    Ok(Page::new("SQL", Section::SQL, content).into())
}

fn query_form(request: &PageRequest) -> Markup {
    html! {
        form.query action="/ui/sql" {
            label {
                "One read-only statement in SQLite's dialect. Ctrl+Enter runs it."
                textarea name="query" rows="6" spellcheck="false" required { (request.parameter("query")) }
            }
            div.filters {
                (widgets::text_field(request, "graph", "Graph of data builds"))
                button { "Run" }
                @for example in SQL_EXAMPLES {
                    a href=(Link::to(&["ui", "sql"]).with("query", example.query)) { (example.name) }
                }
            }
        }
    }
}

fn row_count(result: &QueryResult) -> Markup {
    html! {
        p.faint {
            (format::count(result.rows.len() as u64)) " rows"
            @if result.rows.len() > MAX_ROWS { ", of which these are the first " (format::count(MAX_ROWS as u64)) }
        }
    }
}

/// It does not use [`widgets::table`], since a user's column may have a name that begins with `#`.
fn result_table(result: &QueryResult) -> Markup {
    html! {
        div.scroll tabindex="0" {
            table {
                thead { tr {
                    @for (index, name) in result.columns.iter().enumerate() {
                        th.number[is_numeric(result, index)] scope="col" { (name) }
                    }
                } }
                tbody {
                    @for row in result.rows.iter().take(MAX_ROWS) {
                        tr {
                            @for (cell, column) in row.cells.iter().zip(&result.columns) {
                                (value_cell(column, cell.value.as_ref()))
                            }
                        }
                    }
                }
            }
        }
    }
}

/// Whether a column's first value that is not NULL is a number.
fn is_numeric(result: &QueryResult, column: usize) -> bool {
    let first = result.rows.iter().take(MAX_ROWS).find_map(|row| row.cells.get(column)?.value.as_ref());
    matches!(first, Some(Value::Integer(_) | Value::Real(_)))
}

fn value_cell(column: &str, value: Option<&Value>) -> Markup {
    html! {
        @match value {
            None => td.faint { "NULL" },
            Some(Value::Integer(number)) => td.number { (number) },
            Some(Value::Real(number)) => td.number { (number) },
            Some(Value::Text(id)) if column == "invocation_id" => td { a href=(Link::invocation(id)) { (id) } },
            Some(Value::Text(text)) => td { span.lines { (text) } },
            Some(Value::Blob(data)) => td.mono { (const_hex::encode(data)) },
        }
    }
}

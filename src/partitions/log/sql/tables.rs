//! The tables of a log in SQL, and which graph they are for. The view `log_info` holds that and their format.

use crate::partitions::Error;
use crate::storage::sql::{self, Database, Dialect};
use serde_json::Value;

const FORMAT: i64 = 1;

/// The tables that hold events. Every event has a row in the first, and one in the table of its kind.
pub const EVENT_TABLES: [&str; 5] =
    ["build_events", "build_request_events", "partition_events", "job_events", "delegation_events"];

/// The text in a cell. That of NULL is empty.
pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().into()
}

/// The graph that the tables are for. `None` if they have not been made.
pub fn owner(database: &mut dyn Database) -> Result<Option<String>, Error> {
    let exists = match database.dialect() {
        Dialect::Sqlite => "SELECT 1 FROM sqlite_schema WHERE name = 'log_info'",
        // Only the first schema of the search path counts, since that is where the tables would be made.
        Dialect::Postgres => "SELECT 1 FROM pg_views WHERE schemaname = current_schema() AND viewname = 'log_info'",
    };
    if database.run(exists, &[])?.is_empty() {
        return Ok(None);
    }
    let rows = database.run("SELECT graph, format FROM log_info", &[])?;
    match rows.first().map(Vec::as_slice) {
        Some([graph, format]) if *format == FORMAT => Ok(Some(text(graph))),
        _ => Err(Error::Invalid("a newer buildyard has made its tables".into())),
    }
}

/// Makes the tables for `graph` unless they are there. Returns the graph that they are for.
pub fn prepare(database: &mut dyn Database, graph: &str) -> Result<String, Error> {
    if let Some(owner) = owner(database)? {
        return Ok(owner);
    }
    let script = creation_script(database.dialect(), graph);
    sql::transaction(database, |database| {
        // Another process may have been quicker.
        if let Some(owner) = owner(database)? {
            return Ok(owner);
        }
        database.script(&script)?;
        Ok(graph.into())
    })
}

fn creation_script(dialect: Dialect, graph: &str) -> String {
    let template = include_str!("schema.sql");
    let tables = match dialect {
        Dialect::Sqlite => template
            .replace("{uuid}", "text")
            .replace("{list}", "text")
            .replace("{name}", "text")
            .replace("{rowid}", ""),
        Dialect::Postgres => template
            .replace("{uuid}", "uuid")
            .replace("{list}", "text[]")
            .replace("{name}", "text COLLATE \"C\"")
            .replace("{rowid}", ", rowid bigint GENERATED ALWAYS AS IDENTITY UNIQUE"),
    };
    // A view takes no parameters, and in hexadecimal the name needs no quoting.
    let hex = const_hex::encode(graph);
    let graph = match dialect {
        Dialect::Sqlite => format!("CAST(x'{hex}' AS text)"),
        Dialect::Postgres => format!("convert_from(decode('{hex}', 'hex'), 'UTF8')"),
    };
    format!("{tables} CREATE VIEW log_info AS SELECT {graph} AS graph, {FORMAT} AS format")
}

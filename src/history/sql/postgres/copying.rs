//! Copies one table from the SQLite file to PostgreSQL, where it has the further column `daemon`.

use crate::history::Error;
use crate::history::sql::KeyedTable;
use crate::storage::sql::Database;
use rusqlite::Connection;
use rusqlite::types::ValueRef;
use serde_json::{Value, json};
use std::collections::BTreeSet;

const ROWS_PER_STATEMENT: usize = 2000;

/// The statements that make what `target` lacks of a table. A later release may add columns, but takes none away.
pub fn creation_script(source: &Connection, target: &mut dyn Database, table: KeyedTable) -> Result<String, Error> {
    let KeyedTable { name: table, key_column } = table;
    let query = format!(
        "SELECT column_name FROM information_schema.columns
         WHERE table_schema = current_schema() AND table_name = '{table}'"
    );
    let present_columns = target.run(&query, &[])?.concat();

    let mut script = format!("CREATE TABLE IF NOT EXISTS {table} (daemon text NOT NULL);");
    let mut columns = source.prepare("SELECT name, type FROM pragma_table_info(?)")?;
    for column in columns.query_map([table], |row| <(String, String)>::try_from(row))? {
        let (name, sqlite_type) = column?;
        // Even an ALTER TABLE that changes nothing would wait for every reader.
        if present_columns.contains(&json!(name)) {
            continue;
        }
        let postgres_type = match sqlite_type.as_str() {
            "INTEGER" => "bigint",
            "REAL" => "double precision",
            _ => "text",
        };
        script += &format!("ALTER TABLE {table} ADD COLUMN IF NOT EXISTS \"{name}\" {postgres_type};");
    }
    script += &format!("CREATE INDEX IF NOT EXISTS {table}_by_daemon ON {table} (daemon, {key_column});");
    Ok(script)
}

/// Replaces this daemon's rows with any of `keys` by those that `source` has now.
pub fn replace_rows(
    source: &Connection,
    target: &mut dyn Database,
    daemon: &Value,
    table: KeyedTable,
    keys: &BTreeSet<String>,
) -> Result<(), Error> {
    let KeyedTable { name: table, key_column } = table;
    let delete = format!("DELETE FROM {table} WHERE daemon = $1 AND {key_column} = ANY($2)");
    target.run(&delete, &[daemon.clone(), json!(keys)])?;

    let mut select = source.prepare(&format!("SELECT * FROM {table} WHERE {key_column} = ?"))?;
    let source_columns: Vec<String> = select.column_names().map(String::from).collect();
    let mut target_columns = vec!["daemon"];
    target_columns.extend(source_columns.iter().map(String::as_str));
    let mut batch = Vec::new();
    for key in keys {
        let mut rows = select.query([key])?;
        while let Some(row) = rows.next()? {
            let mut values = vec![daemon.clone()];
            for column in 0..source_columns.len() {
                values.push(postgres_value(row.get_ref(column)?));
            }
            batch.push(values);
            if batch.len() == ROWS_PER_STATEMENT {
                target.insert(table, &target_columns, std::mem::take(&mut batch))?;
            }
        }
    }
    Ok(target.insert(table, &target_columns, batch)?)
}

fn postgres_value(value: ValueRef<'_>) -> Value {
    match value {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(number) => number.into(),
        ValueRef::Real(number) => number.into(),
        // PostgreSQL's text has no NUL.
        ValueRef::Text(bytes) | ValueRef::Blob(bytes) => {
            String::from_utf8_lossy(bytes).replace('\0', "\u{fffd}").into()
        }
    }
}

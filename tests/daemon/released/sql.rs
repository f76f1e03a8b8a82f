//! The tables and columns that `buildyard sql` can query.

use super::{Items, List};
use crate::history::fixtures::*;
use std::collections::{BTreeMap, BTreeSet};

/// The tables and columns that docs/sql.md leaves out. They may change, so they are never listed.
const BOOKKEEPING: &[&str] = &[
    "cache_days",
    "cache_traffic",
    "expenses.place",
    "invocation_console",
    "invocation_outcomes.sequence",
    "invocations.first_sequence",
    "progress",
    "queue_builds.sequence",
];

/// This lists the history's tables. Those of data builds are known from the released list alone.
const TABLES: &str = "SELECT name FROM sqlite_schema WHERE type IN ('table', 'view')";

pub async fn offered(released: &Items) -> Items {
    let daemon = Daemon::start().await;
    let listing = daemon.json(&["sql", TABLES]).await;
    let mut tables: BTreeSet<_> = listing.as_array().unwrap().iter().map(|row| row["name"].as_str().unwrap()).collect();
    tables.extend(released.iter().map(|item| item.split_once('.').unwrap().0));

    let mut items = Items::new();
    for table in tables {
        let output = daemon.cli(&["sql", "--csv", &format!("SELECT * FROM {table} LIMIT 0")]).await;
        if BOOKKEEPING.contains(&table) || output.code != Some(0) {
            continue;
        }
        let header = output.text();
        for column in header.trim().split(',') {
            let item = format!("{table}.{column}");
            if !BOOKKEEPING.contains(&item.as_str()) {
                items.insert(item);
            }
        }
    }

    // `SELECT *` leaves out a column such as `rowid`.
    let not_selected: Vec<_> = released.difference(&items).cloned().collect();
    for item in not_selected {
        let (table, _) = item.split_once('.').unwrap();
        if daemon.cli(&["sql", &format!("SELECT {item} FROM {table}")]).await.code == Some(0) {
            items.insert(item);
        }
    }
    items
}

/// For each released table, a query for the released columns of all its rows, in a fixed order.
pub fn queries_for_all_rows() -> Vec<String> {
    let list = List::read("sql");
    let mut tables = BTreeMap::<&str, Vec<&str>>::new();
    for item in &list.items {
        let (table, column) = item.split_once('.').unwrap();
        tables.entry(table).or_default().push(column);
    }
    let mut queries = Vec::new();
    for (table, columns) in tables {
        let columns = columns.join(", ");
        queries.push(format!("SELECT {columns} FROM {table} ORDER BY {columns}"));
    }
    queries
}

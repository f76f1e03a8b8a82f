//! `cost`, `sql` and `lookups`: the commands that print the history as a table.

use super::client::ClientFlags;
use super::output::{print, print_json};
use super::partitions::{GraphFlags, LogAccess};
use super::table::Table;
use crate::base::clock::Clock;
use crate::base::connection::Connection;
use crate::base::size::Size;
use crate::base::time::Span;
use crate::proto::buildyard::{
    self, CostRow, GetCostsRequest, ListLookupsRequest, cell, history_client::HistoryClient,
};
use anyhow::Result;
use serde_json::{Value, json};

#[derive(clap::Args)]
pub struct CostArguments {
    /// invocation, correlated, target, mnemonic, worker, day, or an index scope such as username
    #[arg(long, value_name = "WHAT")]
    by: String,
    /// A time ago, such as 7d, or a date, YYYY-MM-DD. Whole UTC days count
    #[arg(long, value_name = "WHEN", value_parser = parse_when)]
    since: Option<i64>,
    /// The last day that counts, written like --since
    #[arg(long, value_name = "WHEN", value_parser = parse_when)]
    until: Option<i64>,
    /// Only this target, worker, user, ...
    #[arg(long)]
    key: Option<String>,
    /// A row for each day
    #[arg(long)]
    daily: bool,
    /// Print CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    #[command(flatten)]
    client_flags: ClientFlags,
}

#[derive(clap::Args)]
pub struct SqlArguments {
    /// One SELECT, on tables such as invocations, actions, expenses, cache_totals, queue_builds and build_events
    #[arg(allow_hyphen_values = true)]
    query: String,
    /// Print CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    #[command(flatten)]
    graph: GraphFlags,
    #[command(flatten)]
    client_flags: ClientFlags,
}

#[derive(clap::Args)]
pub struct LookupArguments {
    /// A tool invocation's id
    invocation: String,
    #[command(flatten)]
    client_flags: ClientFlags,
}

/// Parses a time ago or a date into seconds since the Unix epoch.
fn parse_when(text: &str) -> Result<i64, &'static str> {
    if let Ok(Span(ago)) = text.parse() {
        return Ok(Clock::system().now().saturating_sub(ago).as_secs() as i64);
    }
    match text.trim().parse::<prost_types::Timestamp>() {
        Ok(time) => Ok(time.seconds),
        Err(_) => Err("write a time ago, such as 7d or 12h, or a date, such as 2026-01-31"),
    }
}

async fn connect(client_flags: &ClientFlags) -> Result<HistoryClient<Connection>> {
    Ok(HistoryClient::new(client_flags.connect().await?).max_decoding_message_size(usize::MAX))
}

pub async fn cost(CostArguments { by, since, until, key, daily, csv, client_flags }: CostArguments) -> Result<()> {
    let instance_name = client_flags.named_instance();
    let request = GetCostsRequest { by: by.clone(), instance_name, since, until, key, daily };
    let mut client = connect(&client_flags).await?;
    let rows = client.get_costs(request).await?.into_inner().rows;
    if client_flags.json {
        return print_json(&rows);
    }
    let mut table = if csv { exact_costs(&rows) } else { rounded_costs(&by, &rows) };
    // With `--by day` the key is the day.
    if !daily || by == "day" {
        table.remove_first_column();
    }
    print(&if csv { table.csv() } else { table.text() })
}

/// The costs for a spreadsheet, with the day in the first column.
fn exact_costs(rows: &[CostRow]) -> Table {
    let columns = [
        "day",
        "key",
        "currency",
        "cost",
        "actions",
        "duration_seconds",
        "cpu_seconds",
        "peak_memory_bytes",
        "hits",
        "avoided",
    ];
    let cells = |row: &CostRow| {
        [
            json!(row.day),
            json!(row.key),
            json!(row.currency),
            json!(row.cost),
            json!(row.actions),
            json!(row.duration_seconds),
            json!(row.cpu_seconds),
            json!(row.peak_memory_bytes),
            json!(row.hits),
            json!(row.avoided),
        ]
    };
    Table::new(columns, rows.iter().map(cells))
}

/// The costs for a person, with the day in the first column.
fn rounded_costs(key_name: &str, rows: &[CostRow]) -> Table {
    let columns = ["day", key_name, "currency", "cost", "actions", "duration", "cpu", "peak memory", "hits", "avoided"];
    let cells = |row: &CostRow| {
        let money = |amount: f64| if row.currency.is_empty() { String::new() } else { format!("{amount:.6}") };
        [
            json!(row.day),
            json!(row.key),
            json!(row.currency),
            json!(money(row.cost)),
            json!(row.actions),
            json!(format!("{:.1} s", row.duration_seconds)),
            json!(format!("{:.1} s", row.cpu_seconds)),
            json!(Size(row.peak_memory_bytes).to_string()),
            json!(row.hits),
            json!(money(row.avoided)),
        ]
    };
    Table::new(columns, rows.iter().map(cells))
}

pub async fn sql(SqlArguments { query, csv, graph, mut client_flags }: SqlArguments) -> Result<()> {
    let log = graph.load()?.open_log(&mut client_flags, LogAccess::Read).await?;
    let result = log.execute_query(query).await?;
    let rows = result.rows.into_iter().map(|row| row.cells.into_iter().map(cell_value).collect());
    let table = Table { columns: result.columns, rows: rows.collect() };
    if client_flags.json {
        return print_json(&table.json());
    }
    print(&if csv { table.csv() } else { table.text() })
}

fn cell_value(cell: buildyard::Cell) -> Value {
    match cell.value {
        None => Value::Null,
        Some(cell::Value::Integer(number)) => number.into(),
        Some(cell::Value::Real(number)) if number.is_finite() => number.into(),
        // JSON has no infinity.
        Some(cell::Value::Real(number)) => number.to_string().into(),
        Some(cell::Value::Text(text)) => text.into(),
        Some(cell::Value::Blob(data)) => const_hex::encode(data).into(),
    }
}

pub async fn lookups(LookupArguments { invocation, client_flags }: LookupArguments) -> Result<()> {
    let instance_name = client_flags.instance().as_str().into();
    let request = ListLookupsRequest { instance_name, invocation_id: invocation };
    let mut client = connect(&client_flags).await?;
    let mut batches = client.list_lookups(request).await?.into_inner();
    let mut lookups = Vec::new();
    while let Some(batch) = batches.message().await? {
        lookups.extend(batch.lookups);
    }
    if client_flags.json {
        return print_json(&lookups);
    }
    let rows =
        lookups.into_iter().map(|lookup| [lookup.time, lookup.outcome, lookup.mnemonic, lookup.target, lookup.action]);
    print(&Table::new(["time", "outcome", "mnemonic", "target", "action"], rows).text())
}

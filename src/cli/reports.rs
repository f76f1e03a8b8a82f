//! `cost`, `sql` and `lookups`.

use super::client::Target;
use super::partitions::{GraphFlags, Use};
use super::table::Table;
use super::{print, print_json};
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
    target: Target,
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
    target: Target,
}

#[derive(clap::Args)]
pub struct LookupArguments {
    /// A tool invocation's id
    invocation: String,
    #[command(flatten)]
    target: Target,
}

/// Seconds since the Unix epoch.
fn parse_when(text: &str) -> Result<i64, String> {
    let ago = text.parse().map(|Span(span)| Clock::system().now().saturating_sub(span).as_secs() as i64);
    let date = || text.trim().parse::<prost_types::Timestamp>().ok().map(|time| time.seconds);
    ago.ok().or_else(date).ok_or_else(|| "write a time ago, such as 7d or 12h, or a date, such as 2026-01-31".into())
}

async fn client(target: &Target) -> Result<HistoryClient<Connection>> {
    Ok(HistoryClient::new(target.connect().await?).max_decoding_message_size(usize::MAX))
}

pub async fn cost(CostArguments { by, since, until, key, daily, csv, target }: CostArguments) -> Result<()> {
    let request = GetCostsRequest { by: by.clone(), instance_name: target.named_instance(), since, until, key, daily };
    let rows = client(&target).await?.get_costs(request).await?.into_inner().rows;
    if target.json {
        return print_json(&rows);
    }
    let exact = |row: &CostRow| {
        [
            json!(row.cost),
            json!(row.duration_seconds),
            json!(row.cpu_seconds),
            json!(row.peak_memory_bytes),
            json!(row.avoided),
        ]
    };
    let rounded = |row: &CostRow| {
        let money = |amount: f64| if row.currency.is_empty() { String::new() } else { format!("{amount:.6}") };
        let [duration, cpu] = [row.duration_seconds, row.cpu_seconds].map(|seconds| format!("{seconds:.1} s"));
        [money(row.cost), duration, cpu, Size(row.peak_memory_bytes).to_string(), money(row.avoided)].map(Value::from)
    };
    let has_days = daily && by != "day";
    let cells = rows.iter().map(|row| {
        let [cost, duration, cpu, memory, avoided] = if csv { exact(row) } else { rounded(row) };
        let cells = [
            json!(row.day),
            json!(row.key),
            json!(row.currency),
            cost,
            json!(row.actions),
            duration,
            cpu,
            memory,
            json!(row.hits),
            avoided,
        ];
        cells[usize::from(!has_days)..].into()
    });
    let [key, duration, cpu, memory] = if csv {
        ["key", "duration_seconds", "cpu_seconds", "peak_memory_bytes"]
    } else {
        [&by, "duration", "cpu", "peak memory"]
    };
    let columns = ["day", key, "currency", "cost", "actions", duration, cpu, memory, "hits", "avoided"];
    let table = Table::new(&columns[usize::from(!has_days)..], cells);
    print(&if csv { table.csv() } else { table.text() })
}

pub async fn sql(SqlArguments { query, csv, graph, mut target }: SqlArguments) -> Result<()> {
    let result = graph.place()?.open(&mut target, Use::Reading).await?.execute_query(query).await?;
    let value = |cell: buildyard::Cell| match cell.value {
        None => Value::Null,
        Some(cell::Value::Integer(number)) => number.into(),
        Some(cell::Value::Real(number)) if number.is_finite() => number.into(),
        Some(cell::Value::Real(number)) => number.to_string().into(),
        Some(cell::Value::Text(text)) => text.into(),
        Some(cell::Value::Blob(data)) => const_hex::encode(data).into(),
    };
    let rows = result.rows.into_iter().map(|row| row.cells.into_iter().map(value).collect()).collect();
    let table = Table { columns: result.columns, rows };
    if target.json { print_json(&table.json()) } else { print(&if csv { table.csv() } else { table.text() }) }
}

pub async fn lookups(LookupArguments { invocation, target }: LookupArguments) -> Result<()> {
    let request = ListLookupsRequest { instance_name: target.instance().as_str().into(), invocation_id: invocation };
    let (mut batches, mut lookups) = (client(&target).await?.list_lookups(request).await?.into_inner(), Vec::new());
    while let Some(batch) = batches.message().await? {
        lookups.extend(batch.lookups);
    }
    if target.json {
        return print_json(&lookups);
    }
    let rows =
        lookups.into_iter().map(|it| [it.time, it.outcome, it.mnemonic, it.target, it.action].map(Value::from).into());
    print(&Table::new(&["time", "outcome", "mnemonic", "target", "action"], rows).text())
}

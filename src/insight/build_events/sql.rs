//! Build events in the SQL file.

use super::{Fact, Progress, facts};
use crate::base::time::timestamp;
use crate::history::{KeyedTable, SqlTables};
use crate::storage::log::{Log, Record};
use rusqlite::{Connection, Params, params};

const TABLES: [&str; 6] = ["targets", "tests", "failures", "details", "console", "outcomes"];

pub struct Tables;

fn run(connection: &Connection, statement: &str, parameters: impl Params) -> rusqlite::Result<()> {
    connection.prepare_cached(statement)?.execute(parameters).map(drop)
}

fn insert(connection: &Connection, id: &str, sequence: i64, fact: Fact) -> rusqlite::Result<()> {
    let set = |column: &str, value: String| {
        run(connection, &format!("UPDATE invocation_outcomes SET {column} = ? WHERE invocation_id = ?"), [&value, id])
    };
    match fact {
        Fact::Reset => {
            for table in TABLES {
                run(connection, &format!("DELETE FROM invocation_{table} WHERE invocation_id = ?"), [id])?;
            }
            run(connection, "INSERT INTO invocation_outcomes (invocation_id, sequence) VALUES (?, ?)", params![id, sequence])
        }
        Fact::Started { command, time_ms } => set("command", command).and(set("started_at", timestamp(time_ms))),
        Fact::Patterns(patterns) => set("patterns", patterns),
        Fact::User(name) => set("username", name),
        Fact::Host(name) => set("host", name),
        Fact::Finished { exit_code, name, message, time_ms } => run(
            connection,
            "UPDATE invocation_outcomes SET exit_code = ?2, exit_name = nullif(?3, ''), message = nullif(?4, ''), finished_at = ?5,
             duration_seconds = max(0, round(unixepoch(?5, 'subsec') - unixepoch(started_at, 'subsec'), 3)) WHERE invocation_id = ?1",
            params![id, exit_code, name, message, timestamp(time_ms)],
        ),
        Fact::Console(text) => run(
            connection,
            "INSERT INTO invocation_console VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET bytes = bytes + excluded.bytes",
            params![id, sequence, text.len() as i64],
        ),
        Fact::Detail { section, name, value } => {
            run(connection, "REPLACE INTO invocation_details VALUES (?, ?, ?, ?)", [id, section.name(), &name, &value])
        }
        // A target that has failed in one configuration has failed.
        Fact::Target { label, kind, status, message } => run(
            connection,
            "INSERT INTO invocation_targets VALUES (?, ?, nullif(?, ''), nullif(?, ''), nullif(?, '')) ON CONFLICT DO UPDATE SET
             kind = coalesce(excluded.kind, kind), message = coalesce(message, excluded.message),
             status = iif(status = 'failed', status, coalesce(excluded.status, status))",
            [id, &label, &kind, &status, &message],
        ),
        Fact::Test { label, attempt: [number, shard, attempt], status, is_cached, duration_ms, log } => run(
            connection,
            "REPLACE INTO invocation_tests VALUES (?, ?, ?, ?, ?, ?, ?, ?, nullif(?, ''))",
            params![id, label, number, shard, attempt, status, is_cached, duration_ms as f64 / 1000.0, log],
        ),
        Fact::Failure { label, mnemonic, exit_code, message, log } => run(
            connection,
            "INSERT INTO invocation_failures VALUES (?, ?, ?, ?, ?, nullif(?, ''))",
            params![id, label, mnemonic, exit_code, message, log],
        ),
        Fact::ExecutionLog { .. } => Ok(()),
    }
}

impl SqlTables for Tables {
    fn schema(&self) -> &'static str {
        include_str!("schema.sql")
    }

    fn insert(&self, connection: &Connection, record: &Record, log: &Log) -> rusqlite::Result<()> {
        let (Some(Progress { invocation, .. }), sequence) = (Progress::of(record), record.sequence as i64) else {
            return Ok(());
        };
        // What is left of a run whose beginning has been pruned makes no rows.
        let query = "SELECT 1 FROM invocation_outcomes WHERE invocation_id = ?";
        let has_begun = connection.prepare_cached(query)?.exists([&invocation])?;
        let mut facts = facts(log, record).into_iter().skip_while(|fact| !has_begun && !matches!(fact, Fact::Reset));
        facts.try_for_each(|fact| insert(connection, &invocation, sequence, fact))
    }

    fn keyed(&self) -> &'static [KeyedTable] {
        const ID: &str = "invocation_id";
        &[
            KeyedTable { name: "invocation_outcomes", key_column: ID },
            KeyedTable { name: "invocation_targets", key_column: ID },
            KeyedTable { name: "invocation_tests", key_column: ID },
            KeyedTable { name: "invocation_failures", key_column: ID },
            KeyedTable { name: "invocation_details", key_column: ID },
        ]
    }

    fn touched(&self, record: &Record, log: &Log) -> Option<String> {
        let has_rows = || facts(log, record).iter().any(|fact| !matches!(fact, Fact::Console(_)));
        Progress::of(record).filter(|_| has_rows()).map(|progress| progress.invocation)
    }

    fn prune(&self, connection: &Connection, floor: u64) -> rusqlite::Result<()> {
        let old = "SELECT invocation_id FROM invocation_outcomes WHERE sequence < ?";
        TABLES.iter().try_for_each(|table| {
            run(connection, &format!("DELETE FROM invocation_{table} WHERE invocation_id IN ({old})"), [floor as i64])
        })
    }
}

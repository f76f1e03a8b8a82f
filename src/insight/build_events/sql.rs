//! How facts become rows of the history's SQL file. schema.sql has the tables.

use super::fact::{Fact, StreamCheckpoint, TestAttempt, facts};
use crate::base::time::timestamp;
use crate::history::{KeyedTable, SqlTables};
use crate::storage::log::{Log, Record};
use rusqlite::{Connection, Params, params};

/// The outcomes come last, since pruning finds the other tables' rows by them.
const TABLES: [&str; 6] = [
    "invocation_targets",
    "invocation_tests",
    "invocation_failures",
    "invocation_details",
    "invocation_console",
    "invocation_outcomes",
];

const SET_OUTCOME: &str = "
    UPDATE invocation_outcomes SET
        exit_code = ?2, exit_name = nullif(?3, ''), message = nullif(?4, ''), finished_at = ?5,
        duration_seconds = max(0, round(unixepoch(?5, 'subsec') - unixepoch(started_at, 'subsec'), 3))
    WHERE invocation_id = ?1";

const ADD_CONSOLE: &str = "
    INSERT INTO invocation_console VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET bytes = bytes + excluded.bytes";

const ADD_DETAIL: &str = "REPLACE INTO invocation_details VALUES (?, ?, ?, ?)";

/// A target that has failed in one configuration stays failed, and keeps its first message.
const UPDATE_TARGET: &str = "
    INSERT INTO invocation_targets VALUES (?, ?, nullif(?, ''), nullif(?, ''), nullif(?, ''))
    ON CONFLICT DO UPDATE SET
        kind = coalesce(excluded.kind, kind),
        message = coalesce(message, excluded.message),
        status = iif(status = 'failed', status, coalesce(excluded.status, status))";

const ADD_TEST: &str = "REPLACE INTO invocation_tests VALUES (?, ?, ?, ?, ?, ?, ?, ?, nullif(?, ''))";

const ADD_FAILURE: &str = "INSERT INTO invocation_failures VALUES (?, ?, ?, ?, ?, nullif(?, ''))";

pub struct BuildEventTables;

impl SqlTables for BuildEventTables {
    fn schema(&self) -> &'static str {
        include_str!("schema.sql")
    }

    fn insert(&self, connection: &Connection, record: &Record, log: &Log) -> rusqlite::Result<()> {
        let Some(checkpoint) = StreamCheckpoint::of(record) else { return Ok(()) };
        let writer = RowWriter { connection, invocation: &checkpoint.invocation, sequence: record.sequence as i64 };
        // What is left of a run whose beginning has been pruned makes no rows.
        let mut has_begun = writer.has_run()?;
        for fact in facts(log, record) {
            has_begun |= matches!(fact, Fact::Reset);
            if has_begun {
                writer.write(fact)?;
            }
        }
        Ok(())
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
        let checkpoint = StreamCheckpoint::of(record)?;
        // The console's table is not among the keyed ones.
        let is_only_console = facts(log, record).iter().all(|fact| matches!(fact, Fact::Console(_)));
        if is_only_console { None } else { Some(checkpoint.invocation) }
    }

    fn prune(&self, connection: &Connection, floor: u64) -> rusqlite::Result<()> {
        let pruned = "SELECT invocation_id FROM invocation_outcomes WHERE sequence < ?";
        for table in TABLES {
            let statement = format!("DELETE FROM {table} WHERE invocation_id IN ({pruned})");
            connection.prepare_cached(&statement)?.execute([floor as i64])?;
        }
        Ok(())
    }
}

/// Writes the facts of one record.
struct RowWriter<'a> {
    connection: &'a Connection,
    invocation: &'a str,
    sequence: i64,
}

impl RowWriter<'_> {
    fn write(&self, fact: Fact) -> rusqlite::Result<()> {
        let id = self.invocation;
        match fact {
            Fact::Reset => self.begin_run(),
            Fact::Started { command, time_ms } => {
                self.set_column("command", &command)?;
                self.set_column("started_at", &timestamp(time_ms))
            }
            Fact::Patterns(patterns) => self.set_column("patterns", &patterns),
            Fact::User(name) => self.set_column("username", &name),
            Fact::Host(name) => self.set_column("host", &name),
            Fact::Finished { exit_code, name, message, time_ms } => {
                self.execute(SET_OUTCOME, params![id, exit_code, name, message, timestamp(time_ms)])
            }
            Fact::Console(text) => self.execute(ADD_CONSOLE, params![id, self.sequence, text.len() as i64]),
            Fact::Detail { section, name, value } => self.execute(ADD_DETAIL, [id, section.name(), &name, &value]),
            Fact::Target { label, kind, status, message } => {
                self.execute(UPDATE_TARGET, [id, &label, &kind, &status, &message])
            }
            Fact::Test { label, attempt, status, is_cached, duration_ms, log } => {
                let TestAttempt { run, shard, attempt } = attempt;
                let seconds = duration_ms as f64 / 1000.0;
                self.execute(ADD_TEST, params![id, label, run, shard, attempt, status, is_cached, seconds, log])
            }
            Fact::Failure { label, mnemonic, exit_code, message, log } => {
                self.execute(ADD_FAILURE, params![id, label, mnemonic, exit_code, message, log])
            }
            Fact::ExecutionLog { .. } => Ok(()),
        }
    }

    /// Whether the tables have the beginning of a run of the invocation.
    fn has_run(&self) -> rusqlite::Result<bool> {
        let query = "SELECT 1 FROM invocation_outcomes WHERE invocation_id = ?";
        self.connection.prepare_cached(query)?.exists([self.invocation])
    }

    /// Removes the rows of an earlier run with the same id, and adds an empty outcome.
    fn begin_run(&self) -> rusqlite::Result<()> {
        for table in TABLES {
            self.execute(&format!("DELETE FROM {table} WHERE invocation_id = ?"), [self.invocation])?;
        }
        let statement = "INSERT INTO invocation_outcomes (invocation_id, sequence) VALUES (?, ?)";
        self.execute(statement, params![self.invocation, self.sequence])
    }

    /// Sets a column of the invocation's outcome.
    fn set_column(&self, column: &str, value: &str) -> rusqlite::Result<()> {
        let statement = format!("UPDATE invocation_outcomes SET {column} = ? WHERE invocation_id = ?");
        self.execute(&statement, [value, self.invocation])
    }

    fn execute(&self, statement: &str, parameters: impl Params) -> rusqlite::Result<()> {
        self.connection.prepare_cached(statement)?.execute(parameters)?;
        Ok(())
    }
}

//! Removes from the history's tables what retention has removed from the log.

use super::rows;
use crate::history::event::Event;
use crate::storage::log::{Log, Record};
use crate::storage::sql::follower::FollowError;
use rusqlite::{Connection, OptionalExtension, params};

/// Each takes the rows before the floor out of a running total, and so must run while those rows are still there.
const SUBTRACTIONS: [&str; 3] = [
    "UPDATE invocations SET executions = executions - old.count FROM
     (SELECT invocation_id, instance, count(*) AS count FROM actions NOT INDEXED
      WHERE sequence < ? GROUP BY 1, 2) AS old
     WHERE id = old.invocation_id AND invocations.instance = old.instance",
    "UPDATE invocations SET hits = invocations.hits - old.hits, misses = invocations.misses - old.misses FROM
     (SELECT invocation_id, instance, sum(hits) AS hits, sum(misses) AS misses FROM cache_traffic
      WHERE sequence < ? GROUP BY +invocation_id, 2) AS old
     WHERE id = old.invocation_id AND invocations.instance = old.instance",
    "UPDATE cache_days SET hits = cache_days.hits - old.hits, misses = cache_days.misses - old.misses FROM
     (SELECT substr(time, 1, 10) AS day, sum(hits) AS hits, sum(misses) AS misses FROM cache_traffic
      WHERE sequence < ? GROUP BY 1) AS old
     WHERE cache_days.day = old.day",
];

/// Each finds the first row that an invocation has in one table.
const FIRST_ROWS: [&str; 2] = [
    "SELECT sequence FROM actions WHERE invocation_id = ? AND instance = ? ORDER BY sequence LIMIT 1",
    "SELECT sequence FROM cache_traffic WHERE invocation_id = ? AND instance = ? ORDER BY sequence LIMIT 1",
];

/// Leaves the tables as if they had been built from the records from `floor` on.
pub fn prune(connection: &Connection, log: &Log, floor: u64) -> Result<(), FollowError> {
    let floor = floor as i64;
    for statement in SUBTRACTIONS {
        connection.prepare_cached(statement)?.execute([floor])?;
    }
    for table in ["actions", "expenses", "cache_traffic"] {
        connection.execute(&format!("DELETE FROM {table} WHERE sequence < ?"), [floor])?;
    }
    let mut statement = connection.prepare_cached("SELECT id, instance FROM invocations WHERE first_sequence < ?")?;
    let shortened: Vec<(String, String)> =
        statement.query_map([floor], |row| row.try_into())?.collect::<Result<_, _>>()?;
    for (id, instance) in shortened {
        move_or_remove_invocation(connection, log, &id, &instance)?;
    }
    Ok(())
}

/// Lets an invocation that has lost its first rows begin with the first that is left, or removes it if none is.
fn move_or_remove_invocation(connection: &Connection, log: &Log, id: &str, instance: &str) -> Result<(), FollowError> {
    let Some(first_sequence) = first_sequence(connection, id, instance)? else {
        connection.prepare_cached("DELETE FROM invocations WHERE id = ? AND instance = ?")?.execute([id, instance])?;
        return Ok(());
    };
    // If that record has gone from the log too, a later slice comes back to this row.
    let first_record = log.record(first_sequence as u64)?;
    let first_seen = first_record.as_ref().and_then(first_seen_in);
    let mut update = connection.prepare_cached(
        "UPDATE invocations SET first_sequence = ?, first_seen = coalesce(?, first_seen) WHERE id = ? AND instance = ?",
    )?;
    update.execute(params![first_sequence, first_seen, id, instance])?;
    Ok(())
}

fn first_sequence(connection: &Connection, id: &str, instance: &str) -> rusqlite::Result<Option<i64>> {
    let mut firsts = Vec::new();
    for query in FIRST_ROWS {
        let first: Option<i64> =
            connection.prepare_cached(query)?.query_row([id, instance], |row| row.get(0)).optional()?;
        firsts.extend(first);
    }
    Ok(firsts.into_iter().min())
}

fn first_seen_in(record: &Record) -> Option<String> {
    let event = Event::of(record)?;
    Some(rows::first_seen(&event, record))
}

//! Reads the verdicts back, in the order of a report: root causes first, by their kind and by how many follow them.

use super::verdict::{Cause, REASON_SEPARATOR};
use crate::proto::buildyard::Miss;
use rusqlite::{Connection, Row, params};
use std::ops::Range;

#[derive(Default)]
pub struct Summary {
    /// How many misses have each cause as their own.
    pub causes: Vec<CauseCount>,
    /// How many misses only follow from those.
    pub followers: u64,
    pub misses: Vec<Miss>,
}

pub struct CauseCount {
    pub cause: &'static str,
    pub count: u64,
}

/// `rows` of the misses of `target` and their roots, or of all if `target` is empty. `None` if the invocation has no
/// notes at all.
pub fn misses(
    connection: &Connection,
    invocation: &str,
    target: &str,
    rows: Range<u64>,
) -> rusqlite::Result<Option<Vec<Miss>>> {
    let has_notes = connection.prepare_cached("SELECT 1 FROM misses WHERE invocation = ?")?.exists([invocation])?;
    if !has_notes {
        return Ok(None);
    }
    let condition =
        "(?2 IN ('', target) OR number IN (SELECT follows FROM misses WHERE invocation = ?1 AND target = ?2))";
    Ok(Some(select(connection, invocation, condition, &target, rows)?))
}

/// The counts of an invocation's misses, with `rows` of those that follow from the miss numbered `root`.
pub fn summary(connection: &Connection, invocation: &str, root: u64, rows: Range<u64>) -> rusqlite::Result<Summary> {
    let by_cause = "SELECT cause, count(*) FROM misses WHERE invocation = ? AND follows = 0 GROUP BY cause";
    let read_count =
        |row: &Row<'_>| Ok(CauseCount { cause: Cause::from_stored(row.get(0)?).name(), count: unsigned(row, 1)? });
    let causes = connection.prepare_cached(by_cause)?.query_map([invocation], read_count)?.collect::<Result<_, _>>()?;

    let following = "SELECT count(*) FROM misses WHERE invocation = ? AND follows > 0";
    let followers = connection.query_row(following, [invocation], |row| unsigned(row, 0))?;

    let misses = select(connection, invocation, "follows = ?2", &(root as i64), rows)?;
    Ok(Summary { causes, followers, misses })
}

/// `rows` of an invocation's misses that meet `condition`, in which `?1` is the invocation and `?2` is `value`.
fn select(
    connection: &Connection,
    invocation: &str,
    condition: &str,
    value: &dyn rusqlite::ToSql,
    rows: Range<u64>,
) -> rusqlite::Result<Vec<Miss>> {
    let query = format!(
        "SELECT instance, target, mnemonic, action, output, cause, reasons, compared_with, number, follows, followers
         FROM misses WHERE invocation = ?1 AND {condition}
         ORDER BY follows, cause, followers DESC, number LIMIT ?3 OFFSET ?4"
    );
    let start = i64::try_from(rows.start).unwrap_or(i64::MAX);
    let end = i64::try_from(rows.end).unwrap_or(i64::MAX);
    connection.prepare_cached(&query)?.query_map(params![invocation, value, end - start, start], read_miss)?.collect()
}

fn read_miss(row: &Row<'_>) -> rusqlite::Result<Miss> {
    let reasons: String = row.get(6)?;
    Ok(Miss {
        instance_name: row.get(0)?,
        target: row.get(1)?,
        mnemonic: row.get(2)?,
        action: row.get(3)?,
        output: row.get(4)?,
        cause: Cause::from_stored(row.get(5)?).name().into(),
        reasons: reasons.split(REASON_SEPARATOR).map(String::from).collect(),
        compared_with: row.get(7)?,
        number: unsigned(row, 8)?,
        follows: unsigned(row, 9)?,
        followers: unsigned(row, 10)?,
    })
}

fn unsigned(row: &Row<'_>, column: usize) -> rusqlite::Result<u64> {
    Ok(row.get::<_, i64>(column)? as u64)
}

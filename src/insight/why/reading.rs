//! Reading the verdicts back.

use super::{CAUSE_NAMES, Why};
use crate::base::text::quote;
use crate::history::{Error, label};
use crate::proto::buildyard::Miss;
use rusqlite::{Connection, Row, params};
use std::ops::Range;

const COLUMNS: &str =
    "instance, target, mnemonic, action, output, cause, reasons, compared_with, number, follows, followers";

#[derive(Default)]
pub struct Summary {
    /// How many misses have each cause as their own.
    pub causes: Vec<(&'static str, u64)>,
    /// How many only follow from those.
    pub followers: u64,
    pub misses: Vec<Miss>,
}

fn cause_name(number: u8) -> &'static str {
    CAUSE_NAMES.get(usize::from(number)).unwrap_or(&"unknown")
}

fn miss(row: &Row<'_>) -> rusqlite::Result<Miss> {
    let count = |column| row.get::<_, i64>(column).map(|count| count as u64);
    Ok(Miss {
        instance_name: row.get(0)?,
        target: row.get(1)?,
        mnemonic: row.get(2)?,
        action: row.get(3)?,
        output: row.get(4)?,
        cause: cause_name(row.get(5)?).into(),
        reasons: row.get::<_, String>(6)?.split('\0').map(String::from).collect(),
        compared_with: row.get(7)?,
        number: count(8)?,
        follows: count(9)?,
        followers: count(10)?,
    })
}

fn page(
    connection: &Connection,
    invocation: &str,
    condition: &str,
    value: &dyn rusqlite::ToSql,
    part: Range<u64>,
) -> rusqlite::Result<Vec<Miss>> {
    let query = format!(
        "SELECT {COLUMNS} FROM misses WHERE invocation = ?1 AND {condition} ORDER BY follows, cause, followers DESC, number LIMIT ?3 OFFSET ?4"
    );
    let [start, end] = [part.start, part.end].map(|place| place.min(i64::MAX as u64) as i64);
    connection.prepare_cached(&query)?.query_map(params![invocation, value, end - start, start], miss)?.collect()
}

impl Why {
    /// Part of the misses of `target`, or of all if that is empty, in the order of a report.
    pub async fn misses(&self, invocation: &str, target: &str, part: Range<u64>) -> Result<Vec<Miss>, Error> {
        let (invocation, target) = (label(invocation), label(target));
        let condition =
            "(?2 IN ('', target) OR number IN (SELECT follows FROM misses WHERE invocation = ?1 AND target = ?2))";
        let id = invocation.clone();
        let noted = self.with_notes(move |connection| {
            let has_any = connection.prepare_cached("SELECT 1 FROM misses WHERE invocation = ?")?.exists([&id])?;
            has_any.then(|| page(connection, &id, condition, &target, part.clone())).transpose()
        });
        if let Some(misses) = noted.await? {
            return Ok(misses);
        }
        let (name, query) = (quote(&invocation), "SELECT sum(misses) FROM invocations WHERE id = ?");
        let counted =
            self.history.read(move |connection| Ok(connection.query_row(query, [&invocation], |row| row.get(0))?));
        match counted.await? {
            Some(0i64) => Ok(Vec::new()),
            Some(_) => Err(Error::NotFound(format!("a note on the misses of the invocation {name}"))),
            None => Err(Error::NotFound(format!("the invocation {name}"))),
        }
    }

    /// With part of the misses that follow from the one numbered `root`, or for 0 from none.
    pub async fn summary(&self, invocation: &str, root: u64, part: Range<u64>) -> Result<Summary, Error> {
        let invocation = label(invocation);
        self.with_notes(move |connection| {
            let count = |row: &Row<'_>, column| row.get::<_, i64>(column).map(|count| count as u64);
            let mut causes = connection.prepare_cached(
                "SELECT cause, count(*) FROM misses WHERE invocation = ? AND follows = 0 GROUP BY cause",
            )?;
            let followers = "SELECT count(*) FROM misses WHERE invocation = ? AND follows > 0";
            Ok(Summary {
                causes: causes
                    .query_map([&invocation], |row| Ok((cause_name(row.get(0)?), count(row, 1)?)))?
                    .collect::<Result<_, _>>()?,
                followers: connection.query_row(followers, [&invocation], |row| count(row, 0))?,
                misses: page(connection, &invocation, "follows = ?2", &(root as i64), part.clone())?,
            })
        })
        .await
    }
}

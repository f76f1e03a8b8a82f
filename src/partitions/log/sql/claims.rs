//! The table of claims. All but the first two functions run inside a transaction.

use super::{reading, text, writing};
use crate::partitions::event::nanoseconds;
use crate::partitions::log::{Claimant, batches, replay};
use crate::partitions::{Error, names};
use crate::proto::buildyard::PartitionClaim;
use crate::storage::sql::{self, Database, Row};
use serde_json::{Value, json};
use std::time::Duration;

const COLUMNS: [&str; 4] = ["partition_ref", "build_request_id", "claim_key", "expires_at"];

fn ids(Claimant { request, key }: Claimant) -> [Value; 2] {
    [request, key].map(|id| id.to_string().into())
}

fn listed(rows: Vec<Row>) -> Vec<PartitionClaim> {
    rows.iter().map(|row| PartitionClaim { partition_ref: text(&row[0]), build_request_id: text(&row[1]) }).collect()
}

pub fn all(database: &mut dyn Database) -> Result<Vec<PartitionClaim>, Error> {
    let now = json!(nanoseconds(database.now()?));
    let sql = "SELECT partition_ref, build_request_id FROM claims WHERE partition_ref <> '' AND expires_at > $1";
    Ok(listed(database.run(sql, &[now])?))
}

/// Logs the failure of each request whose claim has expired, and frees its partitions.
pub fn find_the_dead(database: &mut dyn Database) -> Result<(), Error> {
    let now = nanoseconds(database.now()?);
    let dead = |database: &mut dyn Database| {
        database.run("SELECT DISTINCT build_request_id FROM claims WHERE expires_at <= $1", &[json!(now)])
    };
    if dead(database)?.is_empty() {
        return Ok(());
    }
    sql::transaction(database, |database| {
        for id in dead(database)?.into_iter().flatten() {
            let request = names::uuid("a claim's build_request_id", &text(&id))?;
            let events = replay(request, None, |query| reading::events(database, query))?.obituary(request, now);
            batches(events).into_iter().try_for_each(|batch| writing::append(database, batch))?;
            database.run("DELETE FROM claims WHERE build_request_id = $1", &[id])?;
        }
        Ok(())
    })
}

/// Fails unless the claim holds.
pub fn expiry(database: &mut dyn Database, claimant: Claimant) -> Result<i64, Error> {
    let sql = "SELECT expires_at FROM claims WHERE build_request_id = $1 AND claim_key = $2 AND partition_ref = ''";
    let (rows, now) = (database.run(sql, &ids(claimant))?, nanoseconds(database.now()?));
    rows.iter().flatten().filter_map(Value::as_i64).find(|&expiry| expiry > now).ok_or(Error::Expired(claimant.request))
}

pub fn begin(database: &mut dyn Database, claimant: Claimant, time: Duration) -> Result<(), Error> {
    let [request, key] = ids(claimant);
    let sql = "SELECT claim_key FROM claims WHERE build_request_id = $1 AND partition_ref = ''";
    match database.run(sql, std::slice::from_ref(&request))?.iter().flatten().next() {
        Some(holder) if *holder == key => renew(database, claimant, time),
        Some(_) => Err(Error::Busy(claimant.request)),
        None => {
            let expiry = nanoseconds(database.now()? + time);
            Ok(database.insert("claims", &COLUMNS, vec![vec![json!(""), request, key, json!(expiry)]])?)
        }
    }
}

pub fn renew(database: &mut dyn Database, claimant: Claimant, time: Duration) -> Result<(), Error> {
    expiry(database, claimant)?;
    let ([request, _], expiry) = (ids(claimant), json!(nanoseconds(database.now()? + time)));
    Ok(database.run("UPDATE claims SET expires_at = $2 WHERE build_request_id = $1", &[request, expiry]).map(drop)?)
}

pub fn claim(
    database: &mut dyn Database,
    claimant: Claimant,
    partitions: Vec<String>,
) -> Result<Vec<PartitionClaim>, Error> {
    let (expiry, [request, key]) = (expiry(database, claimant)?, ids(claimant));
    let sql = "SELECT partition_ref, build_request_id FROM claims
               WHERE partition_ref <> '' AND partition_ref = ANY($1) AND build_request_id <> $2";
    let others = listed(database.run(sql, &[json!(partitions), request.clone()])?);
    if others.is_empty() {
        let rows =
            partitions.iter().map(|name| vec![json!(name), request.clone(), key.clone(), json!(expiry)]).collect();
        // The answer to an earlier call may have been lost.
        release(database, claimant, partitions)?;
        database.insert("claims", &COLUMNS, rows)?;
    }
    Ok(others)
}

pub fn release(database: &mut dyn Database, claimant: Claimant, partitions: Vec<String>) -> Result<(), Error> {
    let (sql, [request, key]) = ("DELETE FROM claims WHERE build_request_id = $1 AND claim_key = $2", ids(claimant));
    expiry(database, claimant)?;
    match partitions.is_empty() {
        true => database.run(sql, &[request, key])?,
        false => database.run(&format!("{sql} AND partition_ref = ANY($3)"), &[request, key, json!(partitions)])?,
    };
    Ok(())
}

//! The table of claims. A request's claim on itself is a row with the empty partition.
//!
//! All functions but [`all`] and [`fail_expired_requests`] run inside their caller's transaction.

use super::tables::text;
use super::{reading, writing};
use crate::partitions::event::nanoseconds;
use crate::partitions::log::Claimant;
use crate::partitions::log::query::{batches, replay};
use crate::partitions::{Error, names};
use crate::proto::buildyard::PartitionClaim;
use crate::storage::sql::{self, Database, Row};
use serde_json::{Value, json};
use std::time::Duration;
use uuid::Uuid;

const COLUMNS: [&str; 4] = ["partition_ref", "build_request_id", "claim_key", "expires_at"];

fn id(uuid: Uuid) -> Value {
    uuid.to_string().into()
}

fn new_row(partition: &str, claimant: Claimant, expires_at: i64) -> Row {
    vec![json!(partition), id(claimant.request), id(claimant.key), json!(expires_at)]
}

/// Reads rows of `partition_ref, build_request_id`.
fn to_claims(rows: &[Row]) -> Vec<PartitionClaim> {
    rows.iter().map(|row| PartitionClaim { partition_ref: text(&row[0]), build_request_id: text(&row[1]) }).collect()
}

/// The claims on partitions that have not expired.
pub fn all(database: &mut dyn Database) -> Result<Vec<PartitionClaim>, Error> {
    let now = nanoseconds(database.now()?);
    let sql = "SELECT partition_ref, build_request_id FROM claims WHERE partition_ref <> '' AND expires_at > $1";
    Ok(to_claims(&database.run(sql, &[json!(now)])?))
}

/// The ids of the requests whose claims have expired by `now`.
fn expired_requests(database: &mut dyn Database, now: i64) -> Result<Vec<Value>, Error> {
    let rows = database.run("SELECT DISTINCT build_request_id FROM claims WHERE expires_at <= $1", &[json!(now)])?;
    Ok(rows.concat())
}

/// Logs the failure of each request whose claim has expired, and frees its partitions.
pub fn fail_expired_requests(database: &mut dyn Database) -> Result<(), Error> {
    let now = nanoseconds(database.now()?);
    // Usually there is none, and then no lock is needed.
    if expired_requests(database, now)?.is_empty() {
        return Ok(());
    }
    sql::transaction(database, |database| {
        for id in expired_requests(database, now)? {
            let request = names::uuid("a claim's build_request_id", &text(&id))?;
            let replay = replay(request, None, |query| reading::events(database, query))?;
            for batch in batches(replay.expiry_events(request, now)) {
                writing::append(database, batch)?;
            }
            database.run("DELETE FROM claims WHERE build_request_id = $1", &[id])?;
        }
        Ok(())
    })
}

/// Fails unless the claimant's claim holds. Returns when it expires.
pub fn require_claim(database: &mut dyn Database, claimant: Claimant) -> Result<i64, Error> {
    let sql = "SELECT expires_at FROM claims WHERE build_request_id = $1 AND claim_key = $2 AND partition_ref = ''";
    let rows = database.run(sql, &[id(claimant.request), id(claimant.key)])?;
    let now = nanoseconds(database.now()?);
    match rows.iter().flatten().find_map(Value::as_i64) {
        Some(expires_at) if expires_at > now => Ok(expires_at),
        _ => Err(Error::Expired(claimant.request)),
    }
}

pub fn begin(database: &mut dyn Database, claimant: Claimant, duration: Duration) -> Result<(), Error> {
    let sql = "SELECT claim_key FROM claims WHERE build_request_id = $1 AND partition_ref = ''";
    let holders = database.run(sql, &[id(claimant.request)])?.concat();
    match holders.first() {
        // The answer to an earlier call may have been lost.
        Some(holder) if *holder == id(claimant.key) => renew(database, claimant, duration),
        Some(_) => Err(Error::Busy(claimant.request)),
        None => {
            let expires_at = nanoseconds(database.now()? + duration);
            Ok(database.insert("claims", &COLUMNS, vec![new_row("", claimant, expires_at)])?)
        }
    }
}

pub fn renew(database: &mut dyn Database, claimant: Claimant, duration: Duration) -> Result<(), Error> {
    require_claim(database, claimant)?;
    let expires_at = nanoseconds(database.now()? + duration);
    let sql = "UPDATE claims SET expires_at = $2 WHERE build_request_id = $1";
    database.run(sql, &[id(claimant.request), json!(expires_at)])?;
    Ok(())
}

/// Claims all of `partitions`, or none. Returns the claims that are in the way.
pub fn claim(
    database: &mut dyn Database,
    claimant: Claimant,
    partitions: Vec<String>,
) -> Result<Vec<PartitionClaim>, Error> {
    let expires_at = require_claim(database, claimant)?;
    let sql = "SELECT partition_ref, build_request_id FROM claims
               WHERE partition_ref <> '' AND partition_ref = ANY($1) AND build_request_id <> $2";
    let in_the_way = to_claims(&database.run(sql, &[json!(partitions), id(claimant.request)])?);
    if in_the_way.is_empty() {
        let rows = partitions.iter().map(|name| new_row(name, claimant, expires_at)).collect();
        // The answer to an earlier call may have been lost, so that the rows are there already.
        release(database, claimant, partitions)?;
        database.insert("claims", &COLUMNS, rows)?;
    }
    Ok(in_the_way)
}

/// Releases `partitions`. If there are none, it releases all that the request has, and the request itself.
pub fn release(database: &mut dyn Database, claimant: Claimant, partitions: Vec<String>) -> Result<(), Error> {
    require_claim(database, claimant)?;
    let mut sql = String::from("DELETE FROM claims WHERE build_request_id = $1 AND claim_key = $2");
    let mut parameters = vec![id(claimant.request), id(claimant.key)];
    if !partitions.is_empty() {
        sql += " AND partition_ref = ANY($3)";
        parameters.push(json!(partitions));
    }
    database.run(&sql, &parameters)?;
    Ok(())
}

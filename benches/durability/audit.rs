//! Checks that a restarted daemon has what it acknowledged.

use crate::support::builds::{self, Builds};
use crate::support::cli::Cli;
use crate::support::client::Client;
use crate::support::logger::Sent;
use anyhow::{Context, Result, ensure};
use std::collections::HashSet;

/// Within the limit on a query's rows.
const PAGE: usize = 50_000;
const SAMPLE: usize = 100;

fn stored_ids(cli: &Cli) -> Result<HashSet<String>> {
    let (mut ids, mut after) = (HashSet::new(), -1);
    loop {
        let query = format!("SELECT sequence, id FROM actions WHERE sequence > {after} ORDER BY sequence LIMIT {PAGE}");
        let rows = cli.sql(&query)?;
        for row in &rows {
            after = row["sequence"].as_i64().context("a row has no sequence")?;
            ensure!(ids.insert(row["id"].as_str().context("a row has no id")?.into()), "SQL has {} twice", row["id"]);
        }
        if rows.len() < PAGE {
            return Ok(ids);
        }
    }
}

/// Of the first `count` actions only the unacknowledged may be missing, and there may be no others.
pub fn check_sql(cli: &Cli, count: usize, unacknowledged: &[usize]) -> Result<()> {
    let (mut ids, excused) = (stored_ids(cli)?, unacknowledged.iter().collect::<HashSet<_>>());
    let lost = (0..count).filter(|number| !ids.remove(&builds::uuid(*number)) && !excused.contains(number)).count();
    ensure!(lost == 0, "{lost} of {} acknowledged actions are not in SQL", count - excused.len());
    ensure!(ids.is_empty(), "SQL has {} actions that were never sent", ids.len());
    Ok(())
}

/// Reads back the last that were acknowledged, which are the most at risk, the last large ones, and some of every age.
pub async fn check_sample(client: &Client, builds: &Builds, count: usize, sent: &Sent) -> Result<()> {
    let newest = || sent.acknowledged.iter().rev().copied();
    let large = newest().filter(|&number| builds::is_large(number));
    let spread = (0..count).step_by(count / SAMPLE + 1).filter(|number| !sent.unacknowledged.contains(number));
    for number in newest().take(SAMPLE).chain(large.take(SAMPLE)).chain(spread) {
        let action = builds.action(number);
        client.get_execution(&action).await.with_context(|| format!("getting action {number}, {}", action.uuid))?;
    }
    Ok(())
}

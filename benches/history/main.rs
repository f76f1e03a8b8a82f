//! How fast the history takes completed actions and answers about them, and what it costs the cache.

mod intake;
mod lists;
mod million;
mod overhead;
mod retention;
#[path = "../support/mod.rs"]
mod support;

use anyhow::{Context, Result};
use std::time::Duration;
use support::options::{self, within};
use support::report::Report;
use support::scaled;

/// How fast the history takes completed actions and answers about them, and what it costs the cache.
/// The names are intake, million, retention, overhead, token and upstream.
#[derive(clap::Parser)]
struct Options {
    #[command(flatten)]
    common: options::Common,
    /// Multiplies the amount of data. The targets are meant for 1
    #[arg(long, default_value_t = 1.0, value_parser = within(0.001..=4.0))]
    scale: f64,
    /// Rounds of each workload of overhead, token and upstream, of which the best is reported
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Time limit of one such round
    #[arg(long, default_value_t = 1.0, value_parser = within(0.01..=600.0))]
    seconds: f64,
}

async fn measure(Options { common, scale, rounds, seconds }: Options) -> Result<()> {
    common.check_names(&["intake", "million", "retention", "overhead", "token", "upstream"].map(String::from))?;
    let (binary, mut report) = (&common.binary, Report::default());
    if common.wants("intake") {
        intake::run(binary, scaled(100_000, scale), &mut report).await.context("intake")?;
    }
    if common.wants("million") {
        million::run(binary, scaled(1_000_000, scale), &mut report).await.context("million")?;
    }
    if common.wants("retention") {
        retention::run(binary, scaled(25_000, scale), &mut report).await.context("retention")?;
    }
    let plan = overhead::Plan { binary, rounds, scale: scale / 4.0, limit: Duration::from_secs_f64(seconds) };
    if common.wants("overhead") {
        plan.run(&mut report).await.context("overhead")?;
    }
    if common.wants("token") {
        plan.run_token(&mut report).await.context("token")?;
    }
    if common.wants("upstream") {
        plan.run_upstream(&mut report).await.context("upstream")?;
    }
    report.finish();
    Ok(())
}

fn main() -> Result<()> {
    options::parse().map_or(Ok(()), |options| support::block_on(measure(options)))
}

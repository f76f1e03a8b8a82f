//! How fast the build queue hands out builds and answers about them, and whether it keeps them through crashes.

mod client;
mod crashes;
mod cycles;
mod million;
#[path = "../support/mod.rs"]
mod support;
mod wake;

use anyhow::{Context, Result};
use support::options::{self, within};
use support::report::Report;
use support::scaled;

/// How fast the build queue hands out builds and answers about them, and whether it keeps them through crashes.
/// The names are cycles, wake, million and crashes.
#[derive(clap::Parser)]
struct Options {
    #[command(flatten)]
    common: options::Common,
    /// Multiplies the number of builds. The targets are meant for 1
    #[arg(long, default_value_t = 1.0, value_parser = within(0.001..=4.0))]
    scale: f64,
}

async fn measure(Options { common, scale }: Options) -> Result<()> {
    common.check_names(&["cycles", "wake", "million", "crashes"].map(String::from))?;
    let (binary, mut report) = (&common.binary, Report::default());
    if common.wants("cycles") {
        cycles::run(binary, scaled(20_000, scale), &mut report).await.context("cycles")?;
    }
    if common.wants("wake") {
        wake::run(binary, scaled(500, scale), &mut report).await.context("wake")?;
    }
    if common.wants("million") {
        million::run(binary, scaled(1_000_000, scale), &mut report).await.context("million")?;
    }
    if common.wants("crashes") {
        crashes::run(binary, scaled(10_000, scale), &mut report).await.context("crashes")?;
    }
    report.finish();
    Ok(())
}

fn main() -> Result<()> {
    options::parse().map_or(Ok(()), |options| support::block_on(measure(options)))
}

//! How fast the log of data builds takes events, and how fast a long one tells what is stale.

mod appends;
mod client;
mod events;
mod million;
#[path = "../support/mod.rs"]
mod support;

use anyhow::{Context, Result};
use support::options::{self, within};
use support::report::Report;
use support::scaled;

/// How fast the log of data builds takes events, and how fast a long one tells what is stale.
/// The names are appends and million.
#[derive(clap::Parser)]
struct Options {
    #[command(flatten)]
    common: options::Common,
    /// Multiplies the number of events and of partitions. The targets are meant for 1
    #[arg(long, default_value_t = 1.0, value_parser = within(0.001..=4.0))]
    scale: f64,
}

async fn measure(Options { common, scale }: Options) -> Result<()> {
    common.check_names(&["appends", "million"].map(String::from))?;
    let (binary, mut report) = (&common.binary, Report::default());
    if common.wants("appends") {
        appends::run(binary, scaled(100_000, scale), &mut report).await.context("appends")?;
    }
    if common.wants("million") {
        million::run(binary, scaled(1_000_000, scale), scaled(10_000, scale), &mut report).await.context("million")?;
    }
    report.finish();
    Ok(())
}

fn main() -> Result<()> {
    options::parse().map_or(Ok(()), |options| support::block_on(measure(options)))
}

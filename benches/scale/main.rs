//! The daemon at ten times the usual size, and sled's file through many rounds of retention.

mod large;
mod sled;
#[path = "../support/mod.rs"]
mod support;

use anyhow::{Context, Result};
use support::options::{self, within};
use support::report::Report;
use support::scaled;

/// The daemon at ten times the usual size, and sled's file through many rounds of retention.
/// The names are large and sled.
#[derive(clap::Parser)]
struct Options {
    #[command(flatten)]
    common: options::Common,
    /// Multiplies the numbers of blobs and events. The targets are meant for 1
    #[arg(long, default_value_t = 1.0, value_parser = within(0.001..=2.0))]
    scale: f64,
    /// How often `sled` replaces the whole history
    #[arg(long, default_value_t = 24, value_parser = clap::value_parser!(u16).range(6..=1000))]
    rounds: u16,
}

async fn measure(Options { common, scale, rounds }: Options) -> Result<()> {
    common.check_names(&["large", "sled"].map(String::from))?;
    let (binary, mut report) = (&common.binary, Report::default());
    if common.wants("large") {
        large::run(binary, scaled(10_000_000, scale), scaled(5_000_000, scale), &mut report).await.context("large")?;
    }
    if common.wants("sled") {
        sled::run(binary, scaled(80_000, scale), rounds.into(), &mut report).await.context("sled")?;
    }
    report.finish();
    Ok(())
}

fn main() -> Result<()> {
    options::parse().map_or(Ok(()), |options| support::block_on(measure(options)))
}

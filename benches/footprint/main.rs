//! The daemon's memory, its time to start, and what it keeps through a crash.

mod crash;
mod slow_readers;
mod start;
#[path = "../support/mod.rs"]
mod support;

use anyhow::{Context, Result};
use support::options::{self, within};
use support::report::Report;
use support::scaled;

/// The daemon's anonymous resident memory, its time to start, and what it keeps through kill -9.
/// The names are idle, entries, slow-readers and crash.
#[derive(clap::Parser)]
struct Options {
    #[command(flatten)]
    common: options::Common,
    /// Multiplies the numbers of blobs and readers. The targets are meant for 1
    #[arg(long, default_value_t = 1.0, value_parser = within(0.001..=10.0))]
    scale: f64,
}

async fn measure(Options { common, scale }: Options) -> Result<()> {
    common.check_names(&["idle", "entries", "slow-readers", "crash"].map(String::from))?;
    let (binary, mut report) = (&common.binary, Report::default());
    if common.wants("idle") {
        start::idle(binary, &mut report).await.context("idle")?;
    }
    if common.wants("entries") {
        start::entries(binary, scaled(1_000_000, scale), &mut report).await.context("entries")?;
    }
    if common.wants("slow-readers") {
        slow_readers::run(binary, scaled(1000, scale), &mut report).await.context("slow-readers")?;
    }
    if common.wants("crash") {
        crash::run(binary, scaled(20_000, scale), &mut report).await.context("crash")?;
    }
    report.finish();
    Ok(())
}

fn main() -> Result<()> {
    options::parse().map_or(Ok(()), |options| support::block_on(measure(options)))
}

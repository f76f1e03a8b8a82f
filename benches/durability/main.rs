//! Whether acknowledged completed actions survive kill -9 and the loss of power.

mod audit;
#[path = "../support/mod.rs"]
mod support;
mod trial;

use anyhow::{Context, Result, bail};
use std::path::Path;
use support::disk::Disk;
use support::options;
use support::report::Report;
use support::server::Daemon;
use tokio::signal::unix::{SignalKind, signal};
use trial::{Tally, Trial};

/// So crashes hit new stores as well as recovered ones, and no store grows large.
const ROUNDS_PER_STORE: usize = 5;

/// Whether acknowledged completed actions survive a crash. The names are kill and power-cut, which needs root.
#[derive(clap::Parser)]
struct Options {
    #[command(flatten)]
    common: options::Common,
    /// Crashes of each kind
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u16).range(1..=1000))]
    rounds: u16,
}

/// Runs some rounds on one new store. If it is on a disk of its own, each crash also cuts that disk's power.
async fn crash_store(binary: &Path, mut disk: Option<Disk>, rounds: &[usize], tally: &mut Tally) -> Result<()> {
    let daemon = match &disk {
        Some(disk) => Daemon::on(binary, disk.mount_point().join("data"))?,
        None => Daemon::new(binary, "")?,
    };
    let (mut trial, mut server) = (Trial::new(), daemon.start()?);
    for &round in rounds {
        let place = || format!("round {round}");
        let sent = trial.load_and_kill(server, round).await.with_context(place)?;
        if let Some(disk) = &mut disk {
            disk.cut_power().with_context(place)?;
        }
        server = daemon.start().with_context(place)?;
        trial.recover(&server, &daemon.cli, &sent, tally).await.with_context(place)?;
    }
    Ok(())
}

async fn crash(binary: &Path, name: &str, rounds: u16, cut_power: bool, report: &mut Report) -> Result<()> {
    let (rounds, mut tally) = ((1..=rounds.into()).collect::<Vec<_>>(), Tally::default());
    for rounds in rounds.chunks(ROUNDS_PER_STORE) {
        crash_store(binary, cut_power.then(Disk::new).transpose()?, rounds, &mut tally).await?;
    }
    tally.report(name, rounds.len(), report);
    Ok(())
}

async fn measure(Options { common, rounds }: Options) -> Result<()> {
    common.check_names(&["kill", "power-cut"].map(String::from))?;
    let (binary, mut report) = (&common.binary, Report::default());
    if common.wants("kill") {
        crash(binary, "kill", rounds, false, &mut report).await.context("kill")?;
    }
    if common.wants("power-cut") {
        match Disk::new().map(drop) {
            Ok(()) => crash(binary, "power-cut", rounds, true, &mut report).await.context("power-cut")?,
            Err(error) => println!("SKIPPING power-cut, WHICH NEEDS ROOT, mkfs.ext4 AND A LOOP DEVICE: {error:#}"),
        }
    }
    report.finish();
    Ok(())
}

/// A signal drops the run, which ends its daemon and removes its disk.
async fn until_signal(options: Options) -> Result<()> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    tokio::select! {
        outcome = measure(options) => outcome,
        _ = interrupt.recv() => bail!("interrupted"),
        _ = terminate.recv() => bail!("terminated"),
    }
}

fn main() -> Result<()> {
    options::parse().map_or(Ok(()), |options| support::block_on(until_signal(options)))
}

//! Server CPU for each cache operation, beside buildbox-casd and the floor.

mod baseline;
mod contender;
mod floor;
#[path = "../support/mod.rs"]
mod support;

use anyhow::{Context, Result};
use contender::{CASD, Contender, Round};
use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;
use support::load::Figures;
use support::options::{self, within};
use support::report::{Report, Target, mib};
use support::workloads::{WORKLOADS, Workload};

/// How many times our CPU buildbox-casd should spend on a workload.
fn target(workload: Workload) -> f64 {
    match workload {
        Workload::SmallWrite => 3.0,
        Workload::SmallRead => 2.0,
        Workload::BatchWrite => 2.5,
        Workload::BatchRead => 1.3,
        Workload::FindMissing => 10.0,
        Workload::AcWrite => 3.0,
        Workload::AcHit => 2.5,
        Workload::LargeWrite => 1.2,
        Workload::LargeRead => 1.2,
    }
}

/// Server CPU for each cache operation. NAME-full runs a write workload on a full, evicting cache.
#[derive(clap::Parser)]
struct Options {
    #[command(flatten)]
    common: options::Common,
    /// Rounds of each workload, of which the best is reported
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Time limit of one round
    #[arg(long, default_value_t = 2.0, value_parser = within(0.01..=600.0))]
    seconds: f64,
    /// Multiplies the amount of data
    #[arg(long, default_value_t = 0.25, value_parser = within(0.001..=4.0))]
    scale: f64,
    /// Measure only the daemon
    #[arg(long)]
    alone: bool,
    /// Compare with this other build of the daemon, in place of the other servers
    #[arg(long, value_name = "PATH", conflicts_with = "alone")]
    baseline: Option<PathBuf>,
}

/// The rows that a workload gives: on an empty cache and, for writes, on a full one.
fn rows(name: &str, workload: Workload, scale: f64) -> Vec<(String, Contender)> {
    let full = workload.bytes_written(scale).map(|bytes| (format!("{name}-full"), Contender::full_daemon(bytes)));
    [(name.into(), Contender::Daemon)].into_iter().chain(full).collect()
}

fn peers(options: &Options) -> Vec<Contender> {
    if options.alone {
        Vec::new()
    } else if support::server::peer_is_installed(CASD) {
        vec![Contender::Floor, Contender::Casd]
    } else {
        println!("SKIPPING {CASD}, AND WITH IT EVERY TARGET: run tests/clients/setup to install it.\n");
        vec![Contender::Floor]
    }
}

/// The servers take turns in each round, so that a drift in the machine's speed hits them all alike.
async fn best_of(rounds: u8, round: &Round<'_>, contenders: &[Contender]) -> Result<HashMap<Contender, Figures>> {
    let mut best = HashMap::<_, Figures>::new();
    for _ in 0..rounds {
        for &contender in contenders {
            let figures = round.run(contender).await.with_context(|| format!("{} on {contender:?}", round.name))?;
            best.entry(contender).and_modify(|best| *best = best.best(figures)).or_insert(figures);
        }
    }
    Ok(best)
}

fn print_row(name: &str, cells: [String; 7], verdict: &str) {
    let cells = cells.map(|cell| format!("{cell:>11}")).concat();
    println!("{name:<17}{cells}  {verdict}");
}

async fn compare(options: Options) -> Result<()> {
    let (common, scale) = (&options.common, options.scale);
    let names = WORKLOADS.iter().flat_map(|&(name, workload)| rows(name, workload, scale)).map(|(name, _)| name);
    common.check_names(&names.collect::<Vec<_>>())?;
    if let Some(baseline) = &options.baseline {
        return baseline::compare(&options, baseline).await;
    }
    let (peers, mut report) = (peers(&options), Report::default());
    let (binary, limit) = (common.binary.as_path(), Duration::from_secs_f64(options.seconds));

    println!("Server CPU in µs for each operation, best of {}; then our rate and peak memory.", options.rounds);
    let heads = ["ours", "floor", "casd", "op/s", "anon MiB", "ours/floor", "casd/ours"];
    print_row("", heads.map(String::from), "target");
    for (name, workload) in WORKLOADS {
        let mut rows = rows(name, workload, scale);
        rows.retain(|(name, _)| common.wants(name));
        if rows.is_empty() {
            continue;
        }
        let contenders: Vec<_> = rows.iter().map(|row| row.1).chain(peers.iter().copied()).collect();
        let best = best_of(options.rounds, &Round { name, workload, binary, scale, limit }, &contenders).await?;
        let [floor, casd] = [Contender::Floor, Contender::Casd].map(|peer| best.get(&peer).map(|best| best.cpu_us));
        for (name, contender) in rows {
            let ours = best[&contender];
            let lead = casd.map(|casd| casd / ours.cpu_us);
            let cells = [
                (Some(ours.cpu_us), 0),
                (floor, 0),
                (casd, 0),
                (Some(ours.ops_per_second), 0),
                (Some(mib(ours.peak_anon_bytes)), 0),
                (floor.map(|floor| ours.cpu_us / floor), 2),
                (lead, 2),
            ];
            let cells = cells.map(|(value, decimals)| value.map_or("-".into(), |value| format!("{value:.decimals$}")));
            let verdict =
                lead.map_or("not judged".into(), |lead| report.judge(&name, lead, Target::AtLeast(target(workload))));
            print_row(&name, cells, &verdict);
        }
    }
    report.finish();
    Ok(())
}

fn main() -> Result<()> {
    if let [_, role, port] = &std::env::args().collect::<Vec<_>>()[..]
        && role == floor::ROLE
    {
        return floor::serve(port.parse()?);
    }
    options::parse().map_or(Ok(()), |options| support::block_on(compare(options)))
}

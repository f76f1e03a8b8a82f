//! Whether sled reuses the space that retention frees, also across restarts.

use crate::support::builds::{Builds, check_costs};
use crate::support::logger::{PIPELINED, Workers};
use crate::support::report::{Report, Target, mib};
use crate::support::server::Daemon;
use anyhow::Result;
use std::path::Path;

const ROUNDS_PER_KILL: usize = 5;

/// Each round sends as many actions as may be kept.
pub async fn run(binary: &Path, kept: usize, rounds: usize, report: &mut Report) -> Result<()> {
    let (daemon, builds) = (Daemon::new(binary, &format!("history.max_executions = {kept}"))?, Builds::recent());
    let (mut server, mut sizes) = (daemon.start()?, Vec::new());
    println!("round     held  sled MiB  payloads MiB  SQL MiB");
    for round in 1..=rounds {
        let workers = Workers::connect(&server, &builds).await?;
        workers.send((round - 1) * kept..round * kept, PIPELINED).await.complete()?;
        let [log, payloads, ballast, sql] =
            ["log", "log/payloads", "log/ballast", "sql"].map(|part| mib(daemon.disk_use(part)));
        let (sled, held) = (log - payloads - ballast, daemon.cli.history("executions")?);
        println!("{round:>5}{held:>9}{sled:>10.0}{payloads:>14.0}{sql:>9.0}");
        sizes.push(sled);
        if round.is_multiple_of(ROUNDS_PER_KILL) {
            drop(server);
            server = daemon.start()?;
        }
    }
    let third = rounds / 3;
    let peak = |from: usize| sizes[from..from + third].iter().copied().fold(0.0, f64::max);
    let (middle, last) = (peak(rounds - 2 * third), peak(rounds - third));
    report.figure("sled's peak size in the middle third", middle, "MiB", None);
    report.figure("sled's peak size in the last third", last, "MiB", None);
    // Without reuse it would be 50.
    report.figure("growth of sled's size", (last / middle - 1.0) * 100.0, "%", Some(Target::AtMost(10.0)));
    check_costs(&daemon.cli.cost("target")?, rounds * kept)
}

//! Intake far beyond what the history may keep: pruning must keep up, and the disk use level off.

use crate::intake;
use crate::support::builds::{Builds, check_costs};
use crate::support::logger::{PIPELINED, Workers};
use crate::support::report::{Report, Target, mib};
use crate::support::server::Daemon;
use anyhow::Result;
use std::path::Path;
use std::time::Instant;

/// Each stage sends as many actions as may be kept.
const STAGES: usize = 10;

pub async fn run(binary: &Path, kept: usize, report: &mut Report) -> Result<()> {
    let (daemon, builds) = (Daemon::new(binary, &format!("history.max_executions = {kept}"))?, Builds::recent());
    let server = daemon.start()?;
    let workers = Workers::connect(&server, &builds).await?;
    let (start, count, mut most_held, mut disk) = (Instant::now(), STAGES * kept, 0, Vec::new());
    for stage in 0..STAGES {
        workers.send(stage * kept..(stage + 1) * kept, PIPELINED).await.complete()?;
        most_held = most_held.max(daemon.cli.history("executions")?);
        disk.push(daemon.disk_use("log") + daemon.disk_use("sql"));
    }
    let rate = (count as f64 / start.elapsed().as_secs_f64()).round();
    report.figure(&format!("intake of {count} actions, keeping {kept}"), rate, "/s", intake::RATE);
    let excess = (most_held as f64 / kept as f64 - 1.0) * 100.0;
    report.figure("most executions held, above the limit", excess, "%", Some(Target::AtMost(25.0)));

    let (early, late) = disk.split_at(STAGES / 2);
    let [early, late] = [early, late].map(|half| mib(half.iter().copied().fold(0, u64::max)));
    report.figure("peak disk use in the first half", early, "MiB", None);
    report.figure("peak disk use in the second half", late, "MiB", None);
    // Without pruning it would be 100.
    report.figure("growth of the disk use", (late / early - 1.0) * 100.0, "%", Some(Target::AtMost(25.0)));

    // Totals outlive the actions.
    check_costs(&daemon.cli.cost("target")?, count)
}

//! `--baseline`: whether a change has made the daemon slower than another build of it.

use crate::contender::Round;
use crate::support::report::{Report, Target};
use crate::support::workloads::WORKLOADS;
use crate::{Options, rows};
use anyhow::Result;
use std::path::Path;
use std::time::Duration;

/// How many times the baseline's CPU the daemon may spend.
const MAX_RATIO: f64 = 1.05;

pub async fn compare(options: &Options, baseline: &Path) -> Result<()> {
    let mut report = Report::default();
    println!("Server CPU in µs for each operation, best of {}.", options.rounds);
    println!("{:<17}{:>11}{:>11}{:>15}  target", "", "ours", "baseline", "ours/baseline");
    for (name, workload) in WORKLOADS {
        let limit = Duration::from_secs_f64(options.seconds);
        let our_round = Round { name, workload, binary: &options.common.binary, scale: options.scale, limit };
        let baseline_round = Round { binary: baseline, ..our_round };
        for (row, contender) in rows(name, workload, options.scale) {
            if !options.common.wants(&row) {
                continue;
            }
            let mut our_cpu = f64::INFINITY;
            let mut baseline_cpu = f64::INFINITY;
            // The builds alternate, so that a drift in the machine's speed hits both alike.
            for _ in 0..options.rounds {
                our_cpu = our_cpu.min(our_round.run(contender).await?.cpu_us);
                baseline_cpu = baseline_cpu.min(baseline_round.run(contender).await?.cpu_us);
            }
            let ratio = our_cpu / baseline_cpu;
            let verdict = report.judge(&row, ratio, Target::AtMost(MAX_RATIO));
            println!("{row:<17}{our_cpu:>11.0}{baseline_cpu:>11.0}{ratio:>15.2}  {verdict}");
        }
    }
    report.finish();
    Ok(())
}

//! Completed actions made durable in a second, on a new store.

use crate::support::builds::{Builds, check_costs};
use crate::support::logger::{PIPELINED, STREAMS, Workers};
use crate::support::procfs;
use crate::support::report::{Report, Target};
use crate::support::server::Daemon;
use anyhow::Result;
use std::path::Path;
use std::time::{Duration, Instant};

pub const RATE: Option<Target> = Some(Target::AtLeast(4000.0));
const LIMIT: Duration = Duration::from_secs(5);

pub async fn run(binary: &Path, most: usize, report: &mut Report) -> Result<()> {
    for (window, manner) in [(PIPELINED, "pipelined"), (1, "one at a time")] {
        let (daemon, builds) = (Daemon::new(binary, "")?, Builds::recent());
        let server = daemon.start()?;
        let workers = Workers::connect(&server, &builds).await?;
        let (cpu_before, start) = (procfs::settled_cpu(server.pid()), Instant::now());
        let sent = workers.send((0..most).take_while(|_| start.elapsed() < LIMIT), window).await.complete()?;
        let (count, name) = (sent.acknowledged.len(), format!("intake on {STREAMS} streams, {manner}"));
        report.figure(&name, sent.per_second(), "/s", RATE);

        // The query makes the SQL file catch up, so that its upkeep counts.
        daemon.cli.sql("SELECT count(*) FROM actions")?;
        let cpu = procfs::settled_cpu(server.pid()).saturating_sub(cpu_before);
        report.figure(&format!("{name}: CPU for each"), cpu.as_secs_f64() * 1e6 / count as f64, "µs", None);
        check_costs(&daemon.cli.cost("target")?, count)?;
    }
    Ok(())
}

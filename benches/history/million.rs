//! A month of a large team's builds: the time to store it, the time to answer about it, and the room it takes.

use crate::support::builds::{Builds, check_costs};
use crate::support::cli::Cli;
use crate::support::logger::{PIPELINED, Workers};
use crate::support::procfs;
use crate::support::report::{Report, Target, mib, ms};
use crate::support::server::Daemon;
use crate::{intake, lists};
use anyhow::{Result, ensure};
use std::path::Path;
use std::time::{Duration, Instant};

const MONTH: Duration = Duration::from_hours(30 * 24);
const MEMORY: Option<Target> = Some(Target::AtMost(400.0));
const COST_RUNS: usize = 5;

/// Times the whole command, with its JSON.
fn measure_cost(cli: &Cli, count: usize, report: &mut Report) -> Result<()> {
    let (mut times, mut rows) = (Vec::new(), Vec::new());
    for _ in 0..COST_RUNS {
        let start = Instant::now();
        rows = cli.cost("target")?;
        times.push(start.elapsed());
    }
    check_costs(&rows, count)?;
    report.figure("cost --by target, first", ms(times[0]), "ms", None);
    times.sort();
    report.figure("cost --by target, median", ms(times[COST_RUNS / 2]), "ms", Some(Target::AtMost(200.0)));
    Ok(())
}

fn measure_sql(cli: &Cli, count: usize, when: &str, report: &mut Report) -> Result<()> {
    let start = Instant::now();
    let rows = cli.aggregate("count(*)", "actions")?;
    report.figure(&format!("first SQL query, {when}"), ms(start.elapsed()), "ms", None);
    ensure!(rows == count as u64, "SQL has {rows} actions, not {count}");
    Ok(())
}

pub async fn run(binary: &Path, count: usize, report: &mut Report) -> Result<()> {
    let settings = format!("[history]\nmax_age = \"60d\"\nmax_executions = {}\nmax_size = \"100GiB\"", 2 * count);
    let (daemon, builds) = (Daemon::new(binary, &settings)?, Builds::over(MONTH, count));
    let server = daemon.start()?;
    let peak_memory = procfs::watch_memory(server.pid());
    let workers = Workers::connect(&server, &builds).await?;
    let sent = workers.send(0..count, PIPELINED).await.complete()?;
    report.figure(&format!("intake of {count} actions"), sent.per_second(), "/s", intake::RATE);

    measure_sql(&daemon.cli, count, "after the fill", report)?;
    lists::measure(&workers.clients[0], count, report).await?;
    measure_cost(&daemon.cli, count, report)?;
    report.figure("peak memory, filling and answering", mib(peak_memory()), "MiB", MEMORY);
    report.figure("disk use of the log", mib(daemon.disk_use("log")), "MiB", None);
    report.figure("disk use of the SQL file", mib(daemon.disk_use("sql")), "MiB", None);

    drop(server);
    let server = daemon.start()?;
    let workers = Workers::connect(&server, &builds).await?;
    workers.clients[0].get_execution(&builds.action(count - 1)).await?;
    report.figure("first answer after kill -9", ms(server.spawned.elapsed()), "ms", None);
    let peak_memory = procfs::watch_memory(server.pid());
    measure_sql(&daemon.cli, count, "after kill -9", report)?;
    check_costs(&daemon.cli.cost("target")?, count)?;
    report.figure("peak memory, answering after kill -9", mib(peak_memory()), "MiB", MEMORY);
    Ok(())
}

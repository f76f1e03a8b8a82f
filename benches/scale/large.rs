//! Many blobs and events in one daemon: the time to start, the memory, and what lookups cost beside a small store.

use crate::support::builds::{Builds, check_costs};
use crate::support::client::check;
use crate::support::data::{self, Rng};
use crate::support::load::Load;
use crate::support::logger::{PIPELINED, Workers};
use crate::support::procfs;
use crate::support::proto::Blob;
use crate::support::report::{Report, Target, mib};
use crate::support::server::{Daemon, Server};
use crate::support::workloads::Workload;
use anyhow::{Result, ensure};
use std::path::Path;
use std::time::{Duration, Instant};

const SETTINGS: &str = "[history]\nmax_executions = 100_000_000\nmax_size = '1TiB'";
const MONTH: Duration = Duration::from_hours(30 * 24);
const BATCH: usize = 1000;
const SMALL_STORE: usize = 10_000;
const ROUNDS: usize = 3;
const PATIENCE: Duration = Duration::from_mins(20);
const LOOKUPS: [(&str, Option<Workload>); 4] = [
    ("ac-hit", Some(Workload::AcHit)),
    ("small-read", Some(Workload::SmallRead)),
    ("find-missing", Some(Workload::FindMissing)),
    ("find-missing, all over the store", None),
];

/// The number of entries is what counts here.
fn blob(number: usize) -> Blob {
    data::small_blob("scale", number, data::SMALL_MIN)
}

async fn store_blobs(server: &Server, count: usize) -> Result<()> {
    let load = Load::connect(server, "fill").await?;
    let batch = |op: usize| (op * BATCH..count.min((op + 1) * BATCH)).map(blob).collect::<Vec<_>>();
    Ok(load.untimed(count.div_ceil(BATCH), async |client, op| client.batch_write(op, &batch(op)).await).await?)
}

/// Returns the seconds until the cache and the history have both answered, and rightly.
async fn restart(daemon: &Daemon, blobs: usize, builds: &Builds, events: usize) -> Result<(Server, f64)> {
    let absent = blob(blobs).digest;
    let question = (0..=blobs).rev().step_by(blobs.div_ceil(BATCH)).chain([blobs - 1]).map(|it| blob(it).digest);
    let server = daemon.start()?;
    let load = Load::connect(&server, "restart").await?;
    let missing = load.clients[0].find_missing(0, question.collect()).await?;
    ensure!(missing == [absent], "the first answer had {} blobs missing, not 1", missing.len());
    for number in [0, events - 1] {
        load.clients[0].get_execution(&builds.action(number)).await?;
    }
    let seconds = server.spawned.elapsed().as_secs_f64();
    Ok((server, seconds))
}

/// Waits until what follows the log has caught up, so that its work is not taken for that of lookups.
async fn await_rest(server: &Server) -> Result<()> {
    let began = Instant::now();
    loop {
        let before = procfs::cpu(server.pid());
        tokio::time::sleep(Duration::from_secs(3)).await;
        if procfs::cpu(server.pid()).saturating_sub(before) < Duration::from_millis(150) {
            return Ok(());
        }
        ensure!(began.elapsed() < PATIENCE, "the daemon does not come to rest");
    }
}

/// Server CPU for each, in microseconds.
async fn lookup_cost(server: &Server, blobs: usize, workload: Option<Workload>, label: &str) -> Result<f64> {
    let mut load = Load::connect(server, label).await?;
    load.scale = 0.25;
    if let Some(workload) = workload {
        return Ok(workload.run(&load).await?.cpu_us);
    }
    let mut rng = Rng::new(label, 0);
    let question = |_| (0..BATCH).map(|_| blob(rng.below(blobs)).digest).collect::<Vec<_>>();
    let questions: Vec<_> = (0..500).map(question).collect();
    let figures = load.measure(10_000_000, async |client, op| {
        let missing = client.find_missing(op, questions[op % questions.len()].clone()).await?;
        check(missing.is_empty(), "a stored blob is missing")
    });
    Ok(figures.await?.cpu_us)
}

async fn compare_lookups(binary: &Path, large: &Server, blobs: usize, report: &mut Report) -> Result<()> {
    let daemon = Daemon::new(binary, SETTINGS)?;
    let small = daemon.start()?;
    store_blobs(&small, SMALL_STORE).await?;
    for (name, workload) in LOOKUPS {
        let mut least = [f64::MAX; 2];
        for round in 0..ROUNDS {
            for (least, (server, blobs)) in least.iter_mut().zip([(&small, SMALL_STORE), (large, blobs)]) {
                *least = least.min(lookup_cost(server, blobs, workload, &format!("{name}/{round}")).await?);
            }
        }
        report.figure(&format!("{name}: CPU, small store"), least[0], "µs", None);
        report.figure(
            &format!("{name}: large of small"),
            100.0 * least[1] / least[0],
            "%",
            Some(Target::AtMost(150.0)),
        );
    }
    Ok(())
}

pub async fn run(binary: &Path, blobs: usize, events: usize, report: &mut Report) -> Result<()> {
    let (daemon, builds) = (Daemon::new(binary, SETTINGS)?, Builds::over(MONTH, events));
    let memory = Some(Target::AtMost(1536.0));
    let server = daemon.start()?;
    let (peak_memory, began) = (procfs::watch_memory(server.pid()), Instant::now());
    store_blobs(&server, blobs).await?;
    report.figure(&format!("storing {blobs} blobs"), began.elapsed().as_secs_f64(), "s", None);
    let sent = Workers::connect(&server, &builds).await?.send(0..events, PIPELINED).await.complete()?;
    report.figure(&format!("storing {events} completed actions"), sent.elapsed.as_secs_f64(), "s", None);
    report.figure("peak memory, filling", mib(peak_memory()), "MiB", memory);

    drop(server);
    let (server, seconds) = restart(&daemon, blobs, &builds, events).await?;
    report.figure("first answers after kill -9", seconds, "s", Some(Target::AtMost(30.0)));
    let (peak_memory, began) = (procfs::watch_memory(server.pid()), Instant::now());
    await_rest(&server).await?;
    report.figure("until it is at rest", began.elapsed().as_secs_f64(), "s", None);
    check_costs(&daemon.cli.cost("target")?, events)?;
    compare_lookups(binary, &server, blobs, report).await?;
    report.figure("peak memory, answering after kill -9", mib(peak_memory()), "MiB", memory);
    for part in ["cache", "log", "sql", "why"] {
        report.figure(&format!("disk use of {part}/"), mib(daemon.disk_use(part)), "MiB", None);
    }

    server.stop().await?;
    let (server, seconds) = restart(&daemon, blobs, &builds, events).await?;
    report.figure("first answers after a clean stop", seconds, "s", Some(Target::AtMost(15.0)));
    report.figure("memory then", mib(procfs::anon_bytes(server.pid())), "MiB", memory);
    Ok(())
}

//! A long log: the time to fill it, the time to find what is stale, and the room it takes.

use crate::client::{Client, GRAPH, require_events_in_sql};
use crate::events::{self, days, week};
use crate::support::cli::Cli;
use crate::support::procfs;
use crate::support::report::{Report, Target, mib, ms};
use crate::support::server::Daemon;
use anyhow::{Result, ensure};
use serde_json::Value;
use std::collections::{BTreeSet, HashMap};
use std::mem;
use std::path::Path;
use std::time::{Duration, Instant};

const BATCH: usize = 1000;
const ROUNDS: usize = 5;
const PROGRAMS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/partitions");
const TARGET: Option<Target> = Some(Target::AtMost(1000.0));

/// A prime, so that an even sample of the weeks has its share.
fn is_stale(number: usize) -> bool {
    number.is_multiple_of(101)
}

#[derive(Default)]
struct Stored {
    events: usize,
    weeks: usize,
    available: HashMap<String, i64>,
}

impl Stored {
    async fn fill(client: &Client, count: usize) -> Result<Self> {
        let (mut stored, mut batch) = (Self::default(), Vec::new());
        while stored.events < count {
            for event in events::request(stored.weeks, is_stale(stored.weeks)) {
                stored.available.extend(event.available().map(|partition| (partition.into(), event.timestamp)));
                stored.events += 1;
                batch.push(event);
            }
            stored.weeks += 1;
            if batch.len() >= BATCH || stored.events >= count {
                client.append(mem::take(&mut batch)).await?;
            }
        }
        Ok(stored)
    }

    async fn catalog(&self, client: &Client, weeks: &[usize]) -> Result<Duration> {
        let wanted: Vec<_> = weeks.iter().flat_map(|&number| [days(number), vec![week(number)]].concat()).collect();
        let start = Instant::now();
        let found = client.catalog(wanted.clone()).await?.partitions;
        let time = start.elapsed();
        let expected = wanted.iter().map(|partition| (partition, self.available[partition]));
        ensure!(found.iter().map(|live| (&live.partition, live.timestamp)).eq(expected), "the catalog is wrong");
        Ok(time)
    }
}

fn analyze(cli: &Cli, weeks: &[usize]) -> Result<Duration> {
    let (lookup, job) = (format!("{PROGRAMS}/lookup"), format!("//:rollup={PROGRAMS}/job"));
    let wanted: Vec<_> = weeks.iter().copied().map(week).collect();
    let mut arguments = vec!["partitions", "analyze", "--graph", GRAPH, "--lookup", &lookup, "--job", &job];
    arguments.extend(wanted.iter().map(String::as_str));
    let start = Instant::now();
    let plan: Value = cli.json(&arguments)?;
    let time = start.elapsed();

    let nodes = plan["nodes"].as_array().into_iter().flatten();
    let planned: BTreeSet<_> = nodes.filter_map(|node| node["config"]["outputs"][0]["str"].as_str()).collect();
    let stale: BTreeSet<_> = weeks.iter().copied().filter(|&number| is_stale(number)).map(week).collect();
    ensure!(stale.iter().eq(&planned), "the plan has {planned:?}, not {stale:?}");
    Ok(time)
}

async fn median(time: impl AsyncFn() -> Result<Duration>) -> Result<f64> {
    let mut times = Vec::new();
    for _ in 0..ROUNDS {
        times.push(time().await?);
    }
    times.sort();
    Ok(ms(times[ROUNDS / 2]))
}

pub async fn run(binary: &Path, count: usize, partitions: usize, report: &mut Report) -> Result<()> {
    let daemon = Daemon::new(binary, "")?;
    let server = daemon.start()?;
    let (client, peak_memory) = (Client::connect(server.address).await?, procfs::watch_memory(server.pid()));
    let start = Instant::now();
    let stored = Stored::fill(&client, count).await?;
    let name = format!("storing {} events of {} partitions", stored.events, stored.available.len());
    report.figure(&name, stored.events as f64 / start.elapsed().as_secs_f64(), "/s", None);
    report.figure("disk use before any SQL query", mib(daemon.disk_use(".")), "MiB", None);

    // From all over the log, so that no cache of recent events can answer.
    let sample = partitions.div_ceil(8);
    let weeks: Vec<_> = (0..sample).map(|index| index * stored.weeks / sample).collect();
    let [catalog, plan] = ["GetCatalog", "analyze"].map(|name| format!("{name} of {} partitions", sample * 8));

    let start = Instant::now();
    require_events_in_sql(&daemon.cli, stored.events)?;
    report.figure("first SQL query, after the fill", ms(start.elapsed()), "ms", None);
    report.figure("disk use after it", mib(daemon.disk_use(".")), "MiB", None);
    report.figure(&catalog, median(async || stored.catalog(&client, &weeks).await).await?, "ms", TARGET);
    report.figure(&plan, median(async || analyze(&daemon.cli, &weeks)).await?, "ms", TARGET);
    report.figure("peak memory, filling and answering", mib(peak_memory()), "MiB", None);

    // A restart for each, so that neither warms the daemon for the other.
    drop(server);
    let server = daemon.start()?;
    let client = Client::connect(server.address).await?;
    report.figure("first answer after kill -9", ms(server.spawned.elapsed()), "ms", None);
    report.figure(&format!("{catalog}, first after kill -9"), ms(stored.catalog(&client, &weeks).await?), "ms", TARGET);
    drop(server);
    let server = daemon.start()?;
    report.figure(&format!("{plan}, first after kill -9"), ms(analyze(&daemon.cli, &weeks)?), "ms", TARGET);
    report.figure("memory, answering after kill -9", mib(procfs::anon_bytes(server.pid())), "MiB", None);
    Ok(())
}

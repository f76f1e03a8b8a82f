//! A large queue: the time to fill it, the time to answer about it, and the room it takes.

use crate::client::{BUCKET, BUCKETS, Build, Client, PAGE, Search, builder, buildset, request, settings};
use crate::support::procfs;
use crate::support::report::{Report, Target, mib, ms};
use crate::support::server::Daemon;
use anyhow::{Result, ensure};
use std::path::Path;
use std::time::Instant;

const BATCH: usize = 1000;
const ROUNDS: usize = 101;

/// A buildset stays within one.
fn bucket(number: usize) -> &'static str {
    BUCKETS[number / 10 % BUCKETS.len()]
}

/// The ids of the builds, oldest first, of which the first `completed` are cancelled.
struct Stored {
    ids: Vec<i64>,
    completed: usize,
}

impl Stored {
    async fn fill(client: &Client, count: usize) -> Result<Self> {
        let (mut ids, completed) = (Vec::new(), count / 2);
        for first in (0..count).step_by(BATCH) {
            let requests = (first..count.min(first + BATCH)).map(|number| request(bucket(number), number));
            ids.extend(client.put_batch(requests.collect()).await?.iter().map(|build| build.id));
        }
        for ids in ids[..completed].chunks(BATCH) {
            client.cancel_batch(ids.into()).await?;
        }
        Ok(Self { ids, completed })
    }

    fn expect(&self, builds: &[Build], numbers: impl Iterator<Item = usize>, page: usize) -> Result<()> {
        let expected = numbers.take(page).map(|number| self.ids[number]);
        ensure!(builds.iter().map(|build| build.id).eq(expected), "a page has the wrong builds");
        Ok(())
    }

    async fn peek(&self, client: &Client, page: usize) -> Result<()> {
        let waiting = (self.completed..self.ids.len()).filter(|&number| bucket(number) == BUCKET);
        self.expect(&client.peek(BUCKET, page).await?.builds, waiting, page)
    }

    async fn measure(&self, client: &Client, when: &str, report: &mut Report) -> Result<()> {
        let count = self.ids.len();
        let search =
            async |tags, page: usize| client.search(Search { tags, page: page as i64, ..Default::default() }).await;
        for name in ["peek, 10", "peek, 100", "search by buildset", "search by two tags", "search by a common tag, 100"]
        {
            let mut times = Vec::new();
            for round in 0..ROUNDS {
                let (number, start) = (round * (count - 1) / (ROUNDS - 1), Instant::now());
                match name {
                    "peek, 10" => self.peek(client, 10).await?,
                    "peek, 100" => self.peek(client, PAGE).await?,
                    "search by buildset" => {
                        let (found, first) = (search(vec![buildset(number)], PAGE).await?, number / 10 * 10);
                        self.expect(&found.builds, (first..count.min(first + 10)).rev(), PAGE)?;
                    }
                    "search by two tags" => {
                        let found = search(vec![builder(number), buildset(number)], PAGE).await?;
                        self.expect(&found.builds, [number].into_iter(), PAGE)?;
                    }
                    _ => {
                        let found = search(vec![builder(number)], PAGE).await?;
                        self.expect(&found.builds, (0..count).rev().filter(|other| other % 10 == number % 10), PAGE)?;
                    }
                }
                times.push(start.elapsed());
            }
            times.sort();
            report.figure(&format!("{name}, {when}"), ms(times[ROUNDS / 2]), "ms", Some(Target::AtMost(5.0)));
        }
        Ok(())
    }
}

pub async fn run(binary: &Path, count: usize, report: &mut Report) -> Result<()> {
    let daemon = Daemon::new(binary, &settings())?;
    let server = daemon.start()?;
    let (client, peak_memory) = (Client::connect(server.address).await?, procfs::watch_memory(server.pid()));
    let start = Instant::now();
    let stored = Stored::fill(&client, count).await?;
    let name = format!("storing {count} builds and cancelling half");
    report.figure(&name, count as f64 / start.elapsed().as_secs_f64(), "/s", None);

    let start = Instant::now();
    let rows = daemon.cli.aggregate("count(*)", "queue_builds")?;
    report.figure("first SQL query, after the fill", ms(start.elapsed()), "ms", None);
    ensure!(rows == count as u64, "SQL has {rows} builds, not {count}");
    stored.measure(&client, "after the fill", report).await?;
    report.figure("peak memory, filling and answering", mib(peak_memory()), "MiB", None);
    report.figure("disk use of the log", mib(daemon.disk_use("log")), "MiB", None);
    report.figure("disk use of the SQL file", mib(daemon.disk_use("sql")), "MiB", None);

    drop(server);
    let server = daemon.start()?;
    let client = Client::new(server.address);
    stored.peek(&client, 10).await?;
    report.figure("first answer after kill -9", ms(server.spawned.elapsed()), "ms", None);
    stored.measure(&client, "after kill -9", report).await?;
    report.figure("memory, answering after kill -9", mib(procfs::anon_bytes(server.pid())), "MiB", None);
    Ok(())
}

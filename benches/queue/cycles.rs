//! Builds taken from put to success in a second, on a new store.

use crate::client::{BUCKET, CLIENTS, Client, MINUTE, request, settings};
use crate::support::procfs;
use crate::support::report::{Report, Target};
use crate::support::server::Daemon;
use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use std::cell::Cell;
use std::path::Path;
use std::time::{Duration, Instant};

const LIMIT: Duration = Duration::from_secs(5);

pub async fn run(binary: &Path, most: usize, report: &mut Report) -> Result<()> {
    for method in ["Lease", "Take"] {
        let daemon = Daemon::new(binary, &settings())?;
        let server = daemon.start()?;
        let clients = try_join_all((0..CLIENTS).map(|_| Client::connect(server.address))).await?;
        let (begun, cpu_before, start) = (Cell::new(0), procfs::settled_cpu(server.pid()), Instant::now());
        let work = async |client: &Client| {
            while begun.get() < most && start.elapsed() < LIMIT {
                let id = client.put(request(BUCKET, begun.replace(begun.get() + 1))).await?.id;
                let held = if method == "Take" { client.take(MINUTE).await? } else { client.lease(id).await? };
                client.start(&held).await?;
                client.succeed(&held).await?;
            }
            anyhow::Ok(())
        };
        try_join_all(clients.iter().map(work)).await?;
        let (count, name) = (begun.get(), format!("cycles of {CLIENTS} clients, by {method}"));
        report.figure(&name, count as f64 / start.elapsed().as_secs_f64(), "/s", Some(Target::AtLeast(1000.0)));

        // The query makes the SQL file catch up, so that its upkeep counts.
        let succeeded = daemon.cli.aggregate("sum(result = 'SUCCESS')", "queue_builds")?;
        ensure!(succeeded == count as u64, "SQL has {succeeded} successes, not {count}");
        let cpu = procfs::settled_cpu(server.pid()).saturating_sub(cpu_before);
        report.figure(&format!("{name}: CPU for each"), cpu.as_secs_f64() * 1e6 / count as f64, "µs", None);
    }
    Ok(())
}

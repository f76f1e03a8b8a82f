//! Memory when idle and for each entry, and the time to start on many entries.

use crate::support::load::Load;
use crate::support::procfs;
use crate::support::proto::{Blob, Digest};
use crate::support::report::{Report, Target, mib, ms};
use crate::support::server::{Daemon, Server};
use anyhow::{Result, ensure};
use std::path::Path;
use std::time::Duration;

/// The number of entries is what counts here, and small blobs keep a million of them to half a gigabyte.
const MAX_BLOB_SIZE: usize = 1024;

async fn memory_at_rest(server: &Server) -> u64 {
    tokio::time::sleep(Duration::from_secs(2)).await;
    procfs::anon_bytes(server.pid())
}

async fn idle_memory(server: &Server) -> Result<u64> {
    Load::connect(server, "idle").await?;
    Ok(memory_at_rest(server).await)
}

pub async fn idle(binary: &Path, report: &mut Report) -> Result<()> {
    let daemon = Daemon::new(binary, "")?;
    let memory = idle_memory(&daemon.start()?).await?;
    report.figure("idle memory", mib(memory), "MiB", Some(Target::AtMost(30.0)));
    Ok(())
}

/// Starts the daemon and times its first answer, which must be right about blobs of every age.
async fn restart(daemon: &Daemon, stored: &[Digest]) -> Result<(Server, Duration)> {
    let absent = Blob::new("never stored").digest;
    let sample = stored.iter().rev().step_by(stored.len().div_ceil(1000));
    let question = sample.chain([&absent]).cloned().collect();

    let server = daemon.start()?;
    let load = Load::connect(&server, "restart").await?;
    let missing = load.clients[0].find_missing(0, question).await?;
    let wait = server.spawned.elapsed();
    ensure!(missing == [absent], "the first answer was wrong: it had {} blobs missing, not 1", missing.len());
    let lost = load.count_missing(stored).await?;
    ensure!(lost == 0, "{lost} blobs are gone after a restart");
    Ok((server, wait))
}

pub async fn entries(binary: &Path, count: usize, report: &mut Report) -> Result<()> {
    let daemon = Daemon::new(binary, "")?;
    let server = daemon.start()?;
    let idle = idle_memory(&server).await?;
    let report_memory = async |report: &mut Report, server: &Server, when: &str| {
        let each = memory_at_rest(server).await.saturating_sub(idle) as f64 / count as f64;
        report.figure(&format!("memory for each of {count} entries, {when}"), each, "B", Some(Target::AtMost(100.0)));
    };
    let report_wait = |report: &mut Report, wait: Duration, when: &str| {
        let name = format!("first answer on {count} entries, {when}");
        report.figure(&name, ms(wait), "ms", Some(Target::AtMost(1000.0)));
    };

    let stored = Load::connect(&server, "entries").await?.fill(count, MAX_BLOB_SIZE).await?;
    report_memory(report, &server, "as written").await;

    // The crash comes first, so that it finds nothing that a clean stop left behind.
    drop(server);
    let (server, wait) = restart(&daemon, &stored).await?;
    report_wait(report, wait, "after kill -9");
    report_memory(report, &server, "after kill -9").await;

    server.stop().await?;
    let (server, wait) = restart(&daemon, &stored).await?;
    report_wait(report, wait, "after a clean stop");
    report_memory(report, &server, "after a clean stop").await;
    Ok(())
}

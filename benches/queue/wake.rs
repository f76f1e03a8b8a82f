//! The time from sending a put until a builder that waits in Take has the build.

use crate::client::{BUCKET, CLIENTS, Client, MINUTE, request, settings};
use crate::support::report::{Report, Target, ms};
use crate::support::server::Daemon;
use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use std::path::Path;
use std::time::{Duration, Instant};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

/// Lets the builder get back into Take.
const PAUSE: Duration = Duration::from_millis(10);

pub async fn run(binary: &Path, count: usize, report: &mut Report) -> Result<()> {
    for waiting in [1, CLIENTS] {
        let daemon = Daemon::new(binary, &settings())?;
        let server = daemon.start()?;
        let (requester, mut builders) = (Client::connect(server.address).await?, JoinSet::new());
        let (sender, mut taken) = mpsc::unbounded_channel();
        for builder in try_join_all((0..waiting).map(|_| Client::connect(server.address))).await? {
            let sender = sender.clone();
            builders.spawn(async move { while sender.send((builder.take(MINUTE).await, Instant::now())).is_ok() {} });
        }
        let mut times = Vec::new();
        for number in 0..count {
            tokio::time::sleep(PAUSE).await;
            let sent = Instant::now();
            let id = requester.put(request(BUCKET, number)).await?.id;
            let next = tokio::time::timeout(MINUTE, taken.recv()).await.ok().flatten();
            let (held, arrived) = next.context("no builder woke")?;
            let held = held?;
            ensure!(held.id == id, "a builder got build {}, not {id}", held.id);
            times.push(arrived - sent);
            requester.succeed(&held).await?;
        }
        times.sort();
        let name = format!("from put to builder, with {waiting} waiting");
        report.figure(&format!("{name}: median"), ms(times[count / 2]), "ms", Some(Target::AtMost(10.0)));
        report.figure(&format!("{name}: 99th percentile"), ms(times[count * 99 / 100]), "ms", None);
    }
    Ok(())
}

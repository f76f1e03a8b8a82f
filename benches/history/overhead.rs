//! What recording cache traffic adds to the CPU of each cache workload, and what a token or an upstream adds to a lookup.

use crate::support::cli::Cli;
use crate::support::load::Load;
use crate::support::report::{Report, Target};
use crate::support::server::Daemon;
use crate::support::workloads::{WORKLOADS, Workload};
use anyhow::{Context, Result, ensure};
use std::path::Path;
use std::time::Duration;

pub struct Plan<'a> {
    pub binary: &'a Path,
    pub rounds: u8,
    pub scale: f64,
    pub limit: Duration,
}

/// Recording would be cheap if it left things out.
fn check_recorded(cli: &Cli, load: &Load) -> Result<()> {
    let hits = load.clients.iter().map(|client| client.hits.get()).sum();
    let stored = load.clients.iter().map(|client| client.stored.get()).sum();
    for (column, made) in [("hits", hits), ("misses", 0), ("stored", stored)] {
        let counted = cli.aggregate(&format!("sum({column})"), "cache_totals")?;
        ensure!(counted == made, "cache_totals has {counted} {column}, and the clients had {made}");
    }
    ensure!(cli.aggregate("sum(bytes_written)", "cache_totals")? > 0, "cache_totals has no bytes written");
    ensure!(cli.history("dropped_traffic")? == 0, "the daemon dropped records of traffic");
    Ok(())
}

impl Plan<'_> {
    /// Gives the daemon's CPU in µs for each operation.
    async fn round(&self, name: &str, workload: Workload, traffic: bool) -> Result<f64> {
        let daemon = Daemon::new(self.binary, if traffic { "" } else { "history.traffic = false" })?;
        let server = daemon.start()?;
        let mut load = Load::connect(&server, name).await?;
        (load.scale, load.limit, load.catch_up) = (self.scale, self.limit, Some(daemon.cli.clone()));
        let figures = workload.run(&load).await?;
        if traffic {
            check_recorded(&daemon.cli, &load)?;
        } else {
            ensure!(daemon.cli.aggregate("count(*)", "cache_totals")? == 0, "traffic is recorded although it is off");
        }
        Ok(figures.cpu_us)
    }

    async fn lookups(&self, with_token: bool) -> Result<f64> {
        let daemon = Daemon::new(self.binary, "")?;
        let server = daemon.start()?;
        let (mut load, token) = (Load::connect(&server, "ac-hit").await?, daemon.cli.create_token()?);
        let header = with_token.then(|| format!("Bearer {token}").parse()).transpose()?;
        load.clients.iter_mut().for_each(|client| client.authorization = header.clone());
        (load.scale, load.limit) = (self.scale, self.limit);
        Ok(Workload::AcHit.run(&load).await?.cpu_us)
    }

    pub async fn run_token(&self, report: &mut Report) -> Result<()> {
        let (mut without, mut with) = (f64::INFINITY, f64::INFINITY);
        for _ in 0..self.rounds {
            without = without.min(self.lookups(false).await?);
            with = with.min(self.lookups(true).await?);
        }
        let name = format!("CPU that a token adds to ac-hit ({without:.1} to {with:.1} µs)");
        report.figure(&name, (with / without - 1.0) * 100.0, "%", Some(Target::AtMost(10.0)));
        Ok(())
    }

    /// The upstream runs in either case, so that the machine is as busy.
    async fn local_hits(&self, with_upstream: bool) -> Result<f64> {
        let far = Daemon::new(self.binary, "")?;
        let far_server = far.start()?;
        let settings = format!("upstream.cache = 'grpc://{}'", far_server.address);
        let daemon = Daemon::new(self.binary, if with_upstream { &settings } else { "" })?;
        let server = daemon.start()?;
        let mut load = Load::connect(&server, "ac-hit").await?;
        (load.scale, load.limit, load.drain) = (self.scale, self.limit, with_upstream.then(|| daemon.cli.clone()));
        let figures = Workload::AcHit.run(&load).await?;
        if with_upstream {
            let status = &daemon.cli.status()?["upstream_cache"];
            let was_used = status["problem"] == "" && status["written"].as_u64() > Some(0);
            ensure!(
                was_used && status["hits"] == 0,
                "the upstream was not in use, or the hits were not local: {status}"
            );
        }
        Ok(figures.cpu_us)
    }

    pub async fn run_upstream(&self, report: &mut Report) -> Result<()> {
        let (mut without, mut with) = (f64::INFINITY, f64::INFINITY);
        for _ in 0..self.rounds {
            without = without.min(self.local_hits(false).await?);
            with = with.min(self.local_hits(true).await?);
        }
        let name = format!("CPU that an upstream adds to ac-hit ({without:.1} to {with:.1} µs)");
        report.figure(&name, (with / without - 1.0) * 100.0, "%", Some(Target::AtMost(10.0)));
        Ok(())
    }

    pub async fn run(&self, report: &mut Report) -> Result<()> {
        for (name, workload) in WORKLOADS {
            let (mut without, mut with) = (f64::INFINITY, f64::INFINITY);
            // They take turns, so that a drift in the machine's speed hits both alike.
            for _ in 0..self.rounds {
                without = without.min(self.round(name, workload, false).await.context(name)?);
                with = with.min(self.round(name, workload, true).await.context(name)?);
            }
            let name = format!("CPU added to {name} ({without:.0} to {with:.0} µs)");
            report.figure(&name, (with / without - 1.0) * 100.0, "%", Some(Target::AtMost(20.0)));
        }
        Ok(())
    }
}

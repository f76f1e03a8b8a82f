//! The servers that are compared, and one round of a workload on one of them with a new store.

use crate::floor;
use crate::support::data::{SMALL_MAX, SMALL_MEAN};
use crate::support::load::{Figures, Load};
use crate::support::server::{Daemon, Server, peer_command};
use crate::support::workloads::Workload;
use anyhow::{Context, Result, ensure};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

pub const CASD: &str = "buildbox-casd";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Contender {
    Daemon,
    FullDaemon { max_size_mib: usize },
    Floor,
    Casd,
}

impl Contender {
    /// Large enough that eviction spares the `bytes` of a workload, which checks afterwards that they are there.
    pub fn full_daemon(bytes: usize) -> Self {
        Self::FullDaemon { max_size_mib: ((3 * bytes) >> 20).max(256) }
    }
}

pub struct Round<'a> {
    pub name: &'a str,
    pub workload: Workload,
    pub binary: &'a Path,
    pub scale: f64,
    pub limit: Duration,
}

impl Round<'_> {
    pub async fn run(&self, contender: Contender) -> Result<Figures> {
        match contender {
            Contender::Daemon => {
                let daemon = Daemon::new(self.binary, "")?;
                self.measure(daemon.start()?, Some(&daemon)).await
            }
            Contender::FullDaemon { max_size_mib } => {
                let daemon = Daemon::new(self.binary, &format!("cache.max_size = \"{max_size_mib}MiB\""))?;
                let server = daemon.start()?;
                overfill(&server, max_size_mib << 20).await?;
                let evicted =
                    daemon.cli.status()?["cache"]["evicted_entries"].as_u64().context("no count of evictions")?;
                ensure!(evicted > 0, "the cache was filled beyond its size and evicted nothing");
                self.measure(server, Some(&daemon)).await
            }
            Contender::Floor => {
                let (folder, mut command) = (tempfile::tempdir()?, Command::new(std::env::current_exe()?));
                let server = Server::on_free_port(folder.path(), |address| {
                    command.arg(floor::ROLE).arg(address.port().to_string());
                    command
                })?;
                self.measure(server, None).await
            }
            Contender::Casd => {
                let folder = tempfile::tempdir()?;
                let server = Server::on_free_port(folder.path(), |address| {
                    let mut command = peer_command(CASD, folder.path());
                    command.args([&format!("--bind={address}"), "--quota-high=20G", "--log-level=error"]);
                    command.arg(folder.path().join("data"));
                    command
                })?;
                self.measure(server, None).await
            }
        }
    }

    async fn measure(&self, server: Server, daemon: Option<&Daemon>) -> Result<Figures> {
        let mut load = Load::connect(&server, self.name).await?;
        (load.scale, load.limit, load.catch_up) = (self.scale, self.limit, daemon.map(|daemon| daemon.cli.clone()));
        Ok(self.workload.run(&load).await?)
    }
}

/// Stores a quarter more than fits, then uses every tenth blob, so that eviction has some to keep as well as to drop.
async fn overfill(server: &Server, max_size: usize) -> Result<()> {
    let load = Load::connect(server, "filler").await?;
    let digests = load.fill(max_size / 4 * 5 / SMALL_MEAN, SMALL_MAX).await?;
    load.count_missing(&digests.into_iter().step_by(10).collect::<Vec<_>>()).await?;
    Ok(())
}

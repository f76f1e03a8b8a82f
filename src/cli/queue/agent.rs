//! `queue run`: attaches any build system to the queue.

use super::calls::{milliseconds, new_client, outlast_outage};
use super::leased_build::LeasedBuild;
use crate::base::time::Span;
use crate::cli::client::ClientFlags;
use crate::cli::signals::stop_signal;
use crate::proto::buildyard::TakeRequest;
use anyhow::{Result, ensure};
use std::time::Duration;

#[derive(clap::Args)]
#[group(id = "agent")]
pub struct Arguments {
    /// May be repeated
    #[arg(long = "bucket", value_name = "BUCKET", required = true)]
    buckets: Vec<String>,
    /// How long a build stays ours after our last sign of life
    #[arg(long, value_name = "TIME", default_value = "1m")]
    lease: Span,
    /// Stop after one build
    #[arg(long)]
    once: bool,
    /// It gets the parameters on standard input
    #[arg(required = true, last = true)]
    command: Vec<String>,
}

/// Takes one build after another and runs the command for it, until a signal says to stop.
pub async fn run(Arguments { buckets, lease, once, command }: Arguments, client_flags: &ClientFlags) -> Result<()> {
    let Span(lease_duration) = lease;
    ensure!(lease_duration >= Duration::from_secs(1), "--lease must be at least 1s");
    let stop = stop_signal()?;
    let client = new_client(client_flags.connect_lazily()?);
    let request = TakeRequest { bucket: buckets, lease_duration_ms: Some(milliseconds(lease)) };
    let take = || async { client.clone().take(request.clone()).await };
    while let Some(taken) = stop.run_until_cancelled(outlast_outage("cannot take a build", take)).await {
        let build = LeasedBuild::new(client.clone(), taken?.into_inner(), lease_duration);
        build.run(&command, client_flags, &stop).await;
        if once {
            break;
        }
    }
    Ok(())
}

//! Runs a request in this process, from its claim to its final status.
//!
//! `session.rs` has the [`Session`] of one request, which keeps its claim and writes its events. The other files add
//! their steps to it:
//! - `discover.rs` asks the graph's programs what lies upstream, and `plan.rs` picks what is stale. The result is the
//!   job graph of `graph.rs`, whose order `edges.rs` finds.
//! - `execute.rs` starts each node when its inputs are there, and `attempt.rs` is one try at one node.
//! - `process.rs` runs the programs that `programs.rs` lists.

mod attempt;
mod discover;
mod edges;
mod execute;
#[cfg(test)]
mod fuzz;
mod graph;
mod plan;
mod process;
mod programs;
mod session;

pub use graph::{Configs, JobGraph};
pub use process::MAX_OUTPUT_BYTES;
pub use programs::Programs;
pub use session::Options;

use super::log::BuildEventLog;
use super::{Error, event};
use crate::proto::databuild::{BuildRequestStatus as Status, PartitionStatus};
use session::Session;
use std::cell::Cell;

/// What a request is to do. With `force`, the partitions are built even if they are fresh.
pub enum Order {
    Analyze { partitions: Vec<String>, force: bool },
    Build { partitions: Vec<String>, force: bool },
    Execute(JobGraph),
}

impl Order {
    fn requested(&self) -> Vec<String> {
        match self {
            Self::Analyze { partitions, .. } | Self::Build { partitions, .. } => partitions.clone(),
            Self::Execute(graph) => event::names(&graph.outputs),
        }
    }

    /// The partitions that are built whether they are stale or not.
    fn forced(&self) -> &[String] {
        match self {
            Self::Analyze { partitions, force: true } | Self::Build { partitions, force: true } => partitions,
            _ => &[],
        }
    }
}

/// Claims a request and carries out `order`. Returns the plan, if that is all that was ordered.
pub async fn request(
    log: &(dyn BuildEventLog + 'static),
    options: Options<'_>,
    order: Order,
) -> Result<Option<JobGraph>, Error> {
    let session = Session::begin(log, options, order.requested()).await?;
    let claim_error = Cell::new(None);
    // Once the claim is lost this waits for ever, so that the request can end its jobs and return by itself.
    let keep_claim = async {
        claim_error.set(Some(session.keep_claim().await));
        session.options.stop.cancel();
        std::future::pending::<()>().await;
    };
    let run = async {
        session.log_receipt(&order).await?;
        let outcome = session.carry_out(order).await;
        match claim_error.take() {
            Some(error) => Err(error),
            None => session.conclude(outcome).await,
        }
    };
    tokio::select! {
        outcome = run => outcome,
        () = keep_claim => Err(Error::Cancelled),
    }
}

impl Session<'_> {
    /// Logs that the request has been received, unless this executes a plan that the same request made earlier.
    async fn log_receipt(&self, order: &Order) -> Result<(), Error> {
        let id = self.claimant.request;
        let earlier = self.retry(async || self.log.replay(id, None).await).await?;
        if earlier.has_ended {
            self.release_all().await?;
            let status = earlier.state.status;
            return Err(Error::Invalid(format!("the request {id} has ended with {status}; give a new id")));
        }
        self.come_after(earlier.state.last_timestamp);
        if !earlier.is_empty() && matches!(order, Order::Execute(_)) {
            self.recall_delegations(earlier.state.partitions);
            return Ok(());
        }
        let mut events = vec![self.status(Status::BuildRequestReceived, "")];
        for name in &self.requested {
            events.push(event::of_partition(name, PartitionStatus::PartitionRequested, "", ""));
        }
        self.append(events).await?;
        Ok(())
    }

    async fn carry_out(&self, order: Order) -> Result<Option<JobGraph>, Error> {
        let graph = match order {
            Order::Analyze { .. } => return Ok(Some(self.plan(order.forced()).await?)),
            Order::Build { .. } => self.plan(order.forced()).await?,
            Order::Execute(graph) => graph,
        };
        self.execute(graph).await?;
        Ok(None)
    }

    /// Logs the final status that `outcome` calls for, and releases the claim.
    async fn conclude(&self, outcome: Result<Option<JobGraph>, Error>) -> Result<Option<JobGraph>, Error> {
        let final_status = match &outcome {
            // The request goes on when its plan is executed.
            Ok(Some(_)) => None,
            Ok(None) => Some(self.status(Status::BuildRequestCompleted, "")),
            Err(Error::Cancelled) => Some(self.status(Status::BuildRequestCancelled, "")),
            Err(Error::Failed(message)) => Some(self.status(Status::BuildRequestFailed, message)),
            // After any other error a job's end may be missing from the log. Whoever finds the claim expired adds it.
            Err(_) => return outcome,
        };
        let is_over = final_status.is_some();
        self.append(final_status).await?;
        match self.retry(async || self.release_all().await).await {
            // A claim that is left behind would fail the request before it is executed.
            Err(error) if !is_over => Err(error),
            _ => outcome,
        }
    }

    async fn release_all(&self) -> Result<(), Error> {
        self.log.release(self.claimant, Vec::new()).await
    }
}

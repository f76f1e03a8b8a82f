//! One build of `queue run`: keeping its lease while the command runs, and reporting how it ended.

use super::build_command::{BuildFolder, GRACE_PERIOD, Report};
use super::calls::{Client, RETRY_PAUSE, milliseconds};
use crate::base::connection::is_transient;
use crate::base::retry::Backoff;
use crate::base::text::printable;
use crate::base::time::Span;
use crate::cli::client::ClientFlags;
use crate::proto::buildyard::{self as wire, Build};
use anyhow::Result;
use serde_json::{Value, json};
use std::cell::Cell;
use std::convert::Infallible;
use std::io::{self, Write};
use std::os::unix::process::ExitStatusExt;
use std::pin::pin;
use std::process::ExitStatus;
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tonic::{Code, Response, Status};

/// How often the command's report is read for a new URL.
const REPORT_PERIOD: Duration = Duration::from_millis(500);
/// How long an agent that was told to stop tries to hand its build back.
const HAND_BACK_TIMEOUT: Duration = Duration::from_secs(5);

/// A build whose lease we have.
pub struct LeasedBuild {
    client: Client,
    build: Build,
    lease_duration: Duration,
    /// When the lease ends, by our own clock.
    lease_end: Cell<Instant>,
}

/// The daemon's message for a failed call, or else the whole chain of `error`.
fn describe(error: &anyhow::Error) -> String {
    match error.downcast_ref::<Status>() {
        Some(status) => status.message().into(),
        None => format!("{error:#}"),
    }
}

fn is_invalid_argument(error: &anyhow::Error) -> bool {
    error.downcast_ref::<Status>().is_some_and(|status| status.code() == Code::InvalidArgument)
}

impl LeasedBuild {
    /// `build` must have been leased just now.
    pub fn new(client: Client, build: Build, lease_duration: Duration) -> Self {
        Self { client, build, lease_duration, lease_end: Cell::new(Instant::now() + lease_duration) }
    }

    /// Runs `command` for the build, and tells the user how that ended.
    pub async fn run(&self, command: &[String], client_flags: &ClientFlags, stop: &CancellationToken) {
        match self.run_command(command, client_flags, stop).await {
            Ok(ending) => self.tell(&ending),
            Err(error) => self.tell(&format!("given up: {}", describe(&error))),
        }
    }

    fn tell(&self, news: &str) {
        let Build { id, bucket, .. } = &self.build;
        let _ = writeln!(io::stderr(), "buildyard: build {id} of {bucket}: {}", printable(news));
    }

    /// Returns how the build ended, in words for the user.
    async fn run_command(
        &self,
        command: &[String],
        client_flags: &ClientFlags,
        stop: &CancellationToken,
    ) -> Result<String> {
        self.start("").await?;
        self.tell("started");
        let folder = BuildFolder::new();
        let mut processes = match folder.start_command(command, &self.build, client_flags) {
            Ok(processes) => processes,
            Err(error) => return self.fail_as_infra(json!({ "error": format!("{error:#}") })).await,
        };

        let mut keeping_lease = pin!(self.keep_lease());
        let exit = tokio::select! {
            exit = processes.leader.wait() => Ok(Some(exit?)),
            () = stop.cancelled() => Ok(None),
            why_lost = &mut keeping_lease => Err(why_lost),
            never = self.pass_on_url(&folder) => match never {},
        };
        let exit = match exit {
            Ok(exit) => exit,
            Err(why_lost) => {
                // Haste helps only while the lease lasts. After a cancellation or a reset it is too late.
                let is_running_out = why_lost.code() == Code::DeadlineExceeded;
                processes.end(if is_running_out { self.lease_end.get() } else { Instant::now() + GRACE_PERIOD }).await;
                return Err(why_lost.into());
            }
        };

        // Nobody else may get the build while any part of the command runs. Should the lease be lost meanwhile, the
        // next call finds that out.
        let keeping_lease_for_good = async {
            keeping_lease.await;
            std::future::pending::<()>().await;
        };
        tokio::select! {
            biased;
            () = processes.end(Instant::now() + GRACE_PERIOD) => {}
            () = keeping_lease_for_good => {}
        }
        match exit {
            Some(exit) => self.report_exit(exit, &folder).await,
            None => self.hand_back().await,
        }
    }

    /// Makes a call, and repeats it after a transient failure for as long as the lease lasts. The lease may be renewed
    /// meanwhile, so its end is looked up for each step.
    async fn call_while_leased(
        &self,
        call: impl AsyncFn(Client) -> Result<Response<Build>, Status>,
    ) -> Result<Build, Status> {
        let ran_out = |_| Status::deadline_exceeded("the lease ran out while the daemon was away");
        let mut backoff = Backoff::constant(RETRY_PAUSE.min(self.lease_duration / 10));
        loop {
            match timeout_at(self.lease_end.get(), call(self.client.clone())).await.map_err(ran_out)? {
                Err(status) if is_transient(&status) => {}
                outcome => return outcome.map(Response::into_inner),
            }
            timeout_at(self.lease_end.get(), backoff.wait()).await.map_err(ran_out)?;
        }
    }

    /// Marks the build as started. It may be called again, to change the URL.
    async fn start(&self, url: &str) -> Result<Build, Status> {
        let request = wire::StartRequest {
            id: self.build.id,
            lease_key: Some(self.build.lease_key),
            url: url.into(),
            canary: false,
        };
        self.call_while_leased(async |mut client| client.start(request.clone()).await).await
    }

    /// Renews the lease until that fails, and returns why the build is no longer ours.
    async fn keep_lease(&self) -> Status {
        let request = wire::HeartbeatRequest {
            id: self.build.id,
            lease_key: Some(self.build.lease_key),
            lease_expiration_ts: None,
            lease_duration_ms: Some(milliseconds(Span(self.lease_duration))),
        };
        loop {
            // A cancellation or a reset is heard of at once, and the heartbeat then says which it was.
            let _ = timeout(self.lease_duration / 3, self.wait_while_started()).await;
            let sent_at = Cell::new(Instant::now());
            let heartbeat = async |mut client: Client| {
                sent_at.set(Instant::now());
                client.heartbeat(request).await
            };
            // The command must be gone by the time that someone else can have the build.
            let deadline = self.lease_end.get() - GRACE_PERIOD.min(self.lease_duration / 6);
            match timeout_at(deadline, self.call_while_leased(heartbeat)).await {
                Ok(Ok(_)) => self.lease_end.set(sent_at.get() + self.lease_duration),
                Ok(Err(status)) => return status,
                Err(_) => return Status::deadline_exceeded("the lease is running out while the daemon is away"),
            }
        }
    }

    /// Returns when the build is not STARTED, or after a pause if it cannot be watched.
    async fn wait_while_started(&self) {
        if let Ok(changes) = self.client.clone().watch(wire::BuildRequest { id: self.build.id }).await {
            let mut changes = changes.into_inner();
            while let Ok(Some(build)) = changes.message().await {
                if build.status != "STARTED" {
                    return;
                }
            }
        }
        sleep(RETRY_PAUSE).await;
    }

    /// Gives the build each new URL that turns up in the command's report.
    async fn pass_on_url(&self, folder: &BuildFolder) -> Infallible {
        let mut known_url = String::new();
        loop {
            sleep(REPORT_PERIOD).await;
            // The command may be in the middle of writing its report.
            let Ok(Report { url, .. }) = folder.read_report() else { continue };
            if url == known_url {
                continue;
            }
            if let Err(status) = self.start(&url).await {
                self.tell(&format!("cannot set its URL: {}", status.message()));
            }
            known_url = url;
        }
    }

    /// Ends our lease, so that another agent can take the build at once.
    async fn hand_back(&self) -> Result<String> {
        self.lease_end.set(self.lease_end.get().min(Instant::now() + HAND_BACK_TIMEOUT));
        let request = wire::ResetRequest { id: self.build.id, lease_key: Some(self.build.lease_key) };
        self.call_while_leased(async |mut client| client.reset(request).await).await?;
        Ok("handed back".into())
    }

    /// Completes the build by the command's exit and its report.
    async fn report_exit(&self, exit: ExitStatus, folder: &BuildFolder) -> Result<String> {
        let fail_for_report = |why: String| self.fail_as_infra(json!({ "error": why, "exit_code": exit.code() }));
        let report = match folder.read_report() {
            Ok(report) => report,
            Err(error) => return fail_for_report(format!("the command's report is unusable: {error:#}")).await,
        };
        let outcome = match exit.code() {
            Some(0) => self.complete(report, "", Value::Null).await,
            Some(code) => self.complete(report, "BUILD_FAILURE", json!({ "exit_code": code })).await,
            None => self.complete(report, "INFRA_FAILURE", json!({ "signal": exit.signal() })).await,
        };
        match outcome {
            // The build must be completed all the same, or it would be run again and again.
            Err(error) if is_invalid_argument(&error) => {
                fail_for_report(format!("the command's report was refused: {}", describe(&error))).await
            }
            outcome => outcome,
        }
    }

    async fn fail_as_infra(&self, details: Value) -> Result<String> {
        self.complete(Report::default(), "INFRA_FAILURE", details).await
    }

    /// Completes the build. What the report says wins over `failure_reason` and `details`. Without any reason the build
    /// is a success.
    async fn complete(&self, report: Report, failure_reason: &str, details: Value) -> Result<String> {
        let details = if report.details.is_null() { details } else { report.details };
        let failure_reason = if report.failure_reason.is_empty() { failure_reason } else { &report.failure_reason };
        let request = wire::CompleteRequest {
            id: self.build.id,
            lease_key: Some(self.build.lease_key),
            result_details_json: details.to_string(),
            url: report.url,
            new_tags: Vec::new(),
            failure_reason: failure_reason.into(),
        };
        let build = if report.canceled {
            // This sets the URL, and shows that the build is still ours, since a cancellation takes no key.
            self.start(&request.url).await?;
            let cancel = wire::CancelRequest { id: request.id, result_details_json: request.result_details_json };
            self.call_while_leased(async |mut client| client.cancel(cancel.clone()).await).await?
        } else if failure_reason.is_empty() {
            self.call_while_leased(async |mut client| client.succeed(request.clone()).await).await?
        } else {
            self.call_while_leased(async |mut client| client.fail(request.clone()).await).await?
        };
        Ok(format!("{} {}", build.result, build.failure_reason).trim().into())
    }
}

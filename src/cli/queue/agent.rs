//! `queue run`: attaches any build system to the queue.

use super::{Client, RETRY_PAUSE, client, is_transient, milliseconds};
use crate::base::files::{self, read_text};
use crate::base::process::Group;
use crate::base::text::printable;
use crate::base::time::Span;
use crate::cli::client::Target;
use crate::cli::{stop_signal, warn};
use crate::proto::buildyard::{self as wire, Build};
use anyhow::{Context, Result, ensure};
use futures_util::FutureExt;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use serde_json::{Value, json};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::time::Duration;
use tokio::process::Command;

use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tonic::Status;

pub const TAGS: &str = "BUILDYARD_TAGS";
/// From SIGTERM to SIGKILL.
const GRACE: Duration = Duration::from_secs(10);
const REPORT_PERIOD: Duration = Duration::from_millis(500);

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

/// What the command may tell us.
#[derive(Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Report {
    url: String,
    details: Value,
    failure_reason: String,
    canceled: bool,
}

/// The files of one build, which are removed on drop.
struct Folder(PathBuf);

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = files::remove_tree(&self.0);
    }
}

impl Folder {
    fn report(&self) -> Result<Report> {
        match read_text(&self.0.join("report.json")) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Report::default()),
            text => Ok(serde_json::from_str(&text?)?),
        }
    }
}

fn tell(build: &Build, what: &str) {
    let _ = writeln!(io::stderr(), "buildyard: build {} of {}: {}", build.id, build.bucket, printable(what));
}

pub async fn run(arguments: Arguments, target: &Target) -> Result<()> {
    ensure!(arguments.lease.0 >= Duration::from_secs(1), "--lease must be at least 1s");
    let stop = stop_signal()?;
    let (mut client, mut is_away) = (client(target.connect_lazily()?), false);
    let request =
        wire::TakeRequest { bucket: arguments.buckets.clone(), lease_duration_ms: milliseconds(arguments.lease) };
    while let Some(taken) = stop.run_until_cancelled(client.take(request.clone())).await {
        match taken {
            Err(status) if is_transient(&status) => {
                if !std::mem::replace(&mut is_away, true) {
                    warn(&format!("cannot take a build, and will keep trying: {}", status.message()));
                }
                sleep(RETRY_PAUSE).await;
            }
            taken => {
                let (build, lease) = (taken?.into_inner(), arguments.lease.0);
                let held =
                    Held { client: client.clone(), build: &build, lease, until: (Instant::now() + lease).into() };
                tell(
                    &build,
                    &held
                        .work(&arguments.command, target, &stop)
                        .await
                        .unwrap_or_else(|error| format!("given up: {}", describe(&error))),
                );
                is_away = false;
                if arguments.once {
                    break;
                }
            }
        }
    }
    Ok(())
}

fn describe(error: &anyhow::Error) -> String {
    error.downcast_ref::<Status>().map_or_else(|| format!("{error:#}"), |status| status.message().into())
}

/// A build whose lease we have.
struct Held<'a> {
    client: Client,
    build: &'a Build,
    lease: Duration,
    /// By our own clock.
    until: std::cell::Cell<Instant>,
}

impl Held<'_> {
    /// Tries again for as long as the lease lasts.
    async fn persist(
        &self,
        call: impl AsyncFn(Client) -> Result<tonic::Response<Build>, Status>,
    ) -> Result<Build, Status> {
        loop {
            let lost = |_| Status::deadline_exceeded("the lease ran out while the daemon was away");
            match timeout_at(self.until.get(), call(self.client.clone())).await.map_err(lost)? {
                Err(status) if is_transient(&status) => {
                    timeout_at(self.until.get(), sleep(RETRY_PAUSE.min(self.lease / 10))).await.map_err(lost)?
                }
                outcome => return outcome.map(tonic::Response::into_inner),
            }
        }
    }

    async fn start(&self, url: &str) -> Result<Build, Status> {
        let request = wire::StartRequest {
            id: self.build.id,
            lease_key: Some(self.build.lease_key),
            url: url.into(),
            canary: false,
        };
        self.persist(async |mut client| client.start(request.clone()).await).await
    }

    /// Returns how it ended.
    async fn work(&self, command: &[String], target: &Target, stop: &CancellationToken) -> Result<String> {
        let (id, lease_key) = (self.build.id, Some(self.build.lease_key));
        self.start("").await?;
        tell(self.build, "started");
        let folder = Folder(std::env::temp_dir().join(format!("buildyard-{}", uuid::Uuid::new_v4())));
        let mut child = match self.spawn(command, target, &folder) {
            Ok(child) => child,
            Err(error) => {
                return self
                    .complete(Report::default(), "INFRA_FAILURE", json!({ "error": format!("{error:#}") }))
                    .await;
            }
        };
        let mut keeping = std::pin::pin!(self.keep_lease());
        let exit = tokio::select! {
            exit = child.leader.wait() => Some(Ok(exit?)),
            lost = &mut keeping => Some(Err(lost)),
            never = self.pass_on_url(&folder) => match never {},
            () = stop.cancelled() => None,
        };
        if let Some(Err(lost)) = exit {
            // After a cancellation or a reset it is too late for haste.
            let is_running_out = lost.code() == tonic::Code::DeadlineExceeded;
            child.end(if is_running_out { self.until.get() } else { Instant::now() + GRACE }).await;
            return Err(lost.into());
        }
        // Nobody else may get the build while any part of the command runs.
        let ending = child.end(Instant::now() + GRACE);
        futures_util::future::select(
            std::pin::pin!(ending),
            std::pin::pin!(keeping.then(|_| std::future::pending::<()>())),
        )
        .await;
        match exit {
            Some(Ok(exit)) => self.conclude(exit, &folder).await,
            _ => {
                self.until.set(self.until.get().min(Instant::now() + Duration::from_secs(5)));
                self.persist(async |mut client| client.reset(wire::ResetRequest { id, lease_key }).await).await?;
                Ok("handed back".into())
            }
        }
    }

    fn spawn(&self, words: &[String], target: &Target, Folder(folder): &Folder) -> Result<Group> {
        let (build, parameters) = (self.build, folder.join("parameters.json"));
        fs::DirBuilder::new()
            .mode(0o700)
            .create(folder)
            .and_then(|()| fs::write(&parameters, &build.parameters_json))?;
        let encoded = |text: &str| utf8_percent_encode(text, NON_ALPHANUMERIC).to_string();
        let user = build.created_by.strip_prefix("user:").map(|name| encoded(name) + "@").unwrap_or_default();
        let host = rustix::system::uname()
            .nodename()
            .to_string_lossy()
            .replace(|c: char| !c.is_ascii_alphanumeric() && c != '.', "-");
        let uri = format!(
            "buildyard://{user}{host}/builds/{}?bucket={}#{}",
            build.id,
            encoded(&build.bucket),
            build.correlated_id
        );
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).stdin(File::open(&parameters)?).envs(target.as_variables());
        command.env("BUILDYARD_BUILD_ID", build.id.to_string()).env("BUILDYARD_BUCKET", &build.bucket);
        command.env(TAGS, tags_variable(&build.tags)).env("BUILDYARD_BUILD_REQUEST_ID", uri);
        command.env("BUILDYARD_PARAMETERS_FILE", parameters).env("BUILDYARD_REPORT_FILE", folder.join("report.json"));
        Group::spawn(&mut command, GRACE).with_context(|| format!("cannot run {}", words[0]))
    }

    /// Returns why the build is no longer ours.
    async fn keep_lease(&self) -> Status {
        let (id, lease_duration_ms) = (self.build.id, milliseconds(Span(self.lease)));
        let request = wire::HeartbeatRequest {
            id,
            lease_key: Some(self.build.lease_key),
            lease_expiration_ts: None,
            lease_duration_ms,
        };
        loop {
            // A cancellation or a reset is heard of at once, and the heartbeat then says which it was.
            let _ = timeout(self.lease / 3, self.await_doubt()).await;
            let sent = std::cell::Cell::new(Instant::now());
            let beat = async |mut client: Client| {
                sent.set(Instant::now());
                client.heartbeat(request).await
            };
            // The command must be gone by the time that someone else can have the build.
            let in_time = timeout_at(self.until.get() - GRACE.min(self.lease / 6), self.persist(beat)).await;
            match in_time
                .unwrap_or_else(|_| Err(Status::deadline_exceeded("the lease is running out while the daemon is away")))
            {
                Ok(_) => self.until.set(sent.get() + self.lease),
                Err(status) => return status,
            }
        }
    }

    /// Returns when the build is not STARTED, or cannot be watched.
    async fn await_doubt(&self) {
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

    async fn pass_on_url(&self, folder: &Folder) -> std::convert::Infallible {
        let mut known = String::new();
        loop {
            sleep(REPORT_PERIOD).await;
            // The command may be in the middle of writing it.
            if let Some(Report { url, .. }) = folder.report().ok().filter(|report| report.url != known) {
                if let Err(status) = self.start(&url).await {
                    tell(self.build, &format!("cannot set its URL: {}", status.message()));
                }
                known = url;
            }
        }
    }

    async fn conclude(&self, exit: ExitStatus, folder: &Folder) -> Result<String> {
        let broken = |why: String| {
            self.complete(Report::default(), "INFRA_FAILURE", json!({ "error": why, "exit_code": exit.code() }))
        };
        let report = match folder.report() {
            Ok(report) => report,
            Err(error) => return broken(format!("the command's report is unusable: {error:#}")).await,
        };
        let outcome = match exit.code() {
            Some(0) => self.complete(report, "", Value::Null).await,
            Some(code) => self.complete(report, "BUILD_FAILURE", json!({ "exit_code": code })).await,
            None => self.complete(report, "INFRA_FAILURE", json!({ "signal": exit.signal() })).await,
        };
        match outcome {
            // Else it would be run again and again.
            Err(error)
                if error
                    .downcast_ref::<Status>()
                    .is_some_and(|status| status.code() == tonic::Code::InvalidArgument) =>
            {
                broken(format!("the command's report was refused: {}", describe(&error))).await
            }
            outcome => outcome,
        }
    }

    /// What the report says wins over `failure_reason` and `details`. Without any reason it is a success.
    async fn complete(&self, report: Report, failure_reason: &str, details: Value) -> Result<String> {
        let request = wire::CompleteRequest {
            id: self.build.id,
            lease_key: Some(self.build.lease_key),
            result_details_json: if report.details.is_null() { details } else { report.details }.to_string(),
            url: report.url,
            new_tags: Vec::new(),
            failure_reason: if report.failure_reason.is_empty() {
                failure_reason.into()
            } else {
                report.failure_reason
            },
        };
        let build = if report.canceled {
            // This also shows that it is still ours, since a cancellation takes no key.
            self.start(&request.url).await?;
            let cancel = wire::CancelRequest { id: request.id, result_details_json: request.result_details_json };
            self.persist(async |mut client| client.cancel(cancel.clone()).await).await?
        } else if request.failure_reason.is_empty() {
            self.persist(async |mut client| client.succeed(request.clone()).await).await?
        } else {
            self.persist(async |mut client| client.fail(request.clone()).await).await?
        };
        Ok([build.result, build.failure_reason].join(" ").trim().into())
    }
}

/// A variable can hold 128 KiB. If the tags are longer, those that a `put` inherits go first.
fn tags_variable(tags: &[String]) -> String {
    const ROOM: usize = 120 << 10;
    let mut tags = tags.to_vec();
    if json!(tags).to_string().len() > ROOM {
        tags.sort_by_key(|tag| !tag.starts_with("buildset:"));
    }
    while json!(tags).to_string().len() > ROOM {
        tags.pop();
    }
    json!(tags).to_string()
}

//! `buildyard queue`.
//!
//! `arguments` declares the subcommands, and this file runs those that make a call or two. `agent` is `queue run`: it
//! takes builds, `leased_build` holds the lease of each and reports its result, and `build_command` starts the user's
//! command for it. `calls` has what they share.

mod agent;
mod arguments;
mod build_command;
mod calls;
mod leased_build;

pub use arguments::Arguments;

use super::output::{Format, outline, print, print_json, warn};
use super::table::Table;
use crate::base::files::read_text;
use crate::base::time::{Span, timestamp};
use crate::proto::TimeUnit;
use crate::proto::buildyard::{self as wire, Build};
use anyhow::{Context, Result, ensure};
use arguments::{Command, CompleteArguments, PutArguments, SearchArguments};
use calls::{Client, milliseconds, new_client, outlast_outage};
use serde_json::{Value, json};
use tonic::{Response, Status};

const MAX_PAGE_SIZE: usize = 100;

pub async fn run(Arguments { command, client_flags }: Arguments) -> Result<()> {
    if let Command::Run(arguments) = command {
        return agent::run(arguments, &client_flags).await;
    }
    let client = new_client(client_flags.connect().await?);
    QueueCommands { client, format: client_flags.format() }.run(command).await
}

/// Runs the subcommands, and prints their answers.
struct QueueCommands {
    client: Client,
    format: Format,
}

impl QueueCommands {
    async fn run(mut self, command: Command) -> Result<()> {
        let mut client = self.client.clone();
        match command {
            Command::Put(arguments) => self.put(arguments).await,
            Command::Get { id } => self.show(client.get(wire::BuildRequest { id }).await?.get_ref()),
            Command::Wait { id } => {
                let build = self.wait_for_result(id).await?;
                self.show(&build)?;
                ensure_success(&build)
            }
            Command::Retry { id } => {
                let request = wire::RetryRequest { id, ..Default::default() };
                self.show_briefly(client.retry(request).await?.get_ref())
            }
            Command::Reset { id } => {
                let request = wire::ResetRequest { id, lease_key: None };
                self.show(client.reset(request).await?.get_ref())
            }
            Command::Cancel { ids, details } => self.cancel(ids, details).await,
            Command::Search(arguments) => self.search(arguments).await,
            Command::Peek { buckets, limit } => self.peek(buckets, limit).await,
            Command::Lease { id, buckets, lease } => self.lease(id, buckets, lease).await,
            Command::Start { build, url } => {
                let url = url.unwrap_or_default();
                let request = wire::StartRequest { id: build.id, lease_key: Some(build.key), url, canary: false };
                self.show(client.start(request).await?.get_ref())
            }
            Command::Heartbeat { build, lease } => {
                let request = wire::HeartbeatRequest {
                    id: build.id,
                    lease_key: Some(build.key),
                    lease_expiration_ts: None,
                    lease_duration_ms: Some(milliseconds(lease)),
                };
                self.show(client.heartbeat(request).await?.get_ref())
            }
            Command::Succeed(arguments) => {
                let request = complete_request(arguments, None)?;
                self.show(client.succeed(request).await?.get_ref())
            }
            Command::Fail { arguments, reason } => {
                let request = complete_request(arguments, reason)?;
                self.show(client.fail(request).await?.get_ref())
            }
            Command::Pause { bucket } => {
                client.pause(wire::PauseRequest { bucket, is_paused: Some(true) }).await?;
                Ok(())
            }
            Command::Resume { bucket } => {
                client.pause(wire::PauseRequest { bucket, is_paused: Some(false) }).await?;
                Ok(())
            }
            Command::Bucket { bucket } => self.show_bucket(bucket).await,
            Command::Delete { bucket, status, filters } => {
                let created_by = filters.created_by.unwrap_or_default();
                let request = wire::DeleteManyBuildsRequest { bucket, status, tag: filters.tags, created_by };
                client.delete_many_builds(request).await?;
                Ok(())
            }
            Command::Run(_) => unreachable!("the agent makes its own connection"),
        }
    }

    async fn put(&mut self, arguments: PutArguments) -> Result<()> {
        let request = wire::PutRequest {
            bucket: arguments.bucket,
            tags: with_usual_tags(arguments.tags),
            parameters_json: json_argument(arguments.parameters)?,
            client_operation_id: arguments.operation_id.unwrap_or_default(),
            lease_duration_ms: arguments.lease.map(milliseconds),
            ..Default::default()
        };
        let build = self.client.put(request).await?.into_inner();
        if !arguments.wait {
            return self.show_briefly(&build);
        }
        // A person sees the id at once, and a program gets one document at the end.
        if self.format == Format::Text {
            self.show_briefly(&build)?;
        }
        let build = self.wait_for_result(build.id).await?;
        if self.format == Format::Json {
            self.show(&build)?;
        }
        ensure_success(&build)
    }

    /// Waits until the build is completed, also through a time when the daemon is away.
    async fn wait_for_result(&self, id: i64) -> Result<Build, Status> {
        outlast_outage("cannot reach the daemon", || watch_until_completed(self.client.clone(), id)).await
    }

    /// Leases the build `id`, or else waits for the next of `buckets`.
    async fn lease(&mut self, id: Option<i64>, buckets: Vec<String>, lease: Span) -> Result<()> {
        let lease_duration_ms = Some(milliseconds(lease));
        let response = if let Some(id) = id {
            self.client.lease(wire::LeaseRequest { id, lease_expiration_ts: None, lease_duration_ms }).await?
        } else {
            self.client.take(wire::TakeRequest { bucket: buckets, lease_duration_ms }).await?
        };
        self.show_briefly(response.get_ref())
    }

    /// Shows the builds that were cancelled, and fails if any was not.
    async fn cancel(&mut self, ids: Vec<i64>, details: Option<String>) -> Result<()> {
        let request = wire::CancelBatchRequest { build_ids: ids, result_details_json: json_argument(details)? };
        let results = self.client.cancel_batch(request).await?.into_inner().results;
        let is_list = results.len() != 1;
        let mut builds = Vec::new();
        let mut errors = Vec::new();
        for result in results {
            builds.extend(result.build);
            if let Some(error) = result.error {
                errors.push(format!("{}: {}", error.reason, error.message));
            }
        }
        if is_list {
            self.show_list(builds)?;
        } else if let Some(build) = builds.first() {
            self.show(build)?;
        }
        ensure!(errors.is_empty(), errors.join("\n"));
        Ok(())
    }

    async fn search(&mut self, arguments: SearchArguments) -> Result<()> {
        let SearchArguments { buckets, filters, status, result, limit } = arguments;
        let request = wire::SearchRequest {
            bucket: buckets,
            tag: filters.tags,
            created_by: filters.created_by.unwrap_or_default(),
            status: status.unwrap_or_default(),
            result: result.unwrap_or_default(),
            max_builds: limit.min(MAX_PAGE_SIZE) as i64,
            ..Default::default()
        };
        let page =
            async |start_cursor| self.client.search(wire::SearchRequest { start_cursor, ..request.clone() }).await;
        let builds = collect_pages(limit, page).await?;
        self.show_list(builds)
    }

    async fn peek(&mut self, buckets: Vec<String>, limit: usize) -> Result<()> {
        let max_builds = limit.min(MAX_PAGE_SIZE) as i64;
        let page = async |start_cursor| {
            self.client.peek(wire::PeekRequest { bucket: buckets.clone(), max_builds, start_cursor }).await
        };
        let builds = collect_pages(limit, page).await?;
        self.show_list(builds)
    }

    async fn show_bucket(&mut self, name: String) -> Result<()> {
        let mut bucket = self.client.get_bucket(wire::BucketRequest { bucket: name }).await?.into_inner();
        if self.format == Format::Json {
            return print_json(&bucket);
        }
        bucket.config_file_content = bucket.config_file_content.split_whitespace().collect::<Vec<_>>().join(" ");
        print(&outline(&json!(bucket)))
    }

    /// Prints only what a script needs next: the id, and the key if the build is leased. JSON has all the fields.
    fn show_briefly(&self, build: &Build) -> Result<()> {
        if self.format == Format::Json {
            return self.show(build);
        }
        match build.lease_key {
            0 => print(&build.id.to_string()),
            key => print(&format!("{} {key}", build.id)),
        }
    }

    fn show(&self, build: &Build) -> Result<()> {
        let mut fields = build.to_json(TimeUnit::Milliseconds);
        if self.format == Format::Json {
            return print_json(&fields);
        }
        for (name, value) in fields.as_object_mut().into_iter().flatten() {
            if name == "tags" {
                *value = build.tags.join(" ").into();
            } else if name.ends_with("_ts") {
                let unix_ms = value.as_str().and_then(|digits| digits.parse().ok());
                *value = unix_ms.map(timestamp).into();
            }
        }
        print(&outline(&fields))
    }

    fn show_list(&self, builds: Vec<Build>) -> Result<()> {
        if self.format == Format::Json {
            return print_json(&builds.iter().map(|build| build.to_json(TimeUnit::Milliseconds)).collect::<Value>());
        }
        let row = |build: Build| {
            let state = if build.result.is_empty() { build.status } else { build.result };
            let created = timestamp(build.created_ts as u64);
            [build.id.to_string(), build.bucket, state, created, build.created_by, build.tags.join(" ")]
        };
        print(&Table::new(["id", "bucket", "status", "created", "by", "tags"], builds.into_iter().map(row)).text())
    }
}

/// The text of an argument that is JSON or `@FILE`. It is empty if none was given.
fn json_argument(given: Option<String>) -> Result<String> {
    let given = given.unwrap_or_default();
    match given.strip_prefix('@') {
        Some(path) => read_text(path.as_ref()).with_context(|| format!("cannot read {path}")),
        None => Ok(given),
    }
}

/// Adds what the conventions ask of every requester: the build sets of the build that we run in, and a user agent.
fn with_usual_tags(mut tags: Vec<String>) -> Vec<String> {
    let parent_tags = std::env::var(build_command::TAGS_VARIABLE).unwrap_or_default();
    let parent_tags: Vec<String> = serde_json::from_str(&parent_tags).unwrap_or_default();
    tags.extend(parent_tags.into_iter().filter(|tag| tag.starts_with("buildset:")));
    if !tags.iter().any(|tag| tag.starts_with("user_agent:")) {
        tags.push("user_agent:buildyard".into());
    }
    tags
}

fn complete_request(arguments: CompleteArguments, failure_reason: Option<String>) -> Result<wire::CompleteRequest> {
    Ok(wire::CompleteRequest {
        id: arguments.build.id,
        lease_key: Some(arguments.build.key),
        result_details_json: json_argument(arguments.details)?,
        url: arguments.url.unwrap_or_default(),
        new_tags: arguments.tags,
        failure_reason: failure_reason.unwrap_or_default(),
    })
}

fn ensure_success(build: &Build) -> Result<()> {
    let Build { id, result, failure_reason, cancelation_reason, url, .. } = build;
    ensure!(result == "SUCCESS", "build {id} ended as {result} ({failure_reason}{cancelation_reason}) {url}");
    Ok(())
}

/// Asks for one page after another until there are `limit` builds, and warns if that leaves any out.
async fn collect_pages(
    limit: usize,
    mut page: impl AsyncFnMut(String) -> Result<Response<wire::Builds>, Status>,
) -> Result<Vec<Build>> {
    let mut builds = Vec::new();
    let mut cursor = String::new();
    loop {
        let reply = page(cursor).await?.into_inner();
        builds.extend(reply.builds);
        cursor = reply.next_cursor;
        if cursor.is_empty() || builds.len() >= limit {
            break;
        }
    }
    if !cursor.is_empty() || builds.len() > limit {
        warn("there are more; raise --limit");
    }
    builds.truncate(limit);
    Ok(builds)
}

async fn watch_until_completed(mut client: Client, id: i64) -> Result<Build, Status> {
    let mut changes = client.watch(wire::BuildRequest { id }).await?.into_inner();
    while let Some(build) = changes.message().await? {
        if !build.result.is_empty() {
            return Ok(build);
        }
    }
    Err(Status::unavailable("the stream ended early"))
}

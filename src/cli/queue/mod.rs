//! `buildyard queue`.

mod agent;
mod arguments;

pub use arguments::Arguments;

use super::operations::outline;
use super::table::Table;
use super::{print, print_json, warn};
use crate::base::connection::{Connection, is_transient};
use crate::base::files::read_text;
use crate::base::time::{Span, timestamp};
use crate::proto::TimeUnit;
use crate::proto::buildyard::{self as wire, Build, queue_client::QueueClient};
use anyhow::{Context, Result, ensure};
use arguments::{Command, Held, Outcome};
use serde_json::{Value, json};
use std::time::Duration;
use tonic::Status;

type Client = QueueClient<Connection>;

const RETRY_PAUSE: Duration = Duration::from_millis(500);

fn client(connection: Connection) -> Client {
    QueueClient::new(connection).max_decoding_message_size(usize::MAX)
}

fn json_text(given: Option<String>) -> Result<String> {
    let Some(path) = given.as_deref().and_then(|text| text.strip_prefix('@')) else {
        return Ok(given.unwrap_or_default());
    };
    read_text(path.as_ref()).with_context(|| format!("cannot read {path}"))
}

fn milliseconds(Span(time): Span) -> Option<i64> {
    Some(time.as_millis() as i64)
}

/// Adds what the conventions ask of every requester.
fn with_usual_tags(mut tags: Vec<String>) -> Vec<String> {
    let parents: Vec<String> =
        std::env::var(agent::TAGS).ok().and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_default();
    tags.extend(parents.into_iter().filter(|tag| tag.starts_with("buildset:")));
    if !tags.iter().any(|tag| tag.starts_with("user_agent:")) {
        tags.push("user_agent:buildyard".into());
    }
    tags
}

impl Outcome {
    fn request(self, reason: Option<String>) -> Result<wire::CompleteRequest> {
        Ok(wire::CompleteRequest {
            id: self.held.id,
            lease_key: Some(self.held.key),
            result_details_json: json_text(self.details)?,
            url: self.url.unwrap_or_default(),
            new_tags: self.tags,
            failure_reason: reason.unwrap_or_default(),
        })
    }
}

struct Session {
    client: Client,
    as_json: bool,
}

pub async fn run(Arguments { command, target }: Arguments) -> Result<()> {
    match command {
        Command::Run(arguments) => agent::run(arguments, &target).await,
        command => Session { client: client(target.connect().await?), as_json: target.json }.run(command).await,
    }
}

impl Session {
    async fn run(mut self, command: Command) -> Result<()> {
        let client = &mut self.client;
        let build = match command {
            Command::Put { bucket, tags, parameters, operation_id, lease, wait } => {
                let request = wire::PutRequest {
                    bucket,
                    tags: with_usual_tags(tags),
                    parameters_json: json_text(parameters)?,
                    client_operation_id: operation_id.unwrap_or_default(),
                    lease_duration_ms: lease.and_then(milliseconds),
                    ..Default::default()
                };
                let build = client.put(request).await?.into_inner();
                if !(wait && self.as_json) {
                    self.show_briefly(&build)?;
                }
                return if wait { self.wait(build.id, self.as_json).await } else { Ok(()) };
            }
            Command::Retry { id } => {
                let build = client.retry(wire::RetryRequest { id, ..Default::default() }).await?;
                return self.show_briefly(build.get_ref());
            }
            Command::Lease { id, buckets, lease } => {
                let lease_duration_ms = milliseconds(lease);
                let build = match id {
                    Some(id) => {
                        client.lease(wire::LeaseRequest { id, lease_expiration_ts: None, lease_duration_ms }).await?
                    }
                    None => client.take(wire::TakeRequest { bucket: buckets, lease_duration_ms }).await?,
                };
                return self.show_briefly(build.get_ref());
            }
            Command::Get { id } => client.get(wire::BuildRequest { id }).await?,
            Command::Reset { id } => client.reset(wire::ResetRequest { id, lease_key: None }).await?,
            Command::Start { held, url } => {
                client
                    .start(wire::StartRequest {
                        id: held.id,
                        lease_key: Some(held.key),
                        url: url.unwrap_or_default(),
                        canary: false,
                    })
                    .await?
            }
            Command::Heartbeat { held: Held { id, key }, lease } => {
                let request = wire::HeartbeatRequest {
                    id,
                    lease_key: Some(key),
                    lease_expiration_ts: None,
                    lease_duration_ms: milliseconds(lease),
                };
                client.heartbeat(request).await?
            }
            Command::Succeed(outcome) => client.succeed(outcome.request(None)?).await?,
            Command::Fail { outcome, reason } => client.fail(outcome.request(reason)?).await?,
            Command::Wait { id } => return self.wait(id, true).await,
            other => return self.run_on_many(other).await,
        };
        self.show(build.get_ref())
    }

    async fn run_on_many(mut self, command: Command) -> Result<()> {
        let (client, page_size) = (&mut self.client, |limit: usize| limit.min(100) as i64);
        match command {
            Command::Cancel { ids, details } => {
                let request = wire::CancelBatchRequest { build_ids: ids, result_details_json: json_text(details)? };
                let results = client.cancel_batch(request).await?.into_inner().results;
                let errors: Vec<_> = results
                    .iter()
                    .flat_map(|it| &it.error)
                    .map(|error| format!("{}: {}", error.reason, error.message))
                    .collect();
                match &results[..] {
                    [only] => only.build.iter().try_for_each(|build| self.show(build))?,
                    _ => self.show_list(results.into_iter().flat_map(|result| result.build).collect())?,
                }
                ensure!(errors.is_empty(), errors.join("\n"));
            }
            Command::Search { buckets, filters, status, result, limit } => {
                let request = wire::SearchRequest {
                    bucket: buckets,
                    tag: filters.tags,
                    created_by: filters.created_by.unwrap_or_default(),
                    status: status.unwrap_or_default(),
                    result: result.unwrap_or_default(),
                    max_builds: page_size(limit),
                    ..Default::default()
                };
                let builds = pages(limit, async |start_cursor| {
                    client.search(wire::SearchRequest { start_cursor, ..request.clone() }).await
                })
                .await?;
                self.show_list(builds)?;
            }
            Command::Peek { buckets, limit } => {
                let request = |start_cursor| wire::PeekRequest {
                    bucket: buckets.clone(),
                    max_builds: page_size(limit),
                    start_cursor,
                };
                let builds = pages(limit, async |cursor| client.peek(request(cursor)).await).await?;
                self.show_list(builds)?;
            }
            Command::Pause { bucket } => _ = client.pause(wire::PauseRequest { bucket, is_paused: Some(true) }).await?,
            Command::Resume { bucket } => {
                _ = client.pause(wire::PauseRequest { bucket, is_paused: Some(false) }).await?
            }
            Command::Bucket { bucket } => {
                let mut bucket = client.get_bucket(wire::BucketRequest { bucket }).await?.into_inner();
                if self.as_json {
                    return print_json(&bucket);
                }
                bucket.config_file_content =
                    bucket.config_file_content.split_whitespace().collect::<Vec<_>>().join(" ");
                print(&outline(&json!(bucket), 0))?;
            }
            Command::Delete { bucket, status, filters } => {
                let created_by = filters.created_by.unwrap_or_default();
                client
                    .delete_many_builds(wire::DeleteManyBuildsRequest { bucket, status, tag: filters.tags, created_by })
                    .await?;
            }
            _ => unreachable!("`run` takes the others"),
        }
        Ok(())
    }

    /// It waits out a daemon that is away.
    async fn wait(&mut self, id: i64, shows: bool) -> Result<()> {
        let mut has_warned = false;
        let build = loop {
            match completion(&mut self.client, id).await {
                Err(status) if is_transient(&status) => {
                    if !std::mem::replace(&mut has_warned, true) {
                        warn(&format!("cannot reach the daemon, and will keep trying: {}", status.message()));
                    }
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
                outcome => break outcome?,
            }
        };
        if shows {
            self.show(&build)?;
        }
        let (result, url) = (&build.result, &build.url);
        ensure!(
            result == "SUCCESS",
            "build {id} ended as {result} ({}{}) {url}",
            build.failure_reason,
            build.cancelation_reason
        );
        Ok(())
    }

    fn show_briefly(&self, build: &Build) -> Result<()> {
        match build.lease_key {
            _ if self.as_json => self.show(build),
            0 => print(&build.id.to_string()),
            key => print(&format!("{} {key}", build.id)),
        }
    }

    fn show(&self, build: &Build) -> Result<()> {
        let mut fields = build.to_json(TimeUnit::Milliseconds);
        if self.as_json {
            return print_json(&fields);
        }
        for (name, value) in fields.as_object_mut().into_iter().flatten() {
            match name.as_str() {
                "tags" => *value = build.tags.join(" ").into(),
                _ if name.ends_with("_ts") => {
                    *value = value.as_str().and_then(|time| time.parse().ok()).map(timestamp).into()
                }
                _ => {}
            }
        }
        print(&outline(&fields, 0))
    }

    fn show_list(&self, builds: Vec<Build>) -> Result<()> {
        if self.as_json {
            return print_json(&builds.iter().map(|build| build.to_json(TimeUnit::Milliseconds)).collect::<Value>());
        }
        let row = |it: Build| {
            let state = if it.result.is_empty() { it.status } else { it.result };
            [it.id.to_string(), it.bucket, state, timestamp(it.created_ts as u64), it.created_by, it.tags.join(" ")]
                .map(Value::from)
                .into()
        };
        print(&Table::new(&["id", "bucket", "status", "created", "by", "tags"], builds.into_iter().map(row)).text())
    }
}

async fn pages(
    limit: usize,
    mut page: impl AsyncFnMut(String) -> Result<tonic::Response<wire::Builds>, Status>,
) -> Result<Vec<Build>> {
    let (mut builds, mut cursor) = (Vec::new(), String::new());
    loop {
        let reply = page(cursor).await?.into_inner();
        builds.extend(reply.builds);
        cursor = reply.next_cursor;
        if cursor.is_empty() || builds.len() >= limit {
            if !cursor.is_empty() || builds.len() > limit {
                warn("there are more; raise --limit");
            }
            builds.truncate(limit);
            return Ok(builds);
        }
    }
}

async fn completion(client: &mut Client, id: i64) -> Result<Build, Status> {
    let mut changes = client.watch(wire::BuildRequest { id }).await?.into_inner();
    loop {
        let build = changes.message().await?.ok_or_else(|| Status::unavailable("the stream ended early"))?;
        if !build.result.is_empty() {
            return Ok(build);
        }
    }
}

//! What the fixtures hold beside the cache, the history and tokens.

use super::{blobs, build};
use crate::assets::fixtures::naming;
use crate::builds::fixtures::story;
use crate::partitions::fixtures::Log;
use crate::queue::fixtures::{Queue, held};
use crate::targets::serving::{Serving, request, serve, served};
use crate::upstream::fixtures::*;
use serde_json::{Value, json};

pub fn log_of(daemon: &Daemon) -> Log {
    Log::at(daemon.home.clone(), &format!("grpc://{}", daemon.address()))
}

pub async fn fill(daemon: &Daemon) {
    let (client, queue, log) = (daemon.client().await, Queue::json(daemon), log_of(daemon));
    queue.put(json!({"tags": ["buildset:kiln"], "parameters_json": r#"{"builder_name":"glaze"}"#})).await;
    let done = queue.build("started").await;
    queue.call("succeed", held(&done, json!({"result_details_json": r#"{"fired":3}"#}))).await;
    queue.build("failed").await;
    queue.build("canceled").await;
    queue.call("pause", json!({"bucket": "ci", "is_paused": true})).await;

    log.two_weeks();
    log.build(&["week1"]).await;

    build().tell(&client, story(&blobs()[0])).await;
    client.push(naming(&["urn:kiln"], &[("os", "linux")], &blobs()[0])).await.unwrap();
}

pub async fn assert_has_their_records(daemon: &Daemon) {
    let (queue, log) = (Queue::json(daemon), log_of(daemon));
    let builds = queue.all().await;
    let each = |field: &str| builds.iter().map(|build| build[field].clone()).collect::<Value>();
    assert_eq!(each("result"), json!(["CANCELED", "FAILURE", "SUCCESS", null]));
    assert_eq!(builds[2]["result_details_json"], r#"{"fired":3}"#);
    assert_eq!(queue.found("search", json!({"tag": ["buildset:kiln"]})).await, queue.waiting().await);
    assert_eq!(queue.waiting().await.len(), 1);
    queue.put(json!({"bucket": "ci"})).await;
    assert_eq!(queue.found("peek", json!({"bucket": "ci"})).await, [0; 0]);
    queue.call("delete_many_builds", json!({"bucket": "ci", "status": "SCHEDULED"})).await;

    let mut catalog = log.catalog(&[]).await;
    catalog.sort();
    assert_eq!(catalog, ["day1", "day2", "week1"]);
    assert_eq!(log.sql("SELECT count(DISTINCT build_request_id) FROM build_events").await, json!([[1]]));

    assert_contains(&daemon.console(&build()).await, "Done");
    assert_eq!(daemon.sql("SELECT count(*) FROM invocation_tests").await, json!([[1]]));
}

/// Returns the daemon, with one target built.
pub async fn build_a_target(daemon: Daemon) -> Daemon {
    let serving = Serving::on(daemon).await;
    let (key, value) = serving.buildable("other").await;
    assert_eq!(serve(&serving, request(&key)).await.unwrap(), served(&value));
    serving.daemon
}

pub async fn assert_has_what_needs_the_cache(daemon: Daemon) -> Daemon {
    let asset = daemon.client().await.fetch_asset(&["urn:kiln"], &[("os", "linux")]).await;
    assert_eq!(asset.unwrap(), blobs()[0].digest);
    let daemon = build_a_target(daemon).await;
    assert_eq!(daemon.http().metric("buildyard_target_analyses_total", &[]).await, 0.0);
    daemon
}

fn unsent() -> Blob {
    Blob::new("not yet upstream")
}

pub async fn leave_a_backlog(home: Home, settings: &str) -> Home {
    let far = Far::start("http").await;
    far.shelf().refusal = Some(503);
    let daemon = home.start_with(&format!("{settings}\n{}", far.settings("")), &[]).await;
    daemon.client().await.put(&unsent()).await;
    daemon.stop().await
}

pub async fn assert_sends_the_backlog(home: Home, settings: &str) -> Home {
    let far = Far::start("http").await;
    let daemon = home.start_with(&format!("{settings}\n{}", far.settings("")), &[]).await;
    daemon.drained().await;
    assert!(far.has(&unsent()));
    daemon.stop().await
}

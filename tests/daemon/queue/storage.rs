//! Restarts, SQL, retention, backups and metrics.

use super::fixtures::*;
use crate::backup::{check, restore};

/// Builds in every state and a paused bucket. Returns the two that are held.
async fn populate(queue: &Queue) -> [Value; 2] {
    for state in ["free", "succeeded", "failed", "canceled"] {
        queue.build(state).await;
    }
    let large = json!({"a": "x".repeat(20 * KIB)}).to_string();
    let tagged = queue.put(json!({"tags": ["a:b"], "parameters_json": large, "lease_duration_ms": HOUR})).await;
    queue.call("succeed", held(&tagged, json!({"new_tags": ["c:d"], "result_details_json": large}))).await;
    queue.call("retry", json!({"id": tagged["id"]})).await;
    queue.call("reset", json!({"id": queue.build("started").await["id"]})).await;
    queue.put(json!({"bucket": "ci", "tags": ["doomed:yes"]})).await;
    queue.call("delete_many_builds", json!({"bucket": "ci", "status": "SCHEDULED"})).await;
    eventually("the deletion", async || queue.found("search", json!({"bucket": "ci"})).await.is_empty()).await;
    queue.put(json!({"bucket": "ci"})).await;
    queue.call("pause", json!({"bucket": "ci", "is_paused": true})).await;
    let holders = [queue.build("leased").await, queue.build("started").await];
    queue.call("heartbeat", held(&holders[1], json!({"lease_duration_ms": 2 * HOUR}))).await;
    holders
}

async fn answers(daemon: &Daemon) -> Vec<Value> {
    let queue = Queue::json(daemon);
    let mut all = queue.all().await;
    all.push(json!({"peek": queue.found("peek", json!({"bucket": ["try", "ci"]})).await}));
    for filter in
        [json!({"tag": "a:b"}), json!({"tag": "c:d"}), json!({"tag": "doomed:yes"}), json!({"status": "STARTED"})]
    {
        all.push(json!({filter.to_string(): queue.found("search", filter).await}));
    }
    all.extend(list(&daemon.sql("SELECT * FROM queue_builds ORDER BY id").await));
    all.push(daemon.sql("SELECT * FROM queue_tags ORDER BY 1, 2, 3").await);
    for state in ["waiting", "leased"] {
        all.push(json!({state: daemon.http().metric("buildyard_queue_builds", &[state]).await}));
    }
    all
}

async fn assert_answers(daemon: &Daemon, expected: &[Value]) {
    let found = answers(daemon).await;
    assert_eq!(found.len(), expected.len());
    found.iter().zip(expected).for_each(|(found, expected)| assert_eq!(found, expected));
}

#[tokio::test]
async fn everything_survives_a_kill_a_rebuild_and_a_restore() {
    for event in ["kill", "rebuild", "lost SQL file", "restore"] {
        eprintln!("after a {event}");
        let (daemon, queue) = start().await;
        let holders = populate(&queue).await;
        let before = answers(&daemon).await;
        daemon.admin(&["backup", "backup"]).await.success();
        let mut home = daemon.kill().await;
        if event == "restore" {
            let old = std::mem::replace(&mut home, Home::new());
            restore(&home, &old.path("backup")).await.success();
        } else if event == "lost SQL file" {
            std::fs::remove_dir_all(home.data_dir().join("sql")).unwrap();
        }
        let daemon = home.start_with(&open(""), if event == "rebuild" { &["--rebuild-indices"] } else { &[] }).await;
        assert_answers(&daemon, &before).await;
        let queue = Queue::json(&daemon);
        for build in &holders {
            queue.expect("lease", json!({"id": build["id"]}), CANNOT_LEASE).await;
            queue.call("succeed", held(build, json!({}))).await;
        }
        assert!(number(&queue.build("free").await["id"]) < number(&holders[1]["id"]));
        check(&daemon.stop().await, &[]).await.success();
    }
}

#[tokio::test]
async fn a_lease_ends_while_the_daemon_is_down() {
    let (daemon, queue) = start().await;
    let build = queue.build("started").await;
    let beat = queue.call("heartbeat", held(&build, json!({"lease_duration_ms": 300}))).await;
    let home = daemon.kill().await;
    eventually("the expiry", async || from_now(0) > number(&beat["lease_expiration_ts"])).await;
    let (daemon, queue) = start_on(home, "").await;
    queue.expect("succeed", held(&build, json!({})), EXPIRED).await;
    assert_eq!(Queue::grpc(&daemon).await.call("take", json!({"bucket": "try"})).await["id"], build["id"]);
}

#[tokio::test]
async fn sql_follows_each_build() {
    let (daemon, queue) = start().await;
    let build = queue.put(json!({"tags": ["os:linux", "at:a:b"], "parameters_json": r#"{"n": 7}"#})).await;
    let query = "SELECT status, leased, result, failure_reason, url, started_at NOTNULL, completed_at NOTNULL, \
        result_details_json FROM queue_builds";
    assert_eq!(daemon.sql(query).await, json!([["SCHEDULED", 0, null, null, null, 0, 0, null]]));
    let lease = queue.call("lease", json!({"id": build["id"]})).await;
    assert_eq!(daemon.sql(query).await, json!([["SCHEDULED", 1, null, null, null, 0, 0, null]]));
    queue.call("start", held(&lease, json!({"url": URL}))).await;
    assert_eq!(daemon.sql(query).await, json!([["STARTED", 1, null, null, URL, 1, 0, null]]));
    queue.call("fail", held(&lease, json!({"result_details_json": "[1]", "new_tags": ["os:mac"]}))).await;
    assert_eq!(daemon.sql(query).await, json!([["COMPLETED", 0, "FAILURE", "BUILD_FAILURE", URL, 1, 1, "[1]"]]));

    let query = "SELECT id, bucket, created_by, parameters_json ->> 'n', correlated_id, unixepoch(created_at) FROM queue_builds";
    let (id, second) = (number(&build["id"]), number(&build["created_ts"]) / 1000);
    assert_eq!(daemon.sql(query).await, json!([[id, "try", "anonymous:anonymous", 7, build["correlated_id"], second]]));
    let tags = daemon.sql("SELECT build_id, key, value FROM queue_tags ORDER BY 2, 3").await;
    assert_eq!(tags, json!([[id, "at", "a:b"], [id, "os", "linux"], [id, "os", "mac"]]));
}

#[tokio::test]
async fn retention_takes_completed_builds_and_leaves_the_others() {
    const BRIEF: &str = "history.max_age = '200ms'";
    let (daemon, queue) = start().await;
    let holders = populate(&queue).await;
    let unfinished: Vec<_> = queue.all().await.into_iter().filter(|build| build["status"] != "COMPLETED").collect();
    let last = queue.build("succeeded").await;
    let (daemon, queue) = start_on(daemon.stop().await, BRIEF).await;
    eventually("retention", async || queue.all().await == unfinished).await;
    queue.expect("get", json!({"id": last["id"]}), NOT_FOUND).await;
    let completed = "SELECT id FROM queue_builds WHERE status = 'COMPLETED'";
    eventually("SQL to follow", async || daemon.sql(completed).await == json!([])).await;
    let orphans = "SELECT * FROM queue_tags WHERE build_id NOT IN (SELECT id FROM queue_builds)";
    assert_eq!(daemon.sql(orphans).await, json!([]));

    let home = daemon.stop().await;
    check(&home, &[]).await.success();
    std::fs::remove_dir_all(home.data_dir().join("sql")).unwrap();
    let daemon = home.start_with(&open(BRIEF), &["--rebuild-indices"]).await;
    let queue = Queue::json(&daemon);
    assert_eq!(queue.all().await, unfinished);
    queue.call("succeed", held(&holders[1], json!({}))).await;
    eventually("retention", async || queue.all().await == unfinished[1..]).await;

    // Its creation is long gone from the log.
    let (daemon, queue) = start_on(daemon.stop().await, "").await;
    let id = queue.found("search", json!({"tag": "a:b"})).await[0];
    queue.call("cancel", json!({"id": id})).await;
    let query = format!(
        "SELECT result, created_by, key FROM queue_builds JOIN queue_tags ON build_id = id WHERE id = {id} ORDER BY 3"
    );
    assert_eq!(daemon.sql(&query).await[0], json!(["CANCELED", "anonymous:anonymous", "a"]));
}

#[tokio::test]
async fn metrics_show_depth_and_waiting_time() {
    let (daemon, queue) = start().await;
    let (http, began) = (daemon.http(), from_now(0));
    let metric = async |name: &str, label: &str| {
        http.metric(&format!("buildyard_queue_{name}"), &[r#"bucket="try""#, label]).await
    };
    let oldest = queue.build("free").await;
    let others = [queue.build("free").await, queue.build("free").await];
    queue.put(json!({"bucket": "ci"})).await;
    eventually("some waiting", async || metric("oldest_wait_seconds", "").await >= 0.05).await;
    queue.call("lease", json!({"id": oldest["id"]})).await;
    assert_eq!([metric("builds", "waiting").await, metric("builds", "leased").await], [2.0, 1.0]);
    assert_eq!(metric("leases_total", "").await, 1.0);
    let waited = metric("wait_seconds_total", "").await;
    assert!((0.05..=(from_now(1) - began) as f64 / 1e3).contains(&waited), "{waited}");

    queue.call("cancel_batch", json!({"build_ids": [oldest["id"], others[0]["id"], others[1]["id"]]})).await;
    assert_eq!([metric("builds", "").await, metric("oldest_wait_seconds", "").await], [0.0, 0.0]);
}

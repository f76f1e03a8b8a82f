//! The state table, and the passing of time.

use super::fixtures::*;

const STATES: [&str; 6] = ["free", "leased", "started", "succeeded", "failed", "canceled"];

fn request(method: &str, build: &Value, key: Value) -> Value {
    match method {
        "lease" | "cancel" | "reset" => json!({"id": build["id"]}),
        "heartbeat" => json!({"id": build["id"], "lease_key": key, "lease_expiration_ts": from_now(HOUR / 2)}),
        _ => json!({"id": build["id"], "lease_key": key}),
    }
}

/// `expected` is the next state, or the reason of a refusal that changes nothing.
async fn try_cell(queue: &Queue, method: &str, state: &str, key: fn(i64) -> Value, expected: &str) {
    let (build, cell) = (queue.build(state).await, format!("{method} when {state}"));
    let (before, key) = (queue.get(&build).await, key(build.get("lease_key").map_or(7, number)));
    let outcome = match queue.try_call(method, request(method, &build, key)).await {
        Ok(_) => queue.state(&build).await.into(),
        Err(reason) => reason,
    };
    assert_eq!(outcome, expected, "{cell}");
    if !STATES.contains(&expected) || before["status"] == "COMPLETED" {
        assert_eq!(queue.get(&build).await, before, "{cell}");
    }
    let is_offered = queue.waiting().await.contains(&number(&build["id"]));
    assert_eq!(is_offered, queue.state(&build).await == "free", "peek after {cell}");
}

#[tokio::test]
async fn each_call_in_each_state() {
    on_both_faces(async |queue| {
        for (method, row) in [
            ("lease", ["leased", CANNOT_LEASE, CANNOT_LEASE, CANNOT_LEASE, CANNOT_LEASE, CANNOT_LEASE]),
            ("start", [EXPIRED, "started", "started", COMPLETED, COMPLETED, COMPLETED]),
            ("heartbeat", [EXPIRED, "leased", "started", COMPLETED, COMPLETED, COMPLETED]),
            ("succeed", [EXPIRED, "succeeded", "succeeded", "succeeded", COMPLETED, COMPLETED]),
            ("fail", [EXPIRED, "failed", "failed", COMPLETED, "failed", COMPLETED]),
            ("cancel", ["canceled", "canceled", "canceled", COMPLETED, COMPLETED, "canceled"]),
            ("reset", ["free", "free", "free", COMPLETED, COMPLETED, COMPLETED]),
        ] {
            for (state, expected) in STATES.into_iter().zip(row) {
                try_cell(queue, method, state, |key| json!(key), expected).await;
            }
            queue.expect(method, request(method, &json!({"id": "12345"}), json!(7)), NOT_FOUND).await;
        }
    })
    .await;
}

#[tokio::test]
async fn a_holder_needs_its_key() {
    on_both_faces(async |queue| {
        for method in ["start", "heartbeat", "succeed", "fail"] {
            for state in ["leased", "started"] {
                try_cell(queue, method, state, |key| json!(key ^ 1), EXPIRED).await;
                try_cell(queue, method, state, |key| json!(key + (1 << 32)), EXPIRED).await;
                try_cell(queue, method, state, |_| Value::Null, INVALID).await;
            }
        }
    })
    .await;
}

#[tokio::test]
async fn only_the_same_outcome_may_be_repeated() {
    on_both_faces(async |queue| {
        let build = queue.build("started").await;
        let outcome =
            held(&build, json!({"failure_reason": "INFRA_FAILURE", "result_details_json": r#"{"a":1,"b":2}"#}));
        queue.call("fail", outcome.clone()).await;
        let before = queue.get(&build).await;
        for (change, expected) in [
            (json!({}), OK),
            (json!({"url": URL}), OK),
            (json!({"lease_key": 7}), OK),
            (json!({"result_details_json": r#"{"b": 2, "a": 1}"#}), OK),
            (json!({"url": "https://ci.example/other"}), COMPLETED),
            (json!({"failure_reason": "BUILD_FAILURE"}), COMPLETED),
            (json!({"result_details_json": "{}"}), COMPLETED),
        ] {
            queue.expect("fail", merged(outcome.clone(), change), expected).await;
            assert_eq!(queue.get(&build).await, before);
        }
    })
    .await;
}

#[tokio::test]
async fn a_lease_that_expires_or_is_reset_frees_the_build_and_voids_the_key() {
    let (_daemon, queue) = start().await;
    for (state, is_reset) in [("leased", false), ("started", false), ("leased", true), ("started", true)] {
        let build = queue.build(state).await;
        if is_reset {
            queue.call("reset", json!({"id": build["id"]})).await;
        } else {
            queue.call("heartbeat", held(&build, json!({"lease_duration_ms": 100}))).await;
        }
        assert_has(&queue.await_state(&build, "free").await, json!({"url": null, "started_ts": null}));
        eventually("peek to offer it", async || queue.waiting().await == ids([&build])).await;
        queue.expect("succeed", held(&build, json!({})), EXPIRED).await;
        let again = queue.call("lease", json!({"id": build["id"]})).await;
        queue.expect("start", held(&build, json!({})), EXPIRED).await;
        queue.call("succeed", held(&again, json!({}))).await;
    }
}

#[tokio::test]
async fn a_key_is_void_from_the_instant_of_expiry() {
    let (_daemon, queue) = start().await;
    let build = queue.put(json!({"lease_duration_ms": 100})).await;
    eventually("the expiry", async || from_now(0) > number(&build["lease_expiration_ts"])).await;
    queue.expect("heartbeat", held(&build, json!({"lease_expiration_ts": from_now(HOUR)})), EXPIRED).await;
    assert_eq!(queue.state(&build).await, "free");
}

#[tokio::test]
async fn unfinished_builds_time_out_even_while_the_daemon_is_down() {
    let (daemon, queue) = start().await;
    let mut builds = Vec::new();
    for state in ["succeeded", "free", "leased", "started"] {
        builds.push(queue.build(state).await);
    }
    let (_daemon, queue) = start_on(daemon.kill().await, "queue.timeout = '1s'").await;
    builds.push(queue.build("free").await);
    for build in &builds[1..] {
        let ended = queue.await_state(build, "canceled").await;
        assert_eq!(ended["cancelation_reason"], "TIMEOUT");
        assert!(number(&ended["completed_ts"]) >= number(&ended["created_ts"]) + 1000, "{ended}");
    }
    queue.expect("succeed", held(&builds[3], json!({})), COMPLETED).await;
    assert_eq!(queue.state(&builds[0]).await, "succeeded");
    let timed_out = async || queue.found("search", json!({"cancelation_reason": "TIMEOUT"})).await.len() == 4;
    eventually("search to show them", timed_out).await;
    assert!(queue.waiting().await.is_empty());
}

#[tokio::test]
async fn of_many_who_lease_at_once_one_wins() {
    on_both_faces(async |queue| {
        let build = queue.build("free").await;
        let tries = (0..16).map(|_| queue.try_call("lease", json!({"id": build["id"]})));
        let refusals: Vec<_> =
            futures_util::future::join_all(tries).await.into_iter().filter_map(Result::err).collect();
        assert_eq!(refusals, [CANNOT_LEASE; 15]);
    })
    .await;
}

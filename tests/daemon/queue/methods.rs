//! What each method stores and returns.

use super::fixtures::*;
use futures_util::future::join_all;

#[tokio::test]
async fn a_life_cycle_fills_in_every_field() {
    on_both_faces(async |queue| {
        let (before, parameters) = (from_now(0), r#"{"z": [1, {"b": 2, "a": "é"}], "big": 12345678901234567890123}"#);
        let tags = ["buildset:patch/17", "k:a:b", "k:"];
        let build = queue.put(json!({"tags": tags, "parameters_json": parameters, "canary_preference": "PROD"})).await;
        let created = &build["created_ts"];
        assert!((before..=from_now(0)).contains(&number(created)) && number(&build["utcnow_ts"]) >= number(created));
        assert_has(
            &build,
            json!({
                "bucket": "try", "tags": tags, "status": "SCHEDULED", "created_by": "anonymous:anonymous",
                "parameters_json": r#"{"big":12345678901234567890123,"z":[1,{"a":"é","b":2}]}"#,
                "canary_preference": "PROD", "status_changed_ts": created, "updated_ts": created,
                "result": null, "lease_key": null, "lease_expiration_ts": null, "url": null, "completed_ts": null,
            }),
        );

        let asked = from_now(60_000);
        let lease = queue.call("lease", json!({"id": build["id"]})).await;
        assert!((asked..=from_now(60_000)).contains(&number(&lease["lease_expiration_ts"])), "{lease}");
        assert!((1..=1 << 31).contains(&number(&lease["lease_key"])));
        assert_has(&lease, json!({"status": "SCHEDULED", "status_changed_ts": created}));
        assert_has(&queue.get(&build).await, json!({"lease_key": null}));
        assert_has(&queue.all().await[0], json!({"lease_key": null}));

        let started = queue.call("start", held(&lease, json!({"url": "http://ci.example/old"}))).await;
        assert_has(
            &started,
            json!({"status": "STARTED", "started_ts": started["status_changed_ts"], "lease_key": null}),
        );
        let again = queue.call("start", held(&lease, json!({"url": URL, "canary": true}))).await;
        assert_has(&again, json!({"url": URL, "canary": true, "started_ts": started["started_ts"]}));
        for expiry in [from_now(HOUR), from_now(HOUR / 2)] {
            queue.call("heartbeat", held(&lease, json!({"lease_expiration_ts": expiry}))).await;
            assert_eq!(number(&queue.get(&build).await["lease_expiration_ts"]), expiry);
        }

        let outcome = json!({"result_details_json": r#"{"tests": 3}"#, "new_tags": ["new:tag", "k:"]});
        let done = queue.call("succeed", held(&lease, outcome)).await;
        assert_has(
            &done,
            json!({
                "status": "COMPLETED", "result": "SUCCESS", "result_details_json": r#"{"tests":3}"#, "url": URL,
                "tags": ["buildset:patch/17", "k:a:b", "k:", "new:tag"], "created_ts": created,
                "status_changed_ts": done["completed_ts"], "updated_ts": done["completed_ts"],
                "failure_reason": null, "cancelation_reason": null, "lease_expiration_ts": null, "lease_key": null,
            }),
        );
        assert!(number(&done["completed_ts"]) >= number(&started["started_ts"]));
        assert_eq!(queue.get(&build).await, merged(done, json!({"utcnow_ts": null})));
        assert_eq!(queue.found("search", json!({"tag": "new:tag"})).await, ids([&build]));
    })
    .await;
}

#[tokio::test]
async fn failures_and_cancellations_have_their_reasons() {
    on_both_faces(async |queue| {
        assert_eq!(queue.get(&queue.build("failed").await).await["failure_reason"], "BUILD_FAILURE");
        for reason in ["BUILD_FAILURE", "INFRA_FAILURE", "BUILDBUCKET_FAILURE", "INVALID_BUILD_DEFINITION"] {
            let request = held(&queue.build("leased").await, json!({"failure_reason": reason, "url": URL}));
            let expected = json!({"result": "FAILURE", "failure_reason": reason, "url": URL, "parameters_json": "{}"});
            assert_has(&queue.call("fail", request).await, expected);
        }
        let request = json!({"id": queue.build("started").await["id"], "result_details_json": "[1]"});
        let expected = json!({"cancelation_reason": "CANCELED_EXPLICITLY", "result_details_json": "[1]"});
        assert_has(&queue.call("cancel", request).await, expected);
    })
    .await;
}

#[tokio::test]
async fn ids_decrease_and_tell_the_time() {
    const YEAR_2010: i64 = 1_262_304_000_000;
    on_both_faces(async |queue| {
        let (before, first) = (from_now(0), queue.build("free").await);
        let batch = queue.call("put_batch", json!({"builds": vec![json!({"bucket": "try"}); 200]})).await;
        let (results, last) = (list(&batch["results"]), queue.build("free").await);
        let ids = ids([&first].into_iter().chain(results.iter().map(|it| &it["build"])).chain([&last]));
        assert!(ids.is_sorted_by(|a, b| a > b) && ids.iter().all(|id| id % 16 == 0), "{ids:?}");
        assert!((before..=from_now(0)).contains(&((1 << 43) - 1 - (ids[0] >> 20) + YEAR_2010)));
    })
    .await;
}

#[tokio::test]
async fn a_retry_is_a_new_build_of_the_same_request() {
    on_both_faces(async |queue| {
        let request = json!({"bucket": "ci", "tags": ["a:b"], "parameters_json": r#"{"n":1}"#});
        let first = queue.put(request.clone()).await;
        queue.call("cancel", json!({"id": first["id"]})).await;
        let retry = json!({"id": first["id"], "client_operation_id": "again", "lease_expiration_ts": from_now(HOUR)});
        let second = queue.call("retry", retry.clone()).await;
        assert_has(&second, merged(request, json!({"retry_of": first["id"], "status": "SCHEDULED", "result": null})));
        assert_has(&queue.call("retry", retry).await, held(&second, json!({})));
        queue.call("start", held(&second, json!({}))).await;
        assert_eq!(queue.found("search", json!({"retry_of": first["id"]})).await, ids([&second]));
        for method in ["retry", "get"] {
            queue.expect(method, json!({"id": 16}), NOT_FOUND).await;
        }
    })
    .await;
}

#[tokio::test]
async fn an_operation_id_makes_one_build_for_each_caller() {
    let (daemon, queue) = start().await;
    let request = json!({"client_operation_id": "op"});
    let builds = join_all((0..8).map(|_| queue.put(request.clone()))).await;
    assert_eq!(ids(&builds), [number(&builds[0]["id"]); 8]);
    let other_body = merged(request.clone(), json!({"bucket": "ci", "tags": ["a:b"]}));
    assert_has(&queue.put(other_body).await, json!({"id": builds[0]["id"], "bucket": "try"}));
    queue.call("lease", json!({"id": builds[0]["id"]})).await;
    assert_has(&queue.put(request.clone()).await, json!({"id": builds[0]["id"], "lease_key": null}));

    let others = queue.token(&daemon.token("kim", "read").await).put(request.clone()).await;
    assert_has(&others, json!({"created_by": "user:kim"}));
    let (_daemon, queue) = start_on(daemon.kill().await, "").await;
    assert_eq!(queue.put(request).await["id"], builds[0]["id"]);
    assert_eq!(queue.all().await.len(), 2);
}

#[tokio::test]
async fn a_bad_item_does_not_spoil_its_batch() {
    on_both_faces(async |queue| {
        let leased = json!({"bucket": "try", "lease_expiration_ts": from_now(HOUR)});
        let builds = json!([leased, {"bucket": "try", "tags": ["x"]}, {"bucket": "secret"}, {}, leased]);
        let batch = queue.call("put_batch", json!({"builds": builds})).await;
        assert_eq!(reasons(&batch), [OK, INVALID, "PERMISSION_DENIED", INVALID, OK]);
        let (first, last) = (&batch["results"][0]["build"], &batch["results"][4]["build"]);
        assert_eq!(ids(&queue.all().await), ids([last, first]));

        let (done, expiry) = (queue.build("succeeded").await, from_now(HOUR / 2));
        let beat = |id: &Value, key: &Value, at| json!({"build_id": id, "lease_key": key, "lease_expiration_ts": at});
        let heartbeats = [
            beat(&first["id"], &json!(number(&first["lease_key"]) ^ 1), expiry),
            beat(&first["id"], &first["lease_key"], 5),
            beat(&json!(16), &json!(7), expiry),
            beat(&done["id"], &done["lease_key"], expiry),
            beat(&last["id"], &last["lease_key"], expiry),
        ];
        let batch = queue.call("heartbeat_batch", json!({"heartbeats": heartbeats})).await;
        assert_eq!(reasons(&batch), [EXPIRED, INVALID, NOT_FOUND, COMPLETED, OK]);
        assert_eq!(queue.get(first).await["lease_expiration_ts"], first["lease_expiration_ts"]);
        assert_eq!(number(&queue.get(last).await["lease_expiration_ts"]), expiry);

        let request = json!({"build_ids": [done["id"], first["id"], 16, first["id"]], "result_details_json": "7"});
        assert_eq!(reasons(&queue.call("cancel_batch", request).await), [COMPLETED, OK, NOT_FOUND, OK]);
        assert_has(&queue.get(first).await, json!({"result": "CANCELED", "result_details_json": "7"}));
        assert_eq!(queue.state(last).await, "leased");
    })
    .await;
}

#[tokio::test]
async fn a_paused_bucket_offers_nothing() {
    on_both_faces(async |queue| {
        queue.call("pause", json!({"bucket": "try", "is_paused": true})).await;
        let (paused, other) = (queue.build("free").await, queue.put(json!({"bucket": "ci"})).await);
        assert_eq!(queue.found("peek", json!({"bucket": ["try", "ci"]})).await, ids([&other]));
        assert_has(
            &queue.call("get_bucket", json!({"bucket": "try"})).await,
            json!({"name": "try", "is_paused": true}),
        );
        queue.call("pause", json!({"bucket": "try", "is_paused": false})).await;
        assert_eq!(queue.found("peek", json!({"bucket": ["try", "ci"]})).await, ids([&paused, &other]));
    })
    .await;
}

#[tokio::test]
async fn deleting_takes_only_what_matches() {
    on_both_faces(async |queue| {
        let (started, done) = (queue.build("started").await, queue.build("succeeded").await);
        let (plain, elsewhere) = (queue.build("free").await, queue.put(json!({"bucket": "ci", "tags": ["a:b"]})).await);
        queue.call("put_batch", json!({"builds": vec![json!({"bucket": "try", "tags": ["a:b"]}); 120]})).await;
        for (filter, left) in [
            (json!({"status": "SCHEDULED", "tag": "a:b"}), vec![&elsewhere, &plain, &done, &started]),
            (json!({"status": "SCHEDULED", "created_by": "kim"}), vec![&elsewhere, &plain, &done, &started]),
            (json!({"status": "STARTED"}), vec![&elsewhere, &plain, &done]),
        ] {
            queue.call("delete_many_builds", merged(json!({"bucket": "try"}), filter)).await;
            let left = ids(left);
            eventually("the deletion", async || ids(&queue.all().await) == left).await;
        }
        queue.expect("succeed", held(&started, json!({})), NOT_FOUND).await;
        assert_eq!(queue.waiting().await, ids([&plain]));
    })
    .await;
}

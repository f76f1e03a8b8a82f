//! search and peek.

use super::fixtures::*;

#[tokio::test]
async fn every_filter_must_hold() {
    let (daemon, json) = start().await;
    let mut builds = Vec::new();
    for state in ["free", "leased", "started", "succeeded", "failed", "canceled"] {
        builds.push(json.build(state).await);
    }
    eventually("a later time", async || from_now(0) > number(&builds[5]["created_ts"])).await;
    let kim = json.token(&daemon.token("kim@example.org", "read").await);
    builds.push(kim.put(json!({"bucket": "ci", "tags": ["os:linux", "set:a b&é"]})).await);
    builds.push(json.put(json!({"tags": ["os:linux", "os:mac"], "lease_expiration_ts": from_now(HOUR)})).await);
    builds.push(json.put(json!({"tags": ["os:linux"], "experimental": true})).await);
    json.call("start", held(&builds[7], json!({"canary": true}))).await;
    let later = &builds[6]["created_ts"];
    for queue in [Queue::grpc(&daemon).await, json] {
        for (filter, expected) in [
            (json!({}), &[7, 6, 5, 4, 3, 2, 1, 0][..]),
            (json!({"bucket": "ci"}), &[6]),
            (json!({"bucket": ["ci", "try", "ci"], "tag": "os:linux"}), &[7, 6]),
            (json!({"bucket": "try", "tag": "os:linux"}), &[7]),
            (json!({"tag": ["os:linux", "os:mac"]}), &[7]),
            (json!({"tag": "set:a b&é"}), &[6]),
            (json!({"tag": "os:lin"}), &[]),
            (json!({"tag": "os:linux", "include_experimental": true}), &[8, 7, 6]),
            (json!({"tag": "os:linux", "status": "SCHEDULED"}), &[6]),
            (json!({"status": "SCHEDULED"}), &[6, 1, 0]),
            (json!({"status": "STARTED"}), &[7, 2]),
            (json!({"status": "INCOMPLETE"}), &[7, 6, 2, 1, 0]),
            (json!({"status": "COMPLETED"}), &[5, 4, 3]),
            (json!({"result": "SUCCESS"}), &[3]),
            (json!({"result": "SUCCESS", "status": "STARTED"}), &[]),
            (json!({"failure_reason": "BUILD_FAILURE"}), &[4]),
            (json!({"failure_reason": "INFRA_FAILURE"}), &[]),
            (json!({"cancelation_reason": "CANCELED_EXPLICITLY"}), &[5]),
            (json!({"created_by": "kim@example.org"}), &[6]),
            (json!({"created_by": "user:kim@example.org"}), &[6]),
            (json!({"canary": true}), &[7]),
            (json!({"canary": false, "tag": "os:linux"}), &[6]),
            (json!({"creation_ts_low": later}), &[7, 6]),
            (json!({"creation_ts_low": number(later) * 1000}), &[7, 6]),
            (json!({"creation_ts_high": later}), &[5, 4, 3, 2, 1, 0]),
            (json!({"creation_ts_low": later, "creation_ts_high": later}), &[]),
            (json!({"creation_ts_low": -1, "creation_ts_high": i64::MAX, "bucket": "ci"}), &[6]),
        ] {
            for size in [1, 10] {
                let found = queue.found("search", merged(filter.clone(), json!({"max_builds": size}))).await;
                assert_eq!(found, ids(expected.iter().map(|&index| &builds[index])), "{filter} in pages of {size}");
            }
        }
    }
}

#[tokio::test]
async fn pages_have_their_size_and_order() {
    on_both_faces(async |queue| {
        let builds: Vec<_> = (0..120).map(|i| json!({"bucket": if i % 3 == 0 { "ci" } else { "try" }})).collect();
        let batch = list(&queue.call("put_batch", json!({"builds": builds})).await["results"]);
        let oldest_first = ids(batch.iter().map(|result| &result["build"]));
        let newest_first = oldest_first.iter().rev().copied().collect();
        for (method, order) in [("peek", oldest_first), ("search", newest_first)] {
            for (size, lengths) in [(None, &[10; 12][..]), (Some(60), &[60, 60]), (Some(101), &[100, 20])] {
                let pages = queue.pages(method, json!({"bucket": ["try", "ci"], "max_builds": size})).await;
                assert_eq!(pages.iter().map(Vec::len).collect::<Vec<_>>(), lengths, "{method} of {size:?}");
                assert_eq!(ids(&pages.concat()), order, "{method} of {size:?}");
            }
        }
    })
    .await;
}

#[tokio::test]
async fn a_cursor_outlasts_changes_and_restarts() {
    let (daemon, queue) = start().await;
    let mut builds = Vec::new();
    for _ in 0..4 {
        builds.push(queue.build("free").await);
    }
    let request = json!({"bucket": "try", "max_builds": 2});
    let (peeked, searched) = (queue.call("peek", request.clone()).await, queue.call("search", request.clone()).await);
    for index in [1, 2] {
        queue.call("cancel", json!({"id": builds[index]["id"]})).await;
    }
    builds.push(queue.build("free").await);
    let (_daemon, queue) = start_on(daemon.stop().await, "").await;
    for (method, page, rest) in [("peek", peeked, [3, 4]), ("search", searched, [1, 0])] {
        let found = queue.found(method, merged(request.clone(), json!({"start_cursor": page["next_cursor"]}))).await;
        assert_eq!(found, ids(rest.map(|index| &builds[index])), "{method}");
    }
}

#[tokio::test]
async fn pages_of_large_builds_fit_a_default_grpc_client() {
    let (daemon, _) = start().await;
    let queue = Queue::grpc(&daemon).await;
    for _ in 0..5 {
        queue.put(json!({"parameters_json": json!({"a": "x".repeat(MIB - 8)}).to_string()})).await;
    }
    for method in ["search", "peek"] {
        assert_eq!(queue.found(method, json!({"bucket": "try"})).await.len(), 5, "{method}");
    }
}

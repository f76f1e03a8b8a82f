//! Take and Watch.

use super::fixtures::*;
use super::wire;
use futures_util::future::join_all;
use tokio::task::JoinHandle;

/// The call that follows on the same connection makes it likely that this one is waiting.
async fn taker(queue: &Queue) -> JoinHandle<Result<Value, String>> {
    let taker = queue.clone();
    let task = tokio::spawn(async move { taker.try_call("take", json!({"bucket": "try"})).await });
    tokio::task::yield_now().await;
    assert!(queue.waiting().await.is_empty() && !task.is_finished());
    task
}

#[tokio::test]
async fn take_leases_the_oldest_free_build_of_its_buckets() {
    let (daemon, _) = start().await;
    let queue = Queue::grpc(&daemon).await;
    queue.build("leased").await;
    let mut builds = Vec::new();
    for bucket in ["ci", "try", "ci", "try"] {
        builds.push(queue.put(json!({"bucket": bucket})).await);
    }
    for (buckets, index) in [(&["try"][..], 1), (&["try", "ci"], 0), (&["try", "ci"], 2), (&["ci", "try"], 3)] {
        let asked = from_now(HOUR);
        let taken = queue.call("take", json!({"bucket": buckets, "lease_duration_ms": HOUR})).await;
        assert_eq!(taken["id"], builds[index]["id"]);
        assert!((asked..=from_now(HOUR)).contains(&number(&taken["lease_expiration_ts"])));
        queue.call("start", held(&taken, json!({}))).await;
    }
    queue.expect("take", json!({}), INVALID).await;
    queue.expect("take", json!({"bucket": "try", "lease_duration_ms": 3 * HOUR}), INVALID).await;
    queue.expect("take", json!({"bucket": ["try", "secret"]}), FORBIDDEN).await;
}

#[tokio::test]
async fn take_wakes_for_whatever_frees_a_build() {
    let (daemon, _) = start().await;
    let queue = Queue::grpc(&daemon).await;
    let waiting = taker(&queue).await;
    let first = queue.build("free").await;
    let mut build = waiting.await.unwrap().unwrap();
    assert_eq!(build["id"], first["id"]);
    for cause in ["reset", "expiry", "resume"] {
        if cause == "resume" {
            queue.call("pause", json!({"bucket": "try", "is_paused": true})).await;
            queue.call("reset", held(&build, json!({}))).await;
        }
        let waiting = taker(&queue).await;
        match cause {
            "reset" => queue.call("reset", held(&build, json!({}))).await,
            "expiry" => queue.call("heartbeat", held(&build, json!({"lease_duration_ms": 50}))).await,
            _ => queue.call("pause", json!({"bucket": "try", "is_paused": false})).await,
        };
        let earlier = std::mem::replace(&mut build, waiting.await.unwrap().unwrap());
        assert_eq!(build["id"], first["id"], "{cause}");
        queue.expect("reset", held(&earlier, json!({})), EXPIRED).await;
    }
}

#[tokio::test]
async fn competing_takers_each_get_their_own() {
    let (daemon, _) = start().await;
    let queue = Queue::grpc(&daemon).await;
    let takers = join_all((0..32).map(|_| queue.call("take", json!({"bucket": "try"}))));
    let (taken, put) = tokio::join!(takers, join_all((0..32).map(|_| queue.build("free"))));
    assert_eq!(sorted(ids(&taken)), sorted(ids(&put)));
}

#[tokio::test]
async fn a_taker_whose_token_is_revoked_gets_nothing() {
    let (daemon, queue) = start().await;
    let waiting = taker(&Queue::grpc(&daemon).await.token(&daemon.token("runner", "read").await)).await;
    daemon.admin(&["token", "revoke", "runner"]).await.success();
    let build = queue.build("free").await;
    waiting.await.unwrap().unwrap_err();
    assert_eq!(queue.state(&build).await, "free");
}

#[tokio::test]
async fn watch_tells_each_change_and_ends_with_the_build() {
    let (daemon, queue) = start().await;
    let (client, build) = (daemon.client().await, queue.build("free").await);
    let watch = async || wire::stream(&client, "watch", json!({"id": build["id"]})).await.unwrap();
    let mut stream = watch().await;
    let mut next = async || within("a change", stream.message()).await.unwrap();
    assert_has(&next().await.unwrap(), json!({"status": "SCHEDULED", "lease_expiration_ts": null}));
    let lease = queue.call("lease", json!({"id": build["id"]})).await;
    assert_has(&next().await.unwrap(), json!({"lease_expiration_ts": lease["lease_expiration_ts"], "lease_key": null}));
    for (method, url, status) in
        [("start", None, "STARTED"), ("start", Some(URL), "STARTED"), ("fail", Some(URL), "COMPLETED")]
    {
        queue.call("heartbeat", held(&lease, json!({"lease_duration_ms": HOUR}))).await;
        queue.call(method, held(&lease, json!({"url": url}))).await;
        assert_has(&next().await.unwrap(), json!({"status": status, "url": url}));
    }
    assert_eq!(next().await, None);

    let mut late = watch().await;
    assert_eq!(late.message().await.unwrap().unwrap()["result"], "FAILURE");
    assert_eq!(within("the end", late.message()).await.unwrap(), None);
    assert_refused(wire::call(&client, "watch", json!({"id": 16})).await, Code::NotFound);
}

#[tokio::test]
async fn watch_hears_of_an_expiry_and_of_a_deletion() {
    let (daemon, queue) = start().await;
    let build = queue.build("started").await;
    let mut stream = wire::stream(&daemon.client().await, "watch", json!({"id": build["id"]})).await.unwrap();
    let mut next = async || within("a change", stream.message()).await;
    assert_eq!(next().await.unwrap().unwrap()["status"], "STARTED");
    queue.call("heartbeat", held(&build, json!({"lease_duration_ms": 50}))).await;
    assert_eq!(next().await.unwrap().unwrap()["status"], "SCHEDULED");
    queue.call("delete_many_builds", json!({"bucket": "try", "status": "SCHEDULED"})).await;
    assert_refused(next().await, Code::NotFound);
}

#[tokio::test]
async fn a_shutdown_tells_those_who_wait_to_come_back() {
    let (daemon, queue) = start().await;
    let (client, build) = (daemon.client().await, queue.build("started").await);
    let take = wire::call(&client, "take", json!({"bucket": "try"}));
    let (taken, watched) = tokio::join!(take, async {
        let mut stream = wire::stream(&client, "watch", json!({"id": build["id"]})).await.unwrap();
        stream.message().await.unwrap();
        daemon.stop().await;
        stream.message().await
    });
    assert_refused(taken, Code::Unavailable);
    assert_refused(watched, Code::Unavailable);
}

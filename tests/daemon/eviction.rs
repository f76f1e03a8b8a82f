//! Eviction by use. Asking whether a blob is there renews it, so these tests ask only at the end.

use crate::support::disk;
use crate::support::*;

const MAX_SIZE: usize = 16 * MIB;

fn percent(share: usize) -> usize {
    MAX_SIZE * share / 100
}

#[tokio::test]
async fn nothing_is_evicted_while_there_is_room() {
    let daemon = Daemon::with_max_size(MAX_SIZE).await;
    let client = daemon.client().await;
    let first = Blob::random(KIB);
    client.put(&first).await;
    client.fill(percent(75)).await;
    assert!(client.has(&first).await);
    assert_eq!(daemon.count("evicted_entries").await, 0);
}

#[tokio::test]
async fn the_oldest_go_and_the_newest_stay() {
    for size in [20 * KIB, 3 * MIB / 2] {
        let daemon = Daemon::with_max_size(MAX_SIZE).await;
        let client = daemon.client().await;
        let blobs = Blob::many(percent(200) / size, size);
        for blob in &blobs {
            client.put(blob).await;
        }
        let oldest = digests(&blobs[..percent(80) / size]);
        assert_eq!(client.find_missing(oldest.clone()).await.unwrap().len(), oldest.len());
        for blob in blobs.iter().rev().take(percent(60) / size) {
            client.assert_serves(blob).await;
        }
        assert!(daemon.count("evicted_entries").await >= oldest.len() as u64);
        assert!(daemon.count("evicted_recent_entries").await > 0);
        assert_ne!(daemon.status().await["warnings"], serde_json::json!([]), "the cache is too small for its load");
    }
}

#[tokio::test]
async fn every_kind_of_use_renews() {
    let daemon = Daemon::with_max_size(MAX_SIZE).await;
    let (client, http) = (daemon.client().await, daemon.http());
    let [unused, read, batched, rewritten, rebatched, got, headed, split] = std::array::from_fn(|_| Blob::random(KIB));
    let large = Blob::random(2 * MIB);
    let child = directory(&[&unused], &[]);
    let (root, child) = (Blob::of(&directory(&[], &[&child])), Blob::of(&child));
    let used = [&read, &batched, &rewritten, &rebatched, &got, &headed, &split, &large, &root, &child];
    client.put_all(used.into_iter().chain([&unused])).await;
    http.put("/kv/used", b"value").await.success();
    http.put("/kv/unused", b"value").await.success();
    client.put_result(&unused, &result_with([])).await.unwrap();

    for _ in 0..8 {
        client.read(&read.name()).await.unwrap();
        client.read_range(&large.name(), 0, 1).await.unwrap();
        client.batch_read(digests([&batched]), &[]).await.unwrap();
        // With no data sent, only the copy that is there can stay.
        client.start_write(unfinished(&rewritten.upload_name(), 0, b"")).reply().await.unwrap();
        client.put_all([&rebatched]).await;
        client.get_tree(&root, 0, "").await.unwrap();
        client.split(&split).await.unwrap();
        http.get(&got.cas_path()).await.success();
        http.head(&headed.cas_path()).await.success();
        http.get("/kv/used").await.success();
        client.fill(percent(25)).await;
    }
    assert_eq!(client.find_missing(digests(used)).await.unwrap(), []);
    assert!(!client.has(&unused).await);
    assert_refused(client.get_result(&unused).await, Code::NotFound);
    assert_eq!(http.get("/kv/unused").await.status, 404);
}

#[tokio::test]
async fn recency_is_kept_over_a_restart() {
    let daemon = Daemon::with_max_size(MAX_SIZE).await;
    let client = daemon.client().await;
    let (used, unused) = (Blob::many(10, 32 * KIB), Blob::many(10, 32 * KIB));
    client.put_all(used.iter().chain(&unused)).await;
    client.fill(percent(70)).await;
    assert_eq!(client.find_missing(digests(&used)).await.unwrap(), []);

    let daemon = daemon.stop().await.start(MAX_SIZE).await;
    let client = daemon.client().await;
    client.fill(percent(50)).await;
    assert_eq!(client.find_missing(digests(used.iter().chain(&unused))).await.unwrap(), digests(&unused));
}

#[tokio::test]
async fn a_smaller_max_size_trims_the_cache_to_its_newest() {
    let daemon = Daemon::with_max_size(4 * MAX_SIZE).await;
    let (client, oldest, newest) = (daemon.client().await, Blob::random(KIB), Blob::random(KIB));
    client.put(&oldest).await;
    client.fill(percent(200)).await;
    client.put(&newest).await;

    let daemon = daemon.stop().await.start(MAX_SIZE).await;
    eventually("the cache to shrink", async || disk::usage(&daemon.home) <= MAX_SIZE).await;
    assert_eq!(daemon.client().await.find_missing(digests([&oldest, &newest])).await.unwrap(), digests([&oldest]));
}

#[tokio::test]
async fn a_full_cache_takes_blobs_of_the_largest_size() {
    for max_size in [MIB, MAX_SIZE] {
        let daemon = Daemon::with_max_size(max_size).await;
        let client = daemon.client().await;
        client.fill(max_size).await;
        for blob in Blob::many(3, max_size / 2) {
            client.put(&blob).await;
            client.assert_serves(&blob).await;
            assert!(disk::usage(&daemon.home) <= max_size);
        }
    }
}

#[tokio::test]
async fn writes_succeed_when_everything_is_in_use() {
    let daemon = Daemon::with_max_size(4 * MIB).await;
    let client = daemon.client().await;
    let mut all = Vec::new();
    for batch in Blob::many(400, 32 * KIB).chunks(4) {
        client.put_all(batch).await;
        all.extend(digests(batch));
        client.find_missing(all.clone()).await.unwrap();
        assert!(disk::usage(&daemon.home) <= 4 * MIB);
    }
}

#[tokio::test]
async fn a_read_in_progress_outlasts_the_eviction_of_its_blob() {
    let daemon = Daemon::with_max_size(MAX_SIZE).await;
    let client = daemon.client().await;
    let blob = Blob::random(6 * MIB);
    client.put(&blob).await;
    let slow = Client::connect_with(daemon.address(), |endpoint| endpoint.initial_stream_window_size(64 << 10)).await;
    let stream = slow.start_read(&blob.name(), 0, 0).await.unwrap();
    client.fill(percent(150)).await;
    let (data, outcome) = drain(stream).await;
    outcome.unwrap();
    assert_same(&data, &blob.data);
}

#[tokio::test]
async fn old_and_deleted_values_do_not_come_back_after_eviction_and_a_crash() {
    let mut daemon = Daemon::with_max_size(MAX_SIZE).await;
    daemon.http().put("/kv/deleted", b"old").await.success();
    daemon.http().put("/kv/replaced", b"old").await.success();
    daemon.client().await.fill(percent(40)).await;
    daemon.http().get("/kv/deleted").await.success();
    daemon.http().get("/kv/replaced").await.success();
    daemon.http().send("DELETE", "/kv/deleted", b"").await.success();
    daemon.http().put("/kv/replaced", b"new").await.success();
    for _ in 0..5 {
        daemon.client().await.fill(percent(30)).await;
        daemon = daemon.kill().await.start(MAX_SIZE).await;
        assert_eq!(daemon.http().get("/kv/deleted").await.status, 404);
        assert_ne!(daemon.http().get("/kv/replaced").await.body, b"old");
    }
}

#[tokio::test]
async fn abandoned_uploads_do_not_starve_the_cache() {
    let daemon = Daemon::with_max_size(MAX_SIZE).await;
    let client = daemon.client().await;
    for blob in Blob::many(10, 3 * MIB) {
        client.write(unfinished(&blob.upload_name(), 0, &blob.data[..2 * MIB])).await.unwrap();
        assert!(disk::usage(&daemon.home) <= MAX_SIZE);
    }
    let blob = Blob::random(6 * MIB);
    client.put(&blob).await;
    client.assert_serves(&blob).await;
}

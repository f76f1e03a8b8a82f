//! The log on a small disk that it shares with the cache.

use super::fixtures::*;
use crate::full_disk::{fill_disk, start};

/// Sends more than the disk holds, so the cache has to refuse or evict.
async fn fill_cache(client: &Client) {
    for blob in Blob::many(80, 512 * KIB) {
        let code = code_of(client.update_one(item(&blob)).await);
        assert!([Code::Ok, Code::ResourceExhausted].contains(&code), "{code:?}");
    }
}

#[tokio::test]
async fn the_cache_gives_way_before_the_log_does() {
    let Some(daemon) = start().await else { return };
    let (client, build) = (daemon.client().await, Build::by("priya"));
    fill_cache(&client).await;
    // Several times what the cache leaves free of its own accord.
    let runs: Vec<_> = (0..100).map(|_| build.run().padded(64 * KIB)).collect();
    client.log(&runs).await;
    assert_eq!(client.list("yard/executions", "").await, names(&runs));
    daemon.assert_charged(100).await;
    assert_eq!(daemon.sql("SELECT count(*) FROM actions").await, json!([[100]]));
}

#[tokio::test]
async fn a_full_disk_fails_no_lookup_and_logging_resumes_with_nothing_lost() {
    let Some(daemon) = start().await else { return };
    let (client, build, action) = (daemon.client().await, Build::by("priya"), Blob::random(10));
    let runs: Vec<_> = (0..40).map(|_| build.run().padded(20 * KIB)).collect();
    client.instance(YARD).put_result(&action, &result_with([])).await.unwrap();
    client.log(&runs[..10]).await;

    let ballast = fill_disk(&daemon);
    build.on(&client).get_result(&action).await.unwrap();
    let (mut stream, mut confirmed) = (LogStream::open(&client), 10);
    runs[10..].iter().for_each(|run| stream.send(&run.record()));
    while confirmed < runs.len() && stream.ack().await.is_ok() {
        confirmed += 1;
    }
    build.call(&client).await;
    client.execution(&runs[0].name()).await.unwrap();

    std::fs::remove_file(ballast).unwrap();
    eventually("logging to work again", async || {
        let stream = LogStream::open(&client);
        runs[confirmed..].iter().for_each(|run| stream.send(&run.record()));
        stream.close().await.is_ok()
    })
    .await;
    assert_eq!(client.list("yard/executions", "").await, names(&runs));
    daemon.assert_charged(40).await;
    assert_eq!(daemon.sql("SELECT count(*) FROM actions").await, json!([[40]]));
}

#[tokio::test]
async fn a_cache_that_gave_way_does_not_ask_to_be_made_larger() {
    let Some(daemon) = start().await else { return };
    let client = daemon.client().await;
    fill_cache(&client).await;
    client.log(&[Build::by("priya").run().padded(4 * MIB)]).await;
    let warnings = daemon.status().await["warnings"].to_string();
    assert!(!warnings.contains("raise cache.max_size"), "{warnings}");
}

#[tokio::test]
async fn the_history_can_be_read_on_a_full_disk() {
    let Some(daemon) = start().await else { return };
    let (client, build) = (daemon.client().await, Build::by("priya"));
    let runs = build.runs(3);
    client.log(&runs).await;
    fill_disk(&daemon);
    build.call(&client).await;
    assert_eq!(client.list("yard/executions", "").await, names(&runs));
    assert_eq!(client.list("yard/username", "").await, ["username=priya"]);
    daemon.assert_charged(3).await;
}

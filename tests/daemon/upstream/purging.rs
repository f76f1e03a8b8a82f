//! A purged result does not come back from an upstream.

use super::fixtures::*;
use crate::execution::fixtures::{RANDOM, Yard, invocation, sh};
use crate::support::frames::Connection;
use serde_json::json;

/// The fields of `buildyard.v1.PurgeRequest` that these tests set.
#[derive(Message)]
struct PurgeRequest {
    #[prost(string, tag = 4)]
    writer: String,
}

/// Starts the daemon again with an empty cache, as if everything had been evicted.
async fn evict_all(daemon: Daemon, settings: &str) -> Daemon {
    let home = daemon.stop().await;
    std::fs::remove_dir_all(home.data_dir().join("cache")).unwrap();
    home.start_with(settings, &[]).await
}

#[tokio::test]
async fn a_purged_result_does_not_come_back_until_a_new_one_is_written() {
    let far = Far::start("grpc").await;
    let (daemon, client) = far.near("").await;
    let action = far.stock_result(&result_with([]));
    client.get_result(&action).await.unwrap();
    daemon.cli(&["purge", "--action", &action.id()]).await.success();
    let daemon = daemon.stop().await.start_with(&far.settings(""), &[]).await;
    let client = daemon.client().await;
    assert_refused(client.get_result(&action).await, Code::NotFound);

    let better = re::ActionResult { stdout_raw: "better".into(), ..result_with([]) };
    client.put_result(&action, &better).await.unwrap();
    daemon.drained().await;
    assert_eq!(far.near("").await.1.get_result_inlining(&action, &["stdout"]).await.unwrap().stdout_raw, b"better");
}

#[tokio::test]
async fn a_result_that_is_only_upstream_is_blocked() {
    for far in Far::of_each_kind().await {
        let (daemon, client) = far.near("").await;
        let bad = far.stock_result(&result_with([]));
        let good = far.stock_result(&result_with([]));
        assert_eq!(daemon.json(&["purge", "--action", &bad.id()]).await, json!({"results": 0, "blocked": 1}));
        assert_refused(client.get_result(&bad).await, Code::NotFound);
        client.get_result(&good).await.unwrap();
        let said = daemon.cli(&["purge", "--action", &bad.id()]).await.text();
        assert_contains(&said, "blocked the upstream's result for 1 action");
    }
}

#[tokio::test]
async fn a_fetch_that_is_under_way_does_not_bring_a_result_back() {
    let far = Far::start("http").await;
    let (daemon, client) = far.near("").await;
    let output = Blob::random(KIB);
    far.stock([&output]);
    let action = far.stock_result(&result_with([&output]));
    let fetch_of_output = far.lookup_of(&output.cas_path());
    far.server.hold(&fetch_of_output);
    let purge = async {
        far.server.await_request(&fetch_of_output).await;
        daemon.cli(&["purge", "--action", &action.id()]).await.success();
        far.server.release();
    };
    let (lookup, ()) = tokio::join!(client.get_result(&action), purge);
    assert_refused(lookup, Code::NotFound);
    assert_refused(client.get_result(&action).await, Code::NotFound);
}

#[tokio::test]
async fn a_fetch_that_is_under_way_does_not_replace_the_result_that_followed_the_purge() {
    let far = Far::start("http").await;
    let (daemon, client) = far.near("").await;
    let output = Blob::random(KIB);
    far.stock([&output]);
    let action = far.stock_result(&result_with([&output]));
    let fetch_of_output = far.lookup_of(&output.cas_path());
    far.server.hold(&fetch_of_output);
    let better = result_with([]);
    let purge_and_replace = async {
        far.server.await_request(&fetch_of_output).await;
        daemon.cli(&["purge", "--action", &action.id()]).await.success();
        client.put_result(&action, &better).await.unwrap();
        daemon.drained().await;
        far.server.release();
    };
    let (lookup, ()) = tokio::join!(client.get_result(&action), purge_and_replace);
    assert_eq!(lookup.unwrap(), better);
}

#[tokio::test]
async fn a_write_that_is_under_way_does_not_bring_a_result_back() {
    for (held, arrives) in [("FindMissingBlobs", false), ("UpdateActionResult", true)] {
        let far = Far::start("grpc").await;
        let (daemon, client) = far.near("").await;
        let output = Blob::random(KIB);
        client.put(&output).await;
        daemon.drained().await;

        let action = Blob::random(10);
        let earlier_requests = far.server.count(held);
        far.server.hold(held);
        client.put_result(&action, &result_with([&output])).await.unwrap();
        eventually("the write", async || far.server.count(held) > earlier_requests).await;
        daemon.cli(&["purge", "--action", &action.id()]).await.success();
        far.server.release();
        daemon.drained().await;
        assert_eq!(far.has_result(&action), arrives, "{held}");
        assert_refused(client.get_result(&action).await, Code::NotFound);
    }
}

#[tokio::test]
async fn a_build_is_purged_though_its_results_were_evicted_here() {
    for selector in ["--invocation", "--writer"] {
        let far = Far::start("grpc").await;
        let (daemon, client) = far.near("").await;
        let build = invocation("priya");
        let priya = client.with_metadata(&build);
        let (evicted, _) = priya.put_build().await;
        let (fetched_again, _) = priya.put_build().await;
        let (replaced, _) = priya.put_build().await;
        let (of_another, _) = client.with_metadata(&invocation("omar")).put_build().await;
        daemon.drained().await;

        let daemon = evict_all(daemon, &far.settings("")).await;
        let client = daemon.client().await;
        client.get_result(&fetched_again).await.unwrap();
        client.put_result(&replaced, &result_with([])).await.unwrap();
        let name = if selector == "--writer" { "priya" } else { &build.tool_invocation_id };
        assert_eq!(daemon.json(&["purge", selector, name]).await, json!({"results": 1, "blocked": 1}));
        for purged in [&evicted, &fetched_again] {
            assert_refused(client.get_result(purged).await, Code::NotFound);
        }
        for kept in [&replaced, &of_another] {
            client.get_result(kept).await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_purge_is_finished_though_its_caller_leaves() {
    let far = Far::start("grpc").await;
    let (daemon, client) = far.near("").await;
    let (action, _) = client.put_build().await;
    daemon.drained().await;

    let mut connection = Connection::open(daemon.address()).await;
    let stream = connection.start_call("/buildyard.v1.Results/Purge").await;
    connection.send_message(stream, &PurgeRequest { writer: "anonymous".into() }, true).await;
    connection.ping(1).await;
    drop(connection);
    eventually("the purge", async || daemon.process.log().iter().any(|line| line.contains(r#""purged""#))).await;
    assert_refused(client.get_result(&action).await, Code::NotFound);
}

#[tokio::test]
async fn an_executor_runs_a_purged_action_once_and_may_then_use_its_cache() {
    let far = Yard::new("").await;
    let settings = format!("upstream.executor = '{}'", far.daemon.address());
    let near = Daemon::with_settings(&settings).await;
    let build = invocation("priya");
    let job = sh(RANDOM);
    let bad = near.client().await.with_metadata(&build).stdout(&job).await;

    let near = evict_all(near, &settings).await;
    let purged = near.json(&["purge", "--invocation", &build.tool_invocation_id]).await;
    assert_eq!(purged, json!({"results": 0, "blocked": 1}));
    let better = near.client().await.stdout(&job).await;
    assert_ne!(better, bad);

    let near = evict_all(near, &settings).await;
    assert_eq!(near.client().await.stdout(&job).await, better);
}

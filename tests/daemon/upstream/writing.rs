//! Writes go behind.

use super::fixtures::*;

#[tokio::test]
async fn blobs_arrive_before_the_result_that_names_them() {
    for far in Far::of_each_kind().await {
        // They were stored before there was an upstream, so only the result leads to them.
        let (daemon, (mut result, blobs), large) =
            (Daemon::start().await, result_naming_everything(), Blob::random(5 * MIB));
        result.output_files.push(output_file("out/large", &large));
        let blobs: Vec<_> = blobs.into_iter().map(|(_, blob)| blob).chain([large]).collect();
        daemon.client().await.upload(&blobs).await;
        let (daemon, action) = (daemon.stop().await.start_with(&far.settings(""), &[]).await, Blob::random(10));
        daemon.client().await.put_result(&action, &result).await.unwrap();
        daemon.drained().await;
        assert!(blobs.iter().all(|blob| far.has(blob)));
        let tree = re::Tree::decode(&*blobs[1].data).unwrap();
        let directories: Vec<_> = tree.root.iter().chain(&tree.children).filter(|_| far.scheme == "grpc").collect();
        assert!(directories.iter().all(|directory| far.has(&Blob::of(*directory))));
        let written = far.shelf().written.clone();
        assert_eq!((written.len(), written.last()), (blobs.len() + directories.len() + 1, Some(&action.ac_path())));
    }
}

#[tokio::test]
async fn every_way_of_storing_goes_behind_and_nothing_is_sent_twice() {
    for far in Far::of_each_kind().await {
        let ((daemon, client), blobs) = (far.near("").await, Blob::many(5, KIB));
        far.stock([&blobs[4]]);
        client.put(&blobs[0]).await;
        client.put_zstd(&blobs[1]).await;
        client.put_all([&blobs[2], &blobs[4]]).await;
        daemon.http().put(&blobs[3].cas_path(), &blobs[3].data).await.success();
        daemon.drained().await;
        assert!(blobs.iter().all(|blob| far.has(blob)));
        assert_eq!(far.shelf().written.len(), 4);
    }
}

#[tokio::test]
async fn the_batch_limit_and_the_compressors_are_respected() {
    for compressors in [vec![], vec![ZSTD]] {
        let far = Far::start("grpc").await;
        far.shelf().capabilities = re::CacheCapabilities {
            max_batch_total_size_bytes: 64 * KIB as i64,
            max_cas_blob_size_bytes: MIB as i64,
            supported_compressors: compressors.clone(),
            supported_batch_update_compressors: compressors.clone(),
            ..Default::default()
        };
        let blobs: Vec<_> = [8 * KIB; 60].into_iter().chain([100 * KIB]).map(Blob::compressible).collect();
        let ((daemon, client), action, huge) = (far.near("").await, Blob::random(10), Blob::random(MIB + 1));
        client.put_all(&blobs).await;
        client.put_result(&action, &result_with(&blobs)).await.unwrap();
        client.put(&huge).await;
        client.put_result(&huge, &result_with([&huge])).await.unwrap();
        daemon.drained().await;
        assert_eq!(daemon.upstream(["written", "dropped"]).await, [62, 2]);
        assert!(!far.has(&huge) && !far.has_result(&huge));

        far.near("").await.1.get_result(&action).await.unwrap();
        let shelf = far.shelf();
        assert!((8 * KIB..=64 * KIB).contains(&shelf.largest_batch), "{}", shelf.largest_batch);
        assert_eq!(shelf.compressed, 2 * blobs.len() * compressors.len());
    }
}

#[tokio::test]
async fn the_backlog_outlasts_an_outage_and_a_restart() {
    for far in Far::of_each_kind().await {
        far.shelf().refusal = Some(503);
        let (daemon, client) = far.near("").await;
        let first = client.put_build().await;
        let daemon = daemon.stop().await.start_with(&far.settings(""), &[]).await;
        let second = daemon.client().await.put_build().await;
        assert_eq!(daemon.upstream(["backlog"]).await, [4]);
        far.shelf().refusal = None;
        daemon.drained().await;
        assert!([first, second].iter().all(|(action, output)| far.has_result(action) && far.has(output)));
        let daemon = daemon.stop().await.start_with(&far.settings(""), &[]).await;
        assert_eq!(daemon.upstream(["backlog", "written"]).await, [0, 0]);
    }
}

#[tokio::test]
async fn a_write_that_was_under_way_outlasts_a_kill() {
    let (far, blob) = (Far::start("http").await, Blob::random(KIB));
    far.server.hold("HEAD");
    let (daemon, client) = far.near("").await;
    client.put(&blob).await;
    far.server.await_request("HEAD").await;
    let home = daemon.kill().await;
    far.server.release();
    home.start_with(&far.settings(""), &[]).await.drained().await;
    assert!(far.has(&blob));
}

#[tokio::test]
async fn the_backlog_is_bounded() {
    let (far, blobs) = (Far::start("grpc").await, Blob::many(8, KIB));
    far.shelf().refusal = Some(503);
    let (daemon, client) = far.near("max_backlog = 5").await;
    client.put_all(&blobs).await;
    assert_eq!(daemon.upstream(["backlog", "dropped"]).await, [5, 3]);
    assert_contains(&daemon.warnings().await, "upstream.max_backlog");
    far.shelf().refusal = None;
    daemon.drained().await;
    assert_eq!(blobs.iter().filter(|blob| far.has(blob)).count(), 5);
    daemon.await_no_warning("upstream").await;
}

#[tokio::test]
async fn what_is_refused_is_dropped_and_holds_up_nothing() {
    for far in Far::of_each_kind().await {
        far.shelf().write_refusal = Some(400);
        let (daemon, client) = far.near("").await;
        client.put_build().await;
        daemon.drained().await;
        far.shelf().write_refusal = None;
        let (action, _) = client.put_build().await;
        daemon.drained().await;
        assert!(far.has_result(&action));
        assert_eq!(daemon.upstream(["written", "dropped"]).await, [2, 2]);
    }
}

#[tokio::test]
async fn nothing_is_written_when_it_is_read_only() {
    for far in Far::of_each_kind().await {
        let (daemon, client) = far.near("read_only = true").await;
        client.put_build().await;
        client.get_result(&far.stock_result(&result_with([]))).await.unwrap();
        assert_eq!(daemon.upstream(["backlog", "written", "dropped"]).await, [0, 0, 0]);

        // Nor was it kept for later.
        let daemon = daemon.stop().await.start_with(&far.settings(""), &[]).await;
        let (action, output) = daemon.client().await.put_build().await;
        daemon.drained().await;
        assert_eq!(far.shelf().written, [output.cas_path(), action.ac_path()]);
    }
}

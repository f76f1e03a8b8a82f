//! Reads go through.

use super::fixtures::*;
use futures_util::future::join_all;

#[tokio::test]
async fn a_result_comes_with_all_that_it_names_and_stays() {
    for far in Far::of_each_kind().await {
        let ((daemon, client), (result, blobs)) = (far.near("").await, result_naming_everything());
        far.stock(blobs.iter().map(|(_, blob)| blob));
        let action = far.stock_result(&result);
        assert_eq!(client.get_result(&action).await.unwrap(), result);
        assert_refused(client.get_result(&Blob::random(10)).await, Code::NotFound);
        assert_eq!(daemon.upstream(["hits", "misses", "backlog", "written"]).await, [1, 1, 0, 0]);
        assert_eq!(daemon.http().metric("buildyard_upstream_cache_hits_total", &[]).await, 1.0);

        far.shelf().files.clear();
        assert_eq!(client.get_result(&action).await.unwrap(), result);
        for (_, blob) in &blobs {
            client.assert_serves(blob).await;
        }
        assert_eq!(far.server.count(&far.lookup_of(&action.ac_path())), if far.scheme == "http" { 1 } else { 2 });
    }
}

#[tokio::test]
async fn a_result_that_is_not_whole_there_is_a_miss() {
    for far in Far::of_each_kind().await {
        let (_daemon, client) = far.near("").await;
        for lacking in 0..6 {
            let (result, mut blobs) = result_naming_everything();
            let (role, blob) = blobs.remove(lacking);
            far.stock(blobs.iter().map(|(_, blob)| blob));
            let action = far.stock_result(&result);
            assert_eq!(code_of(client.get_result(&action).await), Code::NotFound, "{role}");
            far.stock([&blob]);
            assert_eq!(code_of(client.get_result(&action).await), Code::Ok, "{role}");
        }
        let action = Blob::random(10);
        far.shelf().files.insert(action.ac_path(), b"\xff no message".into());
        assert_refused(client.get_result(&action).await, Code::NotFound);
    }
}

#[tokio::test]
async fn blobs_come_by_every_way_of_reading() {
    for far in Far::of_each_kind().await {
        let (daemon, client) = far.near("").await;
        let ([small, large], [batched, below, by_http]) =
            (SMALL_AND_LARGE.map(Blob::random), [KIB; 3].map(Blob::random));
        let child = directory(&[&below], &[]);
        let root = Blob::of(&directory(&[], &[&child]));
        far.stock([&small, &large, &batched, &below, &by_http, &root, &Blob::of(&child)]);
        assert!(!client.has(&small).await);
        client.assert_serves(&small).await;
        client.assert_serves(&large).await;
        let items = client.batch_read(digests([&Blob::random(5), &batched]), &[]).await.unwrap();
        assert_eq!((item_code(&items[0].status), item_data(&items[1])), (Code::NotFound, batched.data));
        assert_eq!(client.get_tree(&root, 0, "").await.unwrap()[0].directories.len(), 2);
        assert_eq!(daemon.http().get(&by_http.cas_path()).await.status, if far.scheme == "http" { 200 } else { 404 });
    }
}

#[tokio::test]
async fn equal_reads_share_a_fetch() {
    for far in Far::of_each_kind().await {
        let ((daemon, client), blob) = (far.near("").await, Blob::random(KIB));
        far.stock([&blob]);
        let action = far.stock_result(&result_with([&blob]));
        far.server.hold(&far.lookup_of(&blob.cas_path()));
        let release = async {
            far.server.await_request(&far.lookup_of(&blob.cas_path())).await;
            // This comes behind the others on their connection.
            client.capabilities().await;
            daemon.status().await;
            far.server.release();
        };
        let lookups = join_all((0..8).map(async |_| client.get_result(&action).await.unwrap()));
        tokio::join!(lookups, join_all((0..8).map(|_| client.assert_serves(&blob))), release);
        for path in [blob.cas_path(), action.ac_path()] {
            assert_eq!(far.server.count(&far.lookup_of(&path)), 1, "{} {path}", far.scheme);
        }
    }
}

#[tokio::test]
async fn a_corrupt_blob_is_a_miss_that_is_counted_and_overwritten() {
    let damages: [fn(&mut Vec<u8>); 3] = [|data| data[100] ^= 1, |data| data.truncate(100), |data| data.push(0)];
    for far in Far::of_each_kind().await {
        let ((daemon, client), mut count) = (far.near("").await, 0);
        for (size, damage) in [KIB, 2 * MIB].into_iter().flat_map(|size| damages.map(|damage| (size, damage))) {
            let blob = Blob::random(size);
            far.stock([&blob]);
            damage(far.shelf().files.get_mut(&blob.cas_path()).unwrap());
            assert_refused(client.get_result(&far.stock_result(&result_with([&blob]))).await, Code::NotFound);
            assert_refused(client.read(&blob.name()).await, Code::NotFound);
            count += 2;
            assert_eq!(daemon.upstream(["corrupt"]).await, [count], "{} {size}", far.scheme);
            client.put(&blob).await;
            daemon.drained().await;
            assert!(far.has(&blob), "{} {size}", far.scheme);
        }
    }
}

#[tokio::test]
async fn a_silent_upstream_is_left_alone_until_it_answers() {
    for far in Far::of_each_kind().await {
        let (daemon, client) = far.near("timeout = '300ms'\nread_only = true").await;
        let ((local, output), distant) = (client.put_build().await, far.stock_result(&result_with([])));
        let first = far.stock_result(&result_with([]));
        eventually("a hit", async || client.get_result(&first).await.is_ok()).await;
        far.server.hold("");
        assert_refused(client.get_result(&distant).await, Code::NotFound);
        assert_contains(&daemon.await_warning("upstream.timeout").await, &far.server.address);
        assert_eq!(daemon.http().metric("buildyard_upstream_cache_up", &[]).await, 0.0);

        let (unknown, lookups) = (Blob::random(10), |it: &Blob| far.server.count(&far.lookup_of(&it.ac_path())));
        let before = lookups(&unknown);
        assert_refused(client.get_result(&unknown).await, Code::NotFound);
        client.get_result(&local).await.unwrap();
        client.assert_serves(&output).await;
        assert_eq!(lookups(&unknown), before);

        far.server.release();
        eventually("a hit", async || client.get_result(&distant).await.is_ok()).await;
        daemon.await_no_warning("upstream").await;
    }
}

#[tokio::test]
async fn a_failing_upstream_gives_misses_and_no_errors() {
    for far in Far::of_each_kind().await {
        let ((daemon, client), blob) = (far.near("").await, Blob::random(KIB));
        far.stock([&blob]);
        let action = far.stock_result(&result_with([]));
        client.get_result(&far.stock_result(&result_with([]))).await.unwrap();
        far.shelf().refusal = Some(503);
        assert_refused(client.read(&blob.name()).await, Code::NotFound);
        assert_refused(client.get_result(&action).await, Code::NotFound);
        daemon.await_warning("is not in use").await;
        assert_contains(&daemon.cli(&["status"]).await.text(), &far.server.address);
        far.shelf().refusal = None;
        daemon.await_no_warning("is not in use").await;
        client.assert_serves(&blob).await;
    }
}

#[tokio::test]
async fn instances_stay_apart_unless_one_is_set() {
    let far = Daemon::start().await;
    let (action, _) = far.client().await.instance("team").put_build().await;
    for scheme in ["grpc", "http"] {
        for (key, expected) in [("", Code::NotFound), ("instance = 'team'", Code::Ok)] {
            let settings = format!("[upstream]\ncache = '{scheme}://{}'\n{PATIENT}\n{key}", far.address());
            let near = Daemon::with_settings(&settings).await;
            let client = near.client().await;
            assert_eq!(code_of(client.instance("other").get_result(&action).await), expected, "{settings}");
            client.instance("team").get_result(&action).await.unwrap();
        }
    }
}

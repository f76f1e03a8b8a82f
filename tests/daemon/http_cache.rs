//! `/cas` and `/ac`, which share their data with gRPC.

use crate::support::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

#[tokio::test]
async fn blobs_are_shared_with_grpc() {
    let daemon = Daemon::start().await;
    let (client, http) = (daemon.client().await, daemon.http());
    for size in SMALL_AND_LARGE {
        let [by_http, by_grpc, by_zstd] = std::array::from_fn(|_| Blob::compressible(size));
        assert_eq!(http.get(&by_http.cas_path()).await.status, 404);
        assert_eq!(http.head(&by_http.cas_path()).await.status, 404);
        for _ in 0..2 {
            assert_eq!(http.put(&by_http.cas_path(), &by_http.data).await.status, 200);
        }
        client.put(&by_grpc).await;
        client.put_zstd(&by_zstd).await;
        client.assert_serves(&by_http).await;
        for blob in [by_http, by_grpc, by_zstd] {
            let (head, get) = (http.head(&blob.cas_path()).await, http.get(&format!("/a/b{}", blob.cas_path())).await);
            for reply in [&head, &get] {
                assert_eq!((reply.status, reply.header("content-length")), (200, Some(&*size.to_string())));
                assert_eq!(reply.header("content-encoding"), None);
            }
            assert_same(&get.body, &blob.data);
        }
    }
}

#[tokio::test]
async fn the_empty_blob_is_always_there() {
    let daemon = Daemon::start().await;
    let (http, path) = (daemon.http(), Blob::new("").cas_path());
    assert!(http.get(&path).await.success().is_empty());
    http.head(&path).await.success();
    http.put(&path, b"").await.success();
    http.put(&Blob::random(10).cas_path(), b"").await.refused(400);
}

#[tokio::test]
async fn an_upload_may_be_chunked_or_zstd_with_or_without_its_size() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    for size in [3 * KIB, 2 * MIB] {
        for variant in 0..8 {
            let [chunked, zstd, sized] = [1, 2, 4].map(|bit| variant & bit != 0);
            let (mut http, blob) = (daemon.http(), Blob::compressible(size));
            if chunked {
                http = http.with("transfer-encoding", "chunked");
            }
            if zstd {
                http = http.with("content-encoding", "zstd");
            }
            if sized {
                http = http.with("x-digest-sizebytes", size);
            }
            http.put(&blob.cas_path(), &if zstd { blob.zstd() } else { blob.data.clone() }).await.success();
            client.assert_serves(&blob).await;
        }
    }
}

#[tokio::test]
async fn zstd_is_sent_only_to_those_who_accept_it() {
    let daemon = Daemon::start().await;
    let (client, http) = (daemon.client().await, daemon.http());
    for size in SMALL_AND_LARGE {
        let (plain, packed) = (Blob::compressible(size), Blob::compressible(size));
        client.put(&plain).await;
        client.put_zstd(&packed).await;
        for accepted in ["zstd", "gzip, zstd;q=0.5"] {
            let reply = http.with("accept-encoding", accepted).get(&packed.cas_path()).await;
            assert_eq!(reply.header("content-encoding"), Some("zstd"));
            assert_same(&reply.body, &packed.zstd());
        }
        for accepted in ["gzip", "identity", "zstd;q=0"] {
            assert_same(&http.with("accept-encoding", accepted).get(&packed.cas_path()).await.success(), &packed.data);
        }
        let reply = http.with("accept-encoding", "zstd").get(&plain.cas_path()).await;
        let encoded = reply.header("content-encoding") == Some("zstd");
        assert_same(&if encoded { decompress(&reply.body) } else { reply.body }, &plain.data);
    }
}

#[tokio::test]
async fn results_are_shared_with_grpc_within_an_instance() {
    let daemon = Daemon::start().await;
    let output = Blob::random(10);
    let result = result_with([&output]);
    daemon.client().await.put(&output).await;
    let (by_http, by_grpc) = (Blob::random(10), Blob::random(10));
    for (prefix, instance) in [("", ""), ("/main", "main"), ("/a/cas/b", "a/cas/b"), ("/my%20team", "my team")] {
        let (client, http) = (daemon.client().await.instance(instance), daemon.http());
        let path = |action: &Blob| format!("{prefix}{}", action.ac_path());
        assert_eq!(http.get(&path(&by_http)).await.status, 404);
        assert_eq!(http.head(&path(&by_grpc)).await.status, 404);

        http.put(&path(&by_http), &result.encode_to_vec()).await.success();
        assert_eq!(client.get_result(&by_http).await.unwrap(), result);
        client.put_result(&by_grpc, &result).await.unwrap();
        http.head(&path(&by_grpc)).await.success();
        assert_eq!(re::ActionResult::decode(&*http.get(&path(&by_grpc)).await.success()).unwrap(), result);
    }
}

#[tokio::test]
async fn a_result_may_be_uploaded_as_zstd() {
    let daemon = Daemon::start().await;
    let (action, result) = (Blob::random(10), result_with([]));
    daemon.http().with("content-encoding", "zstd").put(&action.ac_path(), &Blob::of(&result).zstd()).await.success();
    assert_eq!(daemon.client().await.get_result(&action).await.unwrap(), result);
}

#[tokio::test]
async fn what_is_not_a_result_is_refused_with_a_pointer_to_kv() {
    let daemon = Daemon::start().await;
    let (http, path) = (daemon.http(), Blob::random(10).ac_path());
    // The start of a ccache entry.
    assert_contains(&http.put(&path, b"\xcc\xac\x01\x00\x01\x00\xff\xff\xff\xff").await.refused(400), "/kv");
    assert_eq!(http.get(&path).await.status, 404);
}

#[tokio::test]
async fn malformed_requests_are_refused() {
    let daemon = Daemon::start().await;
    let (http, blob) = (daemon.http(), Blob::random(100));
    let (path, hash) = (blob.cas_path(), &blob.digest.hash);
    for store in ["cas", "ac"] {
        for hash in [&hash[1..], &hash.to_uppercase(), &"z".repeat(64)] {
            http.get(&format!("/{store}/{hash}")).await.refused(400);
            http.put(&format!("/{store}/{hash}"), &blob.data).await.refused(400);
        }
    }
    for size in ["99", "101", "-1", "many"] {
        http.with("x-digest-sizebytes", size).put(&path, &blob.data).await.refused(400);
    }
    let unknown_encoding = http.with("content-encoding", "gzip").put(&path, &blob.data).await;
    assert!([400, 415].contains(&unknown_encoding.status), "{}", unknown_encoding.status);
    assert_eq!(http.get(&path).await.status, 404);

    http.put(&path, &blob.data).await.success();
    for method in ["POST", "DELETE"] {
        let reply = http.send(method, &path, b"").await;
        assert_eq!(reply.status, 405);
        assert_contains(reply.header("allow").unwrap(), "PUT");
    }
    http.head(&path).await.success();
    assert_eq!(http.get("/no/such/page").await.status, 404);
}

#[tokio::test]
async fn reserved_segments_do_not_begin_an_instance_name() {
    let daemon = Daemon::start().await;
    let (http, blob) = (daemon.http(), Blob::random(100));
    http.put(&blob.cas_path(), &blob.data).await.success();
    for segment in ["kv", "_ah", "metrics", "invocations", "ui"] {
        assert_ne!(http.get(&format!("/{segment}{}", blob.cas_path())).await.body, blob.data, "{segment}");
    }
    assert_same(&http.get(&format!("/kvetch{}", blob.cas_path())).await.success(), &blob.data);
}

#[tokio::test]
async fn a_connection_outlives_misses_refusals_and_repeated_uploads() {
    let daemon = Daemon::start().await;
    let (blob, absent) = (Blob::new(vec![b'x'; 2 * MIB]), Blob::random(10));
    let put = |path: String, body: &[u8]| {
        [format!("PUT {path} HTTP/1.1\r\nhost: x\r\ncontent-length: {}\r\n\r\n", body.len()).as_bytes(), body].concat()
    };
    let requests = [
        put(blob.cas_path(), &blob.data),
        put(blob.cas_path(), &blob.data),
        put(absent.cas_path(), b"wrong"),
        format!("GET {} HTTP/1.1\r\nhost: x\r\n\r\n", absent.cas_path()).into(),
        format!("HEAD {} HTTP/1.1\r\nhost: x\r\nconnection: close\r\n\r\n", blob.cas_path()).into(),
    ];
    let (mut socket, mut replies) = (daemon.http().open().await, String::new());
    within("the requests to be read", socket.write_all(&requests.concat())).await.unwrap();
    within("the replies", socket.read_to_string(&mut replies)).await.unwrap();
    let statuses: Vec<_> = replies.split("HTTP/1.1 ").skip(1).map(|reply| &reply[..3]).collect();
    assert_eq!(statuses, ["200", "200", "400", "404", "200"]);
}

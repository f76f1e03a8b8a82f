use crate::support::frames::Connection;
use crate::support::*;
use bazel_remote_apis::google::bytestream::WriteResponse;
use futures_util::{StreamExt, stream};

/// A batch of the advertised size, in blobs so small that their framing takes nearly all the rest of 4 MiB.
async fn largest_batch(client: &Client) -> Vec<Blob> {
    let limit = client.cache_capabilities().await.max_batch_total_size_bytes as usize;
    let blobs = Blob::many(limit / 256, 256);
    let request = re::BatchUpdateBlobsRequest { requests: blobs.iter().map(item).collect(), ..Default::default() };
    assert!(request.encoded_len() <= 4 * MIB);
    blobs
}

#[tokio::test]
async fn a_legal_batch_overflows_the_message_limit() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blobs = largest_batch(&client).await;
    client.put_all(&blobs).await;
    // Compressing these would make them larger.
    for compressors in [&[][..], &[ZSTD]] {
        for (item, blob) in client.batch_read(digests(&blobs), compressors).await.unwrap().iter().zip(&blobs) {
            assert_same(&item_data(item), &blob.data);
        }
    }
}

#[tokio::test]
async fn a_legal_batch_overflows_the_message_limit_with_stored_zstd() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blobs = largest_batch(&client).await;
    // Bazel compresses even what grows by it.
    let mut compressor = zstd::bulk::Compressor::new(1).unwrap();
    for batch in blobs.chunks(4096) {
        let packed =
            |blob: &Blob| UpdateItem { data: compressor.compress(&blob.data).unwrap(), compressor: ZSTD, ..item(blob) };
        assert!(client.batch_update(batch.iter().map(packed).collect()).await.unwrap().iter().all(Result::is_ok));
    }
    for (item, blob) in client.batch_read(digests(&blobs), &[ZSTD]).await.unwrap().iter().zip(&blobs) {
        assert_same(&item_data(item), &blob.data);
    }
}

#[tokio::test]
async fn a_legal_batch_overflows_the_message_limit_with_error_messages() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blobs = Blob::many(40_000, 8);
    let items = client.batch_read(digests(&blobs), &[]).await.unwrap();
    assert!(items.iter().all(|item| item_code(&item.status) == Code::NotFound));
    let wrong = blobs.iter().map(|blob| UpdateItem { data: vec![0; 8], ..item(blob) }).collect();
    assert!(client.batch_update(wrong).await.unwrap().into_iter().all(|item| code_of(item) == Code::InvalidArgument));
}

#[tokio::test]
async fn batch_size_0_is_taken_as_unlimited() {
    for max_size in [MIB, Daemon::ROOMY] {
        let daemon = Daemon::with_max_size(max_size).await;
        let limit = daemon.client().await.cache_capabilities().await.max_batch_total_size_bytes;
        assert!((1..4 << 20).contains(&limit), "{limit}");
    }
}

#[tokio::test]
async fn goaway_for_pinging() {
    let daemon = Daemon::start().await;
    let mut connection = Connection::open(daemon.address()).await;
    // Servers with gRPC's default policy hang up at the third ping on a connection without calls.
    for number in 0..200 {
        connection.ping(number).await;
    }
    let call = connection.start_call("/build.bazel.remote.execution.v2.Capabilities/GetCapabilities").await;
    connection.send_message(call, &re::GetCapabilitiesRequest::default(), true).await;
    assert!(connection.reply::<re::ServerCapabilities>(call).await.cache_capabilities.is_some());
}

#[tokio::test]
async fn early_replies_kill_the_connection() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blob = Blob::random(80 * KIB);
    client.put(&blob).await;
    stream::iter(0..1500).for_each_concurrent(50, |_| client.put(&blob)).await;
    client.assert_serves(&blob).await;
}

#[tokio::test]
async fn early_replies_kill_the_connection_when_data_is_still_in_flight() {
    let daemon = Daemon::start().await;
    let blob = Blob::new("ab");
    daemon.client().await.put(&blob).await;
    let mut connection = Connection::open(daemon.address()).await;
    for round in 0..30 {
        let mut calls = Vec::new();
        for _ in 0..90 {
            let call = connection.start_call("/google.bytestream.ByteStream/Write").await;
            connection.send_message(call, &unfinished(&blob.upload_name(), 0, b"a")[0], false).await;
            assert_eq!(connection.reply::<WriteResponse>(call).await.committed_size, 2);
            calls.push(call);
        }
        // On a slow link the rest arrives long after the reply has left.
        for call in calls {
            connection.send_message(call, &finished("", 1, b"b")[0], true).await;
        }
        connection.ping(round).await;
    }
}

#[tokio::test]
async fn clients_disagree_on_zstd_committed_size() {
    let daemon = Daemon::start().await;
    let anonymous = daemon.client().await;
    for size in SMALL_AND_LARGE {
        for (client, wants_plain) in [
            (anonymous.clone(), false),
            (anonymous.tool("bazel"), false),
            (anonymous.tool("buck2"), false),
            (anonymous.tool("siso "), true),
        ] {
            let blob = Blob::compressible(size);
            let frame = blob.zstd();
            let first = client.write(finished(&blob.zstd_upload_name(), 0, &frame)).await.unwrap();
            let repeated = client.write(finished(&blob.zstd_upload_name(), 0, &frame)).await.unwrap();
            assert_eq!([first, repeated], if wants_plain { [blob.size(); 2] } else { [frame.len() as i64, -1] });
        }
    }
}

#[tokio::test]
async fn resumed_zstd_transfers_break_uploads() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    for size in [600 * KIB, 9 * MIB] {
        for mid_frame in [false, true] {
            let blob = Blob::compressible(size);
            let name = blob.zstd_upload_name();
            let mut offset = 0;
            for _ in 0..2 {
                // Each attempt compresses anew from the plain offset, and is interrupted half way.
                let rest = &blob.data[offset as usize..];
                let mut sent = compress(if mid_frame { rest } else { &rest[..rest.len() / 2] });
                if mid_frame {
                    sent.truncate(sent.len() / 2);
                }
                client.write(unfinished(&name, offset, &sent)).await.unwrap();
                let (committed, complete) = client.query(&name).await.unwrap();
                assert!(!complete && committed > offset && committed < blob.size(), "{committed} after {offset}");
                assert!(mid_frame || committed == offset + rest.len() as i64 / 2, "the status counts plain bytes");
                offset = committed;
            }
            let rest = compress(&blob.data[offset as usize..]);
            assert_eq!(client.write(finished(&name, offset, &rest)).await.unwrap(), offset + rest.len() as i64);
            assert!(client.query(&name).await.unwrap().1);
            client.assert_serves(&blob).await;
            assert_same(&decompress(&client.read(&blob.zstd_name()).await.unwrap()), &blob.data);
        }
    }
}

#[tokio::test]
async fn resumed_zstd_transfers_break_downloads() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    for size in SMALL_AND_LARGE {
        let (plain, packed) = (Blob::compressible(size), Blob::compressible(size));
        client.put(&plain).await;
        client.put_zstd(&packed).await;
        for blob in [plain, packed] {
            for offset in [1, size / 2, size - 1, size] {
                let rest = client.read_range(&blob.zstd_name(), offset as i64, 0).await.unwrap();
                assert_same(&decompress(&rest), &blob.data[offset..]);
            }
        }
    }
}

#[tokio::test]
async fn compiler_caches_are_refused_over_http_ccache() {
    let daemon = Daemon::start().await;
    let (http, key) = (daemon.http(), const_hex::encode(noise(20)));
    // Its three layouts. The first looks like Bazel's action cache, but the body is no ActionResult.
    for path in [format!("ac/{key}{}", &key[..24]), format!("{}/{}", &key[..2], &key[2..]), key.clone()] {
        let path = format!("/kv/ccache/{path}");
        assert_eq!(http.get(&path).await.status, 404);
        for value in [noise(500), noise(300)] {
            http.put(&path, &value).await.success();
            assert_same(&http.get(&path).await.success(), &value);
        }
    }
}

#[tokio::test]
async fn compiler_caches_are_refused_over_http_sccache() {
    let daemon = Daemon::start().await;
    let http = daemon.http();
    assert_eq!(http.get("/kv/sccache/.sccache_check").await.status, 404);
    http.put("/kv/sccache/.sccache_check", b"Hello, World!").await.success();

    let query = br#"<?xml version="1.0" encoding="utf-8" ?><D:propfind xmlns:D="DAV:"><D:allprop/></D:propfind>"#;
    let parent = http.with("depth", 0).send("PROPFIND", "/kv/sccache/a/b/c/", query).await;
    assert_eq!(parent.status, 207);
    for part in ["DAV:", "multistatus", "/kv/sccache/a/b/c/", "collection", "getlastmodified", "200 OK"] {
        assert_contains(&parent.text(), part);
    }
    http.send("MKCOL", "/kv/sccache/a/b/c/", b"").await.success();
    let (path, value) = (format!("/kv/sccache/a/b/c/{}", const_hex::encode(noise(32))), noise(KIB));
    http.put(&path, &value).await.success();
    assert_same(&http.get(&path).await.success(), &value);
}

#[tokio::test]
async fn large_outputs_are_resent_whole() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let old = Blob::random(6 * MIB);
    client.put(&old).await;
    let mut chunks = client.split(&old).await.unwrap().chunk_digests;

    // A new version is made by sending only the chunk that changed.
    let (start, length) = (chunks[0].size_bytes as usize, chunks[1].size_bytes as usize);
    let patch = Blob::random(1000);
    let new = Blob::new([&old.data[..start], &patch.data, &old.data[start + length..]].concat());
    client.put(&patch).await;
    chunks[1] = patch.digest;
    assert_eq!(client.splice(&new, chunks).await.unwrap(), new.digest);

    client.assert_serves(&new).await;
    assert_same(&daemon.http().get(&new.cas_path()).await.success(), &new.data);
    let action = Blob::random(10);
    client.put_result(&action, &result_with([&new])).await.unwrap();
    client.get_result(&action).await.unwrap();
}

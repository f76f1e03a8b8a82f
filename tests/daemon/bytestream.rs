//! Read, Write and QueryWriteStatus.

use crate::support::*;
use futures_util::future::join_all;

#[tokio::test]
async fn what_is_written_in_one_encoding_is_read_in_both() {
    for compression in ["none", "zstd"] {
        let daemon = Daemon::with_settings(&format!("[cache]\ncompression = '{compression}'")).await;
        let client = daemon.client().await;
        for size in [1, 2, 64 * KIB, 64 * KIB + 1, MIB - 1, MIB, MIB + 1, 9 * MIB] {
            let (plain, packed) = (Blob::compressible(size), Blob::compressible(size));
            client.put(&plain).await;
            client.put_zstd(&packed).await;
            for blob in [plain, packed] {
                client.assert_serves(&blob).await;
                assert_same(&decompress(&client.read(&blob.zstd_name()).await.unwrap()), &blob.data);
            }
        }
    }
}

#[tokio::test]
async fn zstd_is_kept_and_served_as_it_came() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    for size in SMALL_AND_LARGE {
        let blob = Blob::compressible(size);
        // A level that no server would choose, so that recompressing shows.
        let frame = zstd::encode_all(&*blob.data, -3).unwrap();
        client.write(finished(&blob.zstd_upload_name(), 0, &frame)).await.unwrap();
        assert_same(&client.read(&blob.zstd_name()).await.unwrap(), &frame);
    }
}

#[tokio::test]
async fn a_zstd_upload_may_have_several_frames() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let skippable = b"\x50\x2a\x4d\x18\x03\0\0\0abc";
    for size in SMALL_AND_LARGE {
        let blob = Blob::compressible(size);
        let frames = [&compress(&blob.data[..1000])[..], skippable, &compress(&blob.data[1000..])].concat();
        client.write(finished(&blob.zstd_upload_name(), 0, &frames)).await.unwrap();
        client.assert_serves(&blob).await;
        assert_same(&decompress(&client.read(&blob.zstd_name()).await.unwrap()), &blob.data);
    }
}

#[tokio::test]
async fn the_empty_blob_is_read_and_written() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let empty = Blob::new("");
    client.assert_serves(&empty).await;
    assert!(decompress(&client.read(&empty.zstd_name()).await.unwrap()).is_empty());
    client.put(&empty).await;
    client.put_zstd(&empty).await;
}

#[tokio::test]
async fn names_may_have_an_instance_and_metadata() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    for instance in ["main", "a/b/c", "my-blobs", "blake3"] {
        let (plain, packed) = (Blob::random(100), Blob::random(100));
        let name = format!("{instance}/{}/some/blobs/metadata", plain.upload_name());
        assert_eq!(client.write(finished(&name, 0, &plain.data)).await.unwrap(), 100);
        let name = format!("{instance}/{}/file.o", packed.zstd_upload_name());
        client.write(finished(&name, 0, &packed.zstd())).await.unwrap();
        assert_same(&client.read(&format!("{instance}/{}", packed.name())).await.unwrap(), &packed.data);
        assert_same(
            &decompress(&client.read(&format!("{instance}/{}", plain.zstd_name())).await.unwrap()),
            &plain.data,
        );
    }
}

#[tokio::test]
async fn a_read_honours_offset_and_limit() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    for size in SMALL_AND_LARGE {
        let (plain, packed) = (Blob::compressible(size), Blob::compressible(size));
        client.put(&plain).await;
        client.put_zstd(&packed).await;
        for blob in [plain, packed] {
            let ranges =
                [(0, 1), (1, 0), (size / 3, size / 2), (size - 1, 5), (size, 0), (size, 5), (size - 7, i64::MAX as _)];
            for (offset, limit) in ranges {
                let end = if limit == 0 { size } else { size.min(offset + limit) };
                let data = client.read_range(&blob.name(), offset as i64, limit as i64).await.unwrap();
                assert_same(&data, &blob.data[offset..end]);
            }
        }
    }
}

#[tokio::test]
async fn a_read_outside_the_blob_is_refused() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blob = Blob::random(100);
    assert_contains(&assert_refused(client.read(&blob.name()).await, Code::NotFound), &blob.digest.hash);
    assert_refused(client.read(&blob.zstd_name()).await, Code::NotFound);
    client.put(&blob).await;
    for offset in [-1, 101, i64::MIN, i64::MAX] {
        assert_refused(client.read_range(&blob.name(), offset, 0).await, Code::OutOfRange);
        assert_refused(client.read_range(&blob.zstd_name(), offset, 0).await, Code::OutOfRange);
    }
    // The specification asks for an error without saying which.
    let code = code_of(client.read_range(&blob.name(), 0, -1).await);
    assert!(matches!(code, Code::InvalidArgument | Code::OutOfRange), "{code:?}");
}

#[tokio::test]
async fn a_zstd_read_takes_no_limit() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blob = Blob::random(100);
    client.put(&blob).await;
    assert_contains(&assert_refused(client.read_range(&blob.zstd_name(), 0, 10).await, Code::InvalidArgument), "limit");
}

#[tokio::test]
async fn messages_may_be_empty_and_may_repeat_the_name() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blob = Blob::random(100);
    let name = blob.upload_name();
    let requests = [
        unfinished(&name, 0, b""),
        unfinished("", 0, &blob.data[..40]),
        unfinished("", 40, b""),
        unfinished(&name, 40, &blob.data[40..]),
        finished("", 100, b""),
    ];
    assert_eq!(client.write(requests.concat()).await.unwrap(), 100);
    client.assert_serves(&blob).await;
}

#[tokio::test]
async fn one_message_may_be_as_large_as_a_batch() {
    // Buck2 writes such messages.
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blob = Blob::random(4_000_000);
    let request = WriteRequest {
        resource_name: blob.upload_name(),
        write_offset: 0,
        finish_write: true,
        data: blob.data.clone(),
    };
    assert_eq!(client.write(vec![request]).await.unwrap(), blob.size());
    client.assert_serves(&blob).await;
}

#[tokio::test]
async fn a_present_blob_is_answered_before_the_stream_ends() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blob = Blob::compressible(MIB);
    client.put(&blob).await;
    let plain = client.start_write(unfinished(&blob.upload_name(), 0, &blob.data[..10]));
    assert_eq!(plain.reply().await.unwrap(), blob.size());
    let packed = client.start_write(unfinished(&blob.zstd_upload_name(), 0, &blob.zstd()[..10]));
    assert_eq!(packed.reply().await.unwrap(), -1);
}

#[tokio::test]
async fn an_upload_ends_early_when_another_client_completes_the_blob() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blob = Blob::random(9 * MIB);
    let name = blob.upload_name();
    let slow = client.start_write(unfinished(&name, 0, &blob.data[..MIB]));
    client.await_progress(&name).await;
    daemon.client().await.put(&blob).await;
    slow.send(unfinished("", MIB as i64, &blob.data[MIB..8 * MIB]));
    assert_eq!(slow.close().await.unwrap(), blob.size());
    client.assert_serves(&blob).await;
}

#[tokio::test]
async fn concurrent_uploads_of_one_blob_all_succeed() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    for size in SMALL_AND_LARGE {
        let blob = Blob::compressible(size);
        tokio::join!(join_all((0..3).map(|_| client.put(&blob))), join_all((0..3).map(|_| client.put_zstd(&blob))));
        client.assert_serves(&blob).await;
    }
    assert_eq!(daemon.count("entries").await, 2);
}

#[tokio::test]
async fn one_uuid_may_serve_several_blobs_at_once() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let (prefix, blobs) = (upload_name(""), Blob::many(2, 1000));
    for blob in &blobs {
        client.write(unfinished(&format!("{prefix}{}", blob.name()), 0, &blob.data[..400])).await.unwrap();
    }
    for blob in &blobs {
        client.write(finished(&format!("{prefix}{}", blob.name()), 400, &blob.data[400..])).await.unwrap();
        client.assert_serves(blob).await;
    }
}

#[tokio::test]
async fn an_upload_is_resumed_where_the_status_says() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    for size in SMALL_AND_LARGE {
        let blob = Blob::random(size);
        let name = blob.upload_name();
        // ByteStream says NOT_FOUND here, but Bazel asks after any failed Write and gives up on an error.
        assert_eq!(client.query(&name).await.unwrap(), (0, false));
        for (start, end) in [(0, size / 3), (size / 3, size - 1)] {
            let committed = client.write(unfinished(&name, start as i64, &blob.data[start..end])).await.unwrap();
            assert_eq!(committed, end as i64);
            assert_eq!(client.query(&name).await.unwrap(), (committed, false));
            assert!(!client.has(&blob).await);
        }
        assert_eq!(client.query(&blob.upload_name()).await.unwrap(), (0, false), "another UUID is another upload");
        assert_eq!(client.write(finished(&name, blob.size() - 1, &blob.data[size - 1..])).await.unwrap(), blob.size());
        assert_eq!(client.query(&name).await.unwrap(), (blob.size(), true));
        client.assert_serves(&blob).await;
    }
}

#[tokio::test]
async fn only_finish_write_completes_an_upload() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blob = Blob::random(1000);
    let name = blob.upload_name();
    assert_eq!(client.write(unfinished(&name, 0, &blob.data)).await.unwrap(), 1000);
    assert_eq!(client.query(&name).await.unwrap(), (1000, false));
    assert_eq!(client.write(finished(&name, 1000, b"")).await.unwrap(), 1000);
    client.assert_serves(&blob).await;
}

#[tokio::test]
async fn the_status_follows_an_upload_that_is_still_open() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blob = Blob::random(4 * MIB);
    let name = blob.upload_name();
    let write = client.start_write(unfinished(&name, 0, b""));
    let mut last = 0;
    for (i, piece) in blob.data.chunks(MIB).enumerate() {
        write.send(unfinished("", (i * MIB) as i64, piece));
        eventually("the status to advance", async || {
            let (committed, complete) = client.query(&name).await.unwrap();
            assert!(!complete && (last..=((i + 1) * MIB) as i64).contains(&committed), "{committed} after {last}");
            last = committed;
            committed > (i * MIB) as i64
        })
        .await;
    }
    write.send(finished("", blob.size(), b""));
    assert_eq!(write.close().await.unwrap(), blob.size());
}

#[tokio::test]
async fn a_wrong_offset_is_refused_and_the_upload_can_go_on() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blob = Blob::random(1000);
    let name = blob.upload_name();
    let assert_bad_offset = |outcome: Result<i64, Status>| {
        let status = outcome.unwrap_err();
        assert_contains(status.message(), "offset");
    };
    assert_bad_offset(client.write(finished(&name, 400, &blob.data[400..])).await);
    assert_bad_offset(client.write(finished(&name, -1, &blob.data)).await);
    client.write(unfinished(&name, 0, &blob.data[..400])).await.unwrap();
    assert_bad_offset(client.write(finished(&name, 401, &blob.data[401..])).await);
    assert_eq!(client.query(&name).await.unwrap(), (400, false), "the committed size never shrinks");
    client.write(finished(&name, 400, &blob.data[400..])).await.unwrap();
    client.assert_serves(&blob).await;

    let blob = Blob::random(1000);
    for second_offset in [0, 399, 401] {
        let requests =
            [unfinished(&blob.upload_name(), 0, &blob.data[..400]), finished("", second_offset, &blob.data[400..])];
        assert_bad_offset(client.write(requests.concat()).await);
    }
    assert!(!client.has(&blob).await);
}

#[tokio::test]
async fn a_stream_keeps_to_one_name() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blob = Blob::random(1000);
    let requests =
        [unfinished(&blob.upload_name(), 0, &blob.data[..400]), finished(&blob.upload_name(), 400, &blob.data[400..])];
    assert_contains(&assert_refused(client.write(requests.concat()).await, Code::InvalidArgument), "name");
    assert_refused(client.write(finished("", 0, &blob.data)).await, Code::InvalidArgument);
    assert_refused(client.write(vec![]).await, Code::InvalidArgument);
    assert!(!client.has(&blob).await);
}

#[tokio::test]
async fn data_after_finish_write_is_not_stored() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blob = Blob::random(1000);
    let requests = [finished(&blob.upload_name(), 0, &blob.data), finished("", 1000, b"more")];
    // The reply may already be on its way when the extra message arrives.
    match client.write(requests.concat()).await {
        Ok(committed) => assert_eq!(committed, 1000),
        Err(status) => assert_eq!(status.code(), Code::InvalidArgument),
    }
    client.put(&blob).await;
    client.assert_serves(&blob).await;
}

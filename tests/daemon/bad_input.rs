//! Each fault gets the status that the specification names and a message that names the cause.
//! Nothing stored is lost, and the same connection goes on working.

use crate::support::*;

/// A daemon that holds one blob, which no bad request may harm.
struct Scene {
    daemon: Daemon,
    client: Client,
    kept: Blob,
}

impl Scene {
    async fn new(max_size: usize) -> Self {
        let daemon = Daemon::with_max_size(max_size).await;
        let (client, kept) = (daemon.client().await, Blob::random(KIB));
        client.put(&kept).await;
        Self { daemon, client, kept }
    }

    async fn assert_unharmed(&self) {
        let new = Blob::random(KIB);
        self.client.put(&new).await;
        self.client.assert_serves(&new).await;
        self.client.assert_serves(&self.kept).await;
    }
}

fn malformed_digests() -> Vec<re::Digest> {
    let hash = Blob::new("contents").digest.hash;
    [
        (String::new(), 8),
        (hash[1..].to_owned(), 8),
        (format!("{hash}00"), 8),
        (hash.to_uppercase(), 8),
        ("g".repeat(64), 8),
        ("é".repeat(32), 8),
        (format!("../{}", &hash[3..]), 8),
        (hash.clone(), -1),
        (hash, i64::MIN),
    ]
    .map(|(hash, size_bytes)| re::Digest { hash, size_bytes })
    .into()
}

#[tokio::test]
async fn a_wrong_hash() {
    let scene = Scene::new(Daemon::ROOMY).await;
    let client = &scene.client;
    for size in SMALL_AND_LARGE {
        let right = Blob::random(size);
        let wrong = Blob { data: noise(size), ..right.clone() };
        let name = wrong.upload_name();
        let mut messages = vec![
            assert_refused(client.write(finished(&name, 0, &wrong.data)).await, Code::InvalidArgument),
            assert_refused(
                client.write(finished(&wrong.zstd_upload_name(), 0, &wrong.zstd())).await,
                Code::InvalidArgument,
            ),
            scene.daemon.http().put(&wrong.cas_path(), &wrong.data).await.refused(400),
        ];
        if size < MIB {
            messages.push(assert_refused(client.update_one(item(&wrong)).await, Code::InvalidArgument));
            messages.push(assert_refused(client.update_one(zstd_item(&wrong)).await, Code::InvalidArgument));
        }
        for message in messages {
            assert_contains(&message, &right.digest.hash);
        }
        assert!(!client.has(&right).await && !client.has(&Blob::new(wrong.data)).await);
        assert_eq!(client.query(&name).await.unwrap(), (0, false), "bad data is not offered for resumption");
        client.write(finished(&name, 0, &right.data)).await.unwrap();
        client.assert_serves(&right).await;
    }
    scene.assert_unharmed().await;
}

#[tokio::test]
async fn a_wrong_size() {
    let scene = Scene::new(Daemon::ROOMY).await;
    let client = &scene.client;
    let right = Blob::random(1000);
    for size_bytes in [1, 999, 1001, 20_000_000] {
        let wrong = Blob { digest: re::Digest { size_bytes, ..right.digest.clone() }, ..right.clone() };
        for outcome in [
            client.write(finished(&wrong.upload_name(), 0, &wrong.data)).await.map(drop),
            client.write(finished(&wrong.zstd_upload_name(), 0, &wrong.zstd())).await.map(drop),
            client.update_one(item(&wrong)).await,
            client.update_one(zstd_item(&wrong)).await,
        ] {
            assert_contains(&assert_refused(outcome, Code::InvalidArgument), &size_bytes.to_string());
        }
        assert!(!client.has(&wrong).await && !client.has(&right).await);
    }
    scene.assert_unharmed().await;
}

#[tokio::test]
async fn more_data_than_announced_is_refused_before_the_stream_ends() {
    let scene = Scene::new(Daemon::ROOMY).await;
    let blob = Blob::random(1000);
    for (name, data) in [(blob.upload_name(), noise(MIB)), (blob.zstd_upload_name(), compress(&noise(4 * MIB)))] {
        assert_refused(scene.client.start_write(unfinished(&name, 0, &data)).reply().await, Code::InvalidArgument);
    }
    scene.assert_unharmed().await;
}

#[tokio::test]
async fn wrong_data_never_replaces_a_stored_blob() {
    let scene = Scene::new(Daemon::ROOMY).await;
    let wrong = Blob { data: noise(KIB), ..scene.kept.clone() };
    // These may succeed, since a blob that is present need not be read again.
    let _ = scene.client.update_one(item(&wrong)).await;
    let _ = scene.client.write(finished(&wrong.upload_name(), 0, &wrong.data)).await;
    scene.daemon.http().put(&wrong.cas_path(), &wrong.data).await;
    scene.assert_unharmed().await;
}

#[tokio::test]
async fn broken_zstd() {
    let scene = Scene::new(Daemon::ROOMY).await;
    let client = &scene.client;
    let blob = Blob::compressible(300 * KIB);
    let frame = blob.zstd();
    let mut checksummed = zstd::bulk::Compressor::new(1).unwrap();
    checksummed.include_checksum(true).unwrap();
    let checksummed = checksummed.compress(&blob.data).unwrap();
    for (fault, data) in [
        ("not zstd", blob.data.clone()),
        ("nothing", vec![]),
        ("cut short", frame[..frame.len() - 1].to_vec()),
        ("all the data but no end of frame", checksummed[..checksummed.len() - 2].to_vec()),
        ("junk after the frame", [&frame[..], b"junk and more junk"].concat()),
        ("far more than announced", compress(&vec![0; 64 * MIB])),
    ] {
        let streamed = client.write(finished(&blob.zstd_upload_name(), 0, &data)).await;
        assert_eq!(code_of(streamed), Code::InvalidArgument, "{fault}");
        let reply = scene.daemon.http().with("content-encoding", "zstd").put(&blob.cas_path(), &data).await;
        assert_eq!(reply.status, 400, "{fault}");
        assert_eq!(
            code_of(client.update_one(UpdateItem { data, ..zstd_item(&blob) }).await),
            Code::InvalidArgument,
            "{fault}"
        );
        assert!(!client.has(&blob).await, "{fault}");
    }
    scene.assert_unharmed().await;
}

#[tokio::test]
async fn a_bad_item_fails_alone() {
    let scene = Scene::new(Daemon::ROOMY).await;
    let other = Blob::new("contents");
    let mut bad: Vec<_> =
        malformed_digests().into_iter().map(|digest| UpdateItem { digest: Some(digest), ..item(&other) }).collect();
    bad.push(UpdateItem { digest: None, ..item(&other) });
    bad.push(UpdateItem { data: b"CONTENTS".into(), ..item(&other) });
    bad.push(UpdateItem { compressor: re::compressor::Value::Deflate as i32, ..item(&other) });
    bad.push(UpdateItem { compressor: 99, ..item(&other) });
    for bad in bad {
        let good = Blob::random(10);
        let outcomes = scene.client.batch_update(vec![bad.clone(), item(&good)]).await.unwrap();
        assert_eq!(outcomes.into_iter().map(code_of).collect::<Vec<_>>(), [Code::InvalidArgument, Code::Ok], "{bad:?}");
        scene.client.assert_serves(&good).await;
    }
    for bad in malformed_digests() {
        let items = scene.client.batch_read(vec![bad.clone(), scene.kept.digest.clone()], &[]).await.unwrap();
        assert_eq!(item_code(&items[0].status), Code::InvalidArgument, "{bad:?}");
        assert_same(&item_data(&items[1]), &scene.kept.data);
    }
}

#[tokio::test]
async fn a_malformed_digest() {
    let scene = Scene::new(Daemon::ROOMY).await;
    let client = &scene.client;
    for digest in malformed_digests() {
        let blob = Blob { digest, ..Blob::new("") };
        let codes = [
            code_of(client.find_missing(digests([&blob])).await),
            code_of(client.get_result(&blob).await),
            code_of(client.put_result(&blob, &result_with([])).await),
            code_of(client.get_tree(&blob, 0, "").await),
            code_of(client.split(&blob).await),
            code_of(client.splice(&blob, digests([&scene.kept])).await),
            code_of(client.splice(&Blob::random(8), digests([&blob])).await),
        ];
        assert_eq!(codes, [Code::InvalidArgument; 7], "{:?}", blob.digest);
    }
    scene.assert_unharmed().await;
}

#[tokio::test]
async fn a_malformed_resource_name() {
    let scene = Scene::new(Daemon::ROOMY).await;
    let client = &scene.client;
    let (hash, id) = (&scene.kept.digest.hash, scene.kept.id());
    let mut names = vec![
        String::new(),
        "blobs".into(),
        id.clone(),
        format!("blobs/{hash}"),
        format!("blobs/{hash}/"),
        format!("blobs/{hash}/ten"),
        format!("blobs/{hash}/99999999999999999999"),
        format!("blobs/whirlpool/{id}"),
        format!("blobs/gitsha1/{id}"),
        format!("compressed-blobs/{id}"),
        format!("compressed-blobs/identity/{id}"),
        format!("compressed-blobs/deflate/{id}"),
    ];
    names.extend(malformed_digests().iter().map(|digest| format!("blobs/{}/{}", digest.hash, digest.size_bytes)));
    for name in &names {
        let upload = upload_name(name);
        let codes = [
            code_of(client.read(name).await),
            code_of(client.write(finished(&upload, 0, &scene.kept.data)).await),
            code_of(client.query(&upload).await),
        ];
        assert_eq!(codes, [Code::InvalidArgument; 3], "{name}");
    }
    for name in [scene.kept.name(), format!("uploads/blobs/{id}")] {
        assert_eq!(code_of(client.write(finished(&name, 0, &scene.kept.data)).await), Code::InvalidArgument, "{name}");
    }
    assert_contains(&assert_refused(client.read("what/is/this").await, Code::InvalidArgument), "what/is/this");
    scene.assert_unharmed().await;
}

#[tokio::test]
async fn a_very_long_name_is_not_echoed_whole() {
    // The message travels in a header, and clients drop the call or the connection over a large one.
    let scene = Scene::new(Daemon::ROOMY).await;
    let long = "é".repeat(100 * KIB);
    let blob = Blob { digest: re::Digest { hash: long.clone(), size_bytes: 1 }, ..Blob::new("") };
    assert_refused(scene.client.read(&long).await, Code::InvalidArgument);
    assert_refused(scene.client.read(&blob.name()).await, Code::InvalidArgument);
    assert_refused(scene.client.find_missing(digests([&blob])).await, Code::InvalidArgument);
    scene.assert_unharmed().await;
}

#[tokio::test]
async fn a_blob_over_the_advertised_size() {
    let scene = Scene::new(4 * MIB).await;
    let client = &scene.client;
    let limit = client.cache_capabilities().await.max_cas_blob_size_bytes as usize;
    let blob = Blob::random(limit + 1);
    for outcome in [
        client.start_write(unfinished(&blob.upload_name(), 0, b"")).reply().await.map(drop),
        client.start_write(unfinished(&blob.zstd_upload_name(), 0, b"")).reply().await.map(drop),
        client.update_one(item(&blob)).await,
    ] {
        assert_contains(&assert_refused(outcome, Code::InvalidArgument), "max_size");
    }
    let huge = upload_name(&format!("blobs/{}/{}", blob.digest.hash, i64::MAX));
    assert_refused(client.write(unfinished(&huge, 0, b"x")).await, Code::InvalidArgument);
    for path in [&blob.cas_path(), "/kv/key"] {
        // Announced and not sent, so that the reply does not race with the body.
        let head = format!("PUT {path} HTTP/1.1\r\nhost: x\r\ncontent-length: {}\r\n\r\n", limit + 1);
        let reply = scene.daemon.http().raw(head.as_bytes()).await;
        assert_contains(&reply, "HTTP/1.1 413");
        assert_contains(&reply, "max_size");
        // Here the size shows only while the body is unpacked.
        let zeros = compress(&vec![0; limit + 1]);
        scene.daemon.http().with("content-encoding", "zstd").put(path, &zeros).await.refused(413);
    }
    scene.assert_unharmed().await;
}

#[tokio::test]
async fn a_message_over_16_mib() {
    let scene = Scene::new(Daemon::ROOMY).await;
    let client = &scene.client;
    let blob = Blob::new(vec![7; 16 * MIB + 1]);
    assert_refused(client.batch_update(vec![item(&blob)]).await, Code::InvalidArgument);
    let request = WriteRequest {
        resource_name: blob.upload_name(),
        write_offset: 0,
        finish_write: true,
        data: blob.data.clone(),
    };
    assert_refused(client.write(vec![request]).await, Code::ResourceExhausted);
    let result = re::ActionResult { stdout_raw: blob.data, ..Default::default() };
    assert_refused(client.put_result(&scene.kept, &result).await, Code::ResourceExhausted);
    scene.assert_unharmed().await;
}

#[tokio::test]
async fn batch_sizes_whose_sum_overflows() {
    let scene = Scene::new(Daemon::ROOMY).await;
    let huge = re::Digest { size_bytes: i64::MAX, ..scene.kept.digest.clone() };
    let two = re::Digest { size_bytes: 2, ..huge.clone() };
    assert_refused(scene.client.batch_read(vec![huge.clone(), huge.clone(), two], &[]).await, Code::InvalidArgument);
    let upload = UpdateItem { digest: Some(huge), ..zstd_item(&scene.kept) };
    assert_refused(scene.client.update_one(upload).await, Code::InvalidArgument);
    scene.assert_unharmed().await;
}

#[tokio::test]
async fn an_unknown_method_or_an_undecodable_message() {
    let scene = Scene::new(Daemon::ROOMY).await;
    let call = async |path: &str| {
        // Field 1 of every request is a string, which this is not.
        let message = vec![0xff_u8; 4];
        let mut grpc = tonic::client::Grpc::new(scene.client.channel.clone());
        grpc.ready().await.unwrap();
        let codec = tonic_prost::ProstCodec::<_, ()>::default();
        code_of(grpc.unary(tonic::Request::new(message), path.parse().unwrap(), codec).await)
    };
    assert_eq!(call("/no.such.Service/Method").await, Code::Unimplemented);
    assert_eq!(call("/google.bytestream.ByteStream/Erase").await, Code::Unimplemented);
    for path in ["/google.bytestream.ByteStream/Write", "/build.bazel.remote.execution.v2.ActionCache/GetActionResult"]
    {
        // gRPC names INTERNAL for this, and many servers say INVALID_ARGUMENT.
        let code = call(path).await;
        assert!(matches!(code, Code::Internal | Code::InvalidArgument), "{code:?}");
    }
    scene.assert_unharmed().await;
}

#[tokio::test]
async fn a_client_that_speaks_another_protocol() {
    let scene = Scene::new(Daemon::ROOMY).await;
    let tls_hello = [&b"\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03"[..], &noise(500)].concat();
    let broken_http2 = [&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &noise(500)].concat();
    for bytes in [&tls_hello[..], &broken_http2, b"PRI * HT", b""] {
        assert!(!scene.daemon.http().raw(bytes).await.contains("200 OK"));
    }
    scene.assert_unharmed().await;
}

#[tokio::test]
async fn a_writer_that_vanishes() {
    let scene = Scene::new(Daemon::ROOMY).await;
    let client = &scene.client;
    let blob = Blob::random(9 * MIB);
    let name = blob.upload_name();
    let doomed = scene.daemon.client().await;
    let write = doomed.start_write(unfinished(&name, 0, &blob.data[..MIB]));
    eventually("the first part", async || client.query(&name).await.unwrap() == (MIB as i64, false)).await;
    doomed.vanish();
    write.reply().await.unwrap_err();
    assert!(!client.has(&blob).await);

    assert_eq!(client.query(&name).await.unwrap(), (MIB as i64, false));
    assert_eq!(client.write(finished(&name, MIB as i64, &blob.data[MIB..])).await.unwrap(), blob.size());
    client.assert_serves(&blob).await;
    scene.assert_unharmed().await;
}

#[tokio::test]
async fn a_writer_that_comes_back_before_its_old_stream_is_known_to_be_dead() {
    let scene = Scene::new(Daemon::ROOMY).await;
    let blob = Blob::random(2 * MIB);
    let name = blob.upload_name();
    let _silent = scene.daemon.client().await.start_write(unfinished(&name, 0, &blob.data[..MIB]));
    eventually("the first part", async || scene.client.query(&name).await.unwrap().0 == MIB as i64).await;
    assert_eq!(scene.client.write(finished(&name, MIB as i64, &blob.data[MIB..])).await.unwrap(), blob.size());
    scene.client.assert_serves(&blob).await;
}

#[tokio::test]
async fn an_http_writer_that_vanishes() {
    let scene = Scene::new(Daemon::ROOMY).await;
    let http = scene.daemon.http();
    http.put("/kv/key", b"old").await.success();
    let part = Blob::new("only a part");
    for path in ["/kv/key", &part.cas_path()] {
        for framing in
            ["content-length: 100\r\n\r\nonly a part", "transfer-encoding: chunked\r\n\r\nb\r\nonly a part\r\n"]
        {
            let reply = http.raw(format!("PUT {path} HTTP/1.1\r\nhost: x\r\n{framing}").as_bytes()).await;
            assert!(!reply.starts_with("HTTP/1.1 2"), "{reply}");
        }
    }
    assert_eq!(http.get("/kv/key").await.success(), b"old");
    assert!(!scene.client.has(&part).await);
}

#[tokio::test]
async fn a_reader_that_vanishes() {
    let scene = Scene::new(Daemon::ROOMY).await;
    let blob = Blob::random(9 * MIB);
    scene.client.put(&blob).await;
    for name in [blob.name(), blob.zstd_name()] {
        let doomed = scene.daemon.client().await;
        let mut stream = doomed.start_read(&name, 0, 0).await.unwrap();
        stream.message().await.unwrap().unwrap();
        doomed.vanish();
    }
    scene.client.assert_serves(&blob).await;
    scene.assert_unharmed().await;
}

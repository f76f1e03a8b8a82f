use crate::support::disk;
use crate::support::*;
use futures_util::future::join_all;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

#[tokio::test]
async fn blob_evicted_just_after_it_was_promised() {
    let daemon = Daemon::with_max_size(8 * MIB).await;
    let client = daemon.client().await;
    let [action, present, forgotten] = std::array::from_fn(|_| Blob::random(KIB));
    let (result, outputs) = result_naming_everything();
    client.put_all(outputs.iter().map(|(_, blob)| blob).chain([&present, &forgotten])).await;
    client.put_result(&action, &result).await.unwrap();
    for _ in 0..6 {
        assert!(client.has(&present).await);
        client.get_result(&action).await.unwrap();
        client.fill(4 * MIB).await;
    }
    assert!(!client.has(&forgotten).await);
    client.assert_serves(&present).await;
    for (role, blob) in &outputs {
        assert!(client.has(blob).await, "the {role} was evicted");
    }
}

#[tokio::test]
async fn hit_naming_a_lost_blob_fails_every_retry() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    for lost in 0..result_naming_everything().1.len() {
        let (action, (result, mut blobs)) = (Blob::random(10), result_naming_everything());
        let (role, lost) = blobs.remove(lost);
        client.put_all(blobs.iter().map(|(_, blob)| blob)).await;
        client.put_result(&action, &result).await.unwrap();
        assert_eq!(code_of(client.get_result(&action).await), Code::NotFound, "without the {role}");
        assert_eq!(daemon.http().get(&action.ac_path()).await.status, 404, "without the {role}");
        assert_eq!(daemon.http().head(&action.ac_path()).await.status, 404, "without the {role}");
        client.put(&lost).await;
        assert_eq!(client.get_result(&action).await.unwrap(), result);
    }
}

#[tokio::test]
async fn hit_naming_a_lost_blob_after_eviction() {
    let daemon = Daemon::with_max_size(8 * MIB).await;
    let client = daemon.client().await;
    let (action, output) = (Blob::random(10), Blob::random(KIB));
    client.put(&output).await;
    client.fill(16 * MIB).await;
    client.put_result(&action, &result_with([&output])).await.unwrap();
    assert_refused(client.get_result(&action).await, Code::NotFound);
}

#[tokio::test]
async fn partial_or_empty_blobs_after_a_crash() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let blobs = SMALL_AND_LARGE.map(Blob::random);
    let mut writes = Vec::new();
    for blob in &blobs {
        let name = blob.upload_name();
        writes.push(client.start_write(unfinished(&name, 0, &blob.data[..blob.data.len() - 1])));
        eventually("most of the blob", async || client.query(&name).await.unwrap().0 > blob.size() / 2).await;
        assert!(!client.has(blob).await);
    }

    let daemon = daemon.kill().await.start(Daemon::ROOMY).await;
    let client = daemon.client().await;
    for blob in &blobs {
        assert!(!client.has(blob).await);
        assert_refused(client.read(&blob.name()).await, Code::NotFound);
    }
    eventually("the remains to be removed", async || disk::usage(&daemon.home) < MIB).await;
    for blob in &blobs {
        client.put(blob).await;
        client.assert_serves(blob).await;
    }
}

/// How soon the answer comes is a matter for the benchmarks. Here it must be right.
#[tokio::test]
async fn minutes_of_start_up_on_a_large_cache() {
    let mut daemon = Daemon::start().await;
    let blobs = Blob::many(20_000, 16);
    for batch in blobs.chunks(5000) {
        daemon.client().await.put_all(batch).await;
    }
    let sample = digests(blobs.iter().rev().step_by(100));
    for crash in [true, false] {
        let home = if crash { daemon.kill().await } else { daemon.stop().await };
        daemon = home.start(Daemon::ROOMY).await;
        assert_eq!(daemon.client().await.find_missing(sample.clone()).await.unwrap(), []);
        assert_eq!(daemon.count("entries").await, 20_000);
    }
}

#[tokio::test]
async fn disk_use_beyond_the_limit() {
    const MAX_SIZE: usize = 16 * MIB;
    let daemon = Daemon::with_max_size(MAX_SIZE).await;
    let client = daemon.client().await;
    let (writing, done) = mpsc::channel::<()>();
    let home = daemon.home.clone();
    let watcher = std::thread::spawn(move || {
        let mut peak = 0;
        while done.recv_timeout(Duration::from_millis(1)) == Err(RecvTimeoutError::Timeout) {
            peak = peak.max(disk::usage(&home));
        }
        peak
    });

    let streams = [(40, 300 * KIB), (10, MIB + 1), (6, 3 * MIB)].map(async |(count, size)| {
        for _ in 0..count {
            client.put(&Blob::random(size)).await;
        }
    });
    let tiny = async {
        for _ in 0..10 {
            client.put_all(&Blob::many(500, 20)).await;
        }
    };
    let unannounced = async {
        for i in 0..5 {
            daemon
                .http()
                .with("transfer-encoding", "chunked")
                .put(&format!("/kv/{i}"), &noise(2 * MIB))
                .await
                .success();
        }
    };
    tokio::join!(join_all(streams), tiny, unannounced, client.fill(MAX_SIZE));
    drop(writing);

    let peak = watcher.join().unwrap();
    assert!((MAX_SIZE / 2..=MAX_SIZE).contains(&peak), "{peak} bytes were on disk");
    eventually("the reported size to cover the files", async || {
        (disk::usage(&daemon.home)..=MAX_SIZE).contains(&(daemon.count("size_bytes").await as usize))
    })
    .await;
}

/// Over the memory budget, callers like those of a stalled crowd may have to wait. Lookups and small calls may not.
async fn assert_responsive_and_bounded(daemon: &Daemon) {
    let client = daemon.client().await;
    let [action, streamed, batched] = std::array::from_fn(|_| Blob::compressible(KIB));
    client.put_zstd(&streamed).await;
    client.put_all([&batched]).await;
    client.put_result(&action, &result_with([&streamed, &batched])).await.unwrap();
    client.get_result(&action).await.unwrap();
    client.assert_serves(&streamed).await;
    assert_same(&daemon.http().get(&batched.cas_path()).await.success(), &batched.data);
    let memory = daemon.memory();
    assert!(memory < 300 * MIB, "the daemon holds {} MiB", memory / MIB);
}

async fn assert_large_transfers_work(daemon: &Daemon, large: &Blob) {
    let (client, new) = (daemon.client().await, Blob::compressible(2 * MIB));
    client.put_zstd(&new).await;
    client.assert_serves(&new).await;
    client.assert_serves(large).await;
    assert_same(&decompress(&client.read(&large.zstd_name()).await.unwrap()), &large.data);
}

/// Ten connections whose readers take a few KiB and no more.
async fn stingy_clients(daemon: &Daemon) -> Vec<Client> {
    join_all((0..10).map(|_| Client::connect_with(daemon.address(), |to| to.initial_stream_window_size(4096)))).await
}

#[tokio::test]
async fn memory_grows_with_client_count_readers() {
    let (daemon, large) = (Daemon::start().await, Blob::compressible(5 * MIB));
    daemon.client().await.put(&large).await;
    for name in [large.name(), large.zstd_name()] {
        let mut stalled = Vec::new();
        for client in stingy_clients(&daemon).await {
            stalled.extend(
                join_all((0..100).map(|_| client.start_read(&name, 0, 0))).await.into_iter().map(Result::unwrap),
            );
        }
        assert_responsive_and_bounded(&daemon).await;
        assert_large_transfers_work(&daemon, &large).await;
        let (data, outcome) = drain(stalled.pop().unwrap()).await;
        outcome.unwrap();
        assert_same(&if name == large.name() { data } else { decompress(&data) }, &large.data);
    }
}

#[tokio::test]
async fn memory_grows_with_client_count_readers_that_need_a_decompressor() {
    let (daemon, large) = (Daemon::start().await, Blob::compressible(5 * MIB));
    daemon.client().await.put_zstd(&large).await;
    let clients = stingy_clients(&daemon).await;
    let mut reads = Vec::new();
    for client in &clients {
        for _ in 0..99 {
            let (client, name) = (client.clone(), large.name());
            reads.push(tokio::spawn(async move { client.start_read(&name, 0, 0).await }));
        }
        // The calls of one connection arrive in order, so this follows the reads.
        tokio::task::yield_now().await;
        client.capabilities().await;
    }
    eventually("a read to start", async || reads.iter().any(|read| read.is_finished())).await;
    assert_responsive_and_bounded(&daemon).await;
    clients.into_iter().for_each(Client::vanish);
    assert_large_transfers_work(&daemon, &large).await;
}

#[tokio::test]
async fn readers_that_stall_give_up_their_decompressors_and_still_get_their_data() {
    let (daemon, large) = (Daemon::start().await, Blob::compressible(5 * MIB));
    daemon.client().await.put_zstd(&large).await;
    let client = Client::connect_with(daemon.address(), |to| to.initial_stream_window_size(4096)).await;
    let stalled = join_all((0..50).map(|_| async { client.start_read(&large.name(), 0, 0).await.unwrap() })).await;
    assert_large_transfers_work(&daemon, &large).await;
    for (data, outcome) in join_all(stalled.into_iter().take(3).map(drain)).await {
        outcome.unwrap();
        assert_same(&data, &large.data);
    }
}

#[tokio::test]
async fn memory_grows_with_client_count_writers() {
    let (daemon, large) = (Daemon::with_max_size(4096 * MIB).await, Blob::compressible(5 * MIB));
    let (frame, first) = (large.zstd(), large.upload_name());
    let clients = join_all((0..5).map(|_| daemon.client())).await;
    let mut stalled = vec![clients[0].start_write(unfinished(&first, 0, &large.data[..MIB]))];
    for client in &clients {
        for _ in 0..40 {
            stalled.push(client.start_write(unfinished(&large.upload_name(), 0, &large.data[..4 * KIB])));
            stalled.push(client.start_write(unfinished(&large.zstd_upload_name(), 0, &frame[..4 * KIB])));
        }
        tokio::task::yield_now().await;
        client.await_progress(&first).await;
    }
    assert_responsive_and_bounded(&daemon).await;
    daemon.client().await.put(&large).await;
    assert_large_transfers_work(&daemon, &large).await;
}

#[tokio::test]
async fn one_bad_result_poisons_everyone() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let [action, bad, good] = std::array::from_fn(|_| Blob::random(10));
    client.put_all([&bad, &good]).await;
    for output in [&bad, &good] {
        client.put_result(&action, &result_with([output])).await.unwrap();
        assert_eq!(client.get_result(&action).await.unwrap(), result_with([output]));
    }
    let daemon = daemon.kill().await.start(Daemon::ROOMY).await;
    assert_eq!(daemon.client().await.get_result(&action).await.unwrap(), result_with([&good]));
}

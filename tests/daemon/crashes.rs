//! What is acknowledged survives kill -9, and what is damaged is dropped and never served.

use crate::support::disk::{self, Place};
use crate::support::*;
use futures_util::future::join_all;
use std::cell::RefCell;
use std::os::unix::fs::FileExt;

#[tokio::test]
async fn all_that_was_acknowledged_survives_kill_9_under_load() {
    let mut daemon = Daemon::start().await;
    let acknowledged = RefCell::new(Vec::new());
    for round in 1..=3 {
        let client = daemon.client().await;
        let writer = async |size| {
            loop {
                let (action, blob) = (Blob::random(10), Blob::random(size));
                let stored = client.write(finished(&blob.upload_name(), 0, &blob.data)).await.is_ok();
                if !stored || client.put_result(&action, &result_with([&blob])).await.is_err() {
                    break;
                }
                acknowledged.borrow_mut().push((action, blob));
            }
        };
        let killer = async {
            eventually("some uploads", async || acknowledged.borrow().len() >= round * 50).await;
            daemon.kill().await
        };
        let (_, home) = tokio::join!(join_all([10, KIB, 20 * KIB, 200 * KIB, 2 * MIB].map(&writer)), killer);

        daemon = home.start(Daemon::ROOMY).await;
        let (client, expected) = (daemon.client().await, acknowledged.borrow().clone());
        for (action, blob) in &expected {
            assert_eq!(client.get_result(action).await.unwrap(), result_with([blob]));
            client.assert_serves(blob).await;
        }
    }
}

#[tokio::test]
async fn replacements_and_deletions_survive_kill_9() {
    let daemon = Daemon::start().await;
    let http = daemon.http();
    let [small, large] = SMALL_AND_LARGE.map(noise);
    let histories = [("/kv/grew", &small, &large), ("/kv/shrank", &large, &small)];
    for (path, first, second) in histories {
        http.put(path, first).await.success();
        http.put(path, second).await.success();
        http.put(&format!("{path}-gone"), first).await.success();
        http.send("DELETE", &format!("{path}-gone"), b"").await.success();
    }
    let daemon = daemon.kill().await.start(Daemon::ROOMY).await;
    for (path, _, second) in histories {
        assert_same(&daemon.http().get(path).await.success(), second);
        assert_eq!(daemon.http().get(&format!("{path}-gone")).await.status, 404);
    }
}

#[tokio::test]
async fn a_torn_tail_costs_only_the_last_record() {
    let tears: [fn(Place); 4] = [
        |place| place.cut(-3),
        |place| place.cut(0),
        |place| place.cut(999),
        // After a power cut a file may have its length but not its contents.
        |place| place.file.write_all_at(&[0; 5000], place.offset + 500).unwrap(),
    ];
    for tear in tears {
        let daemon = Daemon::start().await;
        let client = daemon.client().await;
        let (earlier, last, later) = (Blob::many(5, 1000), Blob::random(1000), Blob::random(1000));
        client.put_all(&earlier).await;
        client.put(&last).await;
        let home = daemon.kill().await;
        tear(Place::of(&home, &last.data));

        let daemon = home.start(Daemon::ROOMY).await;
        let client = daemon.client().await;
        assert!(!client.has(&last).await);
        client.put_all([&later, &last]).await;

        // What was written after the tear must be found again too.
        let daemon = daemon.kill().await.start(Daemon::ROOMY).await;
        let client = daemon.client().await;
        for blob in earlier.iter().chain([&later, &last]) {
            client.assert_serves(blob).await;
        }
    }
}

#[tokio::test]
async fn a_flipped_byte_is_never_served_and_the_blob_can_be_uploaded_again() {
    for size in SMALL_AND_LARGE {
        for restart in [false, true] {
            let mut daemon = Daemon::start().await;
            let (action, blob) = (Blob::random(10), Blob::random(size));
            let client = daemon.client().await;
            client.put(&blob).await;
            client.put_result(&action, &result_with([&blob])).await.unwrap();
            Place::of(&daemon.home, &blob.data).flip(size as i64 / 2);
            if restart {
                daemon = daemon.stop().await.start(Daemon::ROOMY).await;
            }

            let client = daemon.client().await;
            let (delivered, outcome) = match client.start_read(&blob.name(), 0, 0).await {
                Ok(stream) => drain(stream).await,
                Err(status) => (vec![], Err(status)),
            };
            assert!(matches!(code_of(outcome), Code::NotFound | Code::DataLoss), "{size} bytes");
            assert!(blob.data.starts_with(&delivered), "the damaged byte of {size} was sent");
            assert!(!client.has(&blob).await);
            assert_refused(client.get_result(&action).await, Code::NotFound);
            assert!(restart || daemon.count("damaged_entries").await == 1);

            client.put(&blob).await;
            let daemon = daemon.kill().await.start(Daemon::ROOMY).await;
            daemon.client().await.assert_serves(&blob).await;
        }
    }
}

#[tokio::test]
async fn no_way_of_reading_lets_damage_through() {
    let daemon = Daemon::start().await;
    let (client, http) = (daemon.client().await, daemon.http());
    let damaged = async |size| {
        let blob = Blob::random(size);
        client.put(&blob).await;
        Place::of(&daemon.home, &blob.data).flip(100);
        blob
    };
    for size in [KIB, 3 * MIB] {
        let items = client.batch_read(digests([&damaged(size).await]), &[]).await.unwrap();
        assert!(item_code(&items[0].status) != Code::Ok && items[0].data.is_empty());
        assert!(client.read_range(&damaged(size).await.name(), 50, 100).await.is_err(), "a range of {size}");
        assert!(client.read(&damaged(size).await.zstd_name()).await.is_err(), "zstd of {size}");
        assert!(client.split(&damaged(size).await).await.is_err(), "a split of {size}");
        let reply = http.try_send("GET", &damaged(size).await.cas_path(), b"").await;
        assert!(!reply.is_ok_and(|reply| reply.status == 200), "HTTP of {size}");
    }
    let action = Blob::random(10);
    client.put_result(&action, &result_with([&damaged(KIB).await])).await.unwrap();
    assert_refused(client.get_result_inlining(&action, &["out/0"]).await, Code::NotFound);
}

#[tokio::test]
async fn damaged_results_and_values_are_misses() {
    let daemon = Daemon::start().await;
    let (action, value) = (Blob::random(10), noise(100));
    let mut result = result_with([]);
    result.execution_metadata.as_mut().unwrap().worker = "a worker with a recognisable name".into();
    daemon.client().await.put_result(&action, &result).await.unwrap();
    daemon.http().put("/kv/key", &value).await.success();
    Place::of(&daemon.home, b"a worker with a recognisable name").flip(3);
    Place::of(&daemon.home, &value).flip(3);
    assert_refused(daemon.client().await.get_result(&action).await, Code::NotFound);
    assert_eq!(daemon.http().get("/kv/key").await.status, 404);
}

#[tokio::test]
async fn damage_to_one_record_spares_its_neighbours() {
    // In the contents, and in whatever the store puts before them.
    for distance in [10, -1, -10, -30] {
        let daemon = Daemon::start().await;
        let mut blobs = Blob::many(5, 1000);
        daemon.client().await.put_all(&blobs).await;
        let home = daemon.kill().await;
        let victim = blobs.remove(2);
        Place::of(&home, &victim.data).flip(distance);

        let daemon = home.start(Daemon::ROOMY).await;
        let client = daemon.client().await;
        assert!(!client.read(&victim.name()).await.is_ok_and(|data| data != victim.data));
        assert_eq!(client.find_missing(digests(&blobs)).await.unwrap(), [], "damage at {distance}");
        for blob in &blobs {
            client.assert_serves(blob).await;
        }
    }
}

#[tokio::test]
async fn a_large_blob_whose_file_is_cut_short_is_missing() {
    let daemon = Daemon::start().await;
    let blob = Blob::random(9 * MIB);
    daemon.client().await.put(&blob).await;
    let home = daemon.kill().await;
    Place::of(&home, &blob.data).cut(MIB as i64);
    let daemon = home.start(Daemon::ROOMY).await;
    let client = daemon.client().await;
    assert!(!client.has(&blob).await);
    client.put(&blob).await;
    client.assert_serves(&blob).await;
}

#[tokio::test]
async fn a_cache_of_empty_junk_or_deleted_files_starts_as_an_empty_one() {
    let ruins: [fn(&std::path::Path, usize) -> std::io::Result<()>; 3] = [
        |path, _| std::fs::write(path, b""),
        |path, size| std::fs::write(path, noise(size)),
        |path, _| std::fs::remove_file(path),
    ];
    for ruin in ruins {
        let daemon = Daemon::start().await;
        let blobs = SMALL_AND_LARGE.map(Blob::random);
        for blob in &blobs {
            daemon.client().await.put(blob).await;
        }
        let home = daemon.stop().await;
        for (path, metadata) in disk::files(&home.data_dir().join("cache")) {
            ruin(&path, metadata.len() as usize).unwrap();
        }
        let daemon = home.start(Daemon::ROOMY).await;
        let client = daemon.client().await;
        for blob in &blobs {
            assert_refused(client.read(&blob.name()).await, Code::NotFound);
            client.put(blob).await;
            client.assert_serves(blob).await;
        }
    }
}

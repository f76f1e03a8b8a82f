//! A disk that fills up long before the cache reaches `max_size`.

use crate::support::*;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::PathBuf;

/// Mounts a small file system on the data folder, seen only by the daemon.
const ON_A_SMALL_DISK: [&str; 6] =
    ["unshare", "-rm", "sh", "-c", "mkdir -p data && mount -t tmpfs -o size=32m tmpfs data && exec \"$@\"", "sh"];

pub async fn start() -> Option<Daemon> {
    let home = Home::new();
    if !wrapper_works(&home, &ON_A_SMALL_DISK).await {
        skipped("`unshare -rm` cannot mount a tmpfs here");
        return None;
    }
    Some(home.spawn(home.serve_under(&ON_A_SMALL_DISK).args(["--max-size", "1GiB"])).await)
}

/// The data folder on the small disk, which is reached through the daemon's own mounts.
pub fn data_dir(daemon: &Daemon) -> PathBuf {
    format!("/proc/{}/root{}", daemon.process.pid(), daemon.home.data_dir().display()).into()
}

/// Takes all free space with a file, whose path is returned.
pub fn fill_disk(daemon: &Daemon) -> PathBuf {
    let path = data_dir(daemon).join("ballast");
    let outcome = io::copy(&mut io::repeat(0).take(33 << 20), &mut File::create(&path).unwrap());
    assert_eq!(outcome.unwrap_err().kind(), io::ErrorKind::StorageFull);
    path
}

/// The daemon may take a moment to notice that space was freed.
async fn put_once_there_is_room(client: &Client, blob: &Blob) {
    let upload = async || client.write(finished(&blob.upload_name(), 0, &blob.data)).await.is_ok();
    eventually("writes to work again", upload).await;
    client.assert_serves(blob).await;
}

#[tokio::test]
async fn writes_are_refused_nothing_is_lost_and_writes_resume() {
    let Some(daemon) = start().await else { return };
    let (client, http) = (daemon.client().await, daemon.http());
    let (action, old) = (Blob::random(10), SMALL_AND_LARGE.map(Blob::random));
    for blob in &old {
        client.put(blob).await;
    }
    client.put_result(&action, &result_with(&old)).await.unwrap();
    http.put("/kv/key", b"old").await.success();
    let assert_nothing_lost = async || {
        assert_eq!(client.get_result(&action).await.unwrap(), result_with(&old));
        assert_eq!(http.get("/kv/key").await.success(), b"old");
        for blob in &old {
            client.assert_serves(blob).await;
        }
    };

    let ballast = fill_disk(&daemon);
    // Each is larger than what may be left of a block that the cache already has.
    let (small, large) = (Blob::random(60 * KIB), Blob::random(9 * MIB));
    let mut big_result = result_with([]);
    big_result.execution_metadata.as_mut().unwrap().worker = const_hex::encode(noise(60 * KIB));
    let doubled = Blob::new(old[0].data.repeat(20));
    for outcome in [
        client.update_one(item(&small)).await,
        client.write(finished(&small.upload_name(), 0, &small.data)).await.map(drop),
        client.write(finished(&large.upload_name(), 0, &large.data)).await.map(drop),
        client.write(finished(&large.zstd_upload_name(), 0, &large.zstd())).await.map(drop),
        client.put_result(&action, &big_result).await.map(drop),
        client.splice(&doubled, digests([&old[0]; 20])).await.map(drop),
        client.split(&old[1]).await.map(drop),
    ] {
        let message = assert_refused(outcome, Code::ResourceExhausted);
        assert!(message.contains("disk") || message.contains("space"), "{message}");
    }
    http.put(&small.cas_path(), &small.data).await.refused(507);
    http.put("/kv/key", &small.data).await.refused(507);
    assert!(!client.has(&small).await && !client.has(&large).await);
    assert_nothing_lost().await;

    fs::remove_file(ballast).unwrap();
    for blob in [&small, &large] {
        put_once_there_is_room(&client, blob).await;
    }
    assert_nothing_lost().await;
}

#[tokio::test]
async fn a_failed_upload_gives_its_space_back() {
    let Some(daemon) = start().await else { return };
    let client = daemon.client().await;
    let (too_large, fitting) = (Blob::new(vec![1; 33 * MIB]), Blob::new(vec![2; 16 * MIB]));
    assert_refused(client.write(finished(&too_large.upload_name(), 0, &too_large.data)).await, Code::ResourceExhausted);
    put_once_there_is_room(&client, &fitting).await;
}

#[tokio::test]
async fn status_warns_of_a_full_disk() {
    let Some(daemon) = start().await else { return };
    fill_disk(&daemon);
    let (client, blob) = (daemon.client().await, Blob::random(60 * KIB));
    eventually("a warning", async || {
        assert_refused(client.update_one(item(&blob)).await, Code::ResourceExhausted);
        daemon.status().await["warnings"].to_string().contains("disk")
    })
    .await;
}

#[tokio::test]
async fn the_daemon_stops_cleanly_on_a_full_disk() {
    let Some(daemon) = start().await else { return };
    let (client, blob) = (daemon.client().await, Blob::random(KIB));
    client.put(&blob).await;
    fill_disk(&daemon);
    assert!(client.has(&blob).await);
    daemon.stop().await;
}

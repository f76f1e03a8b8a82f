//! The time of day steps under a running daemon, through libfaketime.

use crate::history::fixtures::*;
use crate::queue::fixtures::{Queue, held, number, open};
use std::fs;
use std::path::PathBuf;

const HOUR: i64 = 3600;
const YEAR: i64 = 365 * 24 * HOUR;

fn library() -> Option<PathBuf> {
    let folders = fs::read_dir("/usr/lib").into_iter().flatten().flatten();
    let found = folders.map(|folder| folder.path().join("faketime/libfaketimeMT.so.1")).find(|path| path.exists());
    if found.is_none() {
        skipped("libfaketime is not installed");
    }
    found
}

/// Puts the daemon's clock this many seconds ahead of the true time.
fn set_clock(home: &Home, offset: i64) {
    fs::rename(home.write("offset.new", format!("{offset:+}\n")), home.path("offset")).unwrap();
}

async fn start(home: &Home) -> Option<Daemon> {
    let mut command = home.serve();
    command.arg("--config").arg(home.write("settings.toml", open(""))).env("LD_PRELOAD", library()?);
    command.env("FAKETIME_TIMESTAMP_FILE", home.path("offset")).env("FAKETIME_NO_CACHE", "1");
    Some(home.spawn(command.env("FAKETIME_DONT_FAKE_MONOTONIC", "1")).await)
}

async fn start_on_time() -> Option<Daemon> {
    let home = Home::new();
    set_clock(&home, 0);
    start(&home).await
}

async fn warns_of_clock(daemon: &Daemon) -> bool {
    daemon.status().await["warnings"].to_string().contains("set the clock")
}

#[tokio::test]
async fn steps_of_hours_and_of_years_lose_nothing_and_stop_nothing() {
    let Some(mut daemon) = start_on_time().await else { return };
    let (mut runs, mut blobs, mut builds) = (Vec::new(), Vec::new(), Vec::new());
    for offset in [0, 5 * HOUR, -5 * HOUR, 20 * YEAR, 0, -20 * YEAR, 0] {
        set_clock(&daemon.home, offset);
        for restarts in [false, true] {
            if restarts {
                daemon = start(&daemon.kill().await).await.unwrap();
            }
            let (client, queue, build) = (daemon.client().await, Queue::json(&daemon), Build::by("priya"));
            eventually("the right warning", async || warns_of_clock(&daemon).await == (offset.abs() >= YEAR)).await;
            client.log(&[runs.push_mut(build.run()).clone()]).await;
            build.on(&client).put(blobs.push_mut(Blob::random(KIB))).await;
            let leased = queue.put(json!({"lease_duration_ms": 600_000})).await;
            queue.call("succeed", held(&leased, json!({}))).await;
            builds.push(leased);

            daemon.assert_charged(runs.len()).await;
            assert_eq!(daemon.sql("SELECT count(*) FROM actions").await, json!([[runs.len()]]), "at {offset}");
            for ((run, blob), build) in runs.iter().zip(&blobs).zip(&builds) {
                client.execution(&run.name()).await.unwrap();
                client.assert_serves(blob).await;
                assert_eq!(queue.state(build).await, "succeeded");
            }
        }
    }
    assert!(builds.is_sorted_by(|earlier, later| number(&earlier["id"]) > number(&later["id"])));
    let home = daemon.stop().await;
    run(home.command().arg("check").arg("--data-dir").arg(home.data_dir())).await.success();
}

#[tokio::test]
async fn an_abandoned_lease_ends_whichever_way_the_clock_steps() {
    let Some(daemon) = start_on_time().await else { return };
    let queue = Queue::json(&daemon);
    for (before, after, lease_ms) in [(0, 5 * HOUR, 3_600_000), (0, -5 * HOUR, 1000), (20 * YEAR, 0, 1000)] {
        set_clock(&daemon.home, before);
        let build = queue.put(json!({"lease_duration_ms": lease_ms})).await;
        set_clock(&daemon.home, after);
        queue.await_state(&build, "free").await;
    }
}

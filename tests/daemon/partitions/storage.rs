//! The daemon's logs through restarts, retention and backups.

use super::fixtures::*;
use crate::backup::{check, restore};
use crate::history::fixtures::Build;

async fn answers(log: &Log) -> [Value; 5] {
    [
        log.json(&["events"]).await,
        log.json(&["events", "--partition", "day1"]).await,
        log.json(&["list"]).await,
        log.json(&["events", "--graph", "other"]).await,
        log.sql("SELECT * FROM build_events LEFT JOIN job_events USING (event_id) ORDER BY event_id").await,
    ]
}

async fn populated(settings: &str) -> Log {
    let log = Log::of(Daemon::with_settings(settings).await);
    log.two_weeks();
    log.build(&["week1"]).await;
    log.build(&["day9", "--graph", "other"]).await;
    log
}

#[tokio::test]
async fn everything_survives_a_kill_a_rebuild_and_a_restore() {
    for event in ["kill", "rebuild", "lost SQL folder", "restore"] {
        eprintln!("after a {event}");
        let log = populated("").await;
        let before = answers(&log).await;
        let daemon = log.daemon.unwrap();
        if event == "restore" {
            daemon.admin(&["backup", "backup"]).await.success();
        }
        let mut home = daemon.kill().await;
        if event == "restore" {
            let old = std::mem::replace(&mut home, Home::new());
            restore(&home, &old.path("backup")).await.success();
        } else if event == "lost SQL folder" {
            std::fs::remove_dir_all(home.data_dir().join("sql")).unwrap();
        }
        let log = Log::of(home.start_with("", if event == "rebuild" { &["--rebuild-indices"] } else { &[] }).await);
        log.append(&list(&before[0])).await;
        assert_eq!(answers(&log).await, before);
        log.two_weeks();
        assert_eq!(log.work_for(&["week1", "day3"]).await, ["day3"]);
        check(&log.daemon.unwrap().stop().await, &[]).await.success();
    }
}

#[tokio::test]
async fn the_historys_limits_take_no_event() {
    for limit in ["history.max_age = '200ms'", "history.max_size = '1MiB'"] {
        let log = populated(limit).await;
        let before = answers(&log).await;
        let daemon = log.daemon.as_ref().unwrap();
        daemon.client().await.log(&Build::by("priya").runs(400)).await;
        eventually("retention", async || daemon.history("executions").await < 400).await;
        assert_eq!(answers(&log).await, before, "{limit}");

        let home = log.daemon.unwrap().stop().await;
        check(&home, &[]).await.success();
        let log = Log::of(home.start_with(limit, &["--rebuild-indices"]).await);
        assert_eq!(answers(&log).await, before, "{limit}");
    }
}

#[tokio::test]
async fn their_own_limit_takes_the_events_and_leaves_the_catalog() {
    let log = populated("").await;
    let [_, _, catalog, ..] = answers(&log).await;
    let log = Log::of(log.daemon.unwrap().stop().await.start_with("partitions.max_age = '200ms'", &[]).await);
    let expected = [json!([]), json!([]), catalog, json!([]), json!([])];
    eventually("retention", async || answers(&log).await == expected).await;

    let home = log.daemon.unwrap().stop().await;
    check(&home, &[]).await.success();
    let log = Log::of(home.start_with("", &["--rebuild-indices"]).await);
    assert_eq!(answers(&log).await, expected);
    assert_eq!(log.work_for(&["week1"]).await, NONE);
    log.build(&["--force", "day1"]).await;
    assert_eq!(log.work_for(&["week1"]).await, ["week1"]);
}

#[tokio::test]
async fn age_counts_from_appending() {
    let settings = "partitions.max_age = '1d'\nhistory.max_age = '200ms'";
    let log = Log::of(Daemon::with_settings(settings).await);
    log.append(&[available("day1", SECOND)]).await;
    let daemon = log.daemon.as_ref().unwrap();
    daemon.client().await.log(&Build::by("priya").runs(1)).await;
    daemon.await_executions(0).await;
    assert_eq!(log.events(&[]).await.len(), 1);
}

/// On the admin socket, whose address a restart does not change.
async fn restartable() -> (Log, Daemon) {
    let daemon = Daemon::start().await;
    (Log::at(daemon.home.clone(), &daemon.admin_socket()), daemon)
}

#[tokio::test]
async fn a_build_and_its_claims_outlive_the_daemon() {
    let (log, daemon) = restartable().await;
    log.two_weeks();
    let (mut holder, _) = log.hold("day1", &["--lease=5m", "week1"]).await;
    let daemon = daemon.kill().await.start(Daemon::ROOMY).await;
    let mut waiter = log.start(&["--lease=5m", "day1"]);
    log.await_event(&waiter.id, "BUILD_REQUEST_EXECUTING").await;
    log.await_event(&waiter.id, &format!("day1 -> {}", holder.id)).await;

    // This time the job ends while there is nobody to tell.
    let home = daemon.stop().await;
    log.open_gate("day1");
    await_end(&log.await_run(&holder.id, "day1").await.pid).await;
    let _daemon = home.start(Daemon::ROOMY).await;
    for request in [&mut holder, &mut waiter] {
        request.succeeds().await;
        log.assert_ended(&request.id, COMPLETED).await;
    }
    assert_eq!(log.built(), ["day1", "day2", "week1"]);
}

#[tokio::test]
async fn a_request_that_cannot_renew_ends_its_jobs_and_fails_once() {
    let (log, daemon) = restartable().await;
    let (mut request, run) = log.hold("day1", &[SHORT_LEASE, "day1"]).await;
    let home = daemon.kill().await;
    await_end(&run.pid).await;
    request.fails().await;
    let _daemon = home.start(Daemon::ROOMY).await;
    log.await_event(&request.id, FAILED).await;
    log.open_gate("day1");
    assert_eq!(log.work_for(&["day1"]).await, ["day1"]);
    assert_in_order(&log.story(&request.id).await, &["JOB_FAILED day1", FAILED]);
}

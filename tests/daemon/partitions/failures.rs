//! Jobs that fail, and requests that are cancelled or killed.

use super::fixtures::*;

contract! {
    a_failed_job_fails_only_what_depends_on_it,
    a_failed_rebuild_leaves_the_earlier_data,
    a_signal_ends_the_jobs_and_logs_the_cancellation,
    a_killed_request_gets_one_failure_from_whoever_looks,
    a_job_may_outlast_the_lease,
    a_request_id_that_is_executing_is_refused,
}

async fn a_failed_job_fails_only_what_depends_on_it(log: &Log) {
    log.two_weeks();
    log.depend("weeks", &["week1", "week2"]);
    log.script(
        "day1",
        r"head -c 300000 /dev/zero | tr '\0' x >&2; printf '\n\377\000\nthe kiln is cold\n' >&2; exit 3",
    );
    let mut request = log.start(&["--parallel=1", "weeks"]);
    let said = request.fails().await;
    for part in ["//:day", "day1", "the kiln is cold"] {
        assert_contains(&said, part);
    }
    assert_eq!(log.built(), ["day1", "day2", "day3", "day4", "week2"]);
    assert_eq!(log.catalog(&[]).await, ["day2", "day3", "day4", "week2"]);
    let failures =
        ["JOB_FAILED day1", "PARTITION_FAILED day1", "PARTITION_FAILED week1", "PARTITION_FAILED weeks", FAILED];
    assert_in_order(&log.story(&request.id).await, &failures);
    log.assert_ended(&request.id, FAILED).await;
    assert_contains(text(&body(find(&log.events(&[]).await, "JOB_FAILED day1"))["message"]), "the kiln is cold");

    log.script("day1", "");
    assert_eq!(log.work_for(&["weeks"]).await, ["day1", "week1", "weeks"]);
}

async fn a_failed_rebuild_leaves_the_earlier_data(log: &Log) {
    log.two_weeks();
    log.build(&["week1"]).await;
    let catalog = log.json(&["list"]).await;
    log.script("day1", "kill -KILL $$");
    assert_contains(&log.start(&["--force", "day1"]).fails().await, "day1");
    assert_eq!(log.json(&["list"]).await, catalog);
    assert_eq!(log.work_for(&["week1"]).await, NONE);
}

/// Starts a request for week1 whose job for day1 has a child, and never ends. Returns the ids of both processes.
async fn stuck(log: &Log, prelude: &str, arguments: &[&str]) -> (Request, Vec<String>) {
    log.depend("week1", &["day1"]);
    log.script("day1", &format!(r#"{prelude} sleep 300 & echo $$ $! > pids; mv pids "$REQUEST"; wait"#));
    let request = log.start(&[arguments, &["week1"]].concat());
    let pids = log.home.path(&request.id);
    eventually("the job's child", async || pids.exists()).await;
    log.await_event(&request.id, "PARTITION_BUILDING day1").await;
    (request, std::fs::read_to_string(pids).unwrap().split_whitespace().map(String::from).collect())
}

async fn a_signal_ends_the_jobs_and_logs_the_cancellation(log: &Log) {
    for signal in [Signal::INT, Signal::TERM, Signal::HUP] {
        // With so long a lease, the next round gets the partition only if this one gives it up.
        let (mut request, pids) = stuck(log, "", &["--lease=1h"]).await;
        request.process.signal(signal);
        assert!(!request.process.wait().await.success());
        for pid in pids {
            await_end(&pid).await;
        }
        assert_in_order(&log.story(&request.id).await, &["JOB_CANCELLED day1", "PARTITION_FAILED day1", CANCELLED]);
        log.assert_ended(&request.id, CANCELLED).await;
    }
    assert_eq!(log.built(), ["day1"; 3]);
    assert_eq!(log.catalog(&[]).await, NONE);
}

async fn a_killed_request_gets_one_failure_from_whoever_looks(log: &Log) {
    let (mut request, pids) = stuck(log, "trap '' TERM;", &[SHORT_LEASE]).await;
    request.kill().await;
    for pid in pids {
        await_end(&pid).await;
    }
    futures_util::future::join_all([(); 3].map(|()| log.await_event(&request.id, FAILED))).await;
    assert_in_order(&log.story(&request.id).await, &["JOB_FAILED day1", "PARTITION_FAILED day1", FAILED]);
    log.assert_ended(&request.id, FAILED).await;
    assert_contains(&log.run(&["build", "day2", "--build-request-id", &request.id]).await.failure(1), &request.id);
}

async fn a_job_may_outlast_the_lease(log: &Log) {
    let (mut request, _) = log.hold("day1", &[SHORT_LEASE, "day1"]).await;
    // Its lease began later and is as long, so its expiry shows that the first has been renewed.
    let (mut yardstick, _) = log.hold("day2", &[SHORT_LEASE, "day2"]).await;
    yardstick.kill().await;
    log.await_event(&yardstick.id, FAILED).await;
    log.open_gate("day1");
    request.succeeds().await;
    log.assert_ended(&request.id, COMPLETED).await;
}

async fn a_request_id_that_is_executing_is_refused(log: &Log) {
    let (mut request, _) = log.hold("day1", &["day1"]).await;
    assert_contains(&log.run(&["build", "day2", "--build-request-id", &request.id]).await.failure(1), &request.id);
    log.open_gate("day1");
    request.succeeds().await;
    log.assert_ended(&request.id, COMPLETED).await;
    assert_eq!(log.built(), ["day1"]);
}

#[tokio::test]
async fn cancelling_ends_a_job_that_ignores_sigterm() {
    let log = Log::sqlite().await;
    let (mut request, pids) = stuck(&log, "trap '' TERM;", &[SHORT_LEASE]).await;
    request.process.signal(Signal::INT);
    assert!(!request.process.wait().await.success());
    for pid in pids {
        await_end(&pid).await;
    }
    log.assert_ended(&request.id, CANCELLED).await;
}

#[tokio::test]
async fn cancelling_while_planning_ends_the_lookup() {
    let log = Log::sqlite().await;
    log.home.write("lookup.sh", r#"echo "lookup $REQUEST $$" >> runs; exec sleep 300"#);
    let mut request = log.start(&["day1"]);
    let lookup = log.await_run(&request.id, "lookup").await;
    request.process.signal(Signal::INT);
    assert!(!request.process.wait().await.success());
    await_end(&lookup.pid).await;
    log.assert_ended(&request.id, CANCELLED).await;
}

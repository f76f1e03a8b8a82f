//! Requests that want the same partitions at the same time.

use super::fixtures::*;

contract! {
    sixteen_requests_run_each_job_once,
    with_one_of_sixteen_killed_the_rest_finish,
    a_waiter_works_meanwhile_and_the_holder_is_not_told,
    the_waiter_builds_if_the_holder_fails,
    the_waiter_builds_if_the_holder_is_cancelled,
    the_waiter_builds_if_the_holder_is_killed,
    a_waiter_that_is_killed_or_cancelled_ends_alone,
    a_request_that_wakes_after_its_claim_expired_logs_nothing_more,
    requests_in_opposite_orders_do_not_deadlock,
    a_forced_job_waits_and_then_runs,
    a_run_that_began_before_its_input_was_rebuilt_does_not_count,
    a_plan_hands_its_delegations_and_its_inputs_time_to_execute,
}

/// For those that must outlive a crowd.
const LONG_LEASE: &str = "--lease=5m";

/// Four weeks in a ring, which share days with their neighbours and all read day0. Returns all partitions.
fn ring(log: &Log) -> Vec<String> {
    for week in 0..4 {
        let days = [0, 1, 2].map(|i| format!("day{}", (2 * week + i) % 8 + 1));
        log.depend(&format!("week{week}"), &["day0", &days[0], &days[1], &days[2]]);
    }
    sorted((0..9).map(|i| format!("day{i}")).chain((0..4).map(|i| format!("week{i}"))))
}

/// Returns once all have planned, which the gate of day0 keeps them from getting far past.
async fn crowd(log: &Log, size: usize) -> Vec<Request> {
    let start = |i| log.start(&[LONG_LEASE, &format!("week{}", i % 4), &format!("week{}", i / 4)]);
    let requests: Vec<_> = (0..size).map(start).collect();
    for request in &requests {
        log.await_event(&request.id, "BUILD_REQUEST_EXECUTING").await;
    }
    requests
}

async fn all_complete(log: &Log, requests: &mut [Request], partitions: &[String]) {
    for request in requests {
        request.succeeds().await;
        log.assert_ended(&request.id, COMPLETED).await;
    }
    let lines: Vec<_> = log.events(&[]).await.iter().map(line).collect();
    assert_eq!(sorted(lines.iter().filter_map(|line| line.strip_prefix("PARTITION_AVAILABLE "))), partitions);
    assert_eq!(log.work_for(&["week0", "week1", "week2", "week3"]).await, NONE);
}

async fn sixteen_requests_run_each_job_once(log: &Log) {
    let partitions = ring(log);
    log.close_gate("day0");
    let mut requests = crowd(log, 16).await;
    log.open_gate("day0");
    all_complete(log, &mut requests, &partitions).await;
    assert_eq!(log.built(), partitions);
}

async fn with_one_of_sixteen_killed_the_rest_finish(log: &Log) {
    let partitions = ring(log);
    let (mut victim, run) = log.hold("day0", &["--lease=10s", "day0"]).await;
    let mut requests = crowd(log, 15).await;
    victim.kill().await;
    await_end(&run.pid).await;
    log.open_gate("day0");
    all_complete(log, &mut requests, &partitions).await;
    log.assert_ended(&victim.id, FAILED).await;
    assert_eq!(log.built(), sorted(partitions.iter().map(String::as_str).chain(["day0"])));
}

/// Starts a request that needs day1, and returns once it has left that to the holder.
async fn wait_for(log: &Log, holder: &Request, arguments: &[&str]) -> Request {
    log.two_weeks();
    let waiter = log.start(arguments);
    log.await_event(&waiter.id, "BUILD_REQUEST_EXECUTING").await;
    log.await_event(&waiter.id, &format!("day1 -> {}", holder.id)).await;
    waiter
}

async fn a_waiter_works_meanwhile_and_the_holder_is_not_told(log: &Log) {
    let (mut holder, _) = log.hold("day1", &["day1"]).await;
    let before = log.story(&holder.id).await;
    let mut waiter = wait_for(log, &holder, &["--parallel=1", "week1"]).await;
    log.await_event(&waiter.id, "PARTITION_AVAILABLE day2").await;
    assert_eq!(log.story(&holder.id).await, before);
    log.open_gate("day1");
    holder.succeeds().await;
    waiter.succeeds().await;
    assert_eq!(log.built_by(&waiter.id), ["day2", "week1"]);
    assert_in_order(&log.story(&waiter.id).await, &["PARTITION_DELEGATED day1", "JOB_RUNNING week1", COMPLETED]);
}

async fn assert_takes_over(log: &Log, mut waiter: Request) {
    waiter.succeeds().await;
    assert_eq!(sorted(log.built_by(&waiter.id)), ["day1", "day2", "week1"]);
    assert_eq!(column(&log.json(&["list"]).await, "build_request_id"), [&*waiter.id; 3]);
    log.assert_ended(&waiter.id, COMPLETED).await;
}

async fn the_waiter_builds_if_the_holder_fails(log: &Log) {
    let (mut holder, _) = log.hold("day1", &[LONG_LEASE, "day1"]).await;
    let waiter = wait_for(log, &holder, &["week1"]).await;
    log.script("day1", &format!(r#"[ "$REQUEST" != {} ]"#, holder.id));
    log.open_gate("day1");
    holder.fails().await;
    assert_takes_over(log, waiter).await;
    log.assert_ended(&holder.id, FAILED).await;
}

async fn the_waiter_builds_if_the_holder_is_cancelled(log: &Log) {
    let (holder, run) = log.hold("day1", &[LONG_LEASE, "day1"]).await;
    let waiter = wait_for(log, &holder, &["week1"]).await;
    holder.process.signal(Signal::INT);
    log.await_run(&waiter.id, "day1").await;
    assert!(matches!(process_state(&run.pid), None | Some('Z')), "two jobs at once");
    log.open_gate("day1");
    assert_takes_over(log, waiter).await;
    log.await_event(&holder.id, CANCELLED).await;
    log.assert_ended(&holder.id, CANCELLED).await;
}

async fn the_waiter_builds_if_the_holder_is_killed(log: &Log) {
    let (mut holder, run) = log.hold("day1", &[SHORT_LEASE, "day1"]).await;
    let waiter = wait_for(log, &holder, &["week1"]).await;
    holder.kill().await;
    log.await_run(&waiter.id, "day1").await;
    await_end(&run.pid).await;
    log.open_gate("day1");
    assert_takes_over(log, waiter).await;
    log.assert_ended(&holder.id, FAILED).await;
}

async fn a_waiter_that_is_killed_or_cancelled_ends_alone(log: &Log) {
    let (mut holder, _) = log.hold("day1", &["day1"]).await;
    for (signal, end) in [(Signal::KILL, FAILED), (Signal::INT, CANCELLED)] {
        let waiter = wait_for(log, &holder, &[SHORT_LEASE, "day1"]).await;
        waiter.process.signal(signal);
        log.await_event(&waiter.id, end).await;
        log.assert_ended(&waiter.id, end).await;
        let story = log.story(&waiter.id).await;
        assert!(!story.iter().any(|line| line.starts_with("JOB")), "{story:#?}");
    }
    log.open_gate("day1");
    holder.succeeds().await;
    assert_eq!(log.built(), ["day1"]);
}

async fn stop(log: &Log, request: &Request) {
    // Stopped in the middle of a renewal, it would keep the file locked against everyone.
    let _lock = log.uri.strip_prefix("sqlite://").map(|path| {
        let file = rusqlite::Connection::open(path).unwrap();
        file.execute_batch("PRAGMA busy_timeout = 60000; BEGIN IMMEDIATE").unwrap();
        file
    });
    request.process.signal(Signal::STOP);
    eventually("the stop", async || process_state(&request.process.pid().to_string()) == Some('T')).await;
}

async fn a_request_that_wakes_after_its_claim_expired_logs_nothing_more(log: &Log) {
    log.two_weeks();
    let (mut sleeper, _) = log.hold("day1", &[SHORT_LEASE, "--parallel=1", "week1"]).await;
    stop(log, &sleeper).await;
    // Its job succeeds meanwhile, so it wakes with something to report.
    log.open_gate("day1");
    let heir = log.build(&["day1"]).await;
    assert_eq!(log.built_by(&heir), ["day1"]);
    let (events, built) = (log.events(&[]).await, log.built());

    sleeper.process.signal(Signal::CONT);
    assert_contains(&sleeper.fails().await, "claim");
    assert_eq!(log.events(&[]).await, events);
    assert_eq!(log.built(), built);
    log.assert_ended(&sleeper.id, FAILED).await;
}

async fn requests_in_opposite_orders_do_not_deadlock(log: &Log) {
    let plan = |days: [&str; 2]| {
        let node = |day, inputs| json!({"job": {"label": "//:day"}, "config": config(day, inputs)});
        json!({"nodes": [node(days[0], &[]), node(days[1], &days[..1])]}).to_string()
    };
    let days = ["day1", "day2"];
    days.iter().for_each(|day| log.close_gate(day));
    let open = async {
        eventually("each to hold what the other needs next", async || log.built() == days).await;
        days.iter().for_each(|day| log.open_gate(day));
    };
    let execute = async |order| parse(log.feed(&["execute", "--json"], plan(order)).await);
    let (forth, back, ()) = tokio::join!(execute(days), execute(["day2", "day1"]), open);
    assert_eq!([&forth["status"], &back["status"]], [COMPLETED; 2]);

    // Outputs that are claimed together, named in opposite orders.
    log.configure("day3", json!({"outputs": ["day3", "day4"], "args": ["both"]}));
    log.configure("day4", json!({"outputs": ["day4", "day3"], "args": ["both"]}));
    for mut request in ["day3", "day4", "day3", "day4"].map(|day| log.start(&[day])) {
        request.succeeds().await;
    }
    assert_eq!(log.built().iter().filter(|it| *it == "both").count(), 1);
}

async fn a_forced_job_waits_and_then_runs(log: &Log) {
    let (mut holder, _) = log.hold("day1", &["day1"]).await;
    let mut waiter = wait_for(log, &holder, &["--force", "day1"]).await;
    assert_eq!(log.built(), ["day1"]);
    log.open_gate("day1");
    holder.succeeds().await;
    waiter.succeeds().await;
    assert_eq!(log.built_by(&waiter.id), ["day1"]);
}

async fn a_run_that_began_before_its_input_was_rebuilt_does_not_count(log: &Log) {
    log.depend("week1", &["day1"]);
    let (mut holder, _) = log.hold("week1", &["week1"]).await;
    log.build(&["--force", "day1"]).await;
    let mut waiter = log.start(&["week1"]);
    log.await_event(&waiter.id, &format!("week1 -> {}", holder.id)).await;
    log.open_gate("week1");
    holder.succeeds().await;
    waiter.succeeds().await;
    assert_eq!(log.built_by(&holder.id), ["day1", "week1"], "a plan is not revised");
    assert_eq!(log.built_by(&waiter.id), ["week1"]);
}

async fn a_plan_hands_its_delegations_and_its_inputs_time_to_execute(log: &Log) {
    log.depend("week1", &["day1"]);
    let (mut holder, _) = log.hold("week1", &["week1"]).await;
    log.build(&["--force", "day1"]).await;
    let (mut other, _) = log.hold("day2", &["day2"]).await;
    let request = uuid();
    let plan = log.run(&["analyze", "week1", "day2", "--build-request-id", &request]).await.text();
    for (partition, holder) in [("week1", &mut holder), ("day2", &mut other)] {
        log.open_gate(partition);
        holder.succeeds().await;
    }
    log.feed(&["execute", "--build-request-id", &request], plan).await.success();
    assert_eq!(log.built(), ["day1", "day1", "day2", "week1", "week1"]);
    assert_in_order(&log.story(&request).await, &[&format!("day2 -> {}", other.id), "JOB_RUNNING week1", COMPLETED]);
}

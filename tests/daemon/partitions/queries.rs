//! The four queries, following, and the views.

use super::fixtures::*;
use std::process::Stdio;
use tokio::io::{AsyncBufReadExt, BufReader};

contract! {
    each_query_finds_its_events_within_its_bounds,
    long_answers_are_whole_and_in_order,
    following_gives_the_past_and_then_the_news_as_appended,
    the_catalog_has_the_latest_build_now_and_in_the_past,
    a_request_is_shown_now_and_in_the_past,
}

async fn each_query_finds_its_events_within_its_bounds(log: &Log) {
    let (mine, theirs, run) = (uuid(), uuid(), uuid());
    let delegation = json!({"partition_ref": {"str": "day1"}, "delegated_to_build_request_id": mine});
    let events = [
        with(partition_event(&mine, T + 30, "day1", "AVAILABLE"), "job_run_id", &*run),
        request_event(&mine, T + 10, "RECEIVED"),
        job_event(&mine, T + 20, &run, "//:day", "RUNNING"),
        with(partition_event(&mine, T + 20, "day1", "BUILDING"), "job_run_id", &*run),
        partition_event(&theirs, T + 20, "day10", "REQUESTED"),
        event(&theirs, T + 25, "delegation", delegation),
        job_event(&theirs, T + 40, &uuid(), "//:day", "RUNNING"),
    ];
    log.append(&events[..3]).await;
    log.append(&events[3..]).await;
    for (key, expected) in [
        (&[][..], &[1, 2, 3, 4, 5, 0, 6][..]),
        (&["--request", &mine], &[1, 2, 3, 0]),
        (&["--partition", "day1"], &[3, 5, 0]),
        (&["--job-run", &run], &[2, 3, 0]),
        (&["--request", &uuid()], &[]),
        (&["--partition", "day"], &[]),
    ] {
        let expected = || expected.iter().map(|&i| &events[i]);
        assert_eq!(ids(&log.events(key).await), ids(expected()), "{key:?}");
        for (since, until) in [(20, 30), (21, 31), (20, 20)] {
            let found = log.events(&[key, &["--since", &at(since), "--until", &at(until)]].concat()).await;
            let within = expected().filter(|it| (T + since..T + until).contains(&it["timestamp"].as_i64().unwrap()));
            assert_eq!(ids(&found), ids(within), "{key:?} from {since} until {until}");
        }
    }
    for (bound, when, count) in [
        ("--since", "2026-01-01", 7),
        ("--until", "2026-01-01", 0),
        ("--until", "2026-01-01T01:00:01+01:00", 7),
        ("--since", "1s", 0),
    ] {
        assert_eq!(log.events(&[bound, when]).await.len(), count, "{bound} {when}");
    }
}

async fn long_answers_are_whole_and_in_order(log: &Log) {
    let (request, run) = (uuid(), uuid());
    // Three timestamps, so that pages end among equal ones.
    let building = |i: i64| with(partition_event(&request, T - i % 3, "day1", "BUILDING"), "job_run_id", &*run);
    let mut events: Vec<_> = (0..2100).map(building).collect();
    log.append(&events).await;
    events.sort_by_key(|event| event["timestamp"].as_i64());
    for key in [&[][..], &["--request", &request], &["--partition", "day1"], &["--job-run", &run]] {
        assert!(ids(&log.events(key).await) == ids(&events), "{key:?}");
    }

    let names: Vec<_> = (0..2100).map(|i| format!("{}{i}", ["a", "B", "_", "\u{e9}"][i % 4])).collect();
    log.append(&names.iter().map(|name| partition_event(&request, T, name, "AVAILABLE")).collect::<Vec<_>>()).await;
    assert!(log.catalog(&[]).await == sorted(&names), "the catalog is not in the order of bytes");
    assert_eq!(log.catalog(&["_"]).await.len(), 525);
    assert_eq!(list(&log.json(&["show", &request]).await["partitions"]).len(), 2101);
}

async fn following_gives_the_past_and_then_the_news_as_appended(log: &Log) {
    let mut events: Vec<_> = (0..1100).map(|i| available("day1", T - i)).collect();
    log.append(&events).await;
    let mut command = tokio::process::Command::from(log.command(&["events", "--follow", "--json"]));
    let mut follower = command.stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines();
    for round in 1..=3 {
        for expected in &events {
            let line = within("an event", lines.next_line()).await.unwrap().expect("no end");
            assert_eq!(serde_json::from_str::<Value>(&line).unwrap()["event_id"], expected["event_id"]);
        }
        let repeated = events[0].clone();
        events = vec![available("day2", T - round * SECOND)];
        log.append(&[repeated, events[0].clone()]).await;
    }
}

async fn the_catalog_has_the_latest_build_now_and_in_the_past(log: &Log) {
    let (request, run) = (uuid(), uuid());
    let latest = with(partition_event(&request, T + 30, "day1", "AVAILABLE"), "job_run_id", &*run);
    let earlier = available("day1", T + 10);
    log.append(std::slice::from_ref(&latest)).await;
    log.append(&[earlier.clone(), available("week1", T + 20)]).await;
    let later = ["REQUESTED", "SCHEDULED", "BUILDING", "FAILED", "DELEGATED"];
    for partition in ["day1", "day2"] {
        log.append(&later.map(|status| partition_event(&request, T + 40, partition, status))).await;
    }
    let expected = json!([{
        "partition_ref": "day1", "timestamp": T + 30, "event_id": latest["event_id"], "build_request_id": request,
        "job_run_id": run,
    }]);
    assert_eq!(log.json(&["list", "day"]).await, expected);
    assert_eq!(log.catalog(&[]).await, ["day1", "week1"]);
    assert_eq!(log.catalog(&["%"]).await, NONE);
    assert_eq!(log.catalog(&["DAY"]).await, NONE);
    assert_contains(&log.run(&["list"]).await.text(), "week1");
    for (when, expected) in [(9, &[][..]), (10, &[&earlier]), (29, &[&earlier]), (30, &[&latest]), (50, &[&latest])] {
        let found = log.json(&["list", "day", "--as-of", &at(when)]).await;
        assert_eq!(ids(&list(&found)), ids(expected.iter().copied()), "as of {when}");
    }
}

async fn a_request_is_shown_now_and_in_the_past(log: &Log) {
    let (request, other, run) = (uuid(), uuid(), uuid());
    log.append(&[
        with(request_event(&request, T + 60, "FAILED"), "message", "no clay"),
        with(request_event(&request, T, "RECEIVED"), "requested_partitions", json!(["day1", "day2"])),
        request_event(&request, T + 10, "EXECUTING"),
        job_event(&request, T + 20, &run, "//:day", "RUNNING"),
        partition_event(&request, T + 20, "day1", "BUILDING"),
        partition_event(&request, T + 30, "day2", "DELEGATED"),
        event(&request, T + 30, "delegation", json!({"partition_ref": "day2", "delegated_to_build_request_id": other})),
        job_event(&request, T + 50, &run, "//:day", "FAILED"),
        partition_event(&request, T + 50, "day1", "FAILED"),
        partition_event(&other, T + 70, "day1", "AVAILABLE"),
    ])
    .await;

    let state = log.json(&["show", &request]).await;
    assert_eq!([&state["status"], &state["message"]], [FAILED, "no clay"]);
    assert_eq!(state["requested_partitions"], json!(["day1", "day2"]));
    assert_eq!([&state["first_timestamp"], &state["last_timestamp"]], [T, T + 60]);
    assert_eq!(column(&state["partitions"], "status"), ["PARTITION_FAILED", "PARTITION_DELEGATED"]);
    assert_eq!(state["partitions"][1]["delegated_to"], other);
    assert_eq!(column(&state["jobs"], "status"), ["JOB_FAILED"]);
    assert_eq!([&state["jobs"][0]["start_time"], &state["jobs"][0]["end_time"]], [T + 20, T + 50]);
    assert_contains(&log.run(&["show", &request]).await.text(), "no clay");

    let state = log.json(&["show", &request, "--as-of", &at(20)]).await;
    assert_eq!(state["status"], "BUILD_REQUEST_EXECUTING");
    assert_eq!(column(&state["partitions"], "status"), ["PARTITION_BUILDING"]);
    assert_eq!(column(&state["jobs"], "status"), ["JOB_RUNNING"]);
    assert_eq!(state["jobs"][0]["end_time"], Value::Null);

    assert_contains(&log.run(&["show", &request, "--as-of", &at(-1)]).await.failure(1), &request);
    assert_contains(&log.run(&["show", &run]).await.failure(1), &run);
}

//! The Build Event Service: acknowledgements, retries, ids and bounds.

use super::fixtures::*;

const OUTCOME: &str = "SELECT command, exit_code FROM invocation_outcomes";

#[tokio::test]
async fn a_builds_events_join_its_cache_traffic_and_executions() {
    let daemon = Daemon::start().await;
    let (client, build, log) = (daemon.client().await, Build::by("priya"), Blob::new("1 check failed"));
    let mut enqueued = build.requests([Event::BuildEnqueued(())]).remove(0).ordered_build_event;
    enqueued.as_mut().unwrap().stream_id.as_mut().unwrap().invocation_id.clear();
    let notification_keywords = vec!["protocol_name=BEP".into()];
    client.lifecycle(PublishLifecycleEventRequest { build_event: enqueued, notification_keywords }).await.unwrap();
    build.call(&client).await;
    client.log(&build.runs(2)).await;
    build.tell(&client, story(&log)).await;

    let outcome =
        "SELECT instance, correlated_id, misses, executions, command, patterns, o.username, o.host, started_at,
        duration_seconds, exit_code, exit_name FROM invocations JOIN invocation_outcomes o ON invocation_id = id";
    for (query, rows) in [
        (
            outcome,
            json!([[
                YARD, build.correlated, 1, 2, "test", "//kiln/...", "priya", "bench-7", "2024-02-28T00:00:00.000Z", 90.0, 3,
                "tests failed"
            ]]),
        ),
        (
            "SELECT label, kind, status, message FROM invocation_targets ORDER BY 1",
            json!([
                ["//kiln:cool", null, "skipped", "not for this platform"],
                ["//kiln:fire", null, "failed", "linking failed"],
                ["//kiln:glaze", "cc_library", "built", null],
                ["//kiln:glaze_test", "cc_test", "failed", null],
            ]),
        ),
        (
            "SELECT label, run, shard, attempt, status, cached, duration_seconds, log_digest FROM invocation_tests",
            json!([["//kiln:glaze_test", 1, 2, 3, "failed", 0, 1.5, log.id()]]),
        ),
        (
            "SELECT label, mnemonic, exit_code, message, log_digest FROM invocation_failures",
            json!([["//kiln:fire", "CppLink", 1, "undefined symbol", log.id()]]),
        ),
        (
            "SELECT value FROM invocation_details WHERE name IN
             ('Bazel', 'options', 'BRANCH', 'Actions executed', 'Wall time, ms', 'Actions: total', 'Actions: remote') ORDER BY rowid",
            json!([["7.7.1"], ["--copt=-O2"], ["glazes"], ["9"], ["90000"], ["4"]]),
        ),
    ] {
        assert_eq!(daemon.sql(query).await, rows);
    }
    assert_eq!(daemon.console(&build).await, "Loading\nDone\n");
    assert_contains(&daemon.page(&build.page("")).await, "0.50 EUR");
}

#[tokio::test]
async fn each_event_is_acknowledged_in_order_and_counts_once_however_often_it_is_sent() {
    let daemon = Daemon::start().await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    let lines: Vec<_> = (0..1200).map(|number| format!("{number}\n")).collect();
    let failure = failed_action("//kiln:fire", "CppLink", "no", &Blob::new("no"));
    let events = [started("build"), failure].into_iter().chain(lines.iter().map(|line| progress(line)));
    let requests = build.requests(events.chain([finished(1, "BUILD_FAILURE"), end()]));

    // The first stream is still open when its client tries again.
    let mut first = EventStream::open(&client);
    first.publish(&requests[..700]).await.unwrap();
    client.publish(&requests[600..900]).await.unwrap();
    first.publish(&requests[700..800]).await.unwrap();
    first.close().await;
    for _ in 0..2 {
        client.publish(&requests).await.unwrap();
        assert_eq!(daemon.console(&build).await, lines.concat());
        assert_eq!(daemon.sql("SELECT count(*) FROM invocation_failures").await, json!([[1]]));
    }
}

#[tokio::test]
async fn a_stream_may_start_above_one_and_needs_no_lifecycle_events_or_recorded_traffic() {
    let daemon = Daemon::with_settings("history.traffic = false").await;
    let build = Build::by("priya");
    let requests = build.requests([started("build"), progress("late\n"), finished(0, "SUCCESS"), end()]);
    daemon.client().await.publish(&requests[1..]).await.unwrap();
    assert_eq!(daemon.state_of(&build).await, "succeeded");
    assert_eq!(daemon.console(&build).await, "late\n");
    assert!(links(&daemon.page("/").await).contains(&build.page("")));
}

#[tokio::test]
async fn a_client_that_vanishes_is_disconnected_until_it_goes_on() {
    let daemon = Daemon::start().await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    let requests =
        build.requests([started("build"), progress("1\n"), finished(8, "INTERRUPTED"), progress("2\n"), end()]);
    let follows = async || daemon.page(&build.page("log")).await.contains("data-live");
    let mut stream = EventStream::open(&client);
    stream.publish(&requests[..2]).await.unwrap();
    assert_eq!((&*daemon.state_of(&build).await, follows().await), ("running", true));
    client.vanish();
    eventually("it to be disconnected", async || daemon.state_of(&build).await == "disconnected").await;
    assert!(follows().await);

    let mut stream = EventStream::open(&daemon.client().await);
    stream.publish(&requests[1..2]).await.unwrap();
    assert_eq!(daemon.state_of(&build).await, "running");
    stream.publish(&requests[2..3]).await.unwrap();
    assert_eq!(daemon.state_of(&build).await, "interrupted");
    assert!(follows().await, "the end of the log comes after the outcome");
    stream.publish(&requests[3..]).await.unwrap();
    stream.close().await;
    assert!(!follows().await);
    assert_eq!(daemon.console(&build).await, "1\n2\n");
}

#[tokio::test]
async fn an_id_is_its_first_callers_who_needs_only_read_and_may_use_it_again() {
    let mut daemon = Daemon::start().await;
    let (reader, writer) = (daemon.token("reader", "read").await, daemon.token("writer", "write").await);
    let build = Build::by("priya");
    let mut first = EventStream::open(&daemon.client().await.token(&reader));
    first.publish(&build.requests(story(&Blob::new("log")))[..10]).await.unwrap();
    let (rows, mut first) = (daemon.event_rows().await, Some(first));

    let again = build.requests([started("build"), progress("again\n"), finished(0, "SUCCESS"), end()]);
    let above = build.requests(vec![progress("intruder\n"); 30]);
    for _while_open_and_after_a_restart in 0..2 {
        let client = daemon.client().await;
        for (other, requests) in [(client.token(&writer), &again[..]), (client.clone(), &above[25..])] {
            assert_contains(&assert_refused(other.publish(requests).await, Code::PermissionDenied), "--invocation_id");
        }
        assert_eq!(daemon.event_rows().await, rows);
        assert_eq!(daemon.console(&build).await, "Loading\n");
        if let Some(first) = first.take() {
            first.close().await;
            daemon = daemon.stop().await.start(Daemon::ROOMY).await;
        }
    }
    daemon.client().await.token(&reader).publish(&again).await.unwrap();
    assert_eq!(daemon.sql(OUTCOME).await, json!([["build", 0]]));
    assert_eq!(daemon.event_rows().await[1..4], [json!([]), json!([]), json!([])]);
    assert_eq!(daemon.console(&build).await, "again\n");
}

#[tokio::test]
async fn a_stream_is_of_one_invocation() {
    let daemon = Daemon::start().await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    let nameless = Build { id: String::new(), ..build.clone() };
    assert_refused(client.publish(&nameless.requests([started("build")])).await, Code::InvalidArgument);
    let mut stream = EventStream::open(&client);
    stream.publish(&build.requests([started("build")])).await.unwrap();
    let foreign = build.again().requests([started("test"), finished(0, "SUCCESS")]);
    assert_refused(stream.publish(&foreign[1..]).await, Code::InvalidArgument);
    assert_eq!(daemon.sql(OUTCOME).await, json!([["build", null]]));
    client.publish(&[]).await.unwrap();
}

#[tokio::test]
async fn events_that_are_unknown_undecodable_or_too_large_are_acknowledged_and_passed_over() {
    let daemon = Daemon::start().await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    let Event::BazelEvent(Any { value, .. }) = progress("of another type\n") else { unreachable!() };
    let other = Any { type_url: "type.googleapis.com/example.Other".into(), value };
    let padded = |text: &str, size| bazel_event(field(3, field(2, text)).and(99, vec![0; size]).0);
    let events = [
        started("build"),
        bazel_event(vec![0xff; 9]),
        bazel_event(Vec::new()),
        bazel_event(field(98, "a payload to come").0),
        Event::BazelEvent(other.clone()),
        Event::BuildExecutionEvent(other),
        bazel_event(field(3, field(1, b"not UTF-8: \xff\n")).0),
        padded("large\n", 20 * MIB),
        padded("too large\n", 64 * MIB),
        progress("after it\n"),
        bep((9, Fields::default()), (14, int(1, 1).and(5, int(1, i64::MAX).int(2, -1)))),
        end(),
    ];
    build.tell(&client, events).await;
    assert_eq!(daemon.console(&build).await, "not UTF-8: \u{fffd}\nlarge\nafter it\n");
    assert_eq!(daemon.state_of(&build).await, "succeeded");
}

#[tokio::test]
async fn of_a_long_log_the_start_and_the_end_are_kept_even_across_a_broken_stream() {
    let daemon = Daemon::start().await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    let lines: Vec<_> = (0..10_000).map(|number| format!("{number:05}{}\n", "é".repeat(509))).collect();
    let events = [started("build")].into_iter().chain(lines.chunks(500).map(|lines| progress(&lines.concat())));
    let requests = build.requests(events.chain([finished(1, "BUILD_FAILURE"), end()]));
    let (most, last) = requests.split_at(requests.len() - 1);
    for part in [most, last, last] {
        client.publish(part).await.unwrap();
    }
    let log = daemon.console(&build).await;
    let (start, rest) = log.split_once("\n[The log is longer than").unwrap();
    assert_same(start.as_bytes(), lines[..8 * KIB].concat().as_bytes());
    assert_same(rest.split_once('\n').unwrap().1.as_bytes(), lines[lines.len() - 256..].concat().as_bytes());
    let tab = daemon.page(&build.page("log")).await;
    assert!(tab.len() < MIB && tab.contains("09999") && tab.contains("This is the end of the log"));
}

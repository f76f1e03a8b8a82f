//! What a log accepts, and that it gives the same back.

use super::fixtures::*;

contract! {
    all_four_kinds_come_back_exactly,
    a_repeated_id_changes_nothing,
    an_invalid_event_is_named_and_nothing_is_logged,
    ids_and_the_timestamp_may_be_left_out,
    names_and_messages_may_reach_their_limits,
}

/// Every field is set, and none to its default but where the lineage ends.
pub fn one_of_each(name: &str, message: &str) -> [Value; 4] {
    let (request, run, partition, job) = (uuid(), uuid(), json!({"str": name}), json!({"label": name}));
    let config = json!({
        "outputs": [partition], "inputs": [{"dep_type": "MATERIALIZE", "partition_ref": {"str": "raw"}}],
        "args": [message, ""], "env": {"A": message, "B": "a \0 in the middle"},
    });
    let manifest = |inputs: Value| {
        json!({
            "outputs": [partition], "inputs": inputs, "start_time": 7, "end_time": 9,
            "task": {"job": job, "config": config}, "metadata": {name: message},
        })
    };
    let source = manifest(json!([]));
    let bodies = [
        json!({"status": FAILED, "requested_partitions": [partition, {"str": "NULL"}]}),
        json!({"partition_ref": partition, "status": "PARTITION_AVAILABLE", "job_run_id": run}),
        json!({
            "job_run_id": run, "job_label": job, "target_partitions": [{"str": "z"}, partition],
            "status": "JOB_COMPLETED", "config": config, "manifests": [manifest(json!([source]))],
        }),
        json!({"partition_ref": partition, "delegated_to_build_request_id": uuid()}),
    ];
    let kinds = ["build_request", "partition", "job", "delegation"];
    std::array::from_fn(|i| with(event(&request, T, kinds[i], bodies[i].clone()), "message", message))
}

async fn all_four_kinds_come_back_exactly(log: &Log) {
    let mut all = Vec::new();
    for (name, message) in [
        ("day/2026-01-01", "plain"),
        ("d\u{e9}j\u{e0}/\u{65e5}/\u{1f9f1}", "two\r\nlines\tand \u{1b}[31mcolour"),
        (r#"it's "a", {b}\ %_ $1 ?"#, r#"'); -- \u0000 \"#),
        (" spaces ", " spaces\n"),
    ] {
        let events = one_of_each(name, message);
        log.append(&events).await;
        assert_eq!(log.events(&["--request", text(&events[0]["build_request_id"])]).await, events);
        assert_eq!(log.catalog(&[name]).await, [name]);
        all.extend(events);
    }
    assert_eq!(log.events(&[]).await, all);
}

async fn a_repeated_id_changes_nothing(log: &Log) {
    let (first, other) = (available("day1", T), available("day3", T + 2));
    let mut rival = available("day2", T + 1);
    rival["event_id"] = first["event_id"].clone();
    log.append(&[first.clone(), rival.clone()]).await;
    log.append(&[rival, first.clone(), other.clone()]).await;
    assert_eq!(ids(&log.events(&[]).await), ids([&first, &other]));
    assert_eq!(log.catalog(&[]).await, ["day1", "day3"]);
    assert_eq!(log.sql("SELECT partition_ref FROM partition_events ORDER BY 1").await, json!([["day1"], ["day3"]]));
}

async fn an_invalid_event_is_named_and_nothing_is_logged(log: &Log) {
    let (earlier, good) = ([available("day0", T)], || available("day1", T));
    log.append(&earlier).await;
    let changed = |field: &str, value: Value| {
        let mut event = good();
        event[field] = value;
        event
    };
    let delegation = json!({"partition_ref": "day1", "delegated_to_build_request_id": "someone"});
    for (bad, named) in [
        (changed("event_id", json!("seven")), "event_id"),
        (changed("build_request_id", json!("mine")), "build_request_id"),
        (changed("colour", json!("red")), "colour"),
        (with(good(), "status", "PARTITION_DONE"), "PARTITION_DONE"),
        (with(good(), "status", "PARTITION_UNKNOWN"), "day1"),
        (with(good(), "job_run_id", "last"), "day1"),
        (with(good(), "message", "x".repeat(64 * KIB + 1)), "day1"),
        (with(good(), "message", "a \0 in the middle"), "NUL"),
        (available("", T), "partition"),
        (available("day\n1", T), "partition"),
        (available(&"x".repeat(1025), T), "partition"),
        (job_event(&uuid(), T, "first", "//:day", "RUNNING"), "//:day"),
        (job_event(&uuid(), T, &uuid(), "", "RUNNING"), "label"),
        (event(&uuid(), T, "delegation", delegation), "day1"),
        (json!({"event_id": uuid()}), "event"),
    ] {
        let refusal = log.feed(&["append"], json!([good(), bad]).to_string()).await.failure(1);
        assert_contains(&refusal, named);
    }
    log.feed(&["append"], format!("{} {{\"partition_event\": ", good())).await.failure(1);
    assert_eq!(ids(&log.events(&[]).await), ids(&earlier));
}

async fn ids_and_the_timestamp_may_be_left_out(log: &Log) {
    let bare = |name| json!({"partition_event": {"partition_ref": name, "status": "PARTITION_AVAILABLE"}});
    let before = now();
    log.feed(&["append"], format!("{}\n{:#}", bare("raw1"), bare("raw2"))).await.success();
    let events = log.events(&["--since", &before.to_string(), "--until", &now().to_string()]).await;
    assert_eq!(events.iter().map(line).collect::<Vec<_>>(), ["PARTITION_AVAILABLE raw1", "PARTITION_AVAILABLE raw2"]);
    for id in events.iter().flat_map(|event| [&event["event_id"], &event["build_request_id"]]) {
        assert!(uuid::Uuid::parse_str(text(id)).is_ok(), "{id}");
    }
}

async fn names_and_messages_may_reach_their_limits(log: &Log) {
    // Noise, since PostgreSQL's limit on an index entry applies after compression.
    let name = const_hex::encode(noise(512));
    let events = one_of_each(&name, &"m".repeat(64 * KIB));
    log.append(&events).await;
    assert!(log.events(&[]).await == events, "the events changed");
    assert_eq!(log.catalog(&[]).await, [name]);
}

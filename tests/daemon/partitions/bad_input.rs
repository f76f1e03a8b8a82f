//! Graphs and arguments that are wrong. Each gets a message that names the culprit, and no job runs.

use super::fixtures::*;

/// Returns the message of a build that fails while planning.
async fn refusal(log: &Log, partition: &str) -> String {
    let mut request = log.start(&[partition]);
    let said = request.fails().await;
    log.assert_ended(&request.id, FAILED).await;
    assert_eq!(log.built(), NONE);
    said
}

#[track_caller]
fn assert_names(said: &str, culprits: &[&str]) {
    culprits.iter().for_each(|culprit| assert_contains(said, culprit));
}

#[tokio::test]
async fn a_cycle_is_spelt_out() {
    let log = Log::sqlite().await;
    log.depend("day1", &["day1"]);
    assert_names(&refusal(&log, "day1").await, &["cycle", "day1"]);
    for (partition, input) in [("week1", "day2"), ("day2", "day3"), ("day3", "day4"), ("day4", "day2")] {
        log.depend(partition, &["day9", input]);
    }
    assert_names(&refusal(&log, "week1").await, &["cycle", "day2", "day3", "day4"]);
}

#[tokio::test]
async fn a_partition_that_no_job_makes_is_named() {
    let log = Log::sqlite().await;
    assert_contains(&refusal(&log, "raw1").await, "raw1");
    log.depend("week1", &["day1", "raw2"]);
    assert_contains(&refusal(&log, "week1").await, "raw2");
}

#[tokio::test]
async fn a_lookup_that_misbehaves_is_named() {
    let log = Log::sqlite().await;
    for (script, culprits) in [
        ("true", &["lookup"][..]),
        ("echo day1", &["lookup"]),
        (r"printf '\377\376\375'", &["lookup"]),
        (r#"echo '["day1"]'"#, &["lookup"]),
        (r#"echo '{"//:day": 7}'"#, &["lookup"]),
        (r#"echo '{"//:day": ["day1"]} and more'"#, &["lookup"]),
        (r#"echo '{"//:day": ["day1"]}'; echo no index >&2; exit 4"#, &["lookup", "no index"]),
        (r#"echo '{"//:month": ["day1"]}'"#, &["//:month"]),
        (r#"echo '{"//:day": ["day1"], "//:week": ["day1"]}'"#, &["day1", "//:day", "//:week"]),
    ] {
        eprintln!("with {script}");
        log.home.write("lookup.sh", script);
        assert_names(&refusal(&log, "day1").await, culprits);
    }
}

#[tokio::test]
async fn a_job_with_a_malformed_config_is_named() {
    let log = Log::sqlite().await;
    let printing = |configs: Value| format!("printf %s '{}'", json!({"configs": configs}));
    for (script, culprit) in [
        ("true".into(), ""),
        (r#"echo '{"configs": ['"#.into(), ""),
        ("echo no recipe >&2; exit 4".into(), "no recipe"),
        (printing(json!([])), "day1"),
        (printing(json!([{"outputs": ["day2"]}])), "day1"),
        (printing(json!([{"args": ["day1"]}])), ""),
        (printing(json!([{"outputs": ["day1", ""]}])), ""),
        (printing(json!([{"outputs": ["day1"], "args": [1]}])), ""),
        (printing(json!([{"outputs": ["day1"], "inputs": [{"dep_type": "QUERY"}]}])), ""),
        (printing(json!([{"outputs": ["day1"], "inputs": [{"dep_type": "SOON", "partition_ref": "day2"}]}])), "SOON"),
        (printing(json!([{"outputs": ["day1"], "args": ["a"]}, {"outputs": ["day1"], "args": ["b"]}])), "day1"),
    ] {
        eprintln!("with {script}");
        log.home.write("config.sh", script);
        assert_names(&refusal(&log, "day1").await, &["//:day", culprit]);
    }
}

#[tokio::test]
async fn a_program_that_cannot_be_run_is_named() {
    let log = Log::sqlite().await;
    let (plan, request) = (log.run(&["analyze", "day1"]).await.success(), uuid());
    std::fs::remove_file(log.home.path("job")).unwrap();
    log.home.write("job", "not executable");
    assert_contains(&refusal(&log, "day1").await, "//:day");
    assert_contains(&log.feed(&["execute", "--build-request-id", &request], plan).await.failure(1), "//:day");
    log.assert_ended(&request, FAILED).await;
    std::fs::remove_file(log.home.path("lookup")).unwrap();
    assert_contains(&refusal(&log, "day1").await, "lookup");
}

#[tokio::test]
async fn a_bad_job_graph_runs_nothing() {
    let log = Log::sqlite().await;
    let node = |label: &str, day, inputs: &[&str]| json!({"job": {"label": label}, "config": config(day, inputs)});
    let graph = |nodes: &[Value]| json!({"nodes": ([&[node("//:day", "day9", &[])], nodes].concat())}).to_string();
    for (input, culprit) in [
        (String::new(), "job graph"),
        ("{\"nodes\": [".into(), "job graph"),
        ("[1]".into(), "job graph"),
        (graph(&[node("//:month", "day1", &[])]), "//:month"),
        (graph(&[json!({"job": {"label": "//:week"}, "config": {}})]), "//:week"),
        (graph(&[node("//:day", "day1", &[]), node("//:week", "day1", &[])]), "day1"),
        (graph(&[node("//:day", "day1", &["day2"]), node("//:day", "day2", &["day1"])]), "cycle"),
    ] {
        assert_contains(&log.feed(&["execute"], input).await.failure(1), culprit);
    }
    assert_eq!(log.built(), NONE);
}

/// Whether that counts as bad usage depends on which layer finds it.
#[track_caller]
fn assert_rejected(output: Output, culprit: &str) {
    let code = if output.code == Some(2) { 2 } else { 1 };
    assert_contains(&output.failure(code), culprit);
}

#[tokio::test]
async fn bad_arguments_are_named() {
    let log = Log::sqlite().await;
    for (arguments, culprit) in [
        (&["build"][..], "REF"),
        (&["build", ""], "partition"),
        (&["build", "day\t1"], "partition"),
        (&["build", &"d".repeat(1025)], "partition"),
        (&["build", "day1", "--graph", ""], "graph"),
        (&["build", "day1", "--graph", &"g".repeat(201)], "graph"),
        (&["build", "day1", "--job", "./job"], "--job"),
        (&["build", "day1", "--lease", "999ms"], "lease"),
        (&["build", "day1", "--lease", "61m"], "lease"),
        (&["build", "day1", "--parallel", "0"], "--parallel"),
        (&["build", "day1", "--build-request-id", "seven"], "seven"),
        (&["events", "--since", "yesterday"], "yesterday"),
        (&["events", "--partition", "day1", "--request", &uuid()], "--partition"),
        (&["list", "--as-of", "2026-02-30"], "2026-02-30"),
        (&["show", "seven"], "seven"),
    ] {
        assert_rejected(log.run(arguments).await, culprit);
    }
    let without_programs = ["partitions", "build", "day1", "--build-event-log", &log.uri];
    assert_rejected(run(log.home.command().args(without_programs)).await, "--lookup");
    assert_eq!(log.built(), NONE);
}

#[tokio::test]
async fn a_log_that_cannot_be_used_is_named() {
    let home = Home::new();
    let notes = "These are notes, and long enough to be taken for the header of a database. ".repeat(9);
    home.write("notes.txt", &notes);
    for (uri, culprit) in [
        ("", "sqlite://"),
        ("events.db", "sqlite://"),
        ("delta://events", "sqlite://"),
        ("sqlite://", "sqlite://"),
        ("sqlite://notes.txt", "notes.txt"),
        ("sqlite://notes.txt/events.db", "notes.txt/events.db"),
        (&unix(&home.path("absent.sock")), "absent.sock"),
    ] {
        let log = Log::at(home.clone(), uri);
        assert_rejected(log.run(&["build", "day1"]).await, culprit);
        assert_eq!(log.built(), NONE);
    }
    assert_eq!(std::fs::read_to_string(home.path("notes.txt")).unwrap(), notes);
}

//! Choosing a log and a graph.

use super::fixtures::*;
use crate::access::fixtures::Authority;

/// The events among the lines.
fn printed(text: &str) -> Vec<Value> {
    text.lines().filter(|line| line.starts_with('{')).map(|line| serde_json::from_str(line).expect(line)).collect()
}

#[tokio::test]
async fn stdout_gets_every_event_and_remembers_none() {
    let (log, kept) = (Log::at(Home::new(), "stdout"), Log::sqlite().await);
    log.depend("week1", &["day1"]);
    kept.depend("week1", &["day1"]);
    log.script("day1", "echo noise");
    let expected = kept.story(&kept.build(&["week1"]).await).await;
    for _ in 0..2 {
        let output = log.run(&["build", "week1"]).await.text();
        let events = printed(&output);
        assert_eq!(events.iter().map(line).collect::<Vec<_>>(), expected);
        assert_eq!(output.lines().count(), events.len());
        kept.feed(&["append"], output).await.success();
        assert_eq!(kept.events(&["--request", text(&events[0]["build_request_id"])]).await, events);
    }
    assert_eq!(log.built(), ["day1", "day1", "week1", "week1"]);
}

#[tokio::test]
async fn analyze_keeps_stdout_for_the_job_graph() {
    let log = Log::at(Home::new(), "stdout");
    let output = log.run(&["analyze", "day1"]).await;
    assert_eq!(printed(&output.stderr).last().map(line).unwrap(), "BUILD_REQUEST_ANALYSIS_COMPLETED");
    let output = log.feed(&["execute"], parse(output).to_string()).await.text();
    assert_eq!(printed(&output).last().map(line).unwrap(), COMPLETED);
    assert_eq!(log.built(), ["day1"]);
}

#[tokio::test]
async fn the_default_is_the_daemon_and_every_listener_has_the_same_log() {
    let authority = Authority::new();
    let log = Log::of(authority.start("").await);
    let daemon = log.daemon.as_ref().unwrap();
    daemon.cli(&[&["partitions", "build", "day1"], &PROGRAMS[..]].concat()).await.success();
    assert_eq!(log.catalog(&[]).await, ["day1"]);
    assert_eq!(daemon.sql("SELECT count(*) FROM job_events").await, json!([[3]]));
    assert_eq!(Log::at(log.home.clone(), &daemon.admin_socket()).catalog(&[]).await, ["day1"]);
    let over_tls = Log::at(log.home.clone(), &format!("grpcs://{}", daemon.tls_address()));
    assert_eq!(over_tls.catalog(&["--ca-certificate", "ca.pem"]).await, ["day1"]);
}

#[tokio::test]
async fn a_daemons_graphs_share_nothing() {
    let log = Log::daemon().await;
    let daemon = log.daemon.as_ref().unwrap();
    let event = available("raw1", T).to_string();
    let (mut holder, _) = log.hold("day1", &["day1"]).await;
    log.configure("day1", json!({"outputs": ["day1"], "args": ["ungated"]}));
    // Names that are prefixes of each other, differ in case, or would be paths.
    for graph in ["kiln", "kiln2", "Kiln", "../k'iln/\"\u{e9}", &"\u{e9}".repeat(100)] {
        assert_eq!(log.catalog(&["--graph", graph]).await, NONE);
        log.run(&["show", &holder.id, "--graph", graph]).await.failure(1);
        log.feed(&["append", "--graph", graph], &event).await.success();
        let request = log.build(&["day1", "--graph", graph]).await;
        assert_eq!(log.built_by(&request), ["ungated"]);
        assert_eq!(log.catalog(&["--graph", graph]).await, ["day1", "raw1"]);
        let rows = daemon.json(&["sql", "--graph", graph, "SELECT event_id FROM build_events"]).await;
        assert_eq!(sorted(ids(&list(&rows))), sorted(ids(&log.events(&["--graph", graph]).await)));
    }
    log.open_gate("day1");
    holder.succeeds().await;
    assert_eq!(log.catalog(&[]).await, ["day1"]);
}

pub async fn assert_has_one_graph(log: &Log) {
    assert_contains(&log.run(&["list", "--graph", "reader"]).await.failure(1), "there is no log");
    log.build(&["day1", "--graph", "kiln"]).await;
    for arguments in [&["build", "day2"][..], &["list"], &["events"]] {
        let said = log.run(&[arguments, &["--graph", "wheel"]].concat()).await.failure(1);
        assert!(said.contains("kiln") && said.contains("wheel"), "{said}");
    }
    assert_eq!(log.catalog(&["--graph", "kiln"]).await, ["day1"]);
}

#[tokio::test]
async fn a_file_is_the_log_of_the_graph_that_first_wrote_to_it() {
    assert_has_one_graph(&Log::sqlite().await).await;
}

#[tokio::test]
async fn readers_may_read_and_only_writers_may_build() {
    let log = Log::of(Daemon::with_settings("auth.anonymous = []").await);
    let daemon = log.daemon.as_ref().unwrap();
    let (reader, writer) = (daemon.token("reader", "read").await, daemon.token("writer", "write").await);
    let by = async |token: &str, arguments: &[&str]| run(log.command(arguments).env("BUILDYARD_TOKEN", token)).await;
    let request = uuid();
    by(&writer, &["build", "day1", "--build-request-id", &request]).await.success();
    for arguments in [&["list"][..], &["events"], &["show", &request]] {
        assert_contains(&by(&reader, arguments).await.text(), "day1");
        assert_contains(&log.run(arguments).await.failure(1), "token");
    }
    for verb in ["analyze", "build"] {
        assert_contains(&by(&reader, &[verb, "day2"]).await.failure(1), "`write`");
    }
    assert_eq!(log.built(), ["day1"]);
}

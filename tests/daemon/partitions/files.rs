//! The graph file, and the encodings that editors and shells give to what they save.

use super::fixtures::*;

const GRAPH: &str = "name = 'kiln'\nlookup = '../lookup'\nbuild_event_log = 'sqlite://events.db'\n\n\
    [jobs]\n'//:day' = '../job'\n'//:week' = '../job'\n";

/// With a graph file in a folder of its own, which names the log that is returned.
fn with_graph_file() -> Log {
    let log = Log::at(Home::new(), "sqlite://graph/events.db");
    std::fs::create_dir(log.home.path("graph")).unwrap();
    log.home.write("graph/graph.toml", GRAPH);
    log
}

async fn by_file(log: &Log, arguments: &[&str]) -> Output {
    run(log.home.command().arg("partitions").args(arguments).args(["--graph-file", "graph/graph.toml"])).await
}

fn encodings(text: &str) -> [Vec<u8>; 4] {
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    [
        text.replace('\n', "\r\n").into(),
        marked.clone().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ]
}

#[tokio::test]
async fn paths_start_from_the_files_folder_and_programs_run_in_the_callers() {
    let log = with_graph_file();
    log.two_weeks();
    by_file(&log, &["build", "week1"]).await.success();
    assert_eq!(log.built(), ["day1", "day2", "week1"]);
    assert_eq!(log.catalog(&["--graph", "kiln"]).await, log.built());
    assert_eq!(column(&parse(by_file(&log, &["list", "--json"]).await), "partition_ref"), log.built());
}

#[tokio::test]
async fn flags_win_over_the_file() {
    let log = with_graph_file();
    log.home.write("graph/graph.toml", GRAPH.replace("../", "missing/"));
    let flags = ["--graph=other", "--build-event-log=sqlite://other.db", "--lookup=./lookup", "--job=//:day=./job"];
    by_file(&log, &[&["build", "day1"], &flags[..]].concat()).await.success();
    assert_eq!(Log::at(log.home.clone(), "sqlite://other.db").catalog(&["--graph", "other"]).await, ["day1"]);
    assert!(!log.home.path("graph/events.db").exists());
}

#[tokio::test]
async fn a_bad_graph_file_is_named_with_its_fault() {
    let log = with_graph_file();
    for (contents, fault) in [
        (GRAPH.replace("lookup =", "lokup ="), "lokup"),
        (GRAPH.replace("'kiln'", "'kiln"), "line 1"),
        (GRAPH.replace("'../job'", "7"), "//:day"),
        (GRAPH.replace("'kiln'", "''"), "name"),
        (GRAPH.replace("sqlite:", "delta:"), "sqlite://"),
    ] {
        log.home.write("graph/graph.toml", contents);
        let said = by_file(&log, &["build", "day1"]).await.failure(1);
        assert_contains(&said, "graph.toml");
        assert_contains(&said, fault);
    }
    std::fs::remove_file(log.home.path("graph/graph.toml")).unwrap();
    assert_contains(&by_file(&log, &["build", "day1"]).await.failure(1), "graph.toml");
    assert_eq!(log.built(), NONE);
}

#[tokio::test]
async fn a_graph_file_may_come_from_windows() {
    let log = with_graph_file();
    for contents in encodings(GRAPH) {
        log.home.write("graph/graph.toml", contents);
        by_file(&log, &["build", "--force", "day1"]).await.success();
    }
    assert_eq!(log.built(), ["day1"; 4]);
}

#[tokio::test]
async fn standard_input_may_come_from_windows() {
    let log = Log::sqlite().await;
    for plan in encodings(&format!("{:#}\n", parse(log.run(&["analyze", "--force", "day\u{e9}"]).await))) {
        log.feed(&["execute"], plan).await.success();
    }
    assert_eq!(log.built(), ["day\u{e9}"; 4]);
    let event = json!({"partition_event": {"partition_ref": "raw\u{e9}", "status": "PARTITION_AVAILABLE"}});
    for event in encodings(&format!("{event:#}\n")) {
        log.feed(&["append"], event).await.success();
    }
    assert_eq!(log.events(&["--partition", "raw\u{e9}"]).await.len(), 4);
}

#[tokio::test]
async fn an_unusual_space_in_a_job_graph_is_named() {
    let said = Log::sqlite().await.feed(&["execute"], "{\n\u{a0}\"nodes\": []}".as_bytes()).await.failure(1);
    assert_contains(&said, "U+00A0");
}

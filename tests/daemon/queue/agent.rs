//! `buildyard queue run`.

use super::fixtures::*;
use rustix::process::Signal;
use std::fs;
use std::process::Command;

/// Runs until the file `go` appears. It also ends if its test has, and has removed the folder.
const HOLD: &str = r#"until [ -e go ] || [ ! -d "$HOME" ]; do sleep 0.02; done"#;

/// `$0` of the script is the binary.
fn agent(home: &Home, server: &str, flags: &[&str], script: &str) -> Command {
    let mut command = home.command();
    command.args(["queue", "run", "--bucket", "try", "--server", server]).args(flags).env("TMPDIR", home.path(""));
    // A script that outlived a failed test would hold the agent's pipe open, and so hang the test.
    command.args(["--", "sh", "-c", &format!("exec 2>>stderr; {script}"), env!("CARGO_BIN_EXE_buildyard")]);
    command
}

async fn await_file(home: &Home, name: &str) {
    eventually(name, async || home.path(name).exists()).await;
}

fn report(fields: Value) -> String {
    format!("echo '{fields}' >$BUILDYARD_REPORT_FILE")
}

#[tokio::test]
async fn the_command_is_told_about_its_build_and_hands_on_the_buildset() {
    let (daemon, queue) = start().await;
    let tags = ["buildset:patch/17", "a:b"];
    let kim = queue.token(&daemon.token("kim", "read").await);
    let build = kim.put(json!({"tags": tags, "parameters_json": r#"{"n": "é"}"#})).await;
    let script = r#"set -e; cat >stdin; cp "$BUILDYARD_PARAMETERS_FILE" file; env >env; "$0" queue put --bucket ci"#;
    run(&mut agent(&daemon.home, daemon.address(), &["--once"], script)).await.success();
    assert_eq!(queue.state(&build).await, "succeeded");
    let read = |name| fs::read_to_string(daemon.home.path(name)).unwrap();
    assert_eq!([read("stdin"), read("file")], [r#"{"n":"é"}"#; 2]);
    let env = read("env");
    let variable = |name: &str| env.lines().find_map(|line| line.strip_prefix(&format!("BUILDYARD_{name}="))).unwrap();
    assert_eq!(["BUILD_ID", "BUCKET", "TAGS"].map(variable), [text(&build["id"]), "try", &json!(tags).to_string()]);
    assert!(!fs::exists(variable("PARAMETERS_FILE")).unwrap());
    assert_has(&queue.all().await[0], json!({"bucket": "ci", "tags": ["buildset:patch/17", "user_agent:buildyard"]}));

    let metadata = re::RequestMetadata {
        tool_invocation_id: "bazel-1".into(),
        correlated_invocations_id: variable("BUILD_REQUEST_ID").into(),
        ..Default::default()
    };
    daemon.client().await.with_metadata(&metadata).get_result(&Blob::random(10)).await.unwrap_err();
    let query = "SELECT queue_builds.id, username FROM queue_builds JOIN invocations USING (correlated_id)";
    assert_eq!(daemon.sql(query).await, json!([[number(&build["id"]), "kim"]]));
}

#[tokio::test]
async fn the_way_a_command_ends_is_the_outcome() {
    let (daemon, queue) = start().await;
    let failure = |reason| json!({"result": "FAILURE", "failure_reason": reason});
    let details = json!({"result": "SUCCESS", "url": URL, "result_details_json": r#"{"tests":3}"#});
    let mut running = Process::spawn(&mut agent(&daemon.home, daemon.address(), &[], ". ./script"));
    for (script, expected) in [
        ("true".into(), json!({"result": "SUCCESS"})),
        ("exit 3".into(), failure("BUILD_FAILURE")),
        ("kill -9 $$".into(), failure("INFRA_FAILURE")),
        (report(json!({"url": URL, "details": {"tests": 3}})), details),
        (
            report(json!({"failure_reason": "INVALID_BUILD_DEFINITION"})) + "; exit 1",
            failure("INVALID_BUILD_DEFINITION"),
        ),
        (report(json!({"canceled": true, "url": URL})) + "; exit 1", json!({"result": "CANCELED", "url": URL})),
        (report(json!({"url": "nowhere"})), failure("INFRA_FAILURE")),
        (report(json!({"failure_reason": "GREMLINS"})), failure("INFRA_FAILURE")),
        ("echo { >$BUILDYARD_REPORT_FILE".into(), failure("INFRA_FAILURE")),
    ] {
        daemon.home.write("script", &script);
        // More than a pipe holds, and no command reads it.
        let build = queue.put(json!({"parameters_json": json!({"a": "x".repeat(100 * KIB)}).to_string()})).await;
        eventually(&script, async || queue.get(&build).await["status"] == "COMPLETED").await;
        assert_has(&merged(queue.get(&build).await, json!({"parameters_json": script})), expected);
    }
    running.signal(Signal::TERM);
    assert_eq!(running.wait().await.code(), Some(0));

    let build = queue.build("free").await;
    let words = ["queue", "run", "--server", daemon.address(), "--bucket", "try", "--once", "--", "./absent"];
    run(daemon.home.command().args(words)).await;
    let ended = queue.get(&build).await;
    assert_has(&ended, failure("INFRA_FAILURE"));
    assert_contains(text(&ended["result_details_json"]), "absent");
}

#[tokio::test]
async fn the_whole_command_is_stopped_when_the_build_is_no_longer_its_own() {
    for (event, state) in [
        ("cancel", "canceled"),
        ("reset", "free"),
        ("SIGTERM", "free"),
        ("SIGINT", "free"),
        ("SIGHUP", "free"),
        ("SIGKILL", "started"),
    ] {
        let (daemon, queue) = start().await;
        let (home, build) = (&daemon.home, queue.build("free").await);
        let child = format!("trap 'touch stopped; exit' TERM; touch running; {HOLD}");
        let script = format!("{}; ({child}) & trap wait TERM; wait", report(json!({"url": URL})));
        let mut running = Process::spawn(&mut agent(home, daemon.address(), &["--once"], &script));
        await_file(home, "running").await;
        eventually("the URL", async || queue.get(&build).await["url"] == URL).await;
        match event {
            "SIGTERM" => running.signal(Signal::TERM),
            "SIGINT" => running.signal(Signal::INT),
            "SIGHUP" => running.signal(Signal::HUP),
            "SIGKILL" => {
                running.signal(Signal::KILL);
                await_file(home, "stopped").await;
            }
            _ => drop(queue.call(event, json!({"id": build["id"]})).await),
        }
        running.wait().await;
        assert!(home.path("stopped").exists(), "{event}");
        assert_eq!(queue.state(&build).await, state, "{event}");
    }
}

#[tokio::test]
async fn a_command_that_ignores_sigterm_is_killed() {
    let (daemon, queue) = start().await;
    let (home, build) = (&daemon.home, queue.build("free").await);
    let script = format!("trap '' TERM; echo $$ >new; mv new pid; {HOLD}");
    let mut running = Process::spawn(&mut agent(home, daemon.address(), &["--once"], &script));
    await_file(home, "pid").await;
    queue.call("cancel", json!({"id": build["id"]})).await;
    running.wait().await;
    assert!(!fs::exists(format!("/proc/{}", fs::read_to_string(home.path("pid")).unwrap().trim())).unwrap());
}

#[tokio::test]
async fn the_lease_is_renewed_while_the_agent_lives() {
    let (daemon, queue) = start().await;
    let (home, build) = (&daemon.home, queue.build("free").await);
    let script = format!("trap 'touch stopped; exit' TERM; touch running; {HOLD}");
    let running = Process::spawn(&mut agent(home, daemon.address(), &["--lease", "4s"], &script));
    await_file(home, "running").await;
    let first = queue.get(&build).await;
    eventually("a renewal", async || queue.get(&build).await["lease_expiration_ts"] != first["lease_expiration_ts"])
        .await;
    assert_has(&queue.get(&build).await, json!({"status": "STARTED", "started_ts": first["started_ts"]}));
    running.signal(Signal::KILL);
    await_file(home, "stopped").await;
    queue.await_state(&build, "free").await;
}

#[tokio::test]
async fn the_agent_and_a_waiter_wait_out_a_daemon_that_is_away() {
    let (daemon, queue) = start().await;
    let (server, build) = (daemon.admin_socket(), queue.build("free").await);
    let script = format!("echo $BUILDYARD_BUILD_ID >>ran; {HOLD}; touch ended");
    let _running = Process::spawn(&mut agent(&daemon.home, &server, &["--lease", "1h"], &script));
    await_file(&daemon.home, "ran").await;
    let mut waiter =
        Process::spawn(daemon.home.command().args(["queue", "wait", text(&build["id"]), "--server", &server]));
    let http = daemon.http();
    eventually("both to watch", async || http.metric("buildyard_requests_total", &["Watch"]).await >= 2.0).await;
    let home = daemon.kill().await;
    home.write("go", "");
    await_file(&home, "ended").await;
    let (daemon, queue) = start_on(home, "").await;
    queue.await_state(&build, "succeeded").await;
    assert_eq!(waiter.wait().await.code(), Some(0));

    let (daemon, queue) = start_on(daemon.stop().await, "").await;
    let next = queue.build("free").await;
    queue.await_state(&next, "succeeded").await;
    let ran = fs::read_to_string(daemon.home.path("ran")).unwrap();
    assert_eq!(ran.lines().collect::<Vec<_>>(), [text(&build["id"]), text(&next["id"])]);
}

#[tokio::test]
async fn an_agent_without_the_role_gives_up() {
    let daemon = Daemon::start().await;
    assert_contains(&run(&mut agent(&daemon.home, daemon.address(), &[], "true")).await.failure(1), "WRITER");
}

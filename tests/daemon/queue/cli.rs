//! `buildyard queue`, but for `run`.

use super::fixtures::*;

/// Runs the words of a line.
async fn cli(daemon: &Daemon, line: &str) -> Output {
    daemon.cli(&["queue"].into_iter().chain(line.split(' ')).collect::<Vec<_>>()).await
}

async fn fields(daemon: &Daemon, line: &str) -> Value {
    serde_json::from_slice(&cli(daemon, &format!("{line} --json")).await.success()).unwrap()
}

#[tokio::test]
async fn commands_drive_a_life_cycle() {
    let (daemon, queue) = start().await;
    daemon.home.write("parameters.json", "\u{feff}{\"n\": 1}\r\n");
    let put = "put --bucket try --tag a:b --parameters @parameters.json --operation-id once";
    let id = cli(&daemon, put).await.text().trim().to_owned();
    let expected = json!({"id": id, "tags": ["a:b", "user_agent:buildyard"], "parameters_json": r#"{"n":1}"#});
    assert_has(&fields(&daemon, put).await, expected);

    let lease = cli(&daemon, &format!("lease {id} --lease 10m")).await.text();
    let holder = lease.trim().replace(' ', " --key ");
    assert_has(
        &fields(&daemon, &format!("start {holder} --url {URL}")).await,
        json!({"status": "STARTED", "url": URL}),
    );
    let asked = from_now(HOUR);
    assert!(number(&fields(&daemon, &format!("heartbeat {holder} --lease 1h")).await["lease_expiration_ts"]) >= asked);
    assert_eq!(fields(&daemon, &format!("reset {id}")).await["status"], "SCHEDULED");
    assert_contains(&cli(&daemon, &format!("succeed {holder}")).await.failure(1), EXPIRED);

    let holder = cli(&daemon, "lease --bucket ci --bucket try").await.text().trim().replace(' ', " --key ");
    let failed = fields(&daemon, &format!("fail {holder} --reason INFRA_FAILURE --details [1] --tag c:d")).await;
    assert_has(&failed, json!({"id": id, "failure_reason": "INFRA_FAILURE", "result_details_json": "[1]"}));
    assert_contains(&cli(&daemon, &format!("get {id}")).await.text(), "c:d");

    let retry = json!({"id": cli(&daemon, &format!("retry {id}")).await.text().trim()});
    assert_eq!(queue.get(&retry).await["retry_of"], id);
    let partly = cli(&daemon, &format!("cancel {id} {} --details 7", text(&retry["id"]))).await;
    assert_eq!(partly.code, Some(1));
    assert_contains(&partly.stderr, COMPLETED);
    assert_has(&queue.get(&retry).await, json!({"result": "CANCELED", "result_details_json": "7"}));

    let own = cli(&daemon, "put --bucket try --lease 1m --tag user_agent:cq").await.text();
    let done = fields(&daemon, &format!("succeed {}", own.trim().replace(' ', " --key "))).await;
    assert_has(&done, json!({"result": "SUCCESS", "tags": ["user_agent:cq"]}));
}

#[tokio::test]
async fn commands_list_and_manage_buckets() {
    let (daemon, queue) = start().await;
    let failed = queue.build("failed").await;
    queue.call("put_batch", json!({"builds": vec![json!({"bucket": "try", "tags": ["a:b"]}); 130]})).await;
    let count = async |line| list(&fields(&daemon, line).await).len();
    assert_eq!(count("search --tag a:b --status SCHEDULED --limit 500").await, 130);
    assert_eq!(count("search --created-by kim").await, 0);
    assert_eq!(count("peek --bucket try --limit 110").await, 110);
    assert_contains(&cli(&daemon, "search --bucket try --result FAILURE").await.text(), text(&failed["id"]));
    for (command, is_paused, offered) in [("pause try", true, 0), ("resume try", false, 3)] {
        cli(&daemon, command).await.success();
        assert_eq!(fields(&daemon, "bucket try").await["is_paused"], is_paused);
        assert_eq!(count("peek --bucket try --limit 3").await, offered);
    }
    cli(&daemon, "delete --bucket try --status SCHEDULED --tag a:b").await.success();
    eventually("the deletion", async || ids(&queue.all().await) == ids([&failed])).await;
}

#[tokio::test]
async fn waiting_fails_unless_the_build_succeeds() {
    let (daemon, _) = start().await;
    let queue = Queue::grpc(&daemon).await;
    for (method, result, code) in [("succeed", "SUCCESS", 0), ("fail", "FAILURE", 1), ("cancel", "CANCELED", 1)] {
        let (output, build) = tokio::join!(cli(&daemon, "put --bucket try --wait --json"), async {
            let build = queue.call("take", json!({"bucket": "try"})).await;
            let request = if method == "cancel" { json!({"id": build["id"]}) } else { held(&build, json!({})) };
            queue.call(method, request).await
        });
        assert_eq!(output.code, Some(code), "{}", output.stderr);
        assert_has(&serde_json::from_slice(&output.stdout).unwrap(), json!({"id": build["id"], "result": result}));
        assert_eq!(cli(&daemon, &format!("wait {}", text(&build["id"]))).await.code, Some(code));
    }
}

#[tokio::test]
async fn mistakes_are_explained() {
    let (daemon, queue) = start().await;
    for (line, code, cause) in [
        ("put", 2, "--bucket"),
        ("get seven", 2, "seven"),
        ("start 16", 2, "--key"),
        ("lease", 2, "ID"),
        ("run --bucket try", 2, "COMMAND"),
        ("get 16", 1, NOT_FOUND),
        ("wait 16", 1, NOT_FOUND),
        ("put --bucket secret", 1, "SCHEDULER"),
        ("put --bucket try --tag plain", 1, "plain"),
        ("put --bucket try --parameters {", 1, "JSON"),
        ("put --bucket try --parameters @absent.json", 1, "absent.json"),
        ("put --bucket try --lease 3h", 1, "2 hours"),
    ] {
        assert_contains(&cli(&daemon, line).await.failure(code), cause);
    }
    assert!(queue.all().await.is_empty());
}

#[tokio::test]
async fn text_from_builds_cannot_steer_a_terminal() {
    let (daemon, queue) = start().await;
    let build = queue.put(json!({"tags": ["a:\u{1b}[2Jb"]})).await;
    for line in ["search", &format!("get {}", text(&build["id"]))] {
        let shown = cli(&daemon, line).await.text();
        assert!(shown.contains("[2Jb") && !shown.contains('\x1b'), "{shown:?}");
    }
}

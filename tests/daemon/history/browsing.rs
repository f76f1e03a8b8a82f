//! The commands `ls` and `get`, and what clients' text may do to a terminal.

use super::fixtures::*;

#[tokio::test]
async fn ls_leads_from_the_root_to_every_execution() {
    let daemon = Daemon::start().await;
    let build = Build::by("priya");
    let runs = build.runs(130);
    daemon.client().await.log(&runs).await;
    let ls = async |arguments: &[&str]| {
        sorted(daemon.cli(&[&["ls", "--instance", YARD], arguments].concat()).await.text().lines())
    };
    assert_eq!(ls(&[]).await, ["correlatedInvocations", "executions", "host", "toolInvocations", "username"]);
    assert_eq!(ls(&["username"]).await, ["username=priya"]);
    assert_eq!(ls(&["correlatedInvocations", "--filter", "username=priya"]).await, [&*build.correlated]);
    assert_eq!(ls(&["toolInvocations", "--filter", &build.invocations_filter()]).await, [&*build.id]);
    assert_eq!(ls(&["executions", "--filter", &build.executions_filter()]).await, names(&runs));

    assert_eq!(daemon.json(&["ls", "host", "--instance", YARD]).await, json!([{"name": "host=bench-7"}]));
    assert_eq!(daemon.json(&["ls", "executions"]).await, json!([]));
    assert_contains(&daemon.cli(&["ls", "executions", "--filter", "colour=red"]).await.failure(1), "toolInvocationId");
}

#[tokio::test]
async fn get_shows_where_and_how_each_execution_ran() {
    let daemon = Daemon::start().await;
    let build = Build::by("priya");
    let runs = [build.run(), Run { worker: "worker-2".into(), exit_code: 3, ..build.run() }];
    daemon.client().await.log(&runs).await;
    let shown = daemon.json(&["get", &runs[0].name(), &runs[1].uuid]).await;
    assert_eq!(
        columns(&shown, &["name", "done", "stage", "action", "worker", "status", "exit_code"]),
        json!([
            [runs[0].name(), true, "COMPLETED", runs[0].action.id(), "worker-1", "OK", 0],
            [runs[1].name(), true, "COMPLETED", runs[1].action.id(), "worker-2", "OK", 3],
        ])
    );
    let text = daemon.cli(&["get", &runs[1].name()]).await.text();
    for part in [&runs[1].action.id(), "worker-2", &build.target] {
        assert_contains(&text, part);
    }
    let unknown = uuid();
    assert_contains(&daemon.cli(&["get", &unknown]).await.failure(1), &unknown);
    daemon.cli(&["get"]).await.failure(2);
}

#[tokio::test]
async fn control_characters_never_reach_the_terminal() {
    const ODD: &str = "odd\x1b[2J\x07\r\x7f\u{9b}";
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let build = Build::with_prefix("ci://bench?username=odd%1B%5B2J%07%C2%9B#").making(ODD, ODD);
    let (odd_id, run) = (Build { id: ODD.into(), ..build.clone() }, Run { worker: ODD.into(), ..build.run() });
    client.log_records(&[run.record_of(re::ExecuteResponse { message: ODD.into(), ..run.response() })]).await;
    build.call(&client).await;
    odd_id.on(&client).put_result(&run.action, &result_with([])).await.unwrap();
    let query = format!("SELECT target AS \"{ODD}\", worker FROM actions");
    for arguments in [
        &["ls", "username", "--instance", YARD][..],
        &["ls", "toolInvocations", "--filter", &build.invocations_filter(), "--instance", YARD],
        &["get", &run.name()],
        &["lookups", &build.id, "--instance", YARD],
        &["origin", &run.action.id(), "--instance", YARD],
        &["cost", "--by", "target"],
        &["sql", &query],
        &["sql", &query, "--csv"],
        &["sql", &query, "--json"],
        &["get", &run.name(), "--json"],
    ] {
        let text = daemon.cli(arguments).await.text().replace("\r\n", "\n");
        assert_contains(&text, "odd");
        assert!(!text.contains(|c: char| c.is_control() && c != '\n'), "{arguments:?} printed {text:?}");
    }
    let complaint = daemon.cli(&["sql", &format!("SELECT * FROM \"{ODD}\"")]).await.failure(1);
    assert!(!complaint.contains(|c: char| c.is_control() && c != '\n'), "{complaint:?}");
}

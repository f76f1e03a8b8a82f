//! `buildyard sql`: the tables, the formats, and the file behind them.

use super::fixtures::*;
use std::fs;

#[tokio::test]
async fn the_tables_hold_what_was_logged() {
    let daemon = Daemon::start().await;
    let build = Build::by("priya");
    let expenses = [("compute", "EUR", 0.0005), ("licence", "USD", 0.0125)];
    let run = Run { completed: FEBRUARY_28 + 3723, exit_code: 3, ..build.run().costing(&expenses) };
    daemon.client().await.log_records(&[run.record()]).await;

    let fields = "instance, id, correlated_id, uri, tool, tool_version, username, host, first_seen <= last_seen";
    assert_eq!(
        daemon.sql(&format!("SELECT {fields}, scopes LIKE '%priya%' FROM invocations")).await,
        json!([[YARD, build.id, build.correlated, build.uri, "bazel", "7.7.1", "priya", "bench-7", 1, 1]])
    );
    let mut actions = daemon.json(&["sql", "SELECT *, datetime(completed_at) AS time FROM actions"]).await;
    let action = actions[0].as_object_mut().unwrap();
    assert!(action.remove("sequence").unwrap().is_u64() && action.remove("completed_at").is_some());
    assert_eq!(
        actions,
        json!([{
            "id": run.uuid, "instance": YARD, "invocation_id": build.id, "correlated_id": build.correlated,
            "action_digest": run.action.id(), "target": "//kiln:glaze", "mnemonic": "CppCompile",
            "configuration": "k8-fastbuild", "worker": "worker-1", "status": "OK", "exit_code": 3, "cached": 0,
            "time": "2024-02-28 01:02:03", "queued_seconds": 2.0, "duration_seconds": 12.5, "execution_seconds": 10.0,
            "cpu_seconds": 4.0, "peak_memory_bytes": MIB,
        }])
    );
    let joined = "SELECT category, currency, cost FROM expenses JOIN actions ON action_id = id ORDER BY category";
    assert_eq!(daemon.sql(joined).await, json!(expenses));
}

#[tokio::test]
async fn a_query_sees_all_that_was_acknowledged_before_it() {
    let daemon = Daemon::start().await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    for round in 1..=10 {
        client.log(&build.runs(30)).await;
        build.call(&client).await;
        let counts = daemon.sql("SELECT (SELECT count(*) FROM actions), (SELECT misses FROM cache_totals)").await;
        assert_eq!(counts, json!([[round * 30, round]]));
    }
}

#[tokio::test]
async fn rows_are_shown_as_a_table_json_or_csv() {
    let daemon = Daemon::start().await;
    let query = r#"SELECT -7 AS whole, 0.5 AS part, 'a,"é"' AS words, NULL AS unknown;"#;
    let expected = json!([{"whole": -7, "part": 0.5, "words": "a,\"é\"", "unknown": null}]);
    assert_eq!(daemon.json(&["sql", query]).await, expected);
    let csv = daemon.cli(&["sql", query, "--csv"]).await.text();
    assert_eq!(csv.lines().collect::<Vec<_>>(), ["whole,part,words,unknown", r#"-7,0.5,"a,""é""","#]);
    let table = daemon.cli(&["sql", query]).await.text();
    assert!(table.to_lowercase().starts_with("whole") && table.contains("a,\"é\""), "{table}");
    daemon.cli(&["sql", query, "--csv", "--json"]).await.failure(2);

    let twice = daemon.json(&["sql", "SELECT 1 AS id, 2 AS id"]).await;
    assert_eq!(twice[0].as_object().unwrap().len(), 2, "a column was lost: {twice}");
}

#[tokio::test]
async fn text_in_csv_stays_text_in_a_spreadsheet() {
    let daemon = Daemon::start().await;
    for text in ["=1+1", "+1+1", "-1+1", "@SUM(1)", "\t=1+1", "\r=1+1", " =1+1"] {
        let csv = daemon.cli(&["sql", "--csv", &format!("SELECT '{text}' AS \"{text}\"")]).await.text();
        assert_eq!(csv.lines().count(), 2, "{csv:?}");
        for line in csv.lines() {
            assert_contains(line, text.trim());
            assert!(!line.trim_start_matches('"').trim_start().starts_with(['=', '+', '-', '@']), "{line:?}");
        }
    }
}

#[tokio::test]
async fn a_file_that_is_deleted_or_damaged_is_rebuilt() {
    let mut daemon = Daemon::start().await;
    let (build, folder) = (Build::by("priya"), daemon.home.data_dir().join("sql"));
    let file = folder.join("history.sqlite");
    let cases: [(&str, bool, &dyn Fn()); 7] = [
        ("deleted", false, &|| fs::remove_file(&file).unwrap()),
        ("overwritten", false, &|| fs::write(&file, noise(20 * KIB)).unwrap()),
        ("emptied", false, &|| fs::write(&file, []).unwrap()),
        ("damaged past its first page", false, &|| {
            let mut bytes = fs::read(&file).unwrap();
            bytes[4 * KIB..].fill(0xa5);
            fs::write(&file, bytes).unwrap();
        }),
        ("deleted with its folder", false, &|| fs::remove_dir_all(&folder).unwrap()),
        ("deleted while in use", true, &|| fs::remove_file(&file).unwrap()),
        ("deleted with its folder while in use", true, &|| fs::remove_dir_all(&folder).unwrap()),
    ];
    let query = "SELECT (SELECT count(*) FROM actions), (SELECT sum(cost) FROM expenses), misses FROM cache_totals";
    build.call(&daemon.client().await).await;
    assert_eq!(daemon.sql(query).await, json!([[0, null, 1]]));
    for (round, (case, running, damage)) in (1..).zip(cases) {
        if running {
            damage();
        } else {
            let home = daemon.stop().await;
            damage();
            daemon = home.start(Daemon::ROOMY).await;
        }
        daemon.client().await.log(&build.runs(4)).await;
        assert_eq!(daemon.sql(query).await, json!([[round * 4, f64::from(round), 1]]), "{case}");
        assert!(file.exists(), "{case}");
    }
}

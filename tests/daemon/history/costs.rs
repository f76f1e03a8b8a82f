//! `buildyard cost`. The amounts are sums of powers of two, so that totals are exact.

use super::fixtures::*;

#[tokio::test]
async fn costs_are_grouped_in_each_way_dearest_first() {
    let daemon = Daemon::with_settings("[history]\nindex_scopes = ['username', 'team']").await;
    let (first, third) = (Build::with_prefix("ci://priya@bench?team=ceramics#"), Build::by("omar"));
    let second = first.again();
    let run = |build: &Build, cost| Run { completed: FEBRUARY_28, ..build.run().costing(&[("compute", "EUR", cost)]) };
    let runs = [
        run(&first, 1.0),
        run(&first.making("//kiln:pot", "CppLink"), 2.0),
        Run { worker: "worker-2".into(), ..run(&second, 4.0) },
        Run { completed: FEBRUARY_28 + DAY, ..run(&third.making("//kiln:pot", "CppCompile"), 8.0) },
        Run { metadata: None, ..run(&first, 0.5) },
    ];
    daemon.client().await.log(&runs).await;
    let nobody = ("unattributed", 0.5, 1);
    for (by, rows) in [
        ("invocation", vec![(&*third.id, 8.0, 1), (&second.id, 4.0, 1), (&first.id, 3.0, 2), nobody]),
        ("correlated", vec![(&*third.correlated, 8.0, 1), (&first.correlated, 7.0, 3), nobody]),
        ("target", vec![("//kiln:pot", 10.0, 2), ("//kiln:glaze", 5.0, 2), nobody]),
        ("mnemonic", vec![("CppCompile", 13.0, 3), ("CppLink", 2.0, 1), nobody]),
        ("worker", vec![("worker-1", 11.5, 4), ("worker-2", 4.0, 1)]),
        ("day", vec![("2024-02-28", 7.5, 4), ("2024-02-29", 8.0, 1)]),
        ("username", vec![("omar", 8.0, 1), ("priya", 7.0, 3), nobody]),
        ("team", vec![("unattributed", 8.5, 2), ("ceramics", 7.0, 3)]),
    ] {
        let expected: Value = rows.into_iter().map(|(key, cost, count)| json!([key, "EUR", cost, count])).collect();
        assert_eq!(daemon.costs(by, &[]).await, expected, "by {by}");
    }
    let table = daemon.cli(&["cost", "--by", "target"]).await.text();
    assert!(table.lines().any(|line| ["//kiln:pot", "EUR", "10"].iter().all(|part| line.contains(part))), "{table}");
    let complaint = daemon.cli(&["cost", "--by", "colour"]).await;
    assert_ne!(complaint.code, Some(0));
    assert!(complaint.stderr.contains("mnemonic") && complaint.stderr.contains("team"), "{}", complaint.stderr);
}

#[tokio::test]
async fn a_row_has_the_workers_time_the_cpu_time_and_the_highest_peak() {
    let daemon = Daemon::start().await;
    let mut runs = Build::by("priya").runs(3);
    runs[1].usage.as_mut().unwrap().maximum_resident_set_size = 5 << 30;
    // A failure is charged like any other action.
    runs[2].exit_code = 1;
    daemon.client().await.log(&runs).await;
    let rows = daemon.json(&["cost", "--by", "target"]).await;
    assert_eq!(
        columns(&rows, &["cost", "actions", "duration_seconds", "cpu_seconds", "peak_memory_bytes", "hits", "avoided"]),
        json!([[0.75, 3, 37.5, 12.0, 5_u64 << 30, 0, 0.0]])
    );
}

#[tokio::test]
async fn currencies_are_never_added_together() {
    let daemon = Daemon::start().await;
    let build = Build::by("priya");
    let runs = [
        build.run().costing(&[("compute", "EUR", 0.5), ("disk", "EUR", 0.25), ("licence", "USD", 0.0125)]),
        build.run().costing(&[("compute", "JPY", 100.0)]),
        build.run().costing(&[]),
    ];
    daemon.client().await.log(&runs).await;
    for by in ["invocation", "target", "username"] {
        assert_eq!(
            columns(&daemon.json(&["cost", "--by", by]).await, &["currency", "cost", "actions", "categories"]),
            json!([
                ["", 0.0, 1, {}],
                ["EUR", 0.75, 1, {"compute": 0.5, "disk": 0.25}],
                ["JPY", 100.0, 1, {"compute": 100.0}],
                ["USD", 0.0125, 1, {"licence": 0.0125}],
            ])
        );
    }
}

#[tokio::test]
async fn costs_that_are_not_amounts_stay_out_of_totals() {
    let daemon = Daemon::start().await;
    let build = Build::by("priya");
    let run = |cost| build.run().costing(&[("compute", "EUR", 0.25), ("odd", "EUR", cost)]);
    daemon.client().await.log(&[f64::NAN, f64::INFINITY, f64::NEG_INFINITY, -1.0].map(run)).await;
    daemon.assert_charged(4).await;
    assert_eq!(daemon.sql("SELECT sum(cost) FROM expenses").await, json!([[1.0]]));
}

#[tokio::test]
async fn a_period_a_key_or_an_instance_narrows_the_rows() {
    let daemon = Daemon::start().await;
    let build = Build::by("priya");
    let run = |completed, cost| Run { completed, ..build.run().costing(&[("compute", "EUR", cost)]) };
    let runs = [
        run(FEBRUARY_28 + DAY - 1, 1.0),
        run(FEBRUARY_28 + DAY, 2.0),
        run(FEBRUARY_28 + 2 * DAY - 1, 4.0),
        run(FEBRUARY_28 + 2 * DAY, 8.0),
        run(now() - 20 * DAY, 16.0),
        Run { instance: "east".into(), ..run(now(), 32.0) },
    ];
    daemon.client().await.log(&runs).await;
    for (options, cost, count) in [
        (&[][..], 63.0, 6),
        (&["--since", "7d"], 32.0, 1),
        (&["--since", "4w", "--until", "7d"], 16.0, 1),
        (&["--since", "2024-02-29"], 62.0, 5),
        (&["--until", "2024-02-28"], 1.0, 1),
        (&["--since", "2024-02-29", "--until", "2024-02-29"], 6.0, 2),
        (&["--instance", YARD], 31.0, 5),
    ] {
        for (by, key) in [("target", "//kiln:glaze"), ("invocation", &build.id), ("username", "priya")] {
            assert_eq!(daemon.costs(by, options).await, json!([[key, "EUR", cost, count]]), "{by} {options:?}");
        }
    }
    assert_eq!(daemon.costs("target", &["--key", "//kiln"]).await, json!([]));
    let daily =
        daemon.json(&["cost", "--by", "target", "--key", "//kiln:glaze", "--daily", "--until", "2024-12-31"]).await;
    assert_eq!(
        columns(&daily, &["day", "cost"]),
        json!([["2024-02-28", 1.0], ["2024-02-29", 6.0], ["2024-03-01", 8.0]])
    );
    for wrong in ["yesterday", "7", "2023-02-29"] {
        assert_contains(&daemon.cli(&["cost", "--by", "day", "--since", wrong]).await.failure(2), wrong);
    }
}

#[tokio::test]
async fn a_hit_avoids_the_cost_for_whoever_asked_and_is_not_charged() {
    let daemon = Daemon::start().await;
    let (client, priya, omar) = (daemon.client().await, Build::by("priya"), Build::by("omar"));
    let run = priya.run().costing(&[("compute", "EUR", 0.25), ("licence", "USD", 2.0)]);
    client.log_records(&[run.record()]).await;
    priya.on(&client).put_result(&run.action, &run.result()).await.unwrap();
    for _ in 0..2 {
        omar.on(&client).get_result(&run.action).await.unwrap();
    }
    let cached = [Run { cached: true, ..omar.run() }];
    client.log(&cached).await;

    let rows = daemon.json(&["cost", "--by", "username"]).await;
    assert_eq!(
        columns(&rows, &["key", "currency", "cost", "actions", "duration_seconds", "hits", "avoided"]),
        json!([
            ["priya", "EUR", 0.25, 1, 12.5, 0, 0.0],
            ["omar", "EUR", 0.0, 0, 0.0, 3, 0.75],
            ["priya", "USD", 2.0, 1, 12.5, 0, 0.0],
            ["omar", "USD", 0.0, 0, 0.0, 2, 4.0],
        ])
    );
    assert_eq!(client.list("yard/executions", &omar.executions_filter()).await, names(&cached));
}

#[tokio::test]
async fn a_total_never_overflows_to_infinity() {
    let daemon = Daemon::start().await;
    let build = Build::by("priya");
    daemon.client().await.log(&[f64::MAX; 2].map(|cost| build.run().costing(&[("compute", "EUR", cost)]))).await;
    let rows = daemon.json(&["cost", "--by", "target"]).await;
    assert!(rows[0]["cost"].is_number(), "{rows}");
}

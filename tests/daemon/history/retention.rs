//! Pruning, and rebuilding what is derived from the log.

use super::fixtures::*;

async fn totals(daemon: &Daemon) -> Vec<Value> {
    let mut totals = Vec::new();
    for by in ["invocation", "correlated", "target", "mnemonic", "worker", "day", "username", "host"] {
        totals.push(daemon.json(&["cost", "--by", by, "--daily"]).await);
    }
    totals
}

/// The hierarchy and the SQL tables.
async fn derived(daemon: &Daemon, builds: &[Build]) -> Vec<Value> {
    let (client, mut all) = (daemon.client().await, Vec::new());
    for name in ["", "username", "host", "correlatedInvocations", "toolInvocations", "executions"] {
        all.push(json!({name: client.list(&format!("yard/{name}"), "").await}));
    }
    for build in builds {
        all.push(client.list("yard/toolInvocations", &build.invocations_filter()).await.into());
        all.push(client.list("yard/executions", &build.executions_filter()).await.into());
    }
    for query in [
        "SELECT * FROM actions ORDER BY 1",
        "SELECT * FROM expenses ORDER BY 1, 2",
        "SELECT * FROM cache_totals ORDER BY 1, 2, 3",
        "SELECT instance, id, correlated_id, uri, tool, username, host, scopes, last_seen FROM invocations ORDER BY 2",
    ] {
        all.push(json!({query: daemon.sql(query).await}));
    }
    all
}

#[tokio::test]
async fn pruning_and_then_rebuilding_changes_no_total() {
    const LIMIT: &str = "[history]\nmax_executions = 15";
    let daemon = Daemon::start().await;
    let (builds, mut runs) = (["ada", "bo", "omar", "priya"].map(Build::by), Vec::new());
    for (day, build) in (0..).zip(&builds) {
        let client = daemon.client().await;
        let run = |i: i32| Run {
            completed: FEBRUARY_28 + day * DAY,
            ..build
                .making(&format!("//kiln:{}", i % 3), "CppCompile")
                .run()
                .costing(&[("compute", "EUR", 0.1 * f64::from(i)), ("licence", "USD", 0.7)])
        };
        let batch: Vec<_> = (0..10).map(run).collect();
        build.on(&client).put_result(&batch[1].action, &batch[1].result()).await.unwrap();
        build.on(&client).get_result(&batch[1].action).await.unwrap();
        assert_eq!(daemon.sql("SELECT sum(hits) FROM cache_totals").await, json!([[day + 1]]));
        client.log(&batch).await;
        runs.extend(batch);
    }
    let before = totals(&daemon).await;

    let daemon = daemon.stop().await.start_with(LIMIT, &[]).await;
    daemon.await_executions(15).await;
    let client = daemon.client().await;
    assert_eq!(client.list("yard/executions", "").await, names(&runs[25..]));
    assert_eq!(client.list("yard/username", "").await, ["username=omar", "username=priya"]);
    assert_eq!(client.list("yard/toolInvocations", "").await, sorted([&builds[2].id, &builds[3].id]));
    assert_refused(client.execution(&runs[24].name()).await, Code::NotFound);
    assert_eq!(daemon.sql("SELECT count(*), (SELECT count(*) FROM expenses) FROM actions").await, json!([[15, 30]]));
    assert_eq!(totals(&daemon).await, before);
    let pruned = derived(&daemon, &builds).await;
    drop(client);

    let daemon = daemon.stop().await.start_with(LIMIT, &["--rebuild-indices"]).await;
    assert_eq!(totals(&daemon).await, before);
    for (rebuilt, pruned) in derived(&daemon, &builds).await.into_iter().zip(pruned) {
        assert_eq!(rebuilt, pruned);
    }
    // A worker may resend what has been pruned since.
    daemon.client().await.log(&runs).await;
    assert_eq!(totals(&daemon).await, before);
}

#[tokio::test]
async fn old_events_leave_nothing_behind_but_their_totals() {
    let daemon = Daemon::with_settings("[history]\nmax_age = '200ms'").await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    build.call(&client).await;
    client.log(&build.runs(10)).await;
    daemon.sql("SELECT count(*) FROM actions").await;
    eventually("retention", async || daemon.history("events").await == 0).await;
    assert_eq!(client.list("yard/", "").await, ["correlatedInvocations", "executions", "toolInvocations"]);
    for name in ["username", "correlatedInvocations", "toolInvocations", "executions"] {
        assert_eq!(client.list(&format!("yard/{name}"), "").await, NOTHING, "{name}");
    }
    for table in ["invocations", "actions", "expenses", "cache_totals"] {
        assert_eq!(daemon.sql(&format!("SELECT * FROM {table}")).await, json!([]), "{table}");
    }
    daemon.assert_charged(10).await;
    drop(client);

    // An empty log must not start its numbering again, and the build is filed anew.
    let daemon = daemon.stop().await.start(Daemon::ROOMY).await;
    let client = daemon.client().await;
    client.log(&build.runs(2)).await;
    daemon.assert_charged(12).await;
    assert_eq!(daemon.sql("SELECT count(*) FROM actions").await, json!([[2]]));
    assert_eq!(client.list("yard/correlatedInvocations", "username=priya").await, [build.correlated]);
}

#[tokio::test]
async fn a_build_that_goes_on_after_it_was_pruned_is_filed_again() {
    let daemon = Daemon::with_settings("[history]\nmax_executions = 2").await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    build.call(&client).await;
    assert_eq!(client.list("yard/username", "").await, ["username=priya"]);
    client.log(&Build::by("omar").runs(5)).await;
    daemon.await_executions(2).await;
    build.call(&client).await;
    assert_eq!(client.list("yard/correlatedInvocations", "username=priya").await, [&*build.correlated]);
    assert_eq!(client.list("yard/toolInvocations", &build.invocations_filter()).await, [build.id]);
}

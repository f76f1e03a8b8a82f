//! What `buildyard sql` refuses. Every file that a statement names is in the test's own folder.

use super::fixtures::*;

const ENDLESS: &str = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n)";

#[tokio::test]
async fn a_query_changes_nothing_and_touches_no_other_file() {
    let daemon = Daemon::start().await;
    daemon.client().await.log(&Build::by("priya").runs(2)).await;
    let (new, existing) = (daemon.home.path("new.sqlite"), daemon.home.write("existing.sqlite", []));
    for statement in [
        "DELETE FROM actions",
        "UPDATE actions SET target = 'changed' RETURNING id",
        "INSERT INTO expenses SELECT * FROM expenses",
        "WITH one AS (SELECT 1) DELETE FROM actions",
        "SELECT 1; DELETE FROM actions",
        "DROP TABLE actions",
        "CREATE TABLE more (x)",
        "CREATE TEMP TABLE actions (x)",
        "CREATE TEMP VIEW actions AS SELECT 1",
        "BEGIN",
        "ANALYZE",
        "VACUUM",
        &format!("VACUUM INTO '{}'", new.display()),
        &format!("ATTACH '{}' AS other", new.display()),
        &format!("ATTACH '{}' AS other", existing.display()),
        "ATTACH ':memory:' AS other",
        &format!("SELECT load_extension('{}')", existing.display()),
        &format!("SELECT writefile('{}', 'x')", new.display()),
        &format!("SELECT readfile('{}')", existing.display()),
        "PRAGMA query_only = OFF",
        "PRAGMA writable_schema = ON",
        "PRAGMA journal_mode = DELETE",
        "PRAGMA hard_heap_limit = 1",
        &format!("PRAGMA temp_store_directory = '{}'", daemon.home.path("").display()),
    ] {
        let output = daemon.cli(&["sql", statement]).await;
        assert_eq!(output.code, Some(1), "{statement}");
        output.failure(1);
    }
    assert!(!new.exists());
    assert_eq!(existing.metadata().unwrap().len(), 0);
    let intact = daemon.sql("SELECT target, count(*), sum(cost) FROM actions JOIN expenses ON action_id = id").await;
    assert_eq!(intact, json!([["//kiln:glaze", 2, 0.5]]));
}

#[tokio::test]
async fn a_mistake_is_named() {
    let daemon = Daemon::start().await;
    for (query, part) in
        [("SELEC 1", "SELEC"), ("SELECT * FROM actoins", "actoins"), ("SELECT hue FROM actions", "hue")]
    {
        assert_contains(&daemon.cli(&["sql", query]).await.failure(1), part);
    }
    daemon.cli(&["sql", ""]).await.failure(1);
}

#[tokio::test]
async fn rows_and_memory_are_bounded() {
    let daemon = Daemon::start().await;
    let most = daemon.cli(&["sql", "--csv", &format!("{ENDLESS} SELECT i FROM n LIMIT 100000")]).await.text();
    assert_eq!(most.lines().last(), Some("100000"));
    let wide = daemon.sql(&format!("{ENDLESS} SELECT printf('%.*c', 100000, 'x') FROM n LIMIT 50")).await;
    assert_eq!(wide.as_array().unwrap().len(), 50, "a result may be larger than gRPC's usual limit");

    let refusal = async |query: &str| daemon.cli(&["sql", &format!("{ENDLESS} {query}")]).await.failure(1);
    assert_contains(&refusal("SELECT i FROM n LIMIT 100001").await, "rows");
    assert_contains(&refusal("SELECT zeroblob(100000) FROM n LIMIT 400").await, "MiB");
    refusal("SELECT length(randomblob(900000000))").await;
    refusal("SELECT length(group_concat(hex(zeroblob(100000)))) FROM (SELECT i FROM n LIMIT 200)").await;
    refusal("SELECT zeroblob(100000) || i AS wide FROM n ORDER BY wide").await;
    let peak = daemon.peak_memory();
    assert!(peak < 400 * MIB, "the daemon held {} MiB", peak / MIB);
    assert_eq!(daemon.sql("SELECT count(*) FROM actions").await, json!([[0]]));
}

#[tokio::test]
async fn an_endless_query_is_stopped_and_holds_up_nothing() {
    let daemon = Daemon::start().await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    let query = format!("{ENDLESS} SELECT count(*) FROM n");
    let meanwhile = async {
        for round in 1..=5 {
            client.log(&build.runs(1)).await;
            assert_eq!(daemon.sql("SELECT count(*) FROM actions").await, json!([[round]]));
        }
    };
    let arguments = ["sql", &query];
    let (stopped, ()) = tokio::join!(daemon.cli(&arguments), meanwhile);
    assert_contains(&stopped.failure(1), "10s");
}

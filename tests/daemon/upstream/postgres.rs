//! The mirror of the SQL tables.

use super::fixtures::Relay;
use crate::history::fixtures::*;
use crate::partitions::fixtures::{Log, postgres};
use url::Url;

const BUCKET: &str = "queue.buckets = [{ name = 'try', acls = [{ role = 'WRITER', group = '*' }] }]";

struct Mirror {
    log: Log,
    server: String,
    relay: Relay,
    settings: String,
}

impl Mirror {
    async fn new() -> Option<Self> {
        let log = Log::postgres().await?;
        let url = Url::parse(&log.uri).unwrap();
        let server = format!("{}:{}", url.host_str().unwrap(), url.port().unwrap_or(5432));
        let relay = Relay::to(&server).await;
        let settings = format!("history.postgres = '{}'\n{BUCKET}", log.uri.replace(&server, &relay.address));
        Some(Self { log, server, relay, settings })
    }

    /// Waits for the mirror to catch up, and compares each table that it has.
    async fn assert_has_the_rows_of(&self, daemon: &Daemon, actions: usize) {
        // A query makes the daemon log what it had put off.
        assert_eq!(daemon.sql("SELECT count(*) FROM actions").await, json!([[actions]]));
        eventually("the mirror", async || daemon.status().await["postgres"]["backlog"] == 0).await;
        let (database, id) = (postgres(&self.log.uri).await, daemon.status().await["postgres"]["daemon"].clone());
        let listing = "SELECT table_name::text FROM information_schema.tables
            WHERE table_schema = current_schema() AND table_name <> 'daemons'";
        let mut filled = Vec::new();
        for table in database.query(listing, &[]).await.unwrap().iter().map(|row| row.get::<_, String>(0)) {
            let query = format!("SELECT (to_jsonb(it) - 'daemon')::text FROM {table} it WHERE daemon = $1");
            let theirs = database.query(&query, &[&id.as_str()]).await.unwrap();
            let theirs = sorted(theirs.iter().map(|row| plain(serde_json::from_str(row.get(0)).unwrap())));
            let ours = daemon.json(&["sql", &format!("SELECT * FROM {table}")]).await;
            assert_eq!(theirs, sorted(ours.as_array().unwrap().iter().cloned().map(plain)), "{table}");
            filled.extend((!theirs.is_empty()).then_some(table));
        }
        for table in ["actions", "expenses", "invocations", "cache_traffic", "queue_builds", "queue_tags"] {
            assert!(filled.contains(&table.into()), "nothing is in {table}");
        }
    }
}

/// Whatever the order of its columns and the spelling of its numbers.
fn plain(row: Value) -> String {
    let cell =
        |(name, value): (&String, &Value)| format!("{name}={}", value.as_f64().map_or(value.clone(), Value::from));
    sorted(row.as_object().unwrap().iter().map(cell)).join(" ")
}

/// Returns the id of a queued build.
async fn work(daemon: &Daemon, build: &Build, actions: usize) -> String {
    let client = daemon.client().await;
    build.call(&client).await;
    client.log(&build.runs(actions)).await;
    let body = json!({"bucket": "try", "tags": ["user:o'neil \"x\" \\ é"]}).to_string();
    let queued = daemon.http().with("content-type", "application/json");
    let queued = queued.put("/_ah/api/buildbucket/v1/builds", body.as_bytes()).await.success();
    serde_json::from_slice::<Value>(&queued).unwrap()["build"]["id"].as_str().unwrap().into()
}

#[tokio::test]
async fn the_rows_are_the_same_after_an_outage_and_a_kill() {
    let Some(mirror) = Mirror::new().await else { return };
    let (daemon, build) = (Daemon::with_settings(&mirror.settings).await, Build::by("priya"));
    let queued = work(&daemon, &build, 3).await;
    mirror.assert_has_the_rows_of(&daemon, 3).await;

    // It is cut off in the middle of a transaction, which has written actions already.
    let database = postgres(&mirror.log.uri).await;
    database.batch_execute("BEGIN; LOCK TABLE invocations").await.unwrap();
    work(&daemon, &build, 2500).await;
    let waiting = "SELECT 1 FROM pg_locks WHERE NOT granted AND relation = 'invocations'::regclass";
    eventually("the mirror to wait", async || !database.query(waiting, &[]).await.unwrap().is_empty()).await;
    mirror.relay.cut();
    database.batch_execute("COMMIT").await.unwrap();
    let warnings = daemon.await_warning("PostgreSQL").await;
    if let Some(password) = Url::parse(&mirror.log.uri).unwrap().password() {
        assert!(!(warnings + &daemon.process.log().concat()).contains(password));
    } else {
        skipped("the server's URL has no password");
    }
    daemon.cli(&["queue", "cancel", &queued]).await.success();
    let daemon = daemon.kill().await.start_with(&mirror.settings, &[]).await;
    work(&daemon, &Build::by("omar"), 4).await;
    mirror.relay.lead_to(&mirror.server);
    mirror.assert_has_the_rows_of(&daemon, 2507).await;
    daemon.await_no_warning("PostgreSQL").await;
    daemon.stop().await;
    mirror.log.remove().await;
}

#[tokio::test]
async fn two_daemons_feed_one_database() {
    let Some(mirror) = Mirror::new().await else { return };
    mirror.relay.cut();
    let (first, second) =
        tokio::join!(Daemon::with_settings(&mirror.settings), Daemon::with_settings(&mirror.settings));
    // One invocation has reached both.
    let build = Build::by("priya");
    for round in 1..=2 {
        tokio::join!(work(&first, &build, 3), work(&second, &build, 5));
        mirror.relay.lead_to(&mirror.server);
        tokio::join!(
            mirror.assert_has_the_rows_of(&first, 3 * round),
            mirror.assert_has_the_rows_of(&second, 5 * round)
        );
        mirror.relay.cut();
    }
    assert_eq!(postgres(&mirror.log.uri).await.query("SELECT host FROM daemons", &[]).await.unwrap().len(), 2);
    mirror.log.remove().await;
}

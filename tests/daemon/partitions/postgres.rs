//! What only PostgreSQL has: schemas, arrays, passwords and TLS.

use super::fixtures::*;
use crate::access::fixtures::Authority;
use url::Url;

#[tokio::test]
async fn each_schema_is_the_log_of_one_graph() {
    let (Some(log), Some(other)) = (Log::postgres().await, Log::postgres().await) else { return };
    super::logs::assert_has_one_graph(&log).await;
    assert_eq!(other.work_for(&["day1", "--graph", "wheel"]).await, ["day1"]);
    log.remove().await;
    other.remove().await;
}

#[tokio::test]
async fn a_text_array_is_shown_as_json() {
    let Some(log) = Log::postgres().await else { return };
    log.append(&[available("day1", T)]).await;
    let query = r#"SELECT ARRAY['', 'NULL', NULL, '{a, "b"}\', 'c'] AS a, ARRAY[]::text[] AS b, ARRAY[['x']] AS c"#;
    let items = json!(["", "NULL", null, r#"{a, "b"}\"#, "c"]).to_string();
    assert_eq!(log.sql(query).await, json!([[items, "[]", "{{x}}"]]));
    log.remove().await;
}

#[tokio::test]
async fn a_password_may_come_from_the_environment_and_is_never_shown() {
    let Some(log) = Log::postgres().await else { return };
    let server = Url::parse(&log.uri).unwrap();
    let Some(password) = server.password() else { return skipped("the server's URL has no password") };
    let changed = |change: &dyn Fn(&mut Url)| {
        let mut url = server.clone();
        change(&mut url);
        Log::at(log.home.clone(), url.as_str())
    };
    let bare = changed(&|url| url.set_password(None).unwrap());
    assert_contains(&bare.run(&["list"]).await.failure(1), "password");
    run(bare.command(&["build", "day1"]).env("PGPASSWORD", password)).await.success();

    let mut said = vec![log.run(&["build", "--verbose", "raw1"]).await.failure(1), log.run(&["events"]).await.text()];
    for broken in [
        changed(&|url| url.set_password(Some(&format!("{password}0"))).unwrap()),
        changed(&|url| url.set_path("no_such_database")),
        changed(&|url| url.set_query(Some("sslmode=perhaps"))),
        changed(&|url| url.set_query(Some(&format!("password={password}&colour=red")))),
        changed(&|url| url.set_scheme("postgre").unwrap()),
        Log::at(log.home.clone(), &log.uri.replace(&format!(":{}/", server.port().unwrap_or(5432)), ":port/")),
    ] {
        log.home.write("graph.toml", format!("build_event_log = '{}'", broken.uri));
        let by_file = run(log.home.command().args(["partitions", "list", "--graph-file", "graph.toml"])).await;
        for output in [broken.run(&["list"]).await, broken.try_sql("SELECT 1").await, by_file] {
            assert_ne!(output.code, Some(0));
            said.push(output.stderr);
        }
    }
    log.home.write("graph.toml", format!("build_event_log = '{}", log.uri));
    said.push(run(log.home.command().args(["partitions", "list", "--graph-file", "graph.toml"])).await.failure(1));
    said.retain(|message| message.contains(password));
    assert_eq!(said, NONE);
    log.remove().await;
}

#[tokio::test]
async fn tls_is_used_and_verified_on_request() {
    let Some(log) = Log::postgres().await else { return };
    let Ok(authority) = std::env::var("BUILDYARD_TEST_POSTGRES_CA") else {
        return skipped("BUILDYARD_TEST_POSTGRES_CA names no authority");
    };
    let secure = Log::at(log.home.clone(), &format!("{}&sslmode=require", log.uri));
    log.home.write("stranger.pem", Authority::new().pem());
    for flags in [&[][..], &["--ca-certificate", "stranger.pem"]] {
        assert_contains(&secure.run(&[&["list"], flags].concat()).await.failure(1), "certificate");
    }
    secure.build(&["day1", "--ca-certificate", &authority]).await;
    let query = "SELECT count(*) AS encrypted FROM pg_stat_ssl WHERE ssl AND pid = pg_backend_pid()";
    let arguments = ["sql", "--json", "--build-event-log", &secure.uri, "--ca-certificate", &authority, query];
    assert_eq!(parse(run(log.home.command().args(arguments)).await), json!([{"encrypted": 1}]));
    log.remove().await;
}

//! Who wrote each result, and removing results.

use super::fixtures::*;

async fn store(client: &Client) -> Blob {
    let action = Blob::random(10);
    client.put_result(&action, &result_with([])).await.unwrap();
    action
}

async fn is_stored(client: &Client, action: &Blob) -> bool {
    client.get_result(action).await.map_err(|status| assert_eq!(status.code(), Code::NotFound)).is_ok()
}

#[tokio::test]
async fn a_result_names_its_last_writer() {
    let daemon = Daemon::start().await;
    let (client, priya, omar) = (daemon.client().await, Build::by("priya"), Build::by("omar"));
    let (action, unsigned) = (store(&priya.on(&client)).await, store(&client.instance(YARD)).await);
    omar.on(&client).put_result(&action, &result_with([])).await.unwrap();
    let daemon = daemon.kill().await.start(Daemon::ROOMY).await;

    for (action, user, invocation) in [(&action, "omar", &*omar.id), (&unsigned, "", "")] {
        let origin = json!([daemon.json(&["origin", &action.id(), "--instance", YARD]).await]);
        assert_eq!(columns(&origin, &["writer", "user", "invocation_id"]), json!([["anonymous", user, invocation]]));
        assert!(origin[0]["written_ms"].as_i64().unwrap() > FEBRUARY_28 * 1000);
    }
    daemon.cli(&["origin", &action.id()]).await.failure(1);
    assert_eq!(daemon.json(&["purge", "--invocation", &priya.id]).await, json!({"results": 0, "blocked": 0}));
    assert!(is_stored(&daemon.client().await.instance(YARD), &action).await);
}

#[tokio::test]
async fn each_selector_removes_its_results_for_good_and_no_others() {
    let mut daemon = Daemon::start().await;
    let (client, priya, output) = (daemon.client().await, Build::by("priya"), Blob::random(10));
    let mut actions = Vec::new();
    for build in [&priya, &priya, &priya, &priya.again(), &Build::by("priya"), &Build::by("priyanka")] {
        actions.push(store(&build.on(&client)).await);
    }
    client.put(&output).await;
    let over_http = Blob::random(10);
    daemon
        .http()
        .put(&format!("/yard{}", over_http.ac_path()), &result_with([&output]).encode_to_vec())
        .await
        .success();
    actions.push(over_http);

    let mut gone = 0;
    for (selector, count) in [
        (&["--action", &actions[0].id(), "--instance", YARD][..], 1),
        (&["--invocation", &priya.id], 2),
        (&["--writer", "priya"], 2),
        (&["--writer", "anonymous"], 2),
    ] {
        let purge = [&["purge"], selector].concat();
        assert_eq!(daemon.json(&purge).await, json!({"results": count, "blocked": 0}), "{selector:?}");
        assert_eq!(daemon.json(&purge).await, json!({"results": 0, "blocked": 0}), "{selector:?} again");
        gone += count;
        daemon = daemon.kill().await.start(Daemon::ROOMY).await;
        let client = daemon.client().await.instance(YARD);
        for (i, action) in actions.iter().enumerate() {
            assert_eq!(is_stored(&client, action).await, i >= gone, "result {i} after {selector:?}");
        }
    }
    daemon.client().await.assert_serves(&output).await;
}

#[tokio::test]
async fn an_instance_confines_a_purge() {
    let daemon = Daemon::start().await;
    let (client, action) = (Build::by("priya").on(&daemon.client().await), Blob::random(10));
    for instance in ["", "east", "west", "north"] {
        client.instance(instance).put_result(&action, &result_with([])).await.unwrap();
    }
    assert_eq!(daemon.json(&["purge", "--action", &action.id()]).await["results"], 1);
    assert!(!is_stored(&client.instance(""), &action).await);
    assert_eq!(daemon.json(&["purge", "--writer", "priya", "--instance", "east"]).await["results"], 1);
    assert!(!is_stored(&client.instance("east"), &action).await);
    assert_eq!(daemon.json(&["purge", "--writer", "priya"]).await["results"], 2);
}

#[tokio::test]
async fn a_purge_that_selects_nothing_clearly_removes_nothing() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let action = store(&client).await;
    daemon.cli(&["purge"]).await.failure(2);
    daemon.cli(&["purge", "--writer", "anonymous", "--invocation", "x"]).await.failure(2);
    // An unset shell variable must not select every result that has no user or invocation.
    for selector in [["--writer", ""], ["--invocation", ""], ["--action", "nonsense"]] {
        assert_ne!(daemon.cli(&[&["purge"][..], &selector].concat()).await.code, Some(0), "{selector:?}");
    }
    assert!(is_stored(&client, &action).await);
}

#[tokio::test]
async fn a_digest_as_lookups_shows_it_finds_a_blake3_result() {
    let (daemon, action) = (Daemon::start().await, Blob::hashed(Function::Blake3, "action"));
    let (build, client) = (Build::by("priya"), daemon.client().await.function(Function::Blake3));
    build.on(&client).put_result(&action, &result_with([])).await.unwrap();
    let lookups = daemon.json(&["lookups", &build.id, "--instance", YARD]).await;
    let shown = lookups[0]["action"].as_str().unwrap();
    assert_eq!(daemon.json(&["origin", shown, "--instance", YARD]).await["user"], "priya");
    assert_eq!(
        daemon.json(&["purge", "--action", shown, "--instance", YARD]).await,
        json!({"results": 1, "blocked": 0})
    );
    assert!(!is_stored(&client.instance(YARD), &action).await);
}

//! The record of each invocation's cache calls.

use super::fixtures::*;

#[tokio::test]
async fn lookups_and_bytes_are_recorded_and_survive_a_restart() {
    let mut daemon = Daemon::start().await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    let (compile, link) = (build.on(&client), build.making("//kiln:pot", "CppLink").on(&client));
    let [first, second, batched, streamed] = [10, 10, 1000, 200_000].map(Blob::random);
    compile.get_result(&first).await.unwrap_err();
    compile.put_all([&batched]).await;
    compile.write(finished(&format!("yard/{}", streamed.upload_name()), 0, &streamed.data)).await.unwrap();
    compile.put_result(&first, &result_with([&batched])).await.unwrap();
    link.get_result(&first).await.unwrap();
    link.get_result(&first).await.unwrap();
    link.get_result(&second).await.unwrap_err();
    link.batch_read(digests([&batched, &second]), &[]).await.unwrap();
    link.read_range(&format!("yard/{}", streamed.name()), 100, 30_000).await.unwrap();
    build.again().call(&client).await;
    drop((client, compile, link));

    // The first restart comes before any query has made the daemon write the records down.
    for _ in 0..2 {
        daemon = daemon.stop().await.start(Daemon::ROOMY).await;
        let lookups = daemon.json(&["lookups", &build.id, "--instance", YARD]).await;
        assert_eq!(
            columns(&lookups, &["outcome", "target", "mnemonic", "action"]),
            json!([
                ["miss", "//kiln:glaze", "CppCompile", first.id()],
                ["stored", "//kiln:glaze", "CppCompile", first.id()],
                ["hit", "//kiln:pot", "CppLink", first.id()],
                ["hit", "//kiln:pot", "CppLink", first.id()],
                ["miss", "//kiln:pot", "CppLink", second.id()],
            ])
        );
        let time = lookups[0]["time"].as_str().unwrap();
        assert!(time.ends_with('Z') && time.as_bytes()[10] == b'T', "{time}");
        let fields = "instance, mnemonic, hits, misses, stored, bytes_read, bytes_written";
        let query = format!("SELECT {fields} FROM cache_totals WHERE invocation_id = '{}' ORDER BY 2", build.id);
        assert_eq!(
            daemon.sql(&query).await,
            json!([[YARD, "CppCompile", 0, 1, 1, 0, 201_000], [YARD, "CppLink", 2, 1, 0, 31_000, 0]])
        );
    }
}

#[tokio::test]
async fn a_result_that_lacks_its_outputs_is_a_miss_and_avoids_nothing() {
    let daemon = Daemon::start().await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    let run = build.run();
    let result = re::ActionResult { stdout_digest: Some(Blob::random(10).digest), ..run.result() };
    client.instance(YARD).put_result(&run.action, &result).await.unwrap();
    assert_refused(build.on(&client).get_result(&run.action).await, Code::NotFound);
    assert_eq!(daemon.sql("SELECT hits, misses FROM cache_totals").await, json!([[0, 1]]));
    assert_eq!(daemon.costs("target", &[]).await, json!([]));
}

#[tokio::test]
async fn concurrent_lookups_are_all_counted() {
    let daemon = Daemon::start().await;
    let (client, action) = (daemon.client().await, Blob::random(10));
    client.instance(YARD).put_result(&action, &result_with([])).await.unwrap();
    let builds = [Build::by("priya"), Build::by("omar")];
    let lookups = builds.iter().cycle().take(16).map(async |build| {
        for _ in 0..50 {
            build.on(&client).get_result(&action).await.unwrap();
            build.call(&client).await;
        }
    });
    futures_util::future::join_all(lookups).await;
    assert_eq!(daemon.sql("SELECT hits, misses FROM cache_totals").await, json!([[400, 400], [400, 400]]));
    assert_eq!(daemon.json(&["lookups", &builds[0].id, "--instance", YARD]).await.as_array().unwrap().len(), 800);
    assert_eq!(daemon.history("dropped_traffic").await, 0);
}

#[tokio::test]
async fn recording_can_be_turned_off() {
    let daemon = Daemon::with_settings("[history]\ntraffic = false").await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    let runs = build.runs(1);
    build.call(&client).await;
    client.log(&runs).await;
    assert_eq!(daemon.sql("SELECT * FROM cache_totals").await, json!([]));
    assert_eq!(client.list("yard/executions", &build.executions_filter()).await, names(&runs));
}

#[tokio::test]
async fn odd_metadata_never_fails_a_cache_call() {
    use base64::Engine;
    let daemon = Daemon::start().await;
    let (client, action) = (daemon.client().await, Blob::random(10));
    client.instance(YARD).put_result(&action, &result_with([])).await.unwrap();

    let long = "é".repeat(2000);
    let prefixes = ["://", "ci://[::1", "ci://a:b:c@@:99999/?%=%ff&&username=%00#", "\0\n", &format!("ci://{long}@h#")];
    let mut builds = prefixes.map(Build::with_prefix).to_vec();
    builds.extend([&long, "\0", "a/b", " "].map(|id| Build { id: id.into(), ..Build::by("priya") }));
    builds.push(Build::by("priya").making(&long, "\0"));
    for build in builds {
        build.on(&client).put_result(&action, &result_with([])).await.unwrap();
        build.on(&client).get_result(&action).await.unwrap();
    }

    let whole = Build::by("priya").metadata().encode_to_vec();
    let not_utf8 = [0x1a, 2, 0xff, 0xfe];
    let encoded = [&[][..], &[0xff; 20], &whole[..30], &not_utf8].map(|b| base64::prelude::BASE64_STANDARD.encode(b));
    for header in encoded.iter().map(String::as_str).chain(["not base64!"]) {
        let mut request = tonic::Request::new(re::GetActionResultRequest {
            instance_name: YARD.into(),
            action_digest: Some(action.digest.clone()),
            ..Default::default()
        });
        let headers = http::HeaderMap::from_iter([(METADATA_HEADER.parse().unwrap(), header.parse().unwrap())]);
        *request.metadata_mut() = tonic::metadata::MetadataMap::from_headers(headers);
        client.action_cache().get_action_result(request).await.expect(header);
    }

    let after = Build::by("omar");
    after.call(&client).await;
    assert_eq!(client.list("yard/correlatedInvocations", "username=omar").await, [after.correlated]);
    assert_eq!(daemon.sql("SELECT id FROM invocations WHERE username = 'omar'").await, json!([[after.id]]));
}

#[tokio::test]
async fn a_later_call_that_says_less_does_not_blank_an_invocation() {
    let (daemon, mut build) = (Daemon::start().await, Build::by("priya"));
    let client = daemon.client().await;
    for _ in 0..2 {
        build.call(&client).await;
        let rows = daemon.json(&["sql", "SELECT username FROM invocations"]).await;
        assert_eq!(rows, json!([{"username": "priya"}]));
        build.correlated = "worker-7".into();
    }
}

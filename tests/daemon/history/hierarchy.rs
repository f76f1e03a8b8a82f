//! From a person or a host to their builds and on to each execution, over `google.longrunning.Operations`.

use super::fixtures::*;

const SCOPES: &str = "[history]\nindex_scopes = ['host', 'username', 'team']";
const FIXED_LISTS: [&str; 3] = ["correlatedInvocations", "executions", "toolInvocations"];

#[tokio::test]
async fn the_worked_example_can_be_walked_before_and_after_a_restart() {
    let mut daemon = Daemon::with_settings(SCOPES).await;
    let correlated = "5b1e0c52-7a34-4d09-9c61-2f8e3a7d4b10";
    let uri = format!("ci://priya:secret@bench-7:8443/kiln/glaze?team=ceramics&sprint=12#{correlated}");
    let build = Build { uri, correlated: correlated.into(), ..Build::by("") };
    let (test, runs) = (build.again(), build.runs(3));
    daemon.client().await.log(&runs).await;
    test.call(&daemon.client().await).await;

    for _ in 0..2 {
        let client = daemon.client().await;
        let root = sorted(FIXED_LISTS.into_iter().chain(["host", "team", "username"]));
        for (name, filter, expected) in [
            ("yard", "", root.clone()),
            ("yard/", "", root.clone()),
            ("yard/", "ignored", root),
            ("yard/host", "", sorted(["host=bench-7"])),
            ("yard/username", "", sorted(["username=priya"])),
            ("yard/username", "ignored", sorted(["username=priya"])),
            ("yard/team", "", sorted(["team=ceramics"])),
            ("yard/sprint", "", vec![]),
            ("yard/correlatedInvocations", "team=ceramics", sorted([correlated])),
            ("yard/correlatedInvocations", "username=priya", sorted([correlated])),
            ("yard/correlatedInvocations", "host=bench-7", sorted([correlated])),
            ("yard/correlatedInvocations", "username=pri", vec![]),
            ("yard/correlatedInvocations", "username=Priya", vec![]),
            ("yard/correlatedInvocations", "", sorted([correlated])),
            ("yard/toolInvocations", &build.invocations_filter(), sorted([&build.id, &test.id])),
            ("yard/executions", &build.executions_filter(), names(&runs)),
            ("yard/executions", &test.executions_filter(), vec![]),
            ("yard/executions", "", names(&runs)),
            ("yard/executions", "status=prequeued", vec![]),
            ("yard/executions", "status=queued", vec![]),
            ("yard/executions", "status=dispatched", vec![]),
        ] {
            assert_eq!(client.list(name, filter).await, expected, "{name} with {filter:?}");
        }
        let execution = client.execution(&runs[0].name()).await.unwrap();
        assert_eq!(execution.metadata.stage(), re::execution_stage::Value::Completed);
        assert_eq!(execution.metadata.action_digest.unwrap(), runs[0].action.digest);
        let partial = execution.metadata.partial_execution_metadata.unwrap();
        assert_eq!(partial.worker, "worker-1");
        assert_eq!(partial.worker_completed_timestamp.unwrap().seconds, runs[0].completed);
        assert_eq!(execution.response.result.unwrap().execution_metadata.unwrap().worker, "worker-1");
        daemon = daemon.stop().await.start_with(SCOPES, &[]).await;
    }
}

#[tokio::test]
async fn the_root_names_only_scopes_that_have_entries() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    assert_eq!(client.list("yard/", "").await, FIXED_LISTS);
    Build::with_prefix("ci://bench-7/?team=ceramics#").call(&client).await;
    assert_eq!(client.list("yard/", "").await, sorted(FIXED_LISTS.into_iter().chain(["host"])));
}

#[tokio::test]
async fn without_a_filter_tool_invocations_are_those_with_an_execution() {
    let daemon = Daemon::start().await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    client.log(&build.runs(2)).await;
    build.again().call(&client).await;
    assert_eq!(client.list("yard/toolInvocations", "").await, [build.id]);
}

#[tokio::test]
async fn every_kind_of_call_files_its_invocation_by_the_time_it_returns() {
    let daemon = Daemon::start().await;
    let (client, blob, root) = (daemon.client().await, Blob::random(KIB), Blob::of(&directory(&[], &[])));
    client.instance(YARD).put_all([&blob]).await;
    let in_yard = |name: String| format!("{YARD}/{name}");
    let mut unfiled = Vec::new();
    for method in [
        "GetCapabilities",
        "FindMissingBlobs",
        "BatchUpdateBlobs",
        "BatchReadBlobs",
        "GetTree",
        "SplitBlob",
        "SpliceBlob",
        "GetActionResult",
        "UpdateActionResult",
        "Read",
        "Write",
        "QueryWriteStatus",
        "ListOperations",
    ] {
        let build = Build::by("priya");
        let caller = build.on(&client);
        match method {
            "GetCapabilities" => drop(caller.capabilities().await),
            "FindMissingBlobs" => assert!(caller.has(&blob).await),
            "BatchUpdateBlobs" => caller.put_all([&blob]).await,
            "BatchReadBlobs" => drop(caller.batch_read(digests([&blob]), &[]).await.unwrap()),
            "GetTree" => drop(caller.get_tree(&root, 0, "").await.unwrap()),
            "SplitBlob" => drop(caller.split(&blob).await.unwrap()),
            "SpliceBlob" => drop(caller.splice(&Blob::new(blob.data.repeat(2)), digests([&blob; 2])).await.unwrap()),
            "GetActionResult" => drop(caller.get_result(&blob).await.unwrap_err()),
            "UpdateActionResult" => drop(caller.put_result(&blob, &result_with([])).await.unwrap()),
            "Read" => drop(caller.read(&in_yard(blob.name())).await.unwrap()),
            "Write" => drop(caller.write(finished(&in_yard(blob.upload_name()), 0, &blob.data)).await.unwrap()),
            "ListOperations" => drop(caller.list("yard/executions", "").await),
            _ => drop(caller.query(&in_yard(blob.upload_name())).await.unwrap()),
        }
        if client.list("yard/toolInvocations", &build.invocations_filter()).await != [build.id] {
            unfiled.push(method);
        }
    }
    assert_eq!(unfiled, NOTHING);
}

#[tokio::test]
async fn index_entries_come_from_the_uri() {
    let daemon = Daemon::with_settings(SCOPES).await;
    let client = daemon.client().await;
    let cases: [(&str, &[&str]); 10] = [
        ("", &[]),
        ("nightly-", &[]),
        ("ночная сборка ", &[]),
        ("ci://bench/team/username#", &["host=bench"]),
        ("ci://:word@bench:8443#", &["host=bench"]),
        ("https://ada@bench/builds/", &["host=bench", "username=ada"]),
        ("ci://bench?team=a&team=b&team=a#", &["host=bench", "team=a", "team=b"]),
        ("ci://bench?team=caf%C3%A9%20%26%2Fco#", &["host=bench", "team=café &/co"]),
        ("ci://bench?team=a=b#", &["host=bench", "team=a=b"]),
        ("ci://ada@bench?host=other&username=bo#", &["host=bench", "host=other", "username=ada", "username=bo"]),
    ];
    for (i, (prefix, expected)) in cases.into_iter().enumerate() {
        let (build, instance) = (Build::with_prefix(prefix), format!("case{i}"));
        build.on(&client).instance(&instance).capabilities().await;
        let list = async |name: &str, filter: &str| client.list(&format!("{instance}/{name}"), filter).await;
        let entries = [list("host", "").await, list("team", "").await, list("username", "").await].concat();
        assert_eq!(entries, expected, "{prefix}");
        for filter in expected.iter().chain([&""]) {
            assert_eq!(list("correlatedInvocations", filter).await, [&*build.correlated], "{prefix} by {filter}");
        }
        for key in ["correlatedInvocationId", "correlatedInvocationsId"] {
            for value in [&build.correlated, &build.uri] {
                assert_eq!(list("toolInvocations", &format!("{key}={value}")).await, [&*build.id], "{key}={value}");
            }
        }
    }
}

#[tokio::test]
async fn an_id_without_a_final_uuid_links_nothing_but_executions_are_still_collected() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    for uri in
        [String::new(), "ci://priya@bench#nightly".into(), format!("{}/", Build::by("priya").uri), "é".repeat(30)]
    {
        let build = Build { uri, ..Build::by("") };
        let runs = build.runs(1);
        build.call(&client).await;
        client.log(&runs).await;
        assert_eq!(client.list("yard/executions", &build.executions_filter()).await, names(&runs));
    }
    Build { id: String::new(), ..Build::by("priya") }.call(&client).await;
    assert_eq!(client.list("yard/correlatedInvocations", "").await, NOTHING);
    assert_eq!(client.list("yard/", "").await, FIXED_LISTS);
}

#[tokio::test]
async fn a_tool_invocation_is_filed_under_each_correlated_id_that_it_names() {
    let daemon = Daemon::start().await;
    let (client, first) = (daemon.client().await, Build::by("priya"));
    let second = Build { id: first.id.clone(), ..Build::by("omar") };
    for build in [&first, &second, &first] {
        build.call(&client).await;
    }
    for (build, entry) in [(&first, "username=priya"), (&second, "username=omar")] {
        assert_eq!(client.list("yard/correlatedInvocations", entry).await, [&*build.correlated]);
        assert_eq!(client.list("yard/toolInvocations", &build.invocations_filter()).await, [&*first.id]);
    }
}

#[tokio::test]
async fn an_id_that_begins_another_keeps_its_own_executions() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let builds = ["run", "run1", "run/1", "run=1", "run\0"].map(|id| Build { id: id.into(), ..Build::by("priya") });
    let runs = builds.each_ref().map(Build::run);
    client.log(&runs).await;
    for (build, run) in builds.iter().zip(&runs).take(4) {
        assert_eq!(client.list("yard/executions", &build.executions_filter()).await, [run.name()], "{}", build.id);
    }
}

#[tokio::test]
async fn instances_are_apart_and_may_be_empty_or_hold_slashes() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    let instances = ["", "yard", "yard/east", "yard2"];
    let run = |i: usize| Run { instance: instances[i].into(), ..Build::by(&format!("user{i}")).run() };
    let runs: Vec<_> = (0..instances.len()).map(run).collect();
    client.log(&runs).await;
    for (i, (instance, run)) in instances.iter().zip(&runs).enumerate() {
        let listed = client.list(&format!("{instance}/executions"), "").await;
        assert_eq!(
            sorted(listed.iter().map(|name| name.trim_start_matches('/'))),
            [run.name().trim_start_matches('/')]
        );
        assert_eq!(client.execution(&listed[0]).await.unwrap().name, listed[0]);
        assert_eq!(client.list(&format!("{instance}/username"), "").await, [format!("username=user{i}")]);
        for root in [instance.to_string(), format!("{instance}/")] {
            let expected = sorted(FIXED_LISTS.into_iter().chain(["host", "username"]));
            assert_eq!(client.list(&root, "").await, expected, "{root:?}");
        }
    }
    assert_eq!(client.list("executions", "").await, client.list("/executions", "").await);
    assert_eq!(client.list("username", "").await, ["username=user0"]);
}

#[tokio::test]
async fn an_execution_has_three_names_and_nothing_else_resolves() {
    let daemon = Daemon::start().await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    let run = build.run();
    client.log_records(&[run.record()]).await;
    for name in [run.name(), format!("executions/{}", run.uuid), run.uuid.clone()] {
        let execution = client.execution(&name).await.expect(&name);
        assert_eq!((execution.name, execution.response), (run.name(), run.response()));
    }
    for name in [
        format!("yard/executions/{}", uuid()),
        format!("other/executions/{}", run.uuid),
        format!("yard/toolInvocations/{}", build.id),
        "yard/executions".into(),
        "username=priya".into(),
        build.id,
        build.correlated,
    ] {
        assert_eq!(code_of(client.execution(&name).await), Code::NotFound, "{name}");
    }
}

#[tokio::test]
async fn a_bad_filter_is_refused_with_what_is_accepted() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    client.log(&Build::by("priya").runs(1)).await;
    for (name, filter, accepted) in [
        ("yard/executions", "colour=red", "toolInvocationId"),
        ("yard/executions", "toolinvocationid=x", "toolInvocationId"),
        ("yard/executions", "toolInvocationId", "toolInvocationId"),
        ("yard/executions", "=", "status"),
        ("yard/executions", "status=asleep", "dispatched"),
        ("yard/toolInvocations", "username=priya", "correlatedInvocation"),
        ("yard/correlatedInvocations", "sprint=12", "username"),
        ("yard/correlatedInvocations", "priya", "username"),
    ] {
        let outcome = client.page(name, filter, 0, "").await;
        assert_eq!(code_of(outcome.clone()), Code::InvalidArgument, "{name} with {filter}");
        assert_contains(outcome.unwrap_err().message(), accepted);
    }
}

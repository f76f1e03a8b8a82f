//! Buildbarn's CompletedActionLogger.

use super::fixtures::*;
use bazel_remote_apis::google::rpc;

#[tokio::test]
async fn each_ack_confirms_the_oldest_record_while_the_stream_stays_open() {
    let daemon = Daemon::start().await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    let mut stream = LogStream::open(&client);
    // Small records could overtake the large ones.
    let runs: Vec<_> = (0..40).map(|i| build.run().padded(if i % 10 == 0 { MIB } else { 0 })).collect();
    for half in runs.chunks(20) {
        half.iter().for_each(|run| stream.send(&run.record()));
        for run in half {
            stream.ack().await.unwrap();
            assert!(client.execution(&run.name()).await.unwrap().response == run.response());
        }
    }
    assert_eq!(stream.close().await.unwrap(), 0);
    assert_eq!((daemon.history("logged_actions").await, daemon.history("unusable_actions").await), (40, 0));
}

#[tokio::test]
async fn an_open_stream_does_not_hold_up_a_shutdown() {
    let daemon = Daemon::start().await;
    let mut stream = LogStream::open(&daemon.client().await);
    stream.send(&Build::by("priya").run().record());
    stream.ack().await.unwrap();
    daemon.stop().await.start(Daemon::ROOMY).await.assert_charged(1).await;
    stream.ack().await.unwrap_err();
}

#[tokio::test]
async fn a_uuid_counts_once_within_a_stream_across_streams_and_across_restarts() {
    let daemon = Daemon::start().await;
    let (client, runs) = (daemon.client().await, Build::by("priya").runs(50));
    let doubled: Vec<_> = runs.iter().flat_map(|run| [run.clone(), run.clone()]).collect();
    futures_util::future::join_all((0..4).map(|_| client.log(&doubled))).await;
    assert_eq!(daemon.history("duplicate_actions").await, 350);
    daemon.assert_charged(50).await;

    let daemon = daemon.kill().await.start(Daemon::ROOMY).await;
    let client = daemon.client().await;
    client.log(&runs).await;
    assert_eq!(daemon.history("duplicate_actions").await, 50);
    daemon.assert_charged(50).await;
    assert_eq!(client.list("yard/executions", "").await, names(&runs));
    assert_eq!(daemon.sql("SELECT count(*) FROM actions").await, json!([[50]]));
}

#[tokio::test]
async fn any_text_deduplicates_but_an_empty_uuid_does_not() {
    let daemon = Daemon::start().await;
    let (client, run) = (daemon.client().await, Build::by("priya").run());
    let long = "x".repeat(5000);
    let uuids = ["", "", "job/7", "job/7", &long, &long, &format!("{long}y")];
    client.log(&uuids.map(|uuid| Run { uuid: uuid.into(), ..run.clone() })).await;
    daemon.assert_charged(5).await;
    let listed = client.list("yard/executions", "").await;
    assert_eq!(listed.len(), 5);
    for name in listed {
        assert_eq!(client.execution(&name).await.unwrap().response, run.response());
    }
}

#[tokio::test]
async fn an_unusable_record_is_acknowledged_and_counted_and_blocks_nothing() {
    let daemon = Daemon::start().await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    let without = |change: fn(&mut HistoricalExecuteResponse)| {
        let mut record = build.run().record();
        change(record.historical_execute_response.as_mut().unwrap());
        record.encode_to_vec()
    };
    let broken = |name: &str| {
        let others = vec![Any { value: vec![0xff; 5], ..any(name, &()) }];
        Run { others, metadata: None, usage: None, ..build.run().costing(&[]) }.record().encode_to_vec()
    };
    let cases = [
        ("empty", Vec::new()),
        ("no protobuf", vec![0xff; 20]),
        ("cut short", build.run().record().encode_to_vec()[..100].to_vec()),
        ("only a uuid", CompletedAction { uuid: uuid(), ..Default::default() }.encode_to_vec()),
        ("no response", without(|inner| inner.execute_response = None)),
        ("no digest", without(|inner| inner.action_digest = None)),
        ("broken request metadata", broken(REQUEST_METADATA)),
        ("broken expenses", broken(MONETARY_USAGE)),
        ("broken usage", broken(POSIX_USAGE)),
        (
            "too large",
            Run { others: vec![any("example.Padding", &vec![0; 64 * MIB])], ..build.run() }.record().encode_to_vec(),
        ),
    ];
    let mut stream = LogStream::open(&client);
    for (count, (case, bytes)) in (1..).zip(cases) {
        let good = build.run();
        stream.send_bytes(bytes);
        stream.send(&good.record());
        stream.ack().await.expect(case);
        stream.ack().await.expect(case);
        client.execution(&good.name()).await.expect(case);
        assert_eq!(daemon.history("unusable_actions").await, count, "{case}");
    }
    assert_eq!(stream.close().await.unwrap(), 0);
}

#[tokio::test]
async fn absurd_figures_spoil_no_total() {
    let daemon = Daemon::start().await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    let mut runs = Vec::new();
    for (seconds, nanos) in [(i64::MAX, i32::MAX), (i64::MIN, i32::MIN), (-1, -1)] {
        let time = Some(Duration { seconds, nanos });
        let usage = PosixResourceUsage { user_time: time, system_time: time, maximum_resident_set_size: seconds };
        runs.extend([(); 2].map(|()| Run { completed: seconds, usage: Some(usage.clone()), ..build.run() }));
    }
    client.log(&runs).await;
    daemon.assert_charged(6).await;
    for row in daemon.json(&["cost", "--by", "day"]).await.as_array().unwrap() {
        assert!(
            row["cpu_seconds"].as_f64().unwrap() >= 0.0 && row["duration_seconds"].as_f64().unwrap() >= 0.0,
            "{row}"
        );
    }
    assert_eq!(daemon.sql("SELECT count(*) FROM actions").await, json!([[6]]));
    assert_eq!(daemon.json(&["get", &runs[0].uuid, &runs[2].uuid]).await.as_array().unwrap().len(), 2);
}

#[tokio::test]
async fn a_record_of_the_largest_size_is_kept_whole() {
    let daemon = Daemon::start().await;
    let others = vec![any("example.Padding", &noise(MIB).repeat(64)[KIB..].to_vec())];
    let run = Run { others, ..Build::by("priya").run() };
    daemon.client().await.log_records(&[run.record()]).await;
    let daemon = daemon.kill().await.start(Daemon::ROOMY).await;
    assert!(daemon.client().await.execution(&run.name()).await.unwrap().response == run.response());
    daemon.assert_charged(1).await;
}

#[tokio::test]
async fn an_action_that_failed_without_a_result_is_an_execution() {
    let daemon = Daemon::start().await;
    let (client, run) = (daemon.client().await, Build::by("priya").run());
    let status = rpc::Status { code: Code::DeadlineExceeded as i32, message: "too slow".into(), details: vec![] };
    let response = re::ExecuteResponse { status: Some(status), ..Default::default() };
    client.log_records(&[run.record_of(response.clone())]).await;
    assert_eq!(client.list("yard/executions", "").await, [run.name()]);
    assert_eq!(client.execution(&run.name()).await.unwrap().response, response);
    assert_eq!(daemon.sql("SELECT status, exit_code FROM actions").await, json!([["DEADLINE_EXCEEDED", null]]));
}

#[tokio::test]
async fn a_missing_digest_function_is_inferred_from_the_hash() {
    let daemon = Daemon::start().await;
    let client = daemon.client().await;
    for (function, stated) in [(Function::Sha256, false), (Function::Sha1, false), (Function::Blake3, true)] {
        let run = Run { action: Blob::hashed(function, "action"), ..Build::by("priya").run() };
        let digest_function = if stated { function as i32 } else { 0 };
        client.log_records(&[CompletedAction { digest_function, ..run.record() }]).await;
        assert_eq!(client.execution(&run.name()).await.unwrap().metadata.digest_function(), function);
    }
}

#[tokio::test]
async fn auxiliary_metadata_is_known_by_the_end_of_its_url_and_kept() {
    let daemon = Daemon::start().await;
    let (client, run) = (daemon.client().await, Build::by("priya").run().padded(10));
    let mut response = run.response();
    let entries = &mut response.result.as_mut().unwrap().execution_metadata.as_mut().unwrap().auxiliary_metadata;
    entries.reverse();
    for entry in entries.iter_mut() {
        entry.type_url = entry.type_url.replace("type.googleapis.com", "types.example/v1");
    }
    entries.push(Any { value: vec![0xff], ..any(&format!("not.{MONETARY_USAGE}"), &()) });
    client.log_records(&[run.record_of(response.clone())]).await;
    assert_eq!(daemon.costs("target", &[]).await, json!([["//kiln:glaze", "EUR", 0.25, 1]]));
    assert_eq!(client.execution(&run.name()).await.unwrap().response, response);
    assert_eq!(daemon.history("unusable_actions").await, 0);
}

//! `buildyard worker` as a process. The tests that take each kind of yard show how it runs actions.

use super::fixtures::*;

#[tokio::test]
async fn flags_give_its_name_platform_and_slots() {
    let yard = Yard::for_workers("").await;
    let flags = ["--name", "kiln-2", "--platform", "pool=big", "--slots", "2"];
    let _worker = yard.worker(yard.daemon.address(), "", &flags).await;
    let result = yard.instance("any").build(&sh("true").on(&[("OSFamily", "linux"), ("pool", "big")])).await;
    assert_contains(&metadata(&result).worker, "kiln-2");
    let _held = [yard.occupy(&yard).await, yard.occupy(&yard).await];
    let third = yard.start(&sh("true")).await;
    assert_eq!(yard.listed("status=queued").await, [third.name()]);
}

#[tokio::test]
async fn with_an_instance_name_it_takes_only_that_instances_actions() {
    let yard = Yard::for_workers("").await;
    let other = yard.start(&sh("true")).await;
    let _worker = yard.worker(yard.daemon.address(), "", &["--instance", "main"]).await;
    yard.instance("main").build(&sh("cat in").inputs([("in", file(noise(5 * MIB)))])).await;
    assert_eq!(yard.listed("status=queued").await, [other.name()]);
}

#[tokio::test]
async fn it_fetches_a_blob_once() {
    let yard = Yard::for_workers("").await;
    let _worker = yard.worker(yard.daemon.address(), "", &[]).await;
    let contents = Blob::many(100, 100);
    let mut reads = Vec::new();
    for folder in ["here", "there"] {
        let inputs =
            contents.iter().map(|blob| (format!("{folder}/{}", blob.digest.hash), file(&*blob.data))).collect();
        let job = sh("true").with(|job| job.inputs = inputs);
        // Queued behind another, so that the daemon's own checks are over before the count starts.
        let (gate, _blocker) = yard.occupy(&yard).await;
        let (watch, before) = (yard.start(&job).await, yard.daemon.count("blob_hits").await);
        gate.open().await;
        watch.finish().await.success();
        reads.push(yard.daemon.count("blob_hits").await - before);
    }
    assert!(reads[0] >= 100 && reads[1] < 20, "{reads:?}");
}

#[tokio::test]
async fn the_action_of_a_worker_that_is_stopped_or_killed_runs_on_another() {
    // After SIGTERM nothing waits for the timeout.
    for (signal, timeout, code) in [(Signal::TERM, "1h", Some(0)), (Signal::KILL, "2s", None)] {
        let yard = Yard::for_workers(&format!("worker_timeout = '{timeout}'")).await;
        let mut first = yard.worker(yard.daemon.address(), "", &["--name", "first"]).await;
        let (gate, watch) = yard.occupy(&yard).await;
        first.process.signal(signal);
        assert_eq!(first.process.wait().await.code(), code);
        gate.deserted().await;
        let _second = yard.worker(yard.daemon.address(), "", &["--name", "second"]).await;
        gate.open().await;
        assert_contains(&metadata(&watch.finish().await.success()).worker, "second");
    }
}

#[tokio::test]
async fn a_busy_worker_keeps_its_lease_alive() {
    let yard = Yard::for_workers("worker_timeout = '2s'\nworker_wait = '5s'").await;
    let _worker = yard.worker(yard.daemon.address(), "", &[]).await;
    let (gate, watch) = yard.occupy(&yard).await;
    let start =
        async || yard.state(&watch.name()).await.metadata.partial_execution_metadata.unwrap().worker_start_timestamp;
    let before = start().await;
    // This takes longer than `worker_timeout` to fail.
    yard.run(&sh("true").on(&[("pool", "none")])).await.failure(Code::FailedPrecondition);
    assert_eq!(start().await, before);
    gate.open().await;
    watch.finish().await.success();
}

#[tokio::test]
async fn it_goes_on_while_the_daemon_is_away() {
    for signal in [Signal::TERM, Signal::KILL] {
        let yard = Yard::for_workers("").await;
        // Unlike the port, this address is the same after a restart.
        let _worker = yard.worker(&yard.daemon.admin_socket(), "", &[]).await;
        let (gate, watch) = yard.occupy(&yard).await;
        // A second run would wait at the gate for ever.
        let finish = async {
            gate.open().await;
            gate.deserted().await;
        };
        let yard = yard.restart_after(signal, finish).await;
        let result = yard.wait(&watch.name()).await.unwrap().finish().await.success();
        assert_ne!(yard.text(&result.stdout_digest).await, "");
        yard.assert_works().await;
    }
}

#[tokio::test]
async fn without_the_permission_it_says_what_to_set() {
    let yard = Yard::new("slots = 0").await;
    let worker = yard.worker(yard.daemon.address(), "", &[]).await;
    eventually("the reason", async || worker.process.log().concat().contains("auth.anonymous")).await;
}

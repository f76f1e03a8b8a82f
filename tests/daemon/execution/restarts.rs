//! Executions outlive the daemon.

use super::fixtures::*;

#[tokio::test]
async fn running_actions_run_again_and_queued_ones_keep_their_place() {
    for signal in [Signal::TERM, Signal::KILL] {
        for yard in Yard::of_each_kind("").await.into_iter().filter(Yard::has_slots) {
            let [priya, omar] = ["priya", "omar"].map(invocation);
            let (client, shared) = (yard.with_metadata(&priya), sh("cat in").inputs([("in", file("kept"))]));
            let done = client.run(&sh("exit 3")).await;
            // An action of the daemon's first life that lived on would take what is meant for the second.
            let (gate, running) = yard.occupy(&client).await;
            let (late, early) = (client.start(&shared).await, client.start(&sh("true").priority(-1)).await);
            yard.with_metadata(&omar).start(&shared).await;
            let cancelled = client.start(&sh("true")).await;
            client.cancel(&cancelled.name()).await.unwrap();
            let cancelled = cancelled.finish().await;

            let yard = yard.restart_after(signal, gate.deserted()).await;
            assert_eq!(yard.state(&done.name).await.result(), done.result());
            yard.state(&cancelled.name).await.failure(Code::Cancelled);
            assert_eq!(yard.listed(&under(&omar)).await, [late.name()]);
            gate.reached().await;
            assert_eq!(yard.start(&shared).await.name(), late.name());
            gate.open().await;
            let mut results = Vec::new();
            for watch in [running, early, late] {
                results.push(yard.wait(&watch.name()).await.unwrap().finish().await.success());
            }
            assert!(results[1..].is_sorted_by_key(|result| nanoseconds(metadata(result).worker_start_timestamp)));
            assert_eq!(yard.text(&results[2].stdout_digest).await, "kept");
            assert_eq!(auxiliary::<re::RequestMetadata>(&results[0], buildbarn::REQUEST_METADATA), priya);
            assert_eq!(yard.listed(&under(&priya)).await.len(), 5);
            assert_eq!(yard.daemon.history("executions").await, 5);
            yard.assert_works().await;
        }
    }
}

#[tokio::test]
async fn orderly_restarts_use_up_no_attempts() {
    let mut yard = Yard::new("").await;
    let (gate, watch) = yard.occupy(&yard).await;
    for _ in 0..4 {
        yard = yard.restart_after(Signal::TERM, gate.deserted()).await;
        gate.reached().await;
    }
    gate.open().await;
    yard.wait(&watch.name()).await.unwrap().finish().await.success();
}

#[tokio::test]
async fn what_a_killed_daemon_left_in_its_slot_does_no_harm() {
    for yard in Yard::sandboxed("").await {
        let gate = yard.gate();
        let script = format!("echo spoilt >in; mkdir -p a/b; : >a/b/c; chmod 000 a/b a; {}", gate.wait());
        let watch = yard.start(&sh(script).inputs([("in", file("fine"))])).await;
        gate.reached().await;
        let yard = yard.restart_after(Signal::KILL, gate.deserted()).await;
        gate.open().await;
        yard.wait(&watch.name()).await.unwrap().finish().await.success();
        yard.assert_works().await;
    }
}

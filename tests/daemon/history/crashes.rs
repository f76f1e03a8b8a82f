//! kill -9 while workers are logging.

use super::fixtures::*;
use futures_util::future::join_all;

#[tokio::test]
async fn nothing_acknowledged_is_lost_and_nothing_resent_counts_twice() {
    let mut daemon = Daemon::start().await;
    let (mut confirmed, mut unconfirmed): (Vec<Run>, [Vec<Run>; 4]) = Default::default();
    for round in 0..3 {
        let client = daemon.client().await;
        let mut streams = Vec::new();
        for queue in &mut unconfirmed {
            let build = Build::by("priya");
            queue.extend((0..150).map(|i| build.run().padded(if i % 50 == 7 { 600 * KIB } else { 0 })));
            let stream = LogStream::open(&client);
            queue.iter().for_each(|run| stream.send(&run.record()));
            streams.push(stream);
        }
        let mut acks = [0; 4];
        while acks[round] <= round * 20 {
            streams[round].ack().await.unwrap();
            acks[round] += 1;
        }
        let home = daemon.kill().await;
        for ((stream, queue), mut acks) in streams.iter_mut().zip(&mut unconfirmed).zip(acks) {
            while stream.ack().await.is_ok() {
                acks += 1;
            }
            confirmed.extend(queue.drain(..acks));
        }

        daemon = home.start(Daemon::ROOMY).await;
        let client = daemon.client().await;
        let listed = client.list("yard/executions", "").await;
        for run in &confirmed {
            assert!(listed.binary_search(&run.name()).is_ok(), "round {round} lost {}", run.uuid);
        }
        for run in confirmed.iter().filter(|run| !run.others[0].value.is_empty()) {
            assert!(client.execution(&run.name()).await.unwrap().response == run.response());
        }
        daemon.assert_charged(listed.len()).await;
        assert_eq!(daemon.sql("SELECT count(*) FROM actions").await, json!([[listed.len()]]));
    }
    let client = daemon.client().await;
    join_all(unconfirmed.iter().map(|queue| client.log(queue))).await;
    daemon.assert_charged(3 * 4 * 150).await;
}

#[tokio::test]
async fn cache_traffic_is_written_down_without_being_asked_for() {
    let daemon = Daemon::start().await;
    let (client, build) = (daemon.client().await, Build::by("priya"));
    build.call(&client).await;
    let holds_the_build = |path| String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).contains(&build.id);
    let log = daemon.home.data_dir().join("log");
    eventually("the call to reach the log", async || disk::files(&log).into_keys().any(holds_the_build)).await;
    // Whatever the log has taken is durable once a later record is.
    client.log(&Build::by("omar").runs(1)).await;

    let daemon = daemon.kill().await.start(Daemon::ROOMY).await;
    assert_eq!(daemon.client().await.list("yard/toolInvocations", &build.invocations_filter()).await, [build.id]);
}

#[tokio::test]
async fn totals_stay_exact_through_crashes_while_retention_is_at_work() {
    const LIMIT: &str = "[history]\nmax_executions = 20";
    let (mut daemon, mut all) = (Daemon::with_settings(LIMIT).await, Vec::new());
    for _ in 0..3 {
        let (client, runs) = (daemon.client().await, Build::by("priya").runs(200));
        client.log(&runs[..100]).await;
        daemon.costs("worker", &[]).await;
        let mut stream = LogStream::open(&client);
        runs[100..].iter().for_each(|run| stream.send(&run.record()));
        stream.ack().await.unwrap();
        daemon = daemon.kill().await.start_with(LIMIT, &[]).await;
        all.extend(runs);
        daemon.client().await.log(&all).await;
        daemon.assert_charged(all.len()).await;
    }
    daemon.await_executions(20).await;
    assert_eq!(daemon.client().await.list("yard/executions", "").await, names(&all[580..]));
    assert_eq!(daemon.sql("SELECT count(*) FROM actions").await, json!([[20]]));
}

//! `history.forward_to`.

use super::fixtures::*;
use crate::support::mock_logger::{MockLogger, Mode};

fn forwarding_to(urls: &[&str]) -> String {
    format!("[history]\nforward_to = {urls:?}\n")
}

async fn await_backlog(daemon: &Daemon, url: &str, expected: u64) {
    let expected = json!({"address": url, "backlog": expected});
    let is_shown = async || daemon.status().await["history"]["forwarding"].as_array().unwrap().contains(&expected);
    eventually(&expected.to_string(), is_shown).await;
}

/// That exactly these arrive, in order and unchanged.
async fn assert_receives(logger: &MockLogger, runs: &[Run]) {
    let (expected, uuids) = (records(runs), |all: &[CompletedAction]| all.iter().map(|one| one.uuid.clone()).collect());
    let received = logger.take_through(expected.last().unwrap()).await;
    let [got, wanted]: [Vec<_>; 2] = [uuids(&received), uuids(&expected)];
    assert_eq!(got, wanted);
    assert!(received == expected, "a record was changed on its way");
}

#[tokio::test]
async fn each_new_action_is_sent_on_and_a_restart_repeats_none() {
    let logger = MockLogger::start(Mode::Up).await;
    let settings = forwarding_to(&[&logger.url]);
    let (daemon, build) = (Daemon::with_settings(&settings).await, Build::by("priya"));
    let runs = [build.run(), build.run().padded(5 * MIB), build.run()];
    build.call(&daemon.client().await).await;
    daemon.client().await.log(&runs[..1]).await;
    daemon.client().await.log(&runs).await;
    assert_receives(&logger, &runs).await;
    await_backlog(&daemon, &logger.url, 0).await;

    let daemon = daemon.stop().await.start_with(&settings, &[]).await;
    let runs = build.runs(2);
    daemon.client().await.log(&runs).await;
    assert_receives(&logger, &runs).await;
}

#[tokio::test]
async fn a_logger_catches_up_after_an_outage_that_held_up_nobody_else() {
    let (steady, flaky) = (MockLogger::start(Mode::Up).await, MockLogger::start(Mode::Up).await);
    let daemon = Daemon::with_settings(&forwarding_to(&[&steady.url, &flaky.url])).await;
    let (client, runs) = (daemon.client().await, Build::by("priya").runs(600));
    client.log(&runs[..10]).await;
    assert_receives(&flaky, &runs[..10]).await;
    await_backlog(&daemon, &flaky.url, 0).await;

    flaky.switch(Mode::Down);
    client.log(&runs[10..]).await;
    assert_receives(&steady, &runs).await;
    await_backlog(&daemon, &steady.url, 0).await;
    await_backlog(&daemon, &flaky.url, 590).await;
    flaky.switch(Mode::Up);
    assert_receives(&flaky, &runs[10..]).await;
    await_backlog(&daemon, &flaky.url, 0).await;
}

#[tokio::test]
async fn what_was_sent_but_not_acknowledged_is_sent_again() {
    let logger = MockLogger::start(Mode::Silent).await;
    let settings = forwarding_to(&[&logger.url]);
    let (daemon, runs) = (Daemon::with_settings(&settings).await, Build::by("priya").runs(5));
    daemon.client().await.log(&runs).await;
    assert_receives(&logger, &runs).await;
    logger.switch(Mode::Silent);
    assert_receives(&logger, &runs).await;
    await_backlog(&daemon, &logger.url, 5).await;

    let home = daemon.kill().await;
    logger.switch(Mode::Up);
    let daemon = home.start_with(&settings, &[]).await;
    assert_receives(&logger, &runs).await;
    await_backlog(&daemon, &logger.url, 0).await;
}

#[tokio::test]
async fn retention_waits_for_a_logger_that_is_behind() {
    let logger = MockLogger::start(Mode::Down).await;
    let settings = forwarding_to(&[&logger.url]) + "max_executions = 1\nmax_age = '1ms'";
    let (daemon, build) = (Daemon::with_settings(&settings).await, Build::by("priya"));
    let (client, runs) = (daemon.client().await, build.runs(20));
    // This call is older than the actions and needs no forwarding, so its removal shows that retention has run.
    let earlier = Build::by("omar");
    earlier.call(&client).await;
    let is_listed = async || !client.list("yard/toolInvocations", &earlier.invocations_filter()).await.is_empty();
    // Asking puts the call in the log, ahead of the actions.
    is_listed().await;
    client.log(&runs).await;
    eventually("retention", async || !is_listed().await).await;
    assert_eq!(client.list("yard/executions", "").await, names(&runs));

    logger.switch(Mode::Up);
    assert_receives(&logger, &runs).await;
    daemon.await_executions(0).await;
}

#[tokio::test]
async fn another_daemon_arrives_at_the_same_totals() {
    let central = Daemon::start().await;
    let url = format!("grpc://{}", central.address());
    let daemon = Daemon::with_settings(&forwarding_to(&[&url])).await;
    let mut runs = Build::by("priya").runs(10);
    runs[0].uuid.clear();
    daemon.client().await.log(&runs).await;
    await_backlog(&daemon, &url, 0).await;
    central.assert_charged(10).await;
    // A record that came without a uuid needs one on its way, or a resend would count twice.
    let listed = daemon.client().await.list("yard/executions", "").await;
    assert_eq!(central.client().await.list("yard/executions", "").await, listed);
}

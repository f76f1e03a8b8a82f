//! `history.forward_to`.

use super::fixtures::*;
use crate::access::fixtures::Authority;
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

/// A daemon with TLS that takes completed actions only from a token or from the certificate of `laptop.example`.
async fn guarded_central(authority: &Authority) -> Daemon {
    let certificates = "certificates = [{ subject = 'laptop.example', allow = ['write'] }]";
    authority.start(&format!("[auth]\nanonymous = ['read']\n{certificates}")).await
}

#[tokio::test]
async fn a_daemon_with_tls_and_tokens_gets_the_backlog_once_the_settings_are_right() {
    let authority = Authority::new();
    let central = guarded_central(&authority).await;
    let url = format!("grpcs://{}", central.tls_address());
    let home = Home::new();
    home.write("central-ca.pem", authority.pem());
    home.write("other-ca.pem", Authority::new().pem());
    let reader_token = central.token("reader", "read").await;
    home.write("forward.token", &reader_token);
    let settings = |authority_file: &str| {
        let keys = format!("forward_token_file = 'forward.token'\nforward_ca_certificate = '{authority_file}'");
        forwarding_to(&[&url]) + &keys
    };

    let daemon = home.start_with(&settings("other-ca.pem"), &[]).await;
    daemon.client().await.log(&Build::by("priya").runs(3)).await;
    assert_contains(&daemon.await_warning(&format!("cannot forward to {url}")).await, "certificate");

    let daemon = daemon.stop().await.start_with(&settings("central-ca.pem"), &["--log-level", "debug"]).await;
    daemon.await_warning("PermissionDenied").await;
    await_backlog(&daemon, &url, 3).await;

    let writer_token = central.token("writer", "write").await;
    home.write("forward.token", format!("\u{feff}{writer_token}\r\n"));
    await_backlog(&daemon, &url, 0).await;
    central.assert_charged(3).await;
    daemon.await_no_warning("forward").await;
    let log = daemon.process.log().join("\n");
    assert!(!log.contains(&reader_token) && !log.contains(&writer_token), "{log}");
}

#[tokio::test]
async fn a_client_certificate_does_in_place_of_a_token() {
    let authority = Authority::new();
    let central = guarded_central(&authority).await;
    let url = format!("grpcs://{}", central.tls_address());
    let home = Home::new();
    home.write("ca.pem", authority.pem());
    authority.issue("laptop.example", &[]).save(&home, "client");
    let keys = "forward_ca_certificate = 'ca.pem'\n\
                forward_client_certificate = 'client.pem'\nforward_client_key = 'client.key'";
    let daemon = home.start_with(&(forwarding_to(&[&url]) + keys), &[]).await;
    daemon.client().await.log(&Build::by("priya").runs(2)).await;
    await_backlog(&daemon, &url, 0).await;
    central.assert_charged(2).await;
}

#[tokio::test]
async fn wrong_files_for_forwarding_stop_the_start_and_are_named() {
    let logger = MockLogger::start(Mode::Up).await;
    let home = Home::new();
    home.write("blank", "\n");
    home.write("words", "hush hush");
    for (key, cause) in [
        ("forward_token_file = 'absent'", "cannot read history.forward_token_file"),
        ("forward_token_file = 'blank'", "is empty"),
        ("forward_token_file = 'words'", "spaces"),
        ("forward_ca_certificate = 'words'", "holds no certificate"),
        ("forward_client_key = 'words'", "go together"),
    ] {
        let settings = home.write("settings.toml", forwarding_to(&[&logger.url]) + key);
        let message = run(home.serve().arg("--config").arg(settings)).await.failure(1);
        assert_contains(&message, cause);
        assert!(!message.contains("hush"), "{message}");
    }
}

//! The `[history]` section.

use super::fixtures::*;
use crate::settings::complaint_about;

#[tokio::test]
async fn a_wrong_setting_is_reported_with_its_line() {
    for (wrong, cause) in [
        ("index_scopes = ['host', 'executions']", "executions"),
        ("index_scopes = ['toolInvocations']", "toolInvocations"),
        ("index_scopes = ['correlatedInvocations']", "correlatedInvocations"),
        ("index_scopes = ['a/b']", "a/b"),
        ("index_scopes = ['a=b']", "a=b"),
        ("index_scopes = ['']", "index_scopes"),
        ("max_age = 90", "max_age"),
        ("max_age = '90'", "90"),
        ("max_age = '-1d'", "-1d"),
        ("max_age = '3 fortnights'", "fortnights"),
        ("max_executions = -1", "max_executions"),
        ("max_size = 'plenty'", "plenty"),
        ("forward_to = ['grpc://']", "grpc://"),
        ("max_execution = 5", "max_executions"),
    ] {
        let message = complaint_about(format!("[history]\n{wrong}\n")).await;
        assert_contains(&message, "line 2");
        assert_contains(&message, cause);
    }
}

#[tokio::test]
async fn the_defaults_and_an_age_longer_than_the_epoch_keep_what_is_logged() {
    let daemon = Daemon::with_settings("[history]\nmax_age = '99999999999999999999y'").await;
    daemon.client().await.log(&Build::by("priya").runs(3)).await;
    let daemon = daemon.stop().await.start(Daemon::ROOMY).await;
    assert_eq!((daemon.history("executions").await, daemon.history("max_size_bytes").await), (3, 10 << 30));
}

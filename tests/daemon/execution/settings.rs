//! The `[execution]` and `[auth]` sections.

use super::fixtures::*;
use crate::settings::complaint_about;

#[tokio::test]
async fn a_wrong_setting_is_reported_with_its_line() {
    for (section, wrong, cause) in [
        ("execution", "slot = 2", "slots"),
        ("execution", "slots = -1", "slots"),
        ("execution", "sandbox = 'no'", "sandbox"),
        ("execution", "platform = { pool = 3 }", "platform"),
        ("execution", "max_memory = 'plenty'", "plenty"),
        ("execution", "worker_wait = 60", "worker_wait"),
        ("execution", "prices.compute = { per_second = 1 }", "currency"),
        ("execution", "prices.compute = { currency = 'EUR', per_second = -1 }", "per_second"),
        ("execution", "prices.compute = { currency = 'EUR', per_second = nan }", "per_second"),
        ("auth", "anonymous = ['wrok']", "wrok"),
    ] {
        let message = complaint_about(format!("[{section}]\n{wrong}\n")).await;
        assert_contains(&message, "line 2");
        assert_contains(&message, cause);
    }
}

#[tokio::test]
async fn executing_and_cancelling_need_the_permission() {
    let yard = Yard::new("[auth]\nanonymous = ['read', 'write']").await;
    assert_contains(&assert_refused(yard.submit(&sh("true")).await, Code::PermissionDenied), "execute");
    let (gate, watch) = yard.occupy(&Client::connect(&yard.daemon.admin_socket()).await).await;
    assert_refused(yard.cancel(&watch.name()).await, Code::PermissionDenied);
    gate.open().await;
    watch.finish().await.success();
}

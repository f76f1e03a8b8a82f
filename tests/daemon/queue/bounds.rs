//! What one caller can take of the daemon, and what the daemon must not take from a caller.

use super::fixtures::*;

#[tokio::test]
async fn a_caller_without_a_role_cannot_send_a_large_request() {
    let daemon = Daemon::start().await;
    for queue in [Queue::json(&daemon), Queue::grpc(&daemon).await] {
        let heartbeat = json!({"id": "1", "lease_key": "1", "lease_expiration_ts": from_now(HOUR).to_string()});
        queue.expect("heartbeat", heartbeat, NOT_FOUND).await;
        let details = |length| json!({"id": "1", "result_details_json": json!("x".repeat(length)).to_string()});
        queue.expect("cancel", details(70 * KIB), NOT_FOUND).await;
        queue.expect("cancel", details(130 * KIB), FORBIDDEN).await;
    }
}

#[tokio::test]
async fn a_batch_of_large_builds_has_a_bounded_reply() {
    on_both_faces(async |queue| {
        let build = queue.put(json!({"parameters_json": json!({"a": "x".repeat(900 * KIB)}).to_string()})).await;
        let reply = queue.call("cancel_batch", json!({"build_ids": vec![&build["id"]; 8]})).await;
        assert_eq!(reasons(&reply), [OK; 8]);
        assert_eq!(list(&reply["results"]).iter().filter(|it| it["build"]["parameters_json"].is_string()).count(), 3);
    })
    .await;
}

#[tokio::test]
async fn a_waiting_builder_outlasts_idle_connections() {
    use tokio::io::AsyncReadExt;
    let (daemon, _) = start_on(Home::new(), "connections.idle_timeout = '1s'").await;
    let put_later = async {
        // Each lasts about one timeout, and an idle connection with a call open would be gone after three.
        for _ in 0..5 {
            let mut silent = tokio::net::TcpStream::connect(daemon.address()).await.unwrap();
            let _ = within("a silent connection to be closed", silent.read_to_end(&mut Vec::new())).await;
        }
        daemon.cli(&["queue", "put", "--bucket", "try"]).await.text()
    };
    let (taken, id) = tokio::join!(daemon.cli(&["queue", "lease", "--bucket", "try"]), put_later);
    assert_contains(&taken.text(), id.trim());
}

#[tokio::test]
async fn a_project_cannot_take_over_the_bucket_of_another() {
    let home = Home::new();
    home.write("first.cfg", "");
    home.write("second.cfg", r#"buckets { name: "kiln" acls { group: "*" } }"#);
    let (daemon, queue) = start_on(home, "[queue]\nfiles = ['first.cfg', 'second.cfg']\nrefresh = '100ms'").await;
    daemon.home.write("first.cfg", r#"buckets { name: "kiln" acls { role: WRITER group: "*" } }"#);
    eventually("the conflict to be seen", async || daemon.warnings().await.contains("listed elsewhere")).await;
    assert_eq!(queue.call("get_bucket", json!({"bucket": "kiln"})).await["project_id"], "second");
    queue.expect("put", json!({"bucket": "kiln"}), FORBIDDEN).await;
}

//! Build events through restarts, crashes, retention and backups.

use super::fixtures::*;
use crate::backup::{check, restore};

#[tokio::test]
async fn what_was_acknowledged_survives_and_a_stream_goes_on_after_a_crash_or_a_stop() {
    let mut daemon = Daemon::start().await;
    let (build, lines) = (Build::by("priya"), Vec::from_iter((0..3000).map(|number| format!("{number}\n"))));
    let requests = build.requests(lines.iter().map(|line| progress(line)).chain([finished(0, "SUCCESS"), end()]));
    let mut acknowledged = 0;
    for (round, sent) in [1000, 2000, 3000].into_iter().enumerate() {
        let mut stream = EventStream::open(&daemon.client().await);
        stream.send(&requests[acknowledged..sent]);
        let first = stream.ack().await.unwrap();
        let home = if round == 1 { daemon.stop().await } else { daemon.kill().await };
        acknowledged = first.sequence_number as usize;
        loop {
            match stream.ack().await {
                Ok(ack) => acknowledged = ack.sequence_number as usize,
                // Bazel tries again after any other.
                Err(status) => {
                    break assert!(
                        ![Code::Ok, Code::InvalidArgument, Code::FailedPrecondition].contains(&status.code())
                    );
                }
            }
        }
        daemon = home.start(Daemon::ROOMY).await;
        assert!(daemon.console(&build).await.starts_with(&lines[..acknowledged].concat()), "round {round}");
        assert_eq!(daemon.state_of(&build).await, "disconnected");
    }
    daemon.client().await.publish(&requests[acknowledged..]).await.unwrap();
    assert_eq!(daemon.console(&build).await, lines.concat());
    assert_eq!(daemon.state_of(&build).await, "succeeded");
}

#[tokio::test]
async fn a_backup_and_a_rebuild_give_the_same_rows_and_owners() {
    let daemon = Daemon::start().await;
    let (client, token) = (daemon.client().await, daemon.token("ci", "read").await);
    let [whole, reused, broken] = ["ada", "bo", "omar"].map(Build::by);
    let log = Blob::new("log");
    for build in [&whole, &reused] {
        build.tell(&client, story(&log)).await;
    }
    reused.tell(&client, [started("build"), built("//kiln:other"), finished(0, "SUCCESS"), end()]).await;
    let requests = broken.requests(story(&log));
    client.publish(&requests[..10]).await.unwrap();
    let rows = daemon.event_rows().await;
    assert_eq!(rows.iter().map(|rows| rows.as_array().unwrap().len()).collect::<Vec<_>>()[..4], [3, 6, 1, 2]);
    daemon.admin(&["backup", "backup"]).await.success();
    drop(client);

    let (home, copy) = (daemon.stop().await, Home::new());
    restore(&copy, &home.path("backup")).await.success();
    for (home, flags) in [(home, &["--rebuild-indices"][..]), (copy, &[])] {
        check(&home, &[]).await.success();
        let daemon = home.start_with("", flags).await;
        assert_eq!(daemon.event_rows().await, rows);
        let client = daemon.client().await;
        assert_refused(client.token(&token).publish(&requests).await, Code::PermissionDenied);
        client.publish(&requests[2..]).await.unwrap();
        assert_eq!(daemon.console(&broken).await, daemon.console(&whole).await);
    }
}

#[tokio::test]
async fn a_build_goes_whole_with_its_first_record_and_does_not_come_back_in_a_rebuild() {
    const LIMIT: &str = "history.max_executions = 2";
    let daemon = Daemon::with_settings(LIMIT).await;
    let (client, [old, cut, new]) = (daemon.client().await, ["ada", "bo", "omar"].map(Build::by));
    let (log, runs) = (Blob::new("log"), Build::by("priya").runs(3));
    old.tell(&client, story(&log)).await;
    let requests = cut.requests(story(&log));
    client.publish(&requests[..5]).await.unwrap();
    client.log(&runs[..2]).await;
    client.publish(&requests[5..]).await.unwrap();
    new.tell(&client, story(&log)).await;
    assert_eq!(daemon.sql("SELECT count(*) FROM invocation_tests").await, json!([[3]]));
    client.log(&runs[2..]).await;
    daemon.await_executions(2).await;

    for table in TABLES {
        assert_eq!(daemon.sql(&format!("SELECT DISTINCT invocation_id FROM {table}")).await, json!([[new.id]]));
    }
    assert_contains(&daemon.http().get(&old.page("")).await.refused(404), "history.max_age");
    let rows = daemon.event_rows().await;
    drop(client);
    let home = daemon.stop().await;
    check(&home, &[]).await.success();
    let daemon = home.start_with(LIMIT, &["--rebuild-indices"]).await;
    assert_eq!(daemon.event_rows().await, rows);
    // Its id is free again.
    old.tell(&daemon.client().await.token(&daemon.token("ci", "read").await), story(&log)).await;
}

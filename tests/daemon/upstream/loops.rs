//! Upstreams that lead back.

use super::fixtures::*;
use crate::support::job::sh;

/// Each stands in front of the next, and the last in front of the first.
async fn ring(length: usize, settings: impl Fn(&str) -> String) -> (Vec<Daemon>, Vec<Relay>) {
    let (mut daemons, mut relays) = (Vec::new(), Vec::new());
    for _ in 0..length {
        let relay = Relay::start().await;
        daemons.push(Daemon::with_settings(&settings(&relay.address)).await);
        relays.push(relay);
    }
    relays.iter().zip(daemons.iter().cycle().skip(1)).for_each(|(relay, next)| relay.lead_to(next.address()));
    for daemon in &daemons {
        daemon.await_warning("which is a loop").await;
    }
    (daemons, relays)
}

#[tokio::test]
async fn a_loop_of_caches_is_found_and_not_used_until_it_is_opened() {
    let check = async |length, scheme| {
        let (daemons, relays) =
            ring(length, |next| format!("[upstream]\ncache = '{scheme}://{next}'\n{PATIENT}")).await;
        let (client, end) = (daemons[0].client().await, Daemon::start().await);
        assert_refused(client.get_result(&Blob::random(10)).await, Code::NotFound);
        let (action, _) = client.put_build().await;
        assert_eq!(daemons[0].upstream(["backlog"]).await, [2]);
        relays[length - 1].lead_to(end.address());
        eventually("a write to pass", async || end.client().await.get_result(&action).await.is_ok()).await;
    };
    tokio::join!(check(1, "grpc"), check(2, "grpc"), check(1, "http"), check(2, "http"));
}

#[tokio::test]
async fn a_loop_of_executors_fails_an_execution() {
    let check = async |length| {
        let settings = |next: &str| format!("upstream.executor = '{next}'\nexecution.worker_wait = '1s'");
        let (daemons, _relays) = ring(length, settings).await;
        let failed = daemons[0].client().await.run(&sh("true")).await;
        assert_contains(&failed.failure(Code::FailedPrecondition), "loop");
    };
    tokio::join!(check(1), check(2));
}

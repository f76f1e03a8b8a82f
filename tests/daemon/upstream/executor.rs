//! Executions that go to another daemon.

use super::fixtures::{Far, Relay};
use crate::execution::fixtures::*;

struct Pair {
    near: Daemon,
    client: Client,
    relay: Relay,
    far: Yard,
}

async fn pair(settings: &str) -> Pair {
    let far = Yard::new("").await;
    let relay = Relay::to(far.daemon.address()).await;
    let near = Daemon::with_settings(&format!("upstream.executor = '{}'\n{settings}", relay.address)).await;
    Pair { client: near.client().await, near, relay, far }
}

#[tokio::test]
async fn an_execution_runs_there_and_is_kept_and_priced_here() {
    let Pair { near, client, relay, far } =
        pair("execution.prices.compute = { currency = 'EUR', per_second = 0.25 }").await;
    let (client, large) = (client.with_metadata(&invocation("priya")), noise(5 * MIB));
    let job = sh("mkdir -p tree/deep; cp in/large tree/deep; cat in/a/small >out; echo said")
        .inputs([("in/large", file(&*large)), ("in/a/small", file("small"))])
        .outputs(&["out", "tree"]);
    let result = client.build(&job).await;
    relay.cut();
    let expected = files([("out", file("small")), ("tree/deep/large", file(large))]);
    assert!(client.download(&result, job.function).await == expected);
    assert_eq!(client.text(&result.stdout_digest).await, "said\n");
    assert!(client.run(&job).await.response().cached_result);

    let query =
        "SELECT target, username FROM actions JOIN invocations ON invocations.id = invocation_id WHERE NOT cached";
    for daemon in [&near, &far.daemon] {
        assert_eq!(daemon.sql(query).await, json!([["//kiln:glaze", "priya"]]));
    }
    assert_eq!(near.sql("SELECT currency, cost > 0 FROM expenses").await, json!([["EUR", 1]]));
}

#[tokio::test]
async fn a_result_of_its_cache_costs_nothing_and_runs_again_once_purged() {
    let Pair { near, client, relay: _relay, far } =
        pair("execution.prices.compute = { currency = 'EUR', per_second = 0.25 }").await;
    let job = sh(RANDOM);
    let first = far.stdout(&job).await;
    assert_eq!(client.stdout(&job).await, first);
    assert_eq!(near.sql("SELECT cached, (SELECT count(*) FROM expenses) FROM actions").await, json!([[1, 0]]));
    near.cli(&["purge", "--action", &job.blob().id()]).await.success();
    assert_ne!(client.stdout(&job).await, first);
}

#[tokio::test]
async fn failures_are_passed_on_and_not_cached() {
    let Pair { client, near: _near, relay: _relay, far: _far } = pair("").await;
    let (failing, late) = (sh("echo why >&2; exit 3"), sh(HANG).timeout(0, 100_000_000));
    let result = client.run(&failing).await.result();
    assert_eq!((result.exit_code, &*client.text(&result.stderr_digest).await), (3, "why\n"));
    client.run(&late).await.failure(Code::DeadlineExceeded);
    for job in [failing, late] {
        assert_refused(client.get_result(&job.blob()).await, Code::NotFound);
    }
}

#[tokio::test]
async fn a_cancellation_is_passed_on() {
    let Pair { client, far, near: _near, relay: _relay } = pair("").await;
    let (gate, watch) = far.occupy(&client).await;
    client.cancel(&watch.name()).await.unwrap();
    watch.finish().await.failure(Code::Cancelled);
    gate.deserted().await;
}

#[tokio::test]
async fn an_execution_is_followed_through_an_outage_and_runs_once() {
    let Pair { near, client, relay, far } = pair("").await;
    let (gate, running) = far.occupy(&client).await;
    relay.cut();
    near.await_warning("the upstream executor").await;
    let waiting = client.start(&sh("true")).await;
    gate.open().await;
    relay.lead_to(far.daemon.address());
    running.finish().await.success();
    waiting.finish().await.success();
    assert_eq!(far.daemon.sql("SELECT count(*) FROM actions WHERE NOT cached").await, json!([[2]]));
}

#[tokio::test]
async fn an_execution_that_the_upstream_has_forgotten_is_sent_again() {
    let Pair { client, relay, far, near: _near } = pair("").await;
    let (gate, other) = (far.gate(), Yard::new("").await);
    let job = sh(format!("[ -e {} ] || {}", other.shared.path("sign").display(), gate.wait()));
    let watch = client.start(&job).await;
    gate.reached().await;
    other.shared.write("sign", "");
    relay.lead_to(other.daemon.address());
    watch.finish().await.success();
    other.get_result(&job.blob()).await.unwrap();
}

#[tokio::test]
async fn a_long_outage_fails_an_execution_with_the_reason() {
    let Pair { near, client, relay, far: _far } = pair("execution.worker_wait = '500ms'").await;
    relay.cut();
    near.await_warning("the upstream executor").await;
    assert_contains(&client.run(&sh("true")).await.failure(Code::FailedPrecondition), "upstream executor");
}

#[tokio::test]
async fn missing_inputs_are_named_to_the_client() {
    let Pair { client, near: _near, relay: _relay, far: _far } = pair("").await;
    let (job, input) = (sh("cat in").inputs([("in", file("late"))]), Blob::new("late"));
    let status = match client.submit_without(&job, std::slice::from_ref(&input)).await {
        Ok(watch) => watch.finish().await.response().status.clone().unwrap(),
        Err(status) => Message::decode(status.details()).unwrap(),
    };
    assert_eq!(missing_blobs(&status), [input.name()]);
    assert_eq!(client.stdout(&job).await, "late");
}

#[tokio::test]
async fn an_execution_here_uses_and_fills_the_upstream_cache() {
    let far = Far::start("grpc").await;
    let yard = Yard::new(&far.settings("")).await;
    let (job, input) = (sh("cat in in >out").inputs([("in", file("far"))]).outputs(&["out"]), Blob::new("far"));
    far.stock([&input]);
    yard.submit_without(&job, &[input]).await.unwrap().finish().await.success();
    yard.daemon.drained().await;
    assert!(far.has(&Blob::new("farfar")) && far.has_result(&job.blob()));
    assert!(Yard::new(&far.settings("")).await.run(&job).await.response().cached_result);
}

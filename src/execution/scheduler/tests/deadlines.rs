//! Abandonment by clients, and the other ways of running out of time.

use super::*;

#[tokio::test(start_paused = true)]
async fn an_execution_is_abandoned_once_no_client_has_waited_for_long() {
    let mut fixture = Fixture::with_slots();
    let client = fixture.submit(execution("compile", "ann"));
    let attempt = fixture.start_in_slot().unwrap();
    fixture.pass(2 * CLIENT_WAIT).await;
    drop(client);
    fixture.pass(CLIENT_WAIT).await;
    assert!(!fixture.is_concluding());

    fixture.pass(SECOND).await;
    assert!(attempt.cancel.is_cancelled());
    let conclusion = fixture.conclude();
    assert_eq!(conclusion.code(), Code::Aborted);
    assert_eq!(conclusion.message(), "no client waited for it for 600s, which is the setting execution.client_wait");
    fixture.assert_empty();
}

#[tokio::test(start_paused = true)]
async fn a_client_that_comes_back_in_time_keeps_the_execution() {
    let mut fixture = Fixture::with_slots();
    let id = fixture.submit(execution("compile", "ann")).id;
    fixture.pass(CLIENT_WAIT).await;
    let client = fixture.submit(execution("compile", "ann"));
    assert_eq!(client.id, id);
    fixture.pass(2 * CLIENT_WAIT).await;
    assert_eq!(fixture.start_all(), [id]);
}

#[tokio::test(start_paused = true)]
async fn what_no_machine_offers_fails_and_the_error_names_the_lacking_property() {
    let mut fixture = Fixture::new(Some(Offer::new(Instance::default(), platform(&[("pool", "a")]))));
    let offered = fixture.submit(requiring(execution("offered", "ann"), &[("pool", "a")]));
    let lacking = fixture.submit(requiring(execution("lacking", "ann"), &[("pool", "a"), ("gpu", "1")]));
    fixture.pass(WORKER_WAIT - SECOND).await;
    assert!(!fixture.is_concluding());

    fixture.pass(SECOND).await;
    let conclusion = fixture.conclude();
    assert_eq!(conclusion.id, lacking.id);
    assert_eq!(conclusion.code(), Code::FailedPrecondition);
    assert!(conclusion.message().starts_with(r#"no slot or worker has offered "gpu=1" in 60s;"#));
    assert_eq!(offered.sees(), "queued");
}

#[tokio::test(start_paused = true)]
async fn a_combination_that_no_one_machine_offers_is_named_whole() {
    let mut fixture = Fixture::new(Some(Offer::new(Instance::default(), platform(&[("pool", "a")]))));
    let _client = fixture.submit(requiring(execution("both", "ann"), &[("pool", "a"), ("gpu", "1")]));
    tokio::time::advance(WORKER_WAIT).await;
    fixture.attach("session", &bot("box", 1, &[("gpu", "1")]));
    fixture.pass(SECOND).await;
    assert!(fixture.conclude().message().starts_with(r#"no slot or worker has offered "gpu=1" with "pool=a" in"#));
}

#[tokio::test(start_paused = true)]
async fn a_silent_worker_is_detached_and_the_wait_for_another_begins_then() {
    let mut fixture = Fixture::without_slots();
    fixture.attach("session", &bot("box", 0, &[]));
    let _client = fixture.submit(execution("compile", "ann"));
    fixture.pass(WORKER_TIMEOUT - SECOND).await;
    assert_eq!(fixture.scheduler.sessions().count(), 1);
    fixture.pass(SECOND).await;
    assert_eq!(fixture.scheduler.sessions().count(), 0);

    fixture.pass(WORKER_WAIT - 2 * SECOND).await;
    assert!(!fixture.is_concluding());
    fixture.pass(SECOND).await;
    assert!(fixture.conclude().message().starts_with("no worker has attached for this instance in 60s;"));
}

#[tokio::test(start_paused = true)]
async fn an_attempt_that_never_answers_is_ended_after_its_timeout_and_transfers() {
    let mut fixture = Fixture::with_slots();
    let _client = fixture.submit(execution("compile", "ann"));
    fixture.start_all();
    fixture.pass(ACTION_TIMEOUT + TRANSFER_ALLOWANCE).await;
    assert!(!fixture.is_concluding());

    fixture.pass(SECOND).await;
    let conclusion = fixture.conclude();
    assert_eq!(conclusion.code(), Code::DeadlineExceeded);
    assert_eq!(conclusion.message(), r#""slot" had not answered 3600s after the timeout"#);
}

#[tokio::test(start_paused = true)]
async fn the_queue_has_stalled_while_nothing_runs_that_could() {
    let mut fixture = Fixture::with_slots();
    fixture.pass(2 * STALL_TIMEOUT).await;
    let _client = fixture.submit(execution("compile", "ann"));
    fixture.pass(SECOND).await;
    fixture.pass(STALL_TIMEOUT).await;
    assert!(!fixture.scheduler.is_stalled());
    fixture.pass(SECOND).await;
    assert!(fixture.scheduler.is_stalled());
    fixture.start_all();
    assert!(!fixture.scheduler.is_stalled());
}

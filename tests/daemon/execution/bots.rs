//! The Remote Workers API, one message at a time.

use super::fixtures::*;
use crate::support::bots::*;
use crate::support::buildbarn::*;
use bazel_remote_apis::google::protobuf::{Any, Timestamp};

async fn bot(client: &Client, id: &str) -> Bot {
    Bot::join(client, id, 1, &[]).await.unwrap()
}

/// Told apart by its exit code.
fn exited(exit_code: i32) -> re::ActionResult {
    re::ActionResult { exit_code, ..Default::default() }
}

#[tokio::test]
async fn a_bot_needs_the_work_permission() {
    let yard = Yard::new("slots = 0").await;
    let message = assert_refused(Bot::join(&yard, "bot", 1, &[]).await, Code::PermissionDenied);
    assert_contains(&message, "auth.anonymous");
    let trusted = bot(&Client::connect(&yard.daemon.admin_socket()).await, "bot").await;
    assert_refused(Bot { client: yard.client.clone(), ..trusted }.update(&[]).await, Code::PermissionDenied);
}

#[tokio::test]
async fn a_bots_result_is_sent_cached_and_charged() {
    let yard = Yard::for_workers("prices.compute = { currency = 'EUR', per_second = 0.5 }").await;
    let (caller, job, output) = (invocation("priya"), sh("true"), Blob::random(KIB));
    let mut watch = yard.with_metadata(&caller).start(&job).await;
    let bot = bot(&yard, "bot").await;
    let lease = bot.take(&job).await;
    let held = bot.update(std::slice::from_ref(&lease)).await.unwrap();
    assert_eq!(held.iter().map(|it| (&it.id, it.state())).collect::<Vec<_>>(), [(&lease.id, LeaseState::Active)]);
    watch.reach(Stage::Executing).await;
    assert_eq!(yard.listed("status=dispatched").await, [watch.name()]);

    yard.put(&output).await;
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
    let mut sent = result_with([&output]);
    let run = sent.execution_metadata.as_mut().unwrap();
    run.worker_start_timestamp = Some(Timestamp { seconds: now, nanos: 0 });
    run.worker_completed_timestamp = Some(Timestamp { seconds: now + 10, nanos: 0 });
    // The second is what a bot sends when it lost the reply to the first.
    for _ in 0..2 {
        assert_eq!(bot.update(&[lease.completed(&sent)]).await.unwrap(), []);
    }
    let result = watch.finish().await.success();
    assert_eq!(result.output_files, sent.output_files);
    assert_eq!(auxiliary::<re::RequestMetadata>(&result, REQUEST_METADATA), caller);
    assert_eq!(yard.get_result(&job.blob()).await.unwrap(), result);
    assert_eq!(yard.daemon.costs("username", &[]).await, json!([["priya", "EUR", 5.0, 1]]));
}

/// buildbox-worker starts an action from this reply, not from the offer.
#[tokio::test]
async fn accepting_a_lease_is_answered_at_once_and_with_its_payload() {
    let (yard, job) = (Yard::for_workers("worker_timeout = '1h'").await, sh("true"));
    let (_watch, mut bot) = (yard.start(&job).await, bot(&yard, "bot").await);
    let lease = bot.take(&job).await;
    bot.deadline = std::time::Duration::from_secs(3600);
    let held = bot.update(&[lease]).await.unwrap();
    assert!(held[0].state() == LeaseState::Active && held[0].is_for(&job));
}

#[tokio::test]
async fn a_bot_holds_no_more_than_its_capacity() {
    let (yard, jobs) = (Yard::for_workers("").await, [(); 3].map(|()| sh("true")));
    let watches = [yard.start(&jobs[0]).await, yard.start(&jobs[1]).await, yard.start(&jobs[2]).await];
    let (bot, mut held) = (Bot::join(&yard, "bot", 2, &[]).await.unwrap(), Vec::new());
    while held.len() < 2 {
        held.extend(bot.poll_for(LeaseState::Pending, &held).await.iter().map(Lease::active));
    }
    assert_eq!(bot.update(&held).await.unwrap().len(), 2);
    assert_eq!(yard.listed("status=queued").await, [watches[2].name()]);
    held[0] = held[0].completed(&exited(0));
    assert!(bot.poll_for(LeaseState::Pending, &held).await[0].is_for(&jobs[2]));
}

#[tokio::test]
async fn an_offer_whose_reply_was_lost_is_made_again() {
    let (yard, job) = (Yard::for_workers("").await, sh("true"));
    let (watch, bot) = (yard.start(&job).await, bot(&yard, "bot").await);
    // More often than an action may be attempted.
    for _ in 0..4 {
        bot.take(&job).await;
    }
    bot.update(&[bot.take(&job).await.completed(&exited(7))]).await.unwrap();
    assert_eq!(watch.finish().await.result().exit_code, 7);
    yard.assert_not_cached(&job).await;
}

#[tokio::test]
async fn a_bot_is_offered_only_what_suits_it() {
    let yard = Yard::for_workers("").await;
    let (main, other) = (yard.instance("main"), yard.instance("other"));
    let big = || sh("true").on(&[("pool", "big")]);
    let (foreign, blake3, gpu, plain) = (big(), big().hashed(Function::Blake3), big().on(&[("gpu", "a")]), big());
    let _watches =
        [other.start(&foreign).await, main.start(&blake3).await, main.start(&gpu).await, main.start(&plain).await];
    // Each would take an earlier job if it could.
    for (id, client, offers, job) in [
        ("first", &main, &[("pool", "big"), ("gpu", "b")][..], &plain),
        ("second", &main, &[("pool", "big"), ("gpu", "b"), ("gpu", "a")], &gpu),
        ("third", &main, &[("pool", "big"), ("digest-function", "blake3")], &blake3),
        ("fourth", &yard.client, &[("pool", "big")], &foreign),
    ] {
        Bot::join(client, id, 4, offers).await.unwrap().take(job).await;
    }
}

#[tokio::test]
async fn a_bot_that_is_not_well_is_offered_nothing() {
    let (yard, job) = (Yard::for_workers("").await, sh("true"));
    let mut bot = bot(&yard, "bot").await;
    bot.session.set_status(BotStatus::Unhealthy);
    bot.update(&[]).await.unwrap();
    let _watch = yard.start(&job).await;
    assert_eq!(bot.update(&[]).await.unwrap(), []);
    bot.session.set_status(BotStatus::Ok);
    bot.take(&job).await;
}

#[tokio::test]
async fn a_bot_hears_of_a_cancellation_and_its_late_result_is_ignored() {
    let (yard, job) = (Yard::for_workers("").await, sh("true"));
    let (watch, bot) = (yard.start(&job).await, bot(&yard, "bot").await);
    let held = [bot.take(&job).await];
    let name = watch.name();
    let (cancelled, outcome) = tokio::join!(bot.poll_for(LeaseState::Cancelled, &held), yard.cancel(&name));
    outcome.unwrap();
    assert_eq!(cancelled[0].id, held[0].id);
    watch.finish().await.failure(Code::Cancelled);
    bot.update(&[held[0].completed(&exited(0))]).await.unwrap();
    yard.state(&name).await.failure(Code::Cancelled);

    let next = sh("true");
    let _watch = yard.start(&next).await;
    bot.take(&next).await;
}

#[tokio::test]
async fn a_silent_bots_action_runs_elsewhere_and_only_that_result_counts() {
    let (yard, job) = (Yard::for_workers("worker_timeout = '2s'").await, sh("true"));
    let (mut watch, silent) = (yard.start(&job).await, bot(&yard, "silent").await);
    let stale = silent.take(&job).await;
    watch.reach(Stage::Executing).await;
    watch.reach(Stage::Queued).await;

    let heir = bot(&yard, "heir").await;
    let lease = heir.take(&job).await;
    assert_eq!(silent.update(std::slice::from_ref(&stale)).await.unwrap()[0].state(), LeaseState::Cancelled);
    silent.update(&[stale.completed(&exited(1))]).await.unwrap();
    heir.update(&[lease.completed(&exited(2))]).await.unwrap();
    assert_eq!(watch.finish().await.result().exit_code, 2);
}

#[tokio::test]
async fn an_action_that_loses_three_bots_is_given_up() {
    let (yard, job) = (Yard::for_workers("worker_timeout = '1s'").await, sh("true"));
    let watch = yard.start(&job).await;
    for id in ["first", "second", "third"] {
        let bot = bot(&yard, id).await;
        bot.update(&[bot.take(&job).await]).await.unwrap();
    }
    assert_contains(&watch.finish().await.failure(Code::Internal), "third");
}

#[tokio::test]
async fn a_bot_that_leaves_or_starts_anew_gives_its_action_back_at_once() {
    let (yard, job) = (Yard::for_workers("worker_timeout = '1h'").await, sh("true"));
    let (watch, mut leaving) = (yard.start(&job).await, bot(&yard, "leaving").await);
    leaving.update(&[leaving.take(&job).await]).await.unwrap();
    leaving.session.set_status(BotStatus::BotTerminating);
    leaving.update(&[]).await.unwrap();

    let old = bot(&yard, "twice").await;
    let stale = old.take(&job).await;
    let new = bot(&yard, "twice").await;
    let lease = new.take(&job).await;
    assert!(old.update(&[stale]).await.is_err(), "a new session invalidates the old one");
    new.update(&[lease.completed(&exited(0))]).await.unwrap();
    watch.finish().await.success();
}

#[tokio::test]
async fn a_bot_cannot_complete_anothers_lease() {
    let (yard, job) = (Yard::for_workers("").await, sh("true"));
    let (watch, owner) = (yard.start(&job).await, bot(&yard, "owner").await);
    let lease = owner.take(&job).await;
    let _ = bot(&yard, "other").await.update(&[lease.completed(&exited(1))]).await;
    owner.update(&[lease.completed(&exited(2))]).await.unwrap();
    assert_eq!(watch.finish().await.result().exit_code, 2);
}

#[tokio::test]
async fn a_leases_failure_reaches_the_client_and_nonsense_is_never_a_success() {
    let yard = Yard::for_workers("").await;
    let garbage = Any { value: vec![0xff; 9], ..any("build.bazel.remote.execution.v2.ActionResult", &()) };
    for (sent, result, code) in [
        (Code::DeadlineExceeded, None, Code::DeadlineExceeded),
        (Code::Internal, None, Code::Internal),
        (Code::Ok, None, Code::Internal),
        (Code::Ok, Some(garbage), Code::Internal),
    ] {
        let end = |lease: &Lease| Lease { result: result.clone(), ..lease.ended(sent) };
        let (job, bot) = (sh("true"), bot(&yard, "bot").await);
        let watch = yard.start(&job).await;
        let each_attempt = async {
            let mut ended = Vec::new();
            loop {
                ended = bot.poll_for(LeaseState::Pending, &ended).await.iter().map(end).collect();
            }
        };
        tokio::select! {
            state = watch.finish() => state.failure(code),
            never = each_attempt => never,
        };
        yard.assert_not_cached(&job).await;
    }
}

#[tokio::test]
async fn a_lease_outlives_the_daemon() {
    for signal in [Signal::TERM, Signal::KILL] {
        let (yard, job) = (Yard::for_workers("").await, sh("true"));
        let (watch, mut bot) = (yard.start(&job).await, bot(&yard, "bot").await);
        let held = [bot.take(&job).await];
        bot.update(&held).await.unwrap();

        let yard = yard.restart_after(signal, async {}).await;
        assert_eq!(yard.listed("status=dispatched").await, [watch.name()]);
        bot.client = yard.client.clone();
        assert_eq!(bot.poll_for(LeaseState::Active, &held).await[0].id, held[0].id);
        bot.update(&[held[0].completed(&exited(7))]).await.unwrap();
        assert_eq!(yard.wait(&watch.name()).await.unwrap().finish().await.result().exit_code, 7);
    }
}

#[tokio::test]
async fn the_lease_of_a_bot_that_died_with_the_daemon_expires() {
    let (yard, job) = (Yard::for_workers("worker_timeout = '1s'").await, sh("true"));
    let (watch, dead) = (yard.start(&job).await, bot(&yard, "dead").await);
    dead.update(&[dead.take(&job).await]).await.unwrap();
    let yard = yard.restart_after(Signal::KILL, async {}).await;
    let heir = bot(&yard, "heir").await;
    heir.update(&[heir.take(&job).await.completed(&exited(0))]).await.unwrap();
    yard.wait(&watch.name()).await.unwrap().finish().await.success();
}

//! Following, listing and ending an execution by its name.

use super::fixtures::*;

#[tokio::test]
async fn every_view_of_an_execution_is_current_at_each_stage() {
    let yard = Yard::new("").await;
    let (caller, gate) = (invocation("priya"), yard.gate());
    let (client, job) = (yard.instance("a/b").with_metadata(&caller), gate.job());
    let (blocking, _blocker) = yard.occupy(&yard).await;
    let mut watch = client.start(&job).await;
    let name = watch.name();
    uuid::Uuid::parse_str(name.strip_prefix("a/b/executions/").unwrap()).unwrap();

    let assert_stage = async |stage: Stage, status: &str| {
        for state in [client.state(&name).await, client.wait(&name).await.unwrap().latest] {
            assert_eq!((&state.name, state.stage()), (&name, stage));
            assert_eq!(state.metadata.action_digest, Some(job.blob().digest));
        }
        for list in ["prequeued", "queued", "dispatched"] {
            let expected = if list == status { vec![&*name] } else { vec![] };
            assert_eq!(client.list("a/b/executions", &format!("status={list}")).await, expected, "{list}");
        }
        assert_eq!(client.list("a/b/executions", &under(&caller)).await, [&*name]);
        assert_eq!(client.list("a/b/executions", "").await, [&*name]);
        assert_eq!(client.list("a/b/toolInvocations", "").await, [&*caller.tool_invocation_id]);
        assert_eq!(yard.daemon.json(&["get", &name]).await[0]["stage"], stage.as_str_name());
    };
    assert_stage(Stage::Queued, "queued").await;
    blocking.open().await;
    watch.reach(Stage::Executing).await;
    assert_stage(Stage::Executing, "dispatched").await;
    let partial = client.state(&name).await.metadata.partial_execution_metadata.unwrap();
    assert!(!partial.worker.is_empty() && partial.queued_timestamp.is_some(), "{partial:?}");
    gate.open().await;
    let result = watch.finish().await.success();
    assert_stage(Stage::Completed, "").await;
    assert_eq!(client.wait(&name).await.unwrap().finish().await.success(), result);
}

#[tokio::test]
async fn lists_of_executions_in_flight_come_in_pages_oldest_first() {
    let (yard, caller) = (Yard::new("").await, invocation("priya"));
    let client = yard.with_metadata(&caller);
    let mut names = vec![client.run(&sh("true")).await.name];
    let (_gate, running) = yard.occupy(&client).await;
    names.push(running.name());
    for _ in 0..5 {
        names.push(client.start(&sh("true")).await.name());
    }
    for (filter, expected) in [("status=queued", &names[2..]), (&under(&caller), &names), ("", &names)] {
        let pages = yard.pages("executions", filter, 2).await;
        assert!(pages.iter().all(|page| page.len() <= 2));
        assert_eq!(pages.concat(), expected, "{filter}");
    }
}

#[tokio::test]
async fn a_client_that_lost_its_connection_can_wait_again() {
    let yard = Yard::new("").await;
    let client = yard.daemon.client().await;
    let (gate, lost) = yard.occupy(&client).await;
    client.vanish();
    let watch = yard.wait(&lost.name()).await.unwrap();
    gate.open().await;
    watch.finish().await.success();
}

#[tokio::test]
async fn an_unknown_name_is_not_found() {
    let yard = Yard::new("").await;
    let unknown = format!("executions/{}", uuid::Uuid::new_v4());
    // Any other code would keep Bazel from executing again.
    for name in [&unknown, "operations/of-another-server"] {
        assert_refused(yard.wait(name).await, Code::NotFound);
    }
    assert_refused(yard.cancel(&unknown).await, Code::NotFound);
    assert_contains(&yard.daemon.cli(&["cancel", &unknown]).await.failure(1), &unknown["executions/".len()..]);
}

#[tokio::test]
async fn cancelling_ends_an_execution_at_any_stage_but_the_last() {
    for yard in Yard::of_each_kind("").await {
        let ((gate, running), job) = (yard.occupy(&yard).await, sh("true"));
        let queued = yard.start(&job).await;
        yard.cancel(&queued.name()).await.unwrap();
        yard.daemon.cli(&["cancel", &running.name()]).await.success();
        for watch in [queued, running] {
            let state = watch.finish().await;
            state.failure(Code::Cancelled);
            yard.state(&state.name).await.failure(Code::Cancelled);
        }
        gate.deserted().await;

        let done = yard.run(&job).await;
        assert!(!done.response().cached_result);
        yard.cancel(&done.name).await.unwrap();
        assert_eq!(yard.state(&done.name).await.success(), done.success());
    }
}

#[tokio::test]
async fn a_shared_execution_goes_on_while_one_invocation_wants_it() {
    let yard = Yard::new("").await;
    let [priya, omar] = ["priya", "omar"].map(|user| yard.with_metadata(&invocation(user)));
    for both_cancel in [false, true] {
        let gate = yard.gate();
        let job = gate.job();
        let (hers, his) = (priya.start(&job).await, omar.start(&job).await);
        gate.reached().await;
        // The second is a retry of the call.
        for _ in 0..2 {
            priya.cancel(&hers.name()).await.unwrap();
        }
        hers.finish().await.failure(Code::Cancelled);
        assert_eq!(yard.state(&his.name()).await.stage(), Stage::Executing);
        if both_cancel {
            omar.cancel(&his.name()).await.unwrap();
            his.finish().await.failure(Code::Cancelled);
            gate.deserted().await;
        } else {
            gate.open().await;
            his.finish().await.success();
        }
    }
}

#[tokio::test]
async fn an_execution_is_aborted_once_nobody_waits_for_it() {
    let yard = Yard::new("slots = 2\nclient_wait = '200ms'").await;
    let (kept_gate, kept) = yard.occupy(&yard).await;
    let (gate, abandoned) = yard.occupy(&yard).await;
    let name = abandoned.name();
    drop(abandoned);
    gate.deserted().await;
    assert_contains(&yard.wait(&name).await.unwrap().finish().await.failure(Code::Aborted), "client_wait");
    kept_gate.open().await;
    kept.finish().await.success();
}

#[tokio::test]
async fn a_person_cancels_a_shared_execution_for_everyone() {
    let yard = Yard::new("").await;
    let job = yard.gate().job();
    drop(yard.with_metadata(&invocation("")).start(&job).await);
    let waiting = yard.with_metadata(&invocation("")).start(&job).await;
    yard.daemon.cli(&["cancel", &waiting.name()]).await.success();
    waiting.finish().await.failure(Code::Cancelled);
}

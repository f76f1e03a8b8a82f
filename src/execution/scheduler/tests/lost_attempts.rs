//! Attempts that are lost with their worker or slot, and their retries.

use super::*;

#[test]
fn an_expired_lease_puts_the_execution_back_in_its_old_place() {
    let mut fixture = Fixture::with_slots();
    fixture.attach("session", &bot("box", 1, &[]));
    let first = fixture.submit(execution("first", "ann"));
    let second = fixture.submit(execution("second", "ann"));
    let held = fixture.assign_one("session");

    fixture.scheduler.lease_ended(first.id, &held.lease, &fixture.effects);
    assert_eq!(first.sees(), "queued");
    assert_eq!(fixture.start_all(), [first.id, second.id]);
}

#[test]
fn the_end_and_the_result_of_an_earlier_lease_are_ignored() {
    let mut fixture = Fixture::without_slots();
    let worker = bot("box", 1, &[]);
    fixture.attach("session", &worker);
    let client = fixture.submit(execution("compile", "ann"));
    let earlier = fixture.assign_one("session");
    fixture.scheduler.lease_ended(client.id, &earlier.lease, &fixture.effects);
    let current = fixture.assign_one("session");

    fixture.scheduler.lease_ended(client.id, &earlier.lease, &fixture.effects);
    fixture.update("session", &worker, vec![completed_lease(&earlier, &exited(0))]);
    assert!(fixture.scheduler.is_leased(client.id, &current.lease));
    assert!(!fixture.is_concluding());
}

#[test]
fn the_third_lost_attempt_fails_the_execution() {
    let mut fixture = Fixture::without_slots();
    let worker = bot("box", 1, &[]);
    fixture.attach("old", &worker);
    let client = fixture.submit(execution("compile", "ann"));

    // The worker starts anew, then gives the lease up, and then sends no result.
    fixture.assign_one("old");
    fixture.attach("new", &worker);
    assert_eq!(client.sees(), "queued");
    let held = fixture.assign_one("new");
    fixture.update("new", &worker, vec![lease_in(LeaseState::Cancelled, &held)]);
    assert_eq!(client.sees(), "queued");
    let held = fixture.assign_one("new");
    fixture.update("new", &worker, vec![lease_in(LeaseState::Completed, &held)]);

    let conclusion = fixture.conclude();
    assert_eq!(conclusion.code(), Code::Internal);
    let expected = r#"all 3 attempts were lost; the last, on "box": the worker sent no usable result"#;
    assert_eq!(conclusion.message(), expected);
    assert_eq!(fixture.effects.released.borrow().len(), 3);
    fixture.assert_empty();
}

#[test]
fn only_a_fault_of_the_machine_is_tried_again() {
    let retried = [Code::Internal, Code::Unavailable, Code::Aborted, Code::Cancelled, Code::Unknown, Code::DataLoss];
    for code in (1..=16).map(Code::from) {
        let mut fixture = Fixture::with_slots();
        let client = fixture.submit(execution("compile", "ann"));
        fixture.start_all();
        fixture.report(client.id, failed(code));
        if retried.contains(&code) {
            assert_eq!(fixture.start_all(), [client.id], "{code:?}");
        } else {
            assert_eq!(fixture.conclude().code(), code);
        }
    }
}

#[test]
fn workers_that_leave_in_good_order_use_up_no_attempt() {
    let mut fixture = Fixture::without_slots();
    let client = fixture.submit(execution("compile", "ann"));
    for _ in 0..5 {
        let mut worker = bot("box", 1, &[]);
        fixture.attach("session", &worker);
        let held = fixture.assign_one("session");
        worker.set_status(BotStatus::BotTerminating);
        let reply = fixture.update("session", &worker, vec![completed_lease(&held, &failed(Code::Unavailable))]);
        assert_eq!(reply, Reply::AtOnce);
        assert_eq!(client.sees(), "queued");
        assert_eq!(fixture.scheduler.sessions().count(), 0);
    }
}

#[test]
fn a_replaced_session_is_refused() {
    let mut fixture = Fixture::without_slots();
    let worker = bot("box", 1, &[]);
    fixture.attach("old", &worker);
    fixture.attach("new", &worker);
    let described = WorkerSession::new(Instance::default(), &worker).unwrap();
    let refusal = fixture.scheduler.update_session(&"old".into(), described, &worker, &fixture.effects).unwrap_err();
    assert_eq!(refusal.to_string(), r#"a newer session has the bot_id "box"; each worker needs its own"#);
}

//! Cancelling an execution, or only one's own wait for it.

use super::*;

#[test]
fn a_queued_execution_never_runs_and_costs_nothing() {
    let mut fixture = Fixture::with_slots();
    let client = fixture.submit(execution("compile", "ann"));
    fixture.cancel(client.id);
    assert!(fixture.start_in_slot().is_none());
    let conclusion = fixture.conclude();
    assert_eq!(conclusion.code(), Code::Cancelled);
    assert_eq!(conclusion.exit_code(), None);
    assert_eq!(conclusion.worker, None);
    fixture.assert_empty();
}

#[test]
fn a_running_execution_is_stopped_and_charged_and_its_late_result_is_ignored() {
    let mut fixture = Fixture::with_slots();
    let client = fixture.submit(execution("compile", "ann"));
    let attempt = fixture.start_in_slot().unwrap();
    fixture.cancel(client.id);
    assert!(attempt.cancel.is_cancelled());

    fixture.report(client.id, exited(0));
    fixture.report(client.id, failed(Code::Internal));
    assert!(fixture.start_in_slot().is_none());
    let conclusion = fixture.conclude();
    assert_eq!(conclusion.code(), Code::Cancelled);
    assert_eq!(conclusion.exit_code(), Some(EXIT_KILLED));
    fixture.assert_empty();
}

#[test]
fn a_worker_loses_its_lease_and_is_woken_to_hear_it() {
    let mut fixture = Fixture::without_slots();
    fixture.attach("session", &bot("box", 1, &[]));
    let client = fixture.submit(execution("compile", "ann"));
    let held = fixture.assign_one("session");
    fixture.effects.notifications.set(0);

    fixture.cancel(client.id);
    assert_eq!(fixture.effects.released.take(), [held.lease.key]);
    assert_eq!(fixture.effects.notifications.get(), 1);
    assert!(fixture.scheduler.leases_of("session").is_empty());
}

#[test]
fn one_of_two_invocations_ends_only_its_own_wait_however_often_it_cancels() {
    let mut fixture = Fixture::with_slots();
    let ann = fixture.submit(execution("compile", "ann"));
    let bob = fixture.submit(execution("compile", "bob"));
    assert_eq!(fixture.withdraw(ann.id, "ann"), Withdrawal::OthersRemain);
    assert_eq!(fixture.withdraw(ann.id, "ann"), Withdrawal::OthersRemain);
    assert!(ann.is_withdrawn());
    assert!(!bob.is_withdrawn());
    assert_eq!(fixture.withdraw(ann.id, "bob"), Withdrawal::EndsExecution);
}

#[test]
fn a_nameless_cancellation_is_of_those_who_have_closed_their_stream() {
    let mut fixture = Fixture::with_slots();
    let ann = fixture.submit(execution("compile", "ann"));
    let bob = fixture.submit(execution("compile", "bob"));
    drop(ann);
    assert_eq!(fixture.withdraw(bob.id, ""), Withdrawal::OthersRemain);
    assert!(!bob.is_withdrawn());
    let id = bob.id;
    drop(bob);
    assert_eq!(fixture.withdraw(id, ""), Withdrawal::EndsExecution);
}

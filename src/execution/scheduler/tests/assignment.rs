//! Giving executions to workers.

use super::*;

#[test]
fn a_worker_gets_what_it_offers_up_to_its_capacity() {
    let mut fixture = Fixture::without_slots();
    let worker = bot("box", 2, &[("gpu", "1")]);
    fixture.attach("session", &worker);
    let unsuited = fixture.submit(requiring(execution("unsuited", "ann"), &[("gpu", "2")]));
    let first = fixture.submit(requiring(execution("first", "ann"), &[("gpu", "1")]));
    let second = fixture.submit(execution("second", "ann"));
    let third = fixture.submit(execution("third", "ann"));

    let held = fixture.assign("session");
    assert_eq!([first.sees(), second.sees(), third.sees()], ["on box", "on box", "queued"]);
    assert_eq!(fixture.assign("session").len(), 2);

    let reply = fixture.update("session", &worker, vec![completed_lease(&held[0], &exited(0))]);
    assert_eq!(reply, Reply::AtOnce);
    assert_eq!(fixture.effects.released.take(), [held[0].lease.key]);
    assert_eq!(fixture.conclude().id, first.id);
    fixture.assign("session");
    assert_eq!([third.sees(), unsuited.sees()], ["on box", "queued"]);
}

#[test]
fn an_active_lease_is_renewed_and_only_its_acceptance_is_answered_at_once() {
    let mut fixture = Fixture::without_slots();
    let worker = bot("box", 1, &[]);
    fixture.attach("session", &worker);
    fixture.submit(execution("compile", "ann"));
    let held = fixture.assign_one("session");

    assert_eq!(fixture.update("session", &worker, vec![lease_in(LeaseState::Pending, &held)]), Reply::OnNews);
    assert!(fixture.effects.renewed.borrow().is_empty());
    assert_eq!(fixture.update("session", &worker, vec![lease_in(LeaseState::Active, &held)]), Reply::AtOnce);
    assert_eq!(fixture.update("session", &worker, vec![lease_in(LeaseState::Active, &held)]), Reply::OnNews);
    assert_eq!(fixture.effects.renewed.take(), [held.lease.key; 2]);
}

#[test]
fn an_unhealthy_worker_gets_nothing_and_gives_back_what_it_has_not_begun() {
    let mut fixture = Fixture::without_slots();
    let mut worker = bot("box", 1, &[]);
    fixture.attach("session", &worker);
    let client = fixture.submit(execution("compile", "ann"));
    fixture.assign_one("session");

    worker.set_status(BotStatus::Unhealthy);
    fixture.update("session", &worker, Vec::new());
    assert_eq!(client.sees(), "queued");
    assert!(fixture.assign("session").is_empty());
    assert!(!fixture.scheduler.is_offered(&client.subscription.execution.requirements));
}

#[test]
fn an_execution_whose_lease_is_refused_stays_queued() {
    let mut fixture = Fixture::without_slots();
    fixture.attach("session", &bot("box", 1, &[]));
    let client = fixture.submit(execution("compile", "ann"));
    let mut held = Vec::new();
    fixture.scheduler.assign("session", &mut held, Duration::ZERO, |_| None);
    assert!(held.is_empty());
    assert_eq!(client.sees(), "queued");

    fixture.cancel(client.id);
    fixture.conclude();
    fixture.assert_empty();
}

#[test]
fn after_a_restart_a_leased_execution_stays_with_its_worker() {
    let mut fixture = Fixture::with_slots();
    let leased = Arc::new(execution("leased", "ann"));
    let waiting = Arc::new(execution("waiting", "ann"));
    let lease = WorkerLease { session: "session".into(), key: leases::Key(7) };
    fixture.scheduler.restore(leased.clone(), "ann".into(), Some(lease), Duration::ZERO);
    fixture.scheduler.restore(waiting.clone(), "ann".into(), None, Duration::ZERO);
    assert_eq!(fixture.start_all(), [waiting.id]);

    let held = fixture.scheduler.leases_of("session");
    fixture.update("session", &bot("box", 1, &[]), vec![completed_lease(&held[0], &exited(0))]);
    let conclusion = fixture.conclude();
    assert_eq!(conclusion.id, leased.id);
    assert_eq!(conclusion.worker.as_deref(), Some("box"));
}

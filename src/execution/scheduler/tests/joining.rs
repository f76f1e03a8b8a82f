//! Requests that join an equal execution.

use super::*;

#[test]
fn equal_requests_share_one_attempt_and_its_result() {
    let mut fixture = Fixture::with_slots();
    let ann = fixture.submit(execution("compile", "ann"));
    let bob = fixture.submit(execution("compile", "bob"));
    assert_eq!(fixture.start_all(), [ann.id]);
    let cid = fixture.submit(execution("compile", "cid"));
    assert!(fixture.start_in_slot().is_none());

    fixture.report(ann.id, exited(0));
    fixture.conclude();
    assert_eq!([ann.sees(), bob.sees(), cid.sees()], ["done"; 3]);
    fixture.assert_empty();
    assert_eq!(fixture.scheduler.find_equal(&execution("compile", "ann")), None);
}

#[test]
fn an_uncacheable_execution_and_one_of_another_instance_are_not_joined() {
    let mut fixture = Fixture::with_slots();
    let mut uncacheable = execution("test", "ann");
    uncacheable.order.is_cacheable = false;
    fixture.submit(uncacheable);
    assert_eq!(fixture.scheduler.find_equal(&execution("test", "bob")), None);

    fixture.submit(execution("compile", "ann"));
    let mut elsewhere = execution("compile", "bob");
    Arc::make_mut(&mut elsewhere.requirements).instance = Instance::parse("other").unwrap();
    assert_eq!(fixture.scheduler.find_equal(&elsewhere), None);
}

#[test]
fn a_more_urgent_request_pulls_the_shared_execution_forward() {
    let mut fixture = Fixture::with_slots();
    let other = fixture.submit(execution("other", "ann"));
    let shared = fixture.submit(with_priority(execution("shared", "ann"), 5));
    fixture.submit(with_priority(execution("shared", "bob"), -5));
    assert_eq!(fixture.start_all(), [shared.id, other.id]);
}

#[test]
fn a_request_that_skips_the_cache_does_not_join_a_result_that_is_being_stored() {
    let mut fixture = Fixture::with_slots();
    let skipping = || Execution { skips_cache: true, ..execution("compile", "bob") };
    let first = fixture.submit(execution("compile", "ann"));
    fixture.start_all();
    assert_eq!(fixture.scheduler.find_equal(&skipping()), Some(first.id));

    fixture.report(first.id, exited(0));
    assert_eq!(fixture.scheduler.find_equal(&execution("compile", "cid")), Some(first.id));
    let second = fixture.submit(skipping());
    assert_ne!(second.id, first.id);

    // The end of the first leaves the second open to be joined.
    fixture.conclude();
    assert_eq!(fixture.scheduler.find_equal(&execution("compile", "cid")), Some(second.id));
}

#[test]
fn an_invocation_is_new_to_an_execution_only_once() {
    let mut fixture = Fixture::with_slots();
    let id = fixture.submit(execution("compile", "ann")).id;
    let job = fixture.scheduler.job_mut(id).unwrap();
    assert!(!job.subscribe(&"ann".into()).is_new_requester);
    assert!(job.subscribe(&"bob".into()).is_new_requester);
    assert!(!job.subscribe(&"bob".into()).is_new_requester);
}

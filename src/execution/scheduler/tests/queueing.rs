//! The way through the queue, and its order.

use super::*;

#[test]
fn an_execution_waits_runs_and_is_done_only_once_its_result_is_stored() {
    let mut fixture = Fixture::with_slots();
    let client = fixture.submit(execution("compile", "ann"));
    assert_eq!(client.sees(), "queued");
    assert_eq!(fixture.start_all(), [client.id]);
    assert_eq!(client.sees(), "on slot");

    fixture.report(client.id, exited(3));
    assert_eq!(client.sees(), "on slot");
    assert_eq!(fixture.scheduler.running_count(), 0);
    assert_eq!(fixture.effects.notifications.get(), 1);

    let conclusion = fixture.conclude();
    assert_eq!(conclusion.exit_code(), Some(3));
    assert_eq!(conclusion.worker.as_deref(), Some("slot"));
    assert_eq!(client.sees(), "done");
    fixture.assert_empty();
}

#[test]
fn lower_numbers_run_sooner_and_equal_ones_in_order() {
    let mut fixture = Fixture::with_slots();
    let late = fixture.submit(with_priority(execution("late", "ann"), 1));
    let first = fixture.submit(execution("first", "ann"));
    let second = fixture.submit(execution("second", "ann"));
    let urgent = fixture.submit(with_priority(execution("urgent", "ann"), -1));
    assert_eq!(fixture.start_all(), [urgent.id, first.id, second.id, late.id]);
}

#[test]
fn the_owner_with_the_fewest_running_goes_first() {
    let mut fixture = Fixture::with_slots();
    fixture.submit(execution("long", "ann"));
    let short = fixture.submit(execution("short", "bob"));
    let anns_next = fixture.submit(execution("next of ann", "ann"));
    let bobs_next = fixture.submit(execution("next of bob", "bob"));
    fixture.start_in_slot().unwrap();
    assert_eq!(fixture.start_in_slot().unwrap().id, short.id);
    fixture.report(short.id, exited(0));
    // Bob had the last turn, and his execution came later, but he has nothing running.
    assert_eq!(fixture.start_all(), [bobs_next.id, anns_next.id]);
}

#[test]
fn an_execution_that_a_machine_cannot_run_holds_up_no_other() {
    let mut fixture = Fixture::with_slots();
    let special = fixture.submit(requiring(execution("special", "ann"), &[("gpu", "1")]));
    let plain = fixture.submit(execution("plain", "ann"));
    assert_eq!(fixture.start_all(), [plain.id]);
    assert_eq!(special.sees(), "queued");
}

#[test]
fn a_job_is_found_by_its_operations_name_or_its_id() {
    let mut fixture = Fixture::with_slots();
    let mut new = execution("compile", "ann");
    Arc::make_mut(&mut new.requirements).instance = Instance::parse("team/a").unwrap();
    let id = fixture.submit(new).id;
    for name in [format!("team/a/executions/{id}"), format!("executions/{id}"), id.to_string()] {
        assert!(fixture.scheduler.job_named(&name).is_some(), "{name}");
    }
    for name in [format!("team/b/executions/{id}"), format!("team/a/other/{id}"), Uuid::nil().to_string()] {
        assert!(fixture.scheduler.job_named(&name).is_none(), "{name}");
    }
}

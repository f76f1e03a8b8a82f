//! Which actions the slots take.

use super::fixtures::*;

#[tokio::test]
#[allow(deprecated)]
async fn an_action_runs_if_every_property_is_offered_or_ignored() {
    let keys =
        "platform = { pool = 'big', gpu = ['a', 'b'] }\nignore_properties = ['container-image']\nworker_wait = '50ms'";
    let yard = Yard::new(keys).await;
    let (isa, alias) = if cfg!(target_arch = "aarch64") { ("aarch64", "ARM64") } else { ("x86_64", "AMD64") };
    let in_command = |job: Job, pool| job.with(|job| job.command.platform = platform(&[("pool", pool)]));
    let on = |properties: &[(&str, &str)]| sh("true").on(properties);
    for job in [
        on(&[("OSFamily", "linux"), ("ISA", isa)]),
        on(&[("osfamily", "Linux"), ("isa", alias)]),
        on(&[("POOL", "big"), ("gpu", "a"), ("gpu", "b")]),
        on(&[("container-image", "docker://anything")]),
        in_command(sh("true"), "big"),
        in_command(on(&[("pool", "big")]), "small"),
    ] {
        yard.build(&job).await;
    }
    for (job, property) in [
        (on(&[("OSFamily", "windows")]), "windows"),
        (on(&[("pool", "BIG")]), "BIG"),
        (on(&[("gpu", "a"), ("gpu", "c")]), "gpu"),
        (on(&[("pool", "big"), ("docker-network", "off")]), "docker-network"),
        (in_command(sh("true"), "small"), "small"),
    ] {
        let message = yard.run(&job).await.failure(Code::FailedPrecondition);
        for word in [property, "execution.platform", "ignore_properties"] {
            assert_contains(&message, word);
        }
    }
}

#[tokio::test]
async fn a_configured_name_replaces_its_default() {
    let yard = Yard::new("platform = { osfamily = 'plan9' }\nworker_wait = '50ms'").await;
    yard.build(&sh("true").on(&[("OSFamily", "Plan9")])).await;
    yard.run(&sh("true").on(&[("OSFamily", "linux")])).await.failure(Code::FailedPrecondition);
}

#[tokio::test]
async fn waiting_for_a_busy_slot_is_not_waiting_for_a_worker() {
    let yard = Yard::new("worker_wait = '50ms'").await;
    let (gate, _blocker) = yard.occupy(&yard).await;
    let patient = yard.start(&sh("true")).await;
    yard.run(&sh("true").on(&[("pool", "none")])).await.failure(Code::FailedPrecondition);
    gate.open().await;
    patient.finish().await.success();
}

#[tokio::test]
async fn an_action_that_waits_for_a_worker_holds_up_no_other() {
    let yard = Yard::new("worker_wait = '1h'").await;
    let waiting = yard.start(&sh("true").on(&[("pool", "none")]).priority(-1)).await;
    yard.assert_works().await;
    assert_eq!(yard.listed("status=queued").await, [waiting.name()]);
}

#[tokio::test]
async fn without_slots_or_workers_the_failure_names_the_setting() {
    let yard = Yard::new("slots = 0\nworker_wait = '50ms'").await;
    assert_contains(&yard.run(&sh("true")).await.failure(Code::FailedPrecondition), "slots");
}

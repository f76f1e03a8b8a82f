//! The released binary stores every kind of record, and the current one must give the same answers about them.
//! Only answers are compared, so the current binary may migrate the files. tests/clients/upgrade.sh runs these tests.

use super::answers::{self, Answers};
use super::sample::Sample;
use super::{assert_is_read_whole, write_fixture};
use crate::backup::{check, restore};
use crate::history::fixtures::*;
use std::{env, fs};

/// A home that runs the released binary, if there is one.
fn released_home() -> Option<Home> {
    let Some(binary) = env::var_os("BUILDYARD_TEST_RELEASED") else {
        skipped("BUILDYARD_TEST_RELEASED names no released binary; tests/clients/upgrade.sh builds one");
        return None;
    };
    let binary = fs::canonicalize(binary).expect("the file that BUILDYARD_TEST_RELEASED names");
    assert_ne!(binary, fs::canonicalize(BINARY).unwrap(), "BUILDYARD_TEST_RELEASED names the binary under test");
    Some(Home::new().with_binary(binary))
}

/// The answers of the daemon that stored the sample. Two refusals or two empty lists would be equal and prove nothing.
async fn ask_the_writer(daemon: &Daemon, sample: &Sample) -> Answers {
    let answers = answers::ask(daemon, sample).await;
    for (question, answer) in &answers {
        let is_refusal = answer.as_object().is_some_and(|fields| fields.keys().eq(["exit_code"]));
        assert!(!is_refusal && !answer.is_null() && *answer != json!([]), "`{question}` gave {answer}");
    }
    answers
}

async fn assert_answers(daemon: &Daemon, sample: &Sample, released: &Answers) {
    let current = answers::ask(daemon, sample).await;
    let mut differences = Vec::new();
    for (question, answer) in released {
        differences.extend(answers::differences(&format!("`{question}`"), answer, &current[question]));
    }
    assert!(differences.is_empty(), "the answers are not the release's:\n{}", differences.join("\n"));
}

/// Opens the home's data folder with the current binary, twice, since only the first start may migrate it.
async fn assert_upgrades(home: &Home, sample: &Sample, released: &Answers) {
    let home = home.with_binary(BINARY);
    let daemon = sample.start(&home).await;
    assert_answers(&daemon, sample, released).await;
    check(&daemon.stop().await, &[]).await.success();

    let daemon = sample.start(&home).await;
    sample.assert_forwards_the_backlog().await;
    assert_answers(&daemon, sample, released).await;
    // The holder of a lease can still use its key.
    answers::run_command(&daemon, sample, "queue succeed {started-build} --key {lease-key}").await.success();
}

#[tokio::test]
async fn a_fixture_that_the_release_writes_now_is_read_whole() {
    let Some(home) = released_home() else { return };
    let folder = tempfile::tempdir().unwrap();
    write_fixture(home, folder.path()).await;
    assert_is_read_whole(folder.path()).await;
}

#[tokio::test]
async fn a_data_folder_gives_the_same_answers() {
    let Some(home) = released_home() else { return };
    let (daemon, sample) = Sample::write(home).await;
    let released = ask_the_writer(&daemon, &sample).await;
    assert_upgrades(&daemon.stop().await, &sample, &released).await;
}

#[tokio::test]
async fn a_data_folder_gives_the_same_answers_after_a_kill_and_without_its_sql_files() {
    let Some(home) = released_home() else { return };
    let (daemon, sample) = Sample::write(home).await;
    let released = ask_the_writer(&daemon, &sample).await;
    let home = daemon.kill().await;
    fs::remove_dir_all(home.path("data/sql")).unwrap();
    assert_upgrades(&home, &sample, &released).await;
}

#[tokio::test]
async fn a_backup_gives_the_same_answers() {
    let Some(home) = released_home() else { return };
    let (daemon, sample) = Sample::write(home).await;
    ask_the_writer(&daemon, &sample).await;
    let backup = daemon.home.write("backup", daemon.admin(&["backup", "-"]).await.success());
    let writers_home = daemon.stop().await;

    // A backup holds no cache, so the answers to expect are those of the release after its own restore.
    fs::remove_dir_all(writers_home.data_dir()).unwrap();
    restore(&writers_home, &backup).await.success();
    let daemon = sample.start(&writers_home).await;
    let released = answers::ask(&daemon, &sample).await;
    daemon.stop().await;

    let home = Home::new();
    restore(&home, &backup).await.success();
    assert_upgrades(&home, &sample, &released).await;
}

#[tokio::test]
async fn the_released_commands_get_the_same_answers_from_the_current_daemon() {
    let Some(home) = released_home() else { return };
    let (daemon, sample) = Sample::write(home).await;
    let released = ask_the_writer(&daemon, &sample).await;
    let released_home = daemon.stop().await;

    let mut daemon = sample.start(&released_home.with_binary(BINARY)).await;
    daemon.home = released_home;
    assert_answers(&daemon, &sample, &released).await;
}

#[tokio::test]
async fn a_miss_is_compared_with_an_action_that_the_release_has_noted() {
    let Some(home) = released_home() else { return };
    let reason = async |daemon: &Daemon, flag: &str, header: &str| {
        let inputs = [("glaze.c", job::file("int main;")), ("include/glaze.h", job::file(header))];
        let job = job::Job::new(&["cc", flag]).env("LANG", "C").outputs(&["glaze.o"]).inputs(inputs);
        let build = Build::by("priya");
        build.cache(&daemon.client().await, &job.with(|job| job.action.salt.clear()), true).await;
        daemon.reason(&build).await
    };
    let daemon = home.start(Daemon::ROOMY).await;
    assert_contains(&reason(&daemon, "-O1", "1").await, "never built");

    let daemon = daemon.stop().await.with_binary(BINARY).start(Daemon::ROOMY).await;
    let expected = "changed: the argument `-O1` became `-O2`; the input `include/glaze.h` changed";
    assert_eq!(reason(&daemon, "-O2", "2").await, expected);
}

//! Tests that cannot run on this machine. They say so loudly, and in CI they fail unless tests/skips.txt lists them.

use std::io::Write;

const LISTED: &str = include_str!("../../skips.txt");

/// Reports that the calling test, or a part of it, does not run. No test may return early without calling this.
#[track_caller]
pub fn skipped(reason: &str) {
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    if let Ok(step) = std::env::var("BUILDYARD_CI_STEP") {
        assert!(
            is_listed(LISTED, &step, test, reason),
            "{test} cannot run: {reason}. tests/skips.txt does not allow that in the CI step `{step}`"
        );
    }
    // The test runner captures `eprintln!`, which would hide the notice of a test that passes.
    let notice = format!("SKIPPED {test}: {reason}\n");
    std::io::stderr().write_all(notice.as_bytes()).unwrap();
}

fn is_listed(list: &str, step: &str, test: &str, reason: &str) -> bool {
    list.lines().any(|line| match line.split(" | ").collect::<Vec<_>>()[..] {
        [listed_step, name_part, listed_reason] => {
            listed_step == step && test.contains(name_part) && listed_reason == reason
        }
        _ => false,
    })
}

#[test]
fn a_skip_is_allowed_only_with_its_step_its_test_and_its_reason() {
    let list = "# plain | ::queue:: | no git\n\nplain | ::postgres:: | no server\n";
    assert!(is_listed(list, "plain", "partitions::postgres::appends", "no server"));
    assert!(!is_listed(list, "postgres", "partitions::postgres::appends", "no server"));
    assert!(!is_listed(list, "plain", "partitions::sqlite::appends", "no server"));
    assert!(!is_listed(list, "plain", "partitions::postgres::appends", "no password"));
    assert!(!is_listed(list, "plain", "cli::queue::reads", "no git"));
}

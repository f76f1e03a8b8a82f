//! Each kind of event, and the facts that it must give.

use super::*;
use bep::build_event_id::{ActionCompletedId, Label, LabelAndAspect, Patterns};
use prost_types::Timestamp;

const TARGET: &str = "//kiln:glaze";
const SECRET: &str = "correct-horse-battery";

fn event(id: Option<Id>, payload: Payload) -> bep::BuildEvent {
    bep::BuildEvent { id: Some(bep::BuildEventId { id }), payload: Some(payload), ..Default::default() }
}

/// The facts of an invocation's first event, if that has an id that we do not read.
fn facts(payload: Payload) -> Vec<Fact> {
    Reducer::default().reduce(event(None, payload))
}

fn facts_with_id(id: Id, payload: Payload) -> Vec<Fact> {
    Reducer::default().reduce(event(Some(id), payload))
}

fn target_id() -> LabelAndAspect {
    LabelAndAspect { label: TARGET.into(), aspect: String::new() }
}

fn action_id() -> Id {
    Id::ActionCompleted(ActionCompletedId { label: TARGET.into() })
}

fn test_id() -> Id {
    Id::TestResult(TestResultId { label: TARGET.into(), run: 1, shard: 2, attempt: 3 })
}

fn summary_id() -> Id {
    Id::TestSummary(Label { label: TARGET.into() })
}

fn failure(message: &str) -> Option<bep::FailureDetail> {
    Some(bep::FailureDetail { message: message.into() })
}

fn digest(size: u64) -> String {
    format!("{}/{size}", "ab".repeat(32))
}

fn file_at(name: &str, uri: &str) -> bep::File {
    bep::File { name: name.into(), file: Some(bep::file::File::Uri(uri.into())) }
}

fn uploaded(name: &str, size: u64) -> bep::File {
    file_at(name, &format!("bytestream://cache.invalid/blobs/{}", digest(size)))
}

fn inline(name: &str, contents: &str) -> bep::File {
    bep::File { name: name.into(), file: Some(bep::file::File::Contents(contents.to_owned().into())) }
}

fn progress(stdout: &[u8], stderr: &[u8]) -> Payload {
    Payload::Progress(bep::Progress { stdout: stdout.to_vec().into(), stderr: stderr.to_vec().into() })
}

fn command_line(arguments: &[&str]) -> Payload {
    let args = arguments.iter().map(|&argument| argument.into()).collect();
    Payload::UnstructuredCommandLine(bep::UnstructuredCommandLine { args })
}

fn workspace_status(items: &[(&str, &str)]) -> Payload {
    let item = items.iter().map(|&(key, value)| bep::workspace_status::Item { key: key.into(), value: value.into() });
    Payload::WorkspaceStatus(bep::WorkspaceStatus { item: item.collect() })
}

fn aborted(reason: AbortReason, description: &str) -> Payload {
    Payload::Aborted(bep::Aborted { reason: reason.into(), description: description.into() })
}

fn not_built(message: &str) -> Payload {
    Payload::Completed(bep::TargetComplete { success: false, failure_detail: failure(message) })
}

fn detail(section: Section, name: &str, value: &str) -> Fact {
    Fact::Detail { section, name: name.into(), value: value.into() }
}

fn target(kind: &str, status: &str, message: &str) -> Fact {
    Fact::Target { label: TARGET.into(), kind: kind.into(), status: status.into(), message: message.into() }
}

#[test]
fn an_event_of_a_kind_that_we_do_not_read_has_no_facts() {
    assert_eq!(Reducer::default().reduce(bep::BuildEvent::default()), []);
}

#[test]
fn the_start_gives_the_command_the_version_and_the_workspace() {
    let started = bep::BuildStarted {
        command: "test".into(),
        build_tool_version: "7.7.1".into(),
        workspace_directory: "/src/kiln".into(),
        start_time: Some(Timestamp { seconds: 100, nanos: 250_999_999 }),
        start_time_millis: 7,
    };
    let expected = [
        Fact::Started { command: "test".into(), time_ms: 100_250 },
        detail(Section::Metadata, "Bazel", "7.7.1"),
        detail(Section::Metadata, "Workspace", "/src/kiln"),
    ];
    assert_eq!(facts(Payload::Started(started)), expected);
}

#[test]
fn times_fall_back_on_the_old_field_and_stay_within_the_calendar() {
    let at = |seconds| Some(Timestamp { seconds, nanos: 0 });
    for (start_time, start_time_millis, time_ms) in
        [(None, 1234, 1234), (None, -1, 0), (at(i64::MIN), 5, 0), (at(i64::MAX), 5, 253_402_300_799_000)]
    {
        let started = bep::BuildStarted { start_time, start_time_millis, ..Default::default() };
        assert_eq!(facts(Payload::Started(started))[0], Fact::Started { command: String::new(), time_ms });
    }
}

#[test]
fn the_end_gives_the_exit_code_in_its_new_or_old_form() {
    let finished = bep::BuildFinished {
        exit_code: Some(ExitCode { name: "TESTS_FAILED".into(), code: 3 }),
        failure_detail: failure("1 test failed"),
        finish_time: Some(Timestamp { seconds: 9, nanos: 0 }),
        ..Default::default()
    };
    let expected =
        Fact::Finished { exit_code: 3, name: "tests failed".into(), message: "1 test failed".into(), time_ms: 9000 };
    assert_eq!(facts(Payload::Finished(finished)), [expected]);

    for (overall_success, exit_code) in [(true, 0), (false, 1)] {
        let finished = bep::BuildFinished { overall_success, finish_time_millis: 5, ..Default::default() };
        let expected = Fact::Finished { exit_code, name: String::new(), message: String::new(), time_ms: 5 };
        assert_eq!(facts(Payload::Finished(finished)), [expected]);
    }
}

#[test]
fn patterns_come_from_the_id_even_if_their_expansion_was_aborted() {
    let id = Id::Pattern(Patterns { pattern: vec!["//a/...".into(), "-//a:b".into()] });
    let reduced = facts_with_id(id, aborted(AbortReason::LoadingFailure, "no such package"));
    assert_eq!(reduced, [Fact::Patterns("//a/... -//a:b".into())]);
}

#[test]
fn the_console_has_stderr_before_stdout_and_is_always_text() {
    assert_eq!(facts(progress(b"out\xff\n", b"\x1b[1merr\n")), [Fact::Console("\x1b[1merr\nout\u{fffd}\n".into())]);
    assert_eq!(facts(progress(b"", b"")), []);
}

#[test]
fn command_lines_keep_what_the_user_wrote() {
    let arguments = command_line(&["build", "--client_cwd=/src", "--rc_source=a", "--startup_time=9", "a b"]);
    assert_eq!(facts(arguments), [detail(Section::Command, "arguments", "build 'a b'")]);

    let options = bep::OptionsParsed { cmd_line: vec!["-k".into(), "-s".into()], explicit_cmd_line: vec!["-s".into()] };
    let expected = [detail(Section::Command, "options", "-k -s"), detail(Section::Command, "explicit options", "-s")];
    assert_eq!(facts(Payload::OptionsParsed(options)), expected);
}

#[test]
fn a_secret_from_a_dropped_flag_is_removed_from_all_later_text() {
    let mut reducer = Reducer::default();
    let first = reducer.reduce(event(None, command_line(&["build", &format!("--client_env=API_TOKEN={SECRET}")])));
    assert_eq!(first, [detail(Section::Command, "arguments", "build")]);

    let text = &format!("it is {SECRET}");
    let action = bep::ActionExecuted { failure_detail: failure(text), ..Default::default() };
    let finished = bep::BuildFinished { failure_detail: failure(text), ..Default::default() };
    let metadata = bep::BuildMetadata { metadata: [("NOTE".into(), text.into())].into() };
    let critical_path = bep::BuildToolLogs { log: vec![inline("critical path", text)] };
    for later in [
        event(None, progress(b"", text.as_bytes())),
        event(None, command_line(&[text])),
        event(None, workspace_status(&[("NOTE", text)])),
        event(None, Payload::BuildMetadata(metadata)),
        event(None, Payload::BuildToolLogs(critical_path)),
        event(None, Payload::Finished(finished)),
        event(Some(Id::Pattern(Patterns { pattern: vec![text.into()] })), progress(b"", b"")),
        event(Some(Id::TargetCompleted(target_id())), not_built(text)),
        event(Some(Id::TargetCompleted(target_id())), aborted(AbortReason::Skipped, text)),
        event(Some(action_id()), Payload::Action(action)),
    ] {
        let kept = format!("{:?}", reducer.reduce(later));
        assert!(kept.contains("it is <removed>") && !kept.contains(SECRET), "{kept}");
    }
}

#[test]
fn metadata_gives_the_user_and_the_host_and_no_secret() {
    let status = workspace_status(&[
        ("BUILD_USER", "priya"),
        ("BUILD_HOST", "bench-7"),
        ("BUILD_TIMESTAMP", "1700000000"),
        ("FORMATTED_DATE", "2023 Nov 14"),
        ("BUILD_EMBED_LABEL", ""),
        ("BRANCH", "glazes"),
        ("DEPLOY_TOKEN", SECRET),
    ]);
    let expected = [
        Fact::User("priya".into()),
        Fact::Host("bench-7".into()),
        detail(Section::Metadata, "BRANCH", "glazes"),
        detail(Section::Metadata, "DEPLOY_TOKEN", "<removed>"),
    ];
    assert_eq!(facts(status), expected);
}

#[test]
fn each_event_of_a_target_tells_only_its_own_part() {
    let configured = Payload::Configured(bep::TargetConfigured { target_kind: "cc_test rule".into() });
    assert_eq!(facts_with_id(Id::TargetConfigured(target_id()), configured), [target("cc_test", "", "")]);

    let built = Payload::Completed(bep::TargetComplete { success: true, failure_detail: None });
    assert_eq!(facts_with_id(Id::TargetCompleted(target_id()), built), [target("", "built", "")]);
    assert_eq!(facts_with_id(Id::TargetCompleted(target_id()), not_built("no")), [target("", "failed", "no")]);

    let summary = Payload::TestSummary(bep::TestSummary { overall_status: bep::TestStatus::FailedToBuild.into() });
    assert_eq!(facts_with_id(summary_id(), summary), [target("", "failed to build", "")]);
}

#[test]
fn the_failure_of_an_aspect_is_not_that_of_its_target() {
    let aspect = LabelAndAspect { aspect: "lint".into(), ..target_id() };
    assert_eq!(facts_with_id(Id::TargetCompleted(aspect), not_built("no")), []);
}

#[test]
fn an_aborted_target_has_failed_only_if_its_loading_or_analysis_did() {
    for (reason, description, expected) in [
        (AbortReason::LoadingFailure, "", target("", "failed", "loading failure")),
        (AbortReason::AnalysisFailure, "no such rule", target("", "failed", "no such rule")),
        (AbortReason::UserInterrupted, "", target("", "skipped", "user interrupted")),
    ] {
        let id = Id::UnconfiguredLabel(Label { label: TARGET.into() });
        assert_eq!(facts_with_id(id, aborted(reason, description)), [expected]);
    }
}

#[test]
fn an_aborted_test_or_action_leaves_its_target_as_it_was() {
    for id in [summary_id(), test_id(), action_id()] {
        assert_eq!(facts_with_id(id, aborted(AbortReason::Incomplete, "")), []);
    }
}

#[test]
fn a_test_has_its_attempt_its_duration_and_its_log() {
    let result = bep::TestResult {
        status: bep::TestStatus::Timeout.into(),
        test_attempt_duration: Some(prost_types::Duration { seconds: 1, nanos: 500_000_000 }),
        test_action_output: vec![uploaded("test.xml", 9), uploaded("test.log", 5)],
        ..Default::default()
    };
    let expected = Fact::Test {
        label: TARGET.into(),
        attempt: TestAttempt { run: 1, shard: 2, attempt: 3 },
        status: "timeout".into(),
        is_cached: false,
        duration_ms: 1500,
        log: digest(5),
    };
    assert_eq!(facts_with_id(test_id(), Payload::TestResult(result.clone())), [expected]);
    assert_eq!(facts(Payload::TestResult(result)), [], "a result without its id names no test");
}

#[test]
fn a_test_is_cached_if_either_cache_had_it() {
    let remote = Some(bep::test_result::ExecutionInfo { cached_remotely: true });
    for (cached_locally, execution_info) in [(true, None), (false, remote)] {
        let result =
            bep::TestResult { cached_locally, execution_info, test_attempt_duration_millis: 40, ..Default::default() };
        let reduced = facts_with_id(test_id(), Payload::TestResult(result));
        assert!(matches!(reduced[..], [Fact::Test { is_cached: true, duration_ms: 40, .. }]), "{reduced:?}");
    }
}

#[test]
fn a_failed_action_has_its_stderr_as_its_log_or_else_its_stdout() {
    let stdout = Some(uploaded("stdout", 7));
    for (stderr, stdout, log) in [
        (uploaded("stderr", 5), stdout.clone(), digest(5)),
        (uploaded("stderr", 0), stdout, digest(7)),
        (file_at("stderr", &format!("file:///tmp/blobs/{}", digest(5))), None, String::new()),
        (file_at("stderr", "bytestream://cache.invalid/blobs/nonsense"), None, String::new()),
    ] {
        let action = bep::ActionExecuted {
            r#type: "CppLink".into(),
            exit_code: 2,
            failure_detail: failure("no symbol"),
            stderr: Some(stderr),
            stdout,
            success: false,
        };
        let expected = Fact::Failure {
            label: TARGET.into(),
            mnemonic: "CppLink".into(),
            exit_code: 2,
            message: "no symbol".into(),
            log,
        };
        assert_eq!(facts_with_id(action_id(), Payload::Action(action)), [expected]);
    }
    let succeeded = bep::ActionExecuted { success: true, ..Default::default() };
    assert_eq!(facts_with_id(action_id(), Payload::Action(succeeded)), []);
}

#[test]
fn tool_logs_give_uploaded_files_the_compact_execution_log_and_the_critical_path() {
    let log = vec![
        file_at("execution_log.binpb.zst", &format!("bytestream://cache.invalid/team/blobs/a/blobs/{}", digest(1))),
        uploaded("execution_log.json", 2),
        file_at("command.profile.gz", "file:///tmp/command.profile.gz"),
        inline("critical path", "3 s"),
        inline("elapsed time", "4 s"),
    ];
    let expected = [
        detail(Section::File, "execution_log.binpb.zst", &digest(1)),
        Fact::ExecutionLog { instance: "team/blobs/a".into(), blob: digest(1) },
        detail(Section::File, "execution_log.json", &digest(2)),
        detail(Section::Command, "critical path", "3 s"),
    ];
    assert_eq!(facts(Payload::BuildToolLogs(bep::BuildToolLogs { log })), expected);
}

#[test]
fn metrics_have_each_runner_but_not_their_total() {
    use bep::build_metrics::{
        ActionSummary, PackageMetrics, TargetMetrics, TimingMetrics, action_summary::RunnerCount,
    };
    let runner_count =
        vec![RunnerCount { name: "total".into(), count: 10 }, RunnerCount { name: "remote".into(), count: 9 }];
    let metrics = bep::BuildMetrics {
        package_metrics: Some(PackageMetrics { packages_loaded: 1 }),
        target_metrics: Some(TargetMetrics { targets_configured: 2 }),
        action_summary: Some(ActionSummary { actions_created: 3, actions_executed: 4, runner_count }),
        timing_metrics: Some(TimingMetrics {
            analysis_phase_time_in_ms: 5,
            execution_phase_time_in_ms: 6,
            wall_time_in_ms: 7,
            cpu_time_in_ms: 8,
        }),
    };
    let expected = [
        detail(Section::Metric, "Packages loaded", "1"),
        detail(Section::Metric, "Targets configured", "2"),
        detail(Section::Metric, "Actions created", "3"),
        detail(Section::Metric, "Actions executed", "4"),
        detail(Section::Metric, "Analysis, ms", "5"),
        detail(Section::Metric, "Execution, ms", "6"),
        detail(Section::Metric, "Wall time, ms", "7"),
        detail(Section::Metric, "Bazel's CPU time, ms", "8"),
        detail(Section::Metric, "Actions: remote", "9"),
    ];
    assert_eq!(facts(Payload::BuildMetrics(metrics)), expected);
}

#[test]
fn long_text_is_cut_to_its_limit() {
    let long = "x".repeat(100_000);
    let id = Id::TargetCompleted(LabelAndAspect { label: long.clone(), ..target_id() });
    let [Fact::Target { label, message, .. }] = &facts_with_id(id, not_built(&long))[..] else { panic!("no target") };
    assert_eq!(label.len(), 700);
    assert_eq!(message.len(), 4096);

    let [Fact::Detail { value, .. }] = &facts(command_line(&[&long]))[..] else { panic!("no detail") };
    assert_eq!(value.len(), 65_536);
}

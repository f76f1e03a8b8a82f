//! The reduction of Bazel's events to our facts, which have no secrets and are of bounded size.

#[cfg(test)]
mod tests;

use super::fact::{Fact, Section, TestAttempt};
use crate::base::redaction::Redactor;
use crate::base::text::shell_words;
use crate::cache::Digest;
use crate::history::{label, label_within};
use crate::proto::bep::aborted::AbortReason;
use crate::proto::bep::build_event::Payload;
use crate::proto::bep::build_event_id::{Id, TestResultId};
use crate::proto::bep::{self, build_finished::ExitCode};

const MAX_MESSAGE_BYTES: usize = 4 << 10;
const MAX_DETAIL_BYTES: usize = 64 << 10;
/// The end of the year 9999, which is the last that RFC 3339 can write.
const MAX_TIME_MS: i64 = 253_402_300_799_000;
/// The starts of the flags that Bazel's client adds for its server. The user did not write them.
const INTERNAL_FLAGS: [&str; 9] = [
    "--client_",
    "--default_override=",
    "--rc_source=",
    "--option_sources=",
    "--binary_path=",
    "--startup_time=",
    "--command_wait_time=",
    "--extract_data_time=",
    "--restart_reason=",
];

/// Reduces the events of one invocation, in their order. It removes a secret that one event names from all later ones.
#[derive(Default)]
pub struct Reducer {
    redactor: Redactor,
    /// The facts of the event that is being reduced.
    facts: Vec<Fact>,
}

impl Reducer {
    /// The facts in one event. Most kinds of event have none.
    pub fn reduce(&mut self, event: bep::BuildEvent) -> Vec<Fact> {
        let id = event.id.and_then(|id| id.id);
        if let Some(Id::Pattern(patterns)) = &id {
            let text = self.redactor.text(&patterns.pattern.join(" "));
            self.facts.push(Fact::Patterns(label(text)));
        }
        if let Some(payload) = event.payload {
            self.add_payload(id.as_ref(), payload);
        }
        std::mem::take(&mut self.facts)
    }

    fn add_payload(&mut self, id: Option<&Id>, payload: Payload) {
        let target = target_label(id);
        match payload {
            Payload::Progress(progress) => self.add_console(progress),
            Payload::Started(started) => self.add_start(started),
            Payload::Finished(finished) => self.add_end(finished),
            Payload::UnstructuredCommandLine(line) => self.add_command_line("arguments", &line.args),
            Payload::OptionsParsed(options) => {
                self.add_command_line("options", &options.cmd_line);
                self.add_command_line("explicit options", &options.explicit_cmd_line);
            }
            Payload::WorkspaceStatus(status) => {
                for item in &status.item {
                    self.add_metadata(&item.key, &item.value);
                }
            }
            Payload::BuildMetadata(build) => {
                for (name, value) in &build.metadata {
                    self.add_metadata(name, value);
                }
            }
            Payload::Configured(configured) => {
                let kind = configured.target_kind.trim_end_matches(" rule");
                self.add_target(target, TargetUpdate { kind, ..TargetUpdate::default() });
            }
            Payload::Completed(completed) => {
                let status = if completed.success { "built" } else { "failed" };
                let message = self.failure_message(completed.failure_detail);
                self.add_target(target, TargetUpdate { status, message, ..TargetUpdate::default() });
            }
            Payload::Aborted(aborted) => {
                // That a test or an action was aborted says nothing of whether its target was built.
                if !matches!(id, Some(Id::TestSummary(_) | Id::TestResult(_) | Id::ActionCompleted(_))) {
                    self.add_aborted_target(target, &aborted);
                }
            }
            Payload::TestSummary(summary) => {
                let status = &words(summary.overall_status().as_str_name());
                self.add_target(target, TargetUpdate { status, ..TargetUpdate::default() });
            }
            Payload::TestResult(result) => {
                if let Some(Id::TestResult(attempt)) = id {
                    self.add_test(attempt, &result);
                }
            }
            Payload::Action(action) => {
                if !action.success {
                    self.add_failed_action(target, action);
                }
            }
            Payload::BuildToolLogs(logs) => {
                for file in &logs.log {
                    self.add_tool_log(file);
                }
            }
            Payload::BuildMetrics(metrics) => self.add_metrics(metrics),
        }
    }

    fn add_console(&mut self, progress: bep::Progress) {
        let output = [progress.stderr, progress.stdout].concat();
        let text = self.redactor.text(&String::from_utf8_lossy(&output));
        if !text.is_empty() {
            self.facts.push(Fact::Console(text));
        }
    }

    fn add_start(&mut self, started: bep::BuildStarted) {
        let time_ms = time_ms(started.start_time, started.start_time_millis);
        self.facts.push(Fact::Started { command: label(started.command), time_ms });
        self.add_detail(Section::Metadata, "Bazel", started.build_tool_version);
        self.add_detail(Section::Metadata, "Workspace", started.workspace_directory);
    }

    fn add_end(&mut self, finished: bep::BuildFinished) {
        // Old versions of Bazel say only whether the build succeeded.
        let legacy_code = if finished.overall_success { 0 } else { 1 };
        let exit = finished.exit_code.unwrap_or(ExitCode { name: String::new(), code: legacy_code });
        let message = self.failure_message(finished.failure_detail);
        let time_ms = time_ms(finished.finish_time, finished.finish_time_millis);
        self.facts.push(Fact::Finished { exit_code: exit.code, name: label(words(&exit.name)), message, time_ms });
    }

    fn add_command_line(&mut self, name: &str, arguments: &[String]) {
        // The internal flags go only after the redactor has learnt the secrets in them, such as the environment's.
        let mut arguments = self.redactor.arguments(arguments);
        arguments.retain(|argument| !INTERNAL_FLAGS.iter().any(|flag| argument.starts_with(flag)));
        self.add_detail(Section::Command, name, shell_words(&arguments));
    }

    /// Adds an item of the workspace's status or of the build's metadata.
    fn add_metadata(&mut self, name: &str, value: &str) {
        let value = self.redactor.value(name, value);
        if value.is_empty() {
            return;
        }
        match name {
            "BUILD_USER" => self.facts.push(Fact::User(label(value))),
            "BUILD_HOST" => self.facts.push(Fact::Host(label(value))),
            // These repeat the time of the start.
            "BUILD_TIMESTAMP" | "FORMATTED_DATE" => {}
            _ => self.add_detail(Section::Metadata, name, value),
        }
    }

    fn add_aborted_target(&mut self, target: &str, aborted: &bep::Aborted) {
        let status = match aborted.reason() {
            AbortReason::LoadingFailure | AbortReason::AnalysisFailure => "failed",
            _ => "skipped",
        };
        let message = if aborted.description.is_empty() {
            words(aborted.reason().as_str_name())
        } else {
            self.clean_message(&aborted.description)
        };
        self.add_target(target, TargetUpdate { status, message, ..TargetUpdate::default() });
    }

    /// Adds nothing if `target` is empty, as it is for an event that is not about a target.
    fn add_target(&mut self, target: &str, update: TargetUpdate<'_>) {
        if target.is_empty() {
            return;
        }
        self.facts.push(Fact::Target {
            label: label(target),
            kind: label(update.kind),
            status: update.status.into(),
            message: update.message,
        });
    }

    fn add_test(&mut self, id: &TestResultId, result: &bep::TestResult) {
        let duration_ms = match result.test_attempt_duration {
            Some(duration) => milliseconds(duration.seconds, duration.nanos),
            None => result.test_attempt_duration_millis,
        };
        let is_cached_remotely = result.execution_info.is_some_and(|info| info.cached_remotely);
        self.facts.push(Fact::Test {
            label: label(&id.label),
            attempt: TestAttempt { run: id.run, shard: id.shard, attempt: id.attempt },
            status: words(result.status().as_str_name()),
            is_cached: result.cached_locally || is_cached_remotely,
            duration_ms: duration_ms.clamp(0, MAX_TIME_MS) as u64,
            log: first_log(result.test_action_output.iter().filter(|file| file.name == "test.log")),
        });
    }

    fn add_failed_action(&mut self, target: &str, action: bep::ActionExecuted) {
        let log = first_log(action.stderr.iter().chain(&action.stdout));
        let message = self.failure_message(action.failure_detail);
        self.facts.push(Fact::Failure {
            label: label(target),
            mnemonic: label(action.r#type),
            exit_code: action.exit_code,
            message,
            log,
        });
    }

    /// Adds one of the files that Bazel names at the end, such as its profile.
    fn add_tool_log(&mut self, file: &bep::File) {
        if let Some(UploadedFile { instance, digest }) = UploadedFile::of(file) {
            self.add_detail(Section::File, &file.name, digest);
            // Only the compact format of the execution log can be read, and that is always compressed.
            if file.name.starts_with("execution_log") && file.name.ends_with(".zst") {
                self.facts.push(Fact::ExecutionLog { instance: label(instance), blob: digest.to_string() });
            }
        } else if file.name == "critical path"
            && let Some(bep::file::File::Contents(contents)) = &file.file
        {
            let text = self.redactor.text(&String::from_utf8_lossy(contents));
            self.add_detail(Section::Command, &file.name, text);
        }
    }

    fn add_metrics(&mut self, metrics: bep::BuildMetrics) {
        let actions = metrics.action_summary.unwrap_or_default();
        let times = metrics.timing_metrics.unwrap_or_default();
        for (name, value) in [
            ("Packages loaded", metrics.package_metrics.unwrap_or_default().packages_loaded),
            ("Targets configured", metrics.target_metrics.unwrap_or_default().targets_configured),
            ("Actions created", actions.actions_created),
            ("Actions executed", actions.actions_executed),
            ("Analysis, ms", times.analysis_phase_time_in_ms),
            ("Execution, ms", times.execution_phase_time_in_ms),
            ("Wall time, ms", times.wall_time_in_ms),
            ("Bazel's CPU time, ms", times.cpu_time_in_ms),
        ] {
            self.add_detail(Section::Metric, name, value);
        }
        for runner in actions.runner_count {
            if runner.name != "total" {
                self.add_detail(Section::Metric, &format!("Actions: {}", runner.name), runner.count);
            }
        }
    }

    fn add_detail(&mut self, section: Section, name: &str, value: impl ToString) {
        let value = label_within(value.to_string(), MAX_DETAIL_BYTES);
        self.facts.push(Fact::Detail { section, name: label(name), value });
    }

    fn failure_message(&mut self, detail: Option<bep::FailureDetail>) -> String {
        self.clean_message(&detail.unwrap_or_default().message)
    }

    /// A message without its secrets, and cut to its limit.
    fn clean_message(&mut self, text: &str) -> String {
        label_within(self.redactor.text(text), MAX_MESSAGE_BYTES)
    }
}

/// What one event says of a target. What it does not say is empty.
#[derive(Default)]
struct TargetUpdate<'a> {
    kind: &'a str,
    status: &'a str,
    message: String,
}

/// A file that the client has put into our CAS.
struct UploadedFile<'a> {
    instance: &'a str,
    digest: Digest,
}

impl<'a> UploadedFile<'a> {
    /// Reads `bytestream://HOST[/INSTANCE]/blobs/DIGEST`. The host means nothing to us, and other URIs are not opened.
    fn of(file: &'a bep::File) -> Option<Self> {
        let Some(bep::file::File::Uri(uri)) = &file.file else { return None };
        let (host_and_instance, digest) = uri.strip_prefix("bytestream://")?.rsplit_once("/blobs/")?;
        let (_host, instance) = host_and_instance.split_once('/').unwrap_or_default();
        Some(Self { instance, digest: digest.parse().ok()? })
    }
}

/// The digest of the first of the files that was uploaded and is not empty, or else the empty text.
fn first_log<'a>(files: impl Iterator<Item = &'a bep::File>) -> String {
    let found = files.filter_map(UploadedFile::of).find(|file| file.digest.size > 0);
    found.map(|file| file.digest.to_string()).unwrap_or_default()
}

/// The label of the target that an event is about, or the empty text. An aspect's event is not about its target.
fn target_label(id: Option<&Id>) -> &str {
    match id {
        Some(Id::TargetCompleted(target) | Id::TargetConfigured(target)) if target.aspect.is_empty() => &target.label,
        Some(Id::TestSummary(target) | Id::UnconfiguredLabel(target) | Id::ConfiguredLabel(target)) => &target.label,
        Some(Id::ActionCompleted(action)) => &action.label,
        Some(Id::TestResult(test)) => &test.label,
        _ => "",
    }
}

/// A time since the Unix epoch. Old versions of Bazel send `legacy_ms` in place of `time`.
fn time_ms(time: Option<prost_types::Timestamp>, legacy_ms: i64) -> u64 {
    let given = time.map_or(legacy_ms, |time| milliseconds(time.seconds, time.nanos));
    given.clamp(0, MAX_TIME_MS) as u64
}

fn milliseconds(seconds: i64, nanos: i32) -> i64 {
    seconds.saturating_mul(1000).saturating_add((nanos / 1_000_000).into())
}

/// A constant such as TESTS_FAILED as words in lower case.
fn words(constant: &str) -> String {
    constant.to_ascii_lowercase().replace('_', " ")
}

//! From Bazel's events to our facts, without secrets and of bounded size.

use super::fact::{Fact, Section};
use crate::base::redaction::Redactor;
use crate::base::text::shell_words;
use crate::cache::Digest;
use crate::history::{label, label_within};
use crate::proto::bep::{self, build_event::Payload, build_event_id::Id};

const LONGEST_MESSAGE: usize = 4 << 10;
const LONGEST_DETAIL: usize = 64 << 10;
/// What Bazel's client adds for its server.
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

#[derive(Default)]
pub struct Reducer {
    redactor: Redactor,
    facts: Vec<Fact>,
}

fn milliseconds(time: Option<prost_types::Timestamp>, old: i64) -> u64 {
    let given =
        time.map_or(old, |time| time.seconds.saturating_mul(1000).saturating_add((time.nanos / 1_000_000).into()));
    // Up to the year 9999.
    given.clamp(0, 253_402_300_799_000) as u64
}

/// The instance and the digest of a file in our CAS. Its URI's host means nothing to us, and other URIs are not opened.
fn blob(file: &bep::File) -> Option<(&str, Digest)> {
    let Some(bep::file::File::Uri(uri)) = &file.file else { return None };
    let (place, digest) = uri.strip_prefix("bytestream://")?.rsplit_once("/blobs/")?;
    Some((place.split_once('/').unwrap_or_default().1, digest.parse().ok()?))
}

fn blob_name<'a>(files: impl IntoIterator<Item = &'a bep::File>) -> String {
    let found = files.into_iter().filter_map(blob).find(|(_, digest)| digest.size > 0);
    found.map(|(_, digest)| digest.to_string()).unwrap_or_default()
}

fn word(constant: &str) -> String {
    constant.to_ascii_lowercase().replace('_', " ")
}

impl Reducer {
    fn message(&mut self, text: &str) -> String {
        label_within(self.redactor.text(text), LONGEST_MESSAGE)
    }

    fn failure(&mut self, detail: Option<bep::FailureDetail>) -> String {
        self.message(&detail.unwrap_or_default().message)
    }

    fn detail(&mut self, section: Section, name: &str, value: impl ToString) {
        self.facts.push(Fact::Detail {
            section,
            name: label(name),
            value: label_within(value.to_string(), LONGEST_DETAIL),
        });
    }

    fn arguments(&mut self, name: &str, arguments: &[String]) {
        let mut clean = self.redactor.arguments(arguments);
        clean.retain(|argument| !INTERNAL_FLAGS.iter().any(|start| argument.starts_with(start)));
        self.detail(Section::Command, name, shell_words(&clean));
    }

    fn target(&mut self, name: &str, kind: &str, status: String, message: String) {
        if !name.is_empty() {
            self.facts.push(Fact::Target { label: label(name), kind: label(kind), status, message });
        }
    }

    pub fn reduce(&mut self, bep::BuildEvent { id, payload, .. }: bep::BuildEvent) -> Vec<Fact> {
        let id = id.and_then(|id| id.id);
        let name = match &id {
            Some(Id::TargetCompleted(it) | Id::TargetConfigured(it)) if it.aspect.is_empty() => &it.label,
            Some(Id::TestSummary(it) | Id::UnconfiguredLabel(it) | Id::ConfiguredLabel(it)) => &it.label,
            Some(Id::ActionCompleted(it)) => &it.label,
            Some(Id::TestResult(it)) => &it.label,
            Some(Id::Pattern(it)) => {
                self.facts.push(Fact::Patterns(label(self.redactor.text(&it.pattern.join(" ")))));
                ""
            }
            _ => "",
        };
        match payload {
            Some(Payload::Progress(bep::Progress { stdout, stderr })) => {
                let text = self.redactor.text(&String::from_utf8_lossy(&[stderr, stdout].concat()));
                self.facts.extend((!text.is_empty()).then_some(Fact::Console(text)));
            }
            Some(Payload::Started(it)) => {
                let time_ms = milliseconds(it.start_time, it.start_time_millis);
                self.facts.push(Fact::Started { command: label(it.command), time_ms });
                self.detail(Section::Metadata, "Bazel", it.build_tool_version);
                self.detail(Section::Metadata, "Workspace", it.workspace_directory);
            }
            Some(Payload::Finished(it)) => {
                let code = it.exit_code.unwrap_or(bep::build_finished::ExitCode {
                    name: String::new(),
                    code: (!it.overall_success).into(),
                });
                let (message, time_ms) =
                    (self.failure(it.failure_detail), milliseconds(it.finish_time, it.finish_time_millis));
                self.facts.push(Fact::Finished {
                    exit_code: code.code,
                    name: label(word(&code.name)),
                    message,
                    time_ms,
                });
            }
            Some(Payload::UnstructuredCommandLine(it)) => self.arguments("arguments", &it.args),
            Some(Payload::OptionsParsed(it)) => {
                self.arguments("options", &it.cmd_line);
                self.arguments("explicit options", &it.explicit_cmd_line);
            }
            Some(Payload::WorkspaceStatus(it)) => {
                it.item.into_iter().for_each(|item| self.metadata(&item.key, &item.value))
            }
            Some(Payload::BuildMetadata(it)) => it.metadata.iter().for_each(|(name, value)| self.metadata(name, value)),
            Some(Payload::Configured(it)) => {
                self.target(name, it.target_kind.trim_end_matches(" rule"), String::new(), String::new())
            }
            Some(Payload::Completed(it)) => {
                let message = self.failure(it.failure_detail);
                self.target(name, "", if it.success { "built" } else { "failed" }.into(), message);
            }
            // An aborted summary says nothing of whether the test was built.
            Some(Payload::Aborted(it))
                if !matches!(id, Some(Id::TestSummary(_) | Id::TestResult(_) | Id::ActionCompleted(_))) =>
            {
                use bep::aborted::AbortReason::*;
                let status = if matches!(it.reason(), LoadingFailure | AnalysisFailure) { "failed" } else { "skipped" };
                let message = if it.description.is_empty() {
                    word(it.reason().as_str_name())
                } else {
                    self.message(&it.description)
                };
                self.target(name, "", status.into(), message);
            }
            Some(Payload::TestSummary(it)) => {
                self.target(name, "", word(it.overall_status().as_str_name()), String::new())
            }
            Some(Payload::TestResult(it)) if let Some(Id::TestResult(which)) = &id => self.test(which, it),
            Some(Payload::Action(it)) if !it.success => {
                let (log, message) = (blob_name(it.stderr.iter().chain(&it.stdout)), self.failure(it.failure_detail));
                self.facts.push(Fact::Failure {
                    label: label(name),
                    mnemonic: label(it.r#type),
                    exit_code: it.exit_code,
                    message,
                    log,
                });
            }
            Some(Payload::BuildToolLogs(it)) => it.log.iter().for_each(|file| self.tool_log(file)),
            Some(Payload::BuildMetrics(it)) => self.metrics(it),
            _ => {}
        }
        std::mem::take(&mut self.facts)
    }

    fn metadata(&mut self, name: &str, value: &str) {
        let value = self.redactor.value(name, value);
        match name {
            _ if value.is_empty() => {}
            "BUILD_USER" => self.facts.push(Fact::User(label(value))),
            "BUILD_HOST" => self.facts.push(Fact::Host(label(value))),
            "BUILD_TIMESTAMP" | "FORMATTED_DATE" => {}
            _ => self.detail(Section::Metadata, name, value),
        }
    }

    fn test(&mut self, which: &bep::build_event_id::TestResultId, result: bep::TestResult) {
        let duration =
            result.test_attempt_duration.map(|it| prost_types::Timestamp { seconds: it.seconds, nanos: it.nanos });
        self.facts.push(Fact::Test {
            label: label(&which.label),
            attempt: [which.run, which.shard, which.attempt],
            status: word(result.status().as_str_name()),
            is_cached: result.cached_locally || result.execution_info.is_some_and(|info| info.cached_remotely),
            duration_ms: milliseconds(duration, result.test_attempt_duration_millis),
            log: blob_name(result.test_action_output.iter().filter(|file| file.name == "test.log")),
        });
    }

    fn tool_log(&mut self, file: &bep::File) {
        match (blob(file), &file.file) {
            (Some((instance, digest)), _) => {
                self.detail(Section::File, &file.name, digest);
                if file.name.starts_with("execution_log") && file.name.ends_with(".zst") {
                    self.facts.push(Fact::ExecutionLog { instance: label(instance), blob: digest.to_string() });
                }
            }
            (None, Some(bep::file::File::Contents(text))) if file.name == "critical path" => {
                let text = self.redactor.text(&String::from_utf8_lossy(text));
                self.detail(Section::Command, &file.name, text);
            }
            _ => {}
        }
    }

    fn metrics(&mut self, metrics: bep::BuildMetrics) {
        let (actions, times) = (metrics.action_summary.unwrap_or_default(), metrics.timing_metrics.unwrap_or_default());
        let counts = [
            ("Packages loaded", metrics.package_metrics.unwrap_or_default().packages_loaded),
            ("Targets configured", metrics.target_metrics.unwrap_or_default().targets_configured),
            ("Actions created", actions.actions_created),
            ("Actions executed", actions.actions_executed),
            ("Analysis, ms", times.analysis_phase_time_in_ms),
            ("Execution, ms", times.execution_phase_time_in_ms),
            ("Wall time, ms", times.wall_time_in_ms),
            ("Bazel's CPU time, ms", times.cpu_time_in_ms),
        ];
        counts.into_iter().for_each(|(name, count)| self.detail(Section::Metric, name, count));
        for runner in actions.runner_count.into_iter().filter(|runner| runner.name != "total") {
            self.detail(Section::Metric, &format!("Actions: {}", runner.name), runner.count);
        }
    }
}

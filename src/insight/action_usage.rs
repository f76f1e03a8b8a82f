//! The time and the resources that one run of an action took, from its result's metadata.

use crate::history::Usage;
use crate::proto::reapi::ExecutedActionMetadata;
use prost_types::Timestamp;

/// The phases of a run. A phase is `None` if the worker did not report it, or reported its end before its start.
pub struct ActionTiming {
    /// When the worker began, since the Unix epoch.
    pub started_ms: Option<i64>,
    pub queued_seconds: Option<f64>,
    pub input_fetch_seconds: Option<f64>,
    pub execution_seconds: Option<f64>,
    pub output_upload_seconds: Option<f64>,
    /// All of the worker's time, without the time in the queue.
    pub total_seconds: Option<f64>,
}

impl ActionTiming {
    pub(super) fn new(run: &ExecutedActionMetadata) -> Self {
        Self {
            started_ms: run.worker_start_timestamp.map(|time| (seconds(time.seconds, time.nanos) * 1e3) as i64),
            queued_seconds: between(run.queued_timestamp, run.worker_start_timestamp),
            input_fetch_seconds: between(run.input_fetch_start_timestamp, run.input_fetch_completed_timestamp),
            execution_seconds: between(run.execution_start_timestamp, run.execution_completed_timestamp),
            output_upload_seconds: between(run.output_upload_start_timestamp, run.output_upload_completed_timestamp),
            total_seconds: between(run.worker_start_timestamp, run.worker_completed_timestamp),
        }
    }
}

/// What a run used. What the worker did not report is empty or `None`.
#[derive(Default)]
pub struct ActionResources {
    pub worker: String,
    /// The name of the signal that ended the command.
    pub signal: String,
    pub user_cpu_seconds: Option<f64>,
    pub system_cpu_seconds: Option<f64>,
    pub peak_memory_bytes: Option<u64>,
    pub charges: Vec<Charge>,
}

/// What a run cost in one category, such as "compute".
pub struct Charge {
    pub category: String,
    pub currency: String,
    pub amount: f64,
}

impl ActionResources {
    pub(super) fn new(run: &ExecutedActionMetadata) -> Self {
        let usage = Usage::of(run);
        let mut resources = Self { worker: run.worker.clone(), ..Self::default() };
        if let Some(posix) = usage.posix {
            let cpu_seconds = |time: prost_types::Duration| seconds(time.seconds, time.nanos).max(0.0);
            resources.signal = posix.termination_signal;
            resources.user_cpu_seconds = posix.user_time.map(cpu_seconds);
            resources.system_cpu_seconds = posix.system_time.map(cpu_seconds);
            resources.peak_memory_bytes = Some(posix.maximum_resident_set_size.max(0) as u64);
        }
        for expense in usage.expenses {
            let charge = Charge { category: expense.category, currency: expense.currency, amount: expense.cost };
            resources.charges.push(charge);
        }
        resources
    }
}

fn seconds(whole: i64, nanos: i32) -> f64 {
    whole as f64 + f64::from(nanos) / 1e9
}

fn between(start: Option<Timestamp>, end: Option<Timestamp>) -> Option<f64> {
    let start = start?;
    let end = end?;
    let length = seconds(end.seconds, end.nanos) - seconds(start.seconds, start.nanos);
    (length >= 0.0).then_some(length)
}

//! Reads the fields of events, and makes the events that we log.

use crate::base::size::KIB;
use crate::base::text::printable;
use crate::proto::databuild::build_event::EventType;
use crate::proto::databuild::*;
use std::time::Duration;
use uuid::Uuid;

pub const MAX_MESSAGE_BYTES: usize = 64 * KIB as usize;
/// Timestamps are in nanoseconds, and the times in a manifest in seconds.
pub const NANOSECONDS_PER_SECOND: i64 = 1_000_000_000;

/// A time as an event's timestamp.
pub fn nanoseconds(since_epoch: Duration) -> i64 {
    since_epoch.as_nanos().try_into().unwrap_or(i64::MAX)
}

/// A partition's name. It is empty if the field is missing.
pub fn name(partition: &Option<PartitionRef>) -> &str {
    partition.as_ref().map_or("", |partition| &partition.str)
}

/// A job's label. It is empty if the field is missing.
pub fn label(job: &Option<JobLabel>) -> &str {
    job.as_ref().map_or("", |job| &job.label)
}

pub fn names(partitions: &[PartitionRef]) -> Vec<String> {
    partitions.iter().map(|partition| partition.str.clone()).collect()
}

pub fn refs(names: &[String]) -> Vec<PartitionRef> {
    names.iter().map(|name| PartitionRef { str: name.clone() }).collect()
}

/// The kind of an event, as the SQL tables spell it.
pub fn kind_name(event: &EventType) -> &'static str {
    match event {
        EventType::BuildRequestEvent(_) => "build_request",
        EventType::PartitionEvent(_) => "partition",
        EventType::JobEvent(_) => "job",
        EventType::DelegationEvent(_) => "delegation",
    }
}

/// The status of an event, as the SQL tables spell it. That of a delegation is empty.
pub fn status_name(event: &EventType) -> &'static str {
    match event {
        EventType::BuildRequestEvent(request) => request.status().as_str_name(),
        EventType::PartitionEvent(partition) => partition.status().as_str_name(),
        EventType::JobEvent(job) => job.status().as_str_name(),
        EventType::DelegationEvent(_) => "",
    }
}

pub fn message(event: &EventType) -> &str {
    match event {
        EventType::BuildRequestEvent(request) => &request.message,
        EventType::PartitionEvent(partition) => &partition.message,
        EventType::JobEvent(job) => &job.message,
        EventType::DelegationEvent(delegation) => &delegation.message,
    }
}

/// Whether a job's run ends with this status.
pub fn is_over(status: JobStatus) -> bool {
    matches!(status, JobStatus::JobCompleted | JobStatus::JobFailed | JobStatus::JobCancelled)
}

/// Whether a request ends with this status.
pub fn is_final(status: BuildRequestStatus) -> bool {
    use BuildRequestStatus::*;
    matches!(status, BuildRequestCompleted | BuildRequestFailed | BuildRequestCancelled)
}

/// Turns any text into a message that is valid in an event.
fn valid_message(text: &str) -> String {
    let lines: Vec<_> = text.lines().map(printable).collect();
    let mut message = lines.join("\n");
    message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
    message
}

/// The id of a request's last event. It follows from the request, so the event is logged only once, whoever tries.
pub fn final_id(request: Uuid) -> String {
    let hash = blake3::derive_key("buildyard: the final status of a build request", request.as_bytes());
    uuid::Builder::from_custom_bytes(std::array::from_fn(|index| hash[index])).into_uuid().to_string()
}

/// Makes a whole event of `request`, with an id of its own.
pub fn stamp(request: Uuid, timestamp: i64, kind: EventType) -> BuildEvent {
    let event_id = match &kind {
        EventType::BuildRequestEvent(change) if is_final(change.status()) => final_id(request),
        _ => Uuid::new_v4().to_string(),
    };
    BuildEvent { event_id, timestamp, build_request_id: request.to_string(), event_type: Some(kind) }
}

pub fn of_request(status: BuildRequestStatus, requested: &[String], message: &str) -> EventType {
    EventType::BuildRequestEvent(BuildRequestEvent {
        status: status.into(),
        requested_partitions: refs(requested),
        message: valid_message(message),
    })
}

pub fn of_partition(name: &str, status: PartitionStatus, run_id: &str, message: &str) -> EventType {
    EventType::PartitionEvent(PartitionEvent {
        partition_ref: Some(PartitionRef { str: name.into() }),
        status: status.into(),
        message: valid_message(message),
        job_run_id: run_id.into(),
    })
}

pub fn of_job(run_id: &str, label: &str, outputs: &[String], status: JobStatus, message: &str) -> JobEvent {
    JobEvent {
        job_run_id: run_id.into(),
        job_label: Some(JobLabel { label: label.into() }),
        target_partitions: refs(outputs),
        status: status.into(),
        message: valid_message(message),
        ..Default::default()
    }
}

/// The two events that leave a partition to another request.
pub fn delegation(name: &str, other_request: &str, message: &str) -> [EventType; 2] {
    let status = of_partition(name, PartitionStatus::PartitionDelegated, "", &format!("{message}: {other_request}"));
    let delegation = DelegationEvent {
        partition_ref: Some(PartitionRef { str: name.into() }),
        delegated_to_build_request_id: other_request.into(),
        message: message.into(),
    };
    [status, EventType::DelegationEvent(delegation)]
}

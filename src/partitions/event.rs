//! Checking, reading and making events.

use super::{Error, names};
use crate::base::size::{KIB, MIB, Size};
use crate::base::text::{printable, quote};
use crate::proto::databuild::build_event::EventType;
use crate::proto::databuild::*;
use prost::Message;
use std::time::Duration;
use uuid::Uuid;

const LARGEST: u64 = 8 * MIB;
const LONGEST_MESSAGE: usize = 64 * KIB as usize;
/// Their JSON has twice the levels, and must be readable again.
const DEEPEST_MANIFEST: usize = 40;

pub fn nanoseconds(since_epoch: Duration) -> i64 {
    since_epoch.as_nanos().try_into().unwrap_or(i64::MAX)
}

pub fn name(partition: &Option<PartitionRef>) -> &str {
    partition.as_ref().map_or("", |partition| &partition.str)
}

pub fn label(job: &Option<JobLabel>) -> &str {
    job.as_ref().map_or("", |job| &job.label)
}

pub fn names(partitions: &[PartitionRef]) -> Vec<String> {
    partitions.iter().map(|partition| partition.str.clone()).collect()
}

pub fn refs(names: &[String]) -> Vec<PartitionRef> {
    names.iter().map(|name| PartitionRef { str: name.clone() }).collect()
}

/// As the tables have them. A delegation has no status.
pub fn kind_and_status(event: &EventType) -> (&'static str, &'static str) {
    match event {
        EventType::BuildRequestEvent(it) => ("build_request", it.status().as_str_name()),
        EventType::PartitionEvent(it) => ("partition", it.status().as_str_name()),
        EventType::JobEvent(it) => ("job", it.status().as_str_name()),
        EventType::DelegationEvent(_) => ("delegation", ""),
    }
}

pub fn message(event: &EventType) -> &str {
    match event {
        EventType::BuildRequestEvent(it) => &it.message,
        EventType::PartitionEvent(it) => &it.message,
        EventType::JobEvent(it) => &it.message,
        EventType::DelegationEvent(it) => &it.message,
    }
}

pub fn is_over(status: JobStatus) -> bool {
    matches!(status, JobStatus::JobCompleted | JobStatus::JobFailed | JobStatus::JobCancelled)
}

/// Also writes its ids in their usual form.
pub fn check(event: &mut BuildEvent) -> Result<(), Error> {
    check_fields(event).map_err(|error| {
        let subject = match &event.event_type {
            Some(EventType::PartitionEvent(PartitionEvent { partition_ref, .. }))
            | Some(EventType::DelegationEvent(DelegationEvent { partition_ref, .. })) => {
                format!(" of the partition {}", quote(name(partition_ref)))
            }
            Some(EventType::JobEvent(job)) => format!(" of the job {}", quote(label(&job.job_label))),
            _ => String::new(),
        };
        Error::Invalid(format!("the event {}{subject} is invalid: {error}", quote(&event.event_id)))
    })
}

fn require(holds: bool, otherwise: impl Into<String>) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::Invalid(otherwise.into())) }
}

fn check_fields(event: &mut BuildEvent) -> Result<(), Error> {
    let id = |field, text: &mut String| names::uuid(field, text).map(|id| *text = id.to_string());
    let all_named = |refs: &[PartitionRef]| refs.iter().try_for_each(|it| names::partition(&it.str).map(drop));
    id("event_id", &mut event.event_id)?;
    id("build_request_id", &mut event.build_request_id)?;
    require(event.timestamp > 0, "timestamp must be nanoseconds since 1970")?;
    if event.encoded_len() as u64 > LARGEST {
        return Err(Error::Invalid(format!("it is larger than the limit of {}", Size(LARGEST))));
    }
    let Some(kind) = &mut event.event_type else {
        return require(false, "it has none of build_request_event, partition_event, job_event and delegation_event");
    };
    require(!kind_and_status(kind).1.ends_with("_UNKNOWN"), "its status is missing or unknown")?;
    require(message(kind).len() <= LONGEST_MESSAGE, "its message is longer than the limit of 64 KiB")?;
    require(!message(kind).contains('\0'), "its message has a NUL character")?;
    match kind {
        EventType::BuildRequestEvent(it) => all_named(&it.requested_partitions),
        EventType::PartitionEvent(it) => {
            names::partition(name(&it.partition_ref))?;
            if it.job_run_id.is_empty() { Ok(()) } else { id("job_run_id", &mut it.job_run_id) }
        }
        EventType::JobEvent(it) => {
            names::label(label(&it.job_label))?;
            all_named(&it.target_partitions)?;
            it.config.iter().try_for_each(check_inputs)?;
            it.manifests.iter().try_for_each(|manifest| check_manifest(manifest, 1))?;
            id("job_run_id", &mut it.job_run_id)
        }
        EventType::DelegationEvent(it) => {
            names::partition(name(&it.partition_ref))?;
            id("delegated_to_build_request_id", &mut it.delegated_to_build_request_id)
        }
    }
}

pub fn check_inputs(config: &JobConfig) -> Result<(), Error> {
    config.inputs.iter().try_for_each(|input| {
        require(DepType::try_from(input.dep_type).is_ok(), "an input's dep_type is unknown")?;
        names::partition(name(&input.partition_ref)).map(drop)
    })
}

fn check_manifest(manifest: &PartitionManifest, depth: usize) -> Result<(), Error> {
    if depth > DEEPEST_MANIFEST {
        return Err(Error::Invalid(format!("its manifests are nested deeper than the limit of {DEEPEST_MANIFEST}")));
    }
    manifest.task.iter().flat_map(|task| &task.config).try_for_each(check_inputs)?;
    manifest.inputs.iter().try_for_each(|input| check_manifest(input, depth + 1))
}

/// Any text as a message that passes [`check`].
fn keepable(text: &str) -> String {
    let mut text = text.lines().map(printable).collect::<Vec<_>>().join("\n");
    text.truncate(text.floor_char_boundary(LONGEST_MESSAGE));
    text
}

/// The id of a request's last event. It can be logged only once, whoever tries.
pub fn final_id(request: Uuid) -> String {
    let hash = blake3::derive_key("buildyard: the final status of a build request", request.as_bytes());
    uuid::Builder::from_custom_bytes(std::array::from_fn(|at| hash[at])).into_uuid().to_string()
}

pub fn is_final(status: BuildRequestStatus) -> bool {
    use BuildRequestStatus::*;
    matches!(status, BuildRequestCompleted | BuildRequestFailed | BuildRequestCancelled)
}

pub fn stamp(request: Uuid, timestamp: i64, kind: EventType) -> BuildEvent {
    let event_id = match &kind {
        EventType::BuildRequestEvent(it) if is_final(it.status()) => final_id(request),
        _ => Uuid::new_v4().to_string(),
    };
    BuildEvent { event_id, timestamp, build_request_id: request.to_string(), event_type: Some(kind) }
}

pub fn of_request(status: BuildRequestStatus, requested: &[String], message: &str) -> EventType {
    let (status, message) = (status.into(), keepable(message));
    EventType::BuildRequestEvent(BuildRequestEvent { status, requested_partitions: refs(requested), message })
}

pub fn of_partition(name: &str, status: PartitionStatus, run: &str, message: &str) -> EventType {
    let (partition_ref, status) = (Some(PartitionRef { str: name.into() }), status.into());
    EventType::PartitionEvent(PartitionEvent {
        partition_ref,
        status,
        message: keepable(message),
        job_run_id: run.into(),
    })
}

pub fn of_job(run: &str, label: &str, outputs: &[String], status: JobStatus, message: &str) -> JobEvent {
    JobEvent {
        job_run_id: run.into(),
        job_label: Some(JobLabel { label: label.into() }),
        target_partitions: refs(outputs),
        status: status.into(),
        message: keepable(message),
        ..Default::default()
    }
}

pub fn delegation(name: &str, to: &str, message: &str) -> [EventType; 2] {
    let event = DelegationEvent {
        partition_ref: Some(PartitionRef { str: name.into() }),
        delegated_to_build_request_id: to.into(),
        message: message.into(),
    };
    let message = format!("{message}: {to}");
    [of_partition(name, PartitionStatus::PartitionDelegated, "", &message), EventType::DelegationEvent(event)]
}

#[cfg(test)]
mod limits {
    use super::*;

    fn job(label: usize, depth: usize, argument: usize) -> BuildEvent {
        let manifests =
            (0..depth).fold(Vec::new(), |inputs, _| vec![PartitionManifest { inputs, ..Default::default() }]);
        let id = uuid::Uuid::nil();
        let job = JobEvent {
            job_run_id: id.to_string(),
            job_label: Some(JobLabel { label: "j".repeat(label) }),
            status: JobStatus::JobCompleted.into(),
            config: Some(JobConfig { args: vec!["a".repeat(argument)], ..Default::default() }),
            manifests,
            ..Default::default()
        };
        stamp(id, 1, EventType::JobEvent(job))
    }

    #[test]
    fn the_label_the_depth_and_the_size_of_an_event() {
        let fitting = (8 << 20) - (job(1, 0, 4 << 20).encoded_len() - (4 << 20));
        for more in [0, 1] {
            let events = [job(1024 + more, 0, 0), job(1, 40 + more, 0), job(1, 0, fitting + more)];
            assert_eq!(events.map(|mut event| check(&mut event).is_ok()), [more == 0; 3]);
        }
    }
}

//! Checks an event before it is appended to any log.

use super::event::{self, MAX_MESSAGE_BYTES, label, name};
use super::{Error, names};
use crate::base::size::{MIB, Size};
use crate::base::text::quote;
use crate::proto::databuild::build_event::EventType;
use crate::proto::databuild::{
    BuildEvent, DelegationEvent, DepType, JobConfig, JobEvent, PartitionEvent, PartitionManifest, PartitionRef,
};
use prost::Message;

const MAX_EVENT_BYTES: u64 = 8 * MIB;
/// How deep manifests may be nested. Their JSON has twice the levels, and must be readable again.
const MAX_MANIFEST_DEPTH: usize = 40;

/// Checks an event, and rewrites its ids in their usual form.
pub fn check_event(event: &mut BuildEvent) -> Result<(), Error> {
    let Err(error) = check_fields(event) else { return Ok(()) };
    let subject = match &event.event_type {
        Some(EventType::PartitionEvent(PartitionEvent { partition_ref, .. }))
        | Some(EventType::DelegationEvent(DelegationEvent { partition_ref, .. })) => {
            format!(" of the partition {}", quote(name(partition_ref)))
        }
        Some(EventType::JobEvent(job)) => format!(" of the job {}", quote(label(&job.job_label))),
        _ => String::new(),
    };
    Err(invalid(format!("the event {}{subject} is invalid: {error}", quote(&event.event_id))))
}

fn invalid(message: impl Into<String>) -> Error {
    Error::Invalid(message.into())
}

/// Checks that `id` is a UUID, and rewrites it in the usual form.
fn normalize_id(field: &str, id: &mut String) -> Result<(), Error> {
    *id = names::uuid(field, id)?.to_string();
    Ok(())
}

fn check_fields(event: &mut BuildEvent) -> Result<(), Error> {
    normalize_id("event_id", &mut event.event_id)?;
    normalize_id("build_request_id", &mut event.build_request_id)?;
    if event.timestamp <= 0 {
        return Err(invalid("timestamp must be nanoseconds since 1970"));
    }
    if event.encoded_len() as u64 > MAX_EVENT_BYTES {
        return Err(invalid(format!("it is larger than the limit of {}", Size(MAX_EVENT_BYTES))));
    }
    let Some(kind) = &mut event.event_type else {
        return Err(invalid("it has none of build_request_event, partition_event, job_event and delegation_event"));
    };
    if event::status_name(kind).ends_with("_UNKNOWN") {
        return Err(invalid("its status is missing or unknown"));
    }
    check_message(event::message(kind))?;
    match kind {
        EventType::BuildRequestEvent(request) => check_partitions(&request.requested_partitions),
        EventType::PartitionEvent(partition) => {
            names::partition(name(&partition.partition_ref))?;
            if !partition.job_run_id.is_empty() {
                normalize_id("job_run_id", &mut partition.job_run_id)?;
            }
            Ok(())
        }
        EventType::JobEvent(job) => check_job(job),
        EventType::DelegationEvent(delegation) => {
            names::partition(name(&delegation.partition_ref))?;
            normalize_id("delegated_to_build_request_id", &mut delegation.delegated_to_build_request_id)
        }
    }
}

fn check_message(message: &str) -> Result<(), Error> {
    if message.len() > MAX_MESSAGE_BYTES {
        return Err(invalid("its message is longer than the limit of 64 KiB"));
    }
    if message.contains('\0') {
        return Err(invalid("its message has a NUL character"));
    }
    Ok(())
}

pub fn check_partitions(partitions: &[PartitionRef]) -> Result<(), Error> {
    for partition in partitions {
        names::partition(&partition.str)?;
    }
    Ok(())
}

fn check_job(job: &mut JobEvent) -> Result<(), Error> {
    names::label(label(&job.job_label))?;
    check_partitions(&job.target_partitions)?;
    if let Some(config) = &job.config {
        check_inputs(config)?;
    }
    for manifest in &job.manifests {
        check_manifest(manifest, 1)?;
    }
    normalize_id("job_run_id", &mut job.job_run_id)
}

pub fn check_inputs(config: &JobConfig) -> Result<(), Error> {
    for input in &config.inputs {
        if DepType::try_from(input.dep_type).is_err() {
            return Err(invalid("an input's dep_type is unknown"));
        }
        names::partition(name(&input.partition_ref))?;
    }
    Ok(())
}

fn check_manifest(manifest: &PartitionManifest, depth: usize) -> Result<(), Error> {
    if depth > MAX_MANIFEST_DEPTH {
        return Err(invalid(format!("its manifests are nested deeper than the limit of {MAX_MANIFEST_DEPTH}")));
    }
    if let Some(config) = manifest.task.as_ref().and_then(|task| task.config.as_ref()) {
        check_inputs(config)?;
    }
    for input in &manifest.inputs {
        check_manifest(input, depth + 1)?;
    }
    Ok(())
}

#[cfg(test)]
mod limits {
    use super::*;
    use crate::proto::databuild::{JobLabel, JobStatus};

    fn job(label_bytes: usize, manifest_depth: usize, argument_bytes: usize) -> BuildEvent {
        let mut manifests = Vec::new();
        for _ in 0..manifest_depth {
            manifests = vec![PartitionManifest { inputs: manifests, ..Default::default() }];
        }
        let id = uuid::Uuid::nil();
        let job = JobEvent {
            job_run_id: id.to_string(),
            job_label: Some(JobLabel { label: "j".repeat(label_bytes) }),
            status: JobStatus::JobCompleted.into(),
            config: Some(JobConfig { args: vec!["a".repeat(argument_bytes)], ..Default::default() }),
            manifests,
            ..Default::default()
        };
        event::stamp(id, 1, EventType::JobEvent(job))
    }

    #[test]
    fn the_label_the_depth_and_the_size_of_an_event() {
        let overhead = job(1, 0, 4 << 20).encoded_len() - (4 << 20);
        let fitting = (8 << 20) - overhead;
        for more in [0, 1] {
            for mut event in [job(1024 + more, 0, 0), job(1, 40 + more, 0), job(1, 0, fitting + more)] {
                assert_eq!(check_event(&mut event).is_ok(), more == 0);
            }
        }
    }
}

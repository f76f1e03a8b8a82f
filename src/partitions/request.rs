//! The state of a request, from its events.

use super::event::{self, label, name, names};
use crate::proto::buildyard::{BuildRequestState, JobRunState, PartitionState};
use crate::proto::databuild::build_event::EventType;
use crate::proto::databuild::{
    BuildEvent, BuildRequestEvent, BuildRequestStatus, DelegationEvent, JobEvent, JobStatus, PartitionEvent,
    PartitionStatus,
};
use hashbrown::HashMap;
use uuid::Uuid;

const EXPIRY_MESSAGE: &str = "the request's claim expired: its process was killed, or lost the log";

/// Builds the state of one request from its events.
#[derive(Default)]
pub struct Replay {
    pub state: BuildRequestState,
    /// Whether the request has the final event that we write. Other writers log COMPLETED after planning too.
    pub has_ended: bool,
    /// Where each partition stands in `state.partitions`, by its name.
    partition_indices: HashMap<String, usize>,
    /// Where each run stands in `state.jobs`, by its id.
    job_indices: HashMap<String, usize>,
}

/// The item of `list` that `indices` has for `key`. A new key gets an empty item at the end.
fn entry<'a, T: Default>(list: &'a mut Vec<T>, indices: &mut HashMap<String, usize>, key: &str) -> &'a mut T {
    let index = *indices.entry_ref(key).or_insert(list.len());
    if index == list.len() {
        list.push(T::default());
    }
    &mut list[index]
}

impl Replay {
    /// Takes the next event. They must come in the order of their timestamps.
    pub fn add(&mut self, event: BuildEvent) {
        let Some(kind) = event.event_type else { return };
        if self.is_empty() {
            self.state.build_request_id = event.build_request_id;
            self.state.first_timestamp = event.timestamp;
        }
        self.state.last_timestamp = event.timestamp;
        match kind {
            EventType::BuildRequestEvent(request) => self.add_request_event(request, &event.event_id),
            EventType::PartitionEvent(partition) => self.add_partition_event(partition),
            EventType::DelegationEvent(delegation) => self.add_delegation(delegation),
            EventType::JobEvent(job) => self.add_job_event(job, event.timestamp),
        }
    }

    fn add_request_event(&mut self, change: BuildRequestEvent, event_id: &str) {
        if self.state.build_request_id.parse().is_ok_and(|request| event::final_id(request) == event_id) {
            self.has_ended = true;
        }
        if !change.requested_partitions.is_empty() {
            self.state.requested_partitions = names(&change.requested_partitions);
        }
        self.state.status = change.status().as_str_name().into();
        self.state.message = change.message;
    }

    fn partition(&mut self, name: &str) -> &mut PartitionState {
        let partition = entry(&mut self.state.partitions, &mut self.partition_indices, name);
        partition.partition_ref = name.into();
        partition
    }

    fn add_partition_event(&mut self, change: PartitionEvent) {
        let partition = self.partition(name(&change.partition_ref));
        if change.status() != PartitionStatus::PartitionDelegated {
            partition.delegated_to.clear();
        }
        partition.status = change.status().as_str_name().into();
        partition.message = change.message;
        partition.job_run_id = change.job_run_id;
    }

    fn add_delegation(&mut self, delegation: DelegationEvent) {
        let partition = self.partition(name(&delegation.partition_ref));
        partition.status = PartitionStatus::PartitionDelegated.as_str_name().into();
        partition.delegated_to = delegation.delegated_to_build_request_id;
    }

    fn add_job_event(&mut self, change: JobEvent, timestamp: i64) {
        let status = change.status();
        let job = entry(&mut self.state.jobs, &mut self.job_indices, &change.job_run_id);
        *job = JobRunState {
            job_label: label(&change.job_label).into(),
            target_partitions: names(&change.target_partitions),
            start_time: job.start_time.or((status == JobStatus::JobRunning).then_some(timestamp)),
            end_time: event::is_over(status).then_some(timestamp),
            job_run_id: change.job_run_id,
            status: status.as_str_name().into(),
            message: change.message,
        };
    }

    /// Whether no event has been added.
    pub fn is_empty(&self) -> bool {
        self.state.build_request_id.is_empty()
    }

    /// What is left to log of a request whose claim has expired: the failure of all that it had begun, and its own.
    pub fn expiry_events(&self, request: Uuid, now: i64) -> Vec<BuildEvent> {
        let state = &self.state;
        if self.has_ended || BuildRequestStatus::from_str_name(&state.status).is_some_and(event::is_final) {
            return Vec::new();
        }
        let mut failures = Vec::new();
        for job in &state.jobs {
            if job.end_time.is_none() {
                let JobRunState { job_run_id, job_label, target_partitions, .. } = job;
                let failure =
                    event::of_job(job_run_id, job_label, target_partitions, JobStatus::JobFailed, EXPIRY_MESSAGE);
                failures.push(EventType::JobEvent(failure));
            }
        }
        for PartitionState { partition_ref, status, job_run_id, .. } in &state.partitions {
            if status == PartitionStatus::PartitionBuilding.as_str_name() {
                let failed = PartitionStatus::PartitionFailed;
                failures.push(event::of_partition(partition_ref, failed, job_run_id, EXPIRY_MESSAGE));
            }
        }
        let failed = BuildRequestStatus::BuildRequestFailed;
        failures.push(event::of_request(failed, &state.requested_partitions, EXPIRY_MESSAGE));

        let timestamp = now.max(state.last_timestamp);
        failures.into_iter().map(|kind| event::stamp(request, timestamp, kind)).collect()
    }
}

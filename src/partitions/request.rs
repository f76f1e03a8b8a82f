//! The state of a request, from its events.

use super::event::{self, kind_and_status, label, name, names};
use crate::proto::buildyard::{BuildRequestState, JobRunState, PartitionState};
use crate::proto::databuild::build_event::EventType;
use crate::proto::databuild::{BuildEvent, BuildRequestStatus, JobStatus, PartitionStatus};
use hashbrown::HashMap;
use uuid::Uuid;

const DEATH: &str = "the request's claim expired: its process was killed, or lost the log";

#[derive(Default)]
pub struct Replay {
    pub state: BuildRequestState,
    /// Whether it has the final event that we write. Other writers log COMPLETED after planning too.
    pub has_ended: bool,
    partitions: HashMap<String, usize>,
    jobs: HashMap<String, usize>,
}

fn entry<'a, T: Default>(list: &'a mut Vec<T>, places: &mut HashMap<String, usize>, key: &str) -> &'a mut T {
    let place = *places.entry_ref(key).or_insert(list.len());
    list.resize_with(list.len().max(place + 1), T::default);
    &mut list[place]
}

impl Replay {
    /// Takes the events in the order of their timestamps.
    pub fn add(&mut self, event: BuildEvent) {
        let (state, Some(kind)) = (&mut self.state, event.event_type) else { return };
        if state.build_request_id.is_empty() {
            (state.build_request_id, state.first_timestamp) = (event.build_request_id, event.timestamp);
        }
        state.last_timestamp = event.timestamp;
        let status = kind_and_status(&kind).1.to_owned();
        match kind {
            EventType::BuildRequestEvent(it) => {
                self.has_ended |= state.build_request_id.parse().is_ok_and(|id| event::final_id(id) == event.event_id);
                if !it.requested_partitions.is_empty() {
                    state.requested_partitions = names(&it.requested_partitions);
                }
                (state.status, state.message) = (status, it.message);
            }
            EventType::PartitionEvent(it) => {
                let partition_ref = name(&it.partition_ref).to_owned();
                let partition = entry(&mut state.partitions, &mut self.partitions, &partition_ref);
                let delegated_to = std::mem::take(&mut partition.delegated_to);
                let delegated_to =
                    if it.status() == PartitionStatus::PartitionDelegated { delegated_to } else { String::new() };
                *partition = PartitionState {
                    partition_ref,
                    status,
                    message: it.message,
                    job_run_id: it.job_run_id,
                    delegated_to,
                };
            }
            EventType::DelegationEvent(it) => {
                let partition = entry(&mut state.partitions, &mut self.partitions, name(&it.partition_ref));
                partition.partition_ref = name(&it.partition_ref).into();
                partition.status = PartitionStatus::PartitionDelegated.as_str_name().into();
                partition.delegated_to = it.delegated_to_build_request_id;
            }
            EventType::JobEvent(it) => {
                let job = entry(&mut state.jobs, &mut self.jobs, &it.job_run_id);
                *job = JobRunState {
                    job_label: label(&it.job_label).into(),
                    target_partitions: names(&it.target_partitions),
                    start_time: job.start_time.or((it.status() == JobStatus::JobRunning).then_some(event.timestamp)),
                    end_time: event::is_over(it.status()).then_some(event.timestamp),
                    job_run_id: it.job_run_id,
                    status,
                    message: it.message,
                };
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.state.build_request_id.is_empty()
    }

    /// What is left to log of a request whose claim has expired.
    pub fn obituary(&self, request: Uuid, now: i64) -> Vec<BuildEvent> {
        let state = &self.state;
        if self.has_ended || BuildRequestStatus::from_str_name(&state.status).is_some_and(event::is_final) {
            return Vec::new();
        }
        let jobs = state.jobs.iter().filter(|job| job.end_time.is_none()).map(|job| {
            let outputs = &job.target_partitions;
            EventType::JobEvent(event::of_job(&job.job_run_id, &job.job_label, outputs, JobStatus::JobFailed, DEATH))
        });
        let partitions = (state.partitions.iter())
            .filter(|it| it.status == PartitionStatus::PartitionBuilding.as_str_name())
            .map(|it| event::of_partition(&it.partition_ref, PartitionStatus::PartitionFailed, &it.job_run_id, DEATH));
        let last = event::of_request(BuildRequestStatus::BuildRequestFailed, &state.requested_partitions, DEATH);
        let now = now.max(state.last_timestamp);
        jobs.chain(partitions).chain([last]).map(|kind| event::stamp(request, now, kind)).collect()
    }
}

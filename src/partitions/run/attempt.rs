//! One try at one node: leave it to another request, or claim its outputs and run its job.

use super::graph::Node;
use super::plan::BUILDING_MESSAGE;
use super::process::ProgramError;
use super::session::Session;
use crate::partitions::Error;
use crate::partitions::event::{self, NANOSECONDS_PER_SECOND};
use crate::partitions::log::{LivePartitions, Query, Selection};
use crate::partitions::names::some_of;
use crate::proto::buildyard::{LivePartition, PartitionClaim};
use crate::proto::databuild::build_event::EventType;
use crate::proto::databuild::{JobEvent, JobStatus, PartitionManifest, PartitionStatus, Task};
use std::time::Instant;
use tokio::process::Command;
use uuid::Uuid;

const BUILT_MESSAGE: &str = "another request has built it since this one was planned";

/// A node whose inputs are there. It may take several attempts, while another request holds its outputs.
pub struct ReadyNode {
    /// Where the node stands in the job graph.
    pub index: usize,
    /// When the last of its inputs became available, as the plan found or made them. It is 0 without inputs.
    inputs_ready_at: i64,
    /// The request that the user has last been told this node waits for.
    waits_for: String,
}

impl ReadyNode {
    pub fn new(index: usize, inputs_ready_at: i64) -> Self {
        Self { index, inputs_ready_at, waits_for: String::new() }
    }
}

pub enum AttemptOutcome {
    Available {
        timestamp: i64,
        /// Words for the user on who has built the outputs.
        how: String,
    },
    /// Another request has one of the outputs.
    Held,
    Failed,
    Cancelled,
}

/// Makes the events of one run of a job.
struct JobRun<'a> {
    id: String,
    label: &'a str,
    outputs: &'a [String],
}

impl JobRun<'_> {
    fn job_event(&self, status: JobStatus, message: &str) -> JobEvent {
        event::of_job(&self.id, self.label, self.outputs, status, message)
    }

    /// `job_events`, followed by an event for each output.
    fn with_outputs(&self, job_events: Vec<JobEvent>, status: PartitionStatus, message: &str) -> Vec<EventType> {
        let mut events: Vec<EventType> = job_events.into_iter().map(EventType::JobEvent).collect();
        for output in self.outputs {
            events.push(event::of_partition(output, status, &self.id, message));
        }
        events
    }
}

impl Session<'_> {
    pub(super) async fn attempt(&self, node: &Node, ready: &mut ReadyNode) -> Result<AttemptOutcome, Error> {
        let outputs = node.output_names();
        // The first look takes no claim, since that would make others delegate to us.
        let live = self.live(&outputs).await?;
        if let Some(outcome) = self.skip_if_built(node, ready, &live).await? {
            return Ok(outcome);
        }
        let in_the_way = self.retry(async || self.log.claim(self.claimant, outputs.clone()).await).await?;
        if !in_the_way.is_empty() {
            self.log_waiting(ready, &outputs, &in_the_way).await?;
            return Ok(AttemptOutcome::Held);
        }

        // Another request may have built the outputs between that look and our claim.
        let outputs_and_inputs: Vec<String> = node.outputs().chain(node.inputs()).map(str::to_owned).collect();
        let live = self.live(&outputs_and_inputs).await?;
        let outcome = match self.skip_if_built(node, ready, &live).await? {
            Some(outcome) => outcome,
            None if self.options.stop.is_cancelled() => AttemptOutcome::Cancelled,
            None => self.build(node, &outputs, &live).await?,
        };
        self.retry(async || self.log.release(self.claimant, outputs.clone()).await).await?;
        Ok(outcome)
    }

    /// Tells the log and the user of the claims that a node waits for, as far as they do not know of them.
    async fn log_waiting(
        &self,
        ready: &mut ReadyNode,
        outputs: &[String],
        claims: &[PartitionClaim],
    ) -> Result<(), Error> {
        let mut events = Vec::new();
        for claim in claims {
            events.extend(self.delegate(&claim.partition_ref, &claim.build_request_id, BUILDING_MESSAGE));
        }
        if let Some(first) = claims.first()
            && ready.waits_for != first.build_request_id
        {
            ready.waits_for.clone_from(&first.build_request_id);
            self.tell(&format!("{}: waiting for the request {}", some_of(outputs), first.build_request_id));
        }
        self.append(events).await?;
        Ok(())
    }

    /// Logs the node as delegated if others have done all that it is planned for. `None` if it must run.
    async fn skip_if_built(
        &self,
        node: &Node,
        ready: &ReadyNode,
        live: &LivePartitions,
    ) -> Result<Option<AttemptOutcome>, Error> {
        if node.force {
            return Ok(None);
        }
        let mut replacements = Vec::new();
        for (name, stale_event_id) in &node.replaces {
            match live.get(name) {
                Some(current) if Some(&current.event_id) != stale_event_id.as_ref() => replacements.push(current),
                _ => return Ok(None),
            }
        }
        if ready.inputs_ready_at > 0 && self.any_began_before(&replacements, ready.inputs_ready_at).await? {
            return Ok(None);
        }

        let mut events = Vec::new();
        for partition in &replacements {
            events.extend(self.delegate(&partition.partition_ref, &partition.build_request_id, BUILT_MESSAGE));
        }
        self.append(events).await?;
        let Some(last) = replacements.iter().max_by_key(|partition| partition.timestamp) else { return Ok(None) };
        let how = format!("built by the request {}", last.build_request_id);
        Ok(Some(AttemptOutcome::Available { timestamp: last.timestamp, how }))
    }

    /// Whether any of the runs that made `partitions` began before `timestamp`, and so may have read an older input.
    async fn any_began_before(&self, partitions: &[&LivePartition], timestamp: i64) -> Result<bool, Error> {
        let mut previous_run = "";
        for partition in partitions {
            // One run usually makes many of them.
            let is_same_run = !partition.job_run_id.is_empty() && partition.job_run_id == previous_run;
            if !is_same_run && self.run_began_at(partition).await? < timestamp {
                return Ok(true);
            }
            previous_run = &partition.job_run_id;
        }
        Ok(false)
    }

    /// When the run that made the partition began. If the log does not say, it is when the partition became available.
    async fn run_began_at(&self, partition: &LivePartition) -> Result<i64, Error> {
        let Ok(run_id) = partition.job_run_id.parse() else { return Ok(partition.timestamp) };
        let page = self.retry(async || self.log.get_events(Query::of(Selection::JobRun(run_id))).await).await?;
        let first_event = page.events.into_iter().find_map(|logged| logged.event);
        Ok(first_event.map_or(partition.timestamp, |event| event.timestamp))
    }

    /// Runs the node's job, and logs its start and its end.
    async fn build(&self, node: &Node, outputs: &[String], live: &LivePartitions) -> Result<AttemptOutcome, Error> {
        let run = JobRun { id: Uuid::new_v4().to_string(), label: &node.job.label, outputs };
        for partition in live.values() {
            self.come_after(partition.timestamp);
        }
        let scheduled = JobEvent { config: Some(node.config.clone()), ..run.job_event(JobStatus::JobScheduled, "") };
        let running = run.job_event(JobStatus::JobRunning, "");
        let starting = run.with_outputs(vec![scheduled, running], PartitionStatus::PartitionBuilding, "");
        let began_at = self.append(starting).await?;
        let stopwatch = Instant::now();
        self.tell(&format!("{}: running {}", some_of(outputs), run.label));

        let mut command = Command::new(self.options.programs.job(run.label).map_err(Error::Failed)?);
        command.arg("exec").args(&node.config.args).envs(&node.config.env).env("BUILDYARD_JOB_RUN_ID", &run.id);
        match self.run_job(&mut command).await {
            Ok(()) => {
                let ended_at = began_at.saturating_add(event::nanoseconds(stopwatch.elapsed()));
                let manifests = vec![manifest(node, live, began_at, ended_at)];
                let completed = JobEvent { manifests, ..run.job_event(JobStatus::JobCompleted, "") };
                let events = run.with_outputs(vec![completed], PartitionStatus::PartitionAvailable, "");
                let timestamp = self.append(events).await?;
                let how = format!("built in {:.1} s", stopwatch.elapsed().as_secs_f64());
                Ok(AttemptOutcome::Available { timestamp, how })
            }
            Err(ProgramError::Cancelled) => {
                let cancelled = run.job_event(JobStatus::JobCancelled, "");
                let message = "its job was cancelled";
                self.append(run.with_outputs(vec![cancelled], PartitionStatus::PartitionFailed, message)).await?;
                Ok(AttemptOutcome::Cancelled)
            }
            Err(ProgramError::Failed { what, printed }) => {
                let report = format!("{} {what}\n{printed}", node.describe());
                self.tell(report.trim_end());
                let failed = run.job_event(JobStatus::JobFailed, report.trim_end());
                let message = format!("its job {what}");
                self.append(run.with_outputs(vec![failed], PartitionStatus::PartitionFailed, &message)).await?;
                Ok(AttemptOutcome::Failed)
            }
        }
    }
}

/// The manifest of a run that has completed. Its lineage is one level deep, since the log has the rest.
fn manifest(node: &Node, live: &LivePartitions, began_at: i64, ended_at: i64) -> PartitionManifest {
    let input_manifest = |name: &str| PartitionManifest {
        outputs: event::refs(&[name.into()]),
        end_time: live.get(name).map_or(0, |input| input.timestamp / NANOSECONDS_PER_SECOND),
        ..Default::default()
    };
    PartitionManifest {
        outputs: node.config.outputs.clone(),
        inputs: node.inputs().map(input_manifest).collect(),
        start_time: began_at / NANOSECONDS_PER_SECOND,
        end_time: ended_at / NANOSECONDS_PER_SECOND,
        task: Some(Task { job: Some(node.job.clone()), config: Some(node.config.clone()) }),
        metadata: Default::default(),
    }
}

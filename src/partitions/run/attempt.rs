//! One try at one node: leave it to another request, or claim its outputs and run its job.

use super::graph::Node;
use super::plan::BUILDING;
use super::programs::Failure;
use super::{Request, some_of};
use crate::partitions::log::{Query, Selection};
use crate::partitions::{Error, event};
use crate::proto::buildyard::LivePartition;
use crate::proto::databuild::build_event::EventType;
use crate::proto::databuild::{JobEvent, JobStatus, PartitionManifest, PartitionStatus, Task};
use hashbrown::HashMap;
use tokio::process::Command;
use uuid::Uuid;

const BUILT: &str = "another request has built it since this one was planned";
const SECOND: i64 = 1_000_000_000;

type Live = HashMap<String, LivePartition>;

/// A node whose inputs are there.
pub struct Turn {
    pub place: usize,
    /// When the last of them became available, as the plan found or made them.
    inputs_ready_at: i64,
    /// The request that the user has been told of.
    waits_for: String,
}

impl Turn {
    pub fn new(place: usize, inputs_ready_at: i64) -> Self {
        Self { place, inputs_ready_at, waits_for: String::new() }
    }
}

pub enum Outcome {
    Available {
        timestamp: i64,
        how: String,
    },
    /// Another request has one of the outputs.
    Held,
    Failed,
    Cancelled,
}

impl Request<'_> {
    pub(super) async fn attempt(&self, node: &Node, turn: &mut Turn) -> Result<Outcome, Error> {
        let outputs = event::names(&node.config.outputs);
        // A claim that is only taken to look would make others delegate to us.
        let live = self.persist(async || self.log.live(&outputs).await).await?;
        if let Some(skipped) = self.skip(node, turn, &live).await? {
            return Ok(skipped);
        }
        let others = self.persist(async || self.log.claim(self.claimant, outputs.clone()).await).await?;
        if let Some(other) = others.first() {
            let events = self.delegate(others.iter().map(|it| (&it.partition_ref, &it.build_request_id)), BUILDING);
            if turn.waits_for != other.build_request_id {
                turn.waits_for.clone_from(&other.build_request_id);
                (self.options.tell)(&format!(
                    "{}: waiting for the request {}",
                    some_of(&outputs),
                    other.build_request_id
                ));
            }
            return self.log(events).await.map(|_| Outcome::Held);
        }
        let names: Vec<_> = node.outputs().chain(node.inputs()).map(str::to_owned).collect();
        let live = self.persist(async || self.log.live(&names).await).await?;
        let outcome = match self.skip(node, turn, &live).await? {
            Some(skipped) => skipped,
            None if self.options.stop.is_cancelled() => Outcome::Cancelled,
            None => self.build(node, &outputs, &live).await?,
        };
        self.persist(async || self.log.release(self.claimant, outputs.clone()).await).await.map(|()| outcome)
    }

    /// `None` unless others have done all that the node is planned for.
    async fn skip(&self, node: &Node, turn: &Turn, live: &Live) -> Result<Option<Outcome>, Error> {
        let replacement = |(name, old): (_, &Option<String>)| {
            live.get::<String>(name).filter(|new| Some(&new.event_id) != old.as_ref())
        };
        let built = node.replaces.iter().map(replacement).collect::<Option<Vec<_>>>();
        let Some(built) = built.filter(|_| !node.force) else { return Ok(None) };
        let mut runs: Vec<_> = built.iter().filter(|_| turn.inputs_ready_at > 0).collect();
        runs.dedup_by(|a, b| !a.job_run_id.is_empty() && a.job_run_id == b.job_run_id);
        for partition in runs {
            if self.began(partition).await? < turn.inputs_ready_at {
                return Ok(None);
            }
        }
        self.log(self.delegate(built.iter().map(|it| (&it.partition_ref, &it.build_request_id)), BUILT)).await?;
        Ok(built.iter().max_by_key(|it| it.timestamp).map(|last| Outcome::Available {
            timestamp: last.timestamp,
            how: format!("built by the request {}", last.build_request_id),
        }))
    }

    /// When the run that made the partition began, or else when it ended.
    async fn began(&self, partition: &LivePartition) -> Result<i64, Error> {
        let Ok(run) = partition.job_run_id.parse() else { return Ok(partition.timestamp) };
        let page = self.persist(async || self.log.get_events(Query::of(Selection::JobRun(run))).await).await?;
        Ok(page.events.into_iter().find_map(|logged| logged.event).map_or(partition.timestamp, |first| first.timestamp))
    }

    async fn build(&self, node: &Node, outputs: &[String], live: &Live) -> Result<Outcome, Error> {
        let (run, label) = (Uuid::new_v4().to_string(), &node.job.label);
        let job = |status, message: &str| event::of_job(&run, label, outputs, status, message);
        let events = |jobs: Vec<JobEvent>, status, message: &str| {
            let partitions = outputs.iter().map(|name| event::of_partition(name, status, &run, message));
            jobs.into_iter().map(EventType::JobEvent).chain(partitions).collect::<Vec<_>>()
        };
        live.values().for_each(|partition| self.come_after(partition.timestamp));
        let scheduled = JobEvent { config: Some(node.config.clone()), ..job(JobStatus::JobScheduled, "") };
        let starting = events(vec![scheduled, job(JobStatus::JobRunning, "")], PartitionStatus::PartitionBuilding, "");
        let (began, stopwatch) = (self.log(starting).await?, std::time::Instant::now());
        (self.options.tell)(&format!("{}: running {label}", some_of(outputs)));

        let mut command = Command::new(self.options.programs.job(label).map_err(Error::Failed)?);
        command.arg("exec").args(&node.config.args).envs(&node.config.env).env("BUILDYARD_JOB_RUN_ID", &run);
        let (last, message, outcome) = match self.run_job(&mut command).await {
            Ok(()) => {
                let ended = began.saturating_add(event::nanoseconds(stopwatch.elapsed()));
                let completed = JobEvent {
                    manifests: vec![manifest(node, live, began, ended)],
                    ..job(JobStatus::JobCompleted, "")
                };
                let timestamp = self.log(events(vec![completed], PartitionStatus::PartitionAvailable, "")).await?;
                return Ok(Outcome::Available {
                    timestamp,
                    how: format!("built in {:.1} s", stopwatch.elapsed().as_secs_f64()),
                });
            }
            Err(Failure::Cancelled) => {
                (job(JobStatus::JobCancelled, ""), "its job was cancelled".into(), Outcome::Cancelled)
            }
            Err(Failure::Failed(what, printed)) => {
                let report = format!("{} {what}\n{printed}", node.describe());
                (self.options.tell)(report.trim_end());
                (job(JobStatus::JobFailed, report.trim_end()), format!("its job {what}"), Outcome::Failed)
            }
        };
        self.log(events(vec![last], PartitionStatus::PartitionFailed, &message)).await.map(|_| outcome)
    }
}

/// Its lineage is one level deep; the log has the rest.
fn manifest(node: &Node, live: &Live, began: i64, ended: i64) -> PartitionManifest {
    let input = |name: &str| PartitionManifest {
        outputs: event::refs(&[name.into()]),
        end_time: live.get(name).map_or(0, |it| it.timestamp / SECOND),
        ..Default::default()
    };
    PartitionManifest {
        outputs: node.config.outputs.clone(),
        inputs: node.inputs().map(input).collect(),
        start_time: began / SECOND,
        end_time: ended / SECOND,
        task: Some(Task { job: Some(node.job.clone()), config: Some(node.config.clone()) }),
        metadata: Default::default(),
    }
}

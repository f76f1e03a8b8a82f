//! The scheduler's state, and the changes that take an execution through its stages.

use super::job::{Attempt, AttemptHolder, AttemptStart, Execution, ExecutionState, Job, JobStage, WorkerLease};
use super::queue::{Choice, Owner, Queue, QueueEntry};
use super::session::WorkerSession;
use crate::base::text::quote;
use crate::cache::{Digest, Instance};
use crate::execution::error::Error;
use crate::execution::platform::{Offer, Requirements};
use crate::execution::runner::EXIT_KILLED;
use crate::proto::reapi::{ActionResult, ExecuteResponse};
use crate::proto::rpc;
use crate::storage::leases;
use hashbrown::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tonic::Code;
use uuid::Uuid;

const MAX_ATTEMPTS: u32 = 3;
/// The limit on one execution's entries in the queue.
const MAX_QUEUE_ENTRIES: usize = 100;
/// The limit on the part of a worker's error that is repeated.
const MAX_REASON_BYTES: usize = 1000;

/// What the scheduler asks of the world. It calls these under its lock, so none may wait or call the scheduler.
pub trait Effects {
    fn renew_lease(&self, execution: &Execution, key: leases::Key);

    fn release_lease(&self, execution: &Execution, key: leases::Key);

    /// Wakes all who wait for something to run, or for news of what they run.
    fn notify_work_changed(&self);

    /// Starts to store an execution's response. [`Scheduler::complete`] must be called when that is done.
    fn begin_conclusion(&self, execution: Arc<Execution>, start: Option<AttemptStart>, response: ExecuteResponse);
}

pub struct SchedulerOptions {
    /// What this machine's slots can run, if it has any.
    pub local_offer: Option<Offer>,
    /// Whether there is an upstream executor, which takes any execution.
    pub has_upstream_executor: bool,
    /// How long an execution waits for a machine that could run it.
    pub worker_wait: Duration,
    /// How long a silent worker stays attached.
    pub worker_timeout: Duration,
    /// How long an execution goes on while no client waits for it.
    pub client_wait: Duration,
}

/// Executions are equal if they have the same instance and action.
#[derive(PartialEq, Eq, Hash)]
struct ActionIdentity {
    instance: Instance,
    action: Digest,
}

impl ActionIdentity {
    fn of(execution: &Execution) -> Self {
        Self { instance: execution.instance().clone(), action: execution.action }
    }
}

pub struct Scheduler {
    pub(super) options: SchedulerOptions,
    pub(super) jobs: HashMap<Uuid, Job>,
    /// The jobs that equal requests may join.
    joinable: HashMap<ActionIdentity, Uuid>,
    /// The jobs whose stage is [`JobStage::Running`].
    pub(super) running: HashSet<Uuid>,
    /// The attached workers, by the names of their sessions.
    pub(super) sessions: HashMap<Arc<str>, WorkerSession>,
    pub(super) queue: Queue,
    /// How many entries the queue has ever had.
    arrivals: u64,
    /// Since when executions have waited that could run, while none has.
    pub(super) idle_since: Option<Instant>,
}

/// A job that has just left the queue or its holder.
struct Detached<'a> {
    job: &'a mut Job,
    /// The start of the attempt that was running, if any.
    start: Option<AttemptStart>,
}

/// Whether a status tells of a fault of the machine, so that another attempt may work.
fn is_transient(status: &rpc::Status) -> bool {
    use Code::{Aborted, Cancelled, DataLoss, Internal, Unavailable, Unknown};
    matches!(Code::from(status.code), Internal | Unavailable | Aborted | Cancelled | Unknown | DataLoss)
}

impl Scheduler {
    pub fn new(options: SchedulerOptions) -> Self {
        Self {
            options,
            jobs: HashMap::new(),
            joinable: HashMap::new(),
            running: HashSet::new(),
            sessions: HashMap::new(),
            queue: Queue::default(),
            arrivals: 0,
            idle_since: None,
        }
    }

    pub fn jobs(&self) -> impl ExactSizeIterator<Item = &Job> {
        self.jobs.values()
    }

    pub fn contains(&self, id: Uuid) -> bool {
        self.jobs.contains_key(&id)
    }

    pub fn job_mut(&mut self, id: Uuid) -> Option<&mut Job> {
        self.jobs.get_mut(&id)
    }

    /// The job whose operation is `[INSTANCE/]executions/ID`, or an id alone. Without an instance it is looked for in all.
    pub fn job_named(&mut self, name: &str) -> Option<&mut Job> {
        let (collection_path, id) = name.rsplit_once('/').unwrap_or(("executions", name));
        let (instance, collection) = collection_path.rsplit_once('/').unwrap_or(("", collection_path));
        if collection != "executions" {
            return None;
        }
        let job = self.jobs.get_mut(&Uuid::try_parse(id).ok()?)?;
        let instance = instance.trim_matches('/');
        (instance.is_empty() || instance == job.execution.instance().as_str()).then_some(job)
    }

    pub fn running_count(&self) -> usize {
        self.running.len()
    }

    /// What the slots and the workers that take work can run.
    pub(super) fn offers(&self) -> impl Iterator<Item = &Offer> {
        let workers = self.sessions.values().filter(|session| session.takes_work);
        self.options.local_offer.iter().chain(workers.map(|session| &session.offer))
    }

    /// Whether any machine could run an execution with these requirements, now or when it is free.
    pub fn is_offered(&self, requirements: &Requirements) -> bool {
        self.options.has_upstream_executor || self.offers().any(|offer| offer.meets(requirements))
    }

    /// The execution in flight that the request for `new` can join. A request that skips the cache does not join one
    /// whose result may be visible already.
    pub fn find_equal(&self, new: &Execution) -> Option<Uuid> {
        let id = *self.joinable.get(&ActionIdentity::of(new))?;
        if new.skips_cache && matches!(self.jobs[&id].stage, JobStage::Finishing) {
            return None;
        }
        Some(id)
    }

    /// Adds an execution. It cannot be chosen until [`Self::queue_for`] has been called.
    pub fn insert(&mut self, execution: Arc<Execution>) {
        if execution.order.is_cacheable {
            self.joinable.insert(ActionIdentity::of(&execution), execution.id);
        }
        self.jobs.insert(execution.id, Job::new(execution));
    }

    /// Queues an execution for `owner`, unless that owner has as good an entry for it already.
    pub fn queue_for(&mut self, id: Uuid, owner: Owner, priority: i32) {
        let Some(job) = self.jobs.get_mut(&id) else { return };
        let has_as_good = job.queue_entries.iter().any(|entry| entry.owner == owner && entry.priority <= priority);
        if has_as_good || job.queue_entries.len() >= MAX_QUEUE_ENTRIES {
            return;
        }
        self.arrivals += 1;
        let entry = QueueEntry { owner, priority, arrival: self.arrivals };
        if job.is_queued() {
            self.queue.add(id, &job.execution.requirements, &entry);
        }
        job.queue_entries.push(entry);
    }

    /// Takes up an execution from before a restart. With a lease it counts as running on that worker since `time`.
    pub fn restore(&mut self, execution: Arc<Execution>, owner: Owner, lease: Option<WorkerLease>, time: Duration) {
        let id = execution.id;
        self.insert(execution.clone());
        self.queue_for(id, owner.clone(), execution.order.priority);
        if let Some(job) = self.jobs.get_mut(&id) {
            // The first requester is known, though it has no stream open now.
            job.subscribe(&execution.metadata.tool_invocation_id);
        }
        if let Some(lease) = lease {
            self.queue.count_running(&owner);
            // The worker's next update brings its name.
            let start = AttemptStart { worker: String::new(), time };
            self.start_attempt(Choice { id, owner }, AttemptHolder::Worker(lease), start);
        }
    }

    /// Starts the next execution that suits `offer`, for a task of the daemon that `cancel` can end.
    pub fn start_in_process(
        &mut self,
        offer: &Offer,
        cancel: &CancellationToken,
        start: impl FnOnce() -> AttemptStart,
    ) -> Option<Arc<Execution>> {
        let choice = self.queue.choose(offer)?;
        let execution = self.jobs.get(&choice.id)?.execution.clone();
        self.start_attempt(choice, AttemptHolder::InProcess(cancel.clone()), start());
        Some(execution)
    }

    /// Moves a job from the queue to its holder. The queue must count it as running for the choice's owner already.
    pub(super) fn start_attempt(&mut self, choice: Choice, holder: AttemptHolder, start: AttemptStart) {
        let Choice { id, owner } = choice;
        let Some(job) = self.jobs.get_mut(&id) else { return };
        for entry in &job.queue_entries {
            self.queue.remove(id, &job.execution.requirements, entry);
        }
        job.state.send_replace(ExecutionState::Executing(start.clone()));
        job.stage =
            JobStage::Running(Attempt { holder, owner, start, running_since: Instant::now(), is_accepted: false });
        self.running.insert(id);
        self.idle_since = None;
    }

    /// Takes a job out of the queue or from its holder, and leaves it as finishing. `None` if it is finishing already.
    fn detach(&mut self, id: Uuid, effects: &impl Effects) -> Option<Detached<'_>> {
        let job = self.jobs.get_mut(&id)?;
        match std::mem::replace(&mut job.stage, JobStage::Finishing) {
            JobStage::Finishing => None,
            JobStage::Queued => {
                for entry in &job.queue_entries {
                    self.queue.remove(id, &job.execution.requirements, entry);
                }
                Some(Detached { job, start: None })
            }
            JobStage::Running(attempt) => {
                match attempt.holder {
                    AttemptHolder::InProcess(cancel) => cancel.cancel(),
                    AttemptHolder::Worker(lease) => effects.release_lease(&job.execution, lease.key),
                }
                self.queue.stop_running(&attempt.owner);
                self.running.remove(&id);
                effects.notify_work_changed();
                Some(Detached { job, start: Some(attempt.start) })
            }
        }
    }

    /// Takes what a slot or worker says of its attempt.
    pub fn report(&mut self, id: Uuid, response: ExecuteResponse, effects: &impl Effects) {
        match &response.status {
            Some(status) if is_transient(status) => self.lose_attempt(id, &status.message, effects),
            _ => self.finish(id, response, effects),
        }
    }

    /// Ends an execution without its result.
    pub fn abort(&mut self, id: Uuid, status: rpc::Status, effects: &impl Effects) {
        let mut response = ExecuteResponse { status: Some(status), ..Default::default() };
        if self.running.contains(&id) {
            // With a result, the time that it has run is still charged.
            response.result = Some(ActionResult { exit_code: EXIT_KILLED, ..Default::default() });
        }
        self.finish(id, response, effects);
    }

    /// Has the response stored, unless the execution has one already.
    fn finish(&mut self, id: Uuid, response: ExecuteResponse, effects: &impl Effects) {
        if let Some(Detached { job, start }) = self.detach(id, effects) {
            effects.begin_conclusion(job.execution.clone(), start, response);
        }
    }

    /// Gives the stored response to all who wait for it, and forgets the execution.
    pub fn complete(&mut self, id: Uuid, response: ExecuteResponse) {
        let Some(job) = self.jobs.remove(&id) else { return };
        let identity = ActionIdentity::of(&job.execution);
        // A request that skips the cache may have started another execution of the action meanwhile.
        if self.joinable.get(&identity) == Some(&id) {
            self.joinable.remove(&identity);
        }
        job.state.send_replace(ExecutionState::Done(response.into()));
    }

    /// Queues an execution again after a fault of its machine, or fails it if that has happened too often.
    pub(super) fn lose_attempt(&mut self, id: Uuid, why: &str, effects: &impl Effects) {
        let Some(job) = self.jobs.get_mut(&id) else { return };
        job.lost_attempts += 1;
        let worker = job.attempt().map_or("", |attempt| &attempt.start.worker);
        let why = &why[..why.floor_char_boundary(MAX_REASON_BYTES)];
        tracing::warn!(execution = %id, worker, why, attempt = job.lost_attempts, "an attempt was lost");
        if job.lost_attempts < MAX_ATTEMPTS {
            self.requeue(id, effects);
            return;
        }
        let message = format!("all {MAX_ATTEMPTS} attempts were lost; the last, on {}: {why}", quote(worker));
        self.abort(id, Error::Failed(message).to_status(), effects);
    }

    /// Takes an execution from its holder, and gives it its old entries in the queue back.
    pub(super) fn requeue(&mut self, id: Uuid, effects: &impl Effects) {
        if self.detach(id, effects).is_none() {
            return;
        }
        let Some(job) = self.jobs.get_mut(&id) else { return };
        job.stage = JobStage::Queued;
        job.last_offered = Instant::now();
        job.state.send_replace(ExecutionState::Queued);
        for entry in &job.queue_entries {
            self.queue.add(id, &job.execution.requirements, entry);
        }
    }
}

//! One execution, from its request until it is in the history, and the clients who wait for it.

use super::queue::{Owner, QueueEntry};
use crate::cache::{ActionKey, Digest, Instance};
use crate::execution::journal::Order;
use crate::execution::platform::Requirements;
use crate::proto::{raw, reapi};
use crate::storage::leases;
use bytes::Bytes;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

/// With this many requesters, those who no longer wait are forgotten.
const MAX_IDLE_REQUESTERS: usize = 1000;
/// How many of the invocations that have withdrawn are remembered.
const MAX_WITHDRAWN: usize = 100;

/// What never changes about an execution.
pub struct Execution {
    pub id: Uuid,
    pub action: Digest,
    pub requirements: Arc<Requirements>,
    /// The execution as the journal keeps it.
    pub order: Order,
    /// The metadata of the first request.
    pub metadata: raw::RequestMetadata,
    /// Whether the action must run even if there is a result for it, here or at an upstream executor.
    pub skips_cache: bool,
}

impl Execution {
    pub fn instance(&self) -> &Instance {
        &self.requirements.instance
    }

    /// The key of the result in the cache.
    pub fn key(&self) -> ActionKey {
        ActionKey { instance: self.instance().clone(), hash: self.action.hash, size: Some(self.action.size) }
    }

    /// The subject of a worker's lease on this execution.
    pub fn subject(&self) -> leases::Subject {
        leases::Subject::Execution(self.id.as_u128())
    }

    pub fn operation_name(&self) -> String {
        format!("{}executions/{}", self.instance().prefix(), self.id)
    }
}

/// An execution in flight, with all about it that changes.
pub struct Job {
    pub execution: Arc<Execution>,
    /// The execution's entries in the queue. They are kept while it runs, so that a lost attempt gets them back.
    pub(super) queue_entries: Vec<QueueEntry>,
    /// Who has asked for the result. The first made the request.
    requesters: Vec<Arc<Requester>>,
    /// The latest invocations to have cancelled their own wait, the newest first.
    withdrawn: Vec<Bytes>,
    pub(super) stage: JobStage,
    /// How many attempts were lost with their worker or slot.
    pub(super) lost_attempts: u32,
    /// When a client last waited for the result, or asked about it.
    pub last_wanted: Instant,
    /// When a slot or worker last offered what the execution needs, or when it was queued.
    pub(super) last_offered: Instant,
    /// What clients are told.
    pub state: watch::Sender<ExecutionState>,
}

/// Where a job stands in the scheduler.
pub enum JobStage {
    Queued,
    Running(Attempt),
    /// The result is being stored.
    Finishing,
}

/// An execution's state as clients see it.
#[derive(Clone)]
pub enum ExecutionState {
    Queued,
    Executing(AttemptStart),
    Done(Arc<reapi::ExecuteResponse>),
}

/// One try at running an execution.
pub struct Attempt {
    pub holder: AttemptHolder,
    /// The owner whose share it counts against.
    pub owner: Owner,
    pub start: AttemptStart,
    /// The start by the monotonic clock, for deadlines.
    pub running_since: Instant,
    /// Whether the worker has said that it has the lease.
    pub is_accepted: bool,
}

/// Where and when an attempt began.
#[derive(Clone)]
pub struct AttemptStart {
    pub worker: String,
    /// The time since the Unix epoch.
    pub time: Duration,
}

pub enum AttemptHolder {
    /// A task of the daemon, for a slot or the upstream executor. The token ends it.
    InProcess(CancellationToken),
    Worker(WorkerLease),
}

/// A worker's claim on an execution.
#[derive(Clone, PartialEq)]
pub struct WorkerLease {
    /// The name of the worker's session.
    pub session: Arc<str>,
    pub key: leases::Key,
}

/// A tool invocation that wants an execution's result.
pub struct Requester {
    invocation: Bytes,
    /// Cancelled when the invocation has cancelled its wait, and the execution goes on for others.
    pub withdrawn: CancellationToken,
}

impl Requester {
    /// Whether a stream is open for this requester. Each [`Subscription`] holds a reference, besides that of the job.
    fn is_waiting(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) > 1
    }
}

/// One stream's hold on an execution. While it lives, the execution counts as wanted.
pub struct Subscription {
    pub execution: Arc<Execution>,
    pub state: watch::Receiver<ExecutionState>,
    /// `None` if the execution was over at once.
    pub requester: Option<Arc<Requester>>,
}

impl Subscription {
    /// A subscription to an execution that was answered without entering the scheduler.
    pub fn done(execution: Execution, response: reapi::ExecuteResponse) -> Self {
        let (_sender, state) = watch::channel(ExecutionState::Done(response.into()));
        Self { execution: Arc::new(execution), state, requester: None }
    }
}

pub struct Subscribed {
    pub subscription: Subscription,
    /// Whether the invocation had not asked for this execution before.
    pub is_new_requester: bool,
}

/// What is left after a client has cancelled.
#[derive(Debug, PartialEq)]
pub enum Withdrawal {
    /// Others want the result, so the execution goes on.
    OthersRemain,
    /// The execution is to be ended.
    EndsExecution,
}

impl Job {
    pub(super) fn new(execution: Arc<Execution>) -> Self {
        let now = Instant::now();
        Self {
            execution,
            queue_entries: Vec::new(),
            requesters: Vec::new(),
            withdrawn: Vec::new(),
            stage: JobStage::Queued,
            lost_attempts: 0,
            last_wanted: now,
            last_offered: now,
            state: watch::Sender::new(ExecutionState::Queued),
        }
    }

    pub fn is_queued(&self) -> bool {
        matches!(self.stage, JobStage::Queued)
    }

    /// Whether any client has a stream open for the result.
    pub(super) fn is_awaited(&self) -> bool {
        self.requesters.iter().any(Requester::is_waiting)
    }

    /// Notes that `invocation` wants the result, and lets it follow the execution.
    pub fn subscribe(&mut self, invocation: &Bytes) -> Subscribed {
        // Those who have given up would otherwise pile up.
        if self.requesters.len() >= MAX_IDLE_REQUESTERS {
            self.requesters.retain(Requester::is_waiting);
        }
        let known = self.requesters.iter().find(|requester| requester.invocation == invocation).cloned();
        let is_new_requester = known.is_none();
        let requester = match known {
            Some(requester) => requester,
            None => {
                let requester = Requester { invocation: invocation.clone(), withdrawn: CancellationToken::new() };
                self.requesters.push_mut(Arc::new(requester)).clone()
            }
        };
        let subscription = Subscription {
            execution: self.execution.clone(),
            state: self.state.subscribe(),
            requester: Some(requester),
        };
        Subscribed { subscription, is_new_requester }
    }

    /// Ends the wait of the invocation that is cancelling, if others want the result.
    pub fn withdraw_requester(&mut self, invocation: &Bytes) -> Withdrawal {
        // Pants does not say who it is when it cancels, but has closed its stream by then.
        let is_leaving = |requester: &Arc<Requester>| {
            if invocation.is_empty() { !requester.is_waiting() } else { requester.invocation == invocation }
        };
        let leaving = self.requesters.iter().filter(|requester| is_leaving(requester)).count();
        if leaving == 0 {
            // A repeat of the call must not end the execution for the others. A stranger's call does.
            let is_repeat = self.withdrawn.contains(invocation);
            return if is_repeat { Withdrawal::OthersRemain } else { Withdrawal::EndsExecution };
        }
        if leaving == self.requesters.len() {
            return Withdrawal::EndsExecution;
        }
        self.withdrawn.insert(0, invocation.clone());
        self.withdrawn.truncate(MAX_WITHDRAWN);
        for requester in self.requesters.extract_if(.., |requester| is_leaving(requester)) {
            requester.withdrawn.cancel();
        }
        Withdrawal::OthersRemain
    }

    /// Notes that `worker` has taken the lease, and returns whether this is the first that we hear of it. After a restart
    /// this is also how we learn the worker's name.
    pub(super) fn accept(&mut self, worker: &str) -> bool {
        let JobStage::Running(attempt) = &mut self.stage else { return false };
        if attempt.start.worker != worker {
            attempt.start.worker = worker.into();
            self.state.send_replace(ExecutionState::Executing(attempt.start.clone()));
        }
        let is_first = !attempt.is_accepted;
        attempt.is_accepted = true;
        is_first
    }

    pub(super) fn attempt(&self) -> Option<&Attempt> {
        match &self.stage {
            JobStage::Running(attempt) => Some(attempt),
            JobStage::Queued | JobStage::Finishing => None,
        }
    }

    /// The lease of the worker that runs the execution, if one does.
    pub(super) fn lease(&self) -> Option<&WorkerLease> {
        match &self.attempt()?.holder {
            AttemptHolder::Worker(lease) => Some(lease),
            AttemptHolder::InProcess(_) => None,
        }
    }
}

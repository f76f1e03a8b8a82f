//! One execution, from its request until it is in the history.

use super::journal::Order;
use super::platform::Need;
use super::queue::{Owner, Place};
use crate::cache::{ActionKey, Digest, Instance};
use crate::proto::longrunning::{Operation, operation};
use crate::proto::reapi::{self, execution_stage::Value as WireStage};
use crate::proto::{self, raw};
use crate::storage::leases;
use bytes::Bytes;
use prost::Message;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

/// What never changes about an execution.
pub struct Execution {
    pub id: Uuid,
    pub action: Digest,
    pub need: Arc<Need>,
    pub order: Order,
    pub metadata: raw::RequestMetadata,
    /// Whether an upstream executor must run it even if it has a result.
    pub skips_cache: bool,
}

pub struct Job {
    pub execution: Arc<Execution>,
    pub places: Vec<Place>,
    /// The first made the request. Each stream that waits holds its asker.
    pub askers: Vec<Arc<Asker>>,
    /// The latest invocations to have cancelled their own wait.
    left: Vec<Bytes>,
    pub stage: Stage,
    /// Attempts that were lost with their worker or slot.
    pub losses: u32,
    pub last_wanted: Instant,
    /// When a slot or worker last offered what it needs, or when it was queued.
    pub last_offered: Instant,
    pub progress: watch::Sender<Progress>,
}

/// A tool invocation that wants the result.
pub struct Asker {
    pub invocation: Bytes,
    pub withdrawn: CancellationToken,
}

pub enum Stage {
    Queued,
    Running(Attempt),
    /// Its result is being stored.
    Finishing,
}

pub struct Attempt {
    pub holder: Holder,
    pub owner: Owner,
    pub started: Started,
    pub since: Instant,
    /// Whether a worker has said that it has the lease.
    pub is_accepted: bool,
}

#[derive(Clone)]
pub struct Started {
    pub worker: String,
    /// Since the Unix epoch.
    pub time: Duration,
}

pub enum Holder {
    Slot(CancellationToken),
    Worker { session: Arc<str>, key: leases::Key },
}

#[derive(Clone)]
pub enum Progress {
    Queued,
    Executing(Started),
    Done(Arc<reapi::ExecuteResponse>),
}

impl Asker {
    pub fn is_waiting(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) > 1
    }
}

impl Execution {
    pub fn instance(&self) -> &Instance {
        &self.need.instance
    }

    pub fn key(&self) -> ActionKey {
        ActionKey { instance: self.instance().clone(), hash: self.action.hash, size: Some(self.action.size) }
    }

    pub fn subject(&self) -> leases::Subject {
        leases::Subject::Execution(self.id.as_u128())
    }

    pub fn operation(&self, progress: &Progress) -> Operation {
        let mut partial = reapi::ExecutedActionMetadata {
            queued_timestamp: proto::timestamp(self.order.queued),
            auxiliary_metadata: vec![proto::any(proto::REQUEST_METADATA, self.order.metadata.to_vec())],
            ..Default::default()
        };
        let (stage, response) = match progress {
            Progress::Queued => (WireStage::Queued, None),
            Progress::Executing(Started { worker, time }) => {
                (partial.worker, partial.worker_start_timestamp) = (worker.clone(), proto::timestamp(*time));
                (WireStage::Executing, None)
            }
            Progress::Done(response) => {
                partial =
                    response.result.as_ref().and_then(|result| result.execution_metadata.clone()).unwrap_or(partial);
                (WireStage::Completed, Some(proto::any(proto::EXECUTE_RESPONSE, response.encode_to_vec())))
            }
        };
        let metadata = reapi::ExecuteOperationMetadata {
            stage: stage as i32,
            action_digest: Some(self.action.to_wire()),
            partial_execution_metadata: Some(partial),
            digest_function: self.action.hash.function().to_wire(),
        };
        Operation {
            name: format!("{}executions/{}", self.instance().prefix(), self.id),
            metadata: Some(proto::any(proto::OPERATION_METADATA, metadata.encode_to_vec())),
            done: response.is_some(),
            result: response.map(operation::Result::Response),
        }
    }
}

impl Job {
    pub fn new(execution: Arc<Execution>) -> Self {
        let (now, progress) = (Instant::now(), watch::Sender::new(Progress::Queued));
        let (places, askers) = (Vec::new(), Vec::new());
        Self {
            execution,
            places,
            askers,
            left: Vec::new(),
            stage: Stage::Queued,
            losses: 0,
            last_wanted: now,
            last_offered: now,
            progress,
        }
    }

    /// Returns whether the invocation is new to this execution too.
    pub fn asker(&mut self, invocation: &Bytes) -> (Arc<Asker>, bool) {
        // Those who have given up would otherwise pile up.
        if self.askers.len() >= 1000 {
            self.askers.retain(Asker::is_waiting);
        }
        if let Some(asker) = self.askers.iter().find(|asker| asker.invocation == invocation) {
            return (asker.clone(), false);
        }
        let asker = Arc::new(Asker { invocation: invocation.clone(), withdrawn: CancellationToken::new() });
        self.askers.push(asker.clone());
        (asker, true)
    }

    /// Ends the wait of whoever is cancelling. Returns whether that leaves others who want the result.
    pub fn withdraw(&mut self, invocation: &Bytes) -> bool {
        // Pants does not say who it is when it cancels, but has closed its stream by then.
        let is_leaving = |asker: &Arc<Asker>| {
            if invocation.is_empty() { !asker.is_waiting() } else { asker.invocation == invocation }
        };
        match self.askers.iter().filter(|asker| is_leaving(asker)).count() {
            // A repeat of the call must not end it for the others.
            0 => return self.left.contains(invocation),
            leaving if leaving == self.askers.len() => return false,
            _ => self.left.insert(0, invocation.clone()),
        }
        self.left.truncate(100);
        self.askers.extract_if(.., |asker| is_leaving(asker)).for_each(|asker| asker.withdrawn.cancel());
        true
    }

    /// Returns whether this is the first that we hear of it. After a restart that is also how we learn the worker's name.
    pub fn accept(&mut self, worker: &str) -> bool {
        let Stage::Running(Attempt { started, is_accepted, .. }) = &mut self.stage else { return false };
        if started.worker != worker {
            started.worker = worker.into();
            self.progress.send_replace(Progress::Executing(started.clone()));
        }
        !std::mem::replace(is_accepted, true)
    }

    pub fn attempt(&self) -> Option<&Attempt> {
        if let Stage::Running(attempt) = &self.stage { Some(attempt) } else { None }
    }

    /// The key of the lease, if `session` has it.
    pub fn leased_to(&self, session: &str) -> Option<leases::Key> {
        match &self.attempt()?.holder {
            Holder::Worker { session: holder, key } if **holder == *session => Some(*key),
            _ => None,
        }
    }
}

//! The scheduler's changes that come from workers: attaching, taking leases, handing in results, leaving and going silent.

use super::job::{AttemptHolder, AttemptStart, Execution, Job, WorkerLease};
use super::machine::{Effects, Scheduler};
use super::session::WorkerSession;
use crate::base::text::quote;
use crate::execution::error::Error;
use crate::proto::bots::{BotSession, BotStatus, Lease, LeaseState};
use crate::proto::reapi::ExecuteResponse;
use crate::proto::{self, rpc};
use bytes::Bytes;
use std::sync::Arc;
use std::time::Duration;
use uuid::Uuid;

const MAX_SESSIONS: usize = 10_000;

/// An execution that a session holds.
pub struct HeldLease {
    /// The lease's id on the wire, which is new for each attempt.
    pub id: String,
    pub execution: Arc<Execution>,
    pub lease: WorkerLease,
}

impl HeldLease {
    fn new(execution: Arc<Execution>, lease: WorkerLease) -> Self {
        Self { id: format!("{}-{}", execution.id, lease.key.0), execution, lease }
    }
}

/// When a worker's update is to be answered.
#[derive(Debug, PartialEq)]
pub enum Reply {
    AtOnce,
    /// The reply may wait until what the worker should hold has changed.
    OnNews,
}

/// The result of a completed lease, which is an ExecuteResponse or only an ActionResult.
fn decode_result(result: &prost_types::Any) -> Option<ExecuteResponse> {
    match proto::type_name(&result.type_url) {
        proto::EXECUTE_RESPONSE => proto::decode_nested(Bytes::copy_from_slice(&result.value)).ok(),
        proto::ACTION_RESULT => {
            let result = proto::decode_nested(Bytes::copy_from_slice(&result.value)).ok()?;
            Some(ExecuteResponse { result: Some(result), ..Default::default() })
        }
        _ => None,
    }
}

/// The response that a completed lease stands for. It has a result, an error, or both.
fn response_of(lease: &Lease) -> ExecuteResponse {
    let is_error = |status: &rpc::Status| status.code != 0;
    let mut response = lease.result.as_ref().and_then(decode_result).unwrap_or_default();
    response.cached_result = false;
    // The lease's error goes before that of its result.
    response.status = lease.status.clone().filter(is_error).or(response.status.filter(is_error));
    if response.status.is_none() && response.result.is_none() {
        response.status = Some(Error::Failed("the worker sent no usable result".into()).to_status());
    }
    response
}

impl Scheduler {
    /// The attached workers, each with the name of its session.
    pub fn sessions(&self) -> impl Iterator<Item = (&Arc<str>, &WorkerSession)> {
        self.sessions.iter()
    }

    /// What the session with this name holds.
    pub fn leases_of(&self, session: &str) -> Vec<HeldLease> {
        let mut held = Vec::new();
        for id in &self.running {
            if let Some(job) = self.jobs.get(id)
                && let Some(lease) = job.lease()
                && *lease.session == *session
            {
                held.push(HeldLease::new(job.execution.clone(), lease.clone()));
            }
        }
        held
    }

    /// Whether the execution is still running under this lease.
    pub fn is_leased(&self, id: Uuid, lease: &WorkerLease) -> bool {
        self.jobs.get(&id).and_then(Job::lease) == Some(lease)
    }

    pub fn is_latest_update(&self, session: &str, update_id: Uuid) -> bool {
        self.sessions.get(session).is_some_and(|session| session.update_id == update_id)
    }

    /// Attaches a worker. If it had a session before, it has started anew and has lost what it held.
    pub fn create_session(
        &mut self,
        name: Arc<str>,
        session: WorkerSession,
        effects: &impl Effects,
    ) -> Result<(), Error> {
        let replaced: Vec<_> = self.sessions.extract_if(|_, earlier| earlier.is_same_bot(&session)).collect();
        for (earlier_name, _) in replaced {
            for held in self.leases_of(&earlier_name) {
                self.lose_attempt(held.execution.id, "the worker started anew", effects);
            }
        }
        self.put_session(name, session)?;
        effects.notify_work_changed();
        Ok(())
    }

    fn put_session(&mut self, name: Arc<str>, session: WorkerSession) -> Result<(), Error> {
        if !self.sessions.contains_key(&name) {
            if self.sessions.len() >= MAX_SESSIONS {
                return Err(Error::Exhausted(format!("{MAX_SESSIONS} workers are attached, which is the limit")));
            }
            tracing::info!(worker = session.worker, slots = session.capacity, "a worker attached");
        }
        self.sessions.insert(name, session);
        Ok(())
    }

    /// Takes what a worker says of itself, which is `session`, and of its leases, which are in `sent`.
    pub fn update_session(
        &mut self,
        name: &Arc<str>,
        session: WorkerSession,
        sent: &BotSession,
        effects: &impl Effects,
    ) -> Result<Reply, Error> {
        if !self.sessions.contains_key(name) && self.sessions.values().any(|other| other.is_same_bot(&session)) {
            return Err(Error::Invalid(format!(
                "a newer session has the bot_id {}; each worker needs its own",
                quote(&session.bot_id)
            )));
        }
        let is_leaving = sent.status() == BotStatus::BotTerminating;
        let takes_work = session.takes_work;
        let worker = session.worker.clone();
        self.put_session(name.clone(), session)?;

        let mut has_accepted = false;
        for held in self.leases_of(name) {
            let id = held.execution.id;
            let reported = sent.leases.iter().find(|lease| lease.id == held.id && lease.state() != LeaseState::Pending);
            if reported.is_some()
                && let Some(job) = self.jobs.get_mut(&id)
            {
                has_accepted |= job.accept(&worker);
            }
            match reported {
                Some(lease) if lease.state() == LeaseState::Active => {
                    effects.renew_lease(&held.execution, held.lease.key);
                }
                Some(lease) if lease.state() == LeaseState::Completed => {
                    let response = response_of(lease);
                    if is_leaving && response.result.is_none() {
                        // A worker that stops in good order is no sign of a bad action.
                        self.requeue(id, effects);
                    } else {
                        self.report(id, response, effects);
                    }
                }
                Some(lease) if lease.state() == LeaseState::Cancelled => {
                    self.lose_attempt(id, "the worker gave it up", effects);
                }
                // The worker has not begun this one, and now never will.
                _ if !takes_work => self.requeue(id, effects),
                _ => {}
            }
        }
        if is_leaving && self.leases_of(name).is_empty() {
            self.sessions.remove(name);
            tracing::info!(worker, "a worker left");
        }
        effects.notify_work_changed();

        let has_completed = sent.leases.iter().any(|lease| lease.state() == LeaseState::Completed);
        // buildbox-worker starts an action only on the reply to its acceptance.
        Ok(if is_leaving || has_completed || has_accepted { Reply::AtOnce } else { Reply::OnNews })
    }

    /// Fills a session's free capacity with attempts that start at `time`. `held` is what it holds, and gets the new ones.
    /// `acquire` takes the lease on each.
    pub fn assign(
        &mut self,
        name: &str,
        held: &mut Vec<HeldLease>,
        time: Duration,
        mut acquire: impl FnMut(&Arc<Execution>) -> Option<WorkerLease>,
    ) {
        let Some(session) = self.sessions.get(name).filter(|session| session.takes_work) else { return };
        let capacity = session.capacity;
        let offer = session.offer.clone();
        let worker = session.worker.clone();
        while held.len() < capacity {
            let Some(choice) = self.queue.choose(&offer) else { return };
            let Some(job) = self.jobs.get(&choice.id) else { return };
            let execution = job.execution.clone();
            let Some(lease) = acquire(&execution) else {
                self.queue.stop_running(&choice.owner);
                return;
            };
            let start = AttemptStart { worker: worker.clone(), time };
            self.start_attempt(choice, AttemptHolder::Worker(lease.clone()), start);
            held.push(HeldLease::new(execution, lease));
        }
    }

    /// Takes the end of a lease. If the execution still runs under it, nobody has released it, so it has expired.
    pub fn lease_ended(&mut self, id: Uuid, lease: &WorkerLease, effects: &impl Effects) {
        if self.is_leased(id, lease) {
            self.lose_attempt(id, "the worker went silent, and its lease expired", effects);
        }
    }
}

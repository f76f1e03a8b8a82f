//! The scheduler's state changes, with a paused clock and a record of its effects in place of the world.
//! This file is the fixture, and each module tests one subject.

mod assignment;
mod cancellation;
mod deadlines;
mod joining;
mod lost_attempts;
mod queueing;

use super::deadlines::TRANSFER_ALLOWANCE;
use super::*;
use crate::cache::{Digest, DigestFunction, Instance};
use crate::execution::journal::Order;
use crate::execution::platform::{Offer, Platform, Requirements};
use crate::execution::runner::EXIT_KILLED;
use crate::proto::bots::{self, BotSession, BotStatus, Lease, LeaseState};
use crate::proto::reapi::{ActionResult, ExecuteResponse};
use crate::proto::{self, raw};
use crate::storage::leases;
use bytes::Bytes;
use prost::Message;
use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::time::Duration;
use tokio_util::sync::CancellationToken;
use tonic::Code;
use uuid::Uuid;

const SECOND: Duration = Duration::from_secs(1);
const WORKER_WAIT: Duration = Duration::from_secs(60);
const WORKER_TIMEOUT: Duration = Duration::from_secs(30);
const CLIENT_WAIT: Duration = Duration::from_secs(600);
const ACTION_TIMEOUT: Duration = Duration::from_secs(100);

struct Conclusion {
    id: Uuid,
    /// The worker of the attempt that was running.
    worker: Option<String>,
    response: ExecuteResponse,
}

impl Conclusion {
    fn code(&self) -> Code {
        self.response.status.as_ref().map_or(Code::Ok, |status| status.code.into())
    }

    fn message(&self) -> &str {
        &self.response.status.as_ref().unwrap().message
    }

    fn exit_code(&self) -> Option<i32> {
        self.response.result.as_ref().map(|result| result.exit_code)
    }
}

#[derive(Default)]
struct RecordedEffects {
    renewed: RefCell<Vec<leases::Key>>,
    released: RefCell<Vec<leases::Key>>,
    notifications: Cell<u32>,
    conclusions: RefCell<Vec<Conclusion>>,
}

impl Effects for RecordedEffects {
    fn renew_lease(&self, _: &Execution, key: leases::Key) {
        self.renewed.borrow_mut().push(key);
    }

    fn release_lease(&self, _: &Execution, key: leases::Key) {
        self.released.borrow_mut().push(key);
    }

    fn notify_work_changed(&self) {
        self.notifications.set(self.notifications.get() + 1);
    }

    fn begin_conclusion(&self, execution: Arc<Execution>, start: Option<AttemptStart>, response: ExecuteResponse) {
        let worker = start.map(|start| start.worker);
        self.conclusions.borrow_mut().push(Conclusion { id: execution.id, worker, response });
    }
}

fn platform(properties: &[(&str, &str)]) -> Platform {
    properties.iter().copied().collect()
}

/// A cacheable execution of the action with this name, asked for by the invocation `who`.
fn execution(action: &str, who: &str) -> Execution {
    let action = Digest::of(DigestFunction::Sha256, action.as_bytes());
    let order = Order {
        instance: String::new(),
        action: action.to_string(),
        platform: Platform::default(),
        timeout: ACTION_TIMEOUT,
        is_cacheable: true,
        priority: 0,
        queued: Duration::ZERO,
        caller: who.into(),
        metadata: Bytes::new(),
    };
    Execution {
        id: Uuid::new_v4(),
        action,
        requirements: Arc::new(Requirements { instance: Instance::default(), platform: Platform::default() }),
        order,
        metadata: raw::RequestMetadata { tool_invocation_id: who.to_owned().into(), ..Default::default() },
        skips_cache: false,
    }
}

fn with_priority(mut execution: Execution, priority: i32) -> Execution {
    execution.order.priority = priority;
    execution
}

fn requiring(mut execution: Execution, properties: &[(&str, &str)]) -> Execution {
    Arc::make_mut(&mut execution.requirements).platform = platform(properties);
    execution
}

fn exited(exit_code: i32) -> ExecuteResponse {
    ExecuteResponse { result: Some(ActionResult { exit_code, ..Default::default() }), ..Default::default() }
}

fn failed(code: Code) -> ExecuteResponse {
    ExecuteResponse { status: Some(proto::status(code, "on purpose")), ..Default::default() }
}

/// What the worker `name` says of itself.
fn bot(name: &str, capacity: usize, properties: &[(&str, &str)]) -> BotSession {
    let description = bots::Worker {
        properties: platform(properties).to_worker_properties(),
        configs: vec![bots::worker::Config { key: CAPACITY_CONFIG.into(), value: capacity.to_string() }],
        devices: Vec::new(),
    };
    BotSession { bot_id: name.into(), status: BotStatus::Ok as i32, worker: Some(description), ..Default::default() }
}

fn lease_in(state: LeaseState, held: &HeldLease) -> Lease {
    Lease { id: held.id.clone(), state: state as i32, ..Default::default() }
}

fn completed_lease(held: &HeldLease, response: &ExecuteResponse) -> Lease {
    let result = proto::any(proto::EXECUTE_RESPONSE, response.encode_to_vec());
    Lease { result: Some(result), ..lease_in(LeaseState::Completed, held) }
}

/// An attempt in one of this machine's slots.
struct SlotAttempt {
    id: Uuid,
    cancel: CancellationToken,
}

/// A client with an open stream.
struct Client {
    id: Uuid,
    subscription: Subscription,
}

impl Client {
    /// The state that the client is told, in a few words.
    fn sees(&self) -> String {
        match &*self.subscription.state.borrow() {
            ExecutionState::Queued => "queued".into(),
            ExecutionState::Executing(start) => format!("on {}", start.worker),
            ExecutionState::Done(_) => "done".into(),
        }
    }

    fn is_withdrawn(&self) -> bool {
        self.subscription.requester.as_ref().unwrap().withdrawn.is_cancelled()
    }
}

struct Fixture {
    scheduler: Scheduler,
    effects: RecordedEffects,
    leases_given: u32,
}

impl Fixture {
    /// A scheduler whose own slots offer no property.
    fn with_slots() -> Self {
        Self::new(Some(Offer::new(Instance::default(), Platform::default())))
    }

    fn without_slots() -> Self {
        Self::new(None)
    }

    fn new(local_offer: Option<Offer>) -> Self {
        let options = SchedulerOptions {
            local_offer,
            has_upstream_executor: false,
            worker_wait: WORKER_WAIT,
            worker_timeout: WORKER_TIMEOUT,
            client_wait: CLIENT_WAIT,
        };
        Self { scheduler: Scheduler::new(options), effects: RecordedEffects::default(), leases_given: 0 }
    }

    /// Takes the steps of a request, with its caller as the owner.
    fn submit(&mut self, new: Execution) -> Client {
        let new = Arc::new(new);
        let equal = self.scheduler.find_equal(&new);
        if equal.is_none() {
            self.scheduler.insert(new.clone());
        }
        let id = equal.unwrap_or(new.id);
        self.scheduler.queue_for(id, new.order.caller.as_str().into(), new.order.priority);
        let subscribed = self.scheduler.job_mut(id).unwrap().subscribe(&new.metadata.tool_invocation_id);
        Client { id, subscription: subscribed.subscription }
    }

    fn start_in_slot(&mut self) -> Option<SlotAttempt> {
        let offer = self.scheduler.options.local_offer.clone().unwrap();
        let cancel = CancellationToken::new();
        let start = || AttemptStart { worker: "slot".into(), time: Duration::ZERO };
        let execution = self.scheduler.start_in_process(&offer, &cancel, start)?;
        Some(SlotAttempt { id: execution.id, cancel })
    }

    /// Starts all that the slots can run, without finishing any. Returns the order.
    fn start_all(&mut self) -> Vec<Uuid> {
        let mut order = Vec::new();
        while let Some(attempt) = self.start_in_slot() {
            order.push(attempt.id);
        }
        order
    }

    fn report(&mut self, id: Uuid, response: ExecuteResponse) {
        self.scheduler.report(id, response, &self.effects);
    }

    fn cancel(&mut self, id: Uuid) {
        self.scheduler.abort(id, proto::status(Code::Cancelled, "cancelled"), &self.effects);
    }

    fn withdraw(&mut self, id: Uuid, invocation: &'static str) -> Withdrawal {
        self.scheduler.job_mut(id).unwrap().withdraw_requester(&invocation.into())
    }

    fn attach(&mut self, session: &str, bot: &BotSession) {
        let described = WorkerSession::new(Instance::default(), bot).unwrap();
        self.scheduler.create_session(session.into(), described, &self.effects).unwrap();
    }

    fn update(&mut self, session: &str, bot: &BotSession, leases: Vec<Lease>) -> Reply {
        let sent = BotSession { leases, ..bot.clone() };
        let described = WorkerSession::new(Instance::default(), &sent).unwrap();
        self.scheduler.update_session(&session.into(), described, &sent, &self.effects).unwrap()
    }

    /// Fills the session's capacity, and returns all that it holds.
    fn assign(&mut self, session: &str) -> Vec<HeldLease> {
        let mut held = self.scheduler.leases_of(session);
        self.scheduler.assign(session, &mut held, Duration::ZERO, |_| {
            self.leases_given += 1;
            Some(WorkerLease { session: session.into(), key: leases::Key(self.leases_given) })
        });
        held
    }

    fn assign_one(&mut self, session: &str) -> HeldLease {
        let mut held = self.assign(session);
        assert_eq!(held.len(), 1);
        held.remove(0)
    }

    async fn pass(&mut self, time: Duration) {
        tokio::time::advance(time).await;
        self.scheduler.enforce_deadlines(&self.effects);
    }

    fn is_concluding(&self) -> bool {
        !self.effects.conclusions.borrow().is_empty()
    }

    /// Completes the one conclusion that has begun, and returns it.
    fn conclude(&mut self) -> Conclusion {
        let mut conclusions = self.effects.conclusions.take();
        assert_eq!(conclusions.len(), 1);
        let conclusion = conclusions.remove(0);
        self.scheduler.complete(conclusion.id, conclusion.response.clone());
        conclusion
    }

    fn assert_empty(&self) {
        assert_eq!(self.scheduler.jobs().len(), 0);
        assert_eq!(self.scheduler.running_count(), 0);
        assert!(self.scheduler.queue.is_empty());
    }
}

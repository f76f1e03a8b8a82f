//! What clients ask: to execute, to follow, to cancel.

use super::action::{ActionPlan, read_action};
use super::conclusion::Answered;
use super::error::Error;
use super::journal::{self, Order};
use super::platform::{Platform, Requirements};
use super::scheduler::{Execution, ExecutionState, Job, Owner, Scheduler, Subscription, Withdrawal};
use super::service::Executions;
use super::updates::{Updates, cancelled_status, to_operation};
use crate::cache::{Digest, Inline, Instance};
use crate::history;
use crate::proto::longrunning::Operation;
use crate::proto::{raw, reapi};
use crate::storage::log::Ticket;
use bytes::Bytes;
use prost::Message;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use tokio::time::Instant;
use uuid::Uuid;

const MAX_IN_FLIGHT: usize = 100_000;

/// A request to execute an action.
pub struct Request {
    pub instance: Instance,
    pub action: Digest,
    pub skip_cache_lookup: bool,
    /// A lower number runs sooner.
    pub priority: i32,
    pub inline: Inline,
    /// Who the caller is known to be.
    pub caller: String,
    /// What the caller says of itself.
    pub metadata: raw::RequestMetadata,
}

/// What an Action that could be read has led to.
#[expect(clippy::large_enum_variant, reason = "the large one is the usual one, and is only passed up")]
enum Loaded {
    Plan(ActionPlan),
    /// The Action names blobs that are not in the cache.
    MissingInputs(Vec<Digest>),
}

/// A request that the scheduler has taken.
struct Enqueued {
    subscription: Subscription,
    /// These tell when the request would outlast a restart.
    tickets: Vec<Ticket>,
}

impl Executions {
    pub async fn execute(self: &Arc<Self>, mut request: Request) -> Result<Updates, Error> {
        request.metadata = history::keepable(&request.metadata);
        let subscription = self.answer_or_enqueue(self.draft(&request)).await?;
        Ok(Updates::new(self.clone(), subscription, request.inline))
    }

    async fn answer_or_enqueue(&self, mut execution: Execution) -> Result<Subscription, Error> {
        if !execution.skips_cache
            && let Some(result) = self.cached_success(&execution).await
        {
            let response = reapi::ExecuteResponse {
                result: Some(result),
                status: Some(Default::default()),
                cached_result: true,
                ..Default::default()
            };
            return Ok(self.answer_at_once(execution, response).await);
        }
        match self.load_or_fetch(&execution).await? {
            Loaded::Plan(plan) => self.fill_in(&mut execution, plan)?,
            // The list can be too long for a call's trailers, and Pants looks for it only in the response.
            Loaded::MissingInputs(blobs) => {
                return Ok(self.answer_at_once(execution, Error::Missing(blobs).to_response()).await);
            }
        }
        let enqueued = self.enqueue(execution)?;
        // The execution is under way meanwhile. Its name is given out once it would outlast a restart.
        for ticket in enqueued.tickets {
            if let Err(error) = ticket.outcome().await {
                tracing::warn!(%error, "cannot log a request to execute");
            }
        }
        Ok(enqueued.subscription)
    }

    /// All of an execution that the request itself tells. [`Self::fill_in`] adds what its Action tells.
    fn draft(&self, request: &Request) -> Execution {
        let order = Order {
            instance: request.instance.as_str().into(),
            action: request.action.to_string(),
            platform: Platform::default(),
            timeout: self.options.runner.default_timeout,
            is_cacheable: false,
            priority: request.priority,
            queued: self.clock.now(),
            caller: request.caller.clone(),
            metadata: request.metadata.encode_to_vec().into(),
        };
        Execution {
            id: Uuid::new_v4(),
            action: request.action,
            requirements: Arc::new(Requirements { instance: request.instance.clone(), platform: Platform::default() }),
            order,
            metadata: request.metadata.clone(),
            skips_cache: request.skip_cache_lookup,
        }
    }

    fn fill_in(&self, execution: &mut Execution, plan: ActionPlan) -> Result<(), Error> {
        let order = &mut execution.order;
        if let Some(timeout) = plan.timeout {
            let max_timeout = self.options.max_timeout;
            if timeout > max_timeout {
                return Err(Error::Invalid(format!(
                    "the timeout of {timeout:?} is over {max_timeout:?}, which is the setting execution.max_timeout"
                )));
            }
            order.timeout = timeout;
        }
        order.is_cacheable = plan.is_cacheable;
        order.platform = plan.platform.required(plan.function, &self.options.ignore_properties);
        Arc::make_mut(&mut execution.requirements).platform = order.platform.clone();
        Ok(())
    }

    /// The action's cached result, unless it is a failure. A client may store a failure, which we would run again.
    async fn cached_success(&self, execution: &Execution) -> Option<reapi::ActionResult> {
        let hit = self.cache.get_result(&execution.key(), &Inline::default()).await.ok()?;
        let result = reapi::ActionResult::decode(hit.encoded).ok()?;
        (result.exit_code == 0).then_some(result)
    }

    async fn answer_at_once(&self, execution: Execution, response: reapi::ExecuteResponse) -> Subscription {
        self.record(&execution, &response, Answered::AtOnce).await;
        Subscription::done(execution, response)
    }

    /// Loads the action. If any of its blobs are missing, asks the upstream cache for them and tries once more.
    async fn load_or_fetch(&self, execution: &Execution) -> Result<Loaded, Error> {
        let loaded = self.load(execution.action).await;
        let is_missing = matches!(loaded, Err(Error::Missing(_)) | Ok(Loaded::MissingInputs(_)));
        if !is_missing || self.cache.upstream().is_none() {
            return loaded;
        }
        // These are boxed, so that the future of the usual path stays small.
        Box::pin(self.cache.fetch_action(execution.instance(), execution.action)).await;
        Box::pin(self.load(execution.action)).await
    }

    async fn load(&self, digest: Digest) -> Result<Loaded, Error> {
        let action = read_action(self.cache.local(), digest).await?;
        match ActionPlan::load(&self.trees, digest.hash.function(), action).await {
            Ok(plan) => Ok(Loaded::Plan(plan)),
            Err(Error::Missing(blobs)) => Ok(Loaded::MissingInputs(blobs)),
            Err(error) => Err(error),
        }
    }

    /// Queues a new execution, or joins an equal one that is in flight.
    fn enqueue(&self, new: Execution) -> Result<Enqueued, Error> {
        let owner = self.owner(&new);
        let metadata = new.metadata.clone();
        let priority = new.order.priority;
        let mut tickets = Vec::new();

        let mut scheduler = self.scheduler.lock();
        let equal = scheduler.find_equal(&new);
        let id = equal.unwrap_or(new.id);
        if equal.is_some() {
            self.merged.fetch_add(1, Relaxed);
        } else {
            self.admit(&scheduler, &new)?;
            tickets.push(journal::write(&self.store, id, &new.order));
            scheduler.insert(Arc::new(new));
        }
        scheduler.queue_for(id, owner, priority);
        self.work_changed.notify_waiters();

        let job = scheduler.job_mut(id).ok_or(Error::Stopping)?;
        let joined = job.subscribe(&metadata.tool_invocation_id);
        if joined.is_new_requester {
            let instance = job.execution.instance().as_str();
            let listing = if equal.is_none() { history::Listing::New } else { history::Listing::Listed };
            tickets.push(self.history.log_request(instance, &id.to_string(), &metadata, listing));
        }
        Ok(Enqueued { subscription: joined.subscription, tickets })
    }

    /// Checks that there is room for one more execution, and some hope of running it.
    fn admit(&self, scheduler: &Scheduler, new: &Execution) -> Result<(), Error> {
        if self.is_stopping() {
            return Err(Error::Stopping);
        }
        if scheduler.jobs().len() >= MAX_IN_FLIGHT {
            return Err(Error::Exhausted(format!("{MAX_IN_FLIGHT} executions are in flight, which is the limit")));
        }
        if let Some(why) = &self.slots_error
            && !scheduler.is_offered(&new.requirements)
        {
            return Err(Error::Unmet(why.clone()));
        }
        Ok(())
    }

    /// Whose share of the machines an execution counts against: the caller's user, or else its build.
    pub(super) fn owner(&self, execution: &Execution) -> Owner {
        let caller = &execution.order.caller;
        let origin = self.history.origin(caller, Some(&execution.metadata), None);
        let correlated = String::from_utf8_lossy(&execution.metadata.correlated_invocations_id);
        // Each run of recc is an invocation, named HOST:PID.
        let invocation = origin.invocation_id.split(':').next().unwrap_or_default();
        let names = [&origin.user, &*correlated, invocation];
        let who = names.into_iter().find(|name| !name.is_empty()).unwrap_or_default();
        format!("{caller}\0{who}").into()
    }

    /// The updates of the execution with this operation name. `None` unless it is in flight.
    pub fn follow(self: &Arc<Self>, name: &str, metadata: &raw::RequestMetadata) -> Option<Updates> {
        let mut scheduler = self.scheduler.lock();
        let job = scheduler.job_named(name)?;
        let joined = job.subscribe(&history::keepable(metadata).tool_invocation_id);
        Some(Updates::new(self.clone(), joined.subscription, Inline::default()))
    }

    /// The present state of the execution with this operation name. `None` unless it is in flight.
    pub fn operation(&self, name: &str) -> Option<Operation> {
        let mut scheduler = self.scheduler.lock();
        let job = scheduler.job_named(name)?;
        // A client that polls still wants the result.
        job.last_wanted = Instant::now();
        Some(to_operation(&job.execution, &job.state.borrow()))
    }

    /// Ends the wait of `invocation`, or of everybody if there is none. If nobody else wants the result, the execution is
    /// over when this returns. Returns whether it was in flight.
    pub async fn cancel(self: &Arc<Self>, name: &str, invocation: Option<&Bytes>) -> bool {
        let mut state = {
            let mut scheduler = self.scheduler.lock();
            let Some(job) = scheduler.job_named(name) else { return false };
            if let Some(invocation) = invocation
                && job.withdraw_requester(invocation) == Withdrawal::OthersRemain
            {
                return true;
            }
            let id = job.execution.id;
            let state = job.state.subscribe();
            scheduler.abort(id, cancelled_status(), self);
            state
        };
        let _ = state.wait_for(|state| matches!(state, ExecutionState::Done(_))).await;
        true
    }

    /// The executions of an instance that wait in the queue.
    pub fn queued(&self, instance: &str) -> Vec<history::InFlight> {
        self.in_flight(instance, Job::is_queued)
    }

    /// The executions of an instance that run, or whose result is being stored.
    pub fn running(&self, instance: &str) -> Vec<history::InFlight> {
        self.in_flight(instance, |job| !job.is_queued())
    }

    fn in_flight(&self, instance: &str, is_wanted: fn(&Job) -> bool) -> Vec<history::InFlight> {
        let scheduler = self.scheduler.lock();
        let mut found = Vec::new();
        for job in scheduler.jobs() {
            if job.execution.instance().as_str() == instance && is_wanted(job) {
                found.push(history::InFlight { queued: job.execution.order.queued, id: job.execution.id });
            }
        }
        found
    }
}

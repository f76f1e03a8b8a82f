//! What clients ask: to execute, to follow, to cancel.

use super::action::{Plan, read_action};
use super::job::{Asker, Execution, Job, Progress, Stage};
use super::journal::{self, Order};
use super::platform::Need;
use super::queue::Owner;
use super::scheduler::State;
use super::{Error, Executions};
use crate::cache::{Digest, Inline, Instance};
use crate::history;
use crate::proto::longrunning::Operation;
use crate::proto::{self, raw, reapi};
use bytes::Bytes;
use prost::Message;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::Instant;
use tonic::Code;
use uuid::Uuid;

const MOST_IN_FLIGHT: usize = 100_000;
/// Clients and proxies give up on a stream that stays silent.
const UPDATE_PERIOD: Duration = Duration::from_secs(10);

pub struct Request {
    pub instance: Instance,
    pub action: Digest,
    pub skip_cache_lookup: bool,
    pub priority: i32,
    pub inline: Inline,
    /// Who the caller is known to be, and what it says of itself.
    pub caller: String,
    pub metadata: raw::RequestMetadata,
}

/// The states of one execution, for one stream.
pub struct Updates {
    executions: Arc<Executions>,
    execution: Arc<Execution>,
    progress: watch::Receiver<Progress>,
    /// `None` if it was over at once.
    asker: Option<Arc<Asker>>,
    inline: Inline,
    is_over: bool,
}

fn cancelled() -> proto::rpc::Status {
    proto::status(Code::Cancelled, "the execution was cancelled")
}

impl Updates {
    /// The present state at once, then each change.
    pub async fn next(&mut self) -> Result<Option<Operation>, Error> {
        if self.is_over {
            return Ok(None);
        }
        let withdrawn = self.asker.as_ref().map(|asker| asker.withdrawn.clone()).unwrap_or_default();
        let mut progress = tokio::select! {
            biased;
            _ = tokio::time::timeout(UPDATE_PERIOD, self.progress.changed()) => self.progress.borrow_and_update().clone(),
            () = withdrawn.cancelled() => Progress::Done(reapi::ExecuteResponse { status: Some(cancelled()), ..Default::default() }.into()),
            () = self.executions.stopping.cancelled() => return Err(Error::Stopping),
        };
        if let Progress::Done(response) = &mut progress {
            self.is_over = true;
            if self.inline.is_asked()
                && let Some(result) = &mut Arc::make_mut(response).result
            {
                // It is only a hint.
                let _ = self
                    .executions
                    .cache
                    .local()
                    .inline(self.execution.action.hash.function(), result, &self.inline)
                    .await;
            }
        }
        Ok(Some(self.execution.operation(&progress)))
    }
}

impl Executions {
    pub async fn execute(self: &Arc<Self>, mut request: Request) -> Result<Updates, Error> {
        request.metadata = history::keepable(&request.metadata);
        let (mut execution, inline) = (self.draft(&request), std::mem::take(&mut request.inline));
        let following = |(execution, asker, mut progress): (_, _, watch::Receiver<_>)| {
            progress.mark_changed();
            Ok(Updates { executions: self.clone(), execution, progress, asker, inline, is_over: false })
        };
        let at_once = async |execution: Execution, response: reapi::ExecuteResponse| {
            self.record(&execution, &response, false).await;
            (Arc::new(execution), None, watch::channel(Progress::Done(response.into())).1)
        };
        if !request.skip_cache_lookup
            && let Some(result) = self.cached(&execution).await
        {
            let (result, status) = (Some(result), Some(Default::default()));
            return following(
                at_once(
                    execution,
                    reapi::ExecuteResponse { result, status, cached_result: true, ..Default::default() },
                )
                .await,
            );
        }
        let load = async || {
            Ok::<_, Error>(
                Plan::load(
                    &self.trees,
                    request.action.hash.function(),
                    read_action(self.cache.local(), request.action).await?,
                )
                .await,
            )
        };
        let mut loaded = load().await;
        let is_missing = matches!(loaded, Err(Error::Missing(_)) | Ok(Err(Error::Missing(_))));
        if is_missing && self.cache.upstream().is_some() {
            Box::pin(self.cache.fetch_action(&request.instance, request.action)).await;
            loaded = Box::pin(load()).await;
        }
        match loaded? {
            // The list can be too long for a call's trailers, and Pants looks for it only here.
            Err(missing @ Error::Missing(_)) => {
                let response = reapi::ExecuteResponse { status: Some(missing.to_status()), ..Default::default() };
                return following(at_once(execution, response).await);
            }
            plan => self.fill_in(&mut execution, plan?)?,
        }
        let (followed, tickets) = self.enqueue(execution, request.skip_cache_lookup)?;
        // The execution is under way meanwhile. Its name is given out once it would outlast a restart.
        for ticket in tickets {
            if let Err(error) = ticket.outcome().await {
                tracing::warn!(%error, "cannot log a request to execute");
            }
        }
        following(followed)
    }

    /// All of an execution that the request itself tells.
    fn draft(
        &self,
        Request { instance, action, priority, caller, metadata, skip_cache_lookup, .. }: &Request,
    ) -> Execution {
        let order = Order {
            instance: instance.as_str().into(),
            action: action.to_string(),
            platform: Default::default(),
            timeout: self.options.runner.default_timeout,
            is_cacheable: false,
            priority: *priority,
            queued: self.clock.now(),
            caller: caller.clone(),
            metadata: metadata.encode_to_vec().into(),
        };
        let need = Arc::new(Need { instance: instance.clone(), platform: Default::default() });
        Execution {
            id: Uuid::new_v4(),
            action: *action,
            need,
            order,
            metadata: metadata.clone(),
            skips_cache: *skip_cache_lookup,
        }
    }

    fn fill_in(&self, Execution { need, order, .. }: &mut Execution, plan: Plan) -> Result<(), Error> {
        if let Some(timeout) = plan.timeout.filter(|&timeout| timeout > self.options.max_timeout) {
            let longest = self.options.max_timeout;
            return Err(Error::Invalid(format!(
                "the timeout of {timeout:?} is over {longest:?}, which is the setting execution.max_timeout"
            )));
        }
        order.platform = plan.platform.required(plan.function, &self.options.ignore_properties);
        (order.timeout, order.is_cacheable) = (plan.timeout.unwrap_or(order.timeout), plan.is_cacheable);
        Arc::make_mut(need).platform = order.platform.clone();
        Ok(())
    }

    /// A client may store a failure, which we would run again.
    async fn cached(&self, execution: &Execution) -> Option<reapi::ActionResult> {
        let hit = self.cache.get_result(&execution.key(), &Inline::default()).await.ok()?;
        reapi::ActionResult::decode(hit.encoded).ok().filter(|result| result.exit_code == 0)
    }

    /// Joins an identical execution, if there is one and its result is not visible yet.
    fn enqueue(
        &self,
        new: Execution,
        skip_cache_lookup: bool,
    ) -> Result<(Followed, Vec<crate::storage::log::Ticket>), Error> {
        let (owner, metadata, priority) = (self.owner(&new), new.metadata.clone(), new.order.priority);
        let (state, mut tickets) = (&mut *self.state.lock(), Vec::new());
        let twin = state.by_action.get(&(new.instance().clone(), new.action)).copied();
        let twin = twin.filter(|id| !(skip_cache_lookup && matches!(state.jobs[id].stage, Stage::Finishing)));
        let id = twin.unwrap_or(new.id);
        if twin.is_some() {
            self.merged.fetch_add(1, Relaxed);
        } else {
            self.admit(state, &new)?;
            tickets.push(journal::write(&self.store, id, &new.order));
            state.insert(new);
        }
        state.add_place(id, owner, priority);
        self.changed.notify_waiters();
        let job = state.jobs.get_mut(&id).ok_or(Error::Stopping)?;
        let (asker, is_new) = job.asker(&metadata.tool_invocation_id);
        if is_new {
            tickets.push(self.history.log_request(
                job.execution.instance().as_str(),
                &id.to_string(),
                &metadata,
                twin.is_none(),
            ));
        }
        Ok(((job.execution.clone(), Some(asker), job.progress.subscribe()), tickets))
    }

    fn admit(&self, state: &State, new: &Execution) -> Result<(), Error> {
        match &self.refusal {
            _ if self.stopping.is_cancelled() => Err(Error::Stopping),
            _ if state.jobs.len() >= MOST_IN_FLIGHT => {
                Err(Error::Exhausted(format!("{MOST_IN_FLIGHT} executions are in flight, which is the limit")))
            }
            Some(why) if !self.is_offered(state, &new.need) => Err(Error::Unmet(why.clone())),
            _ => Ok(()),
        }
    }

    pub(super) fn owner(&self, Execution { order, metadata, .. }: &Execution) -> Owner {
        let origin = self.history.origin(&order.caller, Some(metadata), None);
        let correlated = String::from_utf8_lossy(&metadata.correlated_invocations_id);
        // Each run of recc is an invocation, named HOST:PID.
        let invocation = origin.invocation_id.split(':').next().unwrap_or_default();
        let who = [&origin.user, &*correlated, invocation].into_iter().find(|it| !it.is_empty()).unwrap_or_default();
        format!("{}\0{who}", order.caller).into()
    }

    /// `None` unless it is in flight.
    pub fn follow(self: &Arc<Self>, name: &str, metadata: &raw::RequestMetadata) -> Option<Updates> {
        let mut state = self.state.lock();
        let job = state.named(name)?;
        let (execution, mut progress) = (job.execution.clone(), job.progress.subscribe());
        let (asker, _) = job.asker(&history::keepable(metadata).tool_invocation_id);
        progress.mark_changed();
        Some(Updates {
            executions: self.clone(),
            execution,
            progress,
            asker: Some(asker),
            inline: Inline::default(),
            is_over: false,
        })
    }

    /// `None` unless it is in flight.
    pub fn operation(&self, name: &str) -> Option<Operation> {
        let mut state = self.state.lock();
        let job = state.named(name)?;
        job.last_wanted = Instant::now();
        Some(job.execution.operation(&job.progress.borrow()))
    }

    /// Returns whether it was in flight. If nobody else wants its result, it is over by then. With no `invocation`
    /// it ends whoever wants it.
    pub async fn cancel(self: &Arc<Self>, name: &str, invocation: Option<&Bytes>) -> bool {
        let mut progress = {
            let state = &mut *self.state.lock();
            let Some(job) = state.named(name) else { return false };
            if invocation.is_some_and(|invocation| job.withdraw(invocation)) {
                return true;
            }
            let (id, progress) = (job.execution.id, job.progress.subscribe());
            self.abort(state, id, cancelled());
            progress
        };
        let _ = progress.wait_for(|progress| matches!(progress, Progress::Done(_))).await;
        true
    }

    /// The queued or the running ones.
    pub fn in_flight(&self, instance: &str, running: bool) -> Vec<history::InFlight> {
        let state = self.state.lock();
        let is_wanted =
            |job: &&Job| job.execution.instance().as_str() == instance && matches!(job.stage, Stage::Queued) != running;
        let jobs = state.jobs.values().filter(is_wanted);
        jobs.map(|Job { execution, .. }| history::InFlight { queued: execution.order.queued, id: execution.id })
            .collect()
    }
}

type Followed = (Arc<Execution>, Option<Arc<Asker>>, watch::Receiver<Progress>);

impl State {
    /// It has no place in the queue yet.
    pub fn insert(&mut self, execution: Execution) {
        if execution.order.is_cacheable {
            self.by_action.insert((execution.instance().clone(), execution.action), execution.id);
        }
        self.jobs.insert(execution.id, Job::new(execution.into()));
    }

    /// `name` is `[INSTANCE/]executions/ID`, or an id alone. Without an instance it is looked for in all.
    fn named(&mut self, name: &str) -> Option<&mut Job> {
        let (list, id) = name.rsplit_once('/').unwrap_or(("executions", name));
        let (instance, list) = list.rsplit_once('/').unwrap_or(("", list));
        let job = self.jobs.get_mut(&Uuid::try_parse(id).ok()?)?;
        (list == "executions" && ["", job.execution.instance().as_str()].contains(&instance.trim_matches('/')))
            .then_some(job)
    }
}

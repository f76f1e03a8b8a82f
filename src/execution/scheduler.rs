//! How executions move between waiting, running and done. All of it happens under one lock, and nothing here waits.

use super::bots::Session;
use super::job::{Attempt, Execution, Holder, Job, Progress, Stage, Started};
use super::platform::{Need, Offer};
use super::queue::{Owner, Place, Queue};
use super::runner::KILLED;
use super::{Error, Executions};
use crate::base::text::quote;
use crate::cache::{Digest, Instance};
use crate::proto::{self, reapi, rpc};
use hashbrown::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;
use tonic::Code;
use uuid::Uuid;

const MOST_ATTEMPTS: u32 = 3;
/// What an attempt may take beyond its timeout, for its inputs and outputs.
const TRANSFER_TIME: Duration = Duration::from_secs(3600);
/// Waiting executions that could run, while none does for this long, are a fault.
pub const STALL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct State {
    pub jobs: HashMap<Uuid, Job>,
    /// Those that identical requests may join.
    pub by_action: HashMap<(Instance, Digest), Uuid>,
    pub running: HashSet<Uuid>,
    pub sessions: HashMap<Arc<str>, Session>,
    pub queue: Queue,
    arrivals: u64,
    idle_since: Option<Instant>,
}

impl State {
    /// Queues the execution for `owner` as well, unless it has as good a place already.
    pub fn add_place(&mut self, id: Uuid, owner: Owner, priority: i32) {
        let Some(job) = self.jobs.get_mut(&id) else { return };
        if job.places.len() < 100 && !job.places.iter().any(|place| place.owner == owner && place.priority <= priority)
        {
            self.arrivals += 1;
            let place = job.places.push_mut(Place { owner, priority, arrival: self.arrivals });
            if let Stage::Queued = job.stage {
                self.queue.add(id, &job.execution.need, place);
            }
        }
    }

    /// The execution's owner must have been counted as running.
    pub fn start(&mut self, id: Uuid, owner: Owner, holder: Holder, started: Started) {
        let Some(job) = self.jobs.get_mut(&id) else { return };
        job.places.iter().for_each(|place| self.queue.remove(id, &job.execution.need, place));
        job.progress.send_replace(Progress::Executing(started.clone()));
        job.stage = Stage::Running(Attempt { holder, owner, started, since: Instant::now(), is_accepted: false });
        self.running.insert(id);
        self.idle_since = None;
    }

    pub fn choose(&mut self, offer: &Offer) -> Option<(Arc<Execution>, Owner)> {
        let (id, owner) = self.queue.choose(offer)?;
        Some((self.jobs.get(&id)?.execution.clone(), owner))
    }
}

impl Executions {
    /// Takes the execution out of the queue or from its holder. `None` if it is over already.
    fn withdraw<'a>(&self, state: &'a mut State, id: Uuid) -> Option<(&'a mut Job, Option<Started>)> {
        let job = state.jobs.get_mut(&id)?;
        let started = match std::mem::replace(&mut job.stage, Stage::Finishing) {
            Stage::Finishing => return None,
            Stage::Queued => {
                job.places.iter().for_each(|place| state.queue.remove(id, &job.execution.need, place));
                None
            }
            Stage::Running(Attempt { holder, owner, started, .. }) => {
                match holder {
                    Holder::Slot(cancel) => cancel.cancel(),
                    Holder::Worker { key, .. } => drop(self.leases.release(&job.execution.subject(), key)),
                }
                state.queue.stop_running(&owner);
                state.running.remove(&id);
                self.changed.notify_waiters();
                Some(started)
            }
        };
        Some((job, started))
    }

    pub(super) fn finish(self: &Arc<Self>, state: &mut State, id: Uuid, response: reapi::ExecuteResponse) {
        let Some((job, started)) = self.withdraw(state, id) else { return };
        let (executions, execution) = (self.clone(), job.execution.clone());
        self.tasks.spawn(async move {
            let response = executions.conclude(&execution, started, response).await;
            let mut state = executions.state.lock();
            let action = (execution.instance().clone(), execution.action);
            if state.by_action.get(&action) == Some(&id) {
                state.by_action.remove(&action);
            }
            state.jobs.remove(&id).map(|job| job.progress.send_replace(Progress::Done(response.into())));
        });
    }

    /// Ends an execution without its result. The time that it has run is still charged.
    pub(super) fn abort(self: &Arc<Self>, state: &mut State, id: Uuid, status: rpc::Status) {
        let result =
            state.running.contains(&id).then(|| reapi::ActionResult { exit_code: KILLED, ..Default::default() });
        self.finish(state, id, reapi::ExecuteResponse { result, status: Some(status), ..Default::default() });
    }

    /// Takes what a slot or worker says of its attempt.
    pub(super) fn report(self: &Arc<Self>, state: &mut State, id: Uuid, response: reapi::ExecuteResponse) {
        use Code::*;
        match response.status.as_ref().map(|status| (Code::from(status.code), &status.message)) {
            Some((Internal | Unavailable | Aborted | Cancelled | Unknown | DataLoss, why)) => self.lose(state, id, why),
            _ => self.finish(state, id, response),
        }
    }

    pub(super) fn lose(self: &Arc<Self>, state: &mut State, id: Uuid, why: &str) {
        let Some(job) = state.jobs.get_mut(&id) else { return };
        job.losses += 1;
        let (worker, why) =
            (job.attempt().map_or("", |attempt| &attempt.started.worker), &why[..why.floor_char_boundary(1000)]);
        tracing::warn!(execution = %id, worker, why, attempt = job.losses, "an attempt was lost");
        if job.losses < MOST_ATTEMPTS {
            return self.requeue(state, id);
        }
        let error =
            Error::Failed(format!("all {MOST_ATTEMPTS} attempts were lost; the last, on {}: {why}", quote(worker)));
        self.abort(state, id, error.to_status());
    }

    /// It gets its old places back.
    pub(super) fn requeue(&self, state: &mut State, id: Uuid) {
        let Some((job, _)) = self.withdraw(state, id) else { return };
        (job.stage, job.last_offered) = (Stage::Queued, Instant::now());
        job.progress.send_replace(Progress::Queued);
        let (need, places) = (job.execution.need.clone(), job.places.clone());
        places.iter().for_each(|place| state.queue.add(id, &need, place));
    }

    fn offers<'a>(&'a self, state: &'a State) -> impl Iterator<Item = &'a Offer> + Clone {
        let workers = state.sessions.values().filter(|session| session.takes_work).map(|session| &session.offer);
        self.local.iter().map(|local| &local.offer).chain(workers)
    }

    pub(super) fn is_offered(&self, state: &State, need: &Need) -> bool {
        self.executor.is_some() || self.offers(state).any(|offer| offer.meets(need))
    }

    fn explain_unmet(&self, state: &State, need: &Need) -> Error {
        let (offers, wait) =
            (self.offers(state).filter(|offer| offer.serves(&need.instance)), self.options.worker_wait);
        let mut lacking: Vec<_> =
            need.platform.properties().filter(|it| !offers.clone().any(|offer| offer.has(*it))).collect();
        if lacking.is_empty() {
            lacking.extend(need.platform.properties());
        }
        let lacking: Vec<_> = lacking.iter().take(10).map(|(name, value)| quote(&format!("{name}={value}"))).collect();
        Error::Unmet(match &lacking[..] {
            [] => format!("no worker has attached for this instance in {wait:?}; attach one, or raise execution.slots"),
            _ => format!(
                "no slot or worker has offered {} in {wait:?}; add it to the setting execution.platform or to a worker, \
                 or add its name to execution.ignore_properties",
                lacking.join(" with ")
            ),
        })
    }

    /// Ends what has waited or run for too long. Returns whether the queue has stalled.
    pub(super) fn enforce_deadlines(self: &Arc<Self>) -> bool {
        let (state, now, options) = (&mut *self.state.lock(), Instant::now(), &self.options);
        state.sessions.retain(|_, session| now < session.heard + options.worker_timeout);
        let needs: HashSet<_> = state
            .jobs
            .values()
            .filter(|job| matches!(job.stage, Stage::Queued))
            .map(|job| &job.execution.need)
            .collect();
        let offered: HashSet<_> = needs.into_iter().filter(|need| self.is_offered(state, need)).cloned().collect();
        let (mut aborted, mut unmet) = (Vec::new(), Vec::new());
        for (&id, job) in &mut state.jobs {
            if job.askers.iter().any(|asker| asker.is_waiting()) {
                job.last_wanted = now;
            }
            match &job.stage {
                _ if now > job.last_wanted + options.client_wait => {
                    let why = format!(
                        "no client waited for it for {:?}, which is the setting execution.client_wait",
                        options.client_wait
                    );
                    aborted.push((id, proto::status(Code::Aborted, why)));
                }
                Stage::Running(attempt) if now > attempt.since + job.execution.order.timeout + TRANSFER_TIME => {
                    let why = format!(
                        "{} had not answered {TRANSFER_TIME:?} after the timeout",
                        quote(&attempt.started.worker)
                    );
                    aborted.push((id, proto::status(Code::DeadlineExceeded, why)));
                }
                Stage::Queued if offered.contains(&job.execution.need) => job.last_offered = now,
                Stage::Queued if now >= job.last_offered + options.worker_wait => {
                    unmet.push((id, job.execution.need.clone()))
                }
                _ => {}
            }
        }
        aborted.extend(unmet.into_iter().map(|(id, need)| (id, self.explain_unmet(state, &need).to_status())));
        aborted.into_iter().for_each(|(id, status)| self.abort(state, id, status));
        state.idle_since = (state.running.is_empty() && !offered.is_empty()).then(|| state.idle_since.unwrap_or(now));
        state.idle_since.is_some_and(|since| now > since + STALL)
    }
}

//! Workers that attach by the Remote Workers API. An update says all that a worker holds, and its reply all that it
//! should hold, so either may be lost or repeated.

use super::job::{Execution, Holder, Started};
use super::platform::{Offer, Platform};
use super::scheduler::State;
use super::{Error, Executions};
use crate::base::text::quote;
use crate::cache::Instance;
use crate::proto::bots::{self, BotSession, BotStatus, Lease, LeaseState};
use crate::proto::{self, reapi};
use crate::storage::leases::Key;
use crate::storage::log::Ticket;
use bytes::Bytes;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;
use uuid::Uuid;

pub const CAPACITY: &str = "capacity";
/// A config in our leases, for actions that name no timeout.
pub const TIMEOUT_MS: &str = "_timeout_ms";
const SESSIONS: &str = "botSessions";
const MOST_SESSIONS: usize = 10_000;
const MOST_CAPACITY: usize = 4096;
const LONGEST_DESCRIPTION: usize = 64 << 10;
const LONGEST_ID: usize = 256;

pub struct Session {
    pub bot_id: String,
    pub worker: String,
    pub offer: Offer,
    pub capacity: usize,
    pub takes_work: bool,
    pub heard: Instant,
    /// Only the latest update may be given leases, since the worker has given up on the others.
    update: Uuid,
}

impl Session {
    fn new(instance: Instance, BotSession { bot_id, worker, status, .. }: &BotSession) -> Result<Self, Error> {
        if !(1..=LONGEST_ID).contains(&bot_id.len()) {
            return Err(Error::Invalid(format!("the bot_id must have 1 to {LONGEST_ID} bytes")));
        }
        let worker = worker.clone().unwrap_or_default();
        if prost::Message::encoded_len(&worker) > LONGEST_DESCRIPTION {
            return Err(Error::Invalid(format!("the worker's description has more than {LONGEST_DESCRIPTION} bytes")));
        }
        let (device, capacity) = (worker.devices.first(), worker.configs.iter().find(|config| config.key == CAPACITY));
        let of_device = device.into_iter().flat_map(|device| &device.properties).map(|it| (&it.key, &it.value));
        let platform: Platform = worker.properties.iter().map(|it| (&it.key, &it.value)).chain(of_device).collect();
        let capacity =
            capacity.map_or(Some(1), |config| config.value.parse().ok().filter(|&count| count <= MOST_CAPACITY));
        Ok(Self {
            bot_id: bot_id.clone(),
            worker: device
                .map(|device| &device.handle)
                .filter(|it| (1..=LONGEST_ID).contains(&it.len()))
                .unwrap_or(bot_id)
                .clone(),
            offer: Offer::new(instance, platform),
            capacity: capacity
                .ok_or_else(|| Error::Invalid(format!("the capacity must be a number up to {MOST_CAPACITY}")))?,
            takes_work: [BotStatus::Unspecified as i32, BotStatus::Ok as i32].contains(status),
            heard: Instant::now(),
            update: Uuid::new_v4(),
        })
    }

    fn is_same_bot(&self, other: &Self) -> bool {
        self.bot_id == other.bot_id && self.offer.instance == other.offer.instance
    }
}

fn lease_id(execution: &Execution, key: Key) -> String {
    format!("{}-{}", execution.id, key.0)
}

fn bare(id: &str, state: LeaseState) -> Lease {
    Lease { id: id.into(), state: state as i32, ..Default::default() }
}

fn response_of(Lease { result, status, .. }: &Lease) -> reapi::ExecuteResponse {
    let decoded = result.as_ref().and_then(|any| match proto::type_name(&any.type_url) {
        proto::EXECUTE_RESPONSE => proto::decode_nested(Bytes::copy_from_slice(&any.value)).ok(),
        proto::ACTION_RESULT => {
            let result = Some(proto::decode_nested(Bytes::copy_from_slice(&any.value)).ok()?);
            Some(reapi::ExecuteResponse { result, ..Default::default() })
        }
        _ => None,
    });
    let response: reapi::ExecuteResponse = decoded.unwrap_or_default();
    let unusable =
        response.result.is_none().then(|| Error::Failed("the worker sent no usable result".into()).to_status());
    let status =
        [status.clone(), response.status.clone(), unusable].into_iter().flatten().find(|status| status.code != 0);
    reapi::ExecuteResponse { status, cached_result: false, ..response }
}

impl State {
    /// What `session` holds, each with the id of its lease.
    pub fn held_by(&self, session: &str) -> Vec<(String, Arc<Execution>, Key)> {
        let jobs = self.running.iter().filter_map(|id| self.jobs.get(id));
        let held = jobs.filter_map(|job| Some((job.execution.clone(), job.leased_to(session)?)));
        held.map(|(execution, key)| (lease_id(&execution, key), execution, key)).collect()
    }

    fn add_session(&mut self, name: Arc<str>, session: Session) -> Result<(), Error> {
        if !self.sessions.contains_key(&name) {
            if self.sessions.len() >= MOST_SESSIONS {
                return Err(Error::Exhausted(format!("{MOST_SESSIONS} workers are attached, which is the limit")));
            }
            tracing::info!(worker = session.worker, slots = session.capacity, "a worker attached");
        }
        self.sessions.insert(name, session);
        Ok(())
    }
}

impl Executions {
    pub(super) fn lease_expiry(&self) -> Duration {
        self.clock.now() + self.options.worker_timeout
    }

    pub fn create_session(self: &Arc<Self>, parent: Instance, sent: BotSession) -> Result<BotSession, Error> {
        let name = format!("{}{SESSIONS}/{}", parent.prefix(), Uuid::new_v4());
        let (session, state) = (Session::new(parent, &sent)?, &mut *self.state.lock());
        for (earlier, _) in state.sessions.extract_if(|_, earlier| earlier.is_same_bot(&session)).collect::<Vec<_>>() {
            state
                .held_by(&earlier)
                .into_iter()
                .for_each(|(_, execution, _)| self.lose(state, execution.id, "the worker started anew"));
        }
        state.add_session(name.as_str().into(), session)?;
        self.changed.notify_waiters();
        Ok(BotSession { name, leases: Vec::new(), expire_time: proto::timestamp(self.lease_expiry()), ..sent })
    }

    /// A session that we do not know is taken up again, so that workers need not notice a restart of ours.
    pub async fn update_session(
        self: &Arc<Self>,
        name: &str,
        sent: BotSession,
        patience: Option<Duration>,
    ) -> Result<BotSession, Error> {
        let wrong = || Error::Invalid(format!("{} is not a name that CreateBotSession gave", quote(name)));
        let (parent, id) = name.rsplit_once(&format!("{SESSIONS}/")).ok_or_else(wrong)?;
        Uuid::try_parse(id).map_err(|_| wrong())?;
        let (session, name) = (Session::new(Instance::parse(parent)?, &sent)?, Arc::<str>::from(name));
        let (update, longest) = (session.update, self.options.worker_timeout / 3);
        let active: Vec<_> =
            sent.leases.iter().filter(|lease| lease.state() == LeaseState::Active).map(|lease| &lease.id).collect();
        let is_prompt = self.take_update(&name, session, &sent)?;
        let deadline = Instant::now()
            + if is_prompt { Duration::ZERO } else { patience.map_or(longest, |time| time.min(longest)) };
        let mut tickets = Vec::new();
        let held = loop {
            let changed = self.changed.notified();
            let (held, is_latest) = self.assign(&name, update, &mut tickets);
            let has_news = held.len() != active.len() || held.iter().any(|(id, ..)| !active.contains(&id));
            if has_news || !is_latest || Instant::now() >= deadline || self.stopping.is_cancelled() {
                break held;
            }
            let _ = tokio::time::timeout_at(deadline, changed).await;
        };
        for ticket in tickets {
            if let Err(error) = ticket.outcome().await {
                tracing::warn!(%error, "cannot store a lease");
            }
        }
        let over = active.iter().filter(|id| !held.iter().any(|(held, ..)| held == **id));
        let mut leases: Vec<_> = over.map(|id| bare(id, LeaseState::Cancelled)).collect();
        for (id, execution, key) in held {
            let lease = match sent.leases.iter().find(|lease| lease.id == id && lease.state() == LeaseState::Active) {
                // buildbox-worker takes the reply's lease in place of its own, so the payload must stay.
                Some(echoed) => Some(Lease { result: None, ..echoed.clone() }),
                None => self.offer(&id, &execution, &name, key).await,
            };
            let expiry = self.leases.current(&execution.subject()).and_then(|lease| proto::timestamp(lease.expiry));
            leases.extend(lease.map(|lease| Lease { expire_time: expiry, ..lease }));
        }
        Ok(BotSession { name: name.to_string(), leases, expire_time: proto::timestamp(self.lease_expiry()), ..sent })
    }

    /// Returns whether the worker should be answered without waiting.
    fn take_update(self: &Arc<Self>, name: &Arc<str>, session: Session, sent: &BotSession) -> Result<bool, Error> {
        let state = &mut *self.state.lock();
        if !state.sessions.contains_key(name) && state.sessions.values().any(|other| other.is_same_bot(&session)) {
            return Err(Error::Invalid(format!(
                "a newer session has the bot_id {}; each worker needs its own",
                quote(&session.bot_id)
            )));
        }
        let (is_leaving, takes_work, worker) =
            (sent.status() == BotStatus::BotTerminating, session.takes_work, session.worker.clone());
        state.add_session(name.clone(), session)?;
        let mut is_prompt = is_leaving || sent.leases.iter().any(|lease| lease.state() == LeaseState::Completed);
        for (id, execution, key) in state.held_by(name) {
            let lease = sent.leases.iter().find(|lease| lease.id == id && lease.state() != LeaseState::Pending);
            // buildbox-worker starts an action only on the reply to its acceptance.
            is_prompt |= lease.and(state.jobs.get_mut(&execution.id)).is_some_and(|job| job.accept(&worker));
            match lease.map(|lease| (lease, lease.state())) {
                Some((_, LeaseState::Active)) => {
                    drop(self.leases.renew(&execution.subject(), key, self.lease_expiry()))
                }
                Some((lease, LeaseState::Completed)) => match response_of(lease) {
                    // A worker that stops in good order is no sign of a bad action.
                    response if is_leaving && response.result.is_none() => self.requeue(state, execution.id),
                    response => self.report(state, execution.id, response),
                },
                Some((_, LeaseState::Cancelled)) => self.lose(state, execution.id, "the worker gave it up"),
                _ if !takes_work => self.requeue(state, execution.id),
                _ => {}
            }
        }
        if is_leaving && state.held_by(name).is_empty() {
            state.sessions.remove(name).inspect(|_| tracing::info!(worker, "a worker left"));
        }
        self.changed.notify_waiters();
        Ok(is_prompt)
    }

    /// Fills the session's free capacity. Returns all that it holds, and whether `update` is still its latest.
    fn assign(
        self: &Arc<Self>,
        name: &Arc<str>,
        update: Uuid,
        tickets: &mut Vec<Ticket>,
    ) -> (Vec<(String, Arc<Execution>, Key)>, bool) {
        let state = &mut *self.state.lock();
        let mut held = state.held_by(name);
        let Some(session) = state.sessions.get(name).filter(|session| session.update == update) else {
            return (held, false);
        };
        let capacity = if session.takes_work && !self.stopping.is_cancelled() { session.capacity } else { 0 };
        let (offer, worker) = (session.offer.clone(), session.worker.clone());
        while held.len() < capacity
            && let Some((execution, owner)) = state.choose(&offer)
        {
            let Some((key, ticket)) = self.leases.acquire(execution.subject(), name, self.lease_expiry()) else {
                state.queue.stop_running(&owner);
                break;
            };
            let started = Started { worker: worker.clone(), time: self.clock.now() };
            state.start(execution.id, owner, Holder::Worker { session: name.clone(), key }, started);
            self.await_expiry(execution.clone(), name.clone(), key);
            tickets.push(ticket);
            held.push((lease_id(&execution, key), execution, key));
        }
        (held, true)
    }

    pub(super) fn await_expiry(self: &Arc<Self>, execution: Arc<Execution>, session: Arc<str>, key: Key) {
        let executions = self.clone();
        tokio::spawn(self.stopping.clone().run_until_cancelled_owned(async move {
            executions.leases.ended(&execution.subject(), key).await;
            let state = &mut *executions.state.lock();
            if state.jobs.get(&execution.id).and_then(|job| job.leased_to(&session)) == Some(key) {
                executions.lose(state, execution.id, "the worker went silent, and its lease expired");
            }
        }));
    }

    /// `None` if the Action has left the cache, which ends the execution.
    async fn offer(self: &Arc<Self>, id: &str, execution: &Execution, session: &str, key: Key) -> Option<Lease> {
        let action = self.cache.local().read_message(&execution.action).await.map_err(|error| {
            let (state, status) = (&mut *self.state.lock(), Some(Error::reading(execution.action, error).to_status()));
            if state.jobs.get(&execution.id).and_then(|job| job.leased_to(session)) == Some(key) {
                self.report(state, execution.id, reapi::ExecuteResponse { status, ..Default::default() });
            }
        });
        let property = |(key, value): (&str, &str)| bots::worker::Property { key: key.into(), value: value.into() };
        let properties = execution.need.platform.properties().map(property).collect();
        let timeout =
            bots::worker::Config { key: TIMEOUT_MS.into(), value: execution.order.timeout.as_millis().to_string() };
        Some(Lease {
            payload: Some(proto::any(proto::ACTION, action.ok()?.0.to_vec())),
            requirements: Some(bots::Worker { properties, configs: vec![timeout], devices: Vec::new() }),
            ..bare(id, LeaseState::Pending)
        })
    }
}

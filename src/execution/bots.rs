//! The daemon's side of the Remote Workers API. An update says all that a worker holds, and its reply all that it should
//! hold, so either may be lost or repeated.

use super::error::Error;
use super::scheduler::{Execution, HeldLease, Reply, WorkerLease, WorkerSession};
use super::service::Executions;
use crate::base::text::quote;
use crate::cache::Instance;
use crate::proto;
use crate::proto::bots::{self, BotSession, Lease, LeaseState};
use crate::storage::log::Ticket;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::Instant;
use uuid::Uuid;

/// The key of a config in our leases, which gives the timeout of actions that name none.
pub const TIMEOUT_CONFIG: &str = "_timeout_ms";
/// A session's name is `[INSTANCE/]botSessions/ID`.
const SESSION_COLLECTION: &str = "botSessions/";

/// The instance in the name of a session.
fn instance_of_session(name: &str) -> Result<Instance, Error> {
    match name.rsplit_once(SESSION_COLLECTION) {
        Some((parent, id)) if Uuid::try_parse(id).is_ok() => Ok(Instance::parse(parent)?),
        _ => Err(Error::Invalid(format!("{} is not a name that CreateBotSession gave", quote(name)))),
    }
}

fn empty_lease(id: &str, state: LeaseState) -> Lease {
    Lease { id: id.into(), state: state as i32, ..Default::default() }
}

impl Executions {
    pub fn create_session(self: &Arc<Self>, parent: Instance, sent: BotSession) -> Result<BotSession, Error> {
        let name = format!("{}{SESSION_COLLECTION}{}", parent.prefix(), Uuid::new_v4());
        let session = WorkerSession::new(parent, &sent)?;
        self.scheduler.lock().create_session(name.as_str().into(), session, self)?;
        Ok(BotSession { name, leases: Vec::new(), expire_time: proto::timestamp(self.lease_expiry()), ..sent })
    }

    /// Takes a worker's update, and answers once there is news for it, or after `max_wait`. A session that we do not know
    /// is taken up again, so that workers need not notice a restart of ours.
    pub async fn update_session(
        self: &Arc<Self>,
        name: &str,
        sent: BotSession,
        max_wait: Option<Duration>,
    ) -> Result<BotSession, Error> {
        let session = WorkerSession::new(instance_of_session(name)?, &sent)?;
        let name = Arc::<str>::from(name);
        let update_id = session.update_id;
        let reply = self.scheduler.lock().update_session(&name, session, &sent, self)?;

        // The worker must get its next update in well before its leases expire.
        let longest_wait = self.options.worker_timeout / 3;
        let wait = match reply {
            Reply::AtOnce => Duration::ZERO,
            Reply::OnNews => max_wait.map_or(longest_wait, |max_wait| max_wait.min(longest_wait)),
        };
        let active: Vec<_> = sent.leases.iter().filter(|lease| lease.state() == LeaseState::Active).collect();
        let held = self.await_news(&name, update_id, &active, Instant::now() + wait).await;
        let leases = self.leases_for_reply(&active, held).await;
        Ok(BotSession { name: name.to_string(), leases, expire_time: proto::timestamp(self.lease_expiry()), ..sent })
    }

    /// Gives the session work until what it holds differs from the leases that its worker has `active`, or until
    /// `deadline`. Returns what it holds then, once that is stored.
    async fn await_news(
        self: &Arc<Self>,
        name: &Arc<str>,
        update_id: Uuid,
        active: &[&Lease],
        deadline: Instant,
    ) -> Vec<HeldLease> {
        let is_active = |held: &HeldLease| active.iter().any(|lease| lease.id == held.id);
        let mut tickets = Vec::new();
        let held = loop {
            // This is made before the look at the queue, so that no change can slip in between.
            let work_changed = self.work_changed.notified();
            {
                let mut scheduler = self.scheduler.lock();
                let mut held = scheduler.leases_of(name);
                // The worker has given up on all updates but its latest.
                if !scheduler.is_latest_update(name, update_id) || self.is_stopping() {
                    break held;
                }
                let acquire = |execution: &Arc<Execution>| self.acquire_lease(execution, name, &mut tickets);
                scheduler.assign(name, &mut held, self.clock.now(), acquire);
                let has_news = held.len() != active.len() || !held.iter().all(is_active);
                if has_news || Instant::now() >= deadline {
                    break held;
                }
            }
            let _ = tokio::time::timeout_at(deadline, work_changed).await;
        };
        for ticket in tickets {
            if let Err(error) = ticket.outcome().await {
                tracing::warn!(%error, "cannot store a lease");
            }
        }
        held
    }

    /// Leases an execution to a session, and adds the ticket that tells when that is stored.
    fn acquire_lease(
        self: &Arc<Self>,
        execution: &Arc<Execution>,
        session: &Arc<str>,
        tickets: &mut Vec<Ticket>,
    ) -> Option<WorkerLease> {
        let (key, ticket) = self.leases.acquire(execution.subject(), session, self.lease_expiry())?;
        tickets.push(ticket);
        let lease = WorkerLease { session: session.clone(), key };
        self.watch_lease(execution.clone(), lease.clone());
        Some(lease)
    }

    /// Tells the scheduler when a lease has ended.
    pub(super) fn watch_lease(self: &Arc<Self>, execution: Arc<Execution>, lease: WorkerLease) {
        let executions = self.clone();
        self.tasks.spawn("lease-expiry", async move {
            executions.leases.ended(&execution.subject(), lease.key).await;
            executions.scheduler.lock().lease_ended(execution.id, &lease, &executions);
        });
    }

    /// The leases of a reply: a cancellation for each `active` one that the session no longer holds, and all that it holds.
    async fn leases_for_reply(self: &Arc<Self>, active: &[&Lease], held: Vec<HeldLease>) -> Vec<Lease> {
        let mut leases = Vec::new();
        for lease in active {
            if !held.iter().any(|held| held.id == lease.id) {
                leases.push(empty_lease(&lease.id, LeaseState::Cancelled));
            }
        }
        for held in held {
            let lease = match active.iter().find(|lease| lease.id == held.id) {
                // buildbox-worker takes the reply's lease in place of its own, so the payload must stay.
                Some(&echoed) => Some(Lease { result: None, ..echoed.clone() }),
                None => self.pending_lease(&held).await,
            };
            if let Some(mut lease) = lease {
                let stored = self.leases.current(&held.execution.subject());
                lease.expire_time = stored.and_then(|stored| proto::timestamp(stored.expiry));
                leases.push(lease);
            }
        }
        leases
    }

    /// The lease that offers an execution to its worker. `None` if the Action cannot be read, which ends the attempt.
    async fn pending_lease(self: &Arc<Self>, held: &HeldLease) -> Option<Lease> {
        let execution = &held.execution;
        let (action, _memory) = match self.cache.local().read_message(&execution.action).await {
            Ok(read) => read,
            Err(error) => {
                let mut scheduler = self.scheduler.lock();
                if scheduler.is_leased(execution.id, &held.lease) {
                    scheduler.report(execution.id, Error::reading(execution.action, error).to_response(), self);
                }
                return None;
            }
        };
        let timeout_ms = execution.order.timeout.as_millis().to_string();
        let requirements = bots::Worker {
            properties: execution.requirements.platform.to_worker_properties(),
            configs: vec![bots::worker::Config { key: TIMEOUT_CONFIG.into(), value: timeout_ms }],
            devices: Vec::new(),
        };
        Some(Lease {
            payload: Some(proto::any(proto::ACTION, action.to_vec())),
            requirements: Some(requirements),
            ..empty_lease(&held.id, LeaseState::Pending)
        })
    }
}

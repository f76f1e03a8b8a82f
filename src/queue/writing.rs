//! How a build changes: under its lock, from reading it until the change is durable.

use super::build::{Event, Id, Phase, Report};
use super::reading::Build;
use super::{Error, Queue};
use crate::base::background::{blocking, to_the_end};
use crate::storage::leases::Key;
use crate::storage::log::{Entry, Ticket};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Mutex, Notify};

/// The number of stripes, which builds share by their hash. There are enough that two busy builds seldom meet.
pub const STRIPES: usize = 4096;

/// The lock and the signal of all builds, buckets and operations with one hash.
#[derive(Default)]
pub struct Stripe {
    pub lock: Arc<Mutex<()>>,
    pub changed: Notify,
}

/// A lease that a build is to get.
pub struct NewLease {
    pub holder: String,
    pub expiry: Duration,
}

/// What a call has decided, having seen the build.
pub enum Decision {
    Nothing,
    /// The call has changed the build that it was shown.
    Store,
    Lease(NewLease),
    Renew {
        key: Key,
        expiry: Duration,
    },
}

/// Which of its build's events one is.
#[derive(Clone, Copy, PartialEq)]
pub enum EventOrder {
    First,
    Later,
}

/// A lease that is taken in memory, and on its way to the disk.
struct AcquiredLease {
    key: Key,
    ticket: Ticket,
}

impl Queue {
    pub(super) fn stripe(&self, key: &[u8]) -> &Stripe {
        &self.stripes[crc32fast::hash(key) as usize % STRIPES]
    }

    pub(super) fn stripe_of(&self, id: Id) -> &Stripe {
        self.stripe(&id.0.to_be_bytes())
    }

    pub(super) async fn read(self: &Arc<Self>, id: Id) -> Result<Build, Error> {
        let queue = self.clone();
        blocking(move || queue.load(id)).await?.ok_or(Error::NotFound(id.0))
    }

    /// Shows a build to `decide` and carries out the decision, even if the caller leaves. Returns the build after that.
    pub(super) async fn change(
        self: &Arc<Self>,
        id: Id,
        decide: impl FnOnce(&Self, &mut Build) -> Result<Decision, Error> + Send + 'static,
    ) -> Result<Build, Error> {
        let lock = self.stripe_of(id).lock.clone().lock_owned().await;
        let queue = self.clone();
        to_the_end(async move {
            let _lock = lock;
            let mut build = queue.read(id).await?;
            match decide(&queue, &mut build)? {
                Decision::Nothing => {}
                Decision::Store => queue.store(&mut build, EventOrder::Later, None).await?,
                Decision::Lease(lease) => queue.store(&mut build, EventOrder::Later, Some(lease)).await?,
                Decision::Renew { key, expiry } => {
                    let ticket = queue.leases.renew(&id.subject(), key, expiry).ok_or(Error::LeaseExpired(id.0))?;
                    ticket.outcome().await?;
                    build.lease = queue.leases.last(&id.subject());
                }
            }
            Ok(build)
        })
        .await
    }

    /// Logs the build's state, perhaps with a new lease. The caller must not drop this future.
    pub(super) async fn store(
        self: &Arc<Self>,
        build: &mut Build,
        order: EventOrder,
        new_lease: Option<NewLease>,
    ) -> Result<(), Error> {
        let id = build.id;
        let waiting_since_ms = build.state.updated_ms;
        let acquired = match new_lease {
            Some(lease) => Some(self.acquire(build, order, &lease)?),
            None => None,
        };
        let request = (order == EventOrder::First).then(|| build.request.clone());
        let report = (build.report != Report::default()).then(|| build.report.clone());
        let event = Event { id, state: build.state.clone(), request, report };
        let logged = self.store.append(Entry::new(&event)).outcome().await;

        if let Some(AcquiredLease { key, ticket }) = acquired {
            // Should only the lease have failed, it holds until a restart.
            let _ = ticket.outcome().await;
            if logged.is_ok() {
                self.watch_lease(id, key);
                self.depths.count_wait(&build.state.bucket, build.state.updated_ms.saturating_sub(waiting_since_ms));
            } else {
                self.leases.release(&id.subject(), key);
                self.freed.notify_waiters();
            }
        }
        logged?;
        self.announce_phase(build, order);
        Ok(())
    }

    /// Takes a lease on the build, and moves the build to the phase for that.
    fn acquire(&self, build: &mut Build, order: EventOrder, lease: &NewLease) -> Result<AcquiredLease, Error> {
        let subject = build.id.subject();
        // A crash can leave a lease whose event was lost.
        if let Some(orphan) = self.leases.last(&subject) {
            self.leases.release(&subject, orphan.key);
        }
        let acquired = self.leases.acquire(subject.clone(), &lease.holder, lease.expiry);
        let (key, ticket) = acquired.ok_or(Error::CannotLease(build.id.0))?;
        build.state.enter(Phase::Leased(key), self.now_ms());
        if order == EventOrder::First {
            build.request.first_key = Some(key);
        }
        build.lease = self.leases.last(&subject);
        Ok(AcquiredLease { key, ticket })
    }

    /// Once the build's phase is durable: releases the lease that it has left, counts it, and wakes those who wait.
    fn announce_phase(&self, build: &mut Build, order: EventOrder) {
        let old_phase = build.stored_phase;
        let new_phase = build.state.phase;
        build.stored_phase = new_phase;
        if let Some(old_key) = old_phase.key()
            && new_phase.key() != Some(old_key)
        {
            self.leases.release(&build.id.subject(), old_key);
        }
        if new_phase.key().is_none() {
            build.lease = None;
        }
        let counted_phase = (order == EventOrder::Later).then_some(old_phase);
        self.depths.count_move(&build.state.bucket, counted_phase, new_phase);
        self.stripe_of(build.id).changed.notify_waiters();
        if new_phase == Phase::Free {
            self.freed.notify_waiters();
        }
    }
}

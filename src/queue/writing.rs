//! How a build changes: under its lock, from reading it until the change is durable.

use super::build::{Event, Id, Phase, Report};
use super::reading::Build;
use super::{Error, Queue};
use crate::base::background::{blocking, to_the_end};
use crate::storage::leases::Key;
use crate::storage::log::Entry;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Mutex, Notify};

/// Builds share these by their hash. There are enough that two busy builds seldom meet.
pub const STRIPES: usize = 4096;

#[derive(Default)]
pub struct Stripe {
    pub lock: Arc<Mutex<()>>,
    pub changed: Notify,
}

/// What a call has decided, having seen the build.
pub enum Step {
    Nothing,
    /// The build that it was shown has been changed.
    Store,
    Lease {
        holder: String,
        expiry: Duration,
    },
    Renew {
        key: Key,
        expiry: Duration,
    },
}

impl Queue {
    pub(super) fn stripe(&self, key: &[u8]) -> &Stripe {
        &self.stripes[crc32fast::hash(key) as usize % STRIPES]
    }

    pub(super) async fn read(self: &Arc<Self>, id: Id) -> Result<Build, Error> {
        let queue = self.clone();
        blocking(move || queue.load(id)).await?.ok_or(Error::NotFound(id.0))
    }

    pub(super) async fn change(
        self: &Arc<Self>,
        id: Id,
        decide: impl FnOnce(&Self, &mut Build) -> Result<Step, Error> + Send + 'static,
    ) -> Result<Build, Error> {
        let (lock, queue) = (self.stripe(&id.0.to_be_bytes()).lock.clone().lock_owned().await, self.clone());
        to_the_end(async move {
            let (_lock, mut build) = (lock, queue.read(id).await?);
            match decide(&queue, &mut build)? {
                Step::Nothing => {}
                Step::Store => queue.store(&mut build, false, None).await?,
                Step::Lease { holder, expiry } => queue.store(&mut build, false, Some((&holder, expiry))).await?,
                Step::Renew { key, expiry } => {
                    queue.leases.renew(&id.subject(), key, expiry).ok_or(Error::LeaseExpired(id.0))?.outcome().await?;
                    build.lease = queue.leases.last(&id.subject());
                }
            }
            Ok(build)
        })
        .await
    }

    /// Logs the build's progress, perhaps with a new lease. The caller must not drop this future.
    pub(super) async fn store(
        self: &Arc<Self>,
        build: &mut Build,
        is_new: bool,
        lease: Option<(&str, Duration)>,
    ) -> Result<(), Error> {
        let (id, subject, waited_since) = (build.id, build.id.subject(), build.progress.updated_ms);
        let mut acquired = None;
        if let Some((holder, expiry)) = lease {
            // A crash can leave a lease whose event was lost.
            self.leases.last(&subject).map(|orphan| self.leases.release(&subject, orphan.key));
            let (key, ticket) = self.leases.acquire(subject.clone(), holder, expiry).ok_or(Error::CannotLease(id.0))?;
            build.progress.enter(Phase::Leased(key), self.now_ms());
            build.request.first_key = if is_new { Some(key) } else { build.request.first_key };
            (build.lease, acquired) = (self.leases.last(&subject), Some((key, ticket)));
        }
        let (request, report) =
            (is_new.then(|| build.request.clone()), Some(build.report.clone()).filter(|it| *it != Report::default()));
        let logged = self.store.append(Entry::new(&Event { id, progress: build.progress.clone(), request, report }));
        let logged = logged.outcome().await;
        if let Some((key, ticket)) = acquired {
            // Should only the lease have failed, it holds until a restart.
            let _ = ticket.outcome().await;
            if logged.is_ok() {
                self.await_expiry(id, key);
                self.depths.count_wait(&build.progress.bucket, build.progress.updated_ms.saturating_sub(waited_since));
            } else {
                self.leases.release(&subject, key);
                self.free.notify_waiters();
            }
        }
        logged?;

        let (old, new) = (std::mem::replace(&mut build.stored_phase, build.progress.phase), build.progress.phase);
        if let Some(key) = old.key().filter(|&key| new.key() != Some(key)) {
            self.leases.release(&subject, key);
        }
        build.lease.take_if(|_| new.key().is_none());
        self.depths.count_move(&build.progress.bucket, Some(old).filter(|_| !is_new), new);
        self.stripe(&id.0.to_be_bytes()).changed.notify_waiters();
        if new == Phase::Free {
            self.free.notify_waiters();
        }
        Ok(())
    }

    /// Stores an expiry or a timeout that has happened.
    pub(super) async fn settle(self: &Arc<Self>, id: Id) -> Result<Build, Error> {
        self.change(id, |_, build| {
            Ok(if build.progress.phase == build.stored_phase { Step::Nothing } else { Step::Store })
        })
        .await
    }

    pub(super) fn await_expiry(self: &Arc<Self>, id: Id, key: Key) {
        let queue = self.clone();
        tokio::spawn(self.stopping.clone().run_until_cancelled_owned(async move {
            let is_unreleased = || queue.leases.last(&id.subject()).is_some_and(|lease| lease.key == key);
            loop {
                queue.leases.ended(&id.subject(), key).await;
                if !is_unreleased() {
                    return;
                }
                queue.free.notify_waiters();
                // It comes round again if the disk is full, or the clock has stepped back.
                if queue.settle(id).await.is_err() {
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
            }
        }));
    }
}

//! Storing expiries and timeouts. Readers work both out from the clock, so this only has to follow a moment later.

use super::build::Id;
use super::reading::Build;
use super::tables::BuildList;
use super::writing::Decision;
use super::{Error, Queue};
use crate::base::background::blocking;
use crate::base::retry::Backoff;
use crate::storage::leases::Key;
use crate::storage::log;
use futures_util::future::join_all;
use std::sync::Arc;
use std::time::Duration;

const TIMEOUT_CHECK_PERIOD: Duration = Duration::from_millis(500);
/// Builds that time out together are stored in groups of this many.
const TIMEOUT_GROUP: usize = 200;
const EXPIRY_BACKOFF: Backoff = Backoff::constant(Duration::from_secs(1));

impl Queue {
    /// Stores an expiry or a timeout that has happened to a build.
    async fn settle(self: &Arc<Self>, id: Id) -> Result<Build, Error> {
        let decide = |_: &Self, build: &mut Build| {
            Ok(if build.state.phase == build.stored_phase { Decision::Nothing } else { Decision::Store })
        };
        self.change(id, decide).await
    }

    /// Frees the build when its lease with this key expires, unless the lease is released first.
    pub(super) fn watch_lease(self: &Arc<Self>, id: Id, key: Key) {
        let queue = self.clone();
        self.tasks.spawn("queue-lease", async move {
            let subject = id.subject();
            let mut backoff = EXPIRY_BACKOFF;
            // The loop comes round again if the disk is full, or the clock has stepped back.
            loop {
                queue.leases.ended(&subject, key).await;
                let is_released = queue.leases.last(&subject).is_none_or(|lease| lease.key != key);
                if is_released {
                    return;
                }
                queue.freed.notify_waiters();
                if queue.settle(id).await.is_err() {
                    backoff.wait().await;
                }
            }
        });
    }

    pub(super) async fn keep_storing_timeouts(self: Arc<Self>) {
        loop {
            let queue = self.clone();
            // The store shows its own failures.
            let ids = blocking(move || queue.timed_out()).await.unwrap_or_default();
            let outcomes = join_all(ids.iter().map(|&id| self.settle(id))).await;
            if ids.len() < TIMEOUT_GROUP || outcomes.iter().any(Result::is_err) {
                tokio::time::sleep(TIMEOUT_CHECK_PERIOD).await;
            }
        }
    }

    /// One group of the builds whose timeout is not stored yet. It waits for the disk.
    fn timed_out(&self) -> Result<Vec<Id>, log::Error> {
        let tables = self.tables();
        let max_created_ms = self.now_ms().saturating_sub(self.timeout.as_millis() as u64);
        let mut ids = Vec::new();
        for bucket in self.depths.buckets() {
            let unfinished = BuildList::unfinished(&bucket);
            let mut from = Id::OLDEST;
            while ids.len() < TIMEOUT_GROUP
                && let Some(id) = tables.oldest(&unfinished, from)?
            {
                match tables.state(id) {
                    Ok(Some(state)) if state.created_ms <= max_created_ms => ids.push(id),
                    Ok(_) => break,
                    // A damaged build has been reported, and must not hold up the others.
                    Err(log::Error::Damaged(_)) => {}
                    Err(error) => return Err(error),
                }
                from = id.just_newer();
            }
        }
        Ok(ids)
    }
}

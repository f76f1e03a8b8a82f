//! Purging results from both tiers. An upstream's result cannot be removed, so a tombstone keeps it from being used.

use super::upstream::UPSTREAM_WRITER;
use super::{ActionKey, Error, Instance, PurgedAction, TieredCache};
use crate::proto::buildyard::Origin;
use crate::storage::log;
use bytes::Bytes;
use hashbrown::HashSet;

/// What a purge has done.
pub struct PurgeOutcome {
    /// The actions whose results have left the local tier.
    pub removed: Vec<PurgedAction>,
    /// The actions that had no result in the local tier, and for which an upstream's will not be used.
    pub blocked: Vec<PurgedAction>,
}

/// Why a purge failed.
#[derive(Debug, thiserror::Error)]
pub enum PurgeError {
    #[error(transparent)]
    Cache(#[from] Error),
    /// The results have left the local tier, but their tombstones were not written.
    #[error(transparent)]
    Log(#[from] log::Error),
}

impl TieredCache {
    /// Purges the results of these actions, in whichever tier they are. The caller must not cancel it.
    pub async fn purge_actions(&self, actions: &[ActionKey]) -> Result<PurgeOutcome, PurgeError> {
        let Some(tombstones) = &self.tombstones else {
            let removed = self.local().remove_results(actions).await?;
            return Ok(PurgeOutcome { removed, blocked: Vec::new() });
        };
        let guard = tombstones.begin_purge().await;
        let recorded = guard.add(actions).await;
        // A bad result must stop being served even while the log cannot be written.
        let removed = self.local().remove_results(actions).await?;
        drop(guard);
        recorded?;

        let mut blocked: HashSet<_> = actions.iter().map(PurgedAction::of).collect();
        for action in &removed {
            blocked.remove(action);
        }
        Ok(PurgeOutcome { removed, blocked: blocked.into_iter().collect() })
    }

    /// Purges the results whose origin is bad. `None` stands for all instances. The caller must not cancel it.
    ///
    /// A result loses its origin when it is evicted here and lives on upstream. So `once_written` names the actions
    /// that had such an origin, and those are purged too, unless somebody else has written their result here since.
    pub async fn purge_where(
        &self,
        instance: Option<Instance>,
        is_bad: impl Fn(&Origin) -> bool + Send + 'static,
        once_written: Vec<PurgedAction>,
    ) -> Result<PurgeOutcome, PurgeError> {
        let mut actions: HashSet<_> = self.local().find_by_origin(instance, is_bad).await?.into_iter().collect();
        for action in once_written {
            let keys = action.keys();
            if !self.has_known_writer(&keys).await? {
                actions.extend(keys);
            }
        }
        self.purge_actions(&Vec::from_iter(actions)).await
    }

    /// Whether one of these keys has a local result that did not come from the upstream cache.
    async fn has_known_writer(&self, keys: &[ActionKey]) -> Result<bool, Error> {
        for key in keys {
            let origin = self.local().origin_of(key).await?;
            if origin.is_some_and(|origin| origin.writer != UPSTREAM_WRITER) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether results that were made for this daemon's clients can live on in an upstream.
    pub fn sends_results_upstream(&self) -> bool {
        self.sends_results_upstream
    }

    /// Whether this action's result was purged, so that an upstream's result for it must not be used.
    pub async fn is_purged(&self, action: &ActionKey) -> bool {
        match &self.tombstones {
            Some(tombstones) => tombstones.contains(action).await,
            None => false,
        }
    }

    /// Does [`Self::put_result`] for a result from the upstream executor's cache. Returns `None`, and stores nothing,
    /// if the action's result has been purged.
    pub async fn put_unless_purged(
        &self,
        action: &ActionKey,
        encoded: Bytes,
        origin: Origin,
    ) -> Result<Option<Bytes>, Error> {
        let Some(tombstones) = &self.tombstones else {
            return self.put_result(action, encoded, origin).await.map(Some);
        };
        let guard = tombstones.hold_off_purges().await;
        if guard.is_purged(action).await {
            return Ok(None);
        }
        self.put_result(action, encoded, origin).await.map(Some)
    }

    /// Notes that the upstream executor has run a purged action again, which replaces the result in its own cache. An
    /// upstream cache may be another service, so with one the tombstone stands until the new result is written there.
    pub async fn note_rerun(&self, action: ActionKey) {
        if let Some(tombstones) = &self.tombstones
            && self.upstream().is_none()
        {
            tombstones.hold_off_purges().await.lift(&[action]);
        }
    }
}

//! Marks for purged results, which keep an upstream cache or executor from bringing them back.
//!
//! A purge writes its tombstones and then removes the local results, all under the exclusive side of one lock. Whatever
//! stores an upstream's result, or lifts a tombstone, does its check and its change under the shared side. So each of
//! those happens wholly before or wholly after a purge.

use crate::base::background::blocking;
use crate::cache::ActionKey;
use crate::storage::log::{self, Changes, RowKey, StateSpace, Store, Table};
use std::sync::Arc;
use tokio::sync::{RwLock, RwLockReadGuard, RwLockWriteGuard};

/// The tombstones, by a hash of the action and its instance.
const TOMBSTONES: Table<[u8; 20], ()> = Table::state(StateSpace::PurgedResults);
/// How many tombstones one change of the log holds.
const BATCH_SIZE: usize = 1000;

/// The tombstones in the event log. Each stands until the upstream has a new result of its action.
pub struct Tombstones {
    store: Arc<Store>,
    purge_lock: RwLock<()>,
}

/// The right to add tombstones. While it is held, no result comes from an upstream and no tombstone is lifted.
pub struct PurgeGuard<'a> {
    store: &'a Store,
    _lock: RwLockWriteGuard<'a, ()>,
}

/// The right to lift tombstones, and to act on their absence. While it is held, no purge is under way.
pub struct NoPurgeGuard<'a> {
    tombstones: &'a Tombstones,
    _lock: RwLockReadGuard<'a, ()>,
}

fn tombstone_key(action: &ActionKey) -> RowKey<()> {
    let key =
        blake3::Hasher::new().update(action.hash.wire_bytes()).update(action.instance.as_str().as_bytes()).finalize();
    TOMBSTONES.key(key.as_bytes().first_chunk().copied().unwrap_or_default())
}

impl Tombstones {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store, purge_lock: RwLock::new(()) }
    }

    pub async fn begin_purge(&self) -> PurgeGuard<'_> {
        PurgeGuard { store: &self.store, _lock: self.purge_lock.write().await }
    }

    pub async fn hold_off_purges(&self) -> NoPurgeGuard<'_> {
        NoPurgeGuard { tombstones: self, _lock: self.purge_lock.read().await }
    }

    /// Whether this action's result was purged. A read error counts as purged, so that a bad result never comes back.
    pub async fn contains(&self, action: &ActionKey) -> bool {
        let log = self.store.log.clone();
        let key = tombstone_key(action);
        let found = blocking(move || log.get(&key)).await;
        !matches!(found, Ok(None))
    }
}

impl PurgeGuard<'_> {
    /// Marks these actions, and returns once the marks are durable.
    pub async fn add(&self, actions: &[ActionKey]) -> Result<(), log::Error> {
        for batch in actions.chunks(BATCH_SIZE) {
            let mut changes = Changes::default();
            for action in batch {
                changes.put(tombstone_key(action), &());
            }
            self.store.change(changes).outcome().await?;
        }
        Ok(())
    }
}

impl NoPurgeGuard<'_> {
    /// [`Tombstones::contains`], with an answer that holds for as long as this guard does.
    pub async fn is_purged(&self, action: &ActionKey) -> bool {
        self.tombstones.contains(action).await
    }

    /// Takes away the marks of these actions, without waiting for the log. A later purge's marks come after that.
    pub fn lift(&self, actions: &[ActionKey]) {
        self.tombstones.store.remove(actions.iter().map(tombstone_key));
    }
}

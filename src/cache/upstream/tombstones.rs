//! Marks for purged results, which keep an upstream cache or executor from bringing them back.

use crate::base::background::blocking;
use crate::cache::{ActionKey, PurgedAction};
use crate::storage::log::{self, Changes, RowKey, StateSpace, Store, Table};
use std::sync::Arc;

/// The tombstones, by a hash of the action and its instance.
const TOMBSTONES: Table<[u8; 20], ()> = Table::state(StateSpace::PurgedResults);
/// How many tombstones one change of the log holds.
const BATCH_SIZE: usize = 1000;

/// The tombstones in the event log. Each stands until a new result of its action has been written to the upstream
/// cache.
pub struct Tombstones {
    store: Arc<Store>,
}

/// The key of an action's tombstone. `hash` is the action's, as the wire has it.
fn tombstone_key(instance: &str, hash: &[u8]) -> RowKey<()> {
    let key = blake3::Hasher::new().update(hash).update(instance.as_bytes()).finalize();
    TOMBSTONES.key(key.as_bytes().first_chunk().copied().unwrap_or_default())
}

fn tombstone_key_of(action: &ActionKey) -> RowKey<()> {
    tombstone_key(action.instance.as_str(), &const_hex::decode(action.hash.hex()).unwrap_or_default())
}

impl Tombstones {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store }
    }

    /// Marks these actions, and returns once the marks are durable.
    pub async fn add(&self, actions: &[PurgedAction]) -> Result<(), log::Error> {
        for batch in actions.chunks(BATCH_SIZE) {
            let mut changes = Changes::default();
            for PurgedAction { instance, hash } in batch {
                changes.put(tombstone_key(instance, hash), &());
            }
            self.store.change(changes).outcome().await?;
        }
        Ok(())
    }

    /// Whether this action's result was purged. A read error counts as purged, so that a bad result never comes back.
    pub async fn contains(&self, action: &ActionKey) -> bool {
        let log = self.store.log.clone();
        let key = tombstone_key_of(action);
        let found = blocking(move || log.get(&key)).await;
        !matches!(found, Ok(None))
    }

    /// Takes away the marks of these actions, without waiting for the log.
    pub fn remove(&self, actions: &[ActionKey]) {
        self.store.remove(actions.iter().map(tombstone_key_of));
    }
}

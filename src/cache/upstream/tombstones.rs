//! Marks for purged results, which keep an upstream cache or executor from bringing them back.

use crate::base::background::blocking;
use crate::cache::{ActionKey, Purged};
use crate::storage::log::{self, Change, Store, Table};
use std::sync::Arc;

/// How many tombstones one change of the log holds.
const BATCH_SIZE: usize = 1000;

/// The tombstones in the event log. Each stands until a new result of its action has been written to the upstream cache.
#[derive(Clone)]
pub struct Tombstones {
    store: Arc<Store>,
}

fn purge_key(instance: &str, hash: &[u8]) -> Vec<u8> {
    [b"V", &blake3::Hasher::new().update(hash).update(instance.as_bytes()).finalize().as_bytes()[..20]].concat()
}

fn purge_key_of(action: &ActionKey) -> Vec<u8> {
    purge_key(action.instance.as_str(), &const_hex::decode(action.hash.hex()).unwrap_or_default())
}

impl Tombstones {
    pub fn new(store: Arc<Store>) -> Self {
        Self { store }
    }

    /// Marks these actions, and returns once the marks are durable.
    pub async fn add(&self, actions: &[Purged]) -> Result<(), log::Error> {
        let mark = |(instance, hash): &Purged| Change { key: purge_key(instance, hash), value: Some(log::encode(&())) };
        for batch in actions.chunks(BATCH_SIZE) {
            self.store.change(batch.iter().map(mark).collect()).outcome().await?;
        }
        Ok(())
    }

    /// Whether this action's result was purged. A read error counts as purged, so that a bad result never comes back.
    pub async fn contains(&self, action: &ActionKey) -> bool {
        let log = self.store.log.clone();
        let key = purge_key_of(action);
        let found = blocking(move || log.get::<()>(Table::State, &key)).await;
        !matches!(found, Ok(None))
    }

    /// Takes away the marks of these actions, without waiting for the log.
    pub fn remove(&self, actions: &[ActionKey]) {
        let removal = |action| Change { key: purge_key_of(action), value: None };
        self.store.change(actions.iter().map(removal).collect());
    }
}

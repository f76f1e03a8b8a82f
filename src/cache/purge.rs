//! Who wrote a result, and removing results.

use super::results::StoredResult;
use super::{ActionKey, Cache, Error, Hash, Instance};
use crate::base::background::blocking;
use crate::proto::buildyard::Origin;
use crate::proto::reapi::ActionResult;
use crate::storage::blobs::{Key, Kind};
use bytes::Bytes;
use prost::Message;
use std::sync::Arc;

/// An action whose result was purged.
pub struct PurgedAction {
    pub instance: String,
    /// The bytes of the action's hash, as the wire has it.
    pub hash: Vec<u8>,
}

/// A stored result, and who wrote it.
pub struct InspectedResult {
    pub result: ActionResult,
    pub origin: Origin,
}

/// The actions whose results had these names in the store.
fn purged_actions(names: &[Vec<u8>]) -> Vec<PurgedAction> {
    let mut actions = Vec::with_capacity(names.len());
    for name in names {
        let instance = String::from_utf8_lossy(ActionKey::instance_in(name)).into_owned();
        let hash = Hash::wire_bytes_in_key(name).to_vec();
        actions.push(PurgedAction { instance, hash });
    }
    actions
}

impl Cache {
    /// A result as it is stored, whether or not its outputs are. It counts as no lookup.
    pub async fn inspect(&self, action: &ActionKey) -> Result<InspectedResult, Error> {
        let stored = self.stored_result(action).await?;
        let result = ActionResult::decode(stored.result).unwrap_or_default();
        let origin = stored.origin.unwrap_or_default();
        Ok(InspectedResult { result, origin })
    }

    /// The bytes of a stored ActionResult, whether or not its outputs are stored. It counts as no lookup.
    pub(super) async fn encoded_result(&self, action: &ActionKey) -> Result<Bytes, Error> {
        Ok(self.stored_result(action).await?.result)
    }

    /// Removes the results of these actions, and returns the actions that had one. They stay gone through a power cut.
    pub(super) async fn purge_actions(self: &Arc<Self>, actions: Vec<ActionKey>) -> Result<Vec<PurgedAction>, Error> {
        let mut names = Vec::new();
        for action in actions {
            match self.stored_result(&action).await {
                Ok(_) => names.push(action.name()),
                Err(error) if error.is_absent() => {}
                Err(error) => return Err(error),
            }
        }
        let cache = self.clone();
        blocking(move || {
            let keys: Vec<_> = names.iter().map(|name| Key { kind: Kind::ActionResult, name }).collect();
            cache.blobs.remove_durably(&keys)?;
            Ok(purged_actions(&names))
        })
        .await
    }

    /// Reads every result, removes those whose origin is bad, and returns their actions. `None` stands for all
    /// instances.
    pub(super) async fn purge_where(
        self: &Arc<Self>,
        instance: Option<Instance>,
        is_bad: impl Fn(&Origin) -> bool + Send + 'static,
    ) -> Result<Vec<PurgedAction>, Error> {
        let is_selected = move |name: &[u8], record: Bytes| {
            if let Some(instance) = &instance
                && ActionKey::instance_in(name) != instance.as_str().as_bytes()
            {
                return false;
            }
            let origin = StoredResult::decode(record).ok().and_then(|stored| stored.origin);
            origin.is_some_and(|origin| is_bad(&origin))
        };
        let cache = self.clone();
        blocking(move || {
            let names = cache.blobs.remove_where(Kind::ActionResult, is_selected)?;
            Ok(purged_actions(&names))
        })
        .await
    }
}

//! Who wrote a result, and removing results from the local tier.

use super::results::StoredResult;
use super::{ActionKey, Cache, Error, Hash, Instance};
use crate::base::background::blocking;
use crate::proto::buildyard::Origin;
use crate::proto::reapi::ActionResult;
use crate::storage::blobs::{Key, Kind};
use bytes::Bytes;
use prost::Message;
use std::sync::Arc;
use tokio::task::coop::consume_budget;

/// An action whose result was purged. It names no digest function, as tools and our own lists do not.
#[derive(PartialEq, Eq, Hash)]
pub struct PurgedAction {
    pub instance: String,
    /// The bytes of the action's hash, as the wire has it.
    pub hash: Vec<u8>,
}

impl PurgedAction {
    pub(super) fn of(action: &ActionKey) -> Self {
        Self { instance: action.instance.as_str().into(), hash: action.hash.wire_bytes().to_vec() }
    }

    /// The keys that this action's result may be stored under, one for each digest function that its hash fits.
    pub(super) fn keys(&self) -> Vec<ActionKey> {
        let Ok(instance) = Instance::parse(&self.instance) else { return Vec::new() };
        Hash::readings(&self.hash).map(|hash| ActionKey { instance: instance.clone(), hash, size: None }).collect()
    }
}

/// A stored result, and who wrote it.
pub struct InspectedResult {
    pub result: ActionResult,
    pub origin: Origin,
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

    /// Who wrote an action's result. `None` if there is no result.
    pub(super) async fn origin_of(&self, action: &ActionKey) -> Result<Option<Origin>, Error> {
        // A purge asks this of very many actions in a row, and must let other calls run between them.
        consume_budget().await;
        match self.stored_result(action).await {
            Ok(stored) => Ok(Some(stored.origin.unwrap_or_default())),
            Err(error) if error.is_absent() => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Removes the results of these actions, and returns the actions that had one. They stay gone through a power cut.
    pub(super) async fn remove_results(self: &Arc<Self>, actions: &[ActionKey]) -> Result<Vec<PurgedAction>, Error> {
        let mut names = Vec::new();
        let mut removed = Vec::new();
        for action in actions {
            if self.origin_of(action).await?.is_some() {
                names.push(action.name());
                removed.push(PurgedAction::of(action));
            }
        }
        let cache = self.clone();
        blocking(move || {
            let keys: Vec<_> = names.iter().map(|name| Key { kind: Kind::ActionResult, name }).collect();
            cache.blobs.remove_durably(&keys)
        })
        .await?;
        Ok(removed)
    }

    /// Reads every result, and returns the actions of those whose origin is bad. `None` stands for all instances.
    pub(super) async fn find_by_origin(
        self: &Arc<Self>,
        instance: Option<Instance>,
        is_bad: impl Fn(&Origin) -> bool + Send + 'static,
    ) -> Result<Vec<ActionKey>, Error> {
        let is_selected = move |record: Bytes| {
            let origin = StoredResult::decode(record).ok().and_then(|stored| stored.origin);
            origin.is_some_and(|origin| is_bad(&origin))
        };
        let cache = self.clone();
        blocking(move || {
            let names = cache.blobs.find_where(Kind::ActionResult, is_selected)?;
            let actions = names.iter().filter_map(|name| ActionKey::from_name(name));
            Ok(actions.filter(|action| instance.as_ref().is_none_or(|only| *only == action.instance)).collect())
        })
        .await
    }
}

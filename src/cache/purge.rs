//! Who wrote a result, and removing results.

use super::results::StoredResult;
use super::{ActionKey, Cache, Error, Instance};
use crate::base::background::blocking;
use crate::blobs::{Key, Kind};
use crate::proto::buildyard::Origin;
use prost::Message;
use std::sync::Arc;

impl Cache {
    pub async fn origin(&self, action: &ActionKey) -> Result<Origin, Error> {
        Ok(self.stored_result(action).await?.origin.unwrap_or_default())
    }

    /// Returns how many of them had a result. They stay gone through a power cut.
    pub async fn purge_actions(self: &Arc<Self>, actions: Vec<ActionKey>) -> Result<u64, Error> {
        let mut names = Vec::new();
        for action in actions {
            match self.stored_result(&action).await {
                Err(error) if error.is_absent() => {}
                outcome => names.push(outcome.map(|_| action.name())?),
            }
        }
        let cache = self.clone();
        let purge = move || {
            let keys: Vec<_> = names.iter().map(|name| Key { kind: Kind::ActionResult, name }).collect();
            cache.blobs.remove_durably(&keys).map(|()| keys.len() as u64)
        };
        Ok(blocking(purge).await?)
    }

    /// Reads every result, and returns how many it removed. `None` stands for all instances.
    pub async fn purge_where(
        self: &Arc<Self>,
        instance: Option<Instance>,
        is_bad: impl Fn(&Origin) -> bool + Send + 'static,
    ) -> Result<u64, Error> {
        let cache = self.clone();
        let purge = move || {
            cache.blobs.remove_where(Kind::ActionResult, |name, content| {
                let origin = StoredResult::decode(content).ok().and_then(|stored| stored.origin);
                instance.as_ref().is_none_or(|instance| ActionKey::instance_in(name) == instance.as_str().as_bytes())
                    && origin.is_some_and(|origin| is_bad(&origin))
            })
        };
        Ok(blocking(purge).await?)
    }
}

//! Who wrote a result, and removing results.

use super::results::StoredResult;
use super::{ActionKey, Cache, DigestFunction, Error, Hash, Instance};
use crate::base::background::blocking;
use crate::proto::buildyard::Origin;
use crate::proto::reapi::ActionResult;
use crate::storage::blobs::{Key, Kind};
use prost::Message;
use std::cell::RefCell;
use std::sync::Arc;

/// The instance and the hash of an action whose result is gone.
pub type Purged = (String, Vec<u8>);

fn purged(name: &[u8]) -> Purged {
    let hash = &name[..Hash::key_length(name).min(name.len())];
    let is_native = hash.first().is_some_and(|function| function > &(DigestFunction::GitSha1 as u8));
    // As on the wire.
    let hash = hash.get(usize::from(!is_native)..).unwrap_or_default();
    (String::from_utf8_lossy(ActionKey::instance_in(name)).into(), hash.into())
}

impl Cache {
    /// A result as it is stored, whether or not its outputs are. It counts as no lookup.
    pub async fn inspect(&self, action: &ActionKey) -> Result<(ActionResult, Origin), Error> {
        let stored = self.stored_result(action).await?;
        Ok((ActionResult::decode(stored.result).unwrap_or_default(), stored.origin.unwrap_or_default()))
    }

    /// The same as it was received.
    pub async fn encoded_result(&self, action: &ActionKey) -> Result<bytes::Bytes, Error> {
        Ok(self.stored_result(action).await?.result)
    }

    /// Returns those that had a result. They stay gone through a power cut.
    pub async fn purge_actions(self: &Arc<Self>, actions: Vec<ActionKey>) -> Result<Vec<Purged>, Error> {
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
            cache.blobs.remove_durably(&keys).map(|()| names.iter().map(|name| purged(name)).collect())
        };
        Ok(blocking(purge).await?)
    }

    /// Reads every result, and returns those that it removed. `None` stands for all instances.
    pub async fn purge_where(
        self: &Arc<Self>,
        instance: Option<Instance>,
        is_bad: impl Fn(&Origin) -> bool + Send + 'static,
    ) -> Result<Vec<Purged>, Error> {
        let cache = self.clone();
        let purge = move || {
            let removed = RefCell::new(Vec::new());
            let outcome = cache.blobs.remove_where(Kind::ActionResult, |name, content| {
                let origin = StoredResult::decode(content).ok().and_then(|stored| stored.origin);
                let goes = instance.as_ref().is_none_or(|it| ActionKey::instance_in(name) == it.as_str().as_bytes())
                    && origin.is_some_and(|origin| is_bad(&origin));
                removed.borrow_mut().extend(goes.then(|| purged(name)));
                goes
            });
            outcome.map(|_| removed.into_inner())
        };
        Ok(blocking(purge).await?)
    }
}

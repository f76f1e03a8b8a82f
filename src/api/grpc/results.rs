//! Our own Results service: who stored a result, and the removal of bad ones.

use super::call::Call;
use crate::api::Api;
use crate::cache::{ActionKey, Digest, Error, Instance};
use crate::proto::buildyard::{GetOriginRequest, Origin, PurgeRequest, Purged, purge_request::Selector};
use std::sync::Arc;
use tonic::Status;

/// The keys that an action's digest may stand for. There can be several, since tools show it without its function.
fn action_keys(instance: &Instance, action: &str) -> Result<Vec<ActionKey>, Error> {
    let key = |Digest { hash, size }| ActionKey { instance: instance.clone(), hash, size: Some(size) };
    Ok(Digest::readings(action)?.into_iter().map(key).collect())
}

pub async fn get_origin(api: Arc<Api>, _: Call, request: GetOriginRequest) -> Result<Origin, Status> {
    let instance = Instance::parse(&request.instance_name)?;
    for action in action_keys(&instance, &request.action)? {
        match api.cache.local().inspect(&action).await {
            Ok(stored) => return Ok(stored.origin),
            Err(error) if error.is_absent() => {}
            Err(error) => return Err(error.into()),
        }
    }
    Err(Error::NotFound(format!("the result of action {}", request.action)).into())
}

pub async fn purge(api: Arc<Api>, _: Call, request: PurgeRequest) -> Result<Purged, Status> {
    let instance = request.instance_name.as_deref().map(Instance::parse).transpose()?;
    let purged = match request.selector.clone() {
        Some(Selector::Action(action)) => {
            let actions = action_keys(&instance.unwrap_or_default(), &action)?;
            api.cache.purge_actions(actions).await?
        }
        Some(Selector::InvocationId(id)) if !id.is_empty() => {
            api.cache.purge_where(instance, move |origin| origin.invocation_id == id).await?
        }
        Some(Selector::Writer(name)) if !name.is_empty() => {
            api.cache.purge_where(instance, move |origin| origin.writer == name || origin.user == name).await?
        }
        _ => return Err(Status::invalid_argument("give an action, an invocation or a writer")),
    };
    let results = purged.len() as u64;
    api.why.note_purge(purged).await;
    tracing::info!(results, selector = ?request.selector, "purged");
    Ok(Purged { results })
}

//! Our own Results service.

use super::framing::{self, Call, Reply};
use crate::api::Api;
use crate::cache::{ActionKey, Digest, Error, Instance};
use crate::proto::buildyard::{GetOriginRequest, PurgeRequest, Purged, purge_request::Selector};
use std::sync::Arc;
use tonic::Status;

fn action_keys(instance: Instance, action: &str) -> Result<Vec<ActionKey>, Error> {
    let key = |Digest { hash, size }| ActionKey { instance: instance.clone(), hash, size: Some(size) };
    Ok(Digest::readings(action)?.into_iter().map(key).collect())
}

pub async fn get_origin(api: Arc<Api>, mut call: Call) -> Reply {
    let request: GetOriginRequest = call.only_message().await?;
    for action in action_keys(Instance::parse(&request.instance_name)?, &request.action)? {
        match api.cache.local().inspect(&action).await {
            Err(error) if error.is_absent() => {}
            origin => return framing::reply(&origin?.1),
        }
    }
    Err(Error::NotFound(format!("the result of action {}", request.action)).into())
}

pub async fn purge(api: Arc<Api>, mut call: Call) -> Reply {
    let PurgeRequest { instance_name, selector } = call.only_message().await?;
    let (cache, instance) = (&api.cache, instance_name.as_deref().map(Instance::parse).transpose()?);
    let purged = match selector.clone() {
        Some(Selector::Action(action)) => {
            cache.purge_actions(action_keys(instance.unwrap_or_default(), &action)?).await?
        }
        Some(Selector::InvocationId(id)) if !id.is_empty() => {
            cache.purge_where(instance, move |origin| origin.invocation_id == id).await?
        }
        Some(Selector::Writer(name)) if !name.is_empty() => {
            cache.purge_where(instance, move |origin| origin.writer == name || origin.user == name).await?
        }
        _ => return Err(Status::invalid_argument("give an action, an invocation or a writer")),
    };
    let results = purged.len() as u64;
    api.why.note_purge(purged).await;
    tracing::info!(results, ?selector, "purged");
    framing::reply(&Purged { results })
}

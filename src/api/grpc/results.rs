//! Our own Results service.

use super::framing::{self, Call, Reply};
use crate::api::Api;
use crate::cache::{ActionKey, Digest, Error, Instance};
use crate::proto::buildyard::{GetOriginRequest, PurgeRequest, Purged, purge_request::Selector};
use std::sync::Arc;
use tonic::Status;

fn action_key(instance: Instance, action: &str) -> Result<ActionKey, Error> {
    let Digest { hash, size } = action.parse()?;
    Ok(ActionKey { instance, hash, size: Some(size) })
}

pub async fn get_origin(api: Arc<Api>, mut call: Call) -> Reply {
    let request: GetOriginRequest = call.only_message().await?;
    framing::reply(&api.cache.origin(&action_key(Instance::parse(&request.instance_name)?, &request.action)?).await?)
}

pub async fn purge(api: Arc<Api>, mut call: Call) -> Reply {
    let PurgeRequest { instance_name, selector } = call.only_message().await?;
    let (cache, instance) = (&api.cache, instance_name.as_deref().map(Instance::parse).transpose()?);
    let results = match selector.clone() {
        Some(Selector::Action(action)) => {
            cache.purge_action(&action_key(instance.unwrap_or_default(), &action)?).await?.into()
        }
        Some(Selector::InvocationId(id)) if !id.is_empty() => {
            cache.purge_where(instance, move |origin| origin.invocation_id == id).await?
        }
        Some(Selector::Writer(name)) if !name.is_empty() => {
            cache.purge_where(instance, move |origin| origin.writer == name || origin.user == name).await?
        }
        _ => return Err(Status::invalid_argument("give an action, an invocation or a writer")),
    };
    tracing::info!(results, ?selector, "purged");
    framing::reply(&Purged { results })
}

//! Our own Results service: who stored a result, and the removal of bad ones.

use super::call::Call;
use crate::api::Api;
use crate::base::background::to_the_end;
use crate::cache::{ActionKey, Digest, Error, Instance, PurgeOutcome};
use crate::insight::Author;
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

/// Purges results. It goes on if the caller leaves, since half a purge would leave bad results in use unnoticed.
pub async fn purge(api: Arc<Api>, _: Call, request: PurgeRequest) -> Result<Purged, Status> {
    to_the_end(run_purge(api, request)).await
}

async fn run_purge(api: Arc<Api>, request: PurgeRequest) -> Result<Purged, Status> {
    let instance = request.instance_name.as_deref().map(Instance::parse).transpose()?;
    let outcome = match request.selector.clone() {
        Some(Selector::Action(action)) => {
            let actions = action_keys(&instance.unwrap_or_default(), &action)?;
            api.cache.purge_actions(&actions).await?
        }
        Some(Selector::InvocationId(id)) if !id.is_empty() => {
            let author = Author::Invocation(id.clone());
            purge_by_author(&api, instance, author, move |origin| origin.invocation_id == id).await?
        }
        Some(Selector::Writer(name)) if !name.is_empty() => {
            let author = Author::User(name.clone());
            purge_by_author(&api, instance, author, move |origin| origin.writer == name || origin.user == name).await?
        }
        _ => return Err(Status::invalid_argument("give an action, an invocation or a writer")),
    };
    let purged = Purged { results: outcome.removed.len() as u64, blocked: outcome.blocked.len() as u64 };
    tracing::info!(results = purged.results, blocked = purged.blocked, selector = ?request.selector, "purged");
    api.why.note_purge(outcome.removed.into_iter().chain(outcome.blocked).collect()).await;
    Ok(purged)
}

/// Purges the local results whose origin is bad, and those of `author` that only an upstream may still have.
async fn purge_by_author(
    api: &Api,
    instance: Option<Instance>,
    author: Author,
    is_bad: impl Fn(&Origin) -> bool + Send + 'static,
) -> Result<PurgeOutcome, Status> {
    let mut once_written = Vec::new();
    let mut history_error = None;
    if api.cache.sends_results_upstream() {
        match api.insight.written_by(author, instance.as_ref()).await {
            Ok(actions) => once_written = actions,
            Err(error) => history_error = Some(error),
        }
    }
    // The results that are here go even if the history cannot be read.
    let outcome = api.cache.purge_where(instance, is_bad, once_written).await?;
    match history_error {
        None => Ok(outcome),
        Some(error) => Err(Status::unavailable(format!(
            "the results here are purged, but those that only the upstream has cannot be looked up: {error}"
        ))),
    }
}

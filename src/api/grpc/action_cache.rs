//! The ActionCache service. Results pass through as the bytes that were stored, with fields that we do not know.

use super::call::Call;
use super::framing::Framed;
use crate::api::Api;
use crate::cache::{self, ActionKey, Digest, DigestFunction, Inline, Instance};
use crate::history::Outcome;
use crate::proto::raw::UpdateActionResultRequest;
use crate::proto::reapi::{self, ActionResult, GetActionResultRequest};
use std::sync::Arc;
use tonic::Status;

/// The field `execution_metadata` of an ActionResult, encoded and empty. Buck2 fails on a result without that field.
/// Protobuf merges this one with the real one, where there is one.
const EMPTY_EXECUTION_METADATA: &[u8] = &[9 << 3 | 2, 0];

fn action_key(instance: &str, function: i32, digest: Option<&reapi::Digest>) -> Result<ActionKey, cache::Error> {
    let function = DigestFunction::from_wire(function)?;
    let Digest { hash, size } = Digest::required(function, digest, "action_digest")?;
    Ok(ActionKey { instance: Instance::parse(instance)?, hash, size: Some(size) })
}

pub async fn get(api: Arc<Api>, call: Call, request: GetActionResultRequest) -> Result<Framed<ActionResult>, Status> {
    let action = action_key(&request.instance_name, request.digest_function, request.action_digest.as_ref())?;
    let inline =
        Inline { stdout: request.inline_stdout, stderr: request.inline_stderr, files: request.inline_output_files };
    let found = api.cache.get_result(&action, &inline).await;
    if let Some(recorder) = call.recorder(&api, action.instance.as_str())
        && let Some(digest) = &request.action_digest
    {
        match &found {
            Ok(hit) => recorder.lookup(digest, Outcome::Hit, hit.metadata.as_ref()),
            Err(_) => recorder.lookup(digest, Outcome::Miss, None),
        }
    }
    let hit = found?;
    let start = if call.is_from("buck2") { EMPTY_EXECUTION_METADATA } else { &[] };
    Ok(Framed::pre_encoded(start, hit.encoded))
}

/// Stores a result. Its Action need not be in the cache: what moon stores under that digest is not even one.
pub async fn update(
    api: Arc<Api>,
    call: Call,
    request: UpdateActionResultRequest,
) -> Result<Framed<ActionResult>, Status> {
    let action = action_key(&request.instance_name, request.digest_function, request.action_digest.as_ref())?;
    let result = request.action_result.ok_or_else(|| Status::invalid_argument("action_result is not set"))?;
    let metadata = call.metadata();
    let recorder = metadata.as_ref().and_then(|metadata| api.history.recorder(action.instance.as_str(), metadata));
    let origin = api.history.origin(&call.caller.name, metadata.as_ref(), recorder.as_ref());
    let stored = api.cache.put_result(&action, result, origin).await?;
    if let Some(recorder) = recorder
        && let Some(digest) = &request.action_digest
    {
        recorder.lookup(digest, Outcome::Stored, None);
    }
    Ok(Framed::pre_encoded(&[], stored))
}

use super::framing::{Call, Framed, Reply};
use crate::api::Api;
use crate::cache::{self, ActionKey, Digest, DigestFunction, Inline, Instance};
use crate::history::Outcome;
use crate::proto::{raw, reapi};
use std::sync::Arc;
use tonic::Status;

/// Buck2 fails on a result without this field. Protobuf merges it with the real one, where there is one.
const EMPTY_EXECUTION_METADATA: &[u8] = &[9 << 3 | 2, 0];

fn action_key(instance: &str, function: i32, digest: Option<&reapi::Digest>) -> Result<ActionKey, cache::Error> {
    let Digest { hash, size } = Digest::required(DigestFunction::from_wire(function)?, digest, "action_digest")?;
    Ok(ActionKey { instance: Instance::parse(instance)?, hash, size: Some(size) })
}

pub async fn get(api: Arc<Api>, mut call: Call) -> Reply {
    let request: reapi::GetActionResultRequest = call.only_message().await?;
    let action = action_key(&request.instance_name, request.digest_function, request.action_digest.as_ref())?;
    let inline =
        Inline { stdout: request.inline_stdout, stderr: request.inline_stderr, files: request.inline_output_files };
    let found = api.cache.get_result(&action, &inline).await;
    if let (Some(recorder), Some(digest)) = (call.recorder(&api, action.instance.as_str()), &request.action_digest) {
        match &found {
            Ok(hit) => recorder.lookup(digest, Outcome::Hit, hit.metadata.as_ref()),
            Err(_) => recorder.lookup(digest, Outcome::Miss, None),
        }
    }
    Framed::encoded(if call.is_from("buck2") { EMPTY_EXECUTION_METADATA } else { &[] }, found?.encoded).reply()
}

/// The Action need not be in the cache: what moon stores under that digest is not even one.
pub async fn update(api: Arc<Api>, mut call: Call) -> Reply {
    let request: raw::UpdateActionResultRequest = call.only_message().await?;
    let action = action_key(&request.instance_name, request.digest_function, request.action_digest.as_ref())?;
    let result = request.action_result.ok_or_else(|| Status::invalid_argument("action_result is not set"))?;
    let metadata = call.metadata();
    let recorder = metadata.as_ref().and_then(|metadata| api.history.recorder(action.instance.as_str(), metadata));
    let origin = api.history.origin(&call.caller.name, metadata.as_ref(), recorder.as_ref());
    let stored = api.cache.put_result(&action, result, origin).await?;
    if let (Some(recorder), Some(digest)) = (recorder, &request.action_digest) {
        recorder.lookup(digest, Outcome::Stored, None);
    }
    Framed::encoded(&[], stored).reply()
}

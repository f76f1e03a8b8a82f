//! The Execution service, the calls of Operations that reach executions in flight, and the Bots service for workers.

use super::call::Call;
use super::framing::ResponseStream;
use crate::access::Caller;
use crate::api::Api;
use crate::cache::{Digest, DigestFunction, Inline, Instance};
use crate::execution::{Request, Updates};
use crate::proto::bots::{BotSession, CreateBotSessionRequest, UpdateBotSessionRequest};
use crate::proto::longrunning::{CancelOperationRequest, GetOperationRequest, Operation};
use crate::proto::reapi::{ExecuteRequest, WaitExecutionRequest};
use futures_util::{StreamExt, stream};
use std::sync::Arc;
use std::time::Duration;
use tonic::Status;

/// The most time that is kept back from a worker's own timeout, so that the reply still reaches it.
const MAX_REPLY_MARGIN: Duration = Duration::from_secs(1);

pub async fn execute(
    api: Arc<Api>,
    call: Call,
    request: ExecuteRequest,
) -> Result<impl ResponseStream<Operation>, Status> {
    let function = DigestFunction::from_wire(request.digest_function)?;
    let request = Request {
        instance: Instance::parse(&request.instance_name)?,
        action: Digest::required(function, request.action_digest.as_ref(), "action_digest")?,
        skip_cache_lookup: request.skip_cache_lookup,
        priority: request.execution_policy.unwrap_or_default().priority,
        inline: Inline {
            stdout: request.inline_stdout,
            stderr: request.inline_stderr,
            files: request.inline_output_files,
        },
        caller: call.caller.name.clone(),
        metadata: call.metadata().unwrap_or_default(),
    };
    let updates = api.executions.execute(request).await?;
    Ok(stream_updates(updates, call.caller))
}

/// Follows an execution that is in flight, or sends the outcome of one that is in the history.
pub async fn wait(
    api: Arc<Api>,
    call: Call,
    request: WaitExecutionRequest,
) -> Result<impl ResponseStream<Operation>, Status> {
    let metadata = call.metadata().unwrap_or_default();
    if let Some(updates) = api.executions.follow(&request.name, &metadata) {
        return Ok(stream_updates(updates, call.caller).left_stream());
    }
    let completed = api.history.operation(request.name).await?;
    Ok(stream::iter([Ok(completed)]).right_stream())
}

/// The states of an execution, for as long as the caller's token is not revoked.
fn stream_updates(updates: Updates, caller: Arc<Caller>) -> impl ResponseStream<Operation> {
    stream::try_unfold((updates, caller), async |(mut updates, caller)| {
        let operation = updates.next().await?;
        caller.require_unrevoked()?;
        let Some(operation) = operation else { return Ok(None) };
        Ok(Some((operation, (updates, caller))))
    })
}

pub async fn get_operation(api: Arc<Api>, call: Call, request: GetOperationRequest) -> Result<Operation, Status> {
    // The history is asked second, since an execution enters it before it stops being in flight.
    let operation = match api.executions.operation(&request.name) {
        Some(operation) => operation,
        None => api.history.operation(request.name).await?,
    };
    // An operation's name is its instance name and two more segments.
    let instance = operation.name.rsplitn(3, '/').nth(2).unwrap_or_default();
    call.record_invocation(&api, instance);
    Ok(operation)
}

pub async fn cancel_operation(api: Arc<Api>, call: Call, request: CancelOperationRequest) -> Result<(), Status> {
    // A build tool cancels for its own invocation. A person who cancels with our command means it for everyone.
    let invocation =
        if call.is_from("buildyard") { None } else { Some(call.metadata().unwrap_or_default().tool_invocation_id) };
    let was_in_flight = api.executions.cancel(&request.name, invocation.as_ref()).await;
    if !was_in_flight {
        // Cancelling a completed operation does nothing, but an unknown one is an error.
        api.history.operation(request.name).await?;
    }
    Ok(())
}

pub async fn create_bot_session(
    api: Arc<Api>,
    _: Call,
    request: CreateBotSessionRequest,
) -> Result<BotSession, Status> {
    let instance = Instance::parse(&request.parent)?;
    Ok(api.executions.create_session(instance, request.bot_session.unwrap_or_default())?)
}

pub async fn update_bot_session(
    api: Arc<Api>,
    call: Call,
    request: UpdateBotSessionRequest,
) -> Result<BotSession, Status> {
    let max_wait = call.timeout().map(|timeout| timeout - MAX_REPLY_MARGIN.min(timeout / 2));
    let sent = request.bot_session.unwrap_or_default();
    let session = api.executions.update_session(&request.name, sent, max_wait).await?;
    call.caller.require_unrevoked()?;
    Ok(session)
}

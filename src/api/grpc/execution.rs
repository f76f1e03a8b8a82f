//! Execution, the Operations calls that reach executions in flight, and Bots.

use super::framing::{self, Call, Framed, Reply};
use crate::access::Caller;
use crate::api::Api;
use crate::cache::{Digest, DigestFunction, Inline, Instance};
use crate::execution::{Request, Updates};
use crate::proto::bots::{CreateBotSessionRequest, UpdateBotSessionRequest};
use crate::proto::longrunning::{CancelOperationRequest, GetOperationRequest};
use crate::proto::reapi::{ExecuteRequest, WaitExecutionRequest};
use futures_util::stream;
use std::sync::Arc;
use std::time::Duration;

fn reply_updates(updates: Updates, caller: Arc<Caller>) -> Reply {
    framing::reply_stream(stream::try_unfold((updates, caller), async |(mut updates, caller)| {
        let operation = updates.next().await?;
        caller.require_unrevoked()?;
        Ok(operation.map(|operation| (Framed::message(&operation), (updates, caller))))
    }))
}

pub async fn execute(api: Arc<Api>, mut call: Call) -> Reply {
    let request: ExecuteRequest = call.only_message().await?;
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
    reply_updates(api.executions.execute(request).await?, call.caller)
}

pub async fn wait(api: Arc<Api>, mut call: Call) -> Reply {
    let WaitExecutionRequest { name } = call.only_message().await?;
    match api.executions.follow(&name, &call.metadata().unwrap_or_default()) {
        Some(updates) => reply_updates(updates, call.caller),
        None => framing::reply(&api.history.operation(name).await?),
    }
}

pub async fn get_operation(api: Arc<Api>, mut call: Call) -> Reply {
    let GetOperationRequest { name } = call.only_message().await?;
    // In this order, since an execution enters the history before it stops being in flight.
    let operation = match api.executions.operation(&name) {
        Some(operation) => operation,
        None => api.history.operation(name).await?,
    };
    call.recorder(&api, operation.name.rsplitn(3, '/').nth(2).unwrap_or_default());
    framing::reply(&operation)
}

pub async fn cancel_operation(api: Arc<Api>, mut call: Call) -> Reply {
    let CancelOperationRequest { name } = call.only_message().await?;
    // A person who cancels means it for everyone.
    let invocation = (!call.is_from("buildyard")).then(|| call.metadata().unwrap_or_default().tool_invocation_id);
    if !api.executions.cancel(&name, invocation.as_ref()).await {
        api.history.operation(name).await?;
    }
    framing::reply(&())
}

pub async fn create_bot_session(api: Arc<Api>, mut call: Call) -> Reply {
    let CreateBotSessionRequest { parent, bot_session } = call.only_message().await?;
    framing::reply(&api.executions.create_session(Instance::parse(&parent)?, bot_session.unwrap_or_default())?)
}

pub async fn update_bot_session(api: Arc<Api>, mut call: Call) -> Reply {
    let UpdateBotSessionRequest { name, bot_session } = call.only_message().await?;
    // The reply must still reach the worker.
    let patience = call.timeout().map(|time| time - (time / 2).min(Duration::from_secs(1)));
    let session = api.executions.update_session(&name, bot_session.unwrap_or_default(), patience).await?;
    call.caller.require_unrevoked()?;
    framing::reply(&session)
}

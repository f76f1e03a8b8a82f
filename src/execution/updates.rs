//! The states of an execution as a client gets them: Operation messages, one now and one for each change.

use super::error::Error;
use super::scheduler::{Execution, ExecutionState, Subscription};
use super::service::Executions;
use crate::cache::Inline;
use crate::proto::longrunning::{Operation, operation};
use crate::proto::reapi::{self, execution_stage::Value as WireStage};
use crate::proto::{self, rpc};
use prost::Message;
use std::sync::Arc;
use std::time::Duration;
use tonic::Code;

/// An unchanged state is sent again this often, because clients and proxies give up on a stream that stays silent.
const KEEPALIVE_PERIOD: Duration = Duration::from_secs(10);

/// The states of one execution, for one stream.
pub struct Updates {
    executions: Arc<Executions>,
    subscription: Subscription,
    /// The outputs whose contents the client wants in the result.
    inline: Inline,
    is_over: bool,
}

pub fn cancelled_status() -> rpc::Status {
    proto::status(Code::Cancelled, "the execution was cancelled")
}

impl Updates {
    pub(super) fn new(executions: Arc<Executions>, mut subscription: Subscription, inline: Inline) -> Self {
        // The first call of `next` must not wait.
        subscription.state.mark_changed();
        Self { executions, subscription, inline, is_over: false }
    }

    /// Returns the present state at once, then each change, and `None` after the last.
    pub async fn next(&mut self) -> Result<Option<Operation>, Error> {
        if self.is_over {
            return Ok(None);
        }
        let mut state = self.next_state().await?;
        let execution = &self.subscription.execution;
        if let ExecutionState::Done(response) = &mut state {
            self.is_over = true;
            if self.inline.is_asked()
                && let Some(result) = &mut Arc::make_mut(response).result
            {
                // The wish for contents is only a hint.
                let _ =
                    self.executions.cache.local().inline(execution.action.hash.function(), result, &self.inline).await;
            }
        }
        Ok(Some(to_operation(execution, &state)))
    }

    async fn next_state(&mut self) -> Result<ExecutionState, Error> {
        let Subscription { state, requester, .. } = &mut self.subscription;
        let withdrawn = requester.as_ref().map(|requester| requester.withdrawn.clone()).unwrap_or_default();
        tokio::select! {
            biased;
            _ = tokio::time::timeout(KEEPALIVE_PERIOD, state.changed()) => Ok(state.borrow_and_update().clone()),
            () = withdrawn.cancelled() => {
                let response = reapi::ExecuteResponse { status: Some(cancelled_status()), ..Default::default() };
                Ok(ExecutionState::Done(response.into()))
            }
            () = self.executions.tasks.stopping().cancelled() => Err(Error::Stopping),
        }
    }
}

/// The Operation that tells a client of this state.
pub fn to_operation(execution: &Execution, state: &ExecutionState) -> Operation {
    let mut partial = reapi::ExecutedActionMetadata {
        queued_timestamp: proto::timestamp(execution.order.queued),
        auxiliary_metadata: vec![proto::any(proto::REQUEST_METADATA, execution.order.metadata.to_vec())],
        ..Default::default()
    };
    let mut encoded_response = None;
    let stage = match state {
        ExecutionState::Queued => WireStage::Queued,
        ExecutionState::Executing(start) => {
            partial.worker = start.worker.clone();
            partial.worker_start_timestamp = proto::timestamp(start.time);
            WireStage::Executing
        }
        ExecutionState::Done(response) => {
            if let Some(complete) = response.result.as_ref().and_then(|result| result.execution_metadata.as_ref()) {
                partial = complete.clone();
            }
            encoded_response = Some(proto::any(proto::EXECUTE_RESPONSE, response.encode_to_vec()));
            WireStage::Completed
        }
    };
    let metadata = reapi::ExecuteOperationMetadata {
        stage: stage as i32,
        action_digest: Some(execution.action.to_wire()),
        partial_execution_metadata: Some(partial),
        digest_function: execution.action.hash.function().to_wire(),
    };
    Operation {
        name: execution.operation_name(),
        metadata: Some(proto::any(proto::OPERATION_METADATA, metadata.encode_to_vec())),
        done: encoded_response.is_some(),
        result: encoded_response.map(operation::Result::Response),
    }
}

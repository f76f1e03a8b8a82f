//! What happens to a finished execution: its metadata is completed and priced, and it enters the cache and the history.

use super::error::Error;
use super::scheduler::{AttemptStart, Execution};
use super::service::Executions;
use super::{journal, prices};
use crate::cache;
use crate::history::Listing;
use crate::proto::buildbarn_cas::HistoricalExecuteResponse;
use crate::proto::completedactionlogger::CompletedAction;
use crate::proto::{self, reapi};
use prost::Message;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

/// How an execution came to its response.
#[derive(Clone, Copy, PartialEq)]
pub enum Answered {
    /// It never entered the queue: it was a cache hit, or its inputs were missing.
    AtOnce,
    /// It went through the queue, so the history already lists it under its invocations.
    AfterQueueing,
}

/// Where the result of a queued execution comes from.
#[derive(Clone, Copy)]
enum ResultSource {
    Run,
    /// The upstream executor has answered from its own cache, where a result that was purged here lives on.
    ExecutorCache,
}

impl Executions {
    /// Stores the response of an execution that was queued, and returns it as clients get it. `start` is that of the
    /// attempt that was running, if any.
    pub(super) async fn conclude(
        &self,
        execution: &Execution,
        start: Option<AttemptStart>,
        mut response: reapi::ExecuteResponse,
    ) -> reapi::ExecuteResponse {
        let source = if response.cached_result { ResultSource::ExecutorCache } else { ResultSource::Run };
        let status = response.status.get_or_insert_default();
        if let Some(result) = &mut response.result {
            let metadata = result.execution_metadata.get_or_insert_default();
            self.complete_metadata(execution, start, metadata);
            self.add_cost(metadata);
            let has_succeeded = status.code == 0 && result.exit_code == 0;
            if has_succeeded
                && execution.order.is_cacheable
                && let Err(error) = self.cache_result(execution, result, source).await
            {
                *status = error.to_status();
            }
        }
        self.record(execution, &response, Answered::AfterQueueing).await;
        journal::erase(&self.store, execution.id);
        response
    }

    /// Puts a result in the cache, and replaces it with its stored form, which no longer carries contents. Fails only if the
    /// result itself is wrong.
    async fn cache_result(
        &self,
        execution: &Execution,
        result: &mut reapi::ActionResult,
        source: ResultSource,
    ) -> Result<(), Error> {
        let origin = self.history.origin(&execution.order.caller, Some(&execution.metadata), None);
        let action = execution.key();
        let encoded = result.encode_to_vec().into();
        let outcome = match source {
            ResultSource::Run => self.cache.put_result(&action, encoded, origin).await.map(Some),
            ResultSource::ExecutorCache => self.cache.put_unless_purged(&action, encoded, origin).await,
        };
        match outcome {
            Ok(stored) => {
                if let Some(Ok(stored)) = stored.map(Message::decode) {
                    *result = stored;
                }
            }
            Err(cache::Error::Invalid(why)) => {
                return Err(Error::Failed(format!("the worker's result is wrong: {why}")));
            }
            Err(error) => tracing::warn!(%error, execution = %execution.id, "cannot cache a result"),
        }
        Ok(())
    }

    /// Puts an execution in the history. A failure is only logged, so that the client gets its answer even if the log has
    /// no room.
    pub(super) async fn record(&self, execution: &Execution, response: &reapi::ExecuteResponse, answered: Answered) {
        let action = CompletedAction {
            historical_execute_response: Some(HistoricalExecuteResponse {
                action_digest: Some(execution.action.to_wire()),
                execute_response: Some(response.clone()),
            }),
            uuid: execution.id.to_string(),
            instance_name: execution.instance().as_str().into(),
            digest_function: execution.action.hash.function().to_wire(),
        };
        let listing = if answered == Answered::AfterQueueing { Listing::Listed } else { Listing::New };
        let receipt = self.history.log_own(&action, &execution.metadata, listing).await;
        if let Err(error) = receipt.durable().await {
            tracing::warn!(%error, execution = %execution.id, "cannot log an execution");
        }
        self.completed.fetch_add(1, Relaxed);
    }

    /// Adds what only the daemon knows, and what the worker has left out.
    fn complete_metadata(
        &self,
        execution: &Execution,
        start: Option<AttemptStart>,
        metadata: &mut reapi::ExecutedActionMetadata,
    ) {
        let now = self.clock.now();
        let start = start.unwrap_or(AttemptStart { worker: String::new(), time: now });
        metadata.queued_timestamp = proto::timestamp(execution.order.queued);
        if metadata.worker.is_empty() {
            metadata.worker = start.worker;
        }
        // Both times must come from one clock.
        if metadata.worker_start_timestamp.is_none() || metadata.worker_completed_timestamp.is_none() {
            metadata.worker_start_timestamp = proto::timestamp(start.time);
            metadata.worker_completed_timestamp = proto::timestamp(now);
        }
        let auxiliary = &mut metadata.auxiliary_metadata;
        auxiliary.retain(|any| proto::type_name(&any.type_url) != proto::REQUEST_METADATA);
        auxiliary.insert(0, proto::any(proto::REQUEST_METADATA, execution.order.metadata.to_vec()));
    }

    fn add_cost(&self, metadata: &mut reapi::ExecutedActionMetadata) {
        let seconds = time_on_worker(metadata).unwrap_or_default().as_secs_f64();
        let auxiliary = &mut metadata.auxiliary_metadata;
        // A worker that knows its own price keeps it.
        let has_cost = auxiliary.iter().any(|any| proto::type_name(&any.type_url) == proto::MONETARY_USAGE);
        let prices = self.prices.lock();
        if !prices.is_empty() && !has_cost {
            auxiliary.push(proto::any(proto::MONETARY_USAGE, prices::cost_of(&prices, seconds).encode_to_vec()));
        }
    }
}

fn time_on_worker(metadata: &reapi::ExecutedActionMetadata) -> Option<Duration> {
    let start = SystemTime::try_from(metadata.worker_start_timestamp?).ok()?;
    let end = SystemTime::try_from(metadata.worker_completed_timestamp?).ok()?;
    end.duration_since(start).ok()
}

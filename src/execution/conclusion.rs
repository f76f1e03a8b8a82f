//! What happens to a finished execution: its metadata is completed and priced, and it enters the cache and the history.

use super::job::{Execution, Started};
use super::{Error, Executions, journal};
use crate::cache;
use crate::proto::resourceusage::{MonetaryResourceUsage, monetary_resource_usage::Expense};
use crate::proto::{self, reapi};
use prost::Message;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

#[derive(Clone)]
pub struct Price {
    pub currency: String,
    pub per_second: f64,
}

/// By category.
pub type Prices = BTreeMap<String, Price>;

impl Executions {
    /// For an execution that was queued.
    pub(super) async fn conclude(
        &self,
        execution: &Execution,
        started: Option<Started>,
        mut response: reapi::ExecuteResponse,
    ) -> reapi::ExecuteResponse {
        let status = response.status.get_or_insert_default();
        if let Some(result) = &mut response.result {
            self.complete_metadata(execution, started, result.execution_metadata.get_or_insert_default());
            if status.code == 0 && result.exit_code == 0 && execution.order.is_cacheable {
                let origin = self.history.origin(&execution.order.caller, Some(&execution.metadata), None);
                match self.cache.put_result(&execution.key(), result.encode_to_vec().into(), origin).await {
                    // It no longer carries contents.
                    Ok(stored) => {
                        *result = Message::decode(stored).unwrap_or_else(|_| result.clone());
                    }
                    Err(cache::Error::Invalid(why)) => {
                        *status = Error::Failed(format!("the worker's result is wrong: {why}")).to_status()
                    }
                    Err(error) => tracing::warn!(%error, execution = %execution.id, "cannot cache a result"),
                }
            }
        }
        self.record(execution, &response, true).await;
        journal::erase(&self.store, execution.id);
        response
    }

    /// The client gets its answer even if the log has no room.
    pub(super) async fn record(&self, execution: &Execution, response: &reapi::ExecuteResponse, is_listed: bool) {
        let Execution { id, action, metadata, .. } = execution;
        let action = proto::completedactionlogger::CompletedAction {
            historical_execute_response: Some(proto::buildbarn_cas::HistoricalExecuteResponse {
                action_digest: Some(action.to_wire()),
                execute_response: Some(response.clone()),
            }),
            uuid: id.to_string(),
            instance_name: execution.instance().as_str().into(),
            digest_function: action.hash.function().to_wire(),
        };
        if let Err(error) = self.history.log_own(&action, metadata, is_listed).await.durable().await {
            tracing::warn!(%error, execution = %id, "cannot log an execution");
        }
        self.completed.fetch_add(1, Relaxed);
    }

    fn complete_metadata(
        &self,
        execution: &Execution,
        started: Option<Started>,
        metadata: &mut reapi::ExecutedActionMetadata,
    ) {
        let now = self.clock.now();
        let Started { worker, time } = started.unwrap_or(Started { worker: String::new(), time: now });
        metadata.queued_timestamp = proto::timestamp(execution.order.queued);
        if metadata.worker.is_empty() {
            metadata.worker = worker;
        }
        // Both must come from one clock.
        if metadata.worker_start_timestamp.is_none() || metadata.worker_completed_timestamp.is_none() {
            (metadata.worker_start_timestamp, metadata.worker_completed_timestamp) =
                (proto::timestamp(time), proto::timestamp(now));
        }
        let times = [metadata.worker_start_timestamp, metadata.worker_completed_timestamp];
        let [start, end] = times.map(|time| SystemTime::try_from(time?).ok());
        let seconds =
            end.zip(start).and_then(|(end, start)| end.duration_since(start).ok()).unwrap_or_default().as_secs_f64();

        let auxiliary = &mut metadata.auxiliary_metadata;
        auxiliary.retain(|any| proto::type_name(&any.type_url) != proto::REQUEST_METADATA);
        auxiliary.insert(0, proto::any(proto::REQUEST_METADATA, execution.order.metadata.to_vec()));
        let prices = self.prices.lock();
        // A worker that knows its own price keeps it.
        if !prices.is_empty() && !auxiliary.iter().any(|any| proto::type_name(&any.type_url) == proto::MONETARY_USAGE) {
            let expense =
                |price: &Price| Expense { currency: price.currency.clone(), cost: price.per_second * seconds };
            let expenses = prices.iter().map(|(category, price)| (category.clone(), expense(price))).collect();
            auxiliary.push(proto::any(proto::MONETARY_USAGE, MonetaryResourceUsage { expenses }.encode_to_vec()));
        }
    }
}

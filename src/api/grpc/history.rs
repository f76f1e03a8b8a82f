//! ListOperations, Buildbarn's log of completed actions, and our own History service.

use super::call::Call;
use super::framing::{RawMessage, Requests, ResponseStream};
use crate::api::Api;
use crate::base::background::detach;
use crate::base::memory::tie;
use crate::base::size::MIB;
use crate::history::{InFlightStage, ListPage, LookupBatch, Receipt};
use crate::proto::buildyard::{
    Costs, ExplainMissesRequest, GetCostsRequest, ListLookupsRequest, Lookups, Misses, QueryRequest, QueryResult,
};
use crate::proto::completedactionlogger::CompletedAction;
use crate::proto::longrunning::{ListOperationsRequest, ListOperationsResponse};
use futures_util::{StreamExt, TryStreamExt, stream};
use std::sync::Arc;
use tokio::sync::mpsc;
use tonic::Status;

/// A larger record of a completed action is skipped, but still acknowledged.
const MAX_RECORD_SIZE: u64 = 64 * MIB;
/// The most records of one stream that may be waiting for their acknowledgement.
const MAX_UNACKNOWLEDGED_RECORDS: usize = 1024;
const LOOKUPS_PER_MESSAGE: usize = 2000;
/// The most misses that one call explains. They are read at once, and sent in parts.
const MAX_MISSES: u64 = 200_000;
const MISSES_PER_MESSAGE: usize = 100;

pub async fn list_operations(
    api: Arc<Api>,
    call: Call,
    request: ListOperationsRequest,
) -> Result<ListOperationsResponse, Status> {
    let executions = api.executions.clone();
    let in_flight = Box::new(move |instance: &str, stage| match stage {
        InFlightStage::Queued => executions.queued(instance),
        InFlightStage::Running => executions.running(instance),
    });
    let ListPage { instance, response } = api.history.list(request, in_flight).await?;
    call.record_invocation(&api, &instance);
    Ok(response)
}

/// Acknowledges each record once it is durable. Buildbarn sends on without waiting, takes each reply for its oldest
/// record, and keeps the stream open for ever.
pub async fn log_completed_actions(
    api: Arc<Api>,
    _: Call,
    requests: Requests<CompletedAction>,
) -> Result<impl ResponseStream<()>, Status> {
    let (sender, mut receipts) = mpsc::channel(MAX_UNACKNOWLEDGED_RECORDS);
    let mut requests = requests.long_lived();
    detach(async move {
        if let Err(status) = super::until_shutdown(&api, log_records(&api, &mut requests, &sender)).await {
            // The client may have gone.
            let _ = sender.send(Err(status)).await;
        }
    });
    let receipts = stream::poll_fn(move |context| receipts.poll_recv(context));
    Ok(receipts.then(async |receipt| {
        receipt?.durable().await?;
        Ok(())
    }))
}

/// Hands each record to the history and passes its receipt on, until the client ends the stream or leaves.
async fn log_records(
    api: &Api,
    requests: &mut Requests<CompletedAction>,
    receipts: &mpsc::Sender<Result<Receipt, Status>>,
) -> Result<(), Status> {
    while let Some(message) = requests.next_raw(MAX_RECORD_SIZE).await? {
        let record = match message {
            RawMessage::Whole { data, memory } => Some(tie(data, memory)),
            RawMessage::Oversized { .. } => None,
        };
        let receipt = api.history.log_completed(record).await;
        if receipts.send(Ok(receipt)).await.is_err() {
            break;
        }
    }
    Ok(())
}

pub async fn get_costs(api: Arc<Api>, _: Call, request: GetCostsRequest) -> Result<Costs, Status> {
    Ok(Costs { rows: api.history.costs(request).await? })
}

pub async fn query(api: Arc<Api>, call: Call, request: QueryRequest) -> Result<QueryResult, Status> {
    Ok(api.insight.run_query(&call.caller, request).await?)
}

/// Reads an invocation's lookups from the history one batch at a time, and sends each batch in several messages.
pub async fn list_lookups(
    api: Arc<Api>,
    _: Call,
    request: ListLookupsRequest,
) -> Result<impl ResponseStream<Lookups>, Status> {
    let batches = stream::try_unfold((api, request, 0), async |(api, request, position)| {
        let batch = api.history.lookups(&request.instance_name, &request.invocation_id, position).await?;
        let Some(LookupBatch { lookups, next_record }) = batch else { return Ok::<_, Status>(None) };
        let messages = stream::iter(lookups).chunks(LOOKUPS_PER_MESSAGE).map(|lookups| Ok(Lookups { lookups }));
        Ok(Some((messages, (api, request, next_record))))
    });
    Ok(batches.try_flatten())
}

pub async fn explain_misses(
    api: Arc<Api>,
    _: Call,
    request: ExplainMissesRequest,
) -> Result<impl ResponseStream<Misses>, Status> {
    let misses = api.why.misses(&request.invocation_id, &request.target, 0..MAX_MISSES).await?;
    Ok(stream::iter(misses).chunks(MISSES_PER_MESSAGE).map(|misses| Ok(Misses { misses })))
}

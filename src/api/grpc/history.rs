//! Operations, the completed action log, and our own History service.

use super::framing::{self, Call, Framed, Reply};
use crate::api::Api;
use crate::base::memory::tie;
use crate::base::size::MIB;
use crate::history::Receipt;
use crate::insight::sql::{SqlSources, run_query};
use crate::proto::buildyard::{Costs, ExplainMissesRequest, GetCostsRequest, ListLookupsRequest, Lookups, Misses};
use crate::proto::longrunning::ListOperationsRequest;
use futures_util::{StreamExt, TryStreamExt, stream};
use std::sync::Arc;
use tokio::sync::mpsc;
use tonic::Status;

/// A larger record is passed over, but still acknowledged.
const LARGEST_RECORD: u64 = 64 * MIB;
/// Records of one stream that may be waiting for their acknowledgement.
const UNACKNOWLEDGED: usize = 1024;
const LOOKUPS_PER_MESSAGE: usize = 2000;
/// They are read at once, and sent in parts.
const MOST_MISSES: u64 = 200_000;
const MISSES_PER_MESSAGE: usize = 100;

pub async fn list_operations(api: Arc<Api>, mut call: Call) -> Reply {
    let request: ListOperationsRequest = call.only_message().await?;
    let executions = api.executions.clone();
    let in_flight = Box::new(move |instance: &str, running| executions.in_flight(instance, running));
    let (instance, page) = api.history.list(request, in_flight).await?;
    call.recorder(&api, &instance);
    framing::reply(&page)
}

/// Buildbarn sends on without waiting, takes each reply for its oldest record, and keeps the stream open for ever.
pub async fn log_completed_actions(api: Arc<Api>, mut call: Call) -> Reply {
    let (waiting, mut receipts) = mpsc::channel::<Result<Receipt, Status>>(UNACKNOWLEDGED);
    call.may_idle();
    tokio::spawn(async move {
        let take_all = async {
            while let Some(message) = call.next_encoded(LARGEST_RECORD).await? {
                let message = message.ok().map(|(message, memory)| tie(message, memory));
                if waiting.send(Ok(api.history.log_completed(message).await)).await.is_err() {
                    break;
                }
            }
            Ok(())
        };
        let outcome = api.stopping.run_until_cancelled(take_all).await;
        if let Err(status) = outcome.unwrap_or_else(|| Err(Status::unavailable("the daemon is stopping"))) {
            // The client may have gone.
            let _ = waiting.send(Err(status)).await;
        }
    });
    framing::reply_stream(stream::poll_fn(move |context| receipts.poll_recv(context)).then(async |receipt| {
        receipt?.durable().await?;
        Ok(Framed::message(&()))
    }))
}

pub async fn get_costs(api: Arc<Api>, mut call: Call) -> Reply {
    let request: GetCostsRequest = call.only_message().await?;
    framing::reply(&Costs { rows: api.history.costs(request).await? })
}

pub async fn query(api: Arc<Api>, mut call: Call) -> Reply {
    let request = call.only_message().await?;
    let sources = SqlSources { history: &api.history, partitions: &api.partitions, queue: &api.queue };
    framing::reply(&run_query(sources, &call.caller, request).await?)
}

pub async fn list_lookups(api: Arc<Api>, mut call: Call) -> Reply {
    let request: ListLookupsRequest = call.only_message().await?;
    let batches = stream::try_unfold((api, request, 0), async |(api, request, from)| {
        let Some((lookups, next)) = api.history.lookups(&request.instance_name, &request.invocation_id, from).await?
        else {
            return Ok::<_, Status>(None);
        };
        let messages =
            lookups.chunks(LOOKUPS_PER_MESSAGE).map(|part| Ok(Framed::message(&Lookups { lookups: part.into() })));
        Ok(Some((stream::iter(messages.collect::<Vec<_>>()), (api, request, next))))
    });
    framing::reply_stream(batches.try_flatten())
}

pub async fn explain_misses(api: Arc<Api>, mut call: Call) -> Reply {
    let ExplainMissesRequest { invocation_id, target } = call.only_message().await?;
    let misses = api.why.misses(&invocation_id, &target, 0..MOST_MISSES).await?;
    framing::reply_stream(
        stream::iter(misses).chunks(MISSES_PER_MESSAGE).map(|misses| Ok(Framed::message(&Misses { misses }))),
    )
}

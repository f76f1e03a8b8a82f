//! Our own Queue service. The queue itself checks each request against its bucket's ACL.

use super::call::Call;
use super::framing::ResponseStream;
use crate::access::Caller;
use crate::api::{Api, Waiter};
use crate::proto::buildyard::{
    Acknowledged, Bucket, BucketRequest, Build, BuildRequest, BuildResult, BuildResults, Builds, CancelBatchRequest,
    CancelRequest, CompleteRequest, DeleteManyBuildsRequest, HeartbeatBatchRequest, HeartbeatRequest, LeaseRequest,
    PauseRequest, PeekRequest, PutBatchRequest, PutRequest, ResetRequest, RetryRequest, SearchRequest, StartRequest,
    TakeRequest,
};
use crate::queue::{Error, check_batch, check_cancel_batch, run_batch};
use futures_util::{StreamExt, stream};
use std::sync::Arc;
use tonic::Status;

pub async fn put(api: Arc<Api>, call: Call, request: PutRequest) -> Result<Build, Status> {
    Ok(api.queue.put(&call.caller, request).await?)
}

pub async fn get(api: Arc<Api>, call: Call, request: BuildRequest) -> Result<Build, Status> {
    Ok(api.queue.get(&call.caller, request).await?)
}

pub async fn search(api: Arc<Api>, call: Call, request: SearchRequest) -> Result<Builds, Status> {
    Ok(api.queue.search(&call.caller, request).await?)
}

pub async fn cancel(api: Arc<Api>, call: Call, request: CancelRequest) -> Result<Build, Status> {
    Ok(api.queue.cancel(&call.caller, request).await?)
}

pub async fn peek(api: Arc<Api>, call: Call, request: PeekRequest) -> Result<Builds, Status> {
    Ok(api.queue.peek(&call.caller, request).await?)
}

pub async fn lease(api: Arc<Api>, call: Call, request: LeaseRequest) -> Result<Build, Status> {
    Ok(api.queue.lease(&call.caller, request).await?)
}

pub async fn start(api: Arc<Api>, call: Call, request: StartRequest) -> Result<Build, Status> {
    Ok(api.queue.start(&call.caller, request).await?)
}

pub async fn heartbeat(api: Arc<Api>, call: Call, request: HeartbeatRequest) -> Result<Build, Status> {
    Ok(api.queue.heartbeat(&call.caller, request).await?)
}

pub async fn succeed(api: Arc<Api>, call: Call, request: CompleteRequest) -> Result<Build, Status> {
    Ok(api.queue.succeed(&call.caller, request).await?)
}

pub async fn fail(api: Arc<Api>, call: Call, request: CompleteRequest) -> Result<Build, Status> {
    Ok(api.queue.fail(&call.caller, request).await?)
}

pub async fn retry(api: Arc<Api>, call: Call, request: RetryRequest) -> Result<Build, Status> {
    Ok(api.queue.retry(&call.caller, request).await?)
}

pub async fn reset(api: Arc<Api>, call: Call, request: ResetRequest) -> Result<Build, Status> {
    Ok(api.queue.reset(&call.caller, request).await?)
}

pub async fn pause(api: Arc<Api>, call: Call, request: PauseRequest) -> Result<Acknowledged, Status> {
    Ok(api.queue.pause(&call.caller, request).await?)
}

pub async fn get_bucket(api: Arc<Api>, call: Call, request: BucketRequest) -> Result<Bucket, Status> {
    Ok(api.queue.get_bucket(&call.caller, request).await?)
}

pub async fn delete_many_builds(
    api: Arc<Api>,
    call: Call,
    request: DeleteManyBuildsRequest,
) -> Result<Acknowledged, Status> {
    Ok(api.queue.delete_many_builds(&call.caller, request).await?)
}

pub async fn take(api: Arc<Api>, call: Call, request: TakeRequest) -> Result<Build, Status> {
    let _waiting = call.waiters.add();
    Ok(api.queue.take(&call.caller, request).await?)
}

pub async fn put_batch(api: Arc<Api>, call: Call, request: PutBatchRequest) -> Result<BuildResults, Status> {
    check_batch(request.builds.len())?;
    let puts = request.builds.into_iter().map(|put| api.queue.put(&call.caller, put));
    Ok(batch_results(puts.collect()).await)
}

pub async fn cancel_batch(api: Arc<Api>, call: Call, request: CancelBatchRequest) -> Result<BuildResults, Status> {
    check_cancel_batch(request.build_ids.len(), &request.result_details_json)?;
    let mut cancellations = Vec::new();
    for id in request.build_ids {
        let cancel = CancelRequest { id, result_details_json: request.result_details_json.clone() };
        cancellations.push(api.queue.cancel(&call.caller, cancel));
    }
    Ok(batch_results(cancellations).await)
}

pub async fn heartbeat_batch(
    api: Arc<Api>,
    call: Call,
    request: HeartbeatBatchRequest,
) -> Result<BuildResults, Status> {
    check_batch(request.heartbeats.len())?;
    let heartbeats = request.heartbeats.into_iter().map(|heartbeat| api.queue.heartbeat(&call.caller, heartbeat));
    Ok(batch_results(heartbeats.collect()).await)
}

/// Runs the items of a batch, each of which succeeds or fails on its own.
async fn batch_results(items: Vec<impl Future<Output = Result<Build, Error>>>) -> BuildResults {
    let to_result = |outcome: Result<Build, Error>| match outcome {
        Ok(build) => BuildResult { build: Some(build), error: None },
        Err(error) => BuildResult { build: None, error: Some(error.to_item()) },
    };
    let outcomes = run_batch(items).await;
    BuildResults { results: outcomes.into_iter().map(to_result).collect() }
}

/// The state of a Watch call.
struct Watcher {
    api: Arc<Api>,
    caller: Arc<Caller>,
    last_sent: Build,
    _waiting: Waiter,
}

/// Sends a build as it is, and again after each change, until it has a result.
pub async fn watch(api: Arc<Api>, call: Call, request: BuildRequest) -> Result<impl ResponseStream<Build>, Status> {
    let first = api.queue.get(&call.caller, request).await?;
    let watcher = Watcher { api, caller: call.caller, last_sent: first.clone(), _waiting: call.waiters.add() };
    let changes = stream::try_unfold(watcher, async |mut watcher| {
        if !watcher.last_sent.result.is_empty() {
            return Ok(None);
        }
        let build = watcher.api.queue.next_change(&watcher.caller, &watcher.last_sent).await?;
        watcher.last_sent = build.clone();
        Ok(Some((build, watcher)))
    });
    Ok(stream::iter([Ok(first)]).chain(changes))
}

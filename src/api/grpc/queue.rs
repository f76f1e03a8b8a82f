//! Our own Queue service.

use super::framing::{self, Call, Framed, Reply};
use crate::api::Api;
use crate::proto::buildyard::{
    Build, BuildResult, BuildResults, CancelBatchRequest, CancelRequest, HeartbeatBatchRequest, PutBatchRequest,
};
use crate::queue::{Error, check_batch, check_cancel_batch, run_batch};

use futures_util::stream;
use std::sync::Arc;

async fn message<M: prost::Message + Default>(api: &Api, call: &mut Call) -> Result<M, tonic::Status> {
    if !api.queue.buckets.has_any_role(&call.caller) {
        call.allow_only_small_messages();
    }
    call.only_message().await
}

macro_rules! unary {
    ($($method:ident)*) => {$(
        pub async fn $method(api: Arc<Api>, mut call: Call) -> Reply {
            let request = message(&api, &mut call).await?;
            framing::reply(&api.queue.$method(&call.caller, request).await?)
        }
    )*};
}

unary!(put get search cancel peek lease start heartbeat succeed fail retry reset pause get_bucket delete_many_builds);

pub async fn take(api: Arc<Api>, mut call: Call) -> Reply {
    let (request, _open) = (message(&api, &mut call).await?, call.waiters.add());
    framing::reply(&api.queue.take(&call.caller, request).await?)
}

async fn batch(items: Vec<impl Future<Output = Result<Build, Error>>>) -> Reply {
    let result = |outcome: Result<Build, Error>| BuildResult {
        error: outcome.as_ref().err().map(Error::to_item),
        build: outcome.ok(),
    };
    framing::reply(&BuildResults { results: run_batch(items).await.into_iter().map(result).collect() })
}

pub async fn put_batch(api: Arc<Api>, mut call: Call) -> Reply {
    let PutBatchRequest { builds } = message(&api, &mut call).await?;
    check_batch(builds.len())?;
    batch(builds.into_iter().map(|request| api.queue.put(&call.caller, request)).collect()).await
}

pub async fn cancel_batch(api: Arc<Api>, mut call: Call) -> Reply {
    let CancelBatchRequest { build_ids, result_details_json } = message(&api, &mut call).await?;
    check_cancel_batch(build_ids.len(), &result_details_json)?;
    let cancel =
        |id| api.queue.cancel(&call.caller, CancelRequest { id, result_details_json: result_details_json.clone() });
    batch(build_ids.into_iter().map(cancel).collect()).await
}

pub async fn heartbeat_batch(api: Arc<Api>, mut call: Call) -> Reply {
    let HeartbeatBatchRequest { heartbeats } = message(&api, &mut call).await?;
    check_batch(heartbeats.len())?;
    batch(heartbeats.into_iter().map(|request| api.queue.heartbeat(&call.caller, request)).collect()).await
}

pub async fn watch(api: Arc<Api>, mut call: Call) -> Reply {
    let request = message(&api, &mut call).await?;
    let first = api.queue.get(&call.caller, request).await?;
    let state = (api, call.caller, call.waiters.add());
    framing::reply_stream(stream::try_unfold((state, first, true), async |(state, last, is_first)| {
        if !is_first && !last.result.is_empty() {
            return Ok(None);
        }
        let build = if is_first { last } else { state.0.queue.next_change(&state.1, &last).await? };
        Ok(Some((Framed::message(&build), (state, build, false))))
    }))
}

//! Our own Queue service.

use super::framing::{self, Call, Framed, Reply};
use crate::api::Api;
use crate::proto::buildyard::{
    Build, BuildResult, BuildResults, CancelBatchRequest, CancelRequest, HeartbeatBatchRequest, PutBatchRequest,
};
use crate::queue::{Error, check_batch, check_cancel_batch};
use futures_util::future::join_all;
use futures_util::stream;
use std::sync::Arc;

macro_rules! unary {
    ($($method:ident)*) => {$(
        pub async fn $method(api: Arc<Api>, mut call: Call) -> Reply {
            let request = call.only_message().await?;
            framing::reply(&api.queue.$method(&call.caller, request).await?)
        }
    )*};
}

unary!(put get search cancel peek lease take start heartbeat succeed fail retry reset pause get_bucket delete_many_builds);

async fn batch(items: Vec<impl Future<Output = Result<Build, Error>>>) -> Reply {
    let result = |outcome: Result<Build, Error>| BuildResult {
        error: outcome.as_ref().err().map(Error::to_item),
        build: outcome.ok(),
    };
    framing::reply(&BuildResults { results: join_all(items).await.into_iter().map(result).collect() })
}

pub async fn put_batch(api: Arc<Api>, mut call: Call) -> Reply {
    let PutBatchRequest { builds } = call.only_message().await?;
    check_batch(builds.len())?;
    batch(builds.into_iter().map(|request| api.queue.put(&call.caller, request)).collect()).await
}

pub async fn cancel_batch(api: Arc<Api>, mut call: Call) -> Reply {
    let CancelBatchRequest { build_ids, result_details_json } = call.only_message().await?;
    check_cancel_batch(build_ids.len(), &result_details_json)?;
    let cancel =
        |id| api.queue.cancel(&call.caller, CancelRequest { id, result_details_json: result_details_json.clone() });
    batch(build_ids.into_iter().map(cancel).collect()).await
}

pub async fn heartbeat_batch(api: Arc<Api>, mut call: Call) -> Reply {
    let HeartbeatBatchRequest { heartbeats } = call.only_message().await?;
    check_batch(heartbeats.len())?;
    batch(heartbeats.into_iter().map(|request| api.queue.heartbeat(&call.caller, request)).collect()).await
}

pub async fn watch(api: Arc<Api>, mut call: Call) -> Reply {
    let request = call.only_message().await?;
    let first = api.queue.get(&call.caller, request).await?;
    framing::reply_stream(stream::try_unfold((api, call.caller, first, true), async |(api, caller, last, is_first)| {
        if !is_first && !last.result.is_empty() {
            return Ok(None);
        }
        let build = if is_first { last } else { api.queue.next_change(&caller, &last).await? };
        Ok(Some((Framed::message(&build), (api, caller, build, false))))
    }))
}

//! Our own BuildEventLog service.

use super::framing::{self, Call, Framed, Reply};
use crate::api::Api;
use crate::partitions::log::{Claimant, Query, Selection};
use crate::partitions::{self, Error, Graph};
use crate::proto::buildyard::{
    Acknowledgement, AppendEventsRequest, BuildRequestQuery, CatalogQuery, ClaimRequest, Claims, EventQuery,
    FollowEventsRequest, ListClaimsRequest, LoggedEvents,
};
use futures_util::stream;
use std::sync::Arc;
use std::time::Duration;
use tonic::Status;

pub async fn append(api: Arc<Api>, mut call: Call) -> Reply {
    let AppendEventsRequest { graph, events, claimant } = call.only_recursive_message().await?;
    api.partitions.append(&Graph::parse(&graph)?, events, claimant.map(TryInto::try_into).transpose()?).await?;
    framing::reply(&Acknowledgement {})
}

async fn events(api: Arc<Api>, mut call: Call, select: fn(&str) -> Result<Selection, Error>) -> Reply {
    let EventQuery { graph, key, since, until, page_token } = call.only_message().await?;
    let query = Query { selection: select(&key)?, since, until, page_token };
    framing::reply(&api.partitions.events(&Graph::parse(&graph)?, query).await?)
}

pub async fn request_events(api: Arc<Api>, call: Call) -> Reply {
    events(api, call, |key| partitions::uuid("key", key).map(Selection::Request)).await
}

pub async fn partition_events(api: Arc<Api>, call: Call) -> Reply {
    events(api, call, |key| Ok(Selection::Partition(partitions::partition(key)?.into()))).await
}

pub async fn job_run_events(api: Arc<Api>, call: Call) -> Reply {
    events(api, call, |key| partitions::uuid("key", key).map(Selection::JobRun)).await
}

pub async fn events_in_range(api: Arc<Api>, call: Call) -> Reply {
    events(api, call, |_| Ok(Selection::All)).await
}

pub async fn follow(api: Arc<Api>, mut call: Call) -> Reply {
    let FollowEventsRequest { graph, after } = call.only_message().await?;
    let state = (api, Graph::parse(&graph)?, call.caller, call.waiters.add());
    framing::reply_stream(stream::try_unfold((state, after), async |(state, after)| {
        let events = state.0.partitions.events_after(&state.1, after).await?;
        state.2.require_unrevoked()?;
        let last = events.last().map_or(after, |event| event.sequence);
        Ok(Some((Framed::message(&LoggedEvents { events, next_page_token: String::new() }), (state, last))))
    }))
}

pub async fn catalog(api: Arc<Api>, mut call: Call) -> Reply {
    let query: CatalogQuery = call.only_message().await?;
    framing::reply(&api.partitions.catalog(&Graph::parse(&query.graph)?, query).await?)
}

pub async fn request(api: Arc<Api>, mut call: Call) -> Reply {
    let BuildRequestQuery { graph, build_request_id, as_of } = call.only_message().await?;
    let id = partitions::uuid("build_request_id", &build_request_id)?;
    framing::reply(&api.partitions.request(&Graph::parse(&graph)?, id, as_of).await?)
}

async fn claim_request(call: &mut Call) -> Result<(Graph, Claimant, Vec<String>, Duration), Status> {
    let ClaimRequest { graph, claimant, partitions, duration_ms } = call.only_message().await?;
    let time = Duration::from_millis(duration_ms.into());
    Ok((Graph::parse(&graph)?, claimant.unwrap_or_default().try_into()?, partitions, time))
}

pub async fn claim(api: Arc<Api>, mut call: Call) -> Reply {
    let (graph, claimant, partitions, time) = claim_request(&mut call).await?;
    let claims = match partitions.is_empty() {
        true => api.partitions.begin(&graph, claimant, time).await.map(|()| Vec::new())?,
        false => api.partitions.claim(&graph, claimant, partitions).await?,
    };
    framing::reply(&Claims { claims })
}

pub async fn renew(api: Arc<Api>, mut call: Call) -> Reply {
    let (graph, claimant, _, time) = claim_request(&mut call).await?;
    api.partitions.renew(&graph, claimant, time).await?;
    framing::reply(&Acknowledgement {})
}

pub async fn release(api: Arc<Api>, mut call: Call) -> Reply {
    let (graph, claimant, partitions, _) = claim_request(&mut call).await?;
    api.partitions.release(&graph, claimant, partitions).await?;
    framing::reply(&Acknowledgement {})
}

pub async fn claims(api: Arc<Api>, mut call: Call) -> Reply {
    let ListClaimsRequest { graph } = call.only_message().await?;
    framing::reply(&Claims { claims: api.partitions.claims(&Graph::parse(&graph)?) })
}

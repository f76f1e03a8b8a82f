//! Our own BuildEventLog service: the log of data builds, and the claims on their partitions.

use super::call::Call;
use super::framing::ResponseStream;
use crate::access::Caller;
use crate::api::{Api, Waiter};
use crate::partitions::log::{Claimant, Query, Selection};
use crate::partitions::{self, Graph};
use crate::proto::buildyard::{
    Acknowledgement, AppendEventsRequest, BuildRequestQuery, BuildRequestState, Catalog, CatalogQuery, ClaimRequest,
    Claims, EventQuery, FollowEventsRequest, ListClaimsRequest, LoggedEvents,
};
use futures_util::stream;
use std::sync::Arc;
use std::time::Duration;
use tonic::Status;

pub async fn append(api: Arc<Api>, _: Call, request: AppendEventsRequest) -> Result<Acknowledgement, Status> {
    let graph = Graph::parse(&request.graph)?;
    let claimant = request.claimant.map(Claimant::try_from).transpose()?;
    api.partitions.append(&graph, request.events, claimant).await?;
    Ok(Acknowledgement {})
}

pub async fn request_events(api: Arc<Api>, _: Call, request: EventQuery) -> Result<LoggedEvents, Status> {
    let id = partitions::uuid("key", &request.key)?;
    select_events(&api, request, Selection::Request(id)).await
}

pub async fn partition_events(api: Arc<Api>, _: Call, request: EventQuery) -> Result<LoggedEvents, Status> {
    let partition = partitions::partition(&request.key)?.into();
    select_events(&api, request, Selection::Partition(partition)).await
}

pub async fn job_run_events(api: Arc<Api>, _: Call, request: EventQuery) -> Result<LoggedEvents, Status> {
    let id = partitions::uuid("key", &request.key)?;
    select_events(&api, request, Selection::JobRun(id)).await
}

pub async fn events_in_range(api: Arc<Api>, _: Call, request: EventQuery) -> Result<LoggedEvents, Status> {
    select_events(&api, request, Selection::All).await
}

async fn select_events(api: &Api, request: EventQuery, selection: Selection) -> Result<LoggedEvents, Status> {
    let graph = Graph::parse(&request.graph)?;
    let query = Query { selection, since: request.since, until: request.until, page_token: request.page_token };
    Ok(api.partitions.events(&graph, query).await?)
}

/// The state of a FollowEvents call.
struct Follower {
    api: Arc<Api>,
    graph: Graph,
    caller: Arc<Caller>,
    /// The sequence number of the last event that the client has.
    after: u64,
    _waiting: Waiter,
}

impl Follower {
    async fn next_events(&mut self) -> Result<LoggedEvents, Status> {
        let events = self.api.partitions.events_after(&self.graph, self.after).await?;
        self.caller.require_unrevoked()?;
        if let Some(last) = events.last() {
            self.after = last.sequence;
        }
        Ok(LoggedEvents { events, next_page_token: String::new() })
    }
}

pub async fn follow(
    api: Arc<Api>,
    call: Call,
    request: FollowEventsRequest,
) -> Result<impl ResponseStream<LoggedEvents>, Status> {
    let graph = Graph::parse(&request.graph)?;
    let follower = Follower { api, graph, caller: call.caller, after: request.after, _waiting: call.waiters.add() };
    Ok(stream::try_unfold(follower, async |mut follower| {
        let events = follower.next_events().await?;
        Ok(Some((events, follower)))
    }))
}

pub async fn get_catalog(api: Arc<Api>, _: Call, query: CatalogQuery) -> Result<Catalog, Status> {
    let graph = Graph::parse(&query.graph)?;
    Ok(api.partitions.catalog(&graph, query).await?)
}

pub async fn get_build_request(api: Arc<Api>, _: Call, query: BuildRequestQuery) -> Result<BuildRequestState, Status> {
    let id = partitions::uuid("build_request_id", &query.build_request_id)?;
    let graph = Graph::parse(&query.graph)?;
    Ok(api.partitions.request(&graph, id, query.as_of).await?)
}

/// A [`ClaimRequest`] in checked types.
struct CheckedClaim {
    graph: Graph,
    claimant: Claimant,
    partitions: Vec<String>,
    duration: Duration,
}

impl CheckedClaim {
    fn parse(request: ClaimRequest) -> Result<Self, partitions::Error> {
        Ok(Self {
            graph: Graph::parse(&request.graph)?,
            claimant: request.claimant.unwrap_or_default().try_into()?,
            partitions: request.partitions,
            duration: Duration::from_millis(request.duration_ms.into()),
        })
    }
}

/// Claims partitions. A request without any begins the claimant's lease.
pub async fn claim(api: Arc<Api>, _: Call, request: ClaimRequest) -> Result<Claims, Status> {
    let CheckedClaim { graph, claimant, partitions, duration } = CheckedClaim::parse(request)?;
    if partitions.is_empty() {
        api.partitions.begin(&graph, claimant, duration).await?;
        return Ok(Claims { claims: Vec::new() });
    }
    Ok(Claims { claims: api.partitions.claim(&graph, claimant, partitions).await? })
}

pub async fn renew(api: Arc<Api>, _: Call, request: ClaimRequest) -> Result<Acknowledgement, Status> {
    let CheckedClaim { graph, claimant, duration, .. } = CheckedClaim::parse(request)?;
    api.partitions.renew(&graph, claimant, duration).await?;
    Ok(Acknowledgement {})
}

pub async fn release(api: Arc<Api>, _: Call, request: ClaimRequest) -> Result<Acknowledgement, Status> {
    let CheckedClaim { graph, claimant, partitions, .. } = CheckedClaim::parse(request)?;
    api.partitions.release(&graph, claimant, partitions).await?;
    Ok(Acknowledgement {})
}

pub async fn list_claims(api: Arc<Api>, _: Call, request: ListClaimsRequest) -> Result<Claims, Status> {
    let graph = Graph::parse(&request.graph)?;
    Ok(Claims { claims: api.partitions.claims(&graph) })
}

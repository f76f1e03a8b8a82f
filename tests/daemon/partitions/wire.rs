//! A client of `buildyard.v1.BuildEventLog` that shares no code with the daemon. Replies have only the fields in use.

pub use crate::support::databuild::*;
use crate::support::*;
use tonic::Streaming;
use tonic_prost::ProstCodec;

#[derive(Clone, PartialEq, prost::Message)]
pub struct AppendEventsRequest {
    #[prost(string, tag = "1")]
    pub graph: String,
    #[prost(message, repeated, tag = "2")]
    pub events: Vec<BuildEvent>,
    #[prost(message, optional, tag = "3")]
    pub claimant: Option<Claimant>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct EventQuery {
    #[prost(string, tag = "1")]
    pub graph: String,
    #[prost(string, tag = "2")]
    pub key: String,
    #[prost(int64, tag = "3")]
    pub since: i64,
    #[prost(int64, optional, tag = "4")]
    pub until: Option<i64>,
    #[prost(string, tag = "5")]
    pub page_token: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct LoggedEvents {
    #[prost(message, repeated, tag = "1")]
    pub events: Vec<LoggedEvent>,
    #[prost(string, tag = "2")]
    pub next_page_token: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct LoggedEvent {
    #[prost(uint64, tag = "1")]
    pub sequence: u64,
    #[prost(message, optional, tag = "2")]
    pub event: Option<BuildEvent>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct FollowEventsRequest {
    #[prost(string, tag = "1")]
    pub graph: String,
    #[prost(uint64, tag = "2")]
    pub after: u64,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct CatalogQuery {
    #[prost(string, tag = "1")]
    pub graph: String,
    #[prost(string, repeated, tag = "2")]
    pub partitions: Vec<String>,
    #[prost(string, tag = "3")]
    pub prefix: String,
    #[prost(int64, optional, tag = "4")]
    pub as_of: Option<i64>,
    #[prost(string, tag = "5")]
    pub page_token: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Catalog {
    #[prost(message, repeated, tag = "1")]
    pub partitions: Vec<LivePartition>,
    #[prost(string, tag = "2")]
    pub next_page_token: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct LivePartition {
    #[prost(string, tag = "1")]
    pub partition_ref: String,
    #[prost(int64, tag = "2")]
    pub timestamp: i64,
    #[prost(string, tag = "3")]
    pub event_id: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct BuildRequestQuery {
    #[prost(string, tag = "1")]
    pub graph: String,
    #[prost(string, tag = "2")]
    pub build_request_id: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct BuildRequestState {
    #[prost(string, tag = "1")]
    pub build_request_id: String,
    #[prost(string, tag = "2")]
    pub status: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Claimant {
    #[prost(string, tag = "1")]
    pub build_request_id: String,
    #[prost(string, tag = "2")]
    pub key: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct ClaimRequest {
    #[prost(string, tag = "1")]
    pub graph: String,
    #[prost(message, optional, tag = "2")]
    pub claimant: Option<Claimant>,
    #[prost(string, repeated, tag = "3")]
    pub partitions: Vec<String>,
    #[prost(uint32, tag = "4")]
    pub duration_ms: u32,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Claims {
    #[prost(message, repeated, tag = "1")]
    pub claims: Vec<PartitionClaim>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct PartitionClaim {
    #[prost(string, tag = "1")]
    pub partition_ref: String,
    #[prost(string, tag = "2")]
    pub build_request_id: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct QueryRequest {
    #[prost(string, tag = "1")]
    pub sql: String,
    #[prost(string, tag = "2")]
    pub graph: String,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct QueryResult {
    #[prost(string, repeated, tag = "1")]
    pub columns: Vec<String>,
    #[prost(message, repeated, tag = "2")]
    pub rows: Vec<Row>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Row {
    #[prost(message, repeated, tag = "1")]
    pub cells: Vec<Cell>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub struct Cell {
    #[prost(int64, optional, tag = "1")]
    pub integer: Option<i64>,
}

pub struct Service(pub Client);

impl Service {
    pub async fn stream<T: Message + Default + 'static>(
        &self,
        method: &str,
        request: impl Message + 'static,
    ) -> Result<Streaming<T>, Status> {
        let mut grpc = tonic::client::Grpc::new(self.0.channel.clone()).max_decoding_message_size(16 * MIB);
        grpc.ready().await.unwrap();
        let path = format!("/buildyard.v1.BuildEventLog/{method}").parse().unwrap();
        Ok(grpc.server_streaming(self.0.request(request), path, ProstCodec::default()).await?.into_inner())
    }

    pub async fn call<T: Message + Default + 'static>(
        &self,
        method: &str,
        request: impl Message + 'static,
    ) -> Result<T, Status> {
        Ok(within(method, self.stream(method, request).await?.message()).await?.expect("a reply"))
    }

    pub async fn append(&self, events: &[BuildEvent]) -> Result<(), Status> {
        self.call("AppendEvents", AppendEventsRequest { events: events.into(), ..Default::default() }).await
    }

    /// From all pages.
    pub async fn events(&self, method: &str, mut query: EventQuery) -> Vec<BuildEvent> {
        let mut events = Vec::new();
        loop {
            let page: LoggedEvents = self.call(method, query.clone()).await.unwrap();
            events.extend(page.events.into_iter().map(|logged| logged.event.unwrap()));
            if page.next_page_token.is_empty() {
                return events;
            }
            query.page_token = page.next_page_token;
        }
    }

    pub async fn all(&self) -> Vec<BuildEvent> {
        self.events("GetEventsInRange", EventQuery::default()).await
    }
}

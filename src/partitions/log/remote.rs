//! A log that a daemon keeps, as its client.

use super::{BuildEventLog, Claimant, Query, Selection, Sink};
use crate::base::connection::Connection;
use crate::partitions::{Error, Graph};
use crate::proto::buildyard::build_event_log_client::BuildEventLogClient;
use crate::proto::buildyard::{self as wire, Catalog, LoggedEvents, PartitionClaim, QueryResult};
use crate::proto::databuild::BuildEvent;
use std::time::Duration;

pub struct RemoteLog {
    connection: Connection,
    graph: Graph,
}

impl From<Claimant> for wire::Claimant {
    fn from(Claimant { request, key }: Claimant) -> Self {
        Self { build_request_id: request.to_string(), key: key.to_string() }
    }
}

impl RemoteLog {
    pub fn new(connection: Connection, graph: Graph) -> Self {
        Self { connection, graph }
    }

    fn client(&self) -> BuildEventLogClient<Connection> {
        BuildEventLogClient::new(self.connection.clone()).max_decoding_message_size(usize::MAX)
    }

    fn graph(&self) -> String {
        self.graph.as_str().into()
    }

    fn claim_request(&self, claimant: Claimant, partitions: Vec<String>, duration: Duration) -> wire::ClaimRequest {
        let duration_ms = duration.as_millis().try_into().unwrap_or(u32::MAX);
        wire::ClaimRequest { graph: self.graph(), claimant: Some(claimant.into()), partitions, duration_ms }
    }
}

#[tonic::async_trait]
impl BuildEventLog for RemoteLog {
    async fn append_events(&self, events: Vec<BuildEvent>, claimant: Option<Claimant>) -> Result<(), Error> {
        let request = wire::AppendEventsRequest { graph: self.graph(), events, claimant: claimant.map(Into::into) };
        self.client().append_events(request).await?;
        Ok(())
    }

    async fn get_events(&self, Query { selection, since, until, page_token }: Query) -> Result<LoggedEvents, Error> {
        let query = |key: String| wire::EventQuery { graph: self.graph(), key, since, until, page_token };
        let page = match selection {
            Selection::Request(id) => self.client().get_build_request_events(query(id.to_string())).await,
            Selection::Partition(name) => self.client().get_partition_events(query(name)).await,
            Selection::JobRun(id) => self.client().get_job_run_events(query(id.to_string())).await,
            Selection::All => self.client().get_events_in_range(query(String::new())).await,
        };
        Ok(page?.into_inner())
    }

    async fn execute_query(&self, sql: String) -> Result<QueryResult, Error> {
        let request = wire::QueryRequest { sql, graph: self.graph() };
        Ok(self.client().execute_query(request).await?.into_inner())
    }

    async fn follow(&self, after: u64, sink: Sink<'_>) -> Result<(), Error> {
        let request = wire::FollowEventsRequest { graph: self.graph(), after };
        let mut pages = self.client().follow_events(request).await?.into_inner();
        while let Some(page) = pages.message().await? {
            sink(page.events)?;
        }
        Err(tonic::Status::unavailable("the daemon ended the stream").into())
    }

    async fn get_catalog(&self, query: wire::CatalogQuery) -> Result<Catalog, Error> {
        let request = wire::CatalogQuery { graph: self.graph(), ..query };
        Ok(self.client().get_catalog(request).await?.into_inner())
    }

    async fn begin(&self, claimant: Claimant, duration: Duration) -> Result<(), Error> {
        self.client().claim(self.claim_request(claimant, Vec::new(), duration)).await?;
        Ok(())
    }

    async fn renew(&self, claimant: Claimant, duration: Duration) -> Result<(), Error> {
        self.client().renew(self.claim_request(claimant, Vec::new(), duration)).await?;
        Ok(())
    }

    async fn claim(&self, claimant: Claimant, partitions: Vec<String>) -> Result<Vec<PartitionClaim>, Error> {
        let request = self.claim_request(claimant, partitions, Duration::ZERO);
        Ok(self.client().claim(request).await?.into_inner().claims)
    }

    async fn release(&self, claimant: Claimant, partitions: Vec<String>) -> Result<(), Error> {
        self.client().release(self.claim_request(claimant, partitions, Duration::ZERO)).await?;
        Ok(())
    }

    async fn claims(&self) -> Result<Vec<PartitionClaim>, Error> {
        let request = wire::ListClaimsRequest { graph: self.graph() };
        Ok(self.client().list_claims(request).await?.into_inner().claims)
    }
}

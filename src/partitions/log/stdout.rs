//! A log that only prints.

use super::{BuildEventLog, Claimant, Query, Sink};
use crate::partitions::Error;
use crate::proto::buildyard::{Catalog, CatalogQuery, LoggedEvents, PartitionClaim, QueryResult};
use crate::proto::databuild::BuildEvent;
use std::time::Duration;

/// A log that gives each event to a function that prints it. It remembers nothing, and grants every claim.
pub struct PrintedLog(pub fn(&BuildEvent));

fn nothing_to_read() -> Error {
    Error::Invalid("the log `stdout` keeps nothing that could be read".into())
}

#[tonic::async_trait]
impl BuildEventLog for PrintedLog {
    fn remembers(&self) -> bool {
        false
    }

    async fn append_events(&self, events: Vec<BuildEvent>, _: Option<Claimant>) -> Result<(), Error> {
        let Self(print) = self;
        for event in &events {
            print(event);
        }
        Ok(())
    }

    async fn get_events(&self, _: Query) -> Result<LoggedEvents, Error> {
        Ok(LoggedEvents::default())
    }

    async fn execute_query(&self, _: String) -> Result<QueryResult, Error> {
        Err(nothing_to_read())
    }

    async fn follow(&self, _: u64, _: Sink<'_>) -> Result<(), Error> {
        Err(nothing_to_read())
    }

    async fn get_catalog(&self, _: CatalogQuery) -> Result<Catalog, Error> {
        Ok(Catalog::default())
    }

    async fn begin(&self, _: Claimant, _: Duration) -> Result<(), Error> {
        Ok(())
    }

    async fn renew(&self, _: Claimant, _: Duration) -> Result<(), Error> {
        Ok(())
    }

    async fn claim(&self, _: Claimant, _: Vec<String>) -> Result<Vec<PartitionClaim>, Error> {
        Ok(Vec::new())
    }

    async fn release(&self, _: Claimant, _: Vec<String>) -> Result<(), Error> {
        Ok(())
    }

    async fn claims(&self) -> Result<Vec<PartitionClaim>, Error> {
        Ok(Vec::new())
    }
}

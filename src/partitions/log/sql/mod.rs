//! A log in SQLite or PostgreSQL, which needs no daemon.

mod claims;
mod reading;
pub mod writing;

use super::{BuildEventLog, Claimant, Query, Sink};
use crate::base::background::blocking;
use crate::base::text::quote;
use crate::partitions::{Error, Graph};
use crate::proto::buildyard::{Catalog, CatalogQuery, LoggedEvents, PartitionClaim, QueryResult};
use crate::proto::databuild::BuildEvent;
use crate::storage::sql::{self, Database};
use parking_lot::Mutex;
use serde_json::Value;
use std::sync::Arc;
use std::time::Duration;

const FOLLOW_PERIOD: Duration = Duration::from_millis(200);

pub struct SqlLog(Arc<Mutex<Box<dyn Database>>>);

fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().into()
}

impl SqlLog {
    /// Without a graph, it is whichever the database has. Making the tables decides that, so it is for writers.
    pub async fn open(database: Box<dyn Database>, graph: Option<Graph>, may_make: bool) -> Result<Self, Error> {
        let log = Self(Arc::new(Mutex::new(database)));
        log.with(move |database| {
            let owner = match may_make {
                true => writing::prepare(database, graph.clone().unwrap_or_default().as_str())?,
                false => writing::owner(database)?.ok_or_else(|| Error::Invalid("there is no log in it yet".into()))?,
            };
            if let Some(graph) = graph.filter(|graph| graph.as_str() != owner) {
                return Err(Error::Invalid(format!(
                    "it is the log of the graph {}, so {} needs a file, a database or a schema of its own",
                    quote(&owner),
                    quote(graph.as_str())
                )));
            }
            // One who may only read leaves this to others.
            let _ = claims::find_the_dead(database);
            Ok(())
        })
        .await?;
        Ok(log)
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut dyn Database) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let database = self.0.clone();
        blocking(move || work(database.lock().as_mut())).await
    }

    async fn change<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut dyn Database) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.with(|database| {
            claims::find_the_dead(database)?;
            sql::transaction(database, work)
        })
        .await
    }
}

#[tonic::async_trait]
impl BuildEventLog for SqlLog {
    async fn append_events(&self, events: Vec<BuildEvent>, claimant: Option<Claimant>) -> Result<(), Error> {
        self.change(move |database| {
            claimant.map(|claimant| claims::expiry(database, claimant)).transpose()?;
            writing::append(database, events)
        })
        .await
    }

    async fn get_events(&self, query: Query) -> Result<LoggedEvents, Error> {
        self.with(move |database| reading::events(database, &query)).await
    }

    async fn execute_query(&self, sql: String) -> Result<QueryResult, Error> {
        self.with(move |database| Ok(database.users_query(&sql)?)).await
    }

    async fn follow(&self, mut after: u64, sink: Sink<'_>) -> Result<(), Error> {
        loop {
            let events = self.with(move |database| {
                let _ = claims::find_the_dead(database);
                reading::after(database, after)
            });
            let events = events.await?;
            match events.last() {
                Some(last) => (after, ()) = (last.sequence, sink(events)?),
                None => tokio::time::sleep(FOLLOW_PERIOD).await,
            }
        }
    }

    async fn get_catalog(&self, query: CatalogQuery) -> Result<Catalog, Error> {
        self.with(move |database| reading::catalog(database, query)).await
    }

    async fn begin(&self, claimant: Claimant, time: Duration) -> Result<(), Error> {
        self.change(move |database| claims::begin(database, claimant, time)).await
    }

    async fn renew(&self, claimant: Claimant, time: Duration) -> Result<(), Error> {
        self.change(move |database| claims::renew(database, claimant, time)).await
    }

    async fn claim(&self, claimant: Claimant, partitions: Vec<String>) -> Result<Vec<PartitionClaim>, Error> {
        self.change(move |database| claims::claim(database, claimant, partitions)).await
    }

    async fn release(&self, claimant: Claimant, partitions: Vec<String>) -> Result<(), Error> {
        self.change(move |database| claims::release(database, claimant, partitions)).await
    }

    async fn claims(&self) -> Result<Vec<PartitionClaim>, Error> {
        self.with(claims::all).await
    }
}

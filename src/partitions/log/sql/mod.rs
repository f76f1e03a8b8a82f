//! A log in SQLite or PostgreSQL, which needs no daemon.
//!
//! `tables.rs` makes the tables of `schema.sql`. `writing.rs` turns events into their rows, `reading.rs` turns the rows
//! back, and `claims.rs` keeps the claims.

mod claims;
mod reading;
pub mod tables;
pub mod writing;

use super::{BuildEventLog, Claimant, Query, Sink};
use crate::base::background::blocking;
use crate::base::text::quote;
use crate::partitions::{Error, Graph};
use crate::proto::buildyard::{Catalog, CatalogQuery, LoggedEvents, PartitionClaim, QueryResult};
use crate::proto::databuild::BuildEvent;
use crate::storage::sql::{self, Database};
use parking_lot::Mutex;
use std::sync::Arc;
use std::time::Duration;

/// How often a follower looks for new events.
const FOLLOW_PERIOD: Duration = Duration::from_millis(200);

/// What opening does with a database that has no log yet.
#[derive(Clone, Copy)]
pub enum IfMissing {
    /// Creating the tables decides which graph the database is for, so only writers do it.
    Create,
    Fail,
}

pub struct SqlLog {
    database: Arc<Mutex<Box<dyn Database>>>,
}

impl SqlLog {
    /// Opens the log of `graph`, or without one that of whichever graph the database has.
    pub async fn open(database: Box<dyn Database>, graph: Option<Graph>, if_missing: IfMissing) -> Result<Self, Error> {
        let log = Self { database: Arc::new(Mutex::new(database)) };
        log.with_database(move |database| {
            let owner = match if_missing {
                IfMissing::Create => tables::prepare(database, graph.clone().unwrap_or_default().as_str())?,
                IfMissing::Fail => {
                    tables::owner(database)?.ok_or_else(|| Error::Invalid("there is no log in it yet".into()))?
                }
            };
            if let Some(graph) = graph
                && graph.as_str() != owner
            {
                return Err(Error::Invalid(format!(
                    "it is the log of the graph {}, so {} needs a file, a database or a schema of its own",
                    quote(&owner),
                    quote(graph.as_str())
                )));
            }
            // This fails for a user who may only read, who then leaves it to others.
            let _ = claims::fail_expired_requests(database);
            Ok(())
        })
        .await?;
        Ok(log)
    }

    /// Runs `work` on another thread.
    async fn with_database<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut dyn Database) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let database = self.database.clone();
        blocking(move || work(database.lock().as_mut())).await
    }

    /// Runs `work` in a writing transaction, once the claims that have expired are out of its way.
    async fn change<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut dyn Database) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        self.with_database(|database| {
            claims::fail_expired_requests(database)?;
            sql::transaction(database, work)
        })
        .await
    }
}

#[tonic::async_trait]
impl BuildEventLog for SqlLog {
    async fn append_events(&self, events: Vec<BuildEvent>, claimant: Option<Claimant>) -> Result<(), Error> {
        self.change(move |database| {
            if let Some(claimant) = claimant {
                claims::require_claim(database, claimant)?;
            }
            writing::append(database, events)
        })
        .await
    }

    async fn get_events(&self, query: Query) -> Result<LoggedEvents, Error> {
        self.with_database(move |database| reading::events(database, &query)).await
    }

    async fn execute_query(&self, sql: String) -> Result<QueryResult, Error> {
        self.with_database(move |database| Ok(database.users_query(&sql)?)).await
    }

    async fn follow(&self, mut after: u64, sink: Sink<'_>) -> Result<(), Error> {
        loop {
            let read = self.with_database(move |database| {
                // This fails for a user who may only read, who then leaves it to others.
                let _ = claims::fail_expired_requests(database);
                reading::after(database, after)
            });
            let events = read.await?;
            let Some(last) = events.last() else {
                tokio::time::sleep(FOLLOW_PERIOD).await;
                continue;
            };
            after = last.sequence;
            sink(events)?;
        }
    }

    async fn get_catalog(&self, query: CatalogQuery) -> Result<Catalog, Error> {
        self.with_database(move |database| reading::catalog(database, query)).await
    }

    async fn begin(&self, claimant: Claimant, duration: Duration) -> Result<(), Error> {
        self.change(move |database| claims::begin(database, claimant, duration)).await
    }

    async fn renew(&self, claimant: Claimant, duration: Duration) -> Result<(), Error> {
        self.change(move |database| claims::renew(database, claimant, duration)).await
    }

    async fn claim(&self, claimant: Claimant, partitions: Vec<String>) -> Result<Vec<PartitionClaim>, Error> {
        self.change(move |database| claims::claim(database, claimant, partitions)).await
    }

    async fn release(&self, claimant: Claimant, partitions: Vec<String>) -> Result<(), Error> {
        self.change(move |database| claims::release(database, claimant, partitions)).await
    }

    async fn claims(&self) -> Result<Vec<PartitionClaim>, Error> {
        self.with_database(claims::all).await
    }
}

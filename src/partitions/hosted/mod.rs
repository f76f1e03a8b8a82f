//! The logs that the daemon keeps, one for each graph.
//!
//! An append is one record of the store's log. The view copies its events into the state, where retention does not
//! reach them.

mod claims;
mod mirror;
mod reading;
mod tables;
#[cfg(test)]
mod tests;

pub use mirror::FileCheck;

use super::log::{self, Claimant, MOST_APPENDED, Query};
use super::{Error, Graph, event, names};
use crate::base::background::blocking;
use crate::base::clock::Clock;
use crate::proto::buildyard::{
    AppendEventsRequest, BuildRequestState, Catalog, CatalogQuery, LoggedEvent, LoggedEvents,
};
use crate::proto::databuild::BuildEvent;
use crate::storage;
use crate::storage::leases::Leases;
use crate::storage::log::{Entry, Store, View};
use parking_lot::Mutex;
use reading::Reader;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

/// Each takes a thread from the pool that the cache reads with.
const READERS: usize = 4;
/// Events that may be waiting for the store. Writing so many holds up its other users for a moment.
const IN_FLIGHT: usize = 2 * MOST_APPENDED;

pub struct Partitions {
    store: Arc<Store>,
    leases: Arc<Leases>,
    clock: Clock,
    claims: Mutex<claims::Table>,
    sql_folder: Arc<tokio::sync::Mutex<PathBuf>>,
    readers: Arc<Semaphore>,
    in_flight: Arc<Semaphore>,
    stopping: CancellationToken,
}

/// What the store must be opened with.
pub fn view(max_age: Duration) -> Box<dyn View> {
    Box::new(tables::PartitionsView { max_age })
}

fn entry(graph: &Graph, events: Vec<BuildEvent>) -> Entry {
    Entry::new(&AppendEventsRequest { graph: graph.as_str().into(), events, claimant: None })
}

impl Partitions {
    pub fn open(store: Arc<Store>, leases: Arc<Leases>, sql_folder: PathBuf, clock: Clock) -> Arc<Self> {
        let partitions = Arc::new(Self {
            store,
            leases,
            clock,
            claims: Mutex::default(),
            sql_folder: Arc::new(sql_folder.into()),
            readers: Arc::new(Semaphore::new(READERS)),
            in_flight: Arc::new(Semaphore::new(IN_FLIGHT)),
            stopping: CancellationToken::new(),
        });
        partitions.take_up_claims();
        partitions
    }

    pub async fn append(
        &self,
        graph: &Graph,
        mut events: Vec<BuildEvent>,
        claimant: Option<Claimant>,
    ) -> Result<(), Error> {
        if events.len() > MOST_APPENDED {
            return Err(Error::Invalid(format!("the call has {} events; the limit is {MOST_APPENDED}", events.len())));
        }
        events.iter_mut().try_for_each(event::check)?;
        let _room = self.in_flight.acquire_many(events.len() as u32).await;
        let entry = entry(graph, events);
        // Under the lock, so that it is in the log before anyone can find the claim expired.
        let ticket = match claimant {
            Some(claimant) => self.with_claim(graph, claimant, |_| Ok(self.store.append(entry)))?,
            None => self.store.append(entry),
        };
        Ok(ticket.outcome().await.map(drop)?)
    }

    async fn read<T: Send + 'static>(
        &self,
        graph: &Graph,
        work: impl FnOnce(Reader<'_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (turn, log, graph) = (self.readers.clone().acquire_owned().await, self.store.log.clone(), graph.clone());
        blocking(move || {
            let _turn = turn;
            work(Reader::new(&log, &graph))
        })
        .await
    }

    pub async fn events(&self, graph: &Graph, query: Query) -> Result<LoggedEvents, Error> {
        self.read(graph, move |reader| reader.events(&query)).await
    }

    /// Waits until there are any.
    pub async fn events_after(&self, graph: &Graph, after: u64) -> Result<Vec<LoggedEvent>, Error> {
        loop {
            let head = self.store.log.bounds().head.sequence;
            let events = self.read(graph, move |reader| log::page(reader.after(after))).await?.events;
            if !events.is_empty() {
                return Ok(events);
            }
            // The store's other users must not cost each follower a look.
            let more = futures_util::future::join(
                self.store.log.wait_for(head),
                tokio::time::sleep(Duration::from_millis(20)),
            );
            self.stopping.run_until_cancelled(more).await.ok_or(storage::log::Error::Closed)?;
        }
    }

    pub async fn catalog(&self, graph: &Graph, query: CatalogQuery) -> Result<Catalog, Error> {
        names::partitions(&query.partitions)?;
        self.read(graph, move |reader| reader.catalog(query)).await
    }

    /// The names of some graphs, and this one's latest requests.
    pub async fn overview(
        &self,
        graph: &Graph,
        graphs: usize,
        requests: usize,
    ) -> Result<(Vec<String>, Vec<crate::proto::databuild::BuildEvent>), Error> {
        self.read(graph, move |reader| Ok((reader.graph_names(graphs)?, reader.latest_requests(requests)?))).await
    }

    pub async fn request(&self, graph: &Graph, id: Uuid, as_of: Option<i64>) -> Result<BuildRequestState, Error> {
        let replay = self.read(graph, move |reader| log::replay(id, as_of, |query| reader.events(query))).await?;
        if replay.is_empty() { Err(Error::NoRequest(id)) } else { Ok(replay.state) }
    }

    /// The file with the graph's five tables, up to date, if `sql` may need it.
    pub async fn sql_file(&self, graph: &Graph, sql: &str, check: FileCheck) -> Result<Option<PathBuf>, Error> {
        let sql = sql.to_ascii_lowercase();
        if !log::sql::writing::TABLES.iter().any(|(table, _)| sql.contains(table)) {
            return Ok(None);
        }
        let (folder, clock) = (self.sql_folder.clone().lock_owned().await, self.clock.clone());
        self.read(graph, move |reader| mirror::update(&folder, reader, check, clock).map(Some)).await
    }

    /// Ends the calls that wait.
    pub fn begin_shutdown(&self) {
        self.stopping.cancel();
    }
}

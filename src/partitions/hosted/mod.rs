//! The logs that the daemon keeps, one for each graph.
//!
//! An append is one record of the store's log. The view in `tables.rs` copies its events into the state, where
//! retention does not reach them, and `reading.rs` reads them there. `mirror.rs` copies them on into a SQL file when a
//! query needs that, and `claims.rs` keeps the claims.

mod claims;
mod mirror;
mod reading;
mod tables;
#[cfg(test)]
mod tests;

pub use mirror::FileCheck;

use super::log::sql::tables::EVENT_TABLES;
use super::log::{self, Claimant, Query};
use super::request::Replay;
use super::{Error, Graph, check_event, names};
use crate::base::background::{Supervisor, blocking};
use crate::base::clock::Clock;
use crate::proto::buildyard::{
    AppendEventsRequest, BuildRequestState, Catalog, CatalogQuery, LoggedEvent, LoggedEvents,
};
use crate::proto::databuild::BuildEvent;
use crate::storage;
use crate::storage::leases::Leases;
use crate::storage::log::{Entry, Store, View};
use claims::ClaimTable;
use futures_util::future::join;
use parking_lot::Mutex;
use reading::Reader;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::Semaphore;
use uuid::Uuid;

/// How many reads run at once. Each takes a thread from the pool that the cache reads with.
const MAX_READERS: usize = 4;
/// How many events one call may append.
const MAX_APPENDED: usize = 2000;
/// How many events may be waiting for the store. Writing so many holds up its other users for a moment.
const MAX_IN_FLIGHT: usize = 2 * MAX_APPENDED;
/// The least time between two looks of a follower, so that not every record of the store's other users costs it one.
const MIN_FOLLOW_PAUSE: Duration = Duration::from_millis(20);

pub struct Partitions {
    store: Arc<Store>,
    leases: Arc<Leases>,
    clock: Clock,
    claims: Mutex<ClaimTable>,
    /// Its lock is held while a file in it is brought up to date.
    sql_directory: Arc<tokio::sync::Mutex<PathBuf>>,
    reader_permits: Arc<Semaphore>,
    /// One permit for each event that is on its way to the store.
    in_flight: Semaphore,
    supervisor: Supervisor,
}

/// The view that the store must be opened with. Events expire at `max_age`.
pub fn view(max_age: Duration) -> Box<dyn View> {
    Box::new(tables::PartitionsView { max_age })
}

fn entry(graph: &Graph, events: Vec<BuildEvent>) -> Entry {
    Entry::new(&AppendEventsRequest { graph: graph.as_str().into(), events, claimant: None })
}

impl Partitions {
    pub fn open(store: Arc<Store>, leases: Arc<Leases>, sql_directory: PathBuf, clock: Clock) -> Arc<Self> {
        let partitions = Arc::new(Self {
            store,
            leases,
            clock,
            claims: Mutex::default(),
            sql_directory: Arc::new(sql_directory.into()),
            reader_permits: Arc::new(Semaphore::new(MAX_READERS)),
            in_flight: Semaphore::new(MAX_IN_FLIGHT),
            supervisor: Supervisor::default(),
        });
        partitions.restore_claims();
        partitions
    }

    /// Checks and appends events. With a claimant, it fails unless that one's claim holds.
    pub async fn append(
        &self,
        graph: &Graph,
        mut events: Vec<BuildEvent>,
        claimant: Option<Claimant>,
    ) -> Result<(), Error> {
        if events.len() > MAX_APPENDED {
            return Err(Error::Invalid(format!("the call has {} events; the limit is {MAX_APPENDED}", events.len())));
        }
        for event in &mut events {
            check_event(event)?;
        }
        let _permits = self.in_flight.acquire_many(events.len() as u32).await;
        let entry = entry(graph, events);
        let ticket = match claimant {
            // Under the claims' lock, so that the entry is in the log before anyone can find the claim expired.
            Some(claimant) => self.with_claim(graph, claimant, |_| Ok(self.store.append(entry)))?,
            None => self.store.append(entry),
        };
        ticket.outcome().await?;
        Ok(())
    }

    /// Runs `work` on another thread.
    async fn read<T: Send + 'static>(
        &self,
        graph: &Graph,
        work: impl FnOnce(Reader<'_>) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let permit = self.reader_permits.clone().acquire_owned().await;
        let log = self.store.log.clone();
        let graph = graph.clone();
        blocking(move || {
            let _permit = permit;
            work(Reader::new(&log, &graph))
        })
        .await
    }

    pub async fn events(&self, graph: &Graph, query: Query) -> Result<LoggedEvents, Error> {
        self.read(graph, move |reader| reader.events(&query)).await
    }

    /// The next events after the sequence `after`. It waits until there are any.
    pub async fn events_after(&self, graph: &Graph, after: u64) -> Result<Vec<LoggedEvent>, Error> {
        loop {
            let head = self.store.log.bounds().head.sequence;
            let page = self.read(graph, move |reader| log::page(reader.after(after))).await?;
            if !page.events.is_empty() {
                return Ok(page.events);
            }
            let next_record = join(self.store.log.wait_for(head), tokio::time::sleep(MIN_FOLLOW_PAUSE));
            if self.supervisor.stopping().run_until_cancelled(next_record).await.is_none() {
                return Err(storage::log::Error::Closed.into());
            }
        }
    }

    pub async fn catalog(&self, graph: &Graph, query: CatalogQuery) -> Result<Catalog, Error> {
        names::partitions(&query.partitions)?;
        self.read(graph, move |reader| reader.catalog(query)).await
    }

    /// The names of the first `max` graphs that have events.
    pub async fn graph_names(&self, max: usize) -> Result<Vec<String>, Error> {
        self.read(&Graph::default(), move |reader| Ok(tables::graph_names(reader.log, max)?)).await
    }

    /// The last change of status of up to `max` of the graph's latest requests, the newest first.
    pub async fn latest_requests(&self, graph: &Graph, max: usize) -> Result<Vec<BuildEvent>, Error> {
        self.read(graph, move |reader| reader.latest_requests(max)).await
    }

    async fn replay(&self, graph: &Graph, id: Uuid, as_of: Option<i64>) -> Result<Replay, Error> {
        self.read(graph, move |reader| log::replay(id, as_of, |query| reader.events(query))).await
    }

    /// The state of a request now, or at the time `as_of`.
    pub async fn request(&self, graph: &Graph, id: Uuid, as_of: Option<i64>) -> Result<BuildRequestState, Error> {
        let replay = self.replay(graph, id, as_of).await?;
        if replay.is_empty() { Err(Error::NoRequest(id)) } else { Ok(replay.state) }
    }

    /// Brings the file with the graph's five tables up to date, and returns its path. `None` if `sql` names none of them.
    pub async fn sql_file(&self, graph: &Graph, sql: &str, check: FileCheck) -> Result<Option<PathBuf>, Error> {
        let sql = sql.to_ascii_lowercase();
        if !EVENT_TABLES.iter().any(|table| sql.contains(table)) {
            return Ok(None);
        }
        let directory = self.sql_directory.clone().lock_owned().await;
        let clock = self.clock.clone();
        let path = self.read(graph, move |reader| mirror::update(&directory, reader, check, clock)).await?;
        Ok(Some(path))
    }

    /// The lines for `status`.
    pub fn warnings(&self) -> Vec<String> {
        self.supervisor.warnings()
    }

    /// Ends the calls that wait for events, and the tasks that watch claims.
    pub fn begin_shutdown(&self) {
        self.supervisor.stop();
    }
}

//! One graph's log, wherever it is kept.
//!
//! [`BuildEventLog`] is what a log can do. `remote.rs` implements it for a daemon, `sql/` for SQLite and PostgreSQL,
//! and `stdout.rs` for no storage at all. `query.rs` has the selections and pages that they share with the daemon.

mod query;
mod remote;
pub(super) mod sql;
mod stdout;

pub(super) use query::{MAX_PAGE_ITEMS, Position, batches, page, replay};
pub use query::{Query, Selection};
pub use remote::RemoteLog;
pub use sql::{IfMissing, SqlLog};
pub use stdout::PrintedLog;

use super::names::{self, MAX_PARTITIONS};
use super::request::Replay;
use super::{Error, check_event};
use crate::proto::buildyard::{
    self as wire, Catalog, LivePartition, LoggedEvent, LoggedEvents, PartitionClaim, QueryResult,
};
use crate::proto::databuild::BuildEvent;
use hashbrown::HashMap;
use std::ops::RangeInclusive;
use std::time::Duration;
use uuid::Uuid;

/// How long a claim may last without being renewed.
pub const CLAIM_TIMES: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(3600);
/// How many partitions one call asks the catalog for. So many of the longest names fit a message.
const PARTITIONS_PER_CALL: usize = MAX_PARTITIONS / 5;

/// The partitions that are available, by their names.
pub(super) type LivePartitions = HashMap<String, LivePartition>;

/// A process that runs a request.
#[derive(Clone, Copy)]
pub struct Claimant {
    pub request: Uuid,
    /// Random, to tell this process from another that is given the same request.
    pub key: Uuid,
}

impl TryFrom<wire::Claimant> for Claimant {
    type Error = Error;

    fn try_from(claimant: wire::Claimant) -> Result<Self, Error> {
        let request = names::uuid("build_request_id", &claimant.build_request_id)?;
        let key = names::uuid("key", &claimant.key)?;
        Ok(Self { request, key })
    }
}

/// Takes the events of [`BuildEventLog::follow`].
pub type Sink<'a> = &'a mut (dyn FnMut(Vec<LoggedEvent>) -> Result<(), Error> + Send);

/// A call that fails with a transient error may be made again. proto/buildyard/v1/partitions.proto says more of each.
#[tonic::async_trait]
pub trait BuildEventLog: Send + Sync {
    /// Whether what is appended can be read again.
    fn remembers(&self) -> bool {
        true
    }

    /// Appends events that have been checked. With a claimant, it fails unless that one's claim holds.
    async fn append_events(&self, events: Vec<BuildEvent>, claimant: Option<Claimant>) -> Result<(), Error>;
    async fn get_events(&self, query: Query) -> Result<LoggedEvents, Error>;
    async fn execute_query(&self, sql: String) -> Result<QueryResult, Error>;
    /// Passes on the events after the sequence `after` as they come, until there is an error.
    async fn follow(&self, after: u64, sink: Sink<'_>) -> Result<(), Error>;
    async fn get_catalog(&self, query: wire::CatalogQuery) -> Result<Catalog, Error>;

    /// Claims the request itself.
    async fn begin(&self, claimant: Claimant, duration: Duration) -> Result<(), Error>;
    /// Lets all claims of the request last for `duration` from now.
    async fn renew(&self, claimant: Claimant, duration: Duration) -> Result<(), Error>;
    /// Claims all of `partitions`, or none. Returns the claims that are in the way.
    async fn claim(&self, claimant: Claimant, partitions: Vec<String>) -> Result<Vec<PartitionClaim>, Error>;
    /// Releases `partitions`. If there are none, it releases all that the request has, and the request itself.
    async fn release(&self, claimant: Claimant, partitions: Vec<String>) -> Result<(), Error>;
    /// All claims on partitions.
    async fn claims(&self) -> Result<Vec<PartitionClaim>, Error>;
}

impl dyn BuildEventLog {
    /// Checks and appends any number of events. Nothing is logged unless all are valid.
    pub async fn append_all(&self, mut events: Vec<BuildEvent>, claimant: Option<Claimant>) -> Result<(), Error> {
        for event in &mut events {
            check_event(event)?;
        }
        for batch in batches(events) {
            self.append_events(batch, claimant).await?;
        }
        Ok(())
    }

    /// Gives `visit` the events of every page of `query`.
    pub async fn visit_events(&self, mut query: Query, mut visit: impl FnMut(BuildEvent)) -> Result<(), Error> {
        loop {
            let page = self.get_events(query.clone()).await?;
            for event in page.events.into_iter().filter_map(|logged| logged.event) {
                visit(event);
            }
            if page.next_page_token.is_empty() {
                return Ok(());
            }
            query.page_token = page.next_page_token;
        }
    }

    pub(super) async fn replay(&self, id: Uuid, as_of: Option<i64>) -> Result<Replay, Error> {
        let mut replay = Replay::default();
        self.visit_events(Query::of_request(id, as_of), |event| replay.add(event)).await?;
        Ok(replay)
    }

    /// The state of a request now, or at the time `as_of`.
    pub async fn request(&self, id: Uuid, as_of: Option<i64>) -> Result<wire::BuildRequestState, Error> {
        let replay = self.replay(id, as_of).await?;
        if replay.is_empty() { Err(Error::NoRequest(id)) } else { Ok(replay.state) }
    }

    /// Those of `partitions` that are available. No partition is read later than one that is behind it in the list.
    pub(super) async fn live(&self, partitions: &[String]) -> Result<LivePartitions, Error> {
        let mut live = LivePartitions::new();
        for chunk in partitions.chunks(PARTITIONS_PER_CALL) {
            let query = wire::CatalogQuery { partitions: chunk.into(), ..Default::default() };
            for partition in self.get_catalog(query).await?.partitions {
                live.insert(partition.partition_ref.clone(), partition);
            }
        }
        Ok(live)
    }
}

//! One graph's log, wherever it is kept.

mod remote;
pub(super) mod sql;
mod stdout;

pub use remote::RemoteLog;
pub use sql::SqlLog;
pub use stdout::PrintedLog;

use super::names::{self, MOST_PARTITIONS};
use super::request::Replay;
use super::{Error, event};
use crate::base::size::MIB;
use crate::base::text::quote;
use crate::proto::buildyard::{
    self as wire, Catalog, LivePartition, LoggedEvent, LoggedEvents, PartitionClaim, QueryResult,
};
use crate::proto::databuild::BuildEvent;
use crate::proto::databuild::build_event::EventType;
use hashbrown::HashMap;
use prost::Message;
use std::ops::RangeInclusive;
use std::time::Duration;
use uuid::Uuid;

pub(super) const MOST_APPENDED: usize = 2000;
/// A page ends with this many items, or once it has this many bytes.
pub(super) const PAGE: usize = 1000;
pub(super) const PAGE_BYTES: usize = MIB as usize;
pub const CLAIM_TIMES: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(3600);

#[derive(Clone, PartialEq)]
pub enum Selection {
    Request(Uuid),
    /// Its partition events and its delegations.
    Partition(String),
    /// Its job events, and the partition events that name it.
    JobRun(Uuid),
    All,
}

impl Selection {
    /// Those that the event is part of.
    pub(super) fn all_of(event: &BuildEvent) -> impl Iterator<Item = Self> + use<> {
        let (partition, run) = match &event.event_type {
            Some(EventType::PartitionEvent(it)) => (Some(&it.partition_ref), Some(&it.job_run_id)),
            Some(EventType::DelegationEvent(it)) => (Some(&it.partition_ref), None),
            Some(EventType::JobEvent(it)) => (None, Some(&it.job_run_id)),
            _ => (None, None),
        };
        let selections = [
            Some(Self::All),
            event.build_request_id.parse().ok().map(Self::Request),
            partition.map(|partition| Self::Partition(event::name(partition).into())),
            run.and_then(|run| run.parse().ok()).map(Self::JobRun),
        ];
        selections.into_iter().flatten()
    }
}

#[derive(Clone)]
pub struct Query {
    pub selection: Selection,
    pub since: i64,
    /// Exclusive.
    pub until: Option<i64>,
    pub page_token: String,
}

impl Query {
    pub fn of(selection: Selection) -> Self {
        Self { selection, since: 0, until: None, page_token: String::new() }
    }

    pub(super) fn of_request(id: Uuid, as_of: Option<i64>) -> Self {
        Self { until: as_of.and_then(|time| time.checked_add(1)), ..Self::of(Selection::Request(id)) }
    }

    pub fn matches(&self, event: &BuildEvent) -> bool {
        let is_in_time = event.timestamp >= self.since && self.until.is_none_or(|until| event.timestamp < until);
        is_in_time && Selection::all_of(event).any(|selection| selection == self.selection)
    }

    /// The least timestamp and sequence of the page.
    pub(super) fn start(&self) -> Result<(i64, u64), Error> {
        let parse =
            || self.page_token.split_once('.').and_then(|(time, next)| Some((time.parse().ok()?, next.parse().ok()?)));
        let place = if self.page_token.is_empty() { Some((0, 0)) } else { parse() };
        let place = place.ok_or_else(|| Error::Invalid(format!("{} is not a page token", quote(&self.page_token))))?;
        Ok(place.max((self.since.max(0), 0)))
    }
}

/// Takes as many as make a page.
pub(super) fn page(events: impl Iterator<Item = Result<LoggedEvent, Error>>) -> Result<LoggedEvents, Error> {
    let (mut page, mut bytes) = (LoggedEvents::default(), 0);
    for logged in events {
        let logged = logged?;
        if page.events.len() == PAGE || bytes >= PAGE_BYTES {
            page.next_page_token = format!("{}.{}", logged.event.map_or(0, |event| event.timestamp), logged.sequence);
            break;
        }
        bytes += logged.encoded_len();
        page.events.push(logged);
    }
    Ok(page)
}

/// Replays a request from pages that are read without waiting for anything but the disk.
pub(super) fn replay(
    id: Uuid,
    as_of: Option<i64>,
    mut read: impl FnMut(&Query) -> Result<LoggedEvents, Error>,
) -> Result<Replay, Error> {
    let (mut replay, mut query) = (Replay::default(), Query::of_request(id, as_of));
    loop {
        let page = read(&query)?;
        page.events.into_iter().filter_map(|logged| logged.event).for_each(|event| replay.add(event));
        query.page_token = page.next_page_token;
        if query.page_token.is_empty() {
            return Ok(replay);
        }
    }
}

/// Splits events into what one append takes.
pub(super) fn batches(events: Vec<BuildEvent>) -> Vec<Vec<BuildEvent>> {
    let (mut batches, mut bytes) = (Vec::<Vec<_>>::new(), 0);
    for event in events {
        let length = event.encoded_len();
        match batches.last_mut().filter(|batch| batch.len() < PAGE && bytes + length <= PAGE_BYTES) {
            Some(batch) => batch.push(event),
            None => (bytes, _) = (0, batches.push(vec![event])),
        }
        bytes += length;
    }
    batches
}

/// A process that runs a request.
#[derive(Clone, Copy)]
pub struct Claimant {
    pub request: Uuid,
    pub key: Uuid,
}

impl TryFrom<wire::Claimant> for Claimant {
    type Error = Error;

    fn try_from(it: wire::Claimant) -> Result<Self, Error> {
        Ok(Self { request: names::uuid("build_request_id", &it.build_request_id)?, key: names::uuid("key", &it.key)? })
    }
}

pub type Sink<'a> = &'a mut (dyn FnMut(Vec<LoggedEvent>) -> Result<(), Error> + Send);

/// A call that failed in passing may be made again. proto/buildyard/v1/partitions.proto says more of each.
#[tonic::async_trait]
pub trait BuildEventLog: Send + Sync {
    /// Whether what is appended can be read again.
    fn remembers(&self) -> bool {
        true
    }

    /// The events have been checked. With a claimant, only while its claim holds.
    async fn append_events(&self, events: Vec<BuildEvent>, claimant: Option<Claimant>) -> Result<(), Error>;
    async fn get_events(&self, query: Query) -> Result<LoggedEvents, Error>;
    async fn execute_query(&self, sql: String) -> Result<QueryResult, Error>;
    /// Passes on the events after that sequence as they come, until there is an error.
    async fn follow(&self, after: u64, sink: Sink<'_>) -> Result<(), Error>;
    async fn get_catalog(&self, query: wire::CatalogQuery) -> Result<Catalog, Error>;

    /// Claims the request itself.
    async fn begin(&self, claimant: Claimant, time: Duration) -> Result<(), Error>;
    async fn renew(&self, claimant: Claimant, time: Duration) -> Result<(), Error>;
    /// All or none. Returns the claims that are in the way.
    async fn claim(&self, claimant: Claimant, partitions: Vec<String>) -> Result<Vec<PartitionClaim>, Error>;
    /// With no partitions, all that the request has and the request itself.
    async fn release(&self, claimant: Claimant, partitions: Vec<String>) -> Result<(), Error>;
    async fn claims(&self) -> Result<Vec<PartitionClaim>, Error>;
}

impl dyn BuildEventLog {
    /// Nothing is logged unless all are valid.
    pub async fn append_all(&self, mut events: Vec<BuildEvent>, claimant: Option<Claimant>) -> Result<(), Error> {
        events.iter_mut().try_for_each(event::check)?;
        for batch in batches(events) {
            self.append_events(batch, claimant).await?;
        }
        Ok(())
    }

    pub async fn for_each(&self, mut query: Query, mut each: impl FnMut(BuildEvent)) -> Result<(), Error> {
        loop {
            let page = self.get_events(query.clone()).await?;
            page.events.into_iter().filter_map(|logged| logged.event).for_each(&mut each);
            query.page_token = page.next_page_token;
            if query.page_token.is_empty() {
                return Ok(());
            }
        }
    }

    pub(super) async fn replay(&self, id: Uuid, as_of: Option<i64>) -> Result<Replay, Error> {
        let mut replay = Replay::default();
        self.for_each(Query::of_request(id, as_of), |event| replay.add(event)).await?;
        Ok(replay)
    }

    pub async fn request(&self, id: Uuid, as_of: Option<i64>) -> Result<wire::BuildRequestState, Error> {
        Some(self.replay(id, as_of).await?).filter(|it| !it.is_empty()).map(|it| it.state).ok_or(Error::NoRequest(id))
    }

    /// Those that are available. None is read later than one behind it in the list.
    pub(super) async fn live(&self, partitions: &[String]) -> Result<HashMap<String, LivePartition>, Error> {
        let mut live = HashMap::new();
        // So many of the longest names fit a message.
        for part in partitions.chunks(MOST_PARTITIONS / 5) {
            let catalog =
                self.get_catalog(wire::CatalogQuery { partitions: part.into(), ..Default::default() }).await?;
            live.extend(catalog.partitions.into_iter().map(|it| (it.partition_ref.clone(), it)));
        }
        Ok(live)
    }
}

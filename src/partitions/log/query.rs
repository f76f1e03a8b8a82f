//! Which events of a log are asked for, and how they are cut into pages and batches.

use crate::base::size::MIB;
use crate::base::text::quote;
use crate::partitions::request::Replay;
use crate::partitions::{Error, event};
use crate::proto::buildyard::{LoggedEvent, LoggedEvents};
use crate::proto::databuild::BuildEvent;
use crate::proto::databuild::build_event::EventType;
use prost::Message;
use uuid::Uuid;

/// A page ends with this many items.
pub const MAX_PAGE_ITEMS: usize = 1000;
/// A page of events also ends once it has this many bytes.
const MAX_PAGE_BYTES: usize = MIB as usize;

#[derive(Clone, PartialEq)]
pub enum Selection {
    Request(Uuid),
    /// A partition's own events and its delegations.
    Partition(String),
    /// A run's job events, and the partition events that name it.
    JobRun(Uuid),
    All,
}

impl Selection {
    /// The selections that `event` is part of.
    pub(in crate::partitions) fn all_of(event: &BuildEvent) -> impl Iterator<Item = Self> + use<> {
        let (partition, run_id) = match &event.event_type {
            Some(EventType::PartitionEvent(change)) => (Some(&change.partition_ref), Some(&change.job_run_id)),
            Some(EventType::DelegationEvent(delegation)) => (Some(&delegation.partition_ref), None),
            Some(EventType::JobEvent(job)) => (None, Some(&job.job_run_id)),
            _ => (None, None),
        };
        let selections = [
            Some(Self::All),
            event.build_request_id.parse().ok().map(Self::Request),
            partition.map(|partition| Self::Partition(event::name(partition).into())),
            run_id.and_then(|run_id| run_id.parse().ok()).map(Self::JobRun),
        ];
        selections.into_iter().flatten()
    }
}

/// Where an event stands in a selection, which is ordered by these two fields.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub timestamp: i64,
    pub sequence: u64,
}

impl Position {
    fn to_token(self) -> String {
        format!("{}.{}", self.timestamp, self.sequence)
    }

    fn from_token(token: &str) -> Option<Self> {
        let (timestamp, sequence) = token.split_once('.')?;
        Some(Self { timestamp: timestamp.parse().ok()?, sequence: sequence.parse().ok()? })
    }
}

/// Asks for one page of events.
#[derive(Clone)]
pub struct Query {
    pub selection: Selection,
    /// The first timestamp that is included.
    pub since: i64,
    /// The first timestamp that is left out.
    pub until: Option<i64>,
    pub page_token: String,
}

impl Query {
    pub fn of(selection: Selection) -> Self {
        Self { selection, since: 0, until: None, page_token: String::new() }
    }

    /// Asks for a request's events, up to and including the time `as_of`.
    pub(super) fn of_request(id: Uuid, as_of: Option<i64>) -> Self {
        Self { until: as_of.and_then(|time| time.checked_add(1)), ..Self::of(Selection::Request(id)) }
    }

    pub fn matches(&self, event: &BuildEvent) -> bool {
        let is_in_time = event.timestamp >= self.since && self.until.is_none_or(|until| event.timestamp < until);
        is_in_time && Selection::all_of(event).any(|selection| selection == self.selection)
    }

    /// The first position that the page may hold.
    pub(in crate::partitions) fn start(&self) -> Result<Position, Error> {
        let earliest = Position { timestamp: self.since.max(0), sequence: 0 };
        if self.page_token.is_empty() {
            return Ok(earliest);
        }
        match Position::from_token(&self.page_token) {
            Some(position) => Ok(position.max(earliest)),
            None => Err(Error::Invalid(format!("{} is not a page token", quote(&self.page_token)))),
        }
    }
}

/// Takes as many of `events` as make a page.
pub fn page(events: impl Iterator<Item = Result<LoggedEvent, Error>>) -> Result<LoggedEvents, Error> {
    let mut page = LoggedEvents::default();
    let mut bytes = 0;
    for logged in events {
        let logged = logged?;
        if page.events.len() == MAX_PAGE_ITEMS || bytes >= MAX_PAGE_BYTES {
            let timestamp = logged.event.map_or(0, |event| event.timestamp);
            page.next_page_token = Position { timestamp, sequence: logged.sequence }.to_token();
            break;
        }
        bytes += logged.encoded_len();
        page.events.push(logged);
    }
    Ok(page)
}

/// Replays a request on this thread, from the pages that `read_page` gives.
pub fn replay(
    id: Uuid,
    as_of: Option<i64>,
    mut read_page: impl FnMut(&Query) -> Result<LoggedEvents, Error>,
) -> Result<Replay, Error> {
    let mut replay = Replay::default();
    let mut query = Query::of_request(id, as_of);
    loop {
        let page = read_page(&query)?;
        for event in page.events.into_iter().filter_map(|logged| logged.event) {
            replay.add(event);
        }
        if page.next_page_token.is_empty() {
            return Ok(replay);
        }
        query.page_token = page.next_page_token;
    }
}

/// Splits events into batches that one append takes. An event that is larger than a page is a batch of its own.
pub fn batches(events: Vec<BuildEvent>) -> Vec<Vec<BuildEvent>> {
    let mut batches: Vec<Vec<BuildEvent>> = Vec::new();
    let mut batch_bytes = 0;
    for event in events {
        let event_bytes = event.encoded_len();
        match batches.last_mut() {
            Some(batch) if batch.len() < MAX_PAGE_ITEMS && batch_bytes + event_bytes <= MAX_PAGE_BYTES => {
                batch.push(event);
                batch_bytes += event_bytes;
            }
            _ => {
                batches.push(vec![event]);
                batch_bytes = event_bytes;
            }
        }
    }
    batches
}

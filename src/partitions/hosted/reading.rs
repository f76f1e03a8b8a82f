//! Reads one graph's events and catalog from the state. Every method waits for the disk.

use super::tables::{Keys, Live, SEQUENCES_PER_RECORD};
use crate::partitions::log::{MAX_PAGE_ITEMS, Position, Query, Selection, page};
use crate::partitions::{Error, Graph};
use crate::proto::buildyard::{Catalog, CatalogQuery, LivePartition, LoggedEvent, LoggedEvents};
use crate::proto::databuild::{BuildEvent, build_event::EventType};
use crate::storage::log::{self, Log};
use uuid::Uuid;

/// How many of the latest events are searched for the latest requests.
const MAX_SEARCHED_EVENTS: usize = 3000;

/// Reads the events that a graph had when the reader was made.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub log: &'a Log,
    pub keys: Keys<'a>,
    /// Events from this sequence on are not durable yet, or half written.
    pub end: u64,
}

impl<'a> Reader<'a> {
    pub fn new(log: &'a Log, graph: &'a Graph) -> Self {
        let end = log.bounds().head.sequence * SEQUENCES_PER_RECORD;
        Self { log, keys: Keys { graph: graph.as_str() }, end }
    }

    /// `None` if the event has expired, or is too new for this reader.
    fn event(self, sequence: u64) -> Result<Option<BuildEvent>, Error> {
        if sequence >= self.end {
            return Ok(None);
        }
        Ok(self.keys.event(self.log, sequence)?)
    }

    fn logged_event(self, sequence: u64) -> Result<Option<LoggedEvent>, Error> {
        let event = self.event(sequence)?;
        Ok(event.map(|event| LoggedEvent { sequence, event: Some(event) }))
    }

    /// One page of the events that `query` asks for.
    pub fn events(self, query: &Query) -> Result<LoggedEvents, Error> {
        let rows = self.keys.list(&query.selection).scan_from(self.log, query.start()?);
        let positions = rows.map(|row| row?.key());
        let is_too_late = |position: &Position| query.until.is_some_and(|until| position.timestamp >= until);
        let in_time = positions.take_while(|position| !position.as_ref().is_ok_and(is_too_late));
        let read = |position: Result<Position, log::Error>| self.logged_event(position?.sequence);
        page(in_time.filter_map(|position| read(position).transpose()))
    }

    /// The events after `sequence`, in the order of appending.
    pub fn after(self, mut sequence: u64) -> impl Iterator<Item = Result<LoggedEvent, Error>> {
        let sequences = self.keys.sequences();
        let mut next_event = move || {
            while sequence < self.end
                && let Some(next) = sequences.first_key_from(self.log, sequence + 1)?
            {
                sequence = next;
                if let Some(event) = self.logged_event(sequence)? {
                    return Ok(Some(event));
                }
            }
            Ok(None)
        };
        std::iter::from_fn(move || next_event().transpose())
    }

    /// The last change of status of up to `max` requests among the latest events, the newest first.
    pub fn latest_requests(self, max: usize) -> Result<Vec<BuildEvent>, Error> {
        let sequences = self.keys.sequences();
        let mut sequence = self.end;
        let mut found: Vec<BuildEvent> = Vec::new();
        for _ in 0..MAX_SEARCHED_EVENTS {
            if found.len() == max {
                break;
            }
            let Some(previous) = sequences.last_key_up_to(self.log, sequence)? else { break };
            sequence = previous;
            if let Some(event) = self.event(sequence)?
                && matches!(event.event_type, Some(EventType::BuildRequestEvent(_)))
                && found.iter().all(|later| later.build_request_id != event.build_request_id)
            {
                found.push(event);
            }
        }
        Ok(found)
    }

    /// Those of the partitions that `query` names that are available, or else one page of all with its prefix.
    pub fn catalog(self, query: CatalogQuery) -> Result<Catalog, Error> {
        if query.partitions.is_empty() {
            return self.catalog_page(&query);
        }
        let mut catalog = Catalog::default();
        for name in &query.partitions {
            if let Some(latest) = self.log.get(&self.keys.catalog().key(name))? {
                catalog.partitions.extend(self.live_partition(name, latest, query.as_of)?);
            }
        }
        Ok(catalog)
    }

    fn catalog_page(self, query: &CatalogQuery) -> Result<Catalog, Error> {
        let mut catalog = Catalog::default();
        let first_name = query.page_token.as_str().max(&query.prefix);
        for (count, row) in self.keys.catalog().scan_from(self.log, first_name).enumerate() {
            let row = row?;
            let name = row.key()?;
            if !name.starts_with(&query.prefix) {
                break;
            }
            if count == MAX_PAGE_ITEMS {
                catalog.next_page_token = name.into();
                break;
            }
            catalog.partitions.extend(self.live_partition(name, row.value()?, query.as_of)?);
        }
        Ok(catalog)
    }

    /// A partition as it was at the time `as_of`, given how it is now. `None` if it was not available then.
    fn live_partition(self, name: &str, latest: Live, as_of: Option<i64>) -> Result<Option<LivePartition>, Error> {
        let live = match as_of {
            Some(as_of) if as_of < latest.timestamp => self.live_as_of(name, as_of)?,
            _ => Some(latest),
        };
        let Some(live) = live else { return Ok(None) };
        let text = |id: Option<[u8; 16]>| id.map(|id| Uuid::from_bytes(id).to_string()).unwrap_or_default();
        Ok(Some(LivePartition {
            partition_ref: name.into(),
            timestamp: live.timestamp,
            event_id: text(live.event_id),
            build_request_id: text(live.request_id),
            job_run_id: text(live.run_id),
        }))
    }

    /// Searches a partition's events for the last that had made it available by the time `as_of`.
    fn live_as_of(self, name: &str, as_of: i64) -> Result<Option<Live>, Error> {
        let mut last_available = None;
        for row in self.keys.list(&Selection::Partition(name.into())).scan(self.log) {
            let row = row?;
            let position = row.key()?;
            if position.timestamp > as_of {
                break;
            }
            let is_available = row.value()?;
            if is_available {
                last_available = Some(position.sequence);
            }
        }
        let Some(sequence) = last_available else { return Ok(None) };
        let Some(event) = self.event(sequence)? else { return Ok(None) };
        Ok(Live::of(&event, sequence).map(|(_name, live)| live))
    }
}

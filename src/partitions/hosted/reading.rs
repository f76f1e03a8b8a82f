//! Reading one graph. Every method waits for the disk.

use super::tables::{self, Keys, Live, Position, SEQUENCES_PER_RECORD};
use crate::partitions::log::{PAGE, Query, Selection, page};
use crate::partitions::{Error, Graph};
use crate::proto::buildyard::{Catalog, CatalogQuery, LivePartition, LoggedEvent, LoggedEvents};
use crate::proto::databuild::{BuildEvent, build_event::EventType};
use crate::storage::log::Log;
use uuid::Uuid;

#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub log: &'a Log,
    pub keys: Keys<'a>,
    /// Events from this sequence on are not durable yet, or half written.
    pub end: u64,
}

impl<'a> Reader<'a> {
    pub fn new(log: &'a Log, graph: &'a Graph) -> Self {
        Self { log, keys: Keys(graph.as_str()), end: log.bounds().head.sequence * SEQUENCES_PER_RECORD }
    }

    fn event(self, sequence: u64) -> Option<Result<LoggedEvent, Error>> {
        let event = (sequence < self.end).then(|| self.keys.event(self.log, sequence))?.transpose()?;
        Some(event.map(|event| LoggedEvent { sequence, event: Some(event) }).map_err(Into::into))
    }

    pub fn events(self, query: &Query) -> Result<LoggedEvents, Error> {
        let (timestamp, sequence) = query.start()?;
        let rows = self.keys.list(&query.selection).scan_from(self.log, Position { timestamp, sequence });
        let is_in_time = |position: &Position| query.until.is_none_or(|until| position.timestamp < until);
        let positions = rows.map(|row| row?.key()).take_while(|position| position.as_ref().map_or(true, is_in_time));
        page(positions.filter_map(|position| match position {
            Ok(position) => self.event(position.sequence),
            Err(error) => Some(Err(error.into())),
        }))
    }

    /// In the order of appending.
    pub fn after(self, mut sequence: u64) -> impl Iterator<Item = Result<LoggedEvent, Error>> {
        let sequences = self.keys.sequences();
        std::iter::from_fn(move || {
            while sequence < self.end {
                match sequences.first_key_from(self.log, sequence + 1) {
                    Ok(next) => sequence = next?,
                    Err(error) => return Some(Err(error.into())),
                }
                if let Some(event) = self.event(sequence) {
                    return Some(event);
                }
            }
            None
        })
    }

    /// Each request's last change of status among the latest events, the newest first.
    pub fn latest_requests(self, most: usize) -> Result<Vec<BuildEvent>, Error> {
        const SEARCHED: usize = 3000;
        let sequences = self.keys.sequences();
        let mut end = self.end;
        let mut found = Vec::<BuildEvent>::new();
        for _ in 0..SEARCHED {
            let Some(previous) = sequences.last_key_up_to(self.log, end)?.filter(|_| found.len() < most) else { break };
            end = previous;
            let event = self.event(end).transpose()?.and_then(|logged| logged.event);
            found.extend(event.filter(|event| {
                matches!(event.event_type, Some(EventType::BuildRequestEvent(_)))
                    && found.iter().all(|later| later.build_request_id != event.build_request_id)
            }));
        }
        Ok(found)
    }

    /// Of all that have events, this one or not.
    pub fn graph_names(self, most: usize) -> Result<Vec<String>, Error> {
        Ok(tables::graph_names(self.log, most)?)
    }

    fn live_at(self, name: &str, latest: Live, as_of: Option<i64>) -> Result<Option<LivePartition>, Error> {
        let live = match as_of.filter(|&time| time < latest.timestamp) {
            None => Some(latest),
            Some(as_of) => {
                let mut found = None;
                for row in self.keys.list(&Selection::Partition(name.into())).scan(self.log) {
                    let row = row?;
                    let position = row.key()?;
                    if position.timestamp > as_of {
                        break;
                    }
                    let is_available = row.value()?;
                    if is_available {
                        found = Some(position.sequence);
                    }
                }
                let logged = found.and_then(|sequence| self.event(sequence)).transpose()?;
                logged.and_then(|logged| Some(Live::of(&logged.event?, logged.sequence)?.1))
            }
        };
        Ok(live.map(|live| {
            let [event_id, build_request_id, job_run_id] =
                live.ids.map(|id| id.map(|id| Uuid::from_bytes(id).to_string()).unwrap_or_default());
            LivePartition {
                partition_ref: name.into(),
                timestamp: live.timestamp,
                event_id,
                build_request_id,
                job_run_id,
            }
        }))
    }

    pub fn catalog(self, query: CatalogQuery) -> Result<Catalog, Error> {
        let mut catalog = Catalog::default();
        for name in &query.partitions {
            if let Some(latest) = self.log.get(&self.keys.catalog().key(name))? {
                catalog.partitions.extend(self.live_at(name, latest, query.as_of)?);
            }
        }
        if !query.partitions.is_empty() {
            return Ok(catalog);
        }
        let from = query.page_token.max(query.prefix.clone());
        for (count, row) in self.keys.catalog().scan_from(self.log, &from).enumerate() {
            let row = row?;
            let name = row.key()?;
            if !name.starts_with(&query.prefix) {
                break;
            }
            if count == PAGE {
                catalog.next_page_token = name.into();
                break;
            }
            catalog.partitions.extend(self.live_at(name, row.value()?, query.as_of)?);
        }
        Ok(catalog)
    }
}

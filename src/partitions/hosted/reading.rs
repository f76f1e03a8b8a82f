//! Reading one graph. Every method waits for the disk.

use super::tables::{Keys, Kind, Live, SEQUENCES_PER_RECORD, number, place};
use crate::partitions::log::{PAGE, Query, Selection, page};
use crate::partitions::{Error, Graph};
use crate::proto::buildyard::{Catalog, CatalogQuery, LivePartition, LoggedEvent, LoggedEvents};
use crate::proto::databuild::{BuildEvent, build_event::EventType};
use crate::storage::log::{Log, Table::State, decode};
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
        let (list, (time, sequence)) = (self.keys.list(&query.selection), query.start()?);
        let is_in_time = |key: &[u8]| query.until.is_none_or(|until| (number(key, 0) as i64) < until);
        let keys = self.log.scan(State, &list, &place(time, sequence)).map(|item| item.map(|(key, _)| key));
        page(keys.take_while(|key| key.as_deref().map_or(true, is_in_time)).filter_map(|key| match key {
            Ok(key) => self.event(number(&key, 8)),
            Err(error) => Some(Err(error.into())),
        }))
    }

    /// In the order of appending.
    pub fn after(self, mut sequence: u64) -> impl Iterator<Item = Result<LoggedEvent, Error>> {
        let prefix = self.keys.key(Kind::Event, b"");
        std::iter::from_fn(move || {
            while sequence < self.end {
                match self.log.scan(State, &prefix, &(sequence + 1).to_be_bytes()).next()? {
                    Ok((key, _)) => sequence = number(&key, 0),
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
        let (prefix, mut end, mut found) = (self.keys.key(Kind::Event, b""), self.end, Vec::<BuildEvent>::new());
        for _ in 0..SEARCHED {
            let Some(key) = self.log.last_up_to(State, &prefix, &end.to_be_bytes())?.filter(|_| found.len() < most)
            else {
                break;
            };
            end = number(&key, 0);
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
        let (mut names, mut from) = (Vec::new(), Vec::new());
        while let Some((key, _)) =
            self.log.scan(State, &[Kind::Event as u8], &from).next().transpose()?.filter(|_| names.len() < most)
        {
            let name = key.split(|&byte| byte == 0).next().unwrap_or_default();
            names.push(String::from_utf8_lossy(name).into());
            from = [name, &[1]].concat();
        }
        Ok(names)
    }

    fn live_at(self, name: &str, latest: Live, as_of: Option<i64>) -> Result<Option<LivePartition>, Error> {
        let live = match as_of.filter(|&time| time < latest.timestamp) {
            None => Some(latest),
            Some(as_of) => {
                let (list, mut found) = (self.keys.list(&Selection::Partition(name.into())), None);
                for item in self.log.scan(State, &list, b"") {
                    let (key, is_available) = item?;
                    if number(&key, 0) as i64 > as_of {
                        break;
                    }
                    found = decode::<bool>(is_available.as_ref())?.then(|| number(&key, 8)).or(found);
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
            if let Some(latest) = self.log.get(State, &self.keys.key(Kind::Catalog, name.as_bytes()))? {
                catalog.partitions.extend(self.live_at(name, latest, query.as_of)?);
            }
        }
        if !query.partitions.is_empty() {
            return Ok(catalog);
        }
        let (prefix, from) = (self.keys.key(Kind::Catalog, b""), query.page_token.max(query.prefix.clone()));
        for (count, item) in self.log.scan(State, &prefix, from.as_bytes()).enumerate() {
            let (name, latest) = item?;
            let name = String::from_utf8_lossy(&name);
            if !name.starts_with(&query.prefix) {
                break;
            }
            if count == PAGE {
                catalog.next_page_token = name.into();
                break;
            }
            catalog.partitions.extend(self.live_at(&name, decode(latest.as_ref())?, query.as_of)?);
        }
        Ok(catalog)
    }
}

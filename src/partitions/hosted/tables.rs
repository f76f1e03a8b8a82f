//! The tables of the state, and the view that writes them. Each key begins with its graph.

use crate::partitions::event::name;
use crate::partitions::log::{Position, Selection};
use crate::proto::buildyard::AppendEventsRequest;
use crate::proto::databuild::build_event::EventType;
use crate::proto::databuild::{BuildEvent, PartitionStatus};
use crate::storage::log::{
    Body, Codec, DecodeError, Error, KeyPart, KeysOnly, Layout, Log, LongKey, LongTable, Name, ReadKeyPart, Record,
    RowKey, StateSpace, Stored, Table, Topic, UnlessDamaged, View, Writer,
};
use prost::Message;
use serde::{Deserialize, Serialize};
use std::time::Duration;
use uuid::Uuid;

/// An event's sequence is that of its record times this, plus its place there from 1. So replay gives it the same again.
pub const SEQUENCES_PER_RECORD: u64 = 10_000;
/// The events that one round of upkeep removes.
const EXPIRY_SLICE: usize = 1000;

/// Each event by its sequence, with the time at which it was appended.
const EVENTS: LongTable<(Name, u64), BuildEvent> = LongTable::state(StateSpace::PartitionEvents, Layout::Counted);
/// Each event's sequence by its id.
const SEQUENCES_BY_ID: Table<(Name, [u8; 16]), u64> = Table::state(StateSpace::PartitionEventIds);
/// The events of each selection, each with whether it makes a partition available.
const LISTS: Table<(Name, (&Selection, Position)), bool> = Table::state(StateSpace::PartitionEventLists);
/// The partitions that are available, by their names.
const CATALOG: Table<(Name, &str), Live> = Table::state(StateSpace::PartitionCatalog);
/// The first sequence that has not expired.
const FLOORS: Table<Name, u64> = Table::state(StateSpace::PartitionFloors);

impl Codec for BuildEvent {
    fn to_stored_bytes(&self) -> Vec<u8> {
        self.encode_to_vec()
    }

    fn from_stored_bytes(encoded: &[u8]) -> Result<Self, DecodeError> {
        Ok(Self::decode(encoded)?)
    }
}

impl Codec for AppendEventsRequest {
    fn to_stored_bytes(&self) -> Vec<u8> {
        self.encode_to_vec()
    }

    fn from_stored_bytes(encoded: &[u8]) -> Result<Self, DecodeError> {
        let appended = Self::decode(encoded)?;
        // No bytes at all are a message too, but every append names its graph.
        if appended.graph.is_empty() { Err(DecodeError::Truncated) } else { Ok(appended) }
    }
}

impl Body for AppendEventsRequest {
    const TOPIC: Topic = Topic::Partitions;
}

impl KeyPart for &Selection {
    fn write(&self, key: &mut Vec<u8>) {
        match self {
            Selection::Request(id) => (b'r', id.into_bytes()).write(key),
            Selection::Partition(name) => (b'p', Name(name)).write(key),
            Selection::JobRun(id) => (b'j', id.into_bytes()).write(key),
            Selection::All => b'a'.write(key),
        }
    }
}

impl KeyPart for Position {
    fn write(&self, key: &mut Vec<u8>) {
        self.timestamp.write(key);
        self.sequence.write(key);
    }
}

impl ReadKeyPart<'_> for Position {
    fn read(key: &mut &[u8]) -> Option<Self> {
        let (timestamp, sequence) = ReadKeyPart::read(key)?;
        Some(Self { timestamp, sequence })
    }
}

/// The event that has made a partition available.
#[derive(Serialize, Deserialize)]
pub struct Live {
    pub timestamp: i64,
    pub sequence: u64,
    pub event_id: Option<[u8; 16]>,
    pub request_id: Option<[u8; 16]>,
    pub run_id: Option<[u8; 16]>,
}

impl Stored for Live {
    const VERSION: u8 = 1;
}

fn id(text: &str) -> Option<[u8; 16]> {
    Uuid::try_parse(text).ok().map(Uuid::into_bytes)
}

impl Live {
    /// The partition that `event` makes available, if it does.
    pub fn of(event: &BuildEvent, sequence: u64) -> Option<(&str, Self)> {
        let Some(EventType::PartitionEvent(change)) = &event.event_type else { return None };
        if change.status() != PartitionStatus::PartitionAvailable {
            return None;
        }
        let live = Self {
            timestamp: event.timestamp,
            sequence,
            event_id: id(&event.event_id),
            request_id: id(&event.build_request_id),
            run_id: id(&change.job_run_id),
        };
        Some((name(&change.partition_ref), live))
    }
}

/// The names of the first `max` graphs that have events.
pub fn graph_names(log: &Log, max: usize) -> Result<Vec<String>, Error> {
    EVENTS.keys().names(log, max)
}

/// One graph's part of the tables.
#[derive(Clone, Copy)]
pub struct Keys<'a> {
    pub graph: &'a str,
}

impl Keys<'_> {
    fn event_key(self, sequence: u64) -> LongKey<BuildEvent> {
        EVENTS.key((Name(self.graph), sequence))
    }

    fn id_key(self, event: &BuildEvent) -> RowKey<u64> {
        SEQUENCES_BY_ID.key((Name(self.graph), id(&event.event_id).unwrap_or_default()))
    }

    fn list_keys(self, event: &BuildEvent, sequence: u64) -> impl Iterator<Item = RowKey<bool>> {
        let position = Position { timestamp: event.timestamp, sequence };
        Selection::all_of(event).map(move |selection| self.list(&selection).key(position))
    }

    /// The sequences of the graph's events.
    pub fn sequences(self) -> Table<u64, KeysOnly> {
        EVENTS.keys().within(Name(self.graph))
    }

    pub fn list(self, selection: &Selection) -> Table<Position, bool> {
        LISTS.within(Name(self.graph)).within(selection)
    }

    pub fn catalog(self) -> Table<&'static str, Live> {
        CATALOG.within(Name(self.graph))
    }

    /// The first sequence that has not expired.
    pub fn floor(self, log: &Log) -> Result<u64, Error> {
        Ok(log.get(&FLOORS.key(Name(self.graph))).unless_damaged()?.unwrap_or(0))
    }

    /// The event with this sequence. `None` if it has expired.
    pub fn event(self, log: &Log, sequence: u64) -> Result<Option<BuildEvent>, Error> {
        log.get_long(&self.event_key(sequence))
    }

    /// Stores an event, unless an earlier one has its id.
    fn insert(self, event: &BuildEvent, sequence: u64, appended_ms: u64, tables: &mut Writer) -> Result<(), Error> {
        let id_key = self.id_key(event);
        if tables.get(&id_key).unless_damaged()?.is_some_and(|first| first != sequence) {
            return Ok(());
        }
        tables.put(&id_key, &sequence)?;
        tables.put_long(&self.event_key(sequence), event, appended_ms)?;
        let live = Live::of(event, sequence);
        for key in self.list_keys(event, sequence) {
            tables.put(&key, &live.is_some())?;
        }
        if let Some((name, live)) = live {
            let key = self.catalog().key(name);
            let earlier = tables.get(&key).unless_damaged()?;
            if earlier.is_none_or(|earlier| (earlier.timestamp, earlier.sequence) < (live.timestamp, sequence)) {
                tables.put(&key, &live)?;
            }
        }
        Ok(())
    }

    /// Removes up to `max` of the graph's oldest events that were appended before `limit`, and returns how many.
    fn expire(self, limit: Duration, max: usize, tables: &mut Writer) -> Result<usize, Error> {
        let log = tables.log();
        let mut removed = 0;
        let mut from = 0;
        while removed < max
            && let Some(sequence) = self.sequences().first_key_from(&log, from)?
        {
            from = sequence + 1;
            let key = self.event_key(sequence);
            // A damaged event has no age, and stays.
            let Some(appended_ms) = log.time_of_long(&key).unless_damaged()? else { continue };
            if u128::from(appended_ms) >= limit.as_millis() {
                break;
            }
            tables.put(&FLOORS.key(Name(self.graph)), &(sequence + 1))?;
            if let Some(event) = log.get_long(&key).unless_damaged()? {
                for list_key in self.list_keys(&event, sequence) {
                    tables.remove(&list_key)?;
                }
                tables.remove(&self.id_key(&event))?;
            }
            tables.remove_long(&key)?;
            removed += 1;
        }
        Ok(removed)
    }
}

pub struct PartitionsView {
    pub max_age: Duration,
}

impl View for PartitionsView {
    fn apply(&self, record: &Record, tables: &mut Writer) -> Result<(), Error> {
        let Some(appended) = record.decode::<AppendEventsRequest>() else { return Ok(()) };
        let keys = Keys { graph: &appended.graph };
        let floor = keys.floor(&tables.log())?;
        for (sequence, event) in (record.sequence * SEQUENCES_PER_RECORD + 1..).zip(&appended.events) {
            if sequence >= floor {
                keys.insert(event, sequence, record.time_ms(), tables)?;
            }
        }
        Ok(())
    }

    fn upkeep(&self, now: Duration, tables: &mut Writer) -> Result<(), Error> {
        let Some(limit) = now.checked_sub(self.max_age) else { return Ok(()) };
        let mut left = EXPIRY_SLICE;
        for graph in graph_names(&tables.log(), usize::MAX)? {
            left -= Keys { graph: &graph }.expire(limit, left, tables)?;
        }
        Ok(())
    }
}

//! The keys of the state, and the view that writes them. Each begins with its kind and its graph.

use crate::partitions::event::name;
use crate::partitions::log::Selection;
use crate::proto::buildyard::AppendEventsRequest;
use crate::proto::databuild::build_event::EventType;
use crate::proto::databuild::{BuildEvent, PartitionStatus};
use crate::storage::log::{Error, Log, Record, Table::State, Topic, View, Writer, decode};
use bytes::Bytes;
use prost::Message;
use serde::{Deserialize, Serialize};
use std::time::Duration;
use uuid::Uuid;

/// An event's sequence is that of its record times this, plus its place there from 1. So replay gives it the same again.
pub const SEQUENCES_PER_RECORD: u64 = 10_000;
/// sled's values must stay small.
const PIECE: usize = 3000;
const EXPIRED_AT_ONCE: usize = 1000;

#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Kind {
    /// By sequence and number: a [`Piece`].
    Event = b'e',
    /// By event id: the sequence.
    Id = b'i',
    /// By selection, timestamp and sequence: whether it makes a partition available.
    List = b'n',
    /// By partition: its [`Live`].
    Catalog = b'c',
    /// The first sequence that has not expired.
    Floor = b'f',
}

/// When the event was appended, in milliseconds; how many pieces it has; and this one.
type Piece = (u64, u16, Bytes);

#[derive(Serialize, Deserialize)]
pub struct Live {
    pub timestamp: i64,
    pub sequence: u64,
    /// Of the event, the request and the job run.
    pub ids: [Option<[u8; 16]>; 3],
}

fn id(text: &str) -> Option<[u8; 16]> {
    Uuid::try_parse(text).ok().map(Uuid::into_bytes)
}

impl Live {
    pub fn of(event: &BuildEvent, sequence: u64) -> Option<(&str, Self)> {
        let Some(EventType::PartitionEvent(it)) = &event.event_type else { return None };
        let ids = [&event.event_id, &event.build_request_id, &it.job_run_id].map(|text| id(text));
        (it.status() == PartitionStatus::PartitionAvailable)
            .then(|| (name(&it.partition_ref), Self { timestamp: event.timestamp, sequence, ids }))
    }
}

#[derive(Clone, Copy)]
pub struct Keys<'a>(pub &'a str);

impl Keys<'_> {
    pub fn key(self, kind: Kind, rest: &[u8]) -> Vec<u8> {
        [&[kind as u8], self.0.as_bytes(), b"\0", rest].concat()
    }

    fn piece(self, sequence: u64, number: u16) -> Vec<u8> {
        self.key(Kind::Event, &[&sequence.to_be_bytes()[..], &number.to_be_bytes()].concat())
    }

    fn id(self, event: &BuildEvent) -> Vec<u8> {
        self.key(Kind::Id, &id(&event.event_id).unwrap_or_default())
    }

    pub fn list(self, selection: &Selection) -> Vec<u8> {
        let parts: [&[u8]; 3] = match selection {
            Selection::Request(id) => [b"r", id.as_bytes(), b""],
            Selection::Partition(name) => [b"p", name.as_bytes(), b"\0"],
            Selection::JobRun(id) => [b"j", id.as_bytes(), b""],
            Selection::All => [b"a", b"", b""],
        };
        self.key(Kind::List, &parts.concat())
    }

    fn lists(self, event: &BuildEvent, sequence: u64) -> impl Iterator<Item = Vec<u8>> {
        let place = place(event.timestamp, sequence);
        Selection::all_of(event).map(move |selection| [&self.list(&selection), &place[..]].concat())
    }

    pub fn floor(self, log: &Log) -> Result<u64, Error> {
        Ok(log.get(State, &self.key(Kind::Floor, b""))?.unwrap_or(0))
    }

    /// `None` if it has expired.
    pub fn event(self, log: &Log, sequence: u64) -> Result<Option<BuildEvent>, Error> {
        let (mut encoded, mut number) = (Vec::new(), 0);
        while let Some((_, count, piece)) = log.get::<Piece>(State, &self.piece(sequence, number))? {
            encoded.extend_from_slice(&piece);
            number += 1;
            if number >= count {
                return BuildEvent::decode(&encoded[..]).map(Some).map_err(|error| Error::Damaged(error.to_string()));
            }
        }
        Ok(None)
    }
}

pub fn place(timestamp: i64, sequence: u64) -> Vec<u8> {
    [timestamp.to_be_bytes(), sequence.to_be_bytes()].concat()
}

/// The number at that offset of a key.
pub fn number(key: &[u8], at: usize) -> u64 {
    key.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

pub struct PartitionsView {
    pub max_age: Duration,
}

impl View for PartitionsView {
    fn apply(&self, record: &Record, tables: &mut Writer) -> Result<(), Error> {
        if record.topic() != Topic::Partitions {
            return Ok(());
        }
        let appended = AppendEventsRequest::decode(record.body.clone()).unwrap_or_default();
        let keys = Keys(&appended.graph);
        let floor = keys.floor(&tables.log())?;
        for (sequence, event) in (record.sequence * SEQUENCES_PER_RECORD + 1..).zip(&appended.events) {
            let id = keys.id(event);
            if sequence < floor || tables.get::<u64>(State, &id)?.is_some_and(|first| first != sequence) {
                continue;
            }
            tables.put(State, &id, &sequence)?;
            let encoded = event.encode_to_vec();
            let count = encoded.len().div_ceil(PIECE) as u16;
            for (number, piece) in (0..).zip(encoded.chunks(PIECE)) {
                tables.put(State, &keys.piece(sequence, number), &(record.time_ms(), count, piece))?;
            }
            let live = Live::of(event, sequence);
            keys.lists(event, sequence).try_for_each(|key| tables.put(State, &key, &live.is_some()))?;
            if let Some((name, live)) = live {
                let key = keys.key(Kind::Catalog, name.as_bytes());
                if tables
                    .get::<Live>(State, &key)?
                    .is_none_or(|old| (old.timestamp, old.sequence) < (live.timestamp, sequence))
                {
                    tables.put(State, &key, &live)?;
                }
            }
        }
        Ok(())
    }

    fn forget(&self, _: &[Record], _: &mut Writer) -> Result<(), Error> {
        Ok(())
    }

    fn upkeep(&self, now: Duration, tables: &mut Writer) -> Result<(), Error> {
        let Some(limit) = now.checked_sub(self.max_age) else { return Ok(()) };
        let (log, mut from, mut left) = (tables.log(), Vec::new(), EXPIRED_AT_ONCE);
        // Each turn looks at the oldest event of a graph.
        while left > 0
            && let Some((key, piece)) = log.scan(State, &[Kind::Event as u8], &from).next().transpose()?
        {
            let graph = key.split(|&byte| byte == 0).next().unwrap_or_default();
            let ((appended_ms, count, _), sequence) = (decode::<Piece>(piece.as_ref())?, number(&key, graph.len() + 1));
            if u128::from(appended_ms) >= limit.as_millis() {
                from = [graph, &[1]].concat();
                continue;
            }
            let name = String::from_utf8_lossy(graph);
            let keys = Keys(&name);
            tables.put(State, &keys.key(Kind::Floor, b""), &(sequence + 1))?;
            if let Some(event) = keys.event(&log, sequence)? {
                keys.lists(&event, sequence).chain([keys.id(&event)]).try_for_each(|key| tables.remove(State, &key))?;
            }
            (0..count).try_for_each(|number| tables.remove(State, &keys.piece(sequence, number)))?;
            (from, left) = (key.clone(), left - 1);
        }
        Ok(())
    }
}

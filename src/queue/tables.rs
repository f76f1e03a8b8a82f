//! The queue's keys in the store, and the view that keeps them in step with the log.
//!
//! All are state, since an unfinished build outlives its events. A build's keys go when retention takes the event that
//! ended it.

use super::build::{Event, Id, Progress, Report, Request};
use crate::storage::log::{self, Error, Log, Record, Table, View, Writer};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use std::time::Duration;

/// sled's values must stay small.
const CHUNK: usize = 3000;
const BUILDS: u8 = b'q';
const OPERATIONS: u8 = b'p';
const PROGRESS: u8 = 0;
const REQUEST: u8 = 1;
const REPORT: u8 = 2;
pub const PAUSED: &[u8] = b"z";

/// A key is a list's prefix and an id.
#[derive(Clone, Copy)]
pub enum List<'a> {
    All,
    Bucket(&'a str),
    Unfinished(&'a str),
    Tag(&'a str),
}

#[derive(Serialize, Deserialize)]
struct Row {
    /// Of the event that it is from.
    sequence: u64,
    progress: Progress,
}

pub fn hash(text: &str) -> [u8; 16] {
    blake3::hash(text.as_bytes()).as_bytes().first_chunk().copied().unwrap_or_default()
}

impl List<'_> {
    pub fn prefix(self) -> Vec<u8> {
        match self {
            Self::All => vec![BUILDS],
            Self::Bucket(name) => [b"k", name.as_bytes(), &[0]].concat(),
            Self::Unfinished(name) => [b"o", name.as_bytes(), &[0]].concat(),
            Self::Tag(tag) => [&b"g"[..], &hash(tag)].concat(),
        }
    }

    fn key(self, id: Id) -> Vec<u8> {
        [&self.prefix()[..], &id.0.to_be_bytes()].concat()
    }
}

fn id_in(rest: &[u8]) -> Option<Id> {
    Some(Id(i64::from_be_bytes(*rest.first_chunk()?)))
}

fn chunk_key(id: Id, part: u8, number: u16) -> Vec<u8> {
    [&List::All.key(id)[..], &[part], &number.to_be_bytes()].concat()
}

fn operation_key(hash: [u8; 16]) -> Vec<u8> {
    [&[OPERATIONS][..], &hash].concat()
}

/// A short chunk is the last.
fn joined<T: DeserializeOwned>(chunk: impl Fn(u16) -> Result<Option<bytes::Bytes>, Error>) -> Result<Option<T>, Error> {
    let mut encoded = Vec::new();
    for number in 0..=u16::MAX {
        let Some(chunk) = chunk(number)? else { return Ok(None) };
        encoded.extend_from_slice(&chunk);
        if chunk.len() < CHUNK {
            break;
        }
    }
    log::decode(&encoded).map(Some)
}

/// Reads the tables. It waits for the disk.
#[derive(Clone, Copy)]
pub struct Tables<'a>(pub &'a Log);

impl Tables<'_> {
    pub fn progress(self, id: Id) -> Result<Option<Progress>, Error> {
        Ok(self.0.get::<Row>(Table::State, &chunk_key(id, PROGRESS, 0))?.map(|row| row.progress))
    }

    pub fn request(self, id: Id) -> Result<Option<Request>, Error> {
        joined(|number| self.0.get(Table::State, &chunk_key(id, REQUEST, number)))
    }

    pub fn report(self, id: Id) -> Result<Report, Error> {
        Ok(joined(|number| self.0.get(Table::State, &chunk_key(id, REPORT, number)))?.unwrap_or_default())
    }

    pub fn operation(self, hash: [u8; 16]) -> Result<Option<Id>, Error> {
        self.0.get(Table::State, &operation_key(hash))
    }

    /// The newest in the list with this prefix that is `from` or older.
    pub fn newest(self, prefix: &[u8], from: Id) -> Result<Option<Id>, Error> {
        Ok(self
            .0
            .scan(Table::State, prefix, &from.0.to_be_bytes())
            .next()
            .transpose()?
            .and_then(|(rest, _)| id_in(&rest)))
    }

    /// The oldest that is `from` or newer.
    pub fn oldest(self, prefix: &[u8], from: Id) -> Result<Option<Id>, Error> {
        let last = self.0.last_up_to(Table::State, prefix, &from.0.to_be_bytes())?;
        Ok(last.filter(|_| from.0 >= 0).and_then(|rest| id_in(&rest)))
    }

    pub fn count(self, list: List<'_>) -> Result<u64, Error> {
        self.0.scan(Table::State, &list.prefix(), b"").try_fold(0, |count, item| item.map(|_| count + 1))
    }

    /// The buckets that have builds.
    pub fn buckets(self) -> Result<Vec<String>, Error> {
        let (mut names, mut from) = (Vec::new(), Vec::new());
        while let Some((rest, _)) = self.0.scan(Table::State, b"k", &from).next().transpose()? {
            let name = rest.split(|&byte| byte == 0).next().unwrap_or_default();
            from = [name, &[1]].concat();
            names.push(String::from_utf8_lossy(name).into());
        }
        Ok(names)
    }
}

pub struct QueueView;

fn put_chunks(tables: &mut Writer, id: Id, part: u8, value: &impl Serialize) -> Result<(), Error> {
    let encoded = bytes::Bytes::from(log::encode(value));
    (0..=encoded.len() / CHUNK).try_for_each(|number| {
        let chunk = encoded.slice(number * CHUNK..encoded.len().min((number + 1) * CHUNK));
        tables.put(Table::State, &chunk_key(id, part, number as u16), &chunk)
    })
}

impl View for QueueView {
    /// Readers start from a list or the row, so those come after what they lead to.
    fn apply(&self, record: &Record, tables: &mut Writer) -> Result<(), Error> {
        let Some(Event { id, mut progress, request, report }) = Event::of(record) else { return Ok(()) };
        let row_key = chunk_key(id, PROGRESS, 0);
        let stored = tables.get::<Row>(Table::State, &row_key)?;
        request.iter().try_for_each(|request| put_chunks(tables, id, REQUEST, request))?;
        report.iter().try_for_each(|report| put_chunks(tables, id, REPORT, report))?;
        match stored.filter(|row| row.sequence >= record.sequence) {
            Some(later) => progress = later.progress,
            None => {
                tables.put(Table::State, &row_key, &Row { sequence: record.sequence, progress: progress.clone() })?
            }
        }
        let tags = request.iter().flat_map(|it| &it.tags).chain(report.iter().flat_map(|it| &it.tags));
        tags.into_iter().try_for_each(|tag| tables.put(Table::State, &List::Tag(tag).key(id), &()))?;
        let unfinished = List::Unfinished(&progress.bucket).key(id);
        if progress.phase.is_over() {
            tables.remove(Table::State, &unfinished)?;
        }
        let Some(request) = request else { return Ok(()) };
        if let Some(key) = request.operation.map(operation_key)
            && tables.get::<Id>(Table::State, &key)?.is_none_or(|earlier| id < earlier)
        {
            tables.put(Table::State, &key, &id)?;
        }
        tables.put(Table::State, &List::Bucket(&progress.bucket).key(id), &())?;
        if progress.phase.is_over() { Ok(()) } else { tables.put(Table::State, &unfinished, &()) }
    }

    fn forget(&self, records: &[Record], tables: &mut Writer) -> Result<(), Error> {
        for Event { id, progress, report, .. } in
            records.iter().filter_map(Event::of).filter(|event| event.progress.phase.is_over())
        {
            let request: Option<Request> = joined(|number| tables.get(Table::State, &chunk_key(id, REQUEST, number)))?;
            let tags = request.iter().flat_map(|it| &it.tags).chain(report.iter().flat_map(|it| &it.tags));
            let lists = tags.map(|tag| List::Tag(tag)).chain([List::Bucket(&progress.bucket)]);
            lists.into_iter().try_for_each(|list| tables.remove(Table::State, &list.key(id)))?;
            if let Some(key) = request.and_then(|request| request.operation).map(operation_key)
                && tables.get(Table::State, &key)? == Some(id)
            {
                tables.remove(Table::State, &key)?;
            }
            tables.remove_some(Table::State, chunk_key(id, PROGRESS, 0)..chunk_key(id, u8::MAX, 0), usize::MAX)?;
        }
        Ok(())
    }

    fn upkeep(&self, _: Duration, _: &mut Writer) -> Result<(), Error> {
        Ok(())
    }
}

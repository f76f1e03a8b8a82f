//! The queue's tables in the store, and the view that keeps them in step with the log.
//!
//! All are state, since an unfinished build outlives its events. A build's rows go when retention takes the event that
//! ended it.

use super::build::{BuildState, Event, Id, Report, Request};
use crate::storage::log::{
    Error, KeysOnly, Layout, Log, LongKey, LongTable, Name, Record, RowKey, StateSpace, Stored, Table, UnlessDamaged,
    View, Writer,
};
use serde::{Deserialize, Serialize};

/// A hash of text that may be too long for a key.
pub type TextHash = [u8; 16];

// The three parts of a build share a key space, so that they lie side by side. What follows the id tells them apart.
const STATES: Table<(Id, [u8; 3]), StateRow> = Table::state(StateSpace::Builds);
const REQUESTS: LongTable<(Id, u8), Request> = LongTable::state(StateSpace::Builds, Layout::EndsShort);
const REPORTS: LongTable<(Id, u8), Report> = LongTable::state(StateSpace::Builds, Layout::EndsShort);

fn state_key(id: Id) -> RowKey<StateRow> {
    STATES.key((id, [0; 3]))
}

fn request_key(id: Id) -> LongKey<Request> {
    REQUESTS.key((id, 1))
}

fn report_key(id: Id) -> LongKey<Report> {
    REPORTS.key((id, 2))
}

const BY_BUCKET: Table<(Name, Id), ()> = Table::state(StateSpace::BuildsByBucket);
const UNFINISHED: Table<(Name, Id), ()> = Table::state(StateSpace::UnfinishedBuilds);
const BY_TAG: Table<(TextHash, Id), ()> = Table::state(StateSpace::BuildsByTag);
/// The latest build of each [`Request::operation`].
const BY_OPERATION: Table<TextHash, Id> = Table::state(StateSpace::BuildsByOperation);
/// The names of the buckets that are paused. No event stands behind these rows.
pub const PAUSED: Table<&str, ()> = Table::state(StateSpace::PausedBuckets);

/// The changing part of a build.
#[derive(Serialize, Deserialize)]
struct StateRow {
    /// The sequence number of the event that it is from.
    sequence: u64,
    state: BuildState,
}

impl Stored for StateRow {
    const VERSION: u8 = 1;
}

pub fn hash(text: &str) -> TextHash {
    blake3::hash(text.as_bytes()).as_bytes().first_chunk().copied().unwrap_or_default()
}

/// A list of builds, the newest first.
pub struct BuildList(Table<Id, KeysOnly>);

impl BuildList {
    pub fn all() -> Self {
        Self(STATES.groups())
    }

    pub fn in_bucket(bucket: &str) -> Self {
        Self(BY_BUCKET.within(Name(bucket)).keys())
    }

    pub fn unfinished(bucket: &str) -> Self {
        Self(UNFINISHED.within(Name(bucket)).keys())
    }

    pub fn with_tag(tag: &str) -> Self {
        Self(BY_TAG.within(hash(tag)).keys())
    }
}

/// Reads the tables. Every method waits for the disk.
#[derive(Clone, Copy)]
pub struct Tables<'a>(pub &'a Log);

impl Tables<'_> {
    pub fn state(self, id: Id) -> Result<Option<BuildState>, Error> {
        Ok(self.0.get(&state_key(id))?.map(|row| row.state))
    }

    pub fn request(self, id: Id) -> Result<Option<Request>, Error> {
        self.0.get_long(&request_key(id))
    }

    pub fn report(self, id: Id) -> Result<Report, Error> {
        Ok(self.0.get_long(&report_key(id))?.unwrap_or_default())
    }

    /// The latest build that was made for an operation.
    pub fn build_of_operation(self, operation: TextHash) -> Result<Option<Id>, Error> {
        self.0.get(&BY_OPERATION.key(operation))
    }

    /// The newest build in `list` that is `from` or older.
    pub fn newest(self, list: &BuildList, from: Id) -> Result<Option<Id>, Error> {
        list.0.first_key_from(self.0, from)
    }

    /// The oldest build in `list` that is `from` or newer.
    pub fn oldest(self, list: &BuildList, from: Id) -> Result<Option<Id>, Error> {
        // As a key, a negative number would sort after every id.
        if from.0 < 0 { Ok(None) } else { list.0.last_key_up_to(self.0, from) }
    }

    pub fn count(self, list: &BuildList) -> Result<u64, Error> {
        let mut count = 0;
        for row in list.0.scan(self.0) {
            row?;
            count += 1;
        }
        Ok(count)
    }

    /// The buckets that have builds.
    pub fn buckets(self) -> Result<Vec<String>, Error> {
        BY_BUCKET.names(self.0, usize::MAX)
    }

    pub fn paused_buckets(self) -> Result<Vec<String>, Error> {
        let mut names = Vec::new();
        for row in PAUSED.scan(self.0) {
            // A damaged key has been reported.
            if let Ok(name) = row?.key() {
                names.push(name.to_owned());
            }
        }
        Ok(names)
    }
}

fn tag_keys<'a>(id: Id, request: Option<&'a Request>, report: Option<&'a Report>) -> impl Iterator<Item = RowKey<()>> {
    let request_tags = request.into_iter().flat_map(|request| &request.tags);
    let report_tags = report.into_iter().flat_map(|report| &report.tags);
    request_tags.chain(report_tags).map(move |tag| BY_TAG.key((hash(tag), id)))
}

pub struct QueueView;

impl View for QueueView {
    /// Readers start from a list or from the state's row, so those are written after what they lead to.
    fn apply(&self, record: &Record, tables: &mut Writer) -> Result<(), Error> {
        let Some(Event { id, state, request, report }) = Event::of(record) else { return Ok(()) };
        if let Some(request) = &request {
            tables.put_long(&request_key(id), request, record.time_ms())?;
        }
        if let Some(report) = &report {
            tables.put_long(&report_key(id), report, record.time_ms())?;
        }
        let state_key = state_key(id);
        let StateRow { state, .. } = match tables.get(&state_key).unless_damaged()? {
            // In a replay, the row may be from a later event.
            Some(stored) if stored.sequence >= record.sequence => stored,
            _ => {
                let row = StateRow { sequence: record.sequence, state };
                tables.put(&state_key, &row)?;
                row
            }
        };
        for key in tag_keys(id, request.as_ref(), report.as_ref()) {
            tables.put(&key, &())?;
        }
        let unfinished_key = UNFINISHED.key((Name(&state.bucket), id));
        if state.phase.is_over() {
            tables.remove(&unfinished_key)?;
        }

        // The rest is for a build's first event.
        let Some(request) = request else { return Ok(()) };
        if let Some(operation) = request.operation {
            let key = BY_OPERATION.key(operation);
            if tables.get(&key).unless_damaged()?.is_none_or(|earlier| id < earlier) {
                tables.put(&key, &id)?;
            }
        }
        tables.put(&BY_BUCKET.key((Name(&state.bucket), id)), &())?;
        if !state.phase.is_over() {
            tables.put(&unfinished_key, &())?;
        }
        Ok(())
    }

    fn forget(&self, records: &[Record], tables: &mut Writer) -> Result<(), Error> {
        for record in records {
            if let Some(event) = Event::of(record)
                && event.state.phase.is_over()
            {
                remove_build(&event, tables)?;
            }
        }
        Ok(())
    }
}

/// Removes all rows of the build that `last_event` has ended.
fn remove_build(last_event: &Event, tables: &mut Writer) -> Result<(), Error> {
    let id = last_event.id;
    let request = tables.log().get_long(&request_key(id)).unless_damaged()?;
    for key in tag_keys(id, request.as_ref(), last_event.report.as_ref()) {
        tables.remove(&key)?;
    }
    tables.remove(&BY_BUCKET.key((Name(&last_event.state.bucket), id)))?;
    if let Some(operation) = request.and_then(|request| request.operation) {
        let key = BY_OPERATION.key(operation);
        if tables.get(&key).unless_damaged()? == Some(id) {
            tables.remove(&key)?;
        }
    }
    tables.remove(&state_key(id))?;
    tables.remove_long(&request_key(id))?;
    tables.remove_long(&report_key(id))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::queue::build::{CanaryPreference, Ending, FailureReason, Phase};
    use crate::storage::leases::Key;
    use crate::storage::log::assert_stored_as;

    #[test]
    fn builds_keep_their_bytes() {
        let mut state = BuildState::new("b".into(), 1);
        state.enter(Phase::Started(Key(9)), 2);
        assert_stored_as(&StateRow { sequence: 7, state: state.clone() }, "01 07 0162 0209 00 00 01 0102 02 02");
        let request = Request {
            tags: vec!["t".into()],
            parameters: "p".into(),
            created_by: "c".into(),
            project: "j".into(),
            retry_of: Some(Id(3)),
            canary_preference: Some(CanaryPreference::Canary),
            is_experimental: true,
            operation: None,
            first_key: Some(Key(9)),
        };
        assert_stored_as(&request, "01 010174 0170 0163 016a 0106 0102 01 00 0109");
        let report = Report { details: "d".into(), tags: Vec::new() };
        assert_stored_as(&report, "01 0164 00");
        state.enter(Phase::Completed(Ending::Failure(FailureReason::Infra)), 3);
        let event = Event { id: Id(4), state, request: None, report: Some(report) };
        assert_stored_as(&event, "01 08 0162 030101 00 00 01 0102 03 03 00 01016400");
    }
}

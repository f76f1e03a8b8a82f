//! Bazel's Build Event Service: what a build says of itself, kept in the log beside its cache traffic and executions.
//! docs/builds.md is its manual.
//!
//! An event passes through the files in this order:
//!
//! 1. `event` takes it out of its envelope.
//! 2. `publishing` checks that the caller owns the invocation, and drives the next steps.
//! 3. `stream` drops an event that has come before, and holds the invocation to its limits.
//! 4. `reduction` turns it into the types of `fact`, which `publishing` appends to the log.
//! 5. `last_records` and `sql` follow the log, with an index and with the rows that the questions read.

mod event;
mod fact;
mod last_records;
mod publishing;
mod reduction;
mod sql;
mod stream;

pub use event::Event;
pub use fact::{Fact, Section, StreamCheckpoint, facts};

use crate::base::text::quote;
use crate::history::{History, SqlTables};
use crate::storage::log::{self, Store, View};
use hashbrown::HashMap;
use parking_lot::Mutex;
use std::sync::Arc;

const MAX_STREAMS: usize = 2000;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the event's stream_id has no invocation_id, or not that of the first event")]
    WrongInvocation,
    #[error("the invocation {} is another caller's; choose another --invocation_id", quote(.0))]
    NotOwn(String),
    #[error("{MAX_STREAMS} builds are sending events, which is the limit")]
    TooMany,
    #[error(transparent)]
    Store(#[from] log::Error),
}

/// Takes the streams of build events, and reads their console output back.
pub struct BuildEvents {
    store: Arc<Store>,
    history: Arc<History>,
    /// The state of each invocation's stream. A client that retries may have two calls open for a while, which share
    /// one state. That of a broken stream stays while there is room, since the log has neither the secrets that it has
    /// learnt nor the end of its console.
    streams: Mutex<HashMap<String, Arc<publishing::SharedState>>>,
}

impl BuildEvents {
    pub fn new(store: Arc<Store>, history: Arc<History>) -> Arc<Self> {
        Arc::new(Self { store, history, streams: Mutex::default() })
    }

    /// Whether an invocation's client has a stream open.
    pub fn is_connected(&self, invocation: &str) -> bool {
        self.streams.lock().get(invocation).is_some_and(publishing::has_publisher)
    }

    /// The console output in the records with these sequence numbers, of which none may be another domain's. It may
    /// wait for the disk.
    pub fn console(&self, sequences: impl IntoIterator<Item = u64>) -> Result<String, log::Error> {
        let log = &self.store.log;
        let mut text = String::new();
        for sequence in sequences {
            let Some(record) = log.record(sequence)? else { continue };
            for fact in facts(log, &record) {
                if let Fact::Console(piece) = fact {
                    text.push_str(&piece);
                }
            }
        }
        Ok(text)
    }
}

/// The view that the store must be opened with.
pub fn view() -> Box<dyn View> {
    Box::new(last_records::LastRecords)
}

/// The tables that the history's SQL file must be opened with.
pub fn sql_tables() -> Box<dyn SqlTables> {
    Box::new(sql::BuildEventTables)
}

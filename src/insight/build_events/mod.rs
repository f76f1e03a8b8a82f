//! Bazel's Build Event Service: what a build says of itself, kept in the log beside its cache traffic and executions.
//! docs/builds.md is its manual.

mod fact;
mod publishing;
mod reduction;
mod sql;

pub use fact::{Fact, Progress, facts};
pub use publishing::Event;

use crate::base::text::quote;
use crate::history::{History, SqlTables};
use crate::storage::log::{self, IndexSpace, Record, Store, Table, UnlessDamaged, View, Writer};
use hashbrown::HashMap;
use parking_lot::Mutex;
use std::sync::Arc;

const MOST_STREAMS: usize = 2000;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the event's stream_id has no invocation_id, or not that of the first event")]
    WrongInvocation,
    #[error("the invocation {} is another caller's; choose another --invocation_id", quote(.0))]
    NotOwn(String),
    #[error("{MOST_STREAMS} builds are sending events, which is the limit")]
    TooMany,
    #[error(transparent)]
    Store(#[from] log::Error),
}

pub struct BuildEvents {
    store: Arc<Store>,
    history: Arc<History>,
    /// By invocation. A client that tries again may have two streams open for a while, which share this. That of a
    /// broken stream stays while there is room, since the log has neither its secrets nor the end of its console.
    open: Mutex<HashMap<String, Arc<publishing::Shared>>>,
}

impl BuildEvents {
    pub fn new(store: Arc<Store>, history: Arc<History>) -> Arc<Self> {
        Arc::new(Self { store, history, open: Mutex::default() })
    }

    /// Whether its client has a stream open.
    pub fn is_connected(&self, invocation: &str) -> bool {
        self.open.lock().get(invocation).is_some_and(publishing::is_in_use)
    }

    /// The console output in these records, of which none may be another domain's. It may wait for the disk.
    pub fn console(&self, records: impl IntoIterator<Item = u64>) -> Result<String, log::Error> {
        let (log, mut text) = (&self.store.log, String::new());
        for sequence in records {
            let facts = log.record(sequence)?.map(|record| facts(log, &record)).unwrap_or_default();
            text.extend(
                facts.into_iter().filter_map(|fact| if let Fact::Console(part) = fact { Some(part) } else { None }),
            );
        }
        Ok(text)
    }
}

/// The sequence number of each invocation's last record.
const LAST_RECORDS: Table<&str, u64> = Table::index(IndexSpace::LastBuildEvents);

/// The view that keeps [`LAST_RECORDS`].
struct LastRecords;

impl View for LastRecords {
    fn apply(&self, record: &Record, tables: &mut Writer) -> Result<(), log::Error> {
        let Some(progress) = Progress::of(record) else { return Ok(()) };
        let key = LAST_RECORDS.key(&progress.invocation);
        match tables.get(&key).unless_damaged()? {
            Some(last) if last >= record.sequence => Ok(()),
            _ => tables.put(&key, &record.sequence),
        }
    }

    fn forget(&self, records: &[Record], tables: &mut Writer) -> Result<(), log::Error> {
        for record in records {
            let Some(progress) = Progress::of(record) else { continue };
            let key = LAST_RECORDS.key(&progress.invocation);
            if tables.get(&key).unless_damaged()? == Some(record.sequence) {
                tables.remove(&key)?;
            }
        }
        Ok(())
    }
}

pub fn view() -> Box<dyn View> {
    Box::new(LastRecords)
}

pub fn sql_tables() -> Box<dyn SqlTables> {
    Box::new(sql::Tables)
}

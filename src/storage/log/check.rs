//! Verifying a log that no daemon is using.

use super::committer::Committer;
use super::database::{Log, settings};
use super::error::Error;
use super::options::OnProgress;
use super::record::{Bounds, Record};
use super::view::{View, Views};
use super::writer::Writer;
use std::path::Path;
use std::sync::Arc;

/// A log that has been read in full, and what was found.
pub struct Checked {
    log: Arc<Log>,
    views: Vec<Box<dyn View>>,
    pub events: u64,
    /// The events that are missing, fail their checksum or cannot be decoded.
    pub damaged: u64,
    /// The keys of the tables that do not match the log.
    pub stale_keys: u64,
}

/// Whether both parts of a record can be read, and no view has failed to decode it.
fn is_intact(log: &Log, record: &Record) -> bool {
    record.body.is_some()
        && !log.damage.has_body(record.envelope.topic, record.sequence)
        && matches!(log.attachment(record), Ok(Some(_)))
}

impl Checked {
    pub fn open(folder: &Path, views: Vec<Box<dyn View>>, on_progress: OnProgress<'_>) -> Result<Self, Error> {
        let log = Arc::new(Log::open(folder, &[])?);
        // sled checks what it reads.
        for tree in [&log.state, &log.keys, &log.expiring_keys] {
            for row in tree {
                row?;
            }
        }
        let Bounds { floor, head } = log.bounds();
        let events = head.sequence - floor.sequence;
        let cursor = log.setting(settings::CURSOR)?.unwrap_or(0);
        let mut audit = Views { views, tables: Writer::auditing(log.clone()) };
        let mut intact = 0;
        for record in log.records(floor.sequence..head.sequence) {
            let record = record?;
            // The next start replays the later ones.
            if record.sequence < cursor {
                audit.apply(&record)?;
            }
            intact += u64::from(is_intact(&log, &record));
            on_progress(record.sequence + 1 - floor.sequence, events);
        }
        if let Some(reason) = log.damage.first_in_state() {
            return Err(Error::Damaged(reason));
        }
        let stale_keys = audit.tables.discrepancies();
        Ok(Self { log, views: audit.views, events, damaged: events - intact, stale_keys })
    }

    pub fn rebuild_indices(self, on_progress: OnProgress<'_>) -> Result<(), Error> {
        Committer::rebuild(self.log, self.views, on_progress)
    }
}

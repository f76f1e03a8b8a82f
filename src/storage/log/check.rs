//! Verifying a log that no daemon is using.

use super::committer::{CURSOR, Committer};
use super::records::{Bounds, Log, setting};
use super::{Error, Progress, View, Writer};
use std::path::Path;
use std::sync::Arc;

pub struct Checked {
    log: Arc<Log>,
    views: Vec<Box<dyn View>>,
    pub events: u64,
    /// Events that are missing or fail their checksum.
    pub damaged: u64,
    /// Keys of the tables that do not match the log.
    pub stale_keys: u64,
}

impl Checked {
    pub fn open(folder: &Path, views: Vec<Box<dyn View>>, progress: Progress<'_>) -> Result<Self, Error> {
        let log = Arc::new(Log::open(folder, &[])?);
        // sled checks what it reads.
        for tree in [&log.state, &log.keys, &log.expiring_keys] {
            tree.iter().try_for_each(|item| item.map(drop))?;
        }
        let (Bounds { floor, head }, cursor) = (log.bounds(), setting(&log.database, CURSOR)?.unwrap_or(0));
        let (events, mut intact, mut tables) = (head.sequence - floor.sequence, 0, Writer::auditing(log.clone()));
        for record in log.records(floor.sequence..head.sequence) {
            let record = record?;
            let is_intact = |part: &super::payloads::Part| matches!(part.read(&log.payload_folder), Ok(Some(_)));
            intact += u64::from(is_intact(&record.stored.body) && is_intact(&record.stored.attachment));
            // The next start replays the later ones.
            if record.sequence < cursor {
                views.iter().try_for_each(|view| view.apply(&record, &mut tables))?;
            }
            progress(record.sequence + 1 - floor.sequence, events);
        }
        Ok(Self { stale_keys: tables.discrepancies(), log, views, events, damaged: events - intact })
    }

    pub fn rebuild_indices(self, progress: Progress<'_>) -> Result<(), Error> {
        Committer::rebuild(self.log, self.views, progress)
    }
}

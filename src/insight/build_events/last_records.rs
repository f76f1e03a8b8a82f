//! The index by which a stream that goes on finds its invocation's last record.

use super::StreamCheckpoint;
use crate::storage::log::{self, IndexSpace, Record, Table, UnlessDamaged, View, Writer};

/// The sequence number of each invocation's last record.
pub const LAST_RECORDS: Table<&str, u64> = Table::index(IndexSpace::LastBuildEvents);

/// The view that keeps [`LAST_RECORDS`].
pub struct LastRecords;

impl View for LastRecords {
    fn apply(&self, record: &Record, tables: &mut Writer) -> Result<(), log::Error> {
        let Some(checkpoint) = StreamCheckpoint::of(record) else { return Ok(()) };
        let key = LAST_RECORDS.key(&checkpoint.invocation);
        match tables.get(&key).unless_damaged()? {
            Some(last) if last >= record.sequence => Ok(()),
            _ => tables.put(&key, &record.sequence),
        }
    }

    fn forget(&self, records: &[Record], tables: &mut Writer) -> Result<(), log::Error> {
        for record in records {
            let Some(checkpoint) = StreamCheckpoint::of(record) else { continue };
            let key = LAST_RECORDS.key(&checkpoint.invocation);
            if tables.get(&key).unless_damaged()? == Some(record.sequence) {
                tables.remove(&key)?;
            }
        }
        Ok(())
    }
}

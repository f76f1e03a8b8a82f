//! Keeps the hierarchy's index and the cost totals in step with the log.

use super::event::Event;
use super::{index, totals};
use crate::storage::log::{Error, Record, UnlessDamaged, View, Writer};
use hashbrown::HashSet;
use std::time::Duration;

pub struct HistoryView {
    pub totals_max_age: Duration,
}

impl View for HistoryView {
    fn apply(&self, record: &Record, tables: &mut Writer) -> Result<(), Error> {
        let Some(event) = Event::of(record) else { return Ok(()) };
        let sequence = record.sequence;
        if let Some(id) = event.execution_id() {
            for key in index::execution_keys(&event, sequence) {
                tables.put(&key, id)?;
            }
        }
        if let Some(key) = index::batch_key(&event, sequence) {
            tables.put(&key, &sequence)?;
        }
        for key in index::shared_keys(&event) {
            match tables.get(&key).unless_damaged()? {
                None => tables.put(&key, &sequence)?,
                // Lists need only the key, so a newer value can wait.
                Some(last) if last < sequence => tables.defer(key, &sequence)?,
                Some(_) => {}
            }
        }
        totals::add(&event, sequence, tables)
    }

    fn forget(&self, records: &[Record], tables: &mut Writer) -> Result<(), Error> {
        let mut shared_keys = HashSet::new();
        let mut end = 0;
        for record in records {
            let Some(event) = Event::of(record) else { continue };
            for key in index::execution_keys(&event, record.sequence) {
                tables.remove(&key)?;
            }
            if let Some(key) = index::batch_key(&event, record.sequence) {
                tables.remove(&key)?;
            }
            shared_keys.extend(index::shared_keys(&event));
            end = record.sequence + 1;
        }
        // A shared key goes with the last record that mentions it.
        for key in shared_keys {
            if tables.get(&key).unless_damaged()?.is_some_and(|last| last < end) {
                tables.remove(&key)?;
            }
        }
        Ok(())
    }

    fn upkeep(&self, now: Duration, tables: &mut Writer) -> Result<(), Error> {
        totals::expire(now.saturating_sub(self.totals_max_age), tables)
    }
}

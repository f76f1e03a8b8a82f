//! Keeps the hierarchy's index and the cost totals in step with the log.

use super::event::Event;
use super::{costs, hierarchy};
use crate::storage::log::{Error, Record, Table, View, Writer};
use hashbrown::HashSet;
use std::time::Duration;

pub struct HistoryView {
    pub totals_max_age: Duration,
}

impl View for HistoryView {
    fn apply(&self, record: &Record, tables: &mut Writer) -> Result<(), Error> {
        let Some(event) = Event::of(record) else { return Ok(()) };
        for key in hierarchy::own_keys(&event, record.sequence) {
            match &event {
                Event::Execution(execution) => tables.put(Table::Index, &key, &execution.id)?,
                Event::Request(request) => tables.put(Table::Index, &key, &request.id)?,
                Event::Traffic(_) => tables.put(Table::Index, &key, &record.sequence)?,
            }
        }
        for key in hierarchy::shared_keys(&event) {
            // Lists need only the key, so a newer value can wait.
            match tables.get::<u64>(Table::Index, &key)? {
                None => tables.put(Table::Index, &key, &record.sequence)?,
                Some(last) if last < record.sequence => tables.defer(Table::Index, key, &record.sequence),
                Some(_) => {}
            }
        }
        costs::add(&event, record.sequence, tables)
    }

    fn forget(&self, records: &[Record], tables: &mut Writer) -> Result<(), Error> {
        let (mut shared, mut end) = (HashSet::new(), 0);
        for (record, event) in records.iter().filter_map(|record| Some((record, Event::of(record)?))) {
            hierarchy::own_keys(&event, record.sequence).try_for_each(|key| tables.remove(Table::Index, &key))?;
            shared.extend(hierarchy::shared_keys(&event));
            end = record.sequence + 1;
        }
        for key in shared {
            if tables.get::<u64>(Table::Index, &key)?.is_some_and(|last| last < end) {
                tables.remove(Table::Index, &key)?;
            }
        }
        Ok(())
    }

    fn upkeep(&self, now: Duration, tables: &mut Writer) -> Result<(), Error> {
        costs::expire(now.saturating_sub(self.totals_max_age), tables)
    }
}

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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::clock::ManualClock;
    use crate::history::event::{Counts, Execution, Expense, Invocation, Request, Traffic, Work};
    use crate::storage::log::{Entry, Store, assert_stored_as};

    const INVOCATION_BYTES: &str = "0169 0174 0163 0175 016e 0177 0101730176";

    fn invocation() -> Invocation {
        Invocation {
            instance: "i".into(),
            id: "t".into(),
            correlated: "c".into(),
            uri: "u".into(),
            tool: "n".into(),
            tool_version: "w".into(),
            scopes: vec![("s".into(), "v".into())],
        }
    }

    fn execution(invocation: Invocation, work: Work) -> Event {
        Event::Execution(Box::new(Execution {
            id: "x".into(),
            invocation,
            work,
            action: "a".into(),
            configuration: "g".into(),
            status: 1,
            exit_code: Some(2),
            cached: false,
            completed_ms: 3,
            queued_us: Some(4),
            duration_us: Some(5),
            execution_us: None,
            cpu_us: Some(6),
            peak_memory: Some(7),
            is_listed: false,
        }))
    }

    fn work() -> Work {
        let expense = Expense { category: "k".into(), currency: "E".into(), cost: 0.0 };
        Work { target: "l".into(), mnemonic: "m".into(), worker: "o".into(), expenses: vec![expense] }
    }

    fn traffic() -> Event {
        let counts = Counts { hits: 1, misses: 2, stored: 3, bytes_read: 4, bytes_written: 5 };
        let counts = vec![("m".into(), counts)];
        Event::Traffic(Box::new(Traffic { invocation: invocation(), began_ms: 9, counts, avoided: Vec::new() }))
    }

    /// A store that has taken in these events.
    fn store_with(folder: &tempfile::TempDir, events: &[Event]) -> Store {
        let view = HistoryView { totals_max_age: Duration::MAX };
        let store = Store::for_test(folder.path(), vec![Box::new(view)], &ManualClock::new());
        for event in events {
            store.append(Entry::new(event)).wait().unwrap();
        }
        store.settle().unwrap();
        store
    }

    #[test]
    fn events_keep_their_bytes() {
        let work_bytes = "016c 016d 016f 01016b01450000000000000000";
        let rest = "0161 0167 02 0104 00 03 0104 0105 00 0106 0107 00";
        assert_stored_as(
            &execution(invocation(), work()),
            &format!("01 00 0178 {INVOCATION_BYTES} {work_bytes} {rest}"),
        );
        assert_stored_as(&traffic(), &format!("01 01 {INVOCATION_BYTES} 09 01016d0102030405 00"));
        let request = Request { id: "x".into(), invocation: invocation(), is_first: true };
        assert_stored_as(&Event::Request(request.into()), &format!("01 02 0178 {INVOCATION_BYTES} 01"));
    }

    #[test]
    fn the_lists_and_the_totals_keep_their_bytes() {
        let folder = tempfile::tempdir().unwrap();
        let store = store_with(&folder, &[execution(invocation(), work()), traffic()]);
        let rows: Vec<_> = store.log.dump_tables().iter().map(|row| row.replace(r"\x00", "_")).collect();
        let index = [
            r"index Ci_s_v_c \x01\x01",
            r"index Ei_t_________ \x01\x01x",
            r"index Ti_c_t \x01\x01",
            r"index bi_t________\x01 \x01\x01",
            r"index ci_c \x01\x01",
            r"index ei_________ \x01\x01x",
            r"index ii_ \x01\x01",
            r"index si_s \x01\x01",
            r"index ti_t \x01_",
            r"index vi_s_v \x01\x01",
        ];
        let totals = [
            "b____mnemonic_m",
            "b____scope:s_v",
            "b____target_l",
            "b____worker_o",
            "d____correlated_c",
            "d____day_",
            "d____invocation_t",
            "d____mnemonic_m",
            "d____scope:s_v",
            "d____target_l",
            "d____worker_o",
        ];
        assert_eq!(rows[..index.len()], index);
        assert_eq!(
            rows[index.len()..],
            totals.map(|key| format!(r"state {key}_E_i \x01\x01\x01\x05\x06\x07__\x01\x01k_"))
        );
    }

    #[test]
    fn the_longest_labels_fit_their_rows() {
        let label = "x".repeat(700);
        let invocation = Invocation {
            instance: label.clone(),
            id: label.clone(),
            correlated: uuid::Uuid::nil().to_string(),
            scopes: vec![("s".repeat(64), label.clone())],
            ..invocation()
        };
        let expense = |number| Expense { category: format!("{number:064}"), currency: "E".repeat(32), cost: 9e14 };
        let work = Work { target: label, expenses: (0..64).map(expense).collect(), ..work() };
        let folder = tempfile::tempdir().unwrap();
        let store = store_with(&folder, &[execution(invocation, work)]);
        assert_eq!(store.warnings(), [""; 0]);
        assert_eq!(store.log.dump_tables().len(), 9 + 11);
    }
}

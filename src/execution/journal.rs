//! Executions in flight, as the store keeps them over a restart.

use super::platform::Platform;
use crate::storage::log::{self, Changes, Layout, LongTable, StateSpace, Store, Stored, Ticket, UnlessDamaged};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::time::Duration;
use uuid::Uuid;

/// The order of each execution in flight, by the execution's id.
const ORDERS: LongTable<[u8; 16], Order> = LongTable::state(StateSpace::ExecutionOrders, Layout::Bare);

/// What an execution was asked to do.
#[derive(Serialize, Deserialize)]
pub struct Order {
    pub instance: String,
    pub action: String,
    pub platform: Platform,
    pub timeout: Duration,
    pub is_cacheable: bool,
    pub priority: i32,
    /// When it was queued, since the Unix epoch.
    pub queued: Duration,
    pub caller: String,
    /// An encoded RequestMetadata, without a password.
    pub metadata: Bytes,
}

impl Stored for Order {
    const VERSION: u8 = 1;
}

pub fn write(store: &Store, id: Uuid, order: &Order) -> Ticket {
    let mut changes = Changes::default();
    changes.put_long(&ORDERS.key(id.into_bytes()), order);
    store.change(changes)
}

/// Removes an order. Should the removal be lost, the next start finds the execution in the history and tries again.
pub fn erase(store: &Store, id: Uuid) {
    let mut changes = Changes::default();
    changes.remove_long(ORDERS.key(id.into_bytes()));
    store.change(changes);
}

/// The orders that are not in the history yet, oldest first. It waits for the disk.
pub fn read(store: &Store) -> Result<Vec<(Uuid, Order)>, log::Error> {
    let log = &store.log;
    let mut ids = Vec::new();
    for piece in ORDERS.keys().scan(log) {
        // A damaged key has been reported.
        if let Ok(id) = piece?.key() {
            ids.push(Uuid::from_bytes(id));
        }
    }
    ids.dedup();

    let mut orders = Vec::new();
    for id in ids {
        let is_over = log.record_with_key(&id.to_string()).unless_damaged()?.is_some();
        match log.get_long(&ORDERS.key(id.into_bytes())) {
            Ok(Some(order)) if !is_over => orders.push((id, order)),
            // A damaged order has been reported. It cannot run, and stays as it is.
            Err(log::Error::Damaged(_)) if !is_over => {}
            // An order that a crash has cut short was never acknowledged, or is over.
            Ok(_) | Err(log::Error::Damaged(_)) => erase(store, id),
            Err(error) => return Err(error),
        }
    }
    orders.sort_by_key(|(_, order)| order.queued);
    Ok(orders)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::clock::ManualClock;
    use crate::storage::log::{Table, assert_stored_as};

    /// The rows that hold the pieces of orders.
    const PIECES: Table<([u8; 16], u8), ()> = Table::state(StateSpace::ExecutionOrders);

    fn order(metadata_length: usize) -> Order {
        Order {
            instance: "i".into(),
            action: "a".into(),
            platform: [("K", "v")].into_iter().collect(),
            timeout: Duration::from_secs(2),
            is_cacheable: true,
            priority: -1,
            queued: Duration::from_secs(3),
            caller: "c".into(),
            metadata: vec![7; metadata_length].into(),
        }
    }

    #[test]
    fn an_order_keeps_its_bytes() {
        assert_stored_as(&order(1), "01 0169 0161 01016b0176014b 0200 01 01 0300 0163 0107");
    }

    #[test]
    fn an_order_cut_short_is_dropped_and_a_damaged_one_is_reported_and_kept() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::for_test(folder.path(), Vec::new(), &ManualClock::new());
        let [whole, half_written, half_erased, damaged] = [1, 2, 3, 4].map(|byte| [byte; 16]);
        for id in [whole, half_written, half_erased, damaged] {
            write(&store, Uuid::from_bytes(id), &order(7000)).wait().unwrap();
        }
        store.remove([PIECES.key((half_written, 2)), PIECES.key((half_erased, 0))]).wait().unwrap();
        store.log.damage_state(&PIECES.within(damaged).prefix());

        let orders = read(&store).unwrap();
        assert_eq!(orders.iter().map(|(id, _)| id.into_bytes()).collect::<Vec<_>>(), [whole]);
        store.settle().unwrap();
        let is_left = |id| !PIECES.within(id).is_empty(&store.log).unwrap();
        assert_eq!([whole, half_written, half_erased, damaged].map(is_left), [true, false, false, true]);
        assert_eq!(store.warnings().len(), 1);
        assert!(store.warnings()[0].contains("1 row of the table ExecutionOrders"));
    }
}

//! Executions in flight, as the store keeps them over a restart.

use super::platform::Platform;
use crate::storage::log::{self, Change, Store, Table, Ticket};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::time::Duration;
use uuid::Uuid;

const PREFIX: &[u8] = b"x";
/// A longer order takes several keys, because sled's values must stay small.
const PART: usize = 3000;

/// What was asked for. This is stored: see [`log::encode`] before changing it.
#[derive(Serialize, Deserialize)]
pub struct Order {
    pub instance: String,
    pub action: String,
    pub platform: Platform,
    pub timeout: Duration,
    pub is_cacheable: bool,
    pub priority: i32,
    /// Since the Unix epoch.
    pub queued: Duration,
    pub caller: String,
    /// An encoded RequestMetadata, without a password.
    pub metadata: Bytes,
}

fn parts(id: Uuid, order: &Order) -> Vec<Change> {
    let change = |(number, part): (u8, &[u8])| Change {
        key: [PREFIX, id.as_bytes(), &[number]].concat(),
        value: Some(part.into()),
    };
    (0..=u8::MAX).zip(log::encode(order).chunks(PART)).map(change).collect()
}

pub fn write(store: &Store, id: Uuid, order: &Order) -> Ticket {
    store.change(parts(id, order))
}

/// Should this be lost, the next start finds the execution in the history and tries again.
pub fn erase(store: &Store, id: Uuid, order: &Order) {
    store.change(parts(id, order).into_iter().map(|part| Change { value: None, ..part }).collect());
}

/// The orders that are not in the history yet, oldest first. It waits for the disk.
pub fn read(store: &Store) -> Result<Vec<(Uuid, Order)>, log::Error> {
    let (mut found, mut orders) = (BTreeMap::<Uuid, (Vec<u8>, Vec<Change>)>::new(), Vec::new());
    for item in store.log.scan(Table::State, PREFIX, b"") {
        let (key, part) = item?;
        let (encoded, removals) =
            found.entry(Uuid::from_bytes(key.first_chunk().copied().unwrap_or_default())).or_default();
        encoded.extend(part.as_ref());
        removals.push(Change { key: [PREFIX, &key].concat(), value: None });
    }
    for (id, (encoded, removals)) in found {
        // One that a crash has cut short was never acknowledged, or is over.
        match log::decode::<Order>(&encoded) {
            Ok(order) if store.log.record_with_key(&id.to_string())?.is_none() => orders.push((id, order)),
            _ => drop(store.change(removals)),
        }
    }
    orders.sort_by_key(|(_, order)| order.queued);
    Ok(orders)
}

//! "Someone is already making this, so wait for them."

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use hashbrown::HashMap;
use parking_lot::Mutex;
use std::hash::Hash;
use std::sync::Arc;

pub type Flight<V> = Shared<BoxFuture<'static, V>>;

pub struct Flights<K, V>(Arc<Mutex<HashMap<K, Flight<V>>>>);

/// Takes a flight off the list, however it ends.
struct Landing<K: Hash + Eq, V>(Flights<K, V>, K);

impl<K: Hash + Eq, V> Drop for Landing<K, V> {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}

impl<K, V> Default for Flights<K, V> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K: Clone + Hash + Eq + Send + 'static, V: Clone + Send + Sync + 'static> Flights<K, V> {
    /// Starts `work` unless that of `key` is under way. It runs to its end even if nobody waits any more.
    pub fn join(&self, key: K, work: impl Future<Output = V> + Send + 'static) -> Flight<V> {
        let mut flights = self.0.lock();
        if let Some(flight) = flights.get(&key) {
            return flight.clone();
        }
        let landing = Landing(Self(self.0.clone()), key.clone());
        let flight = async move { (work.await, drop(landing)).0 }.boxed().shared();
        flights.insert(key, flight.clone());
        drop(flights);
        tokio::spawn(flight.clone());
        flight
    }

    pub fn count(&self) -> usize {
        self.0.lock().len()
    }
}

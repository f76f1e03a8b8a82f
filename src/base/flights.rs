//! Work that is done once for all who want it at the same time, which is also known as single flight.

use super::background::detach;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use hashbrown::HashMap;
use parking_lot::Mutex;
use std::hash::Hash;
use std::sync::Arc;

/// Work that is under way. Each clone can be awaited for its result.
pub type Flight<V> = Shared<BoxFuture<'static, V>>;

type FlightsByKey<K, V> = Arc<Mutex<HashMap<K, Flight<V>>>>;

/// The work that is under way, by the keys that it is for.
pub struct Flights<K, V> {
    by_key: FlightsByKey<K, V>,
}

/// Takes a flight's keys off the list on drop, however the flight ends.
struct FlightGuard<K: Hash + Eq, V> {
    by_key: FlightsByKey<K, V>,
    keys: Vec<K>,
}

impl<K: Hash + Eq, V> Drop for FlightGuard<K, V> {
    fn drop(&mut self) {
        let mut flights = self.by_key.lock();
        for key in &self.keys {
            flights.remove(key);
        }
    }
}

impl<K, V> Default for Flights<K, V> {
    fn default() -> Self {
        Self { by_key: Arc::default() }
    }
}

impl<K: Clone + Hash + Eq + Send + 'static, V: Clone + Send + Sync + 'static> Flights<K, V> {
    /// Starts `work` unless that of `key` is under way. It runs to its end even if nobody waits any more.
    pub fn join(&self, key: K, work: impl Future<Output = V> + Send + 'static) -> Flight<V> {
        self.join_all(vec![key], |_| work).swap_remove(0)
    }

    /// Returns the flight of each key. `work` is started for those keys that are not under way, if there are any.
    pub fn join_all<F>(&self, keys: Vec<K>, work: impl FnOnce(Vec<K>) -> F) -> Vec<Flight<V>>
    where
        F: Future<Output = V> + Send + 'static,
    {
        let mut flights = self.by_key.lock();
        let new_keys: Vec<_> = keys.iter().filter(|key| !flights.contains_key(*key)).cloned().collect();
        let mut new_flight = None;
        if !new_keys.is_empty() {
            let guard = FlightGuard { by_key: self.by_key.clone(), keys: new_keys.clone() };
            let work = work(new_keys.clone());
            let guarded_work = async move {
                let result = work.await;
                drop(guard);
                result
            };
            let flight = guarded_work.boxed().shared();
            for key in new_keys {
                flights.insert(key, flight.clone());
            }
            new_flight = Some(flight);
        }
        let joined = keys.iter().map(|key| flights[key].clone()).collect();
        drop(flights);
        if let Some(flight) = new_flight {
            detach(flight);
        }
        joined
    }

    /// The number of keys whose work is under way.
    pub fn count(&self) -> usize {
        self.by_key.lock().len()
    }
}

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
struct Landing<K: Hash + Eq, V>(Flights<K, V>, Vec<K>);

impl<K: Hash + Eq, V> Drop for Landing<K, V> {
    fn drop(&mut self) {
        let mut flights = self.0.0.lock();
        self.1.iter().for_each(|key| drop(flights.remove(key)));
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
        self.join_all(vec![key], |_| work).swap_remove(0)
    }

    /// The same for several keys: `work` gets those that are not under way, if there are any. Returns each key's flight.
    pub fn join_all<F>(&self, keys: Vec<K>, work: impl FnOnce(Vec<K>) -> F) -> Vec<Flight<V>>
    where
        F: Future<Output = V> + Send + 'static,
    {
        let mut flights = self.0.lock();
        let new: Vec<_> = keys.iter().filter(|key| !flights.contains_key(*key)).cloned().collect();
        let started = (!new.is_empty()).then(|| {
            let (landing, work) = (Landing(Self(self.0.clone()), new.clone()), work(new.clone()));
            let flight = async move { (work.await, drop(landing)).0 }.boxed().shared();
            flights.extend(new.into_iter().map(|key| (key, flight.clone())));
            flight
        });
        let joined = keys.iter().map(|key| flights[key].clone()).collect();
        drop(flights);
        started.map(tokio::spawn);
        joined
    }

    pub fn count(&self) -> usize {
        self.0.lock().len()
    }
}

//! Leases: exclusive, keyed and renewable claims that end at the instant of their expiry. The table is in memory, and
//! each change is written through to the store.

use crate::base::clock::Clock;
use crate::storage::log::{self, Change, Store, Table, Ticket};
use hashbrown::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;
use tokio_util::sync::CancellationToken;

const PREFIX: &[u8] = b"l";
/// Waiters look at the clock this often, because it may step.
const LONGEST_NAP: Duration = Duration::from_secs(1);

/// What is leased. This is stored.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Subject {
    Execution(u128),
    Build(i64),
    /// These two begin with the name of their graph.
    Request(String, u128),
    Partition(String, String),
}

/// The holder's proof, new for each lease. It fits a positive 32-bit integer.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Key(pub u32);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lease {
    pub key: Key,
    /// It must be short.
    pub holder: String,
    /// Like the next, it counts from the Unix epoch.
    pub expiry: Duration,
    pub renewed: Duration,
}

impl Lease {
    /// If the clock has stepped back past the last renewal, the lease goes back with it. So it never has longer to run
    /// than it was given.
    fn follow(&mut self, now: Duration) -> &mut Self {
        let step = self.renewed.saturating_sub(now);
        (self.expiry, self.renewed) = (self.expiry.saturating_sub(step), self.renewed - step);
        self
    }
}

pub struct Leases {
    store: Arc<Store>,
    clock: Clock,
    /// Each with the signal of its end. An expired one stays until it is released or replaced.
    table: Mutex<HashMap<Subject, (Lease, CancellationToken)>>,
}

fn change(subject: &Subject, lease: Option<&Lease>) -> Vec<Change> {
    vec![Change { key: [PREFIX, &log::encode(subject)].concat(), value: lease.map(log::encode) }]
}

/// A change holds at once. Its ticket tells when it is durable.
impl Leases {
    /// Each domain releases those that it no longer has a use for.
    pub fn open(store: Arc<Store>, clock: Clock) -> Result<Self, log::Error> {
        let mut table = HashMap::new();
        for item in store.log.scan(Table::State, PREFIX, b"") {
            let (subject, lease) = item?;
            table.insert(log::decode(&subject)?, (log::decode(lease.as_ref())?, CancellationToken::new()));
        }
        Ok(Self { store, clock, table: Mutex::new(table) })
    }

    pub fn current(&self, subject: &Subject) -> Option<Lease> {
        self.last(subject).filter(|lease| lease.expiry > self.clock.now())
    }

    /// It may have expired.
    pub fn last(&self, subject: &Subject) -> Option<Lease> {
        self.table.lock().get_mut(subject).map(|(lease, _)| lease.follow(self.clock.now()).clone())
    }

    /// Some may have expired.
    pub fn all(&self) -> Vec<(Subject, Lease)> {
        self.table.lock().iter().map(|(subject, (lease, _))| (subject.clone(), lease.clone())).collect()
    }

    /// `None` if someone holds it.
    pub fn acquire(&self, subject: Subject, holder: &str, expiry: Duration) -> Option<(Key, Ticket)> {
        let mut table = self.table.lock();
        let earlier = table.get_mut(&subject).map(|(lease, _)| &*lease.follow(self.clock.now()));
        if earlier.is_some_and(|lease| lease.expiry > self.clock.now()) {
            return None;
        }
        let mut keys = std::iter::repeat_with(|| Key(uuid::Uuid::new_v4().as_fields().0 >> 1));
        let key = keys.find(|key| key.0 != 0 && earlier.is_none_or(|lease| lease.key != *key))?;
        let lease = Lease { key, holder: holder.into(), expiry, renewed: self.clock.now() };
        let ticket = self.store.change(change(&subject, Some(&lease)));
        table.insert(subject, (lease, CancellationToken::new())).inspect(|(_, ended)| ended.cancel());
        Some((key, ticket))
    }

    /// `None` if the lease with this key is over.
    pub fn renew(&self, subject: &Subject, key: Key, expiry: Duration) -> Option<Ticket> {
        let mut table = self.table.lock();
        let (lease, _) =
            table.get_mut(subject).filter(|(lease, _)| lease.key == key && lease.expiry > self.clock.now())?;
        (lease.expiry, lease.renewed) = (expiry, self.clock.now());
        Some(self.store.change(change(subject, Some(lease))))
    }

    /// After a restart, for a holder who could not renew while we were away.
    pub fn revive(&self, subject: &Subject, expiry: Duration) -> Option<Lease> {
        let mut table = self.table.lock();
        let (lease, _) = table.get_mut(subject)?;
        (lease.expiry, lease.renewed) = (expiry, self.clock.now());
        self.store.change(change(subject, Some(lease)));
        Some(lease.clone())
    }

    /// Also for a lease that has expired. `None` if the subject has no lease with this key.
    pub fn release(&self, subject: &Subject, key: Key) -> Option<Ticket> {
        let mut table = self.table.lock();
        table.get(subject).filter(|(lease, _)| lease.key == key)?.1.cancel();
        table.remove(subject);
        Some(self.store.change(change(subject, None)))
    }

    /// Returns once the lease with this key has been released or has expired.
    pub async fn ended(&self, subject: &Subject, key: Key) {
        loop {
            let held = self.table.lock().get(subject).filter(|(lease, _)| lease.key == key).cloned();
            let Some(((_, released), lease)) = held.zip(self.last(subject)) else { return };
            match lease.expiry.saturating_sub(self.clock.now()) {
                Duration::ZERO => return,
                left => _ = tokio::time::timeout(left.min(LONGEST_NAP), released.cancelled()).await,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::clock::ManualClock;
    use futures_util::FutureExt;

    const SUBJECT: Subject = Subject::Execution(7);
    const MINUTE: Duration = Duration::from_secs(60);

    fn open() -> (Leases, ManualClock, tempfile::TempDir) {
        let (folder, clock) = (tempfile::tempdir().unwrap(), ManualClock::new());
        (
            Leases::open(Arc::new(Store::for_test(folder.path(), Vec::new(), &clock)), clock.clock()).unwrap(),
            clock,
            folder,
        )
    }

    #[test]
    fn a_lease_is_exclusive_until_the_instant_of_its_expiry() {
        let (leases, clock, _folder) = open();
        let later = || clock.clock().now() + MINUTE;
        let (key, _) = leases.acquire(SUBJECT, "first", later()).unwrap();
        clock.advance(MINUTE / 2);
        assert!(leases.renew(&SUBJECT, Key(key.0 + 1), later()).is_none());
        assert!(leases.release(&SUBJECT, Key(key.0 + 1)).is_none());
        assert!(leases.renew(&SUBJECT, key, later()).is_some());
        clock.advance(MINUTE - Duration::from_nanos(1));
        assert!(leases.acquire(SUBJECT, "second", later()).is_none());
        clock.advance(Duration::from_nanos(1));
        assert!(leases.current(&SUBJECT).is_none() && leases.renew(&SUBJECT, key, later()).is_none());
        leases.acquire(SUBJECT, "second", later()).unwrap();
        assert!(leases.release(&SUBJECT, key).is_none());
        assert_eq!(leases.current(&SUBJECT).unwrap().holder, "second");
    }

    #[tokio::test(start_paused = true)]
    async fn a_lease_does_not_outlast_its_length_when_the_clock_steps_back() {
        for step in [180 * MINUTE, 5_000_000 * MINUTE] {
            let (leases, clock, _folder) = open();
            let now = || clock.clock().now();
            let (key, _) = leases.acquire(SUBJECT, "a", now() + MINUTE).unwrap();
            clock.set(now() - step);
            assert!(leases.ended(&SUBJECT, key).now_or_never().is_none());
            clock.advance(MINUTE - Duration::from_nanos(1));
            assert!(leases.acquire(SUBJECT, "b", now() + MINUTE).is_none());
            clock.advance(Duration::from_nanos(1));
            assert!(leases.ended(&SUBJECT, key).now_or_never().is_some());
            assert!(leases.acquire(SUBJECT, "b", now() + MINUTE).is_some());
        }
    }

    #[test]
    fn the_table_is_read_back_from_the_store() {
        let (leases, clock, _folder) = open();
        let expiry = clock.clock().now() + MINUTE;
        let [(key, _), (released, _)] = [7, 8].map(|id| leases.acquire(Subject::Execution(id), "a", expiry).unwrap());
        leases.renew(&SUBJECT, key, expiry + MINUTE).unwrap();
        leases.release(&Subject::Execution(8), released).unwrap().wait().unwrap();
        let again = Leases::open(leases.store.clone(), clock.clock()).unwrap();
        assert_eq!(
            again.current(&SUBJECT),
            Some(Lease { key, holder: "a".into(), expiry: expiry + MINUTE, renewed: expiry - MINUTE })
        );
        assert_eq!(again.current(&Subject::Execution(8)), None);
        clock.advance(10 * MINUTE);
        assert_eq!(again.current(&SUBJECT), None);
        again.revive(&SUBJECT, expiry + 10 * MINUTE).unwrap();
        assert!(again.renew(&SUBJECT, key, expiry + 11 * MINUTE).is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn waiters_wake_on_release_and_on_expiry() {
        let (leases, clock, _folder) = open();
        for releases in [true, false] {
            let (key, _) = leases.acquire(SUBJECT, "a", clock.clock().now() + MINUTE).unwrap();
            let mut ended = Box::pin(leases.ended(&SUBJECT, key));
            assert!(tokio::time::timeout(2 * MINUTE, &mut ended).await.is_err());
            if releases {
                leases.release(&SUBJECT, key).unwrap();
            } else {
                clock.advance(MINUTE);
                tokio::time::advance(LONGEST_NAP).await;
            }
            assert!(ended.now_or_never().is_some());
        }
    }
}

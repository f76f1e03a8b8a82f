//! Leases: exclusive, keyed and renewable claims that end at the instant of their expiry. The table is in memory, and
//! each change is written through to the store.

use crate::base::clock::Clock;
use crate::storage::log::{self, KeyPart, ReadKeyPart, StateSpace, Store, Stored, Table, Ticket};
use hashbrown::HashMap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;
use tokio_util::sync::CancellationToken;

const LEASES: Table<SubjectKey, Lease> = Table::state(StateSpace::Leases);
/// Waiters look at the clock at least this often, because it may step.
const MAX_SLEEP: Duration = Duration::from_secs(1);

/// What is leased.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Subject {
    Execution(u128),
    Build(i64),
    /// A data build's request, by the name of its graph and its id.
    Request(String, u128),
    /// A partition, by the name of its graph and its own.
    Partition(String, String),
}

/// A subject is a key, which no upgrade can rewrite. So it can only gain variants, at its end.
impl Stored for Subject {
    const VERSION: u8 = 1;
}

/// A subject as a key: borrowed for a write, and owned when a scan reads it back.
type SubjectKey<'a> = Cow<'a, Subject>;

impl KeyPart for SubjectKey<'_> {
    fn write(&self, key: &mut Vec<u8>) {
        key.extend(log::encode::<Subject>(self));
    }
}

impl ReadKeyPart<'_> for SubjectKey<'_> {
    fn read(key: &mut &[u8]) -> Option<Self> {
        log::decode(std::mem::take(key)).ok().map(Cow::Owned)
    }
}

/// The holder's proof, new for each lease. It fits a positive 32-bit integer.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Key(pub u32);

impl Key {
    /// A random key that differs from that of the lease before.
    fn random_after(earlier: Option<Self>) -> Self {
        loop {
            let (random, ..) = uuid::Uuid::new_v4().as_fields();
            let key = Self(random >> 1);
            if key != Self(0) && Some(key) != earlier {
                return key;
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lease {
    pub key: Key,
    /// Who holds the lease. The name must be short.
    pub holder: String,
    /// When the lease ends, since the Unix epoch.
    pub expiry: Duration,
    /// When the lease was given or last renewed, since the Unix epoch.
    pub renewed: Duration,
}

impl Stored for Lease {
    const VERSION: u8 = 1;
}

impl Lease {
    /// If the clock has stepped back past the last renewal, moves the lease back with it. So a lease never has longer
    /// to run than it was given.
    fn follow_clock(&mut self, now: Duration) {
        let step = self.renewed.saturating_sub(now);
        self.expiry = self.expiry.saturating_sub(step);
        self.renewed -= step;
    }
}

/// A lease in memory.
struct Held {
    lease: Lease,
    /// It is cancelled when the lease is released or replaced.
    released: CancellationToken,
}

impl Held {
    fn new(lease: Lease) -> Self {
        Self { lease, released: CancellationToken::new() }
    }
}

/// The one table of leases. A change holds at once, and its ticket tells when it is durable.
pub struct Leases {
    store: Arc<Store>,
    clock: Clock,
    /// An expired lease stays until it is released or replaced.
    table: Mutex<HashMap<Subject, Held>>,
}

impl Leases {
    /// Reads the stored leases. Each domain then releases those that it no longer has a use for.
    pub fn open(store: Arc<Store>, clock: Clock) -> Result<Self, log::Error> {
        let mut table = HashMap::new();
        for row in LEASES.scan(&store.log) {
            let row = row?;
            // A damaged lease has been reported, and counts as over.
            if let Ok(subject) = row.key()
                && let Ok(lease) = row.value()
            {
                table.insert(subject.into_owned(), Held::new(lease));
            }
        }
        Ok(Self { store, clock, table: Mutex::new(table) })
    }

    /// The subject's lease, unless it has expired.
    pub fn current(&self, subject: &Subject) -> Option<Lease> {
        self.last(subject).filter(|lease| lease.expiry > self.clock.now())
    }

    /// The subject's lease, even if it has expired.
    pub fn last(&self, subject: &Subject) -> Option<Lease> {
        let mut table = self.table.lock();
        let lease = &mut table.get_mut(subject)?.lease;
        lease.follow_clock(self.clock.now());
        Some(lease.clone())
    }

    /// All leases, also those that have expired.
    pub fn all(&self) -> Vec<(Subject, Lease)> {
        self.table.lock().iter().map(|(subject, held)| (subject.clone(), held.lease.clone())).collect()
    }

    /// Gives a new lease. `None` if someone holds the subject.
    pub fn acquire(&self, subject: Subject, holder: &str, expiry: Duration) -> Option<(Key, Ticket)> {
        let mut table = self.table.lock();
        let mut earlier_key = None;
        if let Some(Held { lease: earlier, .. }) = table.get_mut(&subject) {
            earlier.follow_clock(self.clock.now());
            if earlier.expiry > self.clock.now() {
                return None;
            }
            earlier_key = Some(earlier.key);
        }
        let key = Key::random_after(earlier_key);
        let lease = Lease { key, holder: holder.into(), expiry, renewed: self.clock.now() };
        let ticket = self.store.put(LEASES.key(Cow::Borrowed(&subject)), &lease);
        if let Some(replaced) = table.insert(subject, Held::new(lease)) {
            replaced.released.cancel();
        }
        Some((key, ticket))
    }

    /// Moves a lease's expiry. `None` if the lease with this key is over.
    pub fn renew(&self, subject: &Subject, key: Key, expiry: Duration) -> Option<Ticket> {
        let mut table = self.table.lock();
        let lease = &mut table.get_mut(subject)?.lease;
        if lease.key != key || lease.expiry <= self.clock.now() {
            return None;
        }
        Some(self.extend(subject, lease, expiry))
    }

    /// Renews a lease even if it has expired, for a holder who could not renew it while the daemon was stopped.
    pub fn revive(&self, subject: &Subject, expiry: Duration) -> Option<Lease> {
        let mut table = self.table.lock();
        let lease = &mut table.get_mut(subject)?.lease;
        self.extend(subject, lease, expiry);
        Some(lease.clone())
    }

    fn extend(&self, subject: &Subject, lease: &mut Lease, expiry: Duration) -> Ticket {
        lease.expiry = expiry;
        lease.renewed = self.clock.now();
        self.store.put(LEASES.key(Cow::Borrowed(subject)), lease)
    }

    /// Ends a lease, even one that has expired. `None` if the subject has no lease with this key.
    pub fn release(&self, subject: &Subject, key: Key) -> Option<Ticket> {
        let mut table = self.table.lock();
        let held = table.get(subject).filter(|held| held.lease.key == key)?;
        held.released.cancel();
        table.remove(subject);
        Some(self.store.remove([LEASES.key(Cow::Borrowed(subject))]))
    }

    /// Returns once the lease with this key has been released or has expired.
    pub async fn ended(&self, subject: &Subject, key: Key) {
        while let Some(released) = self.release_signal(subject, key)
            && let Some(lease) = self.last(subject)
        {
            let time_left = lease.expiry.saturating_sub(self.clock.now());
            if time_left.is_zero() {
                return;
            }
            let _ = tokio::time::timeout(time_left.min(MAX_SLEEP), released.cancelled()).await;
        }
    }

    fn release_signal(&self, subject: &Subject, key: Key) -> Option<CancellationToken> {
        let table = self.table.lock();
        let held = table.get(subject).filter(|held| held.lease.key == key)?;
        Some(held.released.clone())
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
        let folder = tempfile::tempdir().unwrap();
        let clock = ManualClock::new();
        let store = Arc::new(Store::for_test(folder.path(), Vec::new(), &clock));
        (Leases::open(store, clock.clock()).unwrap(), clock, folder)
    }

    #[test]
    fn subjects_and_leases_keep_their_bytes() {
        log::assert_stored_as(&SUBJECT, "01 00 07");
        log::assert_stored_as(&Subject::Build(7), "01 01 0e");
        log::assert_stored_as(&Subject::Request("g".into(), 7), "01 02 0167 07");
        log::assert_stored_as(&Subject::Partition("g".into(), "p".into()), "01 03 0167 0170");
        let lease = Lease { key: Key(5), holder: "a".into(), expiry: 2 * MINUTE, renewed: MINUTE };
        log::assert_stored_as(&lease, "01 05 0161 7800 3c00");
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
        let (key, _) = leases.acquire(SUBJECT, "a", expiry).unwrap();
        let (released, _) = leases.acquire(Subject::Execution(8), "a", expiry).unwrap();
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
                tokio::time::advance(MAX_SLEEP).await;
            }
            assert!(ended.now_or_never().is_some());
        }
    }
}

//! Each invocation's cache calls, gathered in memory and logged in batches: one event costs several times a lookup.

use super::event::{self, Counts, Event, Invocation, Lookup, Work, label};

use super::History;
use super::invocation::claimed_user;
use super::lookups::pack;
use super::usage::Usage;
use crate::base::background::Notifier;
use crate::base::clock::Clock;

use crate::proto::raw::RequestMetadata;
use crate::proto::{buildyard, reapi};
use crate::storage::log::{self, Entry, Store};
use bytes::Bytes;
use hashbrown::HashMap;
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub use event::Outcome;

pub const PERIOD: Duration = Duration::from_secs(1);
/// A flush starts early at a quarter of this. Beyond it, records are dropped: a cache call never waits for the log.
const MOST_GATHERED: usize = 32 << 20;
/// Further ones count as the empty mnemonic.
const MOST_MNEMONICS: usize = 500;

pub struct Traffic {
    store: Arc<Store>,
    index_scopes: Vec<String>,
    clock: Clock,
    /// By instance, tool invocation id and correlated invocations id.
    invocations: Mutex<HashMap<Vec<u8>, Arc<Mutex<Gathered>>>>,
    gathered_bytes: AtomicUsize,
    crowded: Notifier,
    dropped: AtomicU64,
    /// Held until a flush is durable, so that a second one cannot return before the first's events are visible.
    flushing: Mutex<()>,
}

struct Gathered {
    invocation: Invocation,
    user: String,
    /// The time of the first call since the last flush.
    began_ms: Option<u64>,
    /// The same, exact enough to put batches in order.
    began: Option<Instant>,
    /// Mnemonics as they were sent. Their places stay, for the calls in flight.
    counts: Vec<(Bytes, Counts)>,
    lookups: Vec<u8>,
    avoided: Vec<Work>,
}

/// Records what one call does.
pub struct Recorder {
    traffic: Arc<Traffic>,
    gathered: Arc<Mutex<Gathered>>,
    mnemonic: usize,
    target: Bytes,
}

impl Traffic {
    pub fn new(store: Arc<Store>, index_scopes: &[String], crowded: Notifier, clock: Clock) -> Self {
        Self {
            store,
            index_scopes: index_scopes.into(),
            clock,
            invocations: Mutex::default(),
            gathered_bytes: 0.into(),
            crowded,
            dropped: 0.into(),
            flushing: Mutex::default(),
        }
    }

    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    /// Whether `bytes` more may be kept until the next flush.
    fn admit(&self, bytes: usize) -> bool {
        let before = self.gathered_bytes.fetch_add(bytes, Relaxed);
        if (before..before + bytes).contains(&(MOST_GATHERED / 4)) {
            self.crowded.notify();
        }
        if before > MOST_GATHERED {
            self.dropped.fetch_add(1, Relaxed);
        }
        before <= MOST_GATHERED
    }

    fn find(&self, instance: &str, metadata: &RequestMetadata) -> Option<Arc<Mutex<Gathered>>> {
        let key = [instance.as_bytes(), &metadata.tool_invocation_id, &metadata.correlated_invocations_id].join(&0);
        if let Some(gathered) = self.invocations.lock().get(&key) {
            return Some(gathered.clone());
        }
        self.admit(1024 + 2 * key.len()).then_some(())?;
        let invocation = Invocation::new(instance, metadata, &self.index_scopes);
        let (user, counts) = (claimed_user(&invocation.uri), vec![Default::default()]);
        let new = Gathered {
            invocation,
            user,
            began_ms: None,
            began: None,
            counts,
            lookups: Vec::new(),
            avoided: Vec::new(),
        };
        Some(self.invocations.lock().entry(key).or_insert_with(|| Arc::new(new.into())).clone())
    }

    /// Returns once all that was gathered is in the log.
    pub fn flush(&self) -> Result<(), log::Error> {
        let _one_at_a_time = self.flushing.lock();
        let mut active = Vec::new();
        self.invocations.lock().retain(|_, gathered| {
            let is_active = Arc::strong_count(gathered) > 1 || gathered.lock().began_ms.is_some();
            active.extend(is_active.then(|| gathered.clone()));
            is_active
        });
        self.gathered_bytes.store(0, Relaxed);
        // `why` takes the log's order for that of the builds.
        active.sort_by_cached_key(|gathered| gathered.lock().began);
        let batches = active.into_iter().filter_map(|gathered| gathered.lock().take());
        let tickets: Vec<_> = batches
            .map(|(traffic, lookups)| {
                self.store.append(Entry { attachment: lookups, ..Entry::new(&Event::Traffic(traffic.into())) })
            })
            .collect();
        let failures: Vec<_> = tickets.into_iter().filter_map(|ticket| ticket.wait().err()).collect();
        self.dropped.fetch_add(failures.len() as u64, Relaxed);
        failures.into_iter().next().map_or(Ok(()), Err)
    }
}

impl Gathered {
    fn take(&mut self) -> Option<(event::Traffic, Bytes)> {
        use std::mem::take;
        let traffic = event::Traffic {
            began_ms: self.began_ms.take()?,
            invocation: self.invocation.clone(),
            counts: self.counts.iter_mut().map(|(mnemonic, counts)| (label(mnemonic), take(counts))).collect(),
            avoided: take(&mut self.avoided),
        };
        Some((traffic, take(&mut self.lookups).into()))
    }

    /// Marks it as having something to log, and returns since when.
    fn touch(&mut self, clock: &Clock) -> u64 {
        *self.began_ms.get_or_insert_with(|| {
            self.began = Some(Instant::now());
            clock.now().as_millis() as u64
        })
    }
}

impl Recorder {
    fn count(&self, change: impl FnOnce(&mut Counts)) {
        let mut gathered = self.gathered.lock();
        gathered.touch(&self.traffic.clock);
        change(&mut gathered.counts[self.mnemonic].1);
    }

    pub fn bytes_read(&self, bytes: usize) {
        self.count(|counts| counts.bytes_read += bytes as u64);
    }

    pub fn bytes_written(&self, bytes: usize) {
        self.count(|counts| counts.bytes_written += bytes as u64);
    }

    /// `original` is how the result of a hit was made.
    pub fn lookup(&self, action: &reapi::Digest, outcome: Outcome, original: Option<&reapi::ExecutedActionMetadata>) {
        let (target, clock) = (label(&self.target), &self.traffic.clock);
        let expenses = original.map(|original| (original, Usage::of(original).expenses));
        let avoided = expenses.filter(|(_, expenses)| !expenses.is_empty());
        let size = 48 + target.len() + avoided.as_ref().map_or(0, |(_, all)| 256 + target.len() + 128 * all.len());
        let (is_admitted, mut gathered) = (self.traffic.admit(size), self.gathered.lock());
        let after_ms = (clock.now().as_millis() as u64).saturating_sub(gathered.touch(clock));
        let counts = &mut gathered.counts[self.mnemonic].1;
        *match outcome {
            Outcome::Hit => &mut counts.hits,
            Outcome::Miss => &mut counts.misses,
            Outcome::Stored => &mut counts.stored,
        } += 1;
        if !is_admitted {
            return;
        }
        let (hash, size) = (const_hex::decode(&action.hash).unwrap_or_default(), action.size_bytes as u64);
        let lookup = Lookup { after_ms, outcome, mnemonic: self.mnemonic, target: &target, hash: &hash, size };
        pack(&lookup, &mut gathered.lookups);
        if let Some((original, expenses)) = avoided {
            let mnemonic = label(&gathered.counts[self.mnemonic].0);
            gathered.avoided.push(Work { target, mnemonic, worker: label(&original.worker), expenses });
        }
    }

    /// The invocation's id, and the user that it names.
    fn origin(&self) -> (String, String) {
        let gathered = self.gathered.lock();
        (gathered.invocation.id.clone(), gathered.user.clone())
    }
}

impl History {
    pub fn records_traffic(&self) -> bool {
        self.options.traffic
    }

    /// Files an invocation in the hierarchy, even if cache calls are not recorded.
    pub fn file(&self, instance: &str, metadata: &RequestMetadata) {
        if let Some(gathered) = self.traffic.find(instance, metadata) {
            gathered.lock().touch(&self.clock);
        }
    }

    /// Files the call's invocation in the hierarchy. `None` if it names none.
    pub fn recorder(&self, instance: &str, metadata: &RequestMetadata) -> Option<Recorder> {
        if !self.options.traffic || metadata.tool_invocation_id.is_empty() {
            return None;
        }
        let shared = self.traffic.find(instance, metadata)?;
        let (mut gathered, wanted) = (shared.lock(), &metadata.action_mnemonic);
        gathered.touch(&self.clock);
        let mnemonic = match gathered.counts.iter().position(|(known, _)| known == wanted) {
            Some(place) => place,
            None if gathered.counts.len() < MOST_MNEMONICS && self.traffic.admit(wanted.len() + 80) => {
                gathered.counts.push((Bytes::copy_from_slice(wanted), Counts::default()));
                gathered.counts.len() - 1
            }
            None => 0,
        };
        drop(gathered);
        Some(Recorder { traffic: self.traffic.clone(), gathered: shared, mnemonic, target: metadata.target_id.clone() })
    }

    /// Who is writing a result, as far as the call says.
    pub fn origin(
        &self,
        writer: &str,
        metadata: Option<&RequestMetadata>,
        recorder: Option<&Recorder>,
    ) -> buildyard::Origin {
        let unrecorded = |metadata| {
            let invocation = Invocation::new("", metadata, &[]);
            (invocation.id, claimed_user(&invocation.uri))
        };
        let (invocation_id, user) =
            recorder.map(Recorder::origin).or_else(|| metadata.map(unrecorded)).unwrap_or_default();
        buildyard::Origin {
            writer: writer.into(),
            user,
            invocation_id,
            written_ms: self.clock.now().as_millis() as u64,
        }
    }
}

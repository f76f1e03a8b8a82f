//! Each invocation's cache calls, gathered in memory and logged in batches: one event costs several times a lookup.

use super::History;
use super::event::{Counts, Event, Invocation, Lookup, Outcome, Traffic, Work, label};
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
use std::mem::take;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub const FLUSH_PERIOD: Duration = Duration::from_secs(1);
/// Beyond this many bytes between two flushes, records are dropped: a cache call never waits for the log.
const MAX_GATHERED_BYTES: usize = 32 << 20;
/// From this many bytes on, a flush starts early.
const EARLY_FLUSH_BYTES: usize = MAX_GATHERED_BYTES / 4;
/// An invocation's further mnemonics count as the empty one.
const MAX_MNEMONICS: usize = 500;

// About what each thing takes in memory, besides its text.
const INVOCATION_BYTES: usize = 1024;
const MNEMONIC_BYTES: usize = 80;
const LOOKUP_BYTES: usize = 48;
const AVOIDED_WORK_BYTES: usize = 256;
const EXPENSE_BYTES: usize = 128;

/// The cache calls of all invocations since the last flush.
pub struct TrafficBuffer {
    store: Arc<Store>,
    index_scopes: Vec<String>,
    clock: Clock,
    /// The invocations by their instance, tool invocation id and correlated invocations id.
    invocations: Mutex<HashMap<Vec<u8>, Arc<Mutex<InvocationCalls>>>>,
    gathered_bytes: AtomicUsize,
    flush_early: Notifier,
    dropped: AtomicU64,
    /// Held until a flush is durable, so that a second one cannot return before the first's events are visible.
    flushing: Mutex<()>,
}

/// The cache calls of one invocation since the last flush.
struct InvocationCalls {
    invocation: Invocation,
    user: String,
    /// The time of the first of these calls. `None` while there is nothing to log.
    began_ms: Option<u64>,
    /// The time of the first call again, exact enough to put batches in order.
    began: Option<Instant>,
    /// Each mnemonic keeps its index over a flush, for the calls in flight. The first is the empty one.
    mnemonics: Vec<MnemonicCounts>,
    packed_lookups: Vec<u8>,
    avoided: Vec<Work>,
}

#[derive(Default)]
struct MnemonicCounts {
    /// The mnemonic as it was sent.
    name: Bytes,
    counts: Counts,
}

/// Records what one call does.
pub struct Recorder {
    buffer: Arc<TrafficBuffer>,
    calls: Arc<Mutex<InvocationCalls>>,
    /// An index into [`InvocationCalls::mnemonics`].
    mnemonic: usize,
    target: Bytes,
}

impl TrafficBuffer {
    pub fn new(store: Arc<Store>, index_scopes: &[String], flush_early: Notifier, clock: Clock) -> Self {
        Self {
            store,
            index_scopes: index_scopes.into(),
            clock,
            invocations: Mutex::default(),
            gathered_bytes: 0.into(),
            flush_early,
            dropped: 0.into(),
            flushing: Mutex::default(),
        }
    }

    /// The number of records that had no room here, and of batches that the log refused.
    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    /// Counts `bytes` more, and returns whether they may be kept until the next flush.
    fn admit(&self, bytes: usize) -> bool {
        let before = self.gathered_bytes.fetch_add(bytes, Relaxed);
        if (before..before + bytes).contains(&EARLY_FLUSH_BYTES) {
            self.flush_early.notify();
        }
        if before > MAX_GATHERED_BYTES {
            self.dropped.fetch_add(1, Relaxed);
            return false;
        }
        true
    }

    /// The calls of the invocation that `metadata` names. `None` if it is new and there is no room for it.
    fn calls_of(&self, instance: &str, metadata: &RequestMetadata) -> Option<Arc<Mutex<InvocationCalls>>> {
        let key = [instance.as_bytes(), &metadata.tool_invocation_id, &metadata.correlated_invocations_id].join(&0);
        if let Some(calls) = self.invocations.lock().get(&key) {
            return Some(calls.clone());
        }
        if !self.admit(INVOCATION_BYTES + 2 * key.len()) {
            return None;
        }
        let calls = InvocationCalls::new(Invocation::new(instance, metadata, &self.index_scopes));
        // Another call may have added the invocation meanwhile.
        Some(self.invocations.lock().entry(key).or_insert_with(|| Arc::new(calls.into())).clone())
    }

    /// Returns once all that was gathered is in the log. Invocations that have been idle since the last flush are
    /// forgotten.
    pub fn flush(&self) -> Result<(), log::Error> {
        let _one_at_a_time = self.flushing.lock();
        let mut active = Vec::new();
        self.invocations.lock().retain(|_, calls| {
            let has_call_in_flight = Arc::strong_count(calls) > 1;
            let is_active = has_call_in_flight || calls.lock().began_ms.is_some();
            if is_active {
                active.push(calls.clone());
            }
            is_active
        });
        self.gathered_bytes.store(0, Relaxed);
        // `why` takes the log's order for that of the builds.
        active.sort_by_cached_key(|calls| calls.lock().began);

        let mut tickets = Vec::new();
        for calls in active {
            // The lock is released before the batch is encoded.
            let batch = calls.lock().take_batch();
            if let Some((traffic, packed_lookups)) = batch {
                let entry = Entry { attachment: packed_lookups, ..Entry::new(&Event::Traffic(traffic.into())) };
                tickets.push(self.store.append(entry));
            }
        }
        let mut first_error = None;
        for ticket in tickets {
            if let Err(error) = ticket.wait() {
                self.dropped.fetch_add(1, Relaxed);
                first_error.get_or_insert(error);
            }
        }
        first_error.map_or(Ok(()), Err)
    }
}

impl InvocationCalls {
    fn new(invocation: Invocation) -> Self {
        Self {
            user: claimed_user(&invocation.uri),
            invocation,
            began_ms: None,
            began: None,
            mnemonics: vec![MnemonicCounts::default()],
            packed_lookups: Vec::new(),
            avoided: Vec::new(),
        }
    }

    /// Takes out the event for these calls, and its attachment. `None` if there were none.
    fn take_batch(&mut self) -> Option<(Traffic, Bytes)> {
        let began_ms = self.began_ms.take()?;
        let mut counts = Vec::with_capacity(self.mnemonics.len());
        for mnemonic in &mut self.mnemonics {
            counts.push((label(&mnemonic.name), take(&mut mnemonic.counts)));
        }
        let traffic =
            Traffic { invocation: self.invocation.clone(), began_ms, counts, avoided: take(&mut self.avoided) };
        Some((traffic, take(&mut self.packed_lookups).into()))
    }

    /// Marks the invocation as having something to log, and returns since when it has.
    fn touch(&mut self, clock: &Clock) -> u64 {
        if let Some(began_ms) = self.began_ms {
            return began_ms;
        }
        self.began = Some(Instant::now());
        *self.began_ms.insert(clock.now().as_millis() as u64)
    }

    /// The index of a mnemonic, which is added if it is new and there is room.
    fn mnemonic_index(&mut self, name: &[u8], buffer: &TrafficBuffer) -> usize {
        if let Some(index) = self.mnemonics.iter().position(|known| known.name == name) {
            return index;
        }
        if self.mnemonics.len() >= MAX_MNEMONICS || !buffer.admit(MNEMONIC_BYTES + name.len()) {
            return 0;
        }
        // A copy, so that the call's buffer is not kept alive.
        self.mnemonics.push(MnemonicCounts { name: Bytes::copy_from_slice(name), counts: Counts::default() });
        self.mnemonics.len() - 1
    }
}

impl Recorder {
    fn count(&self, change: impl FnOnce(&mut Counts)) {
        let mut calls = self.calls.lock();
        calls.touch(&self.buffer.clock);
        change(&mut calls.mnemonics[self.mnemonic].counts);
    }

    pub fn bytes_read(&self, bytes: usize) {
        self.count(|counts| counts.bytes_read += bytes as u64);
    }

    pub fn bytes_written(&self, bytes: usize) {
        self.count(|counts| counts.bytes_written += bytes as u64);
    }

    /// Records a call to the action cache. `original` is how the result of a hit was made.
    pub fn lookup(&self, action: &reapi::Digest, outcome: Outcome, original: Option<&reapi::ExecutedActionMetadata>) {
        let target = label(&self.target);
        let expenses = original.map(|original| Usage::of(original).expenses).unwrap_or_default();
        let mut bytes = LOOKUP_BYTES + target.len();
        if !expenses.is_empty() {
            bytes += AVOIDED_WORK_BYTES + target.len() + EXPENSE_BYTES * expenses.len();
        }
        let is_admitted = self.buffer.admit(bytes);

        let clock = &self.buffer.clock;
        let mut calls = self.calls.lock();
        let now_ms = clock.now().as_millis() as u64;
        let after_ms = now_ms.saturating_sub(calls.touch(clock));
        let counts = &mut calls.mnemonics[self.mnemonic].counts;
        match outcome {
            Outcome::Hit => counts.hits += 1,
            Outcome::Miss => counts.misses += 1,
            Outcome::Stored => counts.stored += 1,
        }
        // Counts take no more memory, so only the lookup itself is dropped.
        if !is_admitted {
            return;
        }
        let hash = const_hex::decode(&action.hash).unwrap_or_default();
        let size = action.size_bytes as u64;
        let lookup = Lookup { after_ms, outcome, mnemonic: self.mnemonic, target: &target, hash: &hash, size };
        pack(&lookup, &mut calls.packed_lookups);
        if let Some(original) = original
            && !expenses.is_empty()
        {
            let mnemonic = label(&calls.mnemonics[self.mnemonic].name);
            calls.avoided.push(Work { target, mnemonic, worker: label(&original.worker), expenses });
        }
    }
}

impl History {
    pub fn records_traffic(&self) -> bool {
        self.options.traffic
    }

    /// Files an invocation in the hierarchy, even if cache calls are not recorded.
    pub fn file(&self, instance: &str, metadata: &RequestMetadata) {
        if let Some(calls) = self.traffic.calls_of(instance, metadata) {
            calls.lock().touch(&self.clock);
        }
    }

    /// Files a call's invocation in the hierarchy, and gives the call its recorder. `None` if it names no invocation.
    pub fn recorder(&self, instance: &str, metadata: &RequestMetadata) -> Option<Recorder> {
        if !self.options.traffic || metadata.tool_invocation_id.is_empty() {
            return None;
        }
        let calls = self.traffic.calls_of(instance, metadata)?;
        let mnemonic = {
            let mut calls = calls.lock();
            calls.touch(&self.clock);
            calls.mnemonic_index(&metadata.action_mnemonic, &self.traffic)
        };
        Some(Recorder { buffer: self.traffic.clone(), calls, mnemonic, target: metadata.target_id.clone() })
    }

    /// Who is writing a result, as far as the call says.
    pub fn origin(
        &self,
        writer: &str,
        metadata: Option<&RequestMetadata>,
        recorder: Option<&Recorder>,
    ) -> buildyard::Origin {
        let written_ms = self.clock.now().as_millis() as u64;
        let mut origin = buildyard::Origin { writer: writer.into(), written_ms, ..Default::default() };
        if let Some(recorder) = recorder {
            // The recorder has parsed the metadata already.
            let calls = recorder.calls.lock();
            origin.invocation_id = calls.invocation.id.clone();
            origin.user = calls.user.clone();
        } else if let Some(metadata) = metadata {
            let invocation = Invocation::new("", metadata, &[]);
            origin.user = claimed_user(&invocation.uri);
            origin.invocation_id = invocation.id;
        }
        origin
    }
}

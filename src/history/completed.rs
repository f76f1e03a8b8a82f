//! Completed actions on their way into the log.

use super::event::{Event, Execution, Invocation, Request, Work, label};
use super::executions::execution_id;
use super::usage::Usage;
use super::{Error, History, MAX_WAITING_KIB};
use crate::base::memory::tie;
use crate::base::time::DAY;
use crate::proto::completedactionlogger::CompletedAction;
use crate::proto::raw::RequestMetadata;
use crate::proto::resourceusage::PosixResourceUsage;
use crate::proto::{self, wire};
use crate::storage::log::{Appended, Entry, Ticket};
use bytes::Bytes;
use prost::Message;
use prost_types::Timestamp;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The field numbers from a CompletedAction down to its ActionResult.
const RESULT_PATH: [u32; 3] = [1, 3, 1];
/// The field number of a CompletedAction's uuid.
const UUID_FIELD: u32 = 2;
/// About a thousand years. Sums of shorter times cannot overflow.
const MAX_MICROSECONDS: u64 = 1 << 55;

/// Whether the lists of executions have one already.
#[derive(Clone, Copy, PartialEq)]
pub enum Listing {
    /// No event has listed the execution yet.
    New,
    /// An earlier [`History::log_request`] has listed the execution.
    Listed,
}

/// A completed action on its way into the log.
pub struct Receipt {
    history: Arc<History>,
    /// `None` if there was nothing to keep.
    ticket: Option<Ticket>,
    /// Whether some or all of the record could not be used.
    is_flawed: bool,
}

impl Receipt {
    /// Returns when the record may be acknowledged, and counts it.
    pub async fn durable(self) -> Result<(), Error> {
        if let Some(ticket) = self.ticket {
            if ticket.outcome().await? == Appended::Duplicate {
                self.history.duplicates.fetch_add(1, Relaxed);
                return Ok(());
            }
            self.history.logged.fetch_add(1, Relaxed);
        }
        if self.is_flawed {
            self.history.unusable.fetch_add(1, Relaxed);
        }
        Ok(())
    }
}

/// A CompletedAction that has been made into an entry.
struct ParsedAction {
    entry: Entry,
    is_flawed: bool,
}

fn microseconds(seconds: i64, nanos: i32) -> Option<u64> {
    let microseconds = i128::from(seconds) * 1_000_000 + i128::from(nanos) / 1000;
    u64::try_from(microseconds).ok().filter(|&time| time < MAX_MICROSECONDS)
}

fn microseconds_since_epoch(time: Option<Timestamp>) -> Option<u64> {
    let Timestamp { seconds, nanos } = time?;
    microseconds(seconds, nanos)
}

fn microseconds_between(start: Option<Timestamp>, end: Option<Timestamp>) -> Option<u64> {
    microseconds_since_epoch(end)?.checked_sub(microseconds_since_epoch(start)?)
}

/// User and system time together. `None` if neither is given.
fn cpu_microseconds(posix: &PosixResourceUsage) -> Option<u64> {
    let times = [posix.user_time, posix.system_time].into_iter().flatten();
    times.filter_map(|time| microseconds(time.seconds, time.nanos)).reduce(|sum, time| sum + time)
}

fn with_uuid(message: &[u8], uuid: &String) -> Bytes {
    let mut extended = message.to_vec();
    prost::encoding::string::encode(UUID_FIELD, uuid, &mut extended);
    extended.into()
}

impl History {
    /// Takes an encoded CompletedAction, or `None` for one that was too large to read. Nothing about a record is an
    /// error, since its sender would try again for ever, with all others waiting behind it.
    pub async fn log_completed(self: &Arc<Self>, message: Option<Bytes>) -> Receipt {
        self.log(message, None, Listing::New).await
    }

    /// Takes an execution of ours. It is put down to `asker`, since its result may be absent, or another invocation's.
    pub async fn log_own(
        self: &Arc<Self>,
        action: &CompletedAction,
        asker: &RequestMetadata,
        listing: Listing,
    ) -> Receipt {
        self.log(Some(action.encode_to_vec().into()), Some(asker), listing).await
    }

    /// Lists the execution `id`, which is in flight, under the invocation of `asker`.
    pub fn log_request(&self, instance: &str, id: &str, asker: &RequestMetadata, listing: Listing) -> Ticket {
        let invocation = Invocation::new(instance, asker, &self.options.index_scopes);
        let request = Request { id: id.into(), invocation, is_first: listing == Listing::New };
        self.store.append(Entry::new(&Event::Request(request.into())))
    }

    async fn log(
        self: &Arc<Self>,
        message: Option<Bytes>,
        asker: Option<&RequestMetadata>,
        listing: Listing,
    ) -> Receipt {
        let kib = (4 + message.as_ref().map_or(0, Bytes::len) / 1024).min(MAX_WAITING_KIB);
        let permit = self.waiting_kib.clone().acquire_many_owned(kib as u32).await.ok();
        let Some(ParsedAction { entry, is_flawed }) = message.and_then(|message| self.parse(message, asker, listing))
        else {
            return Receipt { history: self.clone(), ticket: None, is_flawed: true };
        };
        // The permit ends with the commit, not with the acknowledgement, which a client may be slow to take.
        let ticket = self.store.append(Entry { body: tie(entry.body, permit), ..entry });
        Receipt { history: self.clone(), ticket: Some(ticket), is_flawed }
    }

    /// Makes the entry for an encoded CompletedAction. `None` if nothing of it can be used.
    fn parse(&self, message: Bytes, asker: Option<&RequestMetadata>, listing: Listing) -> Option<ParsedAction> {
        let action: CompletedAction = proto::decode_nested(message.clone()).ok()?;
        let mut attachment = wire::without_passwords(message, &RESULT_PATH);
        let historical = action.historical_execute_response?;
        let mut uuid = action.uuid;
        if uuid.is_empty() {
            uuid = uuid::Uuid::new_v4().to_string();
            // The new id goes into the message too, so that loggers that we forward to can tell a repeat.
            attachment = with_uuid(&attachment, &uuid);
        }
        let is_incomplete = historical.action_digest.is_none() || historical.execute_response.is_none();
        let digest = historical.action_digest.map(|digest| label(format!("{}/{}", digest.hash, digest.size_bytes)));
        let response = historical.execute_response.unwrap_or_default();
        let exit_code = response.result.as_ref().map(|result| result.exit_code);
        let metadata = response.result.and_then(|result| result.execution_metadata).unwrap_or_default();
        let Usage { request, posix, expenses, is_flawed } = Usage::of(&metadata);
        let request = asker.cloned().or(request).unwrap_or_default();
        // The times of a cached result are another run's.
        let completed = if response.cached_result { None } else { metadata.worker_completed_timestamp };
        let execution = Execution {
            id: execution_id(&uuid),
            invocation: Invocation::new(&action.instance_name, &request, &self.options.index_scopes),
            work: Work {
                target: label(&request.target_id),
                mnemonic: label(&request.action_mnemonic),
                worker: label(&metadata.worker),
                expenses,
            },
            action: digest.unwrap_or_default(),
            configuration: label(&request.configuration_id),
            status: response.status.map_or(0, |status| status.code),
            exit_code,
            cached: response.cached_result,
            completed_ms: self.plausible_time_ms(completed),
            queued_us: microseconds_between(metadata.queued_timestamp, metadata.worker_start_timestamp),
            duration_us: microseconds_between(metadata.worker_start_timestamp, metadata.worker_completed_timestamp),
            execution_us: microseconds_between(
                metadata.execution_start_timestamp,
                metadata.execution_completed_timestamp,
            ),
            cpu_us: posix.as_ref().and_then(cpu_microseconds),
            peak_memory: posix.as_ref().and_then(|posix| posix.maximum_resident_set_size.try_into().ok()),
            is_listed: listing == Listing::Listed,
        };
        let key = Some(execution.id.clone());
        let entry = Entry { key, attachment, is_counted: true, ..Entry::new(&Event::Execution(execution.into())) };
        Some(ParsedAction { entry, is_flawed: is_flawed || is_incomplete })
    }

    /// The worker's time, or ours if the worker's clock is so far off that the cost would be lost from sight.
    fn plausible_time_ms(&self, worker_time: Option<Timestamp>) -> u64 {
        // While a leap of our clock is in doubt, either of the two times may be the right one.
        let now = self.clock.now();
        let without_leap = self.store.time_without_leap().unwrap_or(now);
        let earlier = now.min(without_leap);
        let later = now.max(without_leap);
        let plausible = earlier.saturating_sub(self.options.totals_max_age)..later + DAY;
        let time = match microseconds_since_epoch(worker_time).map(Duration::from_micros) {
            Some(time) if plausible.contains(&time) => time,
            _ => later,
        };
        time.as_millis() as u64
    }
}

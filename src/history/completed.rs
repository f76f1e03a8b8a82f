//! Completed actions: taking them in, and giving one back as an operation.

use super::event::{Event, Execution, Invocation, Request, Work, label};
use super::usage::Usage;
use super::{Error, History, RECORDS_IN_FLIGHT};
use crate::base::memory::tie;
use crate::base::text::quote;
use crate::base::time::DAY;
use crate::proto::completedactionlogger::CompletedAction;
use crate::proto::longrunning::{Operation, operation};
use crate::proto::raw::RequestMetadata;
use crate::proto::{self, reapi, wire};
use crate::storage::log::{Appended, Entry, Ticket};
use bytes::Bytes;
use prost::Message;
use prost_types::Timestamp;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Field numbers from a CompletedAction down to its ExecuteResponse, and to that one's ActionResult.
const RESPONSE: [u32; 2] = [1, 3];
const RESULT: [u32; 3] = [1, 3, 1];
const UUID_FIELD: u32 = 2;
const LONGEST_ID: usize = 128;

/// A completed action on its way into the log.
pub struct Receipt {
    history: Arc<History>,
    /// `None` if there was nothing to keep.
    ticket: Option<Ticket>,
    is_flawed: bool,
}

impl Receipt {
    /// Returns when the record may be acknowledged.
    pub async fn durable(self) -> Result<(), Error> {
        let History { logged, duplicates, unusable, .. } = &*self.history;
        let appended = match self.ticket {
            Some(ticket) => Some(ticket.outcome().await?),
            None => None,
        };
        logged.fetch_add(u64::from(appended == Some(Appended::New)), Relaxed);
        duplicates.fetch_add(u64::from(appended == Some(Appended::Duplicate)), Relaxed);
        unusable.fetch_add(u64::from(self.is_flawed && appended != Some(Appended::Duplicate)), Relaxed);
        Ok(())
    }
}

/// The last segment of an execution's name: the record's uuid if that can be one, else a UUID made from it.
fn execution_id(uuid: &str) -> String {
    if uuid.len() <= LONGEST_ID && !uuid.contains(|c: char| c == '/' || c.is_control()) {
        return uuid.into();
    }
    let mut bytes = [0; 16];
    bytes.copy_from_slice(&blake3::hash(uuid.as_bytes()).as_bytes()[..16]);
    uuid::Builder::from_custom_bytes(bytes).into_uuid().to_string()
}

fn microseconds(seconds: i64, nanos: i32) -> Option<u64> {
    // Up to a thousand years, so that sums cannot overflow.
    u64::try_from(i128::from(seconds) * 1_000_000 + i128::from(nanos) / 1000).ok().filter(|&time| time < 1 << 55)
}

fn between(start: Option<Timestamp>, end: Option<Timestamp>) -> Option<u64> {
    let [start, end] = [start?, end?].map(|time| microseconds(time.seconds, time.nanos));
    end?.checked_sub(start?)
}

pub fn execution_name(instance: &str, id: &str) -> String {
    format!("{instance}{}executions/{id}", if instance.is_empty() { "" } else { "/" })
}

impl History {
    /// Takes an encoded CompletedAction, or `None` for one that was too large to read. Nothing about a record is an
    /// error, since its sender would try again for ever, with all others waiting behind it.
    pub async fn log_completed(self: &Arc<Self>, message: Option<Bytes>) -> Receipt {
        self.log(message, None, false).await
    }

    /// An execution of ours. It is put down to `asker`, since a result may be absent, or another invocation's.
    pub async fn log_own(
        self: &Arc<Self>,
        action: &CompletedAction,
        asker: &RequestMetadata,
        is_listed: bool,
    ) -> Receipt {
        self.log(Some(action.encode_to_vec().into()), Some(asker), is_listed).await
    }

    /// Lists the execution `id`, which is in flight, under the invocation of `asker`.
    pub fn log_request(&self, instance: &str, id: &str, asker: &RequestMetadata, is_first: bool) -> Ticket {
        let invocation = Invocation::new(instance, asker, &self.options.index_scopes);
        let request = Request { id: id.into(), invocation, is_first };
        self.store.append(Entry::new(&Event::Request(request.into())))
    }

    async fn log(
        self: &Arc<Self>,
        message: Option<Bytes>,
        asker: Option<&RequestMetadata>,
        is_listed: bool,
    ) -> Receipt {
        let weight = (4 + message.as_ref().map_or(0, Bytes::len) / 1024).min(RECORDS_IN_FLIGHT);
        let turn = self.records.clone().acquire_many_owned(weight as u32).await.ok();
        let (entry, is_flawed) = message.and_then(|message| self.entry(message, asker, is_listed)).unzip();
        // The turn ends with the commit, not with the acknowledgement, which a client may be slow to take.
        let ticket = entry.map(|entry| self.store.append(Entry { body: tie(entry.body, turn), ..entry }));
        Receipt { history: self.clone(), ticket, is_flawed: is_flawed.unwrap_or(true) }
    }

    fn entry(&self, message: Bytes, asker: Option<&RequestMetadata>, is_listed: bool) -> Option<(Entry, bool)> {
        let action: CompletedAction = proto::decode_nested(message.clone()).ok()?;
        let mut attachment = wire::without_passwords(message, &RESULT);
        let historical = action.historical_execute_response?;
        let mut uuid = action.uuid;
        if uuid.is_empty() {
            // It goes into the message too, so that loggers that we forward to can tell a repeat.
            uuid = uuid::Uuid::new_v4().to_string();
            let mut extended = attachment.to_vec();
            prost::encoding::string::encode(UUID_FIELD, &uuid, &mut extended);
            attachment = extended.into();
        }
        let is_incomplete = historical.action_digest.is_none() || historical.execute_response.is_none();
        let response = historical.execute_response.unwrap_or_default();
        let exit_code = response.result.as_ref().map(|result| result.exit_code);
        let metadata = response.result.and_then(|result| result.execution_metadata).unwrap_or_default();
        let Usage { request, posix, expenses, is_flawed } = Usage::of(&metadata);
        let request = asker.cloned().or(request).unwrap_or_default();
        let cpu_times = posix.iter().flat_map(|posix| [posix.user_time, posix.system_time]).flatten();
        let execution = Execution {
            id: execution_id(&uuid),
            invocation: Invocation::new(&action.instance_name, &request, &self.options.index_scopes),
            work: Work {
                target: label(&request.target_id),
                mnemonic: label(&request.action_mnemonic),
                worker: label(&metadata.worker),
                expenses,
            },
            action: historical
                .action_digest
                .map_or_else(String::new, |it| label(format!("{}/{}", it.hash, it.size_bytes))),
            configuration: label(&request.configuration_id),
            status: response.status.map_or(0, |status| status.code),
            exit_code,
            cached: response.cached_result,
            completed_ms: self.plausible(metadata.worker_completed_timestamp.filter(|_| !response.cached_result)),
            queued_us: between(metadata.queued_timestamp, metadata.worker_start_timestamp),
            duration_us: between(metadata.worker_start_timestamp, metadata.worker_completed_timestamp),
            execution_us: between(metadata.execution_start_timestamp, metadata.execution_completed_timestamp),
            cpu_us: cpu_times.filter_map(|time| microseconds(time.seconds, time.nanos)).reduce(|a, b| a + b),
            peak_memory: posix.as_ref().and_then(|posix| posix.maximum_resident_set_size.try_into().ok()),
            is_listed,
        };
        let key = Some(execution.id.clone());
        let entry = Entry { key, attachment, is_counted: true, ..Entry::new(&Event::Execution(execution.into())) };
        Some((entry, is_flawed || is_incomplete))
    }

    /// The worker's time in milliseconds, unless its clock is so far off that the cost would be lost from sight.
    fn plausible(&self, time: Option<Timestamp>) -> u64 {
        let now = self.clock.now();
        let other = self.store.time_without_leap().unwrap_or(now);
        let (earlier, later) = (now.min(other), now.max(other));
        let kept = earlier.saturating_sub(self.options.totals_max_age)..later + DAY;
        let time = time.and_then(|time| microseconds(time.seconds, time.nanos)).map(Duration::from_micros);
        time.filter(|time| kept.contains(time)).unwrap_or(later).as_millis() as u64
    }

    /// `None` unless it is over and in the log.
    pub async fn execution(self: &Arc<Self>, id: String) -> Result<Option<Box<Execution>>, Error> {
        self.ask(&self.queries, move |history| {
            let event = history.store.log.record_with_key(&execution_id(&id))?.as_ref().and_then(Event::of);
            Ok(if let Some(Event::Execution(execution)) = event { Some(execution) } else { None })
        })
        .await
    }

    /// `name` is `[INSTANCE/]executions/ID` or an id alone. Without an instance it is looked for in all.
    pub async fn operation(self: &Arc<Self>, name: String) -> Result<Operation, Error> {
        self.ask(&self.queries, move |history| {
            let absent = || Error::NotFound(format!("the execution {}", quote(&name)));
            let (list, id) = name.rsplit_once('/').unwrap_or(("executions", &name));
            let (instance, list) = list.rsplit_once('/').unwrap_or(("", list));
            let log = &history.store.log;
            let record = log.record_with_key(&execution_id(id))?.filter(|_| list == "executions").ok_or_else(absent)?;
            let Some(Event::Execution(execution)) = Event::of(&record) else { return Err(absent()) };
            if !instance.is_empty() && super::invocation::instance_label(instance) != execution.invocation.instance {
                return Err(absent());
            }
            let name = execution_name(&execution.invocation.instance, &execution.id);
            Ok(finished_operation(name, log.attachment(&record)?.ok_or_else(absent)?))
        })
        .await
    }
}

fn finished_operation(name: String, message: Bytes) -> Operation {
    let response = wire::nested(&message, &RESPONSE);
    let action = CompletedAction::decode(message).unwrap_or_default();
    let historical = action.historical_execute_response.unwrap_or_default();
    let metadata = reapi::ExecuteOperationMetadata {
        stage: reapi::execution_stage::Value::Completed as i32,
        digest_function: match (action.digest_function, &historical.action_digest) {
            (0, Some(digest)) => function_of_length(digest.hash.len()) as i32,
            (named, _) => named,
        },
        action_digest: historical.action_digest,
        partial_execution_metadata: historical
            .execute_response
            .and_then(|response| response.result?.execution_metadata),
    };
    Operation {
        name,
        metadata: Some(proto::any(proto::OPERATION_METADATA, metadata.encode_to_vec())),
        done: true,
        result: Some(operation::Result::Response(proto::any(proto::EXECUTE_RESPONSE, response))),
    }
}

/// The record may come from a cluster with functions that our cache lacks.
fn function_of_length(digits: usize) -> reapi::digest_function::Value {
    use reapi::digest_function::Value::*;
    match digits {
        32 => Md5,
        40 => Sha1,
        64 => Sha256,
        66 => Vso,
        96 => Sha384,
        128 => Sha512,
        _ => Unknown,
    }
}

//! One call's events on their way into the log.

use super::fact::{Fact, StreamCheckpoint};
use super::last_records::LAST_RECORDS;
use super::stream::StreamState;
use super::{BuildEvents, Error, Event, MAX_STREAMS};
use crate::access::{Caller, Need};
use crate::base::background::blocking;
use crate::history::label;
use crate::proto::raw;
use crate::storage::log::Entry;
use std::sync::Arc;

/// An invocation's state, which all its publishers share. It is `None` until it has been read from the log, and after
/// the last event.
pub type SharedState = tokio::sync::Mutex<Option<StreamState>>;

/// Whether anything holds an invocation's state besides [`BuildEvents`] itself.
pub fn has_publisher(state: &Arc<SharedState>) -> bool {
    Arc::strong_count(state) > 1
}

/// Whether a stream broke before its last event, and so may be taken up again.
fn is_unfinished(state: &SharedState) -> bool {
    state.try_lock().is_ok_and(|state| state.is_some())
}

/// Takes the events of one call. Its invocation counts as connected until it is dropped.
pub struct Publisher {
    build_events: Arc<BuildEvents>,
    caller: Arc<Caller>,
    invocation: String,
    instance: String,
    /// What the history is told of the invocation, as if a cache call had come with it.
    metadata: raw::RequestMetadata,
    state: Arc<SharedState>,
}

impl BuildEvents {
    /// A publisher for the invocation that a call's first event names. `tool` is what the call says of its sender.
    pub fn publisher(
        self: &Arc<Self>,
        first: &Event,
        caller: Arc<Caller>,
        tool: Option<raw::ToolDetails>,
    ) -> Result<Publisher, Error> {
        let invocation = label(&first.stream.invocation_id);
        let state = self.shared_state(&invocation)?;
        let metadata = raw::RequestMetadata {
            tool_details: tool,
            tool_invocation_id: first.stream.invocation_id.clone().into(),
            correlated_invocations_id: first.stream.build_id.clone().into(),
            ..Default::default()
        };
        let instance = first.instance.trim_matches('/').to_owned();
        Ok(Publisher { build_events: self.clone(), caller, invocation, instance, metadata, state })
    }

    /// Finds or adds an invocation's entry. It also drops those of streams that have ended and, if room is needed,
    /// those of broken streams.
    fn shared_state(&self, invocation: &str) -> Result<Arc<SharedState>, Error> {
        let mut streams = self.streams.lock();
        let has_room = streams.len() < MAX_STREAMS || streams.contains_key(invocation);
        streams.retain(|_, state| has_publisher(state) || (has_room && is_unfinished(state)));
        if invocation.is_empty() {
            return Err(Error::WrongInvocation);
        }
        if streams.len() >= MAX_STREAMS && !streams.contains_key(invocation) {
            return Err(Error::TooMany);
        }
        Ok(streams.entry(invocation.to_owned()).or_default().clone())
    }

    /// The state that the log has for an invocation, which must be `owner`'s. It may wait for the disk.
    fn load_state(&self, invocation: String, owner: String) -> Result<StreamState, Error> {
        let log = &self.store.log;
        let last_record = match log.get(&LAST_RECORDS.key(&invocation))? {
            Some(sequence) => log.record(sequence)?,
            None => None,
        };
        match last_record.as_ref().and_then(StreamCheckpoint::of) {
            Some(checkpoint) if checkpoint.owner == owner => Ok(StreamState::resume(checkpoint)),
            Some(_) => Err(Error::NotOwn(invocation)),
            None => Ok(StreamState::new(invocation, owner)),
        }
    }
}

/// A stream's state after some events, and the facts that they gave.
struct Reduced {
    state: StreamState,
    facts: Vec<Fact>,
}

impl Publisher {
    /// Logs events, and returns once they may be acknowledged. The future must not be cancelled.
    pub async fn publish(&self, events: Vec<Event>) -> Result<(), Error> {
        if events.iter().any(|event| event.stream.invocation_id.as_bytes() != self.metadata.tool_invocation_id) {
            return Err(Error::WrongInvocation);
        }
        let mut shared = self.state.lock().await;
        if shared.as_ref().is_some_and(|state| state.checkpoint.owner != self.caller.name) {
            return Err(Error::NotOwn(self.invocation.clone()));
        }
        let has_ended = events.last().is_some_and(|event| event.is_last);
        // After a failure the shared state stays empty, so that the next call reads from the log where the stream is.
        let Reduced { state, mut facts } = self.reduce(shared.take(), events).await?;

        self.build_events.history.file(&self.instance, &self.metadata);
        // An execution log changes the notes on everyone's actions, so it takes a caller who could have uploaded it.
        if !self.caller.permissions.meet(Need::WriteBlobs) {
            facts.retain(|fact| !matches!(fact, Fact::ExecutionLog { .. }));
        }
        if !facts.is_empty() {
            self.append(&state.checkpoint, facts).await?;
        }
        if !has_ended {
            *shared = Some(state);
        }
        Ok(())
    }

    /// Reduces events on another thread. Without a state it goes on from the log's.
    async fn reduce(&self, state: Option<StreamState>, events: Vec<Event>) -> Result<Reduced, Error> {
        let build_events = self.build_events.clone();
        let invocation = self.invocation.clone();
        let owner = self.caller.name.clone();
        blocking(move || {
            let mut state = match state {
                Some(state) => state,
                None => build_events.load_state(invocation, owner)?,
            };
            let mut facts = Vec::new();
            for event in events {
                facts.extend(state.accept(event));
            }
            Ok(Reduced { state, facts })
        })
        .await
    }

    /// Appends one record, and waits until it is durable.
    async fn append(&self, checkpoint: &StreamCheckpoint, facts: Vec<Fact>) -> Result<(), Error> {
        let has_execution_log = facts.iter().any(|fact| matches!(fact, Fact::ExecutionLog { .. }));
        let begins_run = facts.iter().any(|fact| matches!(fact, Fact::Reset));
        // Whoever reads an execution log should have seen the build's lookups before it. And no crash may leave events
        // in the log without their invocation, which is logged with the traffic.
        if has_execution_log || begins_run {
            let history = self.build_events.history.clone();
            blocking(move || history.flush_traffic()).await;
        }
        let entry = Entry::new(&StreamCheckpoint { has_execution_log, ..checkpoint.clone() }).with_attachment(&facts);
        self.build_events.store.append(entry).outcome().await?;
        Ok(())
    }
}

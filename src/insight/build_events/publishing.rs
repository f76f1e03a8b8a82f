//! One stream's events on their way into the log: each once, and within the invocation's bounds.

use super::fact::{Fact, Progress};
use super::reduction::Reducer;
use super::{BuildEvents, Error, LAST_RECORDS, MOST_STREAMS};
use crate::access::{Caller, Need};
use crate::base::background::blocking;
use crate::base::size::{KIB, MIB, Size};
use crate::history::label;
use crate::proto::bes::{PublishBuildToolEventStreamRequest, StreamId, build_event};
use crate::proto::{self, bep, raw};
use crate::storage::log::{self, Entry};
use prost::Message;
use std::sync::Arc;

/// Of a longer console log, this much of the start is kept, and of the end, which has the errors.
const CONSOLE_START: u64 = 8 * MIB;
const CONSOLE_END: usize = 256 * KIB as usize;
/// For targets, tests and all else. About 300,000 targets fit.
const OTHER_BYTES: u64 = 64 * MIB;

pub struct Event {
    pub stream: StreamId,
    pub number: i64,
    instance: String,
    fingerprint: u64,
    content: Option<bep::BuildEvent>,
    /// Bazel waits for its acknowledgement before it exits.
    pub is_last: bool,
}

impl Event {
    /// Content that we cannot read is passed over.
    pub fn new(request: PublishBuildToolEventStreamRequest) -> Self {
        let ordered = request.ordered_build_event.unwrap_or_default();
        let hash = (ordered.sequence_number == 1).then(|| blake3::hash(&ordered.encode_to_vec()));
        let fingerprint = hash.and_then(|hash| hash.as_bytes().first_chunk().copied()).map_or(0, u64::from_le_bytes);
        let (content, is_last) = match ordered.event.and_then(|event| event.event) {
            Some(build_event::Event::BazelEvent(any))
                if proto::type_name(&any.type_url) == "build_event_stream.BuildEvent" =>
            {
                (proto::decode_nested(any.value.into()).ok(), false)
            }
            other => (None, matches!(other, Some(build_event::Event::ComponentStreamFinished(_)))),
        };
        let (stream, number) = (ordered.stream_id.unwrap_or_default(), ordered.sequence_number);
        Self { stream, number, instance: request.project_id, fingerprint, content, is_last }
    }

    /// It stands for one that was too large to read.
    pub fn unread(stream: StreamId, number: i64) -> Self {
        Self { stream, number, instance: String::new(), fingerprint: 0, content: None, is_last: false }
    }
}

/// `None` until it has been read from the log, and after the last event.
pub type Shared = tokio::sync::Mutex<Option<State>>;

pub fn is_in_use(shared: &Arc<Shared>) -> bool {
    Arc::strong_count(shared) > 1
}

#[derive(Default)]
pub struct State {
    progress: Progress,
    reducer: Reducer,
    /// The latest of the console output that is beyond its bound.
    console_end: String,
    /// Whether the log has nothing of it.
    is_new: bool,
}

pub struct Publisher {
    events: Arc<BuildEvents>,
    caller: Arc<Caller>,
    invocation: String,
    instance: String,
    metadata: raw::RequestMetadata,
    shared: Arc<Shared>,
}

impl BuildEvents {
    /// `tool` is what the call says of its sender.
    pub fn publisher(
        self: &Arc<Self>,
        first: &Event,
        caller: Arc<Caller>,
        tool: Option<raw::ToolDetails>,
    ) -> Result<Publisher, Error> {
        let (invocation, mut open) = (label(&first.stream.invocation_id), self.open.lock());
        let has_room = open.len() < MOST_STREAMS || open.contains_key(&invocation);
        open.retain(|_, shared| is_in_use(shared) || (has_room && shared.try_lock().is_ok_and(|it| it.is_some())));
        let shared = match open.get(&invocation).cloned() {
            _ if invocation.is_empty() => return Err(Error::WrongInvocation),
            None if open.len() >= MOST_STREAMS => return Err(Error::TooMany),
            shared => shared.unwrap_or_default(),
        };
        open.insert(invocation.clone(), shared.clone());
        let metadata = raw::RequestMetadata {
            tool_details: tool,
            tool_invocation_id: first.stream.invocation_id.clone().into(),
            correlated_invocations_id: first.stream.build_id.clone().into(),
            ..Default::default()
        };
        Ok(Publisher { events: self.clone(), caller, invocation, instance: first.instance.clone(), metadata, shared })
    }

    fn progress(&self, invocation: &str) -> Result<Option<Progress>, log::Error> {
        let Some(last) = self.store.log.get(&LAST_RECORDS.key(invocation))? else { return Ok(None) };
        Ok(self.store.log.record(last)?.as_ref().and_then(Progress::of))
    }
}

impl Publisher {
    /// Returns once they may be acknowledged. It must not be cancelled.
    pub async fn publish(&self, events: Vec<Event>) -> Result<(), Error> {
        if events.iter().any(|event| event.stream.invocation_id.as_bytes() != self.metadata.tool_invocation_id) {
            return Err(Error::WrongInvocation);
        }
        let mut shared = self.shared.lock().await;
        if shared.as_ref().is_some_and(|state| state.progress.owner != self.caller.name) {
            return Err(Error::NotOwn(self.invocation.clone()));
        }
        // After a failure it stays empty, and the log says again where we are.
        let (state, domain) = (shared.take(), self.events.clone());
        let fresh =
            Progress { invocation: self.invocation.clone(), owner: self.caller.name.clone(), ..Progress::default() };
        let has_ended = events.last().is_some_and(|event| event.is_last);
        let (state, mut facts) = blocking(move || {
            let mut state = match state {
                Some(state) => state,
                None => {
                    let known = domain.progress(&fresh.invocation)?;
                    State { is_new: known.is_none(), progress: known.unwrap_or(fresh.clone()), ..State::default() }
                }
            };
            if state.progress.owner != fresh.owner {
                return Err(Error::NotOwn(fresh.invocation));
            }
            let facts: Vec<_> = events.into_iter().flat_map(|event| state.take(event, &fresh)).collect();
            Ok((state, facts))
        })
        .await?;
        self.events.history.file(self.instance.trim_matches('/'), &self.metadata);
        // Such a log changes the notes on everyone's actions, so it takes one who could have uploaded it.
        let may_upload = self.caller.permissions.meet(Need::WriteBlobs);
        facts.retain(|fact| may_upload || !matches!(fact, Fact::ExecutionLog { .. }));
        if !facts.is_empty() {
            let has_execution_log = facts.iter().any(|fact| matches!(fact, Fact::ExecutionLog { .. }));
            // Whoever reads that should have seen the build's lookups; and no crash may leave events without their invocation.
            if has_execution_log || facts.iter().any(|fact| matches!(fact, Fact::Reset)) {
                let history = self.events.history.clone();
                blocking(move || history.flush_traffic()).await;
            }
            let entry = Entry::new(&Progress { has_execution_log, ..state.progress.clone() }).with_attachment(&facts);
            self.events.store.append(entry).outcome().await?;
        }
        *shared = (!has_ended).then_some(state);
        Ok(())
    }
}

impl State {
    fn take(&mut self, event: Event, fresh: &Progress) -> Vec<Fact> {
        let mut kept = Vec::new();
        if self.is_new || (event.number == 1 && event.fingerprint != self.progress.fingerprint) {
            kept.push(Fact::Reset);
            *self = Self { progress: Progress { fingerprint: event.fingerprint, ..fresh.clone() }, ..Self::default() };
        }
        if event.number <= self.progress.last_event {
            return kept;
        }
        self.progress.last_event = event.number;
        for fact in event.content.map(|content| self.reducer.reduce(content)).unwrap_or_default() {
            match fact {
                Fact::Console(text) => kept.extend(self.console(text)),
                fact => kept.extend(self.other(fact)),
            }
        }
        // It is outside the bounds, so it may come but once.
        if event.is_last && !self.console_end.is_empty() && self.progress.console_bytes == CONSOLE_START {
            self.progress.console_bytes += 1;
            kept.push(Fact::Console(std::mem::take(&mut self.console_end)));
        }
        kept
    }

    fn console(&mut self, mut text: String) -> Option<Fact> {
        let room = CONSOLE_START.saturating_sub(self.progress.console_bytes) as usize;
        self.progress.console_bytes += room.min(text.len()) as u64;
        if text.len() >= room {
            let end = &mut self.console_end;
            end.push_str(&text.split_off(text.floor_char_boundary(room)));
            end.drain(..end.ceil_char_boundary(end.len().saturating_sub(CONSOLE_END)));
            end.shrink_to(2 * CONSOLE_END);
            if room > 0 {
                text += &format!("\n[The log is longer than {}. Only its end follows.]\n", Size(CONSOLE_START));
            }
        }
        (!text.is_empty()).then_some(Fact::Console(text))
    }

    fn other(&mut self, fact: Fact) -> Option<Fact> {
        let limit = if matches!(fact, Fact::Finished { .. }) { OTHER_BYTES + MIB } else { OTHER_BYTES };
        let total = self.progress.other_bytes + 32 + log::encoded_length(&fact);
        (total <= limit).then(|| self.progress.other_bytes = total).map(|()| fact)
    }
}

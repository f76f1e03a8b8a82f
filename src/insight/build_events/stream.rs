//! Which facts of an invocation's stream are kept: those of each event once, and within the invocation's limits.

use super::Event;
use super::fact::{Fact, StreamCheckpoint};
use super::reduction::Reducer;
use crate::base::size::{KIB, MIB, Size};
use crate::storage::log;

/// Of a long console, the start is kept and the end, which has the errors.
const MAX_CONSOLE_START: u64 = 8 * MIB;
const MAX_CONSOLE_END: usize = 256 * KIB as usize;
/// The limit for targets, tests and all else but the console. About 300,000 targets fit.
const MAX_OTHER_BYTES: u64 = 64 * MIB;
/// How far the build's outcome may go beyond that limit, so that a large build has one too.
const OUTCOME_RESERVE: u64 = MIB;
/// What a fact counts for besides its encoded length.
const FACT_OVERHEAD: u64 = 32;

pub struct StreamState {
    pub checkpoint: StreamCheckpoint,
    reducer: Reducer,
    /// The latest of the console output that came after [`MAX_CONSOLE_START`]. It is logged with the last event.
    console_end: String,
    /// Whether the log has nothing of this invocation yet.
    is_new: bool,
}

impl StreamState {
    /// The state of an invocation that the log does not know.
    pub fn new(invocation: String, owner: String) -> Self {
        let checkpoint = StreamCheckpoint { invocation, owner, ..StreamCheckpoint::default() };
        Self { is_new: true, ..Self::resume(checkpoint) }
    }

    /// The state in which a stream goes on from a record of the log.
    pub fn resume(checkpoint: StreamCheckpoint) -> Self {
        Self { checkpoint, reducer: Reducer::default(), console_end: String::new(), is_new: false }
    }

    /// Takes the next event, and returns the facts to log for it. An event that has come before gives none.
    pub fn accept(&mut self, event: Event) -> Vec<Fact> {
        let mut kept = Vec::new();
        let is_another_run = event.number == 1 && event.fingerprint != self.checkpoint.fingerprint;
        if self.is_new || is_another_run {
            self.begin_run(event.fingerprint);
            kept.push(Fact::Reset);
        }
        if event.number <= self.checkpoint.last_event {
            return kept;
        }
        self.checkpoint.last_event = event.number;

        if let Some(content) = event.content {
            for fact in self.reducer.reduce(content) {
                let within_limits = match fact {
                    Fact::Console(text) => self.limit_console(text),
                    fact => self.limit_other(fact),
                };
                kept.extend(within_limits);
            }
        }
        if event.is_last {
            kept.extend(self.take_console_end());
        }
        kept
    }

    /// Forgets all but the invocation's id and owner.
    fn begin_run(&mut self, fingerprint: u64) {
        *self = Self::resume(StreamCheckpoint {
            invocation: self.checkpoint.invocation.clone(),
            owner: self.checkpoint.owner.clone(),
            fingerprint,
            ..StreamCheckpoint::default()
        });
    }

    /// Returns what of `text` belongs to the console's start, and holds the rest back as its end.
    fn limit_console(&mut self, mut text: String) -> Option<Fact> {
        let room = MAX_CONSOLE_START.saturating_sub(self.checkpoint.console_bytes) as usize;
        self.checkpoint.console_bytes += room.min(text.len()) as u64;
        if text.len() >= room {
            let excess = text.split_off(text.floor_char_boundary(room));
            self.append_to_console_end(&excess);
            let has_just_filled = room > 0;
            if has_just_filled {
                text += &format!("\n[The log is longer than {}. Only its end follows.]\n", Size(MAX_CONSOLE_START));
            }
        }
        if text.is_empty() { None } else { Some(Fact::Console(text)) }
    }

    fn append_to_console_end(&mut self, text: &str) {
        let end = &mut self.console_end;
        end.push_str(text);
        let first_kept = end.ceil_char_boundary(end.len().saturating_sub(MAX_CONSOLE_END));
        end.drain(..first_kept);
        // One large event must not keep its memory for the rest of the build.
        end.shrink_to(2 * MAX_CONSOLE_END);
    }

    /// The console's end lies outside the limits, so it is given only once. A count one above the limit records that.
    fn take_console_end(&mut self) -> Option<Fact> {
        if self.console_end.is_empty() || self.checkpoint.console_bytes != MAX_CONSOLE_START {
            return None;
        }
        self.checkpoint.console_bytes += 1;
        Some(Fact::Console(std::mem::take(&mut self.console_end)))
    }

    /// Returns the fact if there is room for it.
    fn limit_other(&mut self, fact: Fact) -> Option<Fact> {
        let reserve = if matches!(fact, Fact::Finished { .. }) { OUTCOME_RESERVE } else { 0 };
        let total = self.checkpoint.other_bytes + FACT_OVERHEAD + log::encoded_length(&fact);
        if total > MAX_OTHER_BYTES + reserve {
            return None;
        }
        self.checkpoint.other_bytes = total;
        Some(fact)
    }
}

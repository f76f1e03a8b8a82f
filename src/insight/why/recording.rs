//! Turns one record of the log into sightings of actions, and reads from the cache what each action was.

use super::description::Description;
use super::execution_log;
use super::notes::{NotedAction, Notes, ResultState};
use super::sighting::Sighting;
use crate::base::size::MIB;
use crate::cache::{Cache, Digest};
use crate::history::{Event, Execution, Outcome, Traffic, unpack};
use crate::insight::build_events::{Fact, StreamCheckpoint, facts};
use crate::proto::{self, reapi};
use crate::storage::log::{Log, Record};
use prost::Message;
use std::sync::Arc;
use tokio::runtime::Handle;

/// An action whose Action or Command is larger is not noted.
const MAX_MESSAGE_BYTES: u64 = 16 * MIB;

/// Where the notes come from. Every method waits for the disk.
pub struct Sources {
    pub log: Arc<Log>,
    pub cache: Arc<Cache>,
    pub runtime: Handle,
}

impl Sources {
    pub fn note_record(&self, notes: Notes<'_>, record: &Record) -> rusqlite::Result<()> {
        self.note_execution_logs(notes, record)?;
        let Some(event) = Event::of(record) else { return Ok(()) };
        let invocation = event.invocation();
        let base = Sighting {
            instance: &invocation.instance,
            invocation: &invocation.id,
            time_ms: record.time_ms(),
            ..Sighting::default()
        };
        match &event {
            Event::Traffic(traffic) if traffic.has_lookups() => self.note_lookups(notes, base, traffic, record),
            Event::Execution(execution) => self.note_execution(notes, base, execution),
            _ => Ok(()),
        }
    }

    /// Notes the execution logs that a record of build events names, as far as they are in the cache.
    fn note_execution_logs(&self, notes: Notes<'_>, record: &Record) -> rusqlite::Result<()> {
        let Some(checkpoint) = StreamCheckpoint::of(record).filter(|checkpoint| checkpoint.has_execution_log) else {
            return Ok(());
        };
        for fact in facts(&self.log, record) {
            let Fact::ExecutionLog { instance, blob } = fact else { continue };
            let Some(digest) = self.find_blob(&blob) else { continue };
            let Ok((log, _memory)) = self.runtime.block_on(self.cache.read_message(&digest)) else { continue };
            let base = Sighting {
                instance: &instance,
                invocation: &checkpoint.invocation,
                time_ms: record.time_ms(),
                ..Sighting::default()
            };
            execution_log::read(notes, base, &log)?;
        }
        Ok(())
    }

    fn note_lookups(
        &self,
        notes: Notes<'_>,
        base: Sighting<'_>,
        traffic: &Traffic,
        record: &Record,
    ) -> rusqlite::Result<()> {
        let Ok(Some(lookups)) = self.log.attachment(record) else { return Ok(()) };
        for lookup in unpack(record, &lookups) {
            let sighting = Sighting {
                target: lookup.target,
                mnemonic: traffic.mnemonic(&lookup),
                hash: lookup.hash,
                size: lookup.size,
                time_ms: traffic.began_ms + lookup.after_ms,
                ..base
            };
            match lookup.outcome {
                Outcome::Miss => notes.note_miss(&sighting)?,
                Outcome::Hit => {
                    if let Some(action) = self.note_action(notes, &sighting)? {
                        notes.note_hit(&sighting, &action)?;
                    }
                }
                Outcome::Stored => {
                    if let Some(action) = self.note_action(notes, &sighting)? {
                        notes.note_run(&sighting, &action, ResultState::Stored)?;
                    }
                }
            }
        }
        Ok(())
    }

    fn note_execution(&self, notes: Notes<'_>, base: Sighting<'_>, execution: &Execution) -> rusqlite::Result<()> {
        let Some(exit_code) = execution.exit_code else { return Ok(()) };
        let Some((hash, size)) = execution.action.split_once('/') else { return Ok(()) };
        let sighting = Sighting {
            target: &execution.work.target,
            mnemonic: &execution.work.mnemonic,
            hash: &const_hex::decode(hash).unwrap_or_default(),
            size: size.parse().unwrap_or(0),
            ..base
        };
        let Some(action) = self.note_action(notes, &sighting)? else { return Ok(()) };
        if execution.cached {
            return notes.note_hit(&sighting, &action);
        }
        let has_succeeded = exit_code == 0 && execution.status == 0;
        let state = if has_succeeded { ResultState::Stored } else { ResultState::Failed };
        notes.note_execution(&sighting, &action, state)
    }

    /// Notes what the action is, unless that has been done. `None` if its Action or Command is not in the cache.
    fn note_action(&self, notes: Notes<'_>, sighting: &Sighting<'_>) -> rusqlite::Result<Option<NotedAction>> {
        let key = sighting.key();
        // The notes are asked first. A hit renews the result but not the Action, which is therefore evicted sooner.
        if let Some(noted) = notes.action(key)? {
            return Ok(Some(noted));
        }
        let Some(digest) = self.cache.find_by_bytes(sighting.hash, sighting.size) else { return Ok(None) };
        let Some(action) = self.read_message::<reapi::Action>(digest) else { return Ok(None) };
        let parse = |wire: &Option<reapi::Digest>| Digest::from_wire(Some(digest.hash.function()), wire.as_ref()?).ok();
        let Some(command_digest) = parse(&action.command_digest) else { return Ok(None) };
        let Some(command) = self.read_message::<reapi::Command>(command_digest) else { return Ok(None) };
        let cas_inputs = match parse(&action.input_root_digest) {
            Some(root) => notes.add_tree(&self.cache, &self.runtime, root, 0)?,
            None => None,
        };
        notes.add_action(key, &Description::of_action(&action, &command), cas_inputs)?;
        notes.action(key)
    }

    /// The blob in the cache that a digest in text stands for. The text alone may not tell the digest function.
    fn find_blob(&self, digest: &str) -> Option<Digest> {
        let candidates = Digest::readings(digest).ok()?;
        candidates.into_iter().find(|digest| self.cache.contains(digest))
    }

    /// `None` if the blob is gone, too large or malformed.
    fn read_message<M: Message + Default>(&self, digest: Digest) -> Option<M> {
        let digest = self.cache.sized(digest);
        if digest.size > MAX_MESSAGE_BYTES {
            return None;
        }
        let (encoded, _memory) = self.runtime.block_on(self.cache.read_message(&digest)).ok()?;
        proto::decode(encoded).ok()
    }
}

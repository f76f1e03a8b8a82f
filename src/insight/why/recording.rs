//! Turns one record of the log into notes. It reads the cache, and waits for the disk.

use super::description::Description;
use super::execution_log;
use super::judging::Sighting;
use super::notes::{Known, Notes, State};
use crate::base::size::MIB;
use crate::cache::{Cache, Digest};
use crate::history::{Event, Outcome, unpack};
use crate::insight::build_events::{Fact, Progress, facts};
use crate::proto::{self, reapi};
use crate::storage::log::{Log, Record};
use prost::Message;
use std::sync::Arc;
use tokio::runtime::Handle;

const LARGEST_MESSAGE: u64 = 16 * MIB;

pub struct Sources {
    pub log: Arc<Log>,
    pub cache: Arc<Cache>,
    pub runtime: Handle,
}

impl Sources {
    pub fn note_record(&self, notes: Notes<'_>, record: &Record) -> rusqlite::Result<()> {
        let nothing = Sighting {
            instance: "",
            invocation: "",
            target: "",
            mnemonic: "",
            hash: &[],
            size: 0,
            time_ms: record.time_ms(),
        };
        if let Some(progress) = Progress::of(record).filter(|progress| progress.has_execution_log) {
            for fact in facts(&self.log, record) {
                if let Fact::ExecutionLog { instance, blob } = fact
                    && let Some(digest) = self.stored(&blob)
                    && let Ok((log, _memory)) = self.runtime.block_on(self.cache.read_message(&digest))
                {
                    execution_log::read(
                        notes,
                        Sighting { instance: &instance, invocation: &progress.invocation, ..nothing },
                        &log,
                    )?;
                }
            }
        }
        let Some(event) = Event::of(record) else { return Ok(()) };
        let base = Sighting { instance: &event.invocation().instance, invocation: &event.invocation().id, ..nothing };
        match &event {
            Event::Traffic(traffic) if traffic.has_lookups() => {
                for lookup in unpack(record, &self.log.attachment(record).ok().flatten().unwrap_or_default()) {
                    let (mnemonic, time_ms) = (traffic.mnemonic(&lookup), traffic.began_ms + lookup.after_ms);
                    let it = Sighting {
                        target: lookup.target,
                        mnemonic,
                        hash: lookup.hash,
                        size: lookup.size,
                        time_ms,
                        ..base
                    };
                    match lookup.outcome {
                        Outcome::Miss => notes.missed(&it)?,
                        Outcome::Hit => self.noted(notes, &it)?.map_or(Ok(()), |known| notes.hit(&it, &known))?,
                        Outcome::Stored => self
                            .noted(notes, &it)?
                            .map_or(Ok(()), |known| notes.ran(&it, &known, State::Stored, false))?,
                    }
                }
            }
            Event::Execution(execution)
                if let Some((exit_code, (hash, size))) = execution.exit_code.zip(execution.action.split_once('/')) =>
            {
                let (hash, size) = (const_hex::decode(hash).unwrap_or_default(), size.parse().unwrap_or(0));
                let it = Sighting {
                    target: &execution.work.target,
                    mnemonic: &execution.work.mnemonic,
                    hash: &hash,
                    size,
                    ..base
                };
                match self.noted(notes, &it)? {
                    Some(known) if execution.cached => notes.hit(&it, &known)?,
                    Some(known) => notes.ran(
                        &it,
                        &known,
                        if (exit_code, execution.status) == (0, 0) { State::Stored } else { State::Failed },
                        true,
                    )?,
                    None => {}
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn stored(&self, digest: &str) -> Option<Digest> {
        Digest::readings(digest).ok()?.into_iter().find(|digest| self.cache.contains(digest))
    }

    fn message<M: Message + Default>(&self, digest: Digest) -> Option<M> {
        let digest = Some(self.cache.sized(digest)).filter(|digest| digest.size <= LARGEST_MESSAGE)?;
        proto::decode(self.runtime.block_on(self.cache.read_message(&digest)).ok()?.0).ok()
    }

    /// Notes what the action is, unless that has been done. `None` if it cannot be, for lack of its Action.
    fn noted(&self, notes: Notes<'_>, it: &Sighting<'_>) -> rusqlite::Result<Option<Known>> {
        let key = it.key();
        // A hit renews the result but not the Action, which is therefore evicted first.
        if let Some(known) = notes.known(key)? {
            return Ok(Some(known));
        }
        let Some(digest) = self.cache.find_by_bytes(it.hash, it.size) else { return Ok(None) };
        let child = |wire: &Option<reapi::Digest>| Digest::from_wire(Some(digest.hash.function()), wire.as_ref()?).ok();
        let Some(action) = self.message::<reapi::Action>(digest) else { return Ok(None) };
        let Some(command) = child(&action.command_digest).and_then(|digest| self.message(digest)) else {
            return Ok(None);
        };
        let tree = child(&action.input_root_digest)
            .map(|root| notes.add_tree(&self.cache, &self.runtime, root, 0))
            .transpose()?;
        notes.add(key, &Description::of_action(&action, &command), tree.flatten())?;
        notes.known(key)
    }
}

//! Takes the log's records into the notes, and keeps those within bounds. Everything here waits for the disk.

use super::description::Description;
use super::judging::Sighting;
use super::notes::{Known, Notes, State};
use super::{Options, execution_log};
use crate::base::clock::Clock;
use crate::base::files::AtPath;
use crate::base::size::MIB;
use crate::base::time::DAY;
use crate::cache::{Cache, Digest};
use crate::history::{Error, Event, Outcome, unpack};
use crate::insight::build_events::{Fact, Progress, facts};
use crate::proto::{self, reapi};
use crate::storage::log::{Log, Record};
use crate::storage::sql;
use prost::Message;
use rusqlite::{Connection, params};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::runtime::Handle;

const SCHEMA: &str = include_str!("schema.sql");
const TABLES: [&str; 5] = ["misses", "outputs", "slots", "actions", "nodes"];
/// Of one transaction, for which queries wait.
const SLICE: Duration = Duration::from_millis(50);
const LARGEST_MESSAGE: u64 = 16 * MIB;

pub struct Follower {
    pub log: Arc<Log>,
    cache: Arc<Cache>,
    runtime: Handle,
    path: PathBuf,
    options: Options,
    clock: Clock,
    connection: Option<Connection>,
    /// The next record. With no file it is the head: the blobs of older actions may be gone.
    cursor: u64,
    pruned_day: u32,
}

/// Whether the file itself is at fault.
fn is_lasting(error: &Error) -> bool {
    matches!(error, Error::Sql(error) if !error.is_transient())
}

impl Follower {
    pub fn new(log: Arc<Log>, cache: Arc<Cache>, path: PathBuf, options: Options, clock: Clock) -> Self {
        let cursor = if path.exists() { 0 } else { log.bounds().head.sequence };
        Self { log, cache, runtime: Handle::current(), path, options, clock, connection: None, cursor, pruned_day: 0 }
    }

    fn open(&mut self) -> Result<Connection, Error> {
        let (connection, head) = (Connection::open(&self.path)?, self.log.bounds().head.sequence as i64);
        connection.set_prepared_statement_cache_capacity(32);
        connection.execute_batch(
            "PRAGMA auto_vacuum = INCREMENTAL; PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;
             PRAGMA journal_size_limit = 33554432; PRAGMA cache_size = -8192; PRAGMA temp_store = MEMORY",
        )?;
        let version = i64::from(crc32fast::hash(SCHEMA.as_bytes()) >> 1 | 1);
        if connection.pragma_query_value(None, "user_version", |row| row.get::<_, i64>(0))? == 0 {
            connection.execute_batch(&format!("BEGIN; {SCHEMA} PRAGMA user_version = {version}"))?;
            connection.execute("INSERT INTO progress VALUES (?, ?)", params![self.log.id, self.cursor as i64])?;
            connection.execute_batch("COMMIT")?;
        }
        // No row, and so an error that has the file made anew, if it is of another version or log, or ahead of this one.
        let query =
            "SELECT cursor FROM progress, pragma_user_version WHERE user_version = ? AND log_id = ? AND cursor <= ?";
        self.cursor =
            connection.query_row(query, params![version, self.log.id, head], |row| row.get::<_, i64>(0))? as u64;
        Ok(connection)
    }

    fn discard(&mut self, error: &Error) -> Result<(), Error> {
        tracing::warn!(%error, "starting the notes on misses anew");
        (self.connection, self.cursor) = (None, self.log.bounds().head.sequence);
        Ok(sql::remove_file(&self.path)?)
    }

    fn connection(&mut self) -> Result<Connection, Error> {
        if let Some(connection) = self.connection.take() {
            return Ok(connection);
        }
        self.path.parent().map_or(Ok(()), std::fs::create_dir_all).at(&self.path)?;
        match self.open() {
            Err(error) if is_lasting(&error) => self.discard(&error).and_then(|()| self.open()),
            opened => opened,
        }
    }

    /// Runs `work` again on a new file if this one fails it.
    fn with<T>(&mut self, work: impl Fn(&Self, &Connection) -> Result<T, Error>) -> Result<T, Error> {
        match self.attempt(&work) {
            Err(error) if is_lasting(&error) => self.attempt(&work),
            outcome => outcome,
        }
    }

    fn attempt<T>(&mut self, work: impl FnOnce(&Self, &Connection) -> Result<T, Error>) -> Result<T, Error> {
        let connection = self.connection()?;
        let outcome = work(self, &connection);
        self.connection = Some(connection);
        if let Some(error) = outcome.as_ref().err().filter(|error| is_lasting(error)) {
            self.discard(error)?;
        }
        outcome
    }

    pub fn with_connection<T>(&mut self, work: impl Fn(&Connection) -> rusqlite::Result<T>) -> Result<T, Error> {
        self.with(|_, connection| Ok(work(connection)?))
    }

    /// Follows the log for a while, up to the record `end`. Returns whether there is more.
    pub fn step(&mut self, end: u64) -> Result<bool, Error> {
        let (bounds, today) = (self.log.bounds(), (self.clock.now().as_secs() / DAY.as_secs()) as u32);
        let end = end.min(bounds.head.sequence);
        if self.cursor >= end {
            return Ok(false);
        }
        self.cursor = self.with(|follower, connection| {
            sql::require_room(&follower.path)?;
            let (notes, began, mut cursor) = (Notes { connection, today }, Instant::now(), follower.cursor.max(end));
            let transaction = connection.unchecked_transaction()?;
            // A record that cannot be read is reported by those who need it.
            for record in follower.log.records(follower.cursor.min(end)..end).map_while(Result::ok) {
                follower.take(notes, &record)?;
                if began.elapsed() > SLICE {
                    cursor = record.sequence + 1;
                    break;
                }
            }
            notes.run("UPDATE progress SET cursor = ?", [cursor as i64])?;
            follower.prune(notes)?;
            transaction.commit()?;
            Ok(cursor)
        })?;
        self.pruned_day = today;
        Ok(self.cursor < end)
    }

    /// Whole days go, the oldest first.
    fn prune(&self, notes: Notes<'_>) -> rusqlite::Result<()> {
        let pragma = |name| notes.connection.pragma_query_value(None, name, |row| row.get::<_, i64>(0));
        let size = || {
            Ok::<_, rusqlite::Error>(
                ((pragma("page_count")? - pragma("freelist_count")?) * pragma("page_size")?) as u64,
            )
        };
        let remove_before = |day: u32| {
            TABLES
                .iter()
                .try_for_each(|table| notes.run(&format!("DELETE FROM {table} WHERE day < ?"), [day]).map(drop))
        };
        let mut days = (self.options.max_age.as_secs() / DAY.as_secs()).min(notes.today.into()) as u32 + 1;
        if self.pruned_day != notes.today {
            remove_before((notes.today + 1).saturating_sub(days + 1))?;
        }
        if size()? > self.options.max_size {
            while days > 0 && size()? > self.options.max_size / 4 * 3 {
                days = days * 2 / 3;
                remove_before(if days == 0 { u32::MAX } else { (notes.today + 1).saturating_sub(days) })?;
            }
        }
        // Rewriting a long row leaves free pages too.
        if (pragma("page_count")? * pragma("page_size")?) as u64 > self.options.max_size {
            notes.connection.prepare("PRAGMA incremental_vacuum")?.query_map([], |_| Ok(()))?.count();
        }
        Ok(())
    }

    fn take(&self, notes: Notes<'_>, record: &Record) -> rusqlite::Result<()> {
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

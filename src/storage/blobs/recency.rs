//! Keeps the order of use over a restart, and relates the store's own clock to the time of day.
//!
//! The file is a series of checksummed blocks: first the clock and its marks, then a block of rows for each shard.

use super::entry::Stamp;
use super::error::Error;
use super::index::{Index, SHARDS};
use super::key::{Fingerprint, Secret};
use crate::base::clock::Clock;
use crate::base::files;
use bytes::{Buf, BufMut};
use parking_lot::Mutex;
use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::path::PathBuf;
use std::time::Duration;

/// The length of an entry's row in the file: its fingerprint and its stamp.
pub const ROW_LENGTH: usize = 16;
/// The length of a mark in the file: its time in seconds and its stamp.
const MARK_LENGTH: usize = 12;
/// An entry is idle once it has not been used for this long. Until then Bazel and Buck2 count on a blob that they were
/// told is present.
const IDLE_AFTER: Duration = Duration::from_hours(3);
const MARK_PERIOD: Duration = Duration::from_mins(5);
/// A save costs about 40 ns for each entry; with this pause between saves it takes a thousandth of a core.
const SAVE_PAUSE_PER_ENTRY: Duration = Duration::from_micros(40);
const MIN_SAVE_PAUSE: Duration = Duration::from_secs(5);

/// A reading of both clocks. All stamps before `stamp` were given before `time`.
#[derive(Clone, Copy)]
struct Mark {
    time: Duration,
    stamp: Stamp,
}

impl Mark {
    /// Whether an entry that was last used before this mark is idle at the time `now`.
    fn is_idle_at(&self, now: Duration) -> bool {
        self.time + IDLE_AFTER <= now
    }
}

#[derive(Default)]
struct RecencyState {
    /// The marks, oldest first.
    marks: Vec<Mark>,
    saved_at: Duration,
    has_unsaved_changes: bool,
}

/// The recency file of one store, and the marks that go into it.
pub struct Recency {
    path: PathBuf,
    secret: Secret,
    clock: Clock,
    state: Mutex<RecencyState>,
}

impl Recency {
    pub fn new(path: PathBuf, secret: Secret, clock: Clock) -> Self {
        Self { path, secret, clock, state: Mutex::default() }
    }

    /// The age from which entries are idle, or `None` if no entry is known to be so old.
    pub fn idle_age(&self, now: Stamp) -> Option<u32> {
        let time = self.clock.now();
        let state = self.state.lock();
        let mark = state.marks.iter().rfind(|mark| mark.is_idle_at(time))?;
        Some(mark.stamp.age(now) + 1)
    }

    /// Sets a mark, and saves the file, when each is due.
    pub fn keep_up(&self, index: &Index) -> Result<(), Error> {
        let time = self.clock.now();
        let mut state = self.state.lock();
        // Marks lie in the future if the time of day has stepped back.
        state.marks.retain(|mark| mark.time <= time);
        let is_mark_due = state.marks.last().is_none_or(|last| {
            let has_been_used = last.stamp != index.now() || index.is_stamp_taken();
            last.time + MARK_PERIOD <= time && has_been_used
        });
        if is_mark_due {
            // Of the marks that are old enough to show what is idle, only the latest is needed.
            let idle_marks = state.marks.iter().filter(|mark| mark.is_idle_at(time)).count();
            state.marks.drain(..idle_marks.saturating_sub(1));
            state.marks.push(Mark { time, stamp: index.tick() });
            state.has_unsaved_changes = true;
        }
        state.has_unsaved_changes |= index.take_renewed();
        let is_save_due = state.has_unsaved_changes && time.abs_diff(state.saved_at) >= save_pause(index);
        drop(state);
        if is_save_due {
            self.save(index)?;
        }
        Ok(())
    }

    /// Replaces the file.
    pub fn save(&self, index: &Index) -> Result<(), Error> {
        let mut block = index.now().0.to_le_bytes().to_vec();
        let mut state = self.state.lock();
        for mark in &state.marks {
            block.put_u64_le(mark.time.as_secs());
            block.put_u32_le(mark.stamp.0);
        }
        state.saved_at = self.clock.now();
        state.has_unsaved_changes = false;
        drop(state);

        let saved = files::replace(&self.path, |file| {
            self.write_block(file, 0, &block)?;
            for shard in 0..SHARDS {
                block.clear();
                index.scan_shard(shard, |entry| {
                    block.put_slice(&entry.fingerprint.0);
                    block.put_u32_le(entry.last_used.0);
                });
                self.write_block(file, shard + 1, &block)?;
            }
            Ok(())
        });
        if saved.is_err() {
            self.state.lock().has_unsaved_changes = true;
        }
        Ok(saved?)
    }

    fn write_block(&self, file: &mut dyn Write, number: usize, block: &[u8]) -> io::Result<()> {
        file.write_all(&(block.len() as u32).to_le_bytes())?;
        file.write_all(&self.secret.checksum(number as u64, block).to_le_bytes())?;
        file.write_all(block)
    }

    /// Reads the next block of the file, if it is intact.
    fn read_block(&self, file: &mut impl Read, number: usize) -> Option<Vec<u8>> {
        let mut prefix = [0; 8];
        file.read_exact(&mut prefix).ok()?;
        let mut fields = &prefix[..];
        let length = fields.get_u32_le();
        let checksum = fields.get_u32_le();
        let mut block = Vec::new();
        file.by_ref().take(length.into()).read_to_end(&mut block).ok()?;
        (checksum == self.secret.checksum(number as u64, &block)).then_some(block)
    }

    /// Applies as much of the file as is intact to `index`; without it, entries count as used when they were written.
    /// Returns the latest stamp in the file.
    pub fn load(&self, index: &Index) -> Option<Stamp> {
        let mut file = BufReader::new(File::open(&self.path).ok()?);
        let first_block = self.read_block(&mut file, 0)?;
        let (now, marks) = first_block.split_first_chunk()?;
        self.state.lock().marks = marks.chunks_exact(MARK_LENGTH).map(decode_mark).collect();
        let mut latest = Stamp(u32::from_le_bytes(*now));
        for shard in 0..SHARDS {
            let Some(block) = self.read_block(&mut file, shard + 1) else { break };
            for mut row in block.chunks_exact(ROW_LENGTH) {
                let mut fingerprint = Fingerprint::default();
                row.copy_to_slice(&mut fingerprint.0);
                let saved = Stamp(row.get_u32_le());
                index.update(fingerprint, |entry| entry.last_used = entry.last_used.later(saved));
                latest = latest.later(saved);
            }
        }
        Some(latest)
    }

    /// Removes what a save that was cut off has left behind.
    pub fn remove_unfinished_file(&self) -> io::Result<()> {
        files::remove(&self.path.with_extension(files::UNFINISHED))
    }
}

/// How long after one save the next may follow.
fn save_pause(index: &Index) -> Duration {
    MIN_SAVE_PAUSE.max(SAVE_PAUSE_PER_ENTRY.saturating_mul(index.count() as u32))
}

fn decode_mark(mut fields: &[u8]) -> Mark {
    let time = Duration::from_secs(fields.get_u64_le());
    let stamp = Stamp(fields.get_u32_le());
    Mark { time, stamp }
}

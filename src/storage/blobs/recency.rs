//! Keeps the order of use over a restart, and relates the store's own clock to the time of day.
//!
//! The file is a series of checksummed blocks: first the clock and its marks, then a block of rows for each shard.

use super::entry::Stamp;
use super::error::Error;
use super::index::SHARDS;
use super::key::Fingerprint;
use super::store::Store;
use crate::base::files;
use bytes::{Buf, BufMut};
use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::time::Duration;

pub const ROW_LENGTH: usize = 16;
/// Bazel and Buck2 count on a blob for this long after they were told that it is present.
const PROMISE: Duration = Duration::from_secs(3 * 3600);
const MARK_PERIOD: Duration = Duration::from_secs(300);
/// A save costs about 40 ns for each entry; with this pause it takes a thousandth of a core.
const PAUSE_PER_ENTRY: Duration = Duration::from_micros(40);
const SHORTEST_PAUSE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Recency {
    /// Oldest first. All stamps before a mark's were given before its time.
    marks: Vec<(Duration, Stamp)>,
    saved_at: Duration,
    unsaved: bool,
}

impl Store {
    /// Entries of this age or more have not been used for [`PROMISE`]. `u32::MAX` if none is known to be so old.
    pub(super) fn idle_age(&self, now: Stamp) -> u32 {
        let (time, recency) = (self.clock.now(), self.recency.lock());
        let mark = recency.marks.iter().rev().find(|(marked, _)| *marked + PROMISE <= time);
        mark.map_or(u32::MAX, |(_, stamp)| stamp.age(now) + 1)
    }

    /// Sets a mark, and saves the file, when each is due.
    pub(super) fn keep_recency(&self) -> Result<(), Error> {
        let (time, mut recency) = (self.clock.now(), self.recency.lock());
        recency.marks.retain(|(marked, _)| *marked <= time);
        let is_due = |&(marked, stamp): &(Duration, Stamp)| {
            marked + MARK_PERIOD <= time && (stamp != self.index.now() || self.index.is_stamp_taken())
        };
        if recency.marks.last().is_none_or(is_due) {
            let outdated = recency.marks.iter().filter(|(marked, _)| *marked + PROMISE <= time).count();
            recency.marks.drain(..outdated.saturating_sub(1));
            recency.marks.push((time, self.index.tick()));
            recency.unsaved = true;
        }
        recency.unsaved |= self.index.take_renewed();
        let pause = || SHORTEST_PAUSE.max(PAUSE_PER_ENTRY.saturating_mul(self.index.count() as u32));
        let is_due = recency.unsaved && time.abs_diff(recency.saved_at) >= pause();
        drop(recency);
        if is_due { self.save_recency() } else { Ok(()) }
    }

    pub(super) fn save_recency(&self) -> Result<(), Error> {
        let mut block = self.index.now().0.to_le_bytes().to_vec();
        let mut recency = self.recency.lock();
        for (time, stamp) in &recency.marks {
            block.put_u64_le(time.as_secs());
            block.put_u32_le(stamp.0);
        }
        (recency.saved_at, recency.unsaved) = (self.clock.now(), false);
        drop(recency);
        let saved = files::replace(&self.recency_file, |file| {
            self.write_block(file, 0, &block)?;
            (0..SHARDS).try_for_each(|shard| {
                block.clear();
                self.index.scan_shard(shard, |entry| {
                    block.put_slice(&entry.fingerprint.0);
                    block.put_u32_le(entry.used.0);
                });
                self.write_block(file, shard + 1, &block)
            })
        });
        Ok(saved.inspect_err(|_| self.recency.lock().unsaved = true)?)
    }

    fn write_block(&self, file: &mut dyn Write, number: usize, block: &[u8]) -> io::Result<()> {
        file.write_all(&(block.len() as u32).to_le_bytes())?;
        file.write_all(&self.secret.checksum(number as u64, block).to_le_bytes())?;
        file.write_all(block)
    }

    /// Applies as much of the file as is intact; without it, entries count as used when they were written.
    /// Returns the clock's reading when it was saved.
    pub(super) fn load_recency(&self) -> Option<Stamp> {
        let mut file = BufReader::new(File::open(&self.recency_file).ok()?);
        let mut blocks = (0..=SHARDS as u64).map_while(|number| {
            let (mut prefix, mut block) = ([0; 8], Vec::new());
            file.read_exact(&mut prefix).ok()?;
            let (length, checksum) = ((&prefix[..4]).get_u32_le(), (&prefix[4..]).get_u32_le());
            file.by_ref().take(length.into()).read_to_end(&mut block).ok()?;
            (checksum == self.secret.checksum(number, &block)).then_some(block)
        });
        let first = blocks.next()?;
        let (now, marks) = first.split_first_chunk()?;
        let mark = |mut row: &[u8]| (Duration::from_secs(row.get_u64_le()), Stamp(row.get_u32_le()));
        self.recency.lock().marks = marks.chunks_exact(12).map(mark).collect();
        let mut latest = Stamp(u32::from_le_bytes(*now));
        for block in blocks {
            for &[fingerprint @ .., a, b, c, d] in block.as_chunks::<ROW_LENGTH>().0 {
                let saved = Stamp(u32::from_le_bytes([a, b, c, d]));
                self.index.update(Fingerprint(fingerprint), |entry| entry.used = entry.used.later(saved));
                latest = latest.later(saved);
            }
        }
        Some(latest)
    }
}

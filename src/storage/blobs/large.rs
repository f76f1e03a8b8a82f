//! The file of a large value: its stored bytes, then a checksum for each block of them.

use super::disk::{self, Wait};
use super::key::Fingerprint;
use super::record::Encoding;
use super::space::Charge;
use crate::base::files;
use crate::base::size::{KIB, MIB};
use bytes::Bytes;
use parking_lot::Mutex;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Each block is checked before any of it is served.
pub const BLOCK_SIZE: u64 = 64 * KIB;

/// The payload of the record that stands for a large value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LargeId {
    pub number: u64,
    /// Of the stored bytes, without the checksums.
    pub length: u64,
}

impl LargeId {
    pub fn encode(self) -> [u8; 16] {
        (u128::from(self.number) | u128::from(self.length) << 64).to_le_bytes()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let both = u128::from_le_bytes(bytes.try_into().ok()?);
        Some(Self { number: both as u64, length: (both >> 64) as u64 })
    }

    pub fn path(self, folder: &Path) -> PathBuf {
        folder.join(format!("{:016x}", self.number))
    }

    /// Whole disk blocks for content and checksums, and an allowance for the name and the file system's block map.
    pub fn disk_size(self) -> u64 {
        (self.length + self.length.div_ceil(BLOCK_SIZE) * 4).next_multiple_of(4 * KIB) + 4 * KIB + self.length / 4096
    }

    /// Starts the checksum of the block at `offset`. The seed ties it to this file and position.
    pub fn block_hasher(self, offset: u64) -> crc32fast::Hasher {
        crc32fast::Hasher::new_with_initial(self.number as u32 ^ (offset / BLOCK_SIZE) as u32)
    }

    /// Reads and checks all the blocks that `range` touches.
    pub fn read(self, file: &File, range: Range<u64>, wait: Wait) -> io::Result<Bytes> {
        let start = range.start - range.start % BLOCK_SIZE;
        let length = range.end.next_multiple_of(BLOCK_SIZE).min(self.length) - start;
        let table = self.length + start / BLOCK_SIZE * 4;
        let checksums = disk::read(file, table, length.div_ceil(BLOCK_SIZE) as usize * 4, wait)?;
        let data = disk::read(file, start, length as usize, wait)?;
        for (index, (block, checksum)) in data.chunks(BLOCK_SIZE as usize).zip(checksums.chunks(4)).enumerate() {
            let mut hasher = self.block_hasher(start + index as u64 * BLOCK_SIZE);
            hasher.update(block);
            if hasher.finalize().to_le_bytes() != checksum {
                return Err(io::ErrorKind::InvalidData.into());
            }
        }
        Ok(Bytes::from(data).slice((range.start - start) as usize..(range.end - start) as usize))
    }

    pub fn verify(self, folder: &Path) -> io::Result<()> {
        let file = File::open(self.path(folder))?;
        let mut starts = (0..self.length).step_by(MIB as usize);
        starts.try_for_each(|start| self.read(&file, start..self.length.min(start + MIB), Wait::Yes).map(drop))
    }
}

/// Files to delete. Deleting a large one takes long, so whoever lets go of it last only puts it here.
#[derive(Default)]
pub struct Trash(Mutex<Vec<(PathBuf, Charge)>>);

impl Trash {
    pub fn add(&self, path: PathBuf, charge: Charge) {
        self.0.lock().push((path, charge));
    }

    pub fn empty(&self) -> io::Result<()> {
        // The lock is not held while deleting.
        for (path, charge) in std::iter::from_fn(|| self.0.lock().pop()) {
            files::remove(&path)?;
            drop(charge);
        }
        Ok(())
    }
}

/// Owns a file and its part of `max_size`. Unless an entry names it, it goes to the trash when dropped.
pub struct OwnedFile {
    pub path: PathBuf,
    pub charge: Charge,
    pub indexed: AtomicBool,
    pub trash: Arc<Trash>,
}

impl Drop for OwnedFile {
    fn drop(&mut self) {
        if !self.indexed.load(Relaxed) {
            self.trash.add(std::mem::take(&mut self.path), self.charge.take());
        }
    }
}

pub struct LargeValue {
    pub id: LargeId,
    pub size: u64,
    pub encoding: Encoding,
    pub file: OwnedFile,
}

/// An open large value. It stays readable, and counted, even if the entry is evicted meanwhile.
pub struct Reader {
    pub fingerprint: Fingerprint,
    pub value: Arc<LargeValue>,
    pub file: File,
}

impl Reader {
    pub fn read(&self, range: Range<u64>, wait: Wait) -> io::Result<Bytes> {
        self.value.id.read(&self.file, range, wait)
    }
}

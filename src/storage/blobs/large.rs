//! The file of a large value: its stored bytes, then a checksum for each block of them.

use super::disk::{self, Wait};
use super::key::Fingerprint;
use super::record::{Encoding, Header};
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

/// The directory of the large files, within the store's.
pub const DIRECTORY: &str = "large";
/// The bytes that one checksum covers. Each block is checked before any of it is served.
pub const BLOCK_SIZE: u64 = 64 * KIB;
const CHECKSUM_LENGTH: u64 = 4;
const DISK_BLOCK_SIZE: u64 = 4 * KIB;

/// Names a large value's file. It is the payload of the record that stands for the value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LargeId {
    pub number: u64,
    /// The length of the stored bytes, without the checksums.
    pub length: u64,
}

/// The path of the large file with this number.
pub fn path(directory: &Path, number: u64) -> PathBuf {
    directory.join(format!("{number:016x}"))
}

/// The number in the name of a large file.
pub fn number_in(path: &Path) -> Option<u64> {
    u64::from_str_radix(path.file_name()?.to_str()?, 16).ok()
}

/// The length of the checksums for `length` stored bytes.
fn checksums_length(length: u64) -> u64 {
    length.div_ceil(BLOCK_SIZE) * CHECKSUM_LENGTH
}

impl LargeId {
    pub const ENCODED_LENGTH: usize = 16;

    pub fn encode(self) -> [u8; Self::ENCODED_LENGTH] {
        (u128::from(self.number) | u128::from(self.length) << 64).to_le_bytes()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let both = u128::from_le_bytes(bytes.try_into().ok()?);
        Some(Self { number: both as u64, length: (both >> 64) as u64 })
    }

    /// The id in a whole record, if that stands for a large value.
    pub fn in_record(header: &Header, record: &[u8]) -> Option<Self> {
        if header.is_large() { Self::decode(&record[header.payload_start()..]) } else { None }
    }

    pub fn path(self, directory: &Path) -> PathBuf {
        path(directory, self.number)
    }

    /// The disk space that the file counts for.
    pub fn disk_size(self) -> u64 {
        let content = (self.length + checksums_length(self.length)).next_multiple_of(DISK_BLOCK_SIZE);
        let name_and_block_map = DISK_BLOCK_SIZE + self.length / DISK_BLOCK_SIZE;
        content + name_and_block_map
    }

    /// Starts the checksum of the block at `offset`. The seed ties it to this file and position.
    pub fn block_hasher(self, offset: u64) -> crc32fast::Hasher {
        crc32fast::Hasher::new_with_initial(self.number as u32 ^ (offset / BLOCK_SIZE) as u32)
    }

    /// Reads `range` of the stored bytes, and checks all the blocks that it touches.
    pub fn read(self, file: &File, range: Range<u64>, wait: Wait) -> io::Result<Bytes> {
        let start = range.start - range.start % BLOCK_SIZE;
        let length = range.end.next_multiple_of(BLOCK_SIZE).min(self.length) - start;
        let checksums_start = self.length + checksums_length(start);
        let checksums = disk::read(file, checksums_start, checksums_length(length) as usize, wait)?;
        let data = disk::read(file, start, length as usize, wait)?;
        let mut offset = start;
        for (block, checksum) in data.chunks(BLOCK_SIZE as usize).zip(checksums.chunks(CHECKSUM_LENGTH as usize)) {
            let mut hasher = self.block_hasher(offset);
            hasher.update(block);
            if hasher.finalize().to_le_bytes() != checksum {
                return Err(io::ErrorKind::InvalidData.into());
            }
            offset += BLOCK_SIZE;
        }
        Ok(Bytes::from(data).slice((range.start - start) as usize..(range.end - start) as usize))
    }

    /// Reads and checks the whole file.
    pub fn verify(self, directory: &Path) -> io::Result<()> {
        let file = File::open(self.path(directory))?;
        for start in (0..self.length).step_by(MIB as usize) {
            self.read(&file, start..self.length.min(start + MIB), Wait::Yes)?;
        }
        Ok(())
    }
}

/// Files to delete. Deleting a large one takes long, so whoever lets go of it last only puts it here.
#[derive(Default)]
pub struct Trash {
    files: Mutex<Vec<TrashedFile>>,
}

struct TrashedFile {
    path: PathBuf,
    /// The file's disk space, which counts until the file is deleted.
    charge: Charge,
}

impl Trash {
    pub fn add(&self, path: PathBuf, charge: Charge) {
        self.files.lock().push(TrashedFile { path, charge });
    }

    /// Deletes the files.
    pub fn empty(&self) -> io::Result<()> {
        while let Some(file) = self.take_one() {
            files::remove(&file.path)?;
            drop(file.charge);
        }
        Ok(())
    }

    /// Takes a file off the list. This is a function of its own so that the lock is not held while deleting.
    fn take_one(&self) -> Option<TrashedFile> {
        self.files.lock().pop()
    }
}

/// Owns a file and its part of `max_size`. Unless an entry names the file, it goes to the trash when this is dropped.
pub struct OwnedFile {
    pub path: PathBuf,
    pub charge: Charge,
    /// Whether an entry of the index names the file.
    pub is_indexed: AtomicBool,
    pub trash: Arc<Trash>,
}

impl Drop for OwnedFile {
    fn drop(&mut self) {
        if !self.is_indexed.load(Relaxed) {
            self.trash.add(std::mem::take(&mut self.path), self.charge.take());
        }
    }
}

/// A value that has a file of its own.
pub struct LargeValue {
    pub id: LargeId,
    /// The size of the content once decompressed.
    pub size: u64,
    pub encoding: Encoding,
    pub file: OwnedFile,
}

/// An open large value. It stays readable, and counted, even if the entry is evicted meanwhile.
pub struct LargeReader {
    pub fingerprint: Fingerprint,
    pub value: Arc<LargeValue>,
    pub file: File,
}

impl LargeReader {
    pub fn read(&self, range: Range<u64>, wait: Wait) -> io::Result<Bytes> {
        self.value.id.read(&self.file, range, wait)
    }
}

//! A value being written: in memory while it is short, then in a file of its own. Dropping it leaves nothing behind.

use super::disk::{self, Wait};
use super::error::Error;
use super::key::{Key, random};
use super::large::{BLOCK_SIZE, LargeId, LargeValue, OwnedFile};
use super::put::Put;
use super::record::Encoding;
use super::store::SegmentStore;
use crate::base::files::AtPath;
use std::fs::File;
use std::io::IoSlice;
use std::sync::Arc;

/// How much of a draft's file is read back at a time.
const REPLAY_PIECE_SIZE: u64 = 4 * BLOCK_SIZE;

/// A value being written. Every method may wait for the disk. After an error the draft is good only for dropping.
pub struct Draft {
    store: Arc<SegmentStore>,
    /// The content, until it is spilled to a file.
    buffer: Vec<u8>,
    spilled: Option<DraftFile>,
}

/// The file that a draft has been spilled to.
struct DraftFile {
    id: LargeId,
    file: File,
    owned: OwnedFile,
    /// The checksums of the whole blocks so far.
    checksums: Vec<u8>,
    /// The checksum of the block that is being filled.
    hasher: crc32fast::Hasher,
}

impl DraftFile {
    fn create(store: &SegmentStore) -> Result<Self, Error> {
        let id = LargeId { number: u64::from_le_bytes(random()?), length: 0 };
        let path = id.path(&store.large_directory);
        let charge = store.reserve(id.disk_size())?;
        let file = File::options().read(true).write(true).create_new(true).open(&path).at(&path)?;
        let owned = OwnedFile { path, charge, is_indexed: false.into(), trash: store.trash.clone() };
        Ok(Self { id, file, owned, checksums: Vec::new(), hasher: id.block_hasher(0) })
    }

    fn write(&mut self, store: &SegmentStore, pieces: &[impl AsRef<[u8]>]) -> Result<(), Error> {
        let start = self.id.length;
        for piece in pieces {
            self.add_to_checksums(piece.as_ref());
        }
        // Room is taken as data arrives, so that a claimed size alone evicts nothing.
        let growth = self.id.disk_size() - self.owned.charge.bytes();
        let mut added_charge = store.reserve(growth)?;
        self.owned.charge.absorb(&mut added_charge, growth);
        let mut slices: Vec<_> = pieces.iter().map(|piece| IoSlice::new(piece.as_ref())).collect();
        Ok(store.disk.write(&self.file, &mut slices, start).at(&self.owned.path)?)
    }

    /// Counts `piece` into the file's length and its checksums.
    fn add_to_checksums(&mut self, mut piece: &[u8]) {
        while !piece.is_empty() {
            let room_in_block = (BLOCK_SIZE - self.id.length % BLOCK_SIZE) as usize;
            let (part, rest) = piece.split_at(piece.len().min(room_in_block));
            self.hasher.update(part);
            self.id.length += part.len() as u64;
            if self.id.length.is_multiple_of(BLOCK_SIZE) {
                self.end_block();
            }
            piece = rest;
        }
    }

    fn end_block(&mut self) {
        let hasher = std::mem::replace(&mut self.hasher, self.id.block_hasher(self.id.length));
        self.checksums.extend(hasher.finalize().to_le_bytes());
    }
}

impl Draft {
    pub(super) fn new(store: Arc<SegmentStore>) -> Self {
        Self { store, buffer: Vec::new(), spilled: None }
    }

    /// An empty draft in the same store.
    pub fn sibling(&self) -> Self {
        Self::new(self.store.clone())
    }

    /// The bytes written so far.
    pub fn length(&self) -> u64 {
        self.spilled.as_ref().map_or(self.buffer.len() as u64, |spilled| spilled.id.length)
    }

    /// Appends the pieces.
    pub fn write(&mut self, pieces: &[impl AsRef<[u8]>]) -> Result<(), Error> {
        let added: usize = pieces.iter().map(|piece| piece.as_ref().len()).sum();
        if self.length() + added as u64 > self.store.limits.max_inline_size {
            self.spill()?;
        }
        match &mut self.spilled {
            Some(spilled) => spilled.write(&self.store, pieces)?,
            None => {
                self.buffer.reserve(added);
                for piece in pieces {
                    self.buffer.extend_from_slice(piece.as_ref());
                }
            }
        }
        Ok(())
    }

    /// Moves the draft out of memory.
    pub fn spill(&mut self) -> Result<(), Error> {
        if self.spilled.is_none() {
            let spilled = self.spilled.insert(DraftFile::create(&self.store)?);
            let buffer = std::mem::take(&mut self.buffer);
            spilled.write(&self.store, &[buffer])?;
        }
        Ok(())
    }

    /// Gives `visit` all that was written, a piece at a time.
    pub fn replay<E: From<Error>>(&self, mut visit: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        let Some(spilled) = &self.spilled else { return visit(&self.buffer) };
        for start in (0..spilled.id.length).step_by(REPLAY_PIECE_SIZE as usize) {
            let length = REPLAY_PIECE_SIZE.min(spilled.id.length - start) as usize;
            let read = disk::read(&spilled.file, start, length, Wait::Yes);
            let piece = read.at(&spilled.owned.path).map_err(Error::from)?;
            visit(&piece)?;
        }
        Ok(())
    }

    /// Makes the value's record. `size` is that of the content once decompressed. Nothing is visible until the record
    /// is put.
    pub fn finish(self, key: Key<'_>, encoding: Encoding, size: u64) -> Result<Put, Error> {
        let Some(mut spilled) = self.spilled else { return Put::inline(key, self.buffer.into(), encoding, size) };
        if !spilled.id.length.is_multiple_of(BLOCK_SIZE) {
            spilled.end_block();
        }
        let DraftFile { id, file, owned, checksums, .. } = spilled;
        self.store.disk.write(&file, &mut [IoSlice::new(&checksums)], id.length).at(&owned.path)?;
        Put::large(key, LargeValue { id, size, encoding, file: owned })
    }
}

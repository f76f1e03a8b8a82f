//! A value being written: in memory while it is short, then in a file of its own. Dropping it leaves nothing behind.

use super::append::Put;
use super::disk::{self, Wait};
use super::error::Error;
use super::key::{Key, random};
use super::large::{BLOCK_SIZE, LargeId, LargeValue, OwnedFile};
use super::record::Encoding;
use super::store::Store;
use crate::base::files::AtPath;
use std::fs::File;
use std::io::IoSlice;
use std::sync::Arc;

/// Every method may wait for the disk. After an error the draft is good only for dropping.
pub struct Draft {
    store: Arc<Store>,
    buffer: Vec<u8>,
    spilled: Option<Spilled>,
}

struct Spilled {
    id: LargeId,
    file: File,
    owned: OwnedFile,
    /// Of the whole blocks so far, and of the one being filled.
    checksums: Vec<u8>,
    hasher: crc32fast::Hasher,
}

impl Spilled {
    fn create(store: &Store) -> Result<Self, Error> {
        let id = LargeId { number: u64::from_le_bytes(random()?), length: 0 };
        let (path, charge) = (id.path(&store.large_folder), store.reserve(id.disk_size())?);
        let file = File::options().read(true).write(true).create_new(true).open(&path).at(&path)?;
        let owned = OwnedFile { path, charge, indexed: false.into(), trash: store.trash.clone() };
        Ok(Self { id, file, owned, checksums: Vec::new(), hasher: id.block_hasher(0) })
    }

    fn write(&mut self, store: &Store, pieces: &[impl AsRef<[u8]>]) -> Result<(), Error> {
        let start = self.id.length;
        for mut piece in pieces.iter().map(AsRef::as_ref) {
            while !piece.is_empty() {
                let (part, rest) = piece.split_at(piece.len().min((BLOCK_SIZE - self.id.length % BLOCK_SIZE) as usize));
                self.hasher.update(part);
                self.id.length += part.len() as u64;
                if self.id.length.is_multiple_of(BLOCK_SIZE) {
                    self.end_block();
                }
                piece = rest;
            }
        }
        // Room is taken as data arrives, so that a claimed size alone evicts nothing.
        let growth = self.id.disk_size() - self.owned.charge.bytes();
        self.owned.charge.absorb(&mut store.reserve(growth)?, growth);
        let mut slices: Vec<_> = pieces.iter().map(|piece| IoSlice::new(piece.as_ref())).collect();
        Ok(store.disk.write(&self.file, &mut slices, start).at(&self.owned.path)?)
    }

    fn end_block(&mut self) {
        let hasher = std::mem::replace(&mut self.hasher, self.id.block_hasher(self.id.length));
        self.checksums.extend(hasher.finalize().to_le_bytes());
    }
}

impl Draft {
    pub(super) fn new(store: Arc<Store>) -> Self {
        Self { store, buffer: Vec::new(), spilled: None }
    }

    /// An empty draft in the same store.
    pub fn sibling(&self) -> Self {
        Self::new(self.store.clone())
    }

    pub fn length(&self) -> u64 {
        self.spilled.as_ref().map_or(self.buffer.len() as u64, |spilled| spilled.id.length)
    }

    pub fn write(&mut self, pieces: &[impl AsRef<[u8]>]) -> Result<(), Error> {
        let added: usize = pieces.iter().map(|piece| piece.as_ref().len()).sum();
        if self.length() + added as u64 > self.store.limits.inline {
            self.spill()?;
        }
        match &mut self.spilled {
            Some(spilled) => spilled.write(&self.store, pieces)?,
            None => {
                self.buffer.reserve(added);
                pieces.iter().for_each(|piece| self.buffer.extend_from_slice(piece.as_ref()));
            }
        }
        Ok(())
    }

    /// Moves the draft out of memory.
    pub fn spill(&mut self) -> Result<(), Error> {
        if self.spilled.is_none() {
            let spilled = self.spilled.insert(Spilled::create(&self.store)?);
            spilled.write(&self.store, &[std::mem::take(&mut self.buffer)])?;
        }
        Ok(())
    }

    /// Gives `visit` all that was written, a piece at a time.
    pub fn replay<E: From<Error>>(&self, mut visit: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
        const PIECE: u64 = 4 * BLOCK_SIZE;
        let Some(Spilled { id, file, owned, .. }) = &self.spilled else { return visit(&self.buffer) };
        (0..id.length).step_by(PIECE as usize).try_for_each(|start| {
            let piece = disk::read(file, start, PIECE.min(id.length - start) as usize, Wait::Yes);
            visit(&piece.at(&owned.path).map_err(Error::from)?)
        })
    }

    /// `size` is that of the content once decompressed. Nothing is visible until the result is put.
    pub fn finish(self, key: Key<'_>, encoding: Encoding, size: u64) -> Result<Put, Error> {
        let Some(mut spilled) = self.spilled else { return Put::inline(key, self.buffer.into(), encoding, size) };
        if !spilled.id.length.is_multiple_of(BLOCK_SIZE) {
            spilled.end_block();
        }
        let Spilled { id, file, owned, checksums, .. } = spilled;
        self.store.disk.write(&file, &mut [IoSlice::new(&checksums)], id.length).at(&owned.path)?;
        Put::large(key, LargeValue { id, size, encoding, file: owned })
    }
}

//! The file that a download passes through. The cache takes only content whose hash it is told first, so a download is
//! written to a file without a name, hashed, and only then stored.

use crate::base::background::blocking;
use crate::base::disk;
use crate::base::files::AtPath;
use crate::base::size::MIB;
use crate::cache::{DigestFunction, Hash};
use bytes::Bytes;
use rustix::fs::{Mode, OFlags};
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

/// How much of the file is written or read at a time.
pub const PIECE_SIZE: u64 = MIB;

/// A temporary file, which is gone once its last clone is dropped.
#[derive(Clone)]
pub struct SpoolFile {
    file: Arc<File>,
    directory: Arc<Path>,
    size: u64,
}

impl SpoolFile {
    pub fn create(directory: &Path) -> io::Result<Self> {
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let descriptor = rustix::fs::open(directory, flags, Mode::RUSR | Mode::WUSR).at(directory)?;
        Ok(Self { file: Arc::new(descriptor.into()), directory: directory.into(), size: 0 })
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Adds `data`, unless the disk is nearly full: its last part is the event log's.
    pub async fn append(&mut self, data: Vec<u8>) -> io::Result<()> {
        self.size += data.len() as u64;
        let spool = self.clone();
        blocking(move || {
            let capacity = disk::capacity(&spool.directory)?;
            if capacity.free <= capacity.floor() / 2 {
                return Err(io::ErrorKind::StorageFull.into());
            }
            spool.file.as_ref().write_all(&data)
        })
        .await
    }

    /// The offsets at which the file's pieces begin.
    pub fn piece_offsets(&self) -> impl Iterator<Item = u64> + use<> {
        (0..self.size).step_by(PIECE_SIZE as usize)
    }

    /// Reads the piece at `offset`. It waits for the disk.
    pub fn read_piece(&self, offset: u64) -> io::Result<Bytes> {
        let mut piece = vec![0; PIECE_SIZE.min(self.size - offset) as usize];
        self.file.read_exact_at(&mut piece, offset)?;
        Ok(piece.into())
    }

    /// The content's hash in each of the functions, in their order. It waits for the disk.
    pub fn hashes(&self, functions: &[DigestFunction]) -> io::Result<Vec<Hash>> {
        let mut hashers: Vec<_> = functions.iter().map(|function| function.hasher(self.size)).collect();
        for offset in self.piece_offsets() {
            let piece = self.read_piece(offset)?;
            for hasher in &mut hashers {
                hasher.update(&piece);
            }
        }
        Ok(hashers.into_iter().map(|hasher| hasher.finish()).collect())
    }
}

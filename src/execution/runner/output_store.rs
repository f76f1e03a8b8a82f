//! Puts the blobs of one result in the cache: each only once, and the small ones in batches. It waits for the disk.

use crate::base::size::MIB;
use crate::base::text::quote;
use crate::cache::{Cache, Digest, DigestFunction, Encoding, Incoming, Item, MAX_BATCH};
use crate::execution::error::Error;
use bytes::Bytes;
use hashbrown::HashSet;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use tokio_util::sync::CancellationToken;

/// A file is read in pieces of this size. One that is no larger goes into a batch.
const PIECE_BYTES: u64 = MIB;
/// What each blob counts for in a batch beyond its content, so that a batch of tiny blobs is bounded too.
const BLOB_OVERHEAD: u64 = 256;

pub struct OutputStore<'a> {
    cache: &'a Arc<Cache>,
    function: DigestFunction,
    cancel: &'a CancellationToken,
    /// The blobs that are yet to be stored.
    batch: Vec<Incoming>,
    batch_bytes: u64,
    /// All blobs that the result names, each tree after what is in it.
    blobs: Vec<Digest>,
    /// The same blobs, for looking them up.
    seen: HashSet<Digest>,
}

impl<'a> OutputStore<'a> {
    pub fn new(cache: &'a Arc<Cache>, function: DigestFunction, cancel: &'a CancellationToken) -> Self {
        Self { cache, function, cancel, batch: Vec::new(), batch_bytes: 0, blobs: Vec::new(), seen: HashSet::new() }
    }

    /// Returns all blobs that were put, once they are stored.
    pub async fn finish(mut self) -> Result<Vec<Digest>, Error> {
        self.flush().await?;
        Ok(self.blobs)
    }

    /// The digest of the empty blob, which need not be stored.
    pub fn empty_blob(&self) -> Digest {
        Digest::of(self.function, b"")
    }

    /// Stores the content of a file. `path` names it in errors.
    pub async fn put_file(&mut self, file: File, path: &str) -> Result<Digest, Error> {
        let size = file.metadata()?.len();
        if let Err(error) = self.cache.check_size(size) {
            return Err(Error::Exhausted(format!("for the output {}, {error}", quote(path))));
        }
        if size <= PIECE_BYTES {
            let content = self.read_piece(&file, 0, size)?;
            return self.put_blob(content).await;
        }

        // A large file is read twice, since an upload must know its digest and may turn out to be needless.
        let offsets = (0..size).step_by(PIECE_BYTES as usize);
        let mut hasher = self.function.hasher(size);
        for offset in offsets.clone() {
            hasher.update(&self.read_piece(&file, offset, size)?);
        }
        let digest = Digest { hash: hasher.finish(), size };
        if self.note_blob(digest) {
            let mut upload = self.cache.upload(Item::Blob(digest), Encoding::Plain)?;
            for offset in offsets {
                upload.write(self.read_piece(&file, offset, size)?).await?;
            }
            upload.finish().await?;
        }
        Ok(digest)
    }

    fn read_piece(&self, file: &File, offset: u64, file_size: u64) -> Result<Bytes, Error> {
        let mut piece = vec![0; PIECE_BYTES.min(file_size - offset) as usize];
        file.read_exact_at(&mut piece, offset)?;
        if self.cancel.is_cancelled() {
            return Err(Error::Stopping);
        }
        Ok(piece.into())
    }

    pub async fn put_blob(&mut self, data: Bytes) -> Result<Digest, Error> {
        self.add_to_batch(self.function, data).await
    }

    pub async fn put_git_tree(&mut self, data: Bytes) -> Result<Digest, Error> {
        self.add_to_batch(DigestFunction::NativeTree, data).await
    }

    async fn add_to_batch(&mut self, function: DigestFunction, data: Bytes) -> Result<Digest, Error> {
        let digest = Digest::of(function, &data);
        if self.note_blob(digest) {
            self.batch_bytes += digest.size + BLOB_OVERHEAD;
            self.batch.push(Incoming { digest, data, encoding: Encoding::Plain });
        }
        if self.batch_bytes >= MAX_BATCH {
            self.flush().await?;
        }
        Ok(digest)
    }

    /// Notes that the result names a blob. Returns whether that has yet to be stored.
    fn note_blob(&mut self, digest: Digest) -> bool {
        if !self.seen.insert(digest) {
            return false;
        }
        self.blobs.push(digest);
        !self.cache.contains(&digest)
    }

    async fn flush(&mut self) -> Result<(), Error> {
        let batch = std::mem::take(&mut self.batch);
        self.batch_bytes = 0;
        for outcome in self.cache.put_blobs(batch).await {
            outcome.map_err(|error| Error::from(&*error))?;
        }
        Ok(())
    }
}

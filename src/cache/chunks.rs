//! Splitting a blob into chunks and splicing one from them, so that a client moves only what changed.
//! The blob is always stored whole as well; its chunks are blobs with lives of their own.

use super::{Cache, Digest, Error, Item};
use crate::base::background::blocking;
use crate::proto::reapi::{SplitBlobResponse, chunking_function::Value as Chunking};
use crate::storage::blobs::{Encoding, Kind};
use bytes::BytesMut;
use fastcdc::v2020::{FastCDC, Normalization};
use prost::Message;
use std::sync::Arc;

/// The size in bytes that chunks have on average.
pub const AVERAGE_CHUNK: u32 = 512 << 10;
const MIN_CHUNK: u32 = AVERAGE_CHUNK / 4;
const MAX_CHUNK: u32 = AVERAGE_CHUNK * 4;

/// The length of the first chunk, with the parameters that the API lays down. `data` must reach to the end of the
/// blob or hold a largest chunk.
fn first_cut(data: &[u8]) -> usize {
    let mut chunks = FastCDC::with_level(data, MIN_CHUNK, AVERAGE_CHUNK, MAX_CHUNK, Normalization::Level2);
    chunks.next().map_or(data.len(), |chunk| chunk.length)
}

impl Cache {
    /// The chunks of a blob, which are stored if they are not yet. `preferred` is the client's chunking function.
    pub async fn split(self: &Arc<Self>, blob: &Digest, preferred: i32) -> Result<SplitBlobResponse, Error> {
        if !self.contains(blob) {
            return Err(Error::NotFound(format!("blob {blob}")));
        }
        self.require_whole(blob).await?;
        let blob = &self.sized(*blob);
        let record = self.get_record(blob.hash.key(Kind::Note)).await?;
        if let Some(record) = record
            && let Ok(known) = SplitBlobResponse::decode(record)
            // FastCDC is the only way in which we can cut the blob anew, so any other wish gets what is known.
            && (preferred != Chunking::FastCdc2020 as i32 || known.chunking_function == preferred)
            && self.has_chunks(blob, &known)
        {
            return Ok(known);
        }
        let chunks = self.cut(blob).await?;
        let split = self.remember_chunks(blob, &chunks, Chunking::FastCdc2020 as i32).await?;
        if self.has_chunks(blob, &split) { Ok(split) } else { Err(Error::NoRoomForChunks) }
    }

    fn has_chunks(&self, blob: &Digest, split: &SplitBlobResponse) -> bool {
        let function = Some(blob.hash.function());
        let is_stored = |wire| Digest::from_wire(function, wire).is_ok_and(|chunk| self.contains(&chunk));
        split.chunk_digests.iter().all(is_stored)
    }

    /// Cuts a blob with FastCDC, and stores the chunks.
    async fn cut(self: &Arc<Self>, blob: &Digest) -> Result<Vec<Digest>, Error> {
        let _memory = self.memory.reserve(blob.size.min(u64::from(MAX_CHUNK) * 2) * 2).await?;
        let mut download = self.open_plain(blob).await?;
        let function = blob.hash.function().for_content();
        let mut window = BytesMut::new();
        let mut chunks = Vec::new();
        loop {
            while window.len() < MAX_CHUNK as usize
                && let Some(piece) = download.next().await?
            {
                window.extend_from_slice(&piece);
            }
            if window.is_empty() {
                return Ok(chunks);
            }
            let (digest, chunk, rest) = blocking(move || {
                let chunk = window.split_to(first_cut(&window)).freeze();
                let digest = Digest::of(function, &chunk);
                (digest, chunk, window)
            })
            .await;
            window = rest;
            self.put_own_blob(digest, chunk).await?;
            chunks.push(digest);
        }
    }

    /// Notes the chunks of a blob for later splits, unless there is only one.
    async fn remember_chunks(
        &self,
        blob: &Digest,
        chunks: &[Digest],
        chunking: i32,
    ) -> Result<SplitBlobResponse, Error> {
        let chunk_digests = chunks.iter().map(|chunk| chunk.to_wire()).collect();
        let split = SplitBlobResponse { chunk_digests, chunking_function: chunking };
        if chunks.len() > 1 {
            self.put_record(blob.hash.key(Kind::Note), split.encode_to_vec().into()).await?;
        }
        Ok(split)
    }

    /// Stores the chunks' concatenation if that is `blob`. `chunking` is the client's word for how it cut them.
    pub async fn splice(self: &Arc<Self>, blob: &Digest, chunks: &[Digest], chunking: i32) -> Result<(), Error> {
        let chunks = &chunks.iter().map(|chunk| self.sized(*chunk)).collect::<Vec<_>>();
        let total = chunks.iter().map(|chunk| chunk.size).fold(0, u64::saturating_add);
        let blob = &Digest { size: if blob.is_size_unknown() { total } else { blob.size }, ..*blob };
        self.check_size(blob.size)?;
        // Each chunk is renewed, also those after one that is missing.
        let mut first_missing = None;
        for chunk in chunks {
            if !self.contains(chunk) && first_missing.is_none() {
                first_missing = Some(chunk);
            }
        }
        if total == blob.size && self.has_whole(blob).await {
            return Ok(());
        }
        if let Some(chunk) = first_missing {
            return Err(Error::NotFound(format!("the chunk {chunk}")));
        }
        if total != blob.size {
            return Err(Error::Invalid(format!("the chunks have {total} bytes, which is not the size of blob {blob}")));
        }
        let mut upload = self.upload(Item::Blob(*blob), Encoding::Plain)?;
        for chunk in chunks {
            let mut download = self.open_plain(chunk).await?;
            while let Some(piece) = download.next().await? {
                upload.write(piece).await?;
            }
        }
        upload.finish().await?;
        self.accept_upload(blob).await?;
        let chunking = Chunking::try_from(chunking).unwrap_or_default() as i32;
        self.remember_chunks(blob, chunks, chunking).await?;
        Ok(())
    }
}

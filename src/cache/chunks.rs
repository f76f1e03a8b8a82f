//! Splitting a blob into chunks and splicing one from them, so that a client moves only what changed.
//! The blob is always stored whole as well; its chunks are blobs with lives of their own.

use super::{Cache, Digest, Error, Item};
use crate::base::background::blocking;
use crate::proto::reapi::{SplitBlobResponse, chunking_function::Value as Chunking};
use crate::storage::blobs::{Encoding, Kind};
use bytes::{Bytes, BytesMut};
use fastcdc::v2020::{FastCDC, Normalization};
use prost::Message;
use std::sync::Arc;

pub const AVERAGE_CHUNK: u32 = 512 << 10;
const LARGEST_CHUNK: u32 = AVERAGE_CHUNK * 4;

/// The length of the first chunk, with the parameters that the API lays down. `data` must reach to the end of the
/// blob or hold a largest chunk.
fn first_cut(data: &[u8]) -> usize {
    let mut chunks = FastCDC::with_level(data, AVERAGE_CHUNK / 4, AVERAGE_CHUNK, LARGEST_CHUNK, Normalization::Level2);
    chunks.next().map_or(data.len(), |chunk| chunk.length)
}

impl Cache {
    pub async fn split(self: &Arc<Self>, blob: &Digest, preferred: i32) -> Result<SplitBlobResponse, Error> {
        if !self.contains(blob) {
            return Err(Error::NotFound(format!("blob {blob}")));
        }
        self.require_whole(blob).await?;
        let blob = &self.sized(*blob);
        let known = self.get_record(blob.hash.key(Kind::Note)).await?;
        let suits = |known: &SplitBlobResponse| {
            preferred != Chunking::FastCdc2020 as i32 || known.chunking_function == preferred
        };
        let known = known.and_then(|record| SplitBlobResponse::decode(record).ok()).filter(suits);
        if let Some(known) = known.filter(|known| self.has_chunks(blob, known)) {
            return Ok(known);
        }
        let chunks = self.cut(blob).await?;
        let split = self.remember_chunks(blob, &chunks, Chunking::FastCdc2020 as i32).await?;
        if self.has_chunks(blob, &split) { Ok(split) } else { Err(Error::NoRoomForChunks) }
    }

    fn has_chunks(&self, blob: &Digest, split: &SplitBlobResponse) -> bool {
        let is_stored = |wire| Digest::from_wire(Some(blob.hash.function()), wire).is_ok_and(|it| self.contains(&it));
        split.chunk_digests.iter().all(is_stored)
    }

    async fn cut(self: &Arc<Self>, blob: &Digest) -> Result<Vec<Digest>, Error> {
        let _memory = self.memory.reserve(blob.size.min(u64::from(LARGEST_CHUNK) * 2) * 2).await?;
        let (mut download, function) = (self.open_plain(blob).await?, blob.hash.function().for_content());
        let (mut window, mut chunks) = (BytesMut::new(), Vec::new());
        loop {
            while window.len() < LARGEST_CHUNK as usize
                && let Some(piece) = download.next().await?
            {
                window.extend_from_slice(&piece);
            }
            if window.is_empty() {
                return Ok(chunks);
            }
            let (digest, chunk): (_, Bytes);
            (digest, chunk, window) = blocking(move || {
                let chunk = window.split_to(first_cut(&window)).freeze();
                (Digest::of(function, &chunk), chunk, window)
            })
            .await;
            self.put_own_blob(digest, chunk).await?;
            chunks.push(digest);
        }
    }

    async fn remember_chunks(&self, blob: &Digest, chunks: &[Digest], how: i32) -> Result<SplitBlobResponse, Error> {
        let chunk_digests = chunks.iter().map(|chunk| chunk.to_wire()).collect();
        let split = SplitBlobResponse { chunk_digests, chunking_function: how };
        if chunks.len() > 1 {
            self.put_record(blob.hash.key(Kind::Note), split.encode_to_vec().into()).await?;
        }
        Ok(split)
    }

    /// Stores the chunks' concatenation if that is `blob`. `how` is the client's word for how it cut them.
    pub async fn splice(self: &Arc<Self>, blob: &Digest, chunks: &[Digest], how: i32) -> Result<(), Error> {
        let chunks = &chunks.iter().map(|chunk| self.sized(*chunk)).collect::<Vec<_>>();
        let total = chunks.iter().fold(0, |total: u64, chunk| total.saturating_add(chunk.size));
        let blob = &Digest { size: if blob.is_size_unknown() { total } else { blob.size }, ..*blob };
        self.check_size(blob.size)?;
        let missing = chunks.iter().filter(|chunk| !self.contains(chunk)).reduce(|first, _| first);
        if total == blob.size && self.has_whole(blob).await {
            return Ok(());
        }
        if let Some(chunk) = missing {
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
        let how = Chunking::try_from(how).unwrap_or_default() as i32;
        self.remember_chunks(blob, chunks, how).await.map(drop)
    }
}

//! Content on its way out, in the encoding that the client asked for.

use super::compression;
use super::decoding::Decoding;
use super::{Cache, Digest, Error, Item};
use crate::base::memory::{Reservation, tie};
use crate::storage::blobs::{BLOCK_SIZE, Content, Encoding, Value};
use bytes::Bytes;
use futures_util::FutureExt;
use std::ops::Range;
use std::sync::Arc;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The size of a piece while memory is plentiful. Otherwise a piece is one block.
const LARGE_PIECE_SIZE: u64 = 4 * BLOCK_SIZE;
/// A download makes no new piece while the socket has yet to take this many.
const MAX_PIECES_IN_FLIGHT: usize = 2;

/// What to send of an item. Both numbers count plain bytes.
#[derive(Clone, Copy)]
pub struct Part {
    pub offset: u64,
    pub limit: Option<u64>,
    pub encoding: Encoding,
}

impl Part {
    pub fn whole(encoding: Encoding) -> Self {
        Self { offset: 0, limit: None, encoding }
    }
}

/// The whole content of a blob, in one of the encodings that the client accepts.
pub struct EncodedContent {
    pub data: Bytes,
    pub encoding: Encoding,
}

/// An item that is being read, a piece at a time.
pub struct Download {
    cache: Arc<Cache>,
    value: Value,
    /// The stored bytes that are still to be read.
    unread: Range<u64>,
    piece_size: u64,
    /// Set if the stored zstd has to be decoded.
    decoding: Option<Decoding>,
    /// Whether each piece is compressed before it is sent.
    compresses: bool,
    /// Whether the first frame is still to be made. Even empty content needs one.
    owes_frame: bool,
    length: Option<u64>,
    /// Set for a client's download that is not small.
    pacing: Option<Pacing>,
}

/// Keeps a download within its memory, however slowly its client reads.
struct Pacing {
    piece_permits: Arc<Semaphore>,
    memory: Arc<Reservation>,
}

/// What a piece holds until the socket has taken it.
struct PieceGuard {
    _permit: Option<OwnedSemaphorePermit>,
    _memory: Arc<Reservation>,
}

impl Cache {
    /// Finds an item and renews it.
    async fn find(&self, item: &Item) -> Result<Value, Error> {
        if item.is_empty_blob() {
            return Ok(Value { size: 0, encoding: Encoding::Plain, content: Content::Inline(Bytes::new()) });
        }
        let found = self.blobs.get(item.key()).await?;
        found.filter(|value| item.fits(value.size)).ok_or_else(|| Error::NotFound(item.to_string()))
    }

    /// Finds an item for a client, and counts a hit or a miss. A native tree is a hit only if it is whole.
    async fn look_up(self: &Arc<Self>, item: &Item) -> Result<Value, Error> {
        let mut found = self.find(item).await;
        if let Some(hash) = item.hash()
            && hash.is_native_tree()
            && found.is_ok()
            && let Err(error) = self.require_whole(&Digest::without_size(*hash)).await
        {
            found = Err(error);
        }
        let counts = if item.hash().is_some() { &self.lookups.blobs } else { &self.lookups.values };
        counts.count(&found);
        found
    }

    /// Opens an item for a client. It waits until the memory budget has room for the download.
    pub async fn download(self: &Arc<Self>, item: &Item, part: Part) -> Result<Download, Error> {
        let value = self.look_up(item).await?;
        // Nothing may be awaited between this and the reservation, or a crowd would all find memory plentiful.
        let piece_size = if self.memory.is_plentiful() { LARGE_PIECE_SIZE } else { BLOCK_SIZE };
        let mut download = Download::new(self, value, part, piece_size)?;
        if download.is_small() {
            return Ok(download);
        }
        let bytes = download.memory();
        let reservation = match self.memory.reserve_for_download(bytes).now_or_never() {
            Some(reservation) => reservation,
            None => {
                // Those who wait must hold nothing.
                drop(download);
                let reservation = self.memory.reserve_for_download(bytes).await;
                download = Download::new(self, self.find(item).await?, part, piece_size)?;
                reservation
            }
        };
        if let Some(decoding) = &mut download.decoding {
            decoding.draw_on(&self.memory);
        }
        let piece_permits = Arc::new(Semaphore::new(MAX_PIECES_IN_FLIGHT));
        download.pacing = Some(Pacing { piece_permits, memory: Arc::new(reservation) });
        Ok(download)
    }

    /// Opens a blob's whole plain content for our own use. The caller has reserved its memory.
    pub async fn open_plain(self: &Arc<Self>, digest: &Digest) -> Result<Download, Error> {
        self.open_part(digest, Part::whole(Encoding::Plain)).await
    }

    /// Opens part of a blob for our own use. The caller has reserved its memory.
    pub async fn open_part(self: &Arc<Self>, digest: &Digest, part: Part) -> Result<Download, Error> {
        Download::new(self, self.find(&Item::Blob(*digest)).await?, part, LARGE_PIECE_SIZE)
    }

    /// Reads a blob's whole plain content. The caller has reserved its memory.
    pub async fn read_blob(self: &Arc<Self>, digest: &Digest) -> Result<Bytes, Error> {
        self.open_plain(digest).await?.collect().await
    }

    /// Reads a blob's whole content for a client, as zstd if that is `accepted`, already stored and shorter.
    pub(super) async fn read_as_stored(
        self: &Arc<Self>,
        digest: &Digest,
        accepted: Encoding,
    ) -> Result<EncodedContent, Error> {
        let value = self.look_up(&Item::Blob(*digest)).await?;
        let prefers_stored = accepted == Encoding::Zstd && value.stored_length() < value.size;
        let encoding = if prefers_stored { value.encoding } else { Encoding::Plain };
        let data = Download::new(self, value, Part::whole(encoding), LARGE_PIECE_SIZE)?.collect().await?;
        Ok(EncodedContent { data, encoding })
    }
}

impl Download {
    fn new(cache: &Arc<Cache>, value: Value, part: Part, piece_size: u64) -> Result<Self, Error> {
        let Part { offset, limit, encoding } = part;
        let rest =
            value.size.checked_sub(offset).ok_or(Error::OutOfRange { offset: offset as i64, size: value.size })?;
        let wanted = limit.map_or(rest, |limit| limit.min(rest));
        let plain_range = offset..offset + wanted;
        let sends_stored_frames =
            value.encoding == Encoding::Zstd && encoding == Encoding::Zstd && wanted == value.size;
        let decodes = value.encoding == Encoding::Zstd && !sends_stored_frames;
        let compresses = encoding == Encoding::Zstd && !sends_stored_frames;
        let unread = match value.encoding {
            Encoding::Plain => plain_range.clone(),
            Encoding::Zstd => 0..value.stored_length(),
        };
        let length = match encoding {
            Encoding::Plain => Some(wanted),
            Encoding::Zstd if sends_stored_frames => Some(value.stored_length()),
            Encoding::Zstd => None,
        };
        Ok(Self {
            cache: cache.clone(),
            unread,
            piece_size,
            decoding: decodes.then(|| Decoding::new(plain_range)),
            compresses,
            owes_frame: compresses,
            length,
            pacing: None,
            value,
        })
    }

    /// The number of bytes that the download will give, unless it compresses them as it goes.
    pub fn length(&self) -> Option<u64> {
        self.length
    }

    /// Whether the download is so small that it is best sent whole.
    pub fn is_small(&self) -> bool {
        self.value.size.max(self.value.stored_length()) <= BLOCK_SIZE
    }

    /// The most memory that the download holds at once, without a decoder.
    fn memory(&self) -> u64 {
        let pieces = MAX_PIECES_IN_FLIGHT as u64 * self.piece_size;
        match &self.value.content {
            Content::Inline(data) if self.decoding.is_none() && !self.compresses => data.len() as u64,
            Content::Inline(data) => data.len() as u64 + pieces,
            Content::Large(_) => pieces,
        }
    }

    /// The next piece, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        if self.is_done() {
            return Ok(None);
        }
        let guard = match &self.pacing {
            Some(pacing) => {
                let permit = pacing.piece_permits.clone().acquire_owned().await.ok();
                Some(PieceGuard { _permit: permit, _memory: pacing.memory.clone() })
            }
            None => None,
        };
        let mut piece = match &mut self.decoding {
            Some(decoding) => decoding.next(&self.cache.blobs, &self.value, self.piece_size).await?,
            None => self.read().await?,
        };
        if self.compresses {
            piece = compression::compress(&piece)?.into();
            self.owes_frame = false;
        }
        if let Some(guard) = guard {
            piece = tie(piece, guard);
        }
        Ok(Some(piece))
    }

    fn is_done(&self) -> bool {
        let has_read_all = match &self.decoding {
            Some(decoding) => decoding.is_done(),
            None => self.unread.is_empty(),
        };
        has_read_all && !self.owes_frame
    }

    /// Reads all pieces into one. This is not for a client's download that is not small, whose pieces must be let go of
    /// one by one.
    pub async fn collect(mut self) -> Result<Bytes, Error> {
        let first = self.next().await?.unwrap_or_default();
        if self.is_done() {
            return Ok(first);
        }
        let mut all = Vec::with_capacity(self.length.unwrap_or(0) as usize);
        all.extend_from_slice(&first);
        drop(first);
        while let Some(piece) = self.next().await? {
            all.extend_from_slice(&piece);
        }
        Ok(all.into())
    }

    /// Reads the next piece of the stored bytes. It ends on a block's end, where reading costs least.
    async fn read(&mut self) -> Result<Bytes, Error> {
        let start = self.unread.start;
        let end = self.unread.end.min(start - start % BLOCK_SIZE + self.piece_size);
        let piece = self.cache.blobs.read(&self.value, start..end).await?;
        self.unread.start = end;
        Ok(piece)
    }
}

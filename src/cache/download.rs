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
use tokio::sync::Semaphore;

const LARGE_PIECE: u64 = 4 * BLOCK_SIZE;
/// A download makes no new piece while the socket has yet to take this many.
const PIECES_IN_FLIGHT: usize = 2;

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

pub struct Download {
    cache: Arc<Cache>,
    value: Value,
    /// The stored bytes that are still to be read.
    unread: Range<u64>,
    piece_size: u64,
    decoding: Option<Decoding>,
    compresses: bool,
    /// Even no content needs a frame.
    owes_frame: bool,
    length: Option<u64>,
    pacing: Option<(Arc<Semaphore>, Arc<Reservation>)>,
}

impl Cache {
    async fn find(&self, item: &Item) -> Result<Value, Error> {
        if item.is_empty_blob() {
            return Ok(Value { size: 0, encoding: Encoding::Plain, content: Content::Inline(Bytes::new()) });
        }
        let found = self.blobs.get(item.key()).await?;
        found.filter(|value| item.fits(value.size)).ok_or_else(|| Error::NotFound(item.to_string()))
    }

    /// [`Self::find`] for a client's request, which counts as a hit or a miss.
    async fn look_up(self: &Arc<Self>, item: &Item) -> Result<Value, Error> {
        let mut found = self.find(item).await;
        if let Some(tree) = item.hash().filter(|hash| hash.is_native_tree() && found.is_ok()) {
            found = self.require_whole(&Digest::without_size(*tree)).await.and(found);
        }
        if item.hash().is_some() { &self.lookups.blobs } else { &self.lookups.values }.count(found.is_ok());
        found
    }

    /// Waits until the memory budget has room for it.
    pub async fn download(self: &Arc<Self>, item: &Item, part: Part) -> Result<Download, Error> {
        let value = self.look_up(item).await?;
        // Nothing may be awaited between this and the reservation, or a crowd would all find memory plentiful.
        let piece_size = if self.memory.is_plentiful() { LARGE_PIECE } else { BLOCK_SIZE };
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
        download.decoding.iter_mut().for_each(|decoding| decoding.draw_on(&self.memory));
        download.pacing = Some((Arc::new(Semaphore::new(PIECES_IN_FLIGHT)), Arc::new(reservation)));
        Ok(download)
    }

    /// A download for our own use. The caller has reserved its memory.
    pub async fn open_plain(self: &Arc<Self>, digest: &Digest) -> Result<Download, Error> {
        self.open_part(digest, Part::whole(Encoding::Plain)).await
    }

    pub async fn open_part(self: &Arc<Self>, digest: &Digest, part: Part) -> Result<Download, Error> {
        Download::new(self, self.find(&Item::Blob(*digest)).await?, part, LARGE_PIECE)
    }

    /// The whole plain content. The caller has reserved its memory.
    pub async fn read_blob(self: &Arc<Self>, digest: &Digest) -> Result<Bytes, Error> {
        self.open_plain(digest).await?.collect().await
    }

    /// The whole content for a client, as zstd if that is acceptable, already there and shorter.
    pub async fn read_as_stored(self: &Arc<Self>, digest: &Digest, zstd: bool) -> Result<(Bytes, Encoding), Error> {
        let value = self.look_up(&Item::Blob(*digest)).await?;
        let encoding = if zstd && value.stored_length() < value.size { value.encoding } else { Encoding::Plain };
        Ok((Download::new(self, value, Part::whole(encoding), LARGE_PIECE)?.collect().await?, encoding))
    }
}

impl Download {
    fn new(cache: &Arc<Cache>, value: Value, part: Part, piece_size: u64) -> Result<Self, Error> {
        let Part { offset, limit, encoding } = part;
        let rest =
            value.size.checked_sub(offset).ok_or(Error::OutOfRange { offset: offset as i64, size: value.size })?;
        let wanted = limit.map_or(rest, |limit| limit.min(rest));
        let as_stored = (value.encoding, encoding) == (Encoding::Zstd, Encoding::Zstd) && wanted == value.size;
        let decodes = value.encoding == Encoding::Zstd && !as_stored;
        let compresses = encoding == Encoding::Zstd && !as_stored;
        Ok(Self {
            cache: cache.clone(),
            unread: if value.encoding == Encoding::Plain { offset..offset + wanted } else { 0..value.stored_length() },
            piece_size,
            decoding: decodes.then(|| Decoding::new(offset..offset + wanted)),
            compresses,
            owes_frame: compresses,
            length: (!compresses).then_some(if as_stored { value.stored_length() } else { wanted }),
            pacing: None,
            value,
        })
    }

    /// The number of bytes that it will give, unless it compresses them as it goes.
    pub fn length(&self) -> Option<u64> {
        self.length
    }

    /// A small one is best sent whole.
    pub fn is_small(&self) -> bool {
        self.value.size.max(self.value.stored_length()) <= BLOCK_SIZE
    }

    fn memory(&self) -> u64 {
        let pieces = PIECES_IN_FLIGHT as u64 * self.piece_size;
        match &self.value.content {
            Content::Inline(data) if self.decoding.is_none() && !self.compresses => data.len() as u64,
            Content::Inline(data) => data.len() as u64 + pieces,
            Content::Large(_) => pieces,
        }
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        if self.is_done() {
            return Ok(None);
        }
        let turn = match &self.pacing {
            Some((in_flight, reservation)) => Some((in_flight.clone().acquire_owned().await, reservation.clone())),
            None => None,
        };
        let mut piece = match &mut self.decoding {
            Some(decoding) => decoding.next(&self.cache, &self.value, self.piece_size).await?,
            None => self.read().await?,
        };
        if self.compresses {
            (piece, self.owes_frame) = (compression::compress(&piece)?.into(), false);
        }
        Ok(Some(if turn.is_some() { tie(piece, turn) } else { piece }))
    }

    fn is_done(&self) -> bool {
        !self.owes_frame && self.decoding.as_ref().map_or(self.unread.is_empty(), Decoding::is_done)
    }

    /// Not for a paced download that is not small, whose pieces must be let go of one by one.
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

    async fn read(&mut self) -> Result<Bytes, Error> {
        let start = self.unread.start;
        let end = self.unread.end.min(start - start % BLOCK_SIZE + self.piece_size);
        let piece = self.cache.blobs.read(&self.value, start..end).await?;
        self.unread.start = end;
        Ok(piece)
    }
}

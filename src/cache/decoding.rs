//! The plain content of a value that is stored as zstd.
//!
//! A decoder takes megabytes, so only some downloads can have one at a time. One whose client dawdles gives up its
//! decoder to those who wait, and later decodes its way back to where it was.

use super::compression::{self, Decoder};
use super::{Cache, Error};
use crate::base::memory::{Memory, Reservation};
use crate::storage::blobs::{self, BLOCK_SIZE, Value};
use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;
use tokio::time::Instant;

const TURN: Duration = Duration::from_millis(250);
/// A turn grows with the way back, so that going it again takes a small part of a core.
const BYTES_PER_EXTRA_SECOND: f64 = 20e6;

pub struct Decoding {
    /// The plain bytes that are still to be sent.
    unsent: Range<u64>,
    /// Holds the decoder between pieces.
    shelf: Arc<Mutex<Option<Progress>>>,
    /// Unset where the caller has reserved the memory.
    budget: Option<Memory>,
}

struct Progress {
    decoder: Decoder,
    input: Bytes,
    stored_read: u64,
    plain_made: u64,
    began: Instant,
    _memory: Reservation,
}

impl Decoding {
    pub fn new(unsent: Range<u64>) -> Self {
        Self { unsent, shelf: Arc::default(), budget: None }
    }

    pub fn draw_on(&mut self, budget: &Memory) {
        self.budget = Some(budget.clone());
        tokio::spawn(yield_to_others(Arc::downgrade(&self.shelf), budget.clone()));
    }

    pub fn is_done(&self) -> bool {
        self.unsent.is_empty()
    }

    pub async fn next(&mut self, cache: &Cache, value: &Value, piece_size: u64) -> Result<Bytes, Error> {
        if self.is_done() {
            return Ok(Bytes::new());
        }
        let shelved = self.shelf.lock().take();
        let mut progress = match shelved {
            Some(progress) => progress,
            None => self.start(cache, value).await?,
        };
        // What was sent already, or lies before the offset.
        while progress.plain_made < self.unsent.start {
            progress.decode(cache, value, piece_size.min(self.unsent.start - progress.plain_made)).await?;
            progress.began = Instant::now();
            tokio::task::yield_now().await;
        }
        let piece = progress.decode(cache, value, piece_size.min(self.unsent.end - self.unsent.start)).await?;
        self.unsent.start = progress.plain_made;
        *self.shelf.lock() = Some(progress).filter(|_| !self.is_done());
        Ok(piece)
    }

    async fn start(&self, cache: &Cache, value: &Value) -> Result<Progress, Error> {
        let mut memory = Reservation::default();
        if let Some(budget) = &self.budget {
            let start = cache.blobs.read(value, 0..value.stored_length().min(32)).await?;
            let bytes = compression::decoder_memory(&start, value.size) + BLOCK_SIZE;
            drop(start);
            memory = budget.reserve_decoder(bytes).await;
        }
        let (decoder, began) = (Decoder::new(), Instant::now());
        Ok(Progress { decoder, input: Bytes::new(), stored_read: 0, plain_made: 0, began, _memory: memory })
    }
}

impl Progress {
    /// Gives exactly `length` bytes.
    async fn decode(&mut self, cache: &Cache, value: &Value, length: u64) -> Result<Bytes, Error> {
        let mut plain = Vec::with_capacity(length as usize);
        loop {
            let mut rest = &self.input[..];
            self.decoder.decode(&mut rest, &mut plain)?;
            self.input.advance(self.input.len() - rest.len());
            if plain.len() as u64 >= length {
                self.plain_made += plain.len() as u64;
                return Ok(plain.into());
            }
            let end = value.stored_length().min(self.stored_read + BLOCK_SIZE);
            if end == self.stored_read {
                return Err(blobs::Error::Io(std::io::Error::other("stored zstd ends early; this is a bug")).into());
            }
            self.input = cache.blobs.read(value, self.stored_read..end).await?;
            self.stored_read = end;
        }
    }
}

/// Runs until the download is over.
async fn yield_to_others(shelf: Weak<Mutex<Option<Progress>>>, budget: Memory) {
    let is_over = |progress: &mut Progress| {
        progress.began.elapsed() >= TURN + Duration::from_secs_f64(progress.plain_made as f64 / BYTES_PER_EXTRA_SECOND)
    };
    loop {
        tokio::time::sleep(TURN).await;
        let Some(shelf) = shelf.upgrade() else { return };
        if budget.decoders_are_awaited() {
            shelf.lock().take_if(is_over);
        }
    }
}

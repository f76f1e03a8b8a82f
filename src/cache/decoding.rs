//! The plain content of a value that is stored as zstd.
//!
//! A decoder takes megabytes, so only some downloads can have one at a time. One whose client dawdles gives up its
//! decoder to those who wait, and later decodes its way back to where it was.

use super::Error;
use super::compression::{self, Decoder};
use crate::base::background::detach;
use crate::base::memory::{Memory, Reservation};
use crate::storage::blobs::{self, BLOCK_SIZE, Blobs, Value};
use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use std::ops::Range;
use std::sync::{Arc, Weak};
use std::time::Duration;
use tokio::time::Instant;

/// How long a download may keep its decoder while others wait for one.
const MIN_HOLD_TIME: Duration = Duration::from_millis(250);
/// The hold time grows with the way back, so that decoding that again takes a small part of a core.
const BYTES_PER_EXTRA_SECOND: f64 = 20e6;
/// Enough of a frame's start to hold its header.
const FRAME_HEADER_LENGTH: u64 = 32;

/// The decoding for one download.
pub struct Decoding {
    /// The plain bytes that are still to be sent.
    unsent: Range<u64>,
    /// The decoder between two pieces, where [`yield_to_others`] can take it away.
    idle_decoder: Arc<Mutex<Option<ActiveDecoder>>>,
    /// Where the decoder's memory comes from. `None` if the caller has reserved it.
    budget: Option<Memory>,
}

/// A decoder, and how far it has come in the value.
struct ActiveDecoder {
    decoder: Decoder,
    /// Stored bytes that were read and are not decoded yet.
    input: Bytes,
    stored_offset: u64,
    plain_offset: u64,
    held_since: Instant,
    _memory: Reservation,
}

impl Decoding {
    pub fn new(unsent: Range<u64>) -> Self {
        Self { unsent, idle_decoder: Arc::default(), budget: None }
    }

    /// Takes the decoder's memory from `budget`, and shares it with other downloads.
    pub fn draw_on(&mut self, budget: &Memory) {
        self.budget = Some(budget.clone());
        detach(yield_to_others(Arc::downgrade(&self.idle_decoder), budget.clone()));
    }

    pub fn is_done(&self) -> bool {
        self.unsent.is_empty()
    }

    /// The next piece of plain content, of at most `piece_size` bytes.
    pub async fn next(&mut self, blobs: &Blobs, value: &Value, piece_size: u64) -> Result<Bytes, Error> {
        if self.is_done() {
            return Ok(Bytes::new());
        }
        let idle = self.idle_decoder.lock().take();
        let mut active = match idle {
            Some(active) => active,
            None => self.start(blobs, value).await?,
        };
        // Skip what was sent already, or lies before the offset.
        while active.plain_offset < self.unsent.start {
            active.decode(blobs, value, piece_size.min(self.unsent.start - active.plain_offset)).await?;
            active.held_since = Instant::now();
            tokio::task::yield_now().await;
        }
        let piece = active.decode(blobs, value, piece_size.min(self.unsent.end - self.unsent.start)).await?;
        self.unsent.start = active.plain_offset;
        if !self.is_done() {
            *self.idle_decoder.lock() = Some(active);
        }
        Ok(piece)
    }

    async fn start(&self, blobs: &Blobs, value: &Value) -> Result<ActiveDecoder, Error> {
        let mut memory = Reservation::default();
        if let Some(budget) = &self.budget {
            let start = blobs.read(value, 0..value.stored_length().min(FRAME_HEADER_LENGTH)).await?;
            let bytes = compression::decoder_memory(&start, value.size) + BLOCK_SIZE;
            drop(start);
            memory = budget.reserve_decoder(bytes).await;
        }
        Ok(ActiveDecoder {
            decoder: Decoder::new(),
            input: Bytes::new(),
            stored_offset: 0,
            plain_offset: 0,
            held_since: Instant::now(),
            _memory: memory,
        })
    }
}

impl ActiveDecoder {
    /// Whether the download has had this decoder for long enough to give it up.
    fn is_hold_time_over(&self) -> bool {
        let extra_time = Duration::from_secs_f64(self.plain_offset as f64 / BYTES_PER_EXTRA_SECOND);
        self.held_since.elapsed() >= MIN_HOLD_TIME + extra_time
    }

    /// Decodes exactly `length` bytes more.
    async fn decode(&mut self, blobs: &Blobs, value: &Value, length: u64) -> Result<Bytes, Error> {
        let mut plain = Vec::with_capacity(length as usize);
        loop {
            let mut rest = &self.input[..];
            self.decoder.decode(&mut rest, &mut plain)?;
            self.input.advance(self.input.len() - rest.len());
            if plain.len() as u64 >= length {
                self.plain_offset += plain.len() as u64;
                return Ok(plain.into());
            }
            let end = value.stored_length().min(self.stored_offset + BLOCK_SIZE);
            if end == self.stored_offset {
                return Err(blobs::Error::Io(std::io::Error::other("stored zstd ends early; this is a bug")).into());
            }
            self.input = blobs.read(value, self.stored_offset..end).await?;
            self.stored_offset = end;
        }
    }
}

/// Drops a download's idle decoder whenever its hold time is over and others wait. It ends with the download.
async fn yield_to_others(idle_decoder: Weak<Mutex<Option<ActiveDecoder>>>, budget: Memory) {
    loop {
        tokio::time::sleep(MIN_HOLD_TIME).await;
        let Some(idle_decoder) = idle_decoder.upgrade() else { return };
        if budget.decoders_are_awaited() {
            let mut idle = idle_decoder.lock();
            if idle.as_ref().is_some_and(ActiveDecoder::is_hold_time_over) {
                *idle = None;
            }
        }
    }
}

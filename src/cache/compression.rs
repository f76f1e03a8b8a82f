//! zstd, with a few contexts kept for reuse: making one costs more than most blobs do.

use super::Error;
use crate::base::size::{KIB, MIB};
use parking_lot::Mutex;
use zstd::zstd_safe::{self, CCtx, DCtx, InBuffer, OutBuffer, ResetDirective};

const LEVEL: i32 = 1;
/// We compress pieces of this size as frames of their own, so that a stream needs no state between them.
pub const FRAME_CONTENT: usize = 256 << 10;
const MAX_KEPT_CONTEXTS: usize = 4;
const MAX_KEPT_CONTEXT_SIZE: usize = 3 << 20;

static COMPRESSORS: Mutex<Vec<CCtx<'static>>> = Mutex::new(Vec::new());
static DECOMPRESSORS: Mutex<Vec<DCtx<'static>>> = Mutex::new(Vec::new());

fn keep_for_reuse<T>(pool: &Mutex<Vec<T>>, context: T) {
    let mut pool = pool.lock();
    if pool.len() < MAX_KEPT_CONTEXTS {
        pool.push(context);
    }
}

fn zstd_error(code: usize) -> Error {
    Error::Invalid(format!("the data is not valid zstd: {}", zstd_safe::get_error_name(code)))
}

/// Compresses `plain` into one frame.
pub fn compress(plain: &[u8]) -> Result<Vec<u8>, Error> {
    let mut context = COMPRESSORS.lock().pop().unwrap_or_default();
    let mut frame = Vec::with_capacity(zstd_safe::compress_bound(plain.len()));
    context.compress(&mut frame, plain, LEVEL).map_err(zstd_error)?;
    keep_for_reuse(&COMPRESSORS, context);
    // The unused room would be held, uncounted, for as long as a slow client takes.
    frame.shrink_to_fit();
    Ok(frame)
}

/// Decodes whole frames, but stops once the content is longer than `limit`.
pub fn decompress(mut frames: &[u8], limit: u64) -> Result<Vec<u8>, Error> {
    let mut decoder = Decoder::new();
    let mut plain = Vec::new();
    // The decoder leaves room in `plain` only when the frames have no more to give.
    while plain.len() == plain.capacity() && plain.len() as u64 <= limit {
        plain.reserve(4096);
        decoder.decode(&mut frames, &mut plain)?;
    }
    if decoder.is_inside_frame() && plain.len() as u64 <= limit {
        return Err(Error::Invalid("the zstd data ends inside a frame".into()));
    }
    Ok(plain)
}

/// The memory for decoding `size` bytes from frames like the one that `start` begins.
pub fn decoder_memory(start: &[u8], size: u64) -> u64 {
    let window = match (zstd_safe::get_frame_content_size(start), start.get(5)) {
        (Ok(Some(content)), _) => content,
        (Ok(None), Some(&descriptor)) => window_size(descriptor),
        _ => 8 * MIB,
    };
    window.min(size) + size.min(384 * KIB)
}

/// The window that the sixth byte of a frame describes: a power of two, and some eighths of it more.
fn window_size(descriptor: u8) -> u64 {
    let base = KIB << (descriptor >> 3);
    let eighths = u64::from(descriptor & 7);
    base + base / 8 * eighths
}

/// Decodes a series of frames whose windows are at most 128 MiB, zstd's own default limit.
pub struct Decoder {
    /// `None` until there is something to decode.
    context: Option<DCtx<'static>>,
    inside_frame: bool,
}

impl Decoder {
    pub fn new() -> Self {
        Self { context: None, inside_frame: false }
    }

    /// Adds to `plain` until that is at its capacity or `input` has no more to give.
    pub fn decode(&mut self, input: &mut &[u8], plain: &mut Vec<u8>) -> Result<(), Error> {
        let context = self.context.get_or_insert_with(|| DECOMPRESSORS.lock().pop().unwrap_or_default());
        let mut from = InBuffer::around(input);
        let start = plain.len();
        let mut to = OutBuffer::around_pos(plain, start);
        while to.pos() < to.capacity() && (self.inside_frame || from.pos() < input.len()) {
            let before = (from.pos(), to.pos());
            let wanted_input = context.decompress_stream(&mut to, &mut from).map_err(zstd_error)?;
            self.inside_frame = wanted_input != 0;
            if (from.pos(), to.pos()) == before {
                break;
            }
        }
        *input = &input[from.pos()..];
        Ok(())
    }

    /// Whether the input so far ends in the middle of a frame.
    pub fn is_inside_frame(&self) -> bool {
        self.inside_frame
    }
}

impl Drop for Decoder {
    fn drop(&mut self) {
        let Some(mut context) = self.context.take() else { return };
        if context.sizeof() <= MAX_KEPT_CONTEXT_SIZE && context.reset(ResetDirective::SessionOnly).is_ok() {
            keep_for_reuse(&DECOMPRESSORS, context);
        }
    }
}

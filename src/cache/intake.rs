//! Checks content on its way into the store. Everything here computes, and may wait for the disk.

use super::compression::{self, Decoder, FRAME_CONTENT};
use super::digest::Hasher;
use super::{Error, Item};
use crate::base::size::{KIB, Size};
use crate::storage::blobs::{Blobs, Draft, Encoding, Put};

/// The most plain bytes that are decoded at a time.
const MAX_DECODED_PIECE: u64 = 128 * KIB;
/// A parked draft that is longer than this moves to a file.
const MAX_PARKED_IN_MEMORY: u64 = 32 * KIB;

/// The content of one item on its way in. After an error it is good only for dropping.
pub struct Intake {
    verifier: Verifier,
    plain: PlainSink,
    /// The zstd as it arrived. It is decoded only at the end, so that a slow client holds no decoder, and is stored as
    /// it is unless the upload was resumed.
    frames: Draft,
    /// The plain bytes that a resumed stream has yet to send a second time.
    repeated_bytes: u64,
}

/// Counts and hashes the plain content, to compare it with the item's name.
struct Verifier {
    item: Item,
    /// `None` for a value, and for a blob that can be hashed only once its size is known.
    hasher: Option<Hasher>,
    length: u64,
    /// The limit for an item whose name does not tell its size.
    max_size: u64,
}

/// Takes plain content, and compresses it if the settings say so.
struct PlainSink {
    draft: Draft,
    encoding: Encoding,
    /// The content of the next frame.
    unframed: Vec<u8>,
}

/// Content that is ready to be stored.
struct FinishedContent {
    draft: Draft,
    encoding: Encoding,
}

/// Where a series of zstd frames ends.
#[derive(PartialEq)]
enum FramesEnd {
    Whole,
    InsideFrame,
}

impl Verifier {
    /// The most plain bytes that the content may have.
    fn limit(&self) -> u64 {
        self.item.size().unwrap_or(self.max_size)
    }

    fn too_long(&self) -> Error {
        match self.item.size() {
            Some(_) => Error::Invalid(format!("the content is longer than the size of {}", self.item)),
            None => Error::TooLarge(Size(self.max_size)),
        }
    }

    fn add(&mut self, plain: &[u8]) -> Result<(), Error> {
        self.length += plain.len() as u64;
        if self.length > self.limit() {
            return Err(self.too_long());
        }
        if let Some(hasher) = &mut self.hasher {
            hasher.update(plain);
        }
        Ok(())
    }

    fn verify(&mut self) -> Result<(), Error> {
        let item = &self.item;
        let length = self.length;
        if item.size().is_some_and(|size| size != length) {
            return Err(Error::Invalid(format!("the content has {length} bytes, which is not the size of {item}")));
        }
        match self.hasher.take().map(Hasher::finish) {
            Some(hash) if Some(&hash) != item.hash() => Err(Error::Invalid(format!(
                "the content's {} hash is {hash}, which does not match {item}",
                hash.function().name()
            ))),
            _ => Ok(()),
        }
    }
}

impl PlainSink {
    fn write(&mut self, pieces: &[&[u8]]) -> Result<(), Error> {
        if self.encoding == Encoding::Plain {
            return Ok(self.draft.write(pieces)?);
        }
        for mut piece in pieces.iter().copied() {
            while !piece.is_empty() {
                if self.unframed.len() == FRAME_CONTENT {
                    self.end_frame()?;
                }
                let room = FRAME_CONTENT - self.unframed.len();
                let (part, rest) = piece.split_at(piece.len().min(room));
                self.unframed.extend_from_slice(part);
                piece = rest;
            }
        }
        Ok(())
    }

    fn end_frame(&mut self) -> Result<(), Error> {
        if !self.unframed.is_empty() {
            let plain = std::mem::take(&mut self.unframed);
            let frame = compression::compress(&plain)?;
            self.draft.write(&[frame])?;
        }
        Ok(())
    }

    fn finish(mut self) -> Result<FinishedContent, Error> {
        // Content of a single frame is stored plain unless compression makes it shorter.
        if self.encoding == Encoding::Zstd && self.draft.length() == 0 {
            let frame = compression::compress(&self.unframed)?;
            if frame.len() < self.unframed.len() {
                self.draft.write(&[frame])?;
            } else {
                self.draft.write(&[self.unframed])?;
                self.encoding = Encoding::Plain;
            }
        } else {
            self.end_frame()?;
        }
        Ok(FinishedContent { draft: self.draft, encoding: self.encoding })
    }
}

/// Gives `visit` all the plain content that `frames` yields. `expected` is about how much that is.
fn decode(
    frames: &Draft,
    expected: u64,
    mut visit: impl FnMut(&[u8]) -> Result<(), Error>,
) -> Result<FramesEnd, Error> {
    let mut decoder = Decoder::new();
    let mut plain = Vec::with_capacity((expected + 1).min(MAX_DECODED_PIECE) as usize);
    frames.replay(|mut input| {
        loop {
            plain.clear();
            decoder.decode(&mut input, &mut plain)?;
            visit(&plain)?;
            if plain.len() < plain.capacity() {
                return Ok::<_, Error>(());
            }
        }
    })?;
    Ok(if decoder.is_inside_frame() { FramesEnd::InsideFrame } else { FramesEnd::Whole })
}

impl Intake {
    /// `compression` is how content that arrives plain is stored.
    pub fn new(blobs: &Blobs, item: Item, compression: Encoding) -> Self {
        let mut hasher = None;
        let mut encoding = compression;
        if let Some(hash) = item.hash() {
            if item.size().is_none() && hash.function().is_native() {
                // git hashes the size first, so content of unknown size is kept plain and hashed at the end.
                encoding = Encoding::Plain;
            } else {
                hasher = Some(hash.function().hasher(item.size().unwrap_or(0)));
            }
        }
        Self {
            verifier: Verifier { item, hasher, length: 0, max_size: blobs.max_value_size() },
            plain: PlainSink { draft: blobs.draft(), encoding, unframed: Vec::new() },
            frames: blobs.draft(),
            repeated_bytes: 0,
        }
    }

    /// Adds the next pieces of the content, which are in `encoding`.
    pub fn write(&mut self, pieces: &[impl AsRef<[u8]>], encoding: Encoding) -> Result<(), Error> {
        if encoding == Encoding::Plain {
            return self.write_plain(pieces.iter().map(AsRef::as_ref).collect());
        }
        let added: u64 = pieces.iter().map(|piece| piece.as_ref().len() as u64).sum();
        let limit = self.verifier.limit();
        // This is far more than zstd ever adds to data that it cannot shrink.
        let max_overhead = limit / 8 + 64 * KIB;
        if self.frames.length() + added > limit + max_overhead {
            return Err(self.verifier.too_long());
        }
        Ok(self.frames.write(pieces)?)
    }

    fn write_plain(&mut self, mut pieces: Vec<&[u8]>) -> Result<(), Error> {
        for piece in &mut pieces {
            let known = self.repeated_bytes.min(piece.len() as u64);
            *piece = &piece[known as usize..];
            self.repeated_bytes -= known;
            self.verifier.add(piece)?;
        }
        self.plain.write(&pieces)
    }

    /// The plain bytes that an upload could go on from.
    pub fn committed(&self) -> Result<u64, Error> {
        let mut length = self.verifier.length - self.repeated_bytes;
        decode(&self.frames, self.verifier.limit(), |plain| {
            length += plain.len() as u64;
            if length > self.verifier.limit() { Err(self.verifier.too_long()) } else { Ok(()) }
        })?;
        Ok(length.max(self.verifier.length))
    }

    /// Prepares for a new stream that starts at `offset`, which must not lie beyond [`Self::committed`].
    pub fn resume_at(&mut self, offset: u64) -> Result<(), Error> {
        // The frame that was cut off cannot be kept as it is.
        self.unpack_frames()?;
        self.repeated_bytes = self.verifier.length.saturating_sub(offset);
        Ok(())
    }

    /// Takes in the frames so far as plain content.
    fn unpack_frames(&mut self) -> Result<FramesEnd, Error> {
        let empty = self.frames.sibling();
        let frames = std::mem::replace(&mut self.frames, empty);
        decode(&frames, self.verifier.limit(), |plain| self.write_plain(vec![plain]))
    }

    /// Moves all but a little out of memory. Returns the bytes held.
    pub fn park(&mut self) -> Result<u64, Error> {
        self.plain.end_frame()?;
        for draft in [&mut self.plain.draft, &mut self.frames] {
            if draft.length() > MAX_PARKED_IN_MEMORY {
                draft.spill()?;
            }
        }
        Ok(self.plain.draft.length() + self.frames.length())
    }

    fn has_frames(&self) -> bool {
        self.frames.length() > 0
    }

    /// Verifies the content and makes its record. Returns `None` for the empty blob, which needs no storing.
    pub fn finish(mut self) -> Result<Option<Put>, Error> {
        let hashes_last = self.verifier.item.hash().is_some() && self.verifier.hasher.is_none();
        let keeps_frames = self.has_frames() && self.verifier.length == 0 && !hashes_last;
        let end = if keeps_frames {
            decode(&self.frames, self.verifier.limit(), |plain| self.verifier.add(plain))?
        } else if self.has_frames() {
            self.unpack_frames()?
        } else {
            FramesEnd::Whole
        };
        if end == FramesEnd::InsideFrame {
            return Err(Error::Invalid(format!("the zstd data of {} ends inside a frame", self.verifier.item)));
        }
        if hashes_last {
            self.hash_plain_draft()?;
        }
        self.verifier.verify()?;
        if self.verifier.item.is_empty_blob() {
            return Ok(None);
        }
        let content = if keeps_frames {
            FinishedContent { draft: self.frames, encoding: Encoding::Zstd }
        } else {
            self.plain.finish()?
        };
        let put = content.draft.finish(self.verifier.item.key(), content.encoding, self.verifier.length)?;
        Ok(Some(put))
    }

    /// Hashes a blob that could not be hashed as it arrived, now that its size is known.
    fn hash_plain_draft(&mut self) -> Result<(), Error> {
        let Some(hash) = self.verifier.item.hash() else { return Ok(()) };
        let mut hasher = hash.function().hasher(self.verifier.length);
        self.plain.draft.replay(|piece| {
            hasher.update(piece);
            Ok::<_, Error>(())
        })?;
        self.verifier.hasher = Some(hasher);
        Ok(())
    }
}

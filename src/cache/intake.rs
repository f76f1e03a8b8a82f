//! Checks content on its way into the store. Everything here computes, and may wait for the disk.

use super::compression::{self, Decoder, FRAME_CONTENT};
use super::digest::Hasher;
use super::{Cache, Error, Item};
use crate::base::size::{KIB, Size};
use crate::storage::blobs::{Draft, Encoding, Put};

/// After an error it is good only for dropping.
pub struct Intake {
    check: Check,
    plain: PlainSink,
    /// zstd as it arrived. It is decoded only at the end, so that a slow client holds no decoder, and is stored as it
    /// is unless the upload was resumed.
    frames: Draft,
    /// Plain bytes that a resumed stream sends a second time.
    repeated: u64,
}

/// Follows the plain content.
struct Check {
    item: Item,
    hasher: Option<Hasher>,
    length: u64,
    largest: u64,
}

/// Takes plain content, and compresses it if the settings say so.
struct PlainSink {
    draft: Draft,
    encoding: Encoding,
    unframed: Vec<u8>,
}

impl Check {
    fn limit(&self) -> u64 {
        self.item.size().unwrap_or(self.largest)
    }

    fn too_long(&self) -> Error {
        match self.item.size() {
            Some(_) => Error::Invalid(format!("the content is longer than the size of {}", self.item)),
            None => Error::TooLarge(Size(self.largest)),
        }
    }

    fn add(&mut self, plain: &[u8]) -> Result<(), Error> {
        self.length += plain.len() as u64;
        if self.length > self.limit() {
            return Err(self.too_long());
        }
        self.hasher.iter_mut().for_each(|hasher| hasher.update(plain));
        Ok(())
    }

    fn verify(&mut self) -> Result<(), Error> {
        let (item, length) = (&self.item, self.length);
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
                let part;
                (part, piece) = piece.split_at(piece.len().min(FRAME_CONTENT - self.unframed.len()));
                self.unframed.extend_from_slice(part);
            }
        }
        Ok(())
    }

    fn end_frame(&mut self) -> Result<(), Error> {
        if !self.unframed.is_empty() {
            self.draft.write(&[compression::compress(&std::mem::take(&mut self.unframed))?])?;
        }
        Ok(())
    }

    fn finish(mut self) -> Result<(Draft, Encoding), Error> {
        if self.encoding == Encoding::Zstd && self.draft.length() == 0 {
            let frame = compression::compress(&self.unframed)?;
            let (shorter, encoding) = if frame.len() < self.unframed.len() {
                (frame, Encoding::Zstd)
            } else {
                (self.unframed, Encoding::Plain)
            };
            self.draft.write(&[shorter])?;
            return Ok((self.draft, encoding));
        }
        self.end_frame()?;
        Ok((self.draft, self.encoding))
    }
}

/// Gives `visit` all the plain content that `frames` yields. Returns whether the last frame is whole.
fn decode(frames: &Draft, expected: u64, mut visit: impl FnMut(&[u8]) -> Result<(), Error>) -> Result<bool, Error> {
    let (mut decoder, mut plain) = (Decoder::new(), Vec::with_capacity((expected + 1).min(128 * KIB) as usize));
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
    Ok(!decoder.is_inside_frame())
}

impl Intake {
    pub fn new(cache: &Cache, item: Item) -> Result<Self, Error> {
        let size = item.size().unwrap_or(0);
        cache.check_size(size)?;
        // git hashes the size first, so content of unknown size is kept plain and hashed at the end.
        let hashes_last = item.size().is_none() && item.hash().is_some_and(|hash| hash.function().is_native());
        let hasher = item.hash().filter(|_| !hashes_last).map(|hash| hash.function().hasher(size));
        let encoding = if hashes_last { Encoding::Plain } else { cache.compression };
        Ok(Self {
            check: Check { item, hasher, length: 0, largest: cache.largest_blob() },
            plain: PlainSink { draft: cache.blobs.draft(), encoding, unframed: Vec::new() },
            frames: cache.blobs.draft(),
            repeated: 0,
        })
    }

    pub fn write(&mut self, pieces: &[impl AsRef<[u8]>], encoding: Encoding) -> Result<(), Error> {
        if encoding == Encoding::Plain {
            return self.write_plain(pieces.iter().map(AsRef::as_ref).collect());
        }
        let (limit, added) = (self.check.limit(), pieces.iter().map(|piece| piece.as_ref().len() as u64).sum::<u64>());
        // Far more than zstd ever adds to data that it cannot shrink.
        if self.frames.length() + added > limit + limit / 8 + 64 * KIB {
            return Err(self.check.too_long());
        }
        Ok(self.frames.write(pieces)?)
    }

    fn write_plain(&mut self, mut pieces: Vec<&[u8]>) -> Result<(), Error> {
        for piece in &mut pieces {
            let known = self.repeated.min(piece.len() as u64);
            (*piece, self.repeated) = (&piece[known as usize..], self.repeated - known);
            self.check.add(piece)?;
        }
        self.plain.write(&pieces)
    }

    /// The plain bytes that an upload could go on from.
    pub fn committed(&self) -> Result<u64, Error> {
        let mut length = self.check.length - self.repeated;
        decode(&self.frames, self.check.limit(), |plain| {
            length += plain.len() as u64;
            if length > self.check.limit() { Err(self.check.too_long()) } else { Ok(()) }
        })?;
        Ok(length.max(self.check.length))
    }

    /// Prepares for a new stream that starts at `offset`, which must not lie beyond [`Self::committed`].
    pub fn resume_at(&mut self, offset: u64) -> Result<(), Error> {
        // The frame that was cut off cannot be kept as it is.
        self.unpack_frames()?;
        self.repeated = self.check.length.saturating_sub(offset);
        Ok(())
    }

    fn unpack_frames(&mut self) -> Result<bool, Error> {
        let empty = self.frames.sibling();
        let frames = std::mem::replace(&mut self.frames, empty);
        decode(&frames, self.check.limit(), |plain| self.write_plain(vec![plain]))
    }

    /// Moves all but a little out of memory. Returns the bytes held.
    pub fn park(&mut self) -> Result<u64, Error> {
        self.plain.end_frame()?;
        for draft in [&mut self.plain.draft, &mut self.frames] {
            if draft.length() > 32 * KIB {
                draft.spill()?;
            }
        }
        Ok(self.plain.draft.length() + self.frames.length())
    }

    pub fn has_frames(&self) -> bool {
        self.frames.length() > 0
    }

    /// `None` for the empty blob, which needs no storing.
    pub fn finish(mut self) -> Result<Option<Put>, Error> {
        let unhashed = self.check.item.hash().filter(|_| self.check.hasher.is_none()).copied();
        let keep_frames = self.has_frames() && self.check.length == 0 && unhashed.is_none();
        let is_whole = match (keep_frames, self.has_frames()) {
            (true, _) => decode(&self.frames, self.check.limit(), |plain| self.check.add(plain))?,
            (false, true) => self.unpack_frames()?,
            (false, false) => true,
        };
        if !is_whole {
            return Err(Error::Invalid(format!("the zstd data of {} ends inside a frame", self.check.item)));
        }
        if let Some(hash) = unhashed {
            let hasher = self.check.hasher.insert(hash.function().hasher(self.check.length));
            self.plain.draft.replay(|piece| Ok::<_, Error>(piece).map(|piece| hasher.update(piece)))?;
        }
        self.check.verify()?;
        if self.check.item.is_empty_blob() {
            return Ok(None);
        }
        let (draft, encoding) = if keep_frames { (self.frames, Encoding::Zstd) } else { self.plain.finish()? };
        Ok(Some(draft.finish(self.check.item.key(), encoding, self.check.length)?))
    }
}

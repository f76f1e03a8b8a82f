//! Recognises how a tar file is compressed, by its first bytes.

use lz4_flex::frame::FrameDecoder;
use std::io::{self, Read};

/// The limit on the memory of a decoder's dictionary. `xz -9` needs 65 MiB.
pub const MAX_DECODER_KIB: u32 = 1 << 20;

/// A reader of the tar file in `data`, which may also be plain.
pub fn decompress(data: &[u8]) -> io::Result<Box<dyn Read + '_>> {
    // A plain tar file may begin with a name that looks like any of the other formats.
    if data.get(257..262) == Some(b"ustar") {
        return Ok(Box::new(data));
    }
    Ok(match data {
        [0x1f, 0x8b, ..] => Box::new(flate2::read::MultiGzDecoder::new(data)),
        [b'B', b'Z', b'h', ..] => Box::new(bzip2::read::MultiBzDecoder::new(data)),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            let allows_multiple_streams = true;
            Box::new(lzma_rust2::XzReader::new_mem_limit(data, allows_multiple_streams, MAX_DECODER_KIB))
        }
        [b'L', b'Z', b'I', b'P', ..] => Box::new(lzma_rust2::LzipReader::new(data)),
        [0x5d, 0, 0, ..] => Box::new(lzma_rust2::LzmaReader::new_mem_limit(data, MAX_DECODER_KIB, None)?),
        // A zstd frame, or a skippable one.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(zstd::Decoder::with_buffer(data)?)
        }
        // An LZ4 frame, or a legacy one.
        [0x04, 0x22, 0x4d, 0x18, ..] | [0x02, 0x21, 0x4c, 0x18, ..] => {
            Box::new(Lz4Frames { decoder: FrameDecoder::new(data) })
        }
        _ => Box::new(data),
    })
}

/// Reads all LZ4 frames of a file. The decoder by itself reports an end after each frame.
struct Lz4Frames<'a> {
    decoder: FrameDecoder<&'a [u8]>,
}

impl Read for Lz4Frames<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let unread_before = self.decoder.get_ref().len();
            let length = self.decoder.read(buffer)?;
            let has_advanced = self.decoder.get_ref().len() != unread_before;
            if length > 0 || !has_advanced {
                return Ok(length);
            }
        }
    }
}

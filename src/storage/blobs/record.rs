//! The bytes of one record in a segment: a header, the key's name, a payload.

use super::entry::{Place, Shape, Stamp};
use super::key::{Key, Kind, MAX_KEY_LENGTH, Secret};
use bytes::{Buf, BufMut};

pub const HEADER_LENGTH: usize = 28;
/// The header's last byte. It spares most checksums when searching past damage.
const MARKER: u8 = 0xb7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Plain,
    /// One or more zstd frames.
    Zstd,
}

/// What the payload is. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    Inline = 0,
    /// The id and length of a file that holds the content.
    Large = 1,
    /// Nothing: earlier records of this key no longer count.
    Removal = 2,
}

#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub kind: Kind,
    pub form: Form,
    pub encoding: Encoding,
    /// Of the content once decompressed.
    pub size: u64,
    pub used: Stamp,
    pub name_length: u16,
    pub payload_length: u32,
    pub payload_checksum: u32,
}

impl Header {
    pub fn record_length(&self) -> usize {
        self.payload_start() + self.payload_length as usize
    }

    pub fn payload_start(&self) -> usize {
        HEADER_LENGTH + usize::from(self.name_length)
    }

    pub fn is_large(&self) -> bool {
        self.form == Form::Large
    }

    pub fn shape(&self) -> Shape {
        Shape::new(self.size, self.record_length() as u64, self.is_large().into(), self.kind)
    }

    /// Appends all that comes before the payload.
    pub fn encode(&self, name: &[u8], secret: &Secret, place: Place, out: &mut Vec<u8>) {
        let start = out.len();
        out.put_u32_le(0);
        out.put_u32_le(self.payload_checksum);
        out.put_u32_le(self.payload_length);
        out.put_u32_le(self.used.0);
        out.put_u64_le(self.size);
        out.put_u16_le(self.name_length);
        out.put_u8(self.kind as u8 | (self.form as u8) << 4 | u8::from(self.encoding == Encoding::Zstd) << 6);
        out.put_u8(MARKER);
        out.put_slice(name);
        let checksum = secret.checksum(place.number(), &out[start + 4..]);
        out[start..start + 4].copy_from_slice(&checksum.to_le_bytes());
    }

    /// Reads the header at the start of `bytes`, if it and the name are intact and were written at `place`.
    pub fn decode(bytes: &[u8], secret: &Secret, place: Place) -> Option<Self> {
        let mut fields = bytes.get(..HEADER_LENGTH).filter(|fields| fields[HEADER_LENGTH - 1] == MARKER)?;
        let (checksum, payload_checksum, payload_length) =
            (fields.get_u32_le(), fields.get_u32_le(), fields.get_u32_le());
        let (used, size) = (Stamp(fields.get_u32_le()), fields.get_u64_le());
        let (name_length, flags) = (fields.get_u16_le(), fields.get_u8());
        let header = Self {
            kind: Kind::from_bits(flags),
            form: *[Form::Inline, Form::Large, Form::Removal].get(usize::from(flags >> 4 & 3))?,
            encoding: if flags >> 6 & 1 == 1 { Encoding::Zstd } else { Encoding::Plain },
            size,
            used,
            name_length,
            payload_length,
            payload_checksum,
        };
        let plausible = usize::from(name_length) <= MAX_KEY_LENGTH
            && header.record_length() <= Shape::MAX_LENGTH
            && size <= Shape::MAX_SIZE;
        (plausible && checksum == secret.checksum(place.number(), bytes.get(4..header.payload_start())?))
            .then_some(header)
    }

    /// `record` is what this header was decoded from.
    pub fn key<'a>(&self, record: &'a [u8]) -> Key<'a> {
        Key { kind: self.kind, name: &record[HEADER_LENGTH..self.payload_start()] }
    }

    /// The payload in `record`, if it is whole and intact.
    pub fn payload<'a>(&self, record: &'a [u8]) -> Option<&'a [u8]> {
        let payload = record.get(self.payload_start()..self.record_length())?;
        (crc32fast::hash(payload) == self.payload_checksum).then_some(payload)
    }
}

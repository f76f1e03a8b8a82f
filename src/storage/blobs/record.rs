//! The bytes of one record in a segment: a header, the key's name, a payload.

use super::entry::{Form, LogPosition, Shape, Stamp};
use super::key::{Key, Kind, MAX_KEY_LENGTH, Secret};
use bytes::{Buf, BufMut};

pub const HEADER_LENGTH: usize = 28;
/// A header begins with the checksum of its other fields and the name.
const CHECKSUM_LENGTH: usize = 4;
/// The header's last byte. It spares most checksums when searching past damage.
const MARKER: u8 = 0xb7;
/// The byte of flags has the kind in its lowest two bits, the form in two bits from here, and then [`ZSTD_FLAG`].
const FORM_SHIFT: u8 = 4;
const ZSTD_FLAG: u8 = 1 << 6;

/// How content is stored or sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Plain,
    /// One or more zstd frames.
    Zstd,
}

/// The fields that a record begins with.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub kind: Kind,
    pub form: Form,
    pub encoding: Encoding,
    /// The size of the content once decompressed.
    pub size: u64,
    pub last_used: Stamp,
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

    /// Whether the content is in a file of its own.
    pub fn is_large(&self) -> bool {
        self.form == Form::Large
    }

    pub fn shape(&self) -> Shape {
        Shape::new(self.size, self.record_length(), self.form, self.kind)
    }

    fn flags(&self) -> u8 {
        let zstd = if self.encoding == Encoding::Zstd { ZSTD_FLAG } else { 0 };
        self.kind as u8 | (self.form as u8) << FORM_SHIFT | zstd
    }

    /// Appends to `out` all of the record that comes before the payload.
    pub fn encode(&self, name: &[u8], secret: &Secret, position: LogPosition, out: &mut Vec<u8>) {
        let start = out.len();
        // The checksum is filled in below.
        out.put_u32_le(0);
        out.put_u32_le(self.payload_checksum);
        out.put_u32_le(self.payload_length);
        out.put_u32_le(self.last_used.0);
        out.put_u64_le(self.size);
        out.put_u16_le(self.name_length);
        out.put_u8(self.flags());
        out.put_u8(MARKER);
        out.put_slice(name);
        let (checksum, checked) = out[start..].split_at_mut(CHECKSUM_LENGTH);
        checksum.copy_from_slice(&secret.checksum(position.number(), checked).to_le_bytes());
    }

    /// Reads the header at the start of `bytes`, if it and the name are intact and were written at `position`.
    pub fn decode(bytes: &[u8], secret: &Secret, position: LogPosition) -> Option<Self> {
        let mut fields = bytes.get(..HEADER_LENGTH)?;
        if fields[HEADER_LENGTH - 1] != MARKER {
            return None;
        }
        let checksum = fields.get_u32_le();
        let payload_checksum = fields.get_u32_le();
        let payload_length = fields.get_u32_le();
        let last_used = Stamp(fields.get_u32_le());
        let size = fields.get_u64_le();
        let name_length = fields.get_u16_le();
        let flags = fields.get_u8();

        let kind = Kind::from_bits(flags);
        let form = match (flags >> FORM_SHIFT) & 3 {
            0 => Form::Inline,
            1 => Form::Large,
            2 => Form::Removal,
            _ => return None,
        };
        let encoding = if flags & ZSTD_FLAG == 0 { Encoding::Plain } else { Encoding::Zstd };
        let header = Self { kind, form, encoding, size, last_used, name_length, payload_length, payload_checksum };
        if !header.is_plausible() {
            return None;
        }
        let checked = bytes.get(CHECKSUM_LENGTH..header.payload_start())?;
        (checksum == secret.checksum(position.number(), checked)).then_some(header)
    }

    fn is_plausible(&self) -> bool {
        usize::from(self.name_length) <= MAX_KEY_LENGTH
            && self.record_length() <= Shape::MAX_RECORD_LENGTH
            && self.size <= Shape::MAX_SIZE
    }

    /// The key in `record`, which is what this header was decoded from.
    pub fn key<'a>(&self, record: &'a [u8]) -> Key<'a> {
        Key { kind: self.kind, name: &record[HEADER_LENGTH..self.payload_start()] }
    }

    /// Whether the payload in `record` is whole and matches its checksum.
    pub fn has_intact_payload(&self, record: &[u8]) -> bool {
        let payload = record.get(self.payload_start()..self.record_length());
        payload.is_some_and(|payload| crc32fast::hash(payload) == self.payload_checksum)
    }
}

//! Tables whose values may be too long for a row. Such a value is split into pieces, each in a row of its own under
//! the value's key and the piece's number.
//!
//! Pieces are written and removed in ascending order, and sled keeps the order of writes. So a crash, or a reader that
//! meets a removal, can find a value without its first or last pieces. That value is absent. A gap is damage.

use super::database::Log;
use super::error::Error;
use super::key::KeyPart;
use super::spaces::{Space, StateSpace};
use super::stored::{Codec, DecodeError, Stored, decode, encode};
use super::table::{KeysOnly, RowKey, Table, check_size};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// The most bytes of a value that one piece holds.
const PIECE_LENGTH: usize = 3000;

/// How a table stores its pieces. Format 1 of the data folder has three ways.
#[derive(Clone, Copy, PartialEq)]
pub enum Layout {
    /// The number has two bytes. Each piece holds the count of pieces and a time. New tables take this layout.
    Counted,
    /// The number has two bytes. The last piece is the one that is not full, so it may be empty.
    EndsShort,
    /// The number has one byte, and a piece is its bytes alone. Nothing marks the last piece.
    Bare,
}

#[derive(Serialize, Deserialize)]
struct CountedPiece {
    time_ms: u64,
    count: u16,
    data: Bytes,
}

impl Stored for CountedPiece {
    const VERSION: u8 = 1;
}

#[derive(Serialize, Deserialize)]
struct PlainPiece(Bytes);

impl Stored for PlainPiece {
    const VERSION: u8 = 1;
}

/// A piece as it is read back, whatever its layout.
struct Piece {
    data: Bytes,
    is_last: bool,
}

impl Layout {
    fn max_pieces(self) -> usize {
        match self {
            Self::Counted | Self::EndsShort => u16::MAX.into(),
            Self::Bare => u8::MAX.into(),
        }
    }

    fn piece_count(self, length: usize) -> usize {
        match self {
            Self::Counted | Self::Bare => length.div_ceil(PIECE_LENGTH).max(1),
            Self::EndsShort => length / PIECE_LENGTH + 1,
        }
    }

    fn piece_key(self, key: &[u8], number: usize) -> Vec<u8> {
        match self {
            Self::Counted | Self::EndsShort => [key, &(number as u16).to_be_bytes()].concat(),
            Self::Bare => [key, &[number as u8]].concat(),
        }
    }

    fn encode_piece(self, data: Bytes, count: usize, time_ms: u64) -> Vec<u8> {
        match self {
            Self::Counted => encode(&CountedPiece { time_ms, count: count as u16, data }),
            Self::EndsShort => encode(&PlainPiece(data)),
            Self::Bare => data.into(),
        }
    }

    fn decode_piece(self, encoded: &[u8], number: usize) -> Result<Piece, DecodeError> {
        let data = match self {
            Self::Counted => {
                let CountedPiece { count, data, .. } = decode(encoded)?;
                return Ok(Piece { data, is_last: number + 1 >= count.into() });
            }
            Self::EndsShort => decode::<PlainPiece>(encoded)?.0,
            Self::Bare => Bytes::copy_from_slice(encoded),
        };
        Ok(Piece { is_last: data.len() < PIECE_LENGTH, data })
    }
}

/// A table of the state whose values may be long. No key may be the beginning of another.
pub struct LongTable<K, V> {
    table: Table<K, V>,
    layout: Layout,
}

impl<K: KeyPart, V> LongTable<K, V> {
    pub const fn state(space: StateSpace, layout: Layout) -> Self {
        Self { table: Table::state(space), layout }
    }

    /// Names the value with this key.
    pub fn key(self, key: K) -> LongKey<V> {
        LongKey { start: self.table.key(key), layout: self.layout }
    }

    /// The table's keys. A scan meets each of them once for each of its pieces.
    pub fn keys(self) -> Table<K, KeysOnly> {
        self.table.keys()
    }
}

/// The key of one long value, of type `V`.
pub struct LongKey<V> {
    /// What the keys of its pieces begin with.
    pub(super) start: RowKey<V>,
    layout: Layout,
}

/// A row as sled takes it.
pub(super) struct EncodedRow {
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl<V: Codec> LongKey<V> {
    /// The rows that hold `value`, in the order in which they must be written.
    pub(super) fn split(&self, value: &V, time_ms: u64) -> Result<Vec<EncodedRow>, Error> {
        let mut rest = Bytes::from(value.to_stored_bytes());
        let count = self.layout.piece_count(rest.len());
        if count > self.layout.max_pieces() {
            return Err(Error::TooLarge(format!(
                "a value of the table {} with {} bytes; the limit is {} pieces of {PIECE_LENGTH}",
                self.start.space.name(),
                rest.len(),
                self.layout.max_pieces()
            )));
        }
        let mut rows = Vec::with_capacity(count);
        for number in 0..count {
            let data = rest.split_to(rest.len().min(PIECE_LENGTH));
            let key = self.layout.piece_key(&self.start.bytes, number);
            let value = self.layout.encode_piece(data, count, time_ms);
            check_size(self.start.space, &key, &value)?;
            rows.push(EncodedRow { key, value });
        }
        Ok(rows)
    }
}

impl Log {
    /// Joins a long value. `None` if there is none, or only what a crash or a removal has left of one. A value that
    /// cannot be decoded is reported, and gives [`Error::Damaged`].
    pub fn get_long<V: Codec>(&self, key: &LongKey<V>) -> Result<Option<V>, Error> {
        let LongKey { start, layout } = key;
        let tree = self.tree(start.space.tree());
        let report = |error: DecodeError| self.damage.report_row(start.space, &start.bytes, error);
        let mut joined = Vec::new();
        let mut number = 0;
        while number < layout.max_pieces()
            && let Some(encoded) = tree.get(layout.piece_key(&start.bytes, number))?
        {
            let piece = layout.decode_piece(&encoded, number).map_err(report)?;
            joined.extend_from_slice(&piece.data);
            if piece.is_last {
                return self.decode_row(start, &joined).map(Some);
            }
            number += 1;
        }
        if number == 0 {
            return Ok(None);
        }
        if self.has_gap(key, number)? {
            return Err(report(DecodeError::Malformed(format!("its piece {number} is missing"))));
        }
        if *layout != Layout::Bare {
            return Ok(None);
        }
        // A full piece may be the last. Only decoding tells that from a value that a crash has cut short.
        match V::from_stored_bytes(&joined) {
            Ok(value) => Ok(Some(value)),
            Err(DecodeError::Truncated) => Ok(None),
            Err(error) => Err(report(error)),
        }
    }

    /// Whether the piece `missing` is absent from between the first piece and a later one.
    fn has_gap<V>(&self, key: &LongKey<V>, missing: usize) -> Result<bool, Error> {
        let LongKey { start, layout } = key;
        let tree = self.tree(start.space.tree());
        let missing = layout.piece_key(&start.bytes, missing);
        let Some(next) = tree.range(&missing[..]..).keys().next().transpose()? else { return Ok(false) };
        let has_later = next.starts_with(&start.bytes) && next != missing;
        // The first piece is looked at last, since a removal that is under way takes it first.
        Ok(has_later && tree.contains_key(layout.piece_key(&start.bytes, 0))?)
    }

    /// The time with which a value of [`Layout::Counted`] was written, if any piece of it is left.
    pub fn time_of_long<V>(&self, key: &LongKey<V>) -> Result<Option<u64>, Error> {
        let RowKey { space, bytes, .. } = &key.start;
        let Some(encoded) = self.tree(space.tree()).scan_prefix(bytes).values().next().transpose()? else {
            return Ok(None);
        };
        let piece: CountedPiece = decode(&encoded).map_err(|error| self.damage.report_row(*space, bytes, error))?;
        Ok(Some(piece.time_ms))
    }

    /// The keys of the pieces that begin with `start`, in ascending order.
    pub(super) fn piece_keys(&self, space: Space, start: &[u8]) -> Result<Vec<sled::IVec>, Error> {
        Ok(self.tree(space.tree()).scan_prefix(start).keys().collect::<Result<_, _>>()?)
    }
}

//! Work on encoded messages that leaves fields that we do not know as they are.

use super::{REQUEST_METADATA, type_name};
use crate::base::uri::without_password;
use bytes::{Buf, BufMut, Bytes};
use prost::encoding::{self, DecodeContext, WireType};
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};

/// From an ActionResult down to each of its auxiliary messages.
const AUXILIARY_METADATA: [u32; 2] = [9, 11];
const ANY_TYPE: u32 = 1;
const ANY_VALUE: u32 = 2;
const CORRELATED_INVOCATIONS_ID: u32 = 4;

/// For calls whose messages pass as the bytes that they are.
pub struct AsReceived;

impl Codec for AsReceived {
    type Encode = Bytes;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for AsReceived {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, message: Bytes, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put_slice(&message);
        Ok(())
    }
}

impl Decoder for AsReceived {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(buffer.copy_to_bytes(buffer.remaining())))
    }
}

struct Field<'a> {
    tag: u32,
    /// With its key.
    whole: &'a [u8],
    /// Set if it is a string or a message.
    content: Option<&'a [u8]>,
}

/// Ends at the first field that is malformed.
fn fields(mut rest: &[u8]) -> impl Iterator<Item = Field<'_>> {
    std::iter::from_fn(move || {
        let start = rest;
        let (tag, wire_type) = encoding::decode_key(&mut rest).ok()?;
        let mut content = rest;
        encoding::skip_field(wire_type, tag, &mut rest, DecodeContext::default()).ok()?;
        let length =
            (wire_type == WireType::LengthDelimited).then(|| encoding::decode_varint(&mut content).ok()).flatten();
        Some(Field {
            tag,
            whole: &start[..start.len() - rest.len()],
            content: length.map(|length| &content[..length as usize]),
        })
    })
}

/// Counts the strings and messages of under 64 bytes, and those in them, down to `depth` levels.
pub fn count_short_fields(message: &[u8], depth: usize) -> usize {
    let contents = fields(message).filter_map(|field| field.content).take_while(|_| depth > 0);
    contents.map(|content| usize::from(content.len() < 64) + count_short_fields(content, depth - 1)).sum()
}

/// The message at `path`. If it was sent in several parts, they are joined, which is how protobuf merges them.
pub fn nested(message: &[u8], path: &[u32]) -> Vec<u8> {
    let Some((&tag, below)) = path.split_first() else { return message.into() };
    fields(message)
        .filter(|field| field.tag == tag)
        .filter_map(|field| field.content)
        .flat_map(|it| nested(it, below))
        .collect()
}

/// Applies `change` to each field at `path`. `None`, from either, means that nothing changed.
fn rewrite(message: &[u8], path: &[u32], change: &dyn Fn(&[u8]) -> Option<Vec<u8>>) -> Option<Vec<u8>> {
    let Some((&tag, below)) = path.split_first() else { return change(message) };
    let (mut rewritten, mut offset) = (None::<Vec<u8>>, 0);
    for field in fields(message) {
        match field.content.filter(|_| field.tag == tag).and_then(|content| rewrite(content, below, change)) {
            Some(content) => {
                encoding::bytes::encode(tag, &content, rewritten.get_or_insert_with(|| message[..offset].into()))
            }
            None => rewritten.iter_mut().for_each(|rewritten| rewritten.extend(field.whole)),
        }
        offset += field.whole.len();
    }
    rewritten
}

/// Takes the password out of each RequestMetadata in the ActionResult at `path`.
pub fn without_passwords(message: Bytes, path: &[u32]) -> Bytes {
    let clean_id = |id: &[u8]| {
        let id = String::from_utf8_lossy(id);
        Some(without_password(&id)).filter(|clean| *clean != id).map(|clean| clean.as_bytes().into())
    };
    let clean_metadata = |metadata: &[u8]| {
        // What cannot be read cannot be known to be free of one.
        let readable = fields(metadata).map(|field| field.whole.len()).sum();
        rewrite(metadata, &[CORRELATED_INVOCATIONS_ID], &clean_id)
            .or_else(|| (readable < metadata.len()).then(|| metadata[..readable].into()))
    };
    let clean_any = |any: &[u8]| {
        let type_url = fields(any).filter(|field| field.tag == ANY_TYPE).last()?.content?;
        (type_name(str::from_utf8(type_url).ok()?) == REQUEST_METADATA)
            .then(|| rewrite(any, &[ANY_VALUE], &clean_metadata))?
    };
    rewrite(&message, &[path, &AUXILIARY_METADATA].concat(), &clean_any).map_or(message, Bytes::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn field(tag: u32, content: &[u8]) -> Vec<u8> {
        let mut encoded = Vec::new();
        encoding::bytes::encode(tag, &content.to_vec(), &mut encoded);
        encoded
    }

    /// An ActionResult with a field that nobody knows at each level.
    fn result_with(metadata: &[u8]) -> Vec<u8> {
        let any = [field(1, format!("any.example/{REQUEST_METADATA}").as_bytes()), field(2, metadata)].concat();
        [field(99, b"a"), field(9, &[field(11, &any), field(98, b"b")].concat()), field(97, b"c")].concat()
    }

    #[test]
    fn a_flood_of_empty_messages_is_refused_at_any_depth() {
        use crate::proto::{self, completedactionlogger::CompletedAction};
        let action = |outputs: usize| field(1, &field(3, &field(1, &field(2, b"").repeat(outputs))));
        assert!(proto::decode_nested::<CompletedAction>(action(1000).into()).is_ok());
        assert!(matches!(
            proto::decode_nested::<CompletedAction>(action(600_000).into()),
            Err(proto::Malformed::TooManyFields)
        ));
    }

    #[test]
    fn a_password_goes_and_unknown_fields_stay() {
        let result = |id: &str| result_with(&[field(3, b"tool"), field(4, id.as_bytes()), field(96, b"d")].concat());
        assert_eq!(without_passwords(result("ci://ada:secret@box").into(), &[]), result("ci://ada@box"));
    }

    #[test]
    fn metadata_that_cannot_be_read_is_cut_off() {
        let metadata = [field(3, b"tool"), vec![0x07], field(4, b"ci://ada:secret@box")].concat();
        assert_eq!(without_passwords(result_with(&metadata).into(), &[]), result_with(&field(3, b"tool")));
    }
}

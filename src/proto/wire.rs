//! Work on encoded messages that leaves fields that we do not know as they are.

use super::{REQUEST_METADATA, type_name};
use crate::base::uri::without_password;
use bytes::{Buf, BufMut, Bytes};
use prost::encoding::{self, DecodeContext, WireType};
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};

/// The field numbers that lead from an ActionResult down to each of its auxiliary messages.
const AUXILIARY_METADATA: [u32; 2] = [9, 11];
/// The number of the field `type_url` of an Any.
const ANY_TYPE_URL: u32 = 1;
/// The number of the field `value` of an Any.
const ANY_VALUE: u32 = 2;
/// The number of the field `correlated_invocations_id` of a RequestMetadata.
const CORRELATED_INVOCATIONS_ID: u32 = 4;
/// A string or message is short if it has fewer bytes than this.
const SHORT_FIELD_SIZE: usize = 64;

/// A codec for tonic's clients with which messages pass as the bytes that they are.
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

/// One field of an encoded message.
struct EncodedField<'a> {
    tag: u32,
    /// All bytes of the field, with its key.
    whole: &'a [u8],
    /// The field's value without its length, if it is a string or a message.
    content: Option<&'a [u8]>,
}

/// Takes one field from the start of `rest`. Returns `None` at the end, or if the field is malformed.
fn take_field<'a>(rest: &mut &'a [u8]) -> Option<EncodedField<'a>> {
    let start = *rest;
    let (tag, wire_type) = encoding::decode_key(rest).ok()?;
    let mut value = *rest;
    encoding::skip_field(wire_type, tag, rest, DecodeContext::default()).ok()?;
    let whole = &start[..start.len() - rest.len()];
    if wire_type != WireType::LengthDelimited {
        return Some(EncodedField { tag, whole, content: None });
    }
    // `skip_field` has checked this length.
    let length = encoding::decode_varint(&mut value).ok()?;
    Some(EncodedField { tag, whole, content: Some(&value[..length as usize]) })
}

/// The fields of a message, up to the first that is malformed.
fn fields(mut message: &[u8]) -> impl Iterator<Item = EncodedField<'_>> {
    std::iter::from_fn(move || take_field(&mut message))
}

/// Counts the short strings and messages in a message, and those in them, down to `depth` levels.
pub fn count_short_fields(message: &[u8], depth: usize) -> usize {
    if depth == 0 {
        return 0;
    }
    let mut count = 0;
    for content in fields(message).filter_map(|field| field.content) {
        if content.len() < SHORT_FIELD_SIZE {
            count += 1;
        }
        count += count_short_fields(content, depth - 1);
    }
    count
}

/// The message that the field numbers in `path` lead to. If it was sent in several parts, they are joined, which is
/// how protobuf merges them.
pub fn nested(message: &[u8], path: &[u32]) -> Vec<u8> {
    let Some((&tag, path_below)) = path.split_first() else { return message.into() };
    let mut joined = Vec::new();
    for field in fields(message) {
        if field.tag == tag
            && let Some(content) = field.content
        {
            joined.extend(nested(content, path_below));
        }
    }
    joined
}

/// Applies `change` to each field that `path` leads to. Both `change` and this function return `None` if they have
/// changed nothing, so that nothing is copied then.
fn rewrite(message: &[u8], path: &[u32], change: fn(&[u8]) -> Option<Vec<u8>>) -> Option<Vec<u8>> {
    let Some((&tag, path_below)) = path.split_first() else { return change(message) };
    let mut rewritten: Option<Vec<u8>> = None;
    let mut offset = 0;
    for field in fields(message) {
        let new_content = match field.content {
            Some(content) if field.tag == tag => rewrite(content, path_below, change),
            _ => None,
        };
        if let Some(new_content) = new_content {
            // The first change copies the fields before it.
            let rewritten = rewritten.get_or_insert_with(|| message[..offset].into());
            encoding::bytes::encode(tag, &new_content, rewritten);
        } else if let Some(rewritten) = &mut rewritten {
            rewritten.extend(field.whole);
        }
        offset += field.whole.len();
    }
    rewritten
}

/// Takes the password out of each RequestMetadata in the ActionResult that `path` leads to.
pub fn without_passwords(message: Bytes, path: &[u32]) -> Bytes {
    let path_to_auxiliary = [path, &AUXILIARY_METADATA].concat();
    match rewrite(&message, &path_to_auxiliary, any_without_password) {
        Some(rewritten) => rewritten.into(),
        None => message,
    }
}

/// An Any without the password in its RequestMetadata, or `None` if it needs no change.
fn any_without_password(any: &[u8]) -> Option<Vec<u8>> {
    // If a field is sent more than once, the last counts.
    let type_field = fields(any).filter(|field| field.tag == ANY_TYPE_URL).last()?;
    let type_url = str::from_utf8(type_field.content?).ok()?;
    if type_name(type_url) != REQUEST_METADATA {
        return None;
    }
    rewrite(any, &[ANY_VALUE], metadata_without_password)
}

/// A RequestMetadata without its password, or `None` if it needs no change.
fn metadata_without_password(metadata: &[u8]) -> Option<Vec<u8>> {
    if let Some(rewritten) = rewrite(metadata, &[CORRELATED_INVOCATIONS_ID], id_without_password) {
        return Some(rewritten);
    }
    // A malformed end is cut off, since it cannot be known to be free of a password.
    let readable_length = fields(metadata).map(|field| field.whole.len()).sum();
    if readable_length < metadata.len() { Some(metadata[..readable_length].into()) } else { None }
}

/// An id in the form of a URI without its password, or `None` if it has none.
fn id_without_password(id: &[u8]) -> Option<Vec<u8>> {
    let id = String::from_utf8_lossy(id);
    let cleaned = without_password(&id);
    if cleaned == id { None } else { Some(cleaned.as_bytes().into()) }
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

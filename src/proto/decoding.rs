//! Decodes messages from clients, with a limit on the memory that they take once decoded.

use super::wire;
use bytes::Bytes;
use prost::Message;

/// Two bytes on the wire can become hundreds in memory, so short fields are counted. The largest message holds fewer
/// real digests or outputs than this.
const MAX_SHORT_FIELDS: usize = 500_000;
/// How deep the deepest list lies: from a completed action down to a property of an output.
const MAX_LIST_DEPTH: usize = 6;
/// The depth at which prost gives up.
const MAX_RECURSION_DEPTH: usize = 100;

#[derive(Debug, thiserror::Error)]
pub enum Malformed {
    #[error("{0}")]
    Wire(#[from] prost::DecodeError),
    #[error("it has more than {MAX_SHORT_FIELDS} fields")]
    TooManyFields,
}

/// Decodes a client's message whose lists are all at its top. Its `bytes` fields share `data`.
pub fn decode<M: Message + Default>(data: Bytes) -> Result<M, Malformed> {
    decode_within(data, 1)
}

/// Decodes a client's message that has lists within lists, and no content that might pass for them.
pub fn decode_nested<M: Message + Default>(data: Bytes) -> Result<M, Malformed> {
    decode_within(data, MAX_LIST_DEPTH)
}

/// Decodes a client's message of a type that can hold itself.
pub fn decode_recursive<M: Message + Default>(data: Bytes) -> Result<M, Malformed> {
    decode_within(data, MAX_RECURSION_DEPTH)
}

/// Decodes a message, unless it has too many short fields in its top `depth` levels.
fn decode_within<M: Message + Default>(data: Bytes, depth: usize) -> Result<M, Malformed> {
    // A field takes at least two bytes, so most messages need not be counted.
    let may_have_too_many = data.len() > 2 * MAX_SHORT_FIELDS;
    if may_have_too_many && wire::count_short_fields(&data, depth) > MAX_SHORT_FIELDS {
        return Err(Malformed::TooManyFields);
    }
    Ok(M::decode(data)?)
}

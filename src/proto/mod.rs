//! The messages and clients generated from proto/.

use bytes::Bytes;
use prost::Message;
use prost::encoding::{DecodeContext, decode_key, skip_field};

#[allow(dead_code, clippy::all, reason = "generated")]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/all.rs"));
}

pub use generated::build::bazel::remote::execution::v2 as reapi;
pub use generated::build::bazel::semver;
pub use generated::buildyard::v1 as buildyard;
pub use generated::google::{bytestream, rpc};

pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// More than the largest message holds of real digests. Two bytes on the wire can become hundreds in memory.
const MAX_FIELDS: usize = 500_000;

#[derive(Debug, thiserror::Error)]
pub enum Malformed {
    #[error("{0}")]
    Wire(#[from] prost::DecodeError),
    #[error("it has more than {MAX_FIELDS} fields")]
    TooManyFields,
}

/// Decodes a message that came from a client. Its `bytes` fields share `data`.
pub fn decode<M: Message + Default>(data: Bytes) -> Result<M, Malformed> {
    if data.len() > 2 * MAX_FIELDS {
        let (mut rest, mut fields) = (&data[..], 0);
        while !rest.is_empty() {
            let (tag, wire_type) = decode_key(&mut rest)?;
            skip_field(wire_type, tag, &mut rest, DecodeContext::default())?;
            fields += 1;
        }
        if fields > MAX_FIELDS {
            return Err(Malformed::TooManyFields);
        }
    }
    Ok(M::decode(data)?)
}

/// Views of generated messages in which a nested message stays as the bytes that were received. That keeps fields
/// that we do not know, and the digests of directories, and saves decoding.
pub mod raw {
    use super::reapi::Digest;
    use bytes::Bytes;

    #[derive(prost::Message)]
    pub struct UpdateActionResultRequest {
        #[prost(string, tag = 1)]
        pub instance_name: String,
        #[prost(message, optional, tag = 2)]
        pub action_digest: Option<Digest>,
        #[prost(bytes = "bytes", optional, tag = 3)]
        pub action_result: Option<Bytes>,
        #[prost(int32, tag = 5)]
        pub digest_function: i32,
    }

    #[derive(prost::Message)]
    pub struct GetTreeResponse {
        #[prost(bytes = "bytes", repeated, tag = 1)]
        pub directories: Vec<Bytes>,
        #[prost(string, tag = 2)]
        pub next_page_token: String,
    }

    #[derive(prost::Message)]
    pub struct Tree {
        #[prost(bytes = "bytes", tag = 1)]
        pub root: Bytes,
        #[prost(bytes = "bytes", repeated, tag = 2)]
        pub children: Vec<Bytes>,
    }
}

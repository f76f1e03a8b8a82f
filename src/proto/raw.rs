//! Views of generated messages in which a nested message stays as the bytes that were received. That keeps fields
//! that we do not know, and the digests of directories, and saves decoding.

use super::reapi::Digest;
use bytes::Bytes;

/// An UpdateActionResultRequest whose result is encoded.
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

/// A GetTreeResponse whose directories are encoded.
#[derive(prost::Message)]
pub struct GetTreeResponse {
    #[prost(bytes = "bytes", repeated, tag = 1)]
    pub directories: Vec<Bytes>,
    #[prost(string, tag = 2)]
    pub next_page_token: String,
}

/// A RequestMetadata with its text as bytes, so that one field that is not UTF-8 does not spoil the rest.
#[derive(Clone, prost::Message)]
pub struct RequestMetadata {
    #[prost(message, optional, tag = 1)]
    pub tool_details: Option<ToolDetails>,
    #[prost(bytes = "bytes", tag = 2)]
    pub action_id: Bytes,
    #[prost(bytes = "bytes", tag = 3)]
    pub tool_invocation_id: Bytes,
    #[prost(bytes = "bytes", tag = 4)]
    pub correlated_invocations_id: Bytes,
    #[prost(bytes = "bytes", tag = 5)]
    pub action_mnemonic: Bytes,
    #[prost(bytes = "bytes", tag = 6)]
    pub target_id: Bytes,
    #[prost(bytes = "bytes", tag = 7)]
    pub configuration_id: Bytes,
}

/// A ToolDetails with its text as bytes.
#[derive(Clone, prost::Message)]
pub struct ToolDetails {
    #[prost(bytes = "bytes", tag = 1)]
    pub tool_name: Bytes,
    #[prost(bytes = "bytes", tag = 2)]
    pub tool_version: Bytes,
}

/// A Tree whose directories are encoded.
#[derive(prost::Message)]
pub struct Tree {
    #[prost(bytes = "bytes", tag = 1)]
    pub root: Bytes,
    #[prost(bytes = "bytes", repeated, tag = 2)]
    pub children: Vec<Bytes>,
}

//! The messages and clients generated from proto/.

mod builds;
mod databuild_json;
mod equivalence;
pub mod methods;
pub mod raw;
pub mod wire;

use bytes::Bytes;
use prost::Message;

#[allow(dead_code, clippy::all, reason = "generated")]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/all.rs"));
}

pub use equivalence::{PreEncoded, SameOnWire};
pub use generated::build::bazel::remote::asset::v1 as asset;
pub use generated::build::bazel::remote::execution::v2 as reapi;
pub use generated::build::bazel::semver;
pub use generated::buildbarn::{cas as buildbarn_cas, completedactionlogger, resourceusage};
pub use generated::buildyard::v1 as buildyard;
pub use generated::databuild::v1 as databuild;
pub use generated::google::devtools::remoteworkers::v1test2 as bots;
pub use generated::google::{bytestream, longrunning, rpc};
pub use generated::justbuild::just_serve;
pub use generated::tools::protos as execution_log;
pub use generated::{build_event_stream as bep, google::devtools::build::v1 as bes};

pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

pub const REQUEST_METADATA: &str = "build.bazel.remote.execution.v2.RequestMetadata";
pub const REQUEST_METADATA_HEADER: &str = "build.bazel.remote.execution.v2.requestmetadata-bin";
pub const POSIX_USAGE: &str = "buildbarn.resourceusage.POSIXResourceUsage";
pub const MONETARY_USAGE: &str = "buildbarn.resourceusage.MonetaryResourceUsage";

pub const ACTION: &str = "build.bazel.remote.execution.v2.Action";
pub const ACTION_RESULT: &str = "build.bazel.remote.execution.v2.ActionResult";
pub const EXECUTE_RESPONSE: &str = "build.bazel.remote.execution.v2.ExecuteResponse";
pub const OPERATION_METADATA: &str = "build.bazel.remote.execution.v2.ExecuteOperationMetadata";

pub fn any(type_name: &str, value: Vec<u8>) -> prost_types::Any {
    prost_types::Any { type_url: format!("type.googleapis.com/{type_name}"), value }
}

pub fn timestamp(since_epoch: std::time::Duration) -> Option<prost_types::Timestamp> {
    Some((std::time::UNIX_EPOCH + since_epoch).into())
}

pub fn status(code: tonic::Code, message: impl Into<String>) -> rpc::Status {
    rpc::Status { code: code as i32, message: message.into(), details: Vec::new() }
}

/// The message that an Any holds. What comes before it in the URL means nothing.
pub fn type_name(type_url: &str) -> &str {
    type_url.rsplit('/').next().unwrap_or_default()
}

pub fn code_name(grpc_code: i32) -> &'static str {
    const NAMES: [&str; 17] = [
        "OK",
        "CANCELLED",
        "UNKNOWN",
        "INVALID_ARGUMENT",
        "DEADLINE_EXCEEDED",
        "NOT_FOUND",
        "ALREADY_EXISTS",
        "PERMISSION_DENIED",
        "RESOURCE_EXHAUSTED",
        "FAILED_PRECONDITION",
        "ABORTED",
        "OUT_OF_RANGE",
        "UNIMPLEMENTED",
        "INTERNAL",
        "UNAVAILABLE",
        "DATA_LOSS",
        "UNAUTHENTICATED",
    ];
    NAMES[tonic::Code::from(grpc_code) as usize]
}

/// Two bytes on the wire can become hundreds in memory, so short fields are counted. The largest message holds fewer
/// real digests or outputs than this.
const MAX_SHORT_FIELDS: usize = 500_000;
/// From a completed action down to a property of an output.
const DEEPEST_LIST: usize = 6;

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
    decode_within(data, DEEPEST_LIST)
}

/// Decodes a client's message of a type that can hold itself.
pub fn decode_recursive<M: Message + Default>(data: Bytes) -> Result<M, Malformed> {
    // prost goes no deeper.
    decode_within(data, 100)
}

fn decode_within<M: Message + Default>(data: Bytes, depth: usize) -> Result<M, Malformed> {
    if data.len() > 2 * MAX_SHORT_FIELDS && wire::count_short_fields(&data, depth) > MAX_SHORT_FIELDS {
        return Err(Malformed::TooManyFields);
    }
    Ok(M::decode(data)?)
}

//! The messages and clients that build.rs generates from proto/, and what belongs to them.
//!
//! - `methods.rs` describes each RPC, and `equivalence.rs` lists what may stand for its messages.
//! - `decoding.rs` decodes what clients send, within limits.
//! - `raw.rs` and `wire.rs` work on messages that stay partly or wholly encoded.
//! - `builds.rs` and `databuild_json.rs` give some messages their JSON.

mod builds;
mod databuild_json;
mod decoding;
mod equivalence;
pub mod methods;
pub mod raw;
pub mod wire;

#[allow(dead_code, clippy::all, reason = "generated")]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/all.rs"));
}

pub use builds::TimeUnit;
pub use decoding::{Malformed, decode, decode_nested, decode_recursive};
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

/// All our .proto files, as an encoded FileDescriptorSet.
pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

pub const REQUEST_METADATA: &str = "build.bazel.remote.execution.v2.RequestMetadata";
pub const REQUEST_METADATA_HEADER: &str = "build.bazel.remote.execution.v2.requestmetadata-bin";
pub const POSIX_USAGE: &str = "buildbarn.resourceusage.POSIXResourceUsage";
pub const MONETARY_USAGE: &str = "buildbarn.resourceusage.MonetaryResourceUsage";

pub const ACTION: &str = "build.bazel.remote.execution.v2.Action";
pub const ACTION_RESULT: &str = "build.bazel.remote.execution.v2.ActionResult";
pub const EXECUTE_RESPONSE: &str = "build.bazel.remote.execution.v2.ExecuteResponse";
pub const OPERATION_METADATA: &str = "build.bazel.remote.execution.v2.ExecuteOperationMetadata";

/// An Any that holds `value`, which is an encoded message with the full name `type_name`.
pub fn any(type_name: &str, value: Vec<u8>) -> prost_types::Any {
    prost_types::Any { type_url: format!("type.googleapis.com/{type_name}"), value }
}

pub fn timestamp(since_epoch: std::time::Duration) -> Option<prost_types::Timestamp> {
    Some((std::time::UNIX_EPOCH + since_epoch).into())
}

pub fn status(code: tonic::Code, message: impl Into<String>) -> rpc::Status {
    rpc::Status { code: code as i32, message: message.into(), details: Vec::new() }
}

/// The full name of the message that an Any holds. What comes before it in the URL means nothing.
pub fn type_name(type_url: &str) -> &str {
    type_url.rsplit('/').next().unwrap_or_default()
}

/// The name of a gRPC status code. A number that is no code is UNKNOWN.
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

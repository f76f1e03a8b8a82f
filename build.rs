//! Generates code from proto/, without `protoc`. It writes three files, which src/proto includes:
//!
//! - `all.rs`: the message types and the clients
//! - `methods.rs`: a type for each RPC, against which the compiler checks its handler
//! - `descriptors.bin`: the .proto files in the form that gRPC reflection serves

use prost::Message;
use prost_types::{FileDescriptorSet, MethodDescriptorProto};
use std::error::Error;
use std::fmt::{self, Write};
use std::path::{Path, PathBuf};
use std::{env, fs, io};
use tonic_prost_build::Builder;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let out_dir = PathBuf::from(env::var("OUT_DIR")?);
    let descriptors = protox::compile(proto_files(Path::new("proto"))?, ["proto"])?;
    fs::write(out_dir.join("descriptors.bin"), descriptors.encode_to_vec())?;
    fs::write(out_dir.join("methods.rs"), method_types(&descriptors)?)?;

    let builder = tonic_prost_build::configure()
        .build_server(false)
        .build_transport(false)
        .bytes(".")
        .btree_map(".")
        .include_file("all.rs");
    let builder = with_buildyard_json(builder);
    let builder = with_databuild_json(builder);
    builder.compile_fds(descriptors)?;
    Ok(())
}

/// All .proto files below a directory, in a fixed order.
fn proto_files(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        if path.is_dir() {
            files.extend(proto_files(&path)?);
        } else if path.extension().is_some_and(|extension| extension == "proto") {
            files.push(path);
        }
    }
    files.sort();
    Ok(files)
}

/// Makes our own messages printable as JSON, and the requests of the queue's JSON API readable from it.
fn with_buildyard_json(mut builder: Builder) -> Builder {
    const QUEUE_REQUESTS: [&str; 14] = [
        "PutRequest",
        "BuildRequest",
        "SearchRequest",
        "CancelRequest",
        "PeekRequest",
        "LeaseRequest",
        "StartRequest",
        "HeartbeatRequest",
        "CompleteRequest",
        "RetryRequest",
        "ResetRequest",
        "PauseRequest",
        "BucketRequest",
        "DeleteManyBuildsRequest",
    ];
    for name in QUEUE_REQUESTS {
        let attribute = "#[derive(serde::Deserialize)] #[serde(default)]";
        builder = builder.type_attribute(format!(".buildyard.v1.{name}"), attribute);
    }
    builder
        .type_attribute(".buildyard", "#[derive(serde::Serialize)]")
        .field_attribute(".buildyard.v1.CostRow.day", "#[serde(skip_serializing_if = \"Option::is_none\")]")
}

/// Derives the JSON of DataBuild's messages, as far as serde can. src/proto/databuild_json.rs has the rest.
fn with_databuild_json(builder: Builder) -> Builder {
    let mut builder = builder
        .message_attribute(".databuild", "#[derive(serde::Serialize)]")
        .type_attribute(
            ".databuild.v1.BuildEvent.event_type",
            "#[derive(serde::Serialize)] #[serde(rename_all = \"snake_case\")]",
        )
        .field_attribute("BuildEvent.event_type", "#[serde(flatten)]");
    for name in
        ["BuildRequestEvent", "PartitionEvent", "JobEvent", "DelegationEvent", "JobConfig", "Task", "PartitionManifest"]
    {
        let attribute = "#[derive(serde::Deserialize)] #[serde(default, deny_unknown_fields)]";
        builder = builder.type_attribute(format!(".databuild.v1.{name}"), attribute);
    }
    for (field, attribute, item) in [
        ("BuildRequestEvent.status", "with", "request_status"),
        ("PartitionEvent.status", "with", "partition_status"),
        ("JobEvent.status", "with", "job_status"),
        ("DataDep.dep_type", "with", "dep_type"),
        ("JobConfig.inputs", "deserialize_with", "or_default"),
        ("JobConfig.args", "deserialize_with", "or_default"),
        ("JobConfig.env", "deserialize_with", "or_default"),
    ] {
        let attribute = format!("#[serde({attribute} = \"crate::proto::databuild_json::{item}\")]");
        builder = builder.field_attribute(format!(".databuild.v1.{field}"), attribute);
    }
    builder
}

/// A module for each service, which holds an implementation of `proto::methods::Method` for each of its RPCs.
fn method_types(descriptors: &FileDescriptorSet) -> Result<String, fmt::Error> {
    let mut code = String::new();
    for file in &descriptors.file {
        for service in &file.service {
            let full_name = format!("{}.{}", file.package(), service.name());
            writeln!(code, "pub mod {} {{", snake_case(service.name()))?;
            for method in &service.method {
                code += &method_type(&full_name, method);
            }
            writeln!(code, "}}")?;
        }
    }
    Ok(code)
}

fn method_type(service: &str, method: &MethodDescriptorProto) -> String {
    let name = method.name();
    let request = rust_type(method.input_type());
    let response = rust_type(method.output_type());
    let shape = match (method.client_streaming(), method.server_streaming()) {
        (false, false) => "Unary",
        (false, true) => "ServerStreaming",
        (true, false) => "ClientStreaming",
        (true, true) => "BidiStreaming",
    };
    format!(
        "    pub struct {name};
    impl super::Method for {name} {{
        const SERVICE: &str = {service:?};
        const NAME: &str = {name:?};
        type Shape = super::{shape};
        type Request = {request};
        type Response = {response};
    }}
"
    )
}

/// The type that prost generates for a message with a full name such as `.google.bytestream.ReadRequest`.
fn rust_type(message: &str) -> String {
    if message == ".google.protobuf.Empty" {
        return "()".into();
    }
    format!("crate::proto::generated{}", message.replace('.', "::"))
}

fn snake_case(camel_case: &str) -> String {
    let mut name = String::new();
    for letter in camel_case.chars() {
        if letter.is_ascii_uppercase() && !name.is_empty() {
            name.push('_');
        }
        name.push(letter.to_ascii_lowercase());
    }
    name
}

//! Generates message types, clients and the reflection descriptors from proto/. It needs no `protoc`.

use prost::Message;
use std::error::Error;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn proto_files(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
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

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let descriptors = protox::compile(proto_files(Path::new("proto"))?, ["proto"])?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"), descriptors.encode_to_vec())?;
    // The queue's JSON API reads these.
    let from_json = [
        "Put",
        "Build",
        "Search",
        "Cancel",
        "Peek",
        "Lease",
        "Start",
        "Heartbeat",
        "Complete",
        "Retry",
        "Reset",
        "Pause",
        "Bucket",
        "DeleteManyBuilds",
    ];
    let builder = from_json.into_iter().fold(tonic_prost_build::configure(), |builder, name| {
        builder
            .type_attribute(format!(".buildyard.v1.{name}Request"), "#[derive(serde::Deserialize)] #[serde(default)]")
    });
    // src/proto/databuild_json.rs has the rest of these messages' JSON.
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
        .build_server(false)
        .build_transport(false)
        .bytes(".")
        .btree_map(".")
        .type_attribute(".buildyard", "#[derive(serde::Serialize)]")
        .field_attribute(".buildyard.v1.CostRow.day", "#[serde(skip_serializing_if = \"Option::is_none\")]")
        .include_file("all.rs")
        .compile_fds(descriptors)?;
    Ok(())
}

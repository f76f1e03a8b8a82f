//! Checks our own protobuf definitions, as reflection serves them, against those of `bazel-remote-apis`,
//! and against the harness's where that crate has none.
//!
//! Each field is encoded as our descriptor says and decoded by their type. Re-encoding shows that the number and
//! the wire type agree, and the `Debug` output that the name, the type and the cardinality do.

use crate::support::*;
use bazel_remote_apis::build::bazel::remote::asset::v1 as asset;
use bazel_remote_apis::build::bazel::semver;
use bazel_remote_apis::google::{bytestream, longrunning, rpc};
use prost::encoding::{self, WireType, encode_key, encode_varint};
use prost_types::field_descriptor_proto::{Label, Type};
use prost_types::{DescriptorProto, EnumDescriptorProto, FieldDescriptorProto};
use std::collections::BTreeMap;

const WORKERS: &str = "google.devtools.remoteworkers.v1test2";
const THEIR_PACKAGES: [&str; 10] = [
    "build.bazel.remote.asset.v1",
    "build.bazel.remote.execution.v2",
    "build.bazel.semver",
    "databuild.v1",
    "google.bytestream",
    "google.devtools.build.v1",
    WORKERS,
    "google.longrunning",
    "google.rpc",
    "justbuild.just_serve",
];

/// Decodes, and returns the new encoding and the `Debug` output.
type RoundTrip = fn(&[u8]) -> Result<(Vec<u8>, String), prost::DecodeError>;

fn round_trip<T: Message + Default + std::fmt::Debug>(bytes: &[u8]) -> Result<(Vec<u8>, String), prost::DecodeError> {
    T::decode(bytes).map(|message| (message.encode_to_vec(), format!("{message:?}").replace("r#", "")))
}

/// Makes a protobuf name and the Rust name generated from it equal.
fn fold(name: &str) -> String {
    name.to_lowercase().replace(['_', '.', ':'], "")
}

fn their_types() -> BTreeMap<String, RoundTrip> {
    fn entry<T: Message + Default + std::fmt::Debug>() -> (String, RoundTrip) {
        (fold(std::any::type_name::<T>().trim_start_matches("bazel_remote_apis")), round_trip::<T>)
    }
    macro_rules! entries {
        ($($type:ty),* $(,)?) => { BTreeMap::from([$(entry::<$type>()),*]) };
    }
    use {asset::*, bytestream::*, longrunning::*, re::*};
    let mut types = entries! {
        ActionCacheUpdateCapabilities, ActionResult, BatchReadBlobsRequest, BatchReadBlobsResponse,
        batch_read_blobs_response::Response, BatchUpdateBlobsRequest, batch_update_blobs_request::Request,
        BatchUpdateBlobsResponse, batch_update_blobs_response::Response, CacheCapabilities, Digest, Directory,
        DirectoryNode, ExecutedActionMetadata, FastCdc2020Params, FileNode, FindMissingBlobsRequest,
        FindMissingBlobsResponse, GetActionResultRequest, GetCapabilitiesRequest, GetTreeRequest, GetTreeResponse,
        NodeProperties, NodeProperty, OutputDirectory, OutputFile, OutputSymlink, PriorityCapabilities,
        priority_capabilities::PriorityRange, RequestMetadata, ResultsCachePolicy, ServerCapabilities,
        SpliceBlobRequest, SpliceBlobResponse, SplitBlobRequest, SplitBlobResponse, SymlinkNode, ToolDetails, Tree,
        UpdateActionResultRequest, ExecuteOperationMetadata, ExecuteResponse, LogFile,
        GetOperationRequest, ListOperationsRequest, ListOperationsResponse, Operation,
        QueryWriteStatusRequest, QueryWriteStatusResponse, ReadRequest, ReadResponse, WriteRequest, WriteResponse,
        Action, Command, command::EnvironmentVariable, Platform, platform::Property, ExecutionPolicy, ExecuteRequest,
        WaitExecutionRequest, ExecutionCapabilities, CancelOperationRequest,
        Qualifier, FetchBlobRequest, FetchBlobResponse, FetchDirectoryRequest, FetchDirectoryResponse,
        PushBlobRequest, PushDirectoryRequest,
        rpc::Status, semver::SemVer,
    };
    let workers: [(&str, RoundTrip); 9] = [
        ("BotSession", round_trip::<bots::BotSession>),
        ("CreateBotSessionRequest", round_trip::<bots::CreateBotSessionRequest>),
        ("Device", round_trip::<bots::Device>),
        ("Device.Property", round_trip::<bots::Property>),
        ("Lease", round_trip::<bots::Lease>),
        ("UpdateBotSessionRequest", round_trip::<bots::UpdateBotSessionRequest>),
        ("Worker", round_trip::<bots::Worker>),
        ("Worker.Config", round_trip::<bots::Config>),
        ("Worker.Property", round_trip::<bots::Property>),
    ];
    types.extend(workers.map(|(name, round_trip)| (fold(&format!("{WORKERS}.{name}")), round_trip)));
    let data_builds = {
        use databuild::*;
        entries! {
            BuildEvent, BuildRequestEvent, PartitionEvent, JobEvent, DelegationEvent, PartitionRef, JobLabel, DataDep,
            JobConfig, Task, PartitionManifest,
        }
    };
    let in_package = |name: String| format!("databuildv1{}", name.rsplit("databuild").next().unwrap());
    types.extend(data_builds.into_iter().map(|(name, round_trip)| (in_package(name), round_trip)));
    let serve = {
        use just_serve::*;
        entries! {
            ServeCommitTreeRequest, ServeCommitTreeResponse, ServeArchiveTreeRequest, ServeArchiveTreeResponse,
            ServeDistdirTreeRequest, ServeDistdirTreeResponse, ServeContentRequest, ServeContentResponse,
            ServeTreeRequest, ServeTreeResponse, CheckRootTreeRequest, CheckRootTreeResponse, GetRemoteTreeRequest,
            GetRemoteTreeResponse, ComputeTreeStructureRequest, ComputeTreeStructureResponse, ServeTargetRequest,
            ServeTargetResponse, ServeTargetVariablesRequest, ServeTargetVariablesResponse, CompatibilityResponse,
            ServeTargetDescriptionRequest, ServeTargetDescriptionResponse, RemoteExecutionEndpointResponse,
        }
    };
    types.extend(serve.into_iter().map(|(name, round_trip)| (name.replace("daemonsupport", "justbuild"), round_trip)));
    types.insert(fold("justbuild.just_serve.ServeDistdirTreeRequest.Distfile"), round_trip::<just_serve::Distfile>);
    types.insert(fold("justbuild.just_serve.ServeTargetRequest.Property"), round_trip::<just_serve::Property>);
    let build_events = {
        use bes::*;
        entries! {
            PublishLifecycleEventRequest, PublishBuildToolEventStreamRequest, PublishBuildToolEventStreamResponse,
            OrderedBuildEvent, StreamId, BuildEvent,
        }
    };
    let in_package = |name: String| name.replace("daemonsupportbes", "googledevtoolsbuildv1");
    types.extend(build_events.into_iter().map(|(name, round_trip)| (in_package(name), round_trip)));
    types.insert(fold("google.rpc.PreconditionFailure"), round_trip::<execute::PreconditionFailure>);
    types.insert(fold("google.rpc.PreconditionFailure.Violation"), round_trip::<execute::Violation>);
    types
}

#[derive(Default)]
struct Definitions {
    messages: BTreeMap<String, DescriptorProto>,
    map_entries: BTreeMap<String, DescriptorProto>,
    enums: BTreeMap<String, EnumDescriptorProto>,
}

impl Definitions {
    fn add(&mut self, scope: &str, messages: &[DescriptorProto], enums: &[EnumDescriptorProto]) {
        self.enums.extend(enums.iter().map(|item| (format!("{scope}.{}", item.name()), item.clone())));
        for message in messages {
            let name = format!("{scope}.{}", message.name());
            self.add(&name, &message.nested_type, &message.enum_type);
            let is_entry = message.options.as_ref().is_some_and(|options| options.map_entry());
            if is_entry { &mut self.map_entries } else { &mut self.messages }.insert(name, message.clone());
        }
    }

    /// Encoded values, each with how `Debug` shows it. They are chosen so that no other type shows them alike.
    fn samples(&self, field: &FieldDescriptorProto) -> Vec<(WireType, Vec<u8>, String)> {
        let varint = |value: u64, shown: String| {
            let mut bytes = Vec::new();
            encode_varint(value, &mut bytes);
            (WireType::Varint, bytes, shown)
        };
        let signed = |value: i64| varint(value as u64, value.to_string());
        let delimited = |bytes: &[u8], shown: &str| {
            (WireType::LengthDelimited, [&[bytes.len() as u8], bytes].concat(), shown.to_owned())
        };
        match field.r#type() {
            Type::Bool => vec![varint(1, "true".into())],
            Type::Int32 => vec![signed(i32::MIN.into())],
            Type::Int64 => vec![signed(i64::MIN)],
            Type::Uint32 => vec![varint(u32::MAX.into(), u32::MAX.to_string())],
            Type::Uint64 => vec![varint(u64::MAX, u64::MAX.to_string())],
            Type::String => vec![delimited(b"text", "\"text\"")],
            Type::Bytes => vec![delimited(&[255], "[255]")],
            Type::Message => match self.map_entries.get(field.type_name()) {
                // An empty value is left out of an entry's encoding.
                Some(entry) => {
                    let [key, value] = [0, 1].map(|i| self.samples(&entry.field[i]).remove(0));
                    let rest = if value.1 == [0] { Vec::new() } else { [&[0x12], &*value.1].concat() };
                    vec![delimited(&[&[0x0a], &*key.1, &rest].concat(), &format!("{}: {}", key.2, value.2))]
                }
                None => vec![delimited(&[], &format!("{} {{", field.type_name().rsplit('.').next().unwrap()))],
            },
            Type::Enum => (self.enums[field.type_name()].value.iter())
                .map(|value| varint(value.number() as u64, value.name().into()))
                .collect(),
            other => panic!("add a sample for {other:?}"),
        }
    }

    fn check(&self, message: &str, field: &FieldDescriptorProto, theirs: RoundTrip) {
        let (repeated, at) = (field.label() == Label::Repeated, format!("{message}.{}", field.name()));
        for (wire_type, value, shown) in self.samples(field) {
            let mut ours = Vec::new();
            if repeated && wire_type == WireType::Varint {
                encoding::bytes::encode(field.number() as u32, &value, &mut ours);
            } else if wire_type != WireType::Varint || value != [0] {
                encode_key(field.number() as u32, wire_type, &mut ours);
                ours.extend(value);
            }
            let (encoded, debug) = theirs(&ours).unwrap_or_else(|error| panic!("{at}: {error}"));
            assert_eq!(encoded, ours, "{at}");
            let opening = match field.r#type() {
                _ if self.map_entries.contains_key(field.type_name()) => "{",
                _ if repeated => "[",
                Type::Message => "Some(",
                _ => "",
            };
            let expected = match field.oneof_index {
                Some(_) => format!(" Some({}({shown}", field.name()),
                None => format!(" {}: {opening}{shown}", field.name()),
            };
            assert!(fold(&debug).contains(&fold(&expected)), "{at}: expected{expected} in {debug}");
        }
    }
}

#[tokio::test]
async fn every_field_and_enum_value_agrees_with_the_published_protocol() {
    let daemon = Daemon::start().await;
    let mut ours = Definitions::default();
    for file in reflection::files(&daemon.client().await, "v1").await {
        if THEIR_PACKAGES.contains(&file.package()) {
            ours.add(&format!(".{}", file.package()), &file.message_type, &file.enum_type);
        }
    }
    let mut theirs = their_types();
    // Messages without fields only give an enum its name.
    for (name, message) in ours.messages.iter().filter(|(_, message)| !message.field.is_empty()) {
        let round_trip = theirs.remove(&fold(name)).unwrap_or_else(|| panic!("add {name} to their_types"));
        for field in &message.field {
            ours.check(name, field, round_trip);
        }
    }
    assert!(theirs.is_empty(), "reflection does not describe {:?}", theirs.keys());
}

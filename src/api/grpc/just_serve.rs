//! justbuild's serve endpoint, with the services SourceTree, Target and Configuration.
//!
//! A SourceTree call does not fail when its source cannot be served. Each response has an enum of its own for that.

use super::call::Call;
use crate::api::{Api, OtherMode};
use crate::base::git::{Id, Kind};
use crate::cache::Digest;
use crate::proto::just_serve::check_root_tree_response::CheckRootTreeStatus;
use crate::proto::just_serve::compute_tree_structure_response::ComputeTreeStructureStatus;
use crate::proto::just_serve::get_remote_tree_response::GetRemoteTreeStatus;
use crate::proto::just_serve::serve_archive_tree_request::{ArchiveType, SymlinksResolve};
use crate::proto::just_serve::serve_archive_tree_response::ServeArchiveTreeStatus;
use crate::proto::just_serve::serve_commit_tree_response::ServeCommitTreeStatus;
use crate::proto::just_serve::serve_content_response::ServeContentStatus;
use crate::proto::just_serve::serve_distdir_tree_response::ServeDistdirTreeStatus;
use crate::proto::just_serve::serve_tree_response::ServeTreeStatus;
use crate::proto::just_serve::*;
use crate::proto::reapi;
use crate::targets::{self, Archive, Distfile, Error, Format, Links, Mode, Outcome};
use std::sync::Arc;
use tonic::Status;

/// The mode, native or compatible, that the call's listener serves.
fn mode_of(api: &Api, call: &Call) -> Mode {
    if call.has_mark::<OtherMode>() { api.targets.mode().other() } else { api.targets.mode() }
}

fn parse_id(text: &str) -> Result<Id, Error> {
    text.parse().map_err(Error::Invalid)
}

/// The number that a response's own enum gives to an outcome. `from_name` looks a name up in that enum. The client is
/// told no more than the number, so the reason for a failure is logged.
fn report<T, S: Into<i32>>(outcome: &Result<T, Error>, from_name: fn(&str) -> Option<S>) -> i32 {
    match outcome {
        Ok(_) => {}
        Err(error @ Error::Unknown(_)) => tracing::debug!(%error, "a source is unknown"),
        Err(error) => tracing::warn!(%error, "cannot serve a source"),
    }
    // Not every enum has every name, so the first that it has is taken.
    let names: &[&str] = match outcome {
        Ok(_) => &["OK"],
        Err(Error::Unknown(_) | Error::Unmet(_)) => &["NOT_FOUND", "FAILED_PRECONDITION"],
        Err(Error::Unpack(_)) => &["UNPACK_ERROR"],
        Err(Error::Resolve(_)) => &["RESOLVE_ERROR"],
        Err(Error::Sync(_)) => &["SYNC_ERROR"],
        Err(_) => &[],
    };
    let status = names.iter().find_map(|name| from_name(name)).or_else(|| from_name("INTERNAL_ERROR"));
    status.map_or(i32::MAX, Into::into)
}

/// What the response to a request for a root's tree says.
struct TreeOffer {
    /// The tree's id, or empty if there is no tree. It is given even if the tree could not be sent to the CAS.
    tree: String,
    /// The tree's digest, if the client asked to have it in the CAS.
    outcome: Result<Option<reapi::Digest>, Error>,
}

impl TreeOffer {
    /// Offers the tree's id alone.
    fn id_only(tree: Result<Id, Error>) -> Self {
        match tree {
            Ok(tree) => Self { tree: tree.to_string(), outcome: Ok(None) },
            Err(error) => Self { tree: String::new(), outcome: Err(error) },
        }
    }

    /// Sends the tree to the CAS, and offers its id and its digest.
    async fn synced(api: &Api, call: &Call, tree: Result<Id, Error>) -> Self {
        let Ok(tree) = tree else { return Self::id_only(tree) };
        let outcome = match api.targets.send(mode_of(api, call), Kind::Tree, tree).await {
            Ok(digest) => Ok(Some(digest.to_wire())),
            Err(error @ Error::Sync(_)) => Err(error),
            Err(error) => Err(Error::Sync(error.to_string())),
        };
        Self { tree: tree.to_string(), outcome }
    }
}

pub async fn commit_tree(
    api: Arc<Api>,
    call: Call,
    request: ServeCommitTreeRequest,
) -> Result<ServeCommitTreeResponse, Status> {
    let tree = match parse_id(&request.commit) {
        Ok(commit) => api.targets.commit_tree(commit, request.subdir).await,
        Err(error) => Err(error),
    };
    let offer = if request.sync_tree { TreeOffer::synced(&api, &call, tree).await } else { TreeOffer::id_only(tree) };
    let status = report(&offer.outcome, ServeCommitTreeStatus::from_str_name);
    Ok(ServeCommitTreeResponse { tree: offer.tree, status, digest: offer.outcome.unwrap_or_default() })
}

pub async fn archive_tree(
    api: Arc<Api>,
    call: Call,
    request: ServeArchiveTreeRequest,
) -> Result<ServeArchiveTreeResponse, Status> {
    let _waiting = call.waiters.add();
    let tree = match parse_archive(&request) {
        Ok(archive) => api.targets.archive_tree(archive).await,
        Err(error) => Err(error),
    };
    let offer = if request.sync_tree { TreeOffer::synced(&api, &call, tree).await } else { TreeOffer::id_only(tree) };
    let status = report(&offer.outcome, ServeArchiveTreeStatus::from_str_name);
    Ok(ServeArchiveTreeResponse { tree: offer.tree, status, digest: offer.outcome.unwrap_or_default() })
}

fn parse_archive(request: &ServeArchiveTreeRequest) -> Result<Archive, Error> {
    let unknown = |field: &str| Error::Invalid(format!("{field} has a value that we do not know"));
    let format = match ArchiveType::try_from(request.archive_type) {
        Ok(ArchiveType::Tar) => Format::Tar,
        Ok(ArchiveType::Zip) => Format::Zip,
        Err(_) => return Err(unknown("archive_type")),
    };
    let links = match SymlinksResolve::try_from(request.resolve_symlinks) {
        Ok(SymlinksResolve::None) => Links::Keep,
        Ok(SymlinksResolve::Ignore) => Links::Drop,
        Ok(SymlinksResolve::Partial) => Links::ReplaceUpwards,
        Ok(SymlinksResolve::Complete) => Links::ReplaceAll,
        Err(_) => return Err(unknown("resolve_symlinks")),
    };
    Ok(Archive { content: parse_id(&request.content)?, format, subdir: request.subdir.clone(), links })
}

pub async fn distdir_tree(
    api: Arc<Api>,
    call: Call,
    request: ServeDistdirTreeRequest,
) -> Result<ServeDistdirTreeResponse, Status> {
    let files = request.distfiles.into_iter().map(|file| {
        let content = parse_id(&file.content)?;
        Ok(Distfile { content, name: file.name, is_executable: file.executable })
    });
    let tree = match files.collect() {
        Ok(files) => api.targets.distdir_tree(files).await,
        Err(error) => Err(error),
    };
    let offer = if request.sync_tree { TreeOffer::synced(&api, &call, tree).await } else { TreeOffer::id_only(tree) };
    let status = report(&offer.outcome, ServeDistdirTreeStatus::from_str_name);
    Ok(ServeDistdirTreeResponse { tree: offer.tree, status, digest: offer.outcome.unwrap_or_default() })
}

pub async fn content(api: Arc<Api>, call: Call, request: ServeContentRequest) -> Result<ServeContentResponse, Status> {
    let outcome = send_to_cas(&api, &call, Kind::Blob, &request.content).await;
    let status = report(&outcome, ServeContentStatus::from_str_name);
    Ok(ServeContentResponse { status, digest: outcome.ok().map(Digest::to_wire) })
}

pub async fn tree(api: Arc<Api>, call: Call, request: ServeTreeRequest) -> Result<ServeTreeResponse, Status> {
    let outcome = send_to_cas(&api, &call, Kind::Tree, &request.tree).await;
    let status = report(&outcome, ServeTreeStatus::from_str_name);
    Ok(ServeTreeResponse { status, digest: outcome.ok().map(Digest::to_wire) })
}

async fn send_to_cas(api: &Api, call: &Call, kind: Kind, id: &str) -> Result<Digest, Error> {
    api.targets.send(mode_of(api, call), kind, parse_id(id)?).await
}

pub async fn check_root_tree(
    api: Arc<Api>,
    _: Call,
    request: CheckRootTreeRequest,
) -> Result<CheckRootTreeResponse, Status> {
    let outcome = match parse_id(&request.tree) {
        Ok(tree) => api.targets.check_root(tree).await,
        Err(error) => Err(error),
    };
    Ok(CheckRootTreeResponse { status: report(&outcome, CheckRootTreeStatus::from_str_name) })
}

pub async fn get_remote_tree(
    api: Arc<Api>,
    call: Call,
    request: GetRemoteTreeRequest,
) -> Result<GetRemoteTreeResponse, Status> {
    let function = mode_of(&api, &call).function();
    let outcome = match Digest::required(Some(function), request.digest.as_ref(), "digest") {
        Ok(digest) => api.targets.receive(digest).await,
        Err(error) => Err(error.into()),
    };
    Ok(GetRemoteTreeResponse { status: report(&outcome, GetRemoteTreeStatus::from_str_name) })
}

pub async fn tree_structure(
    api: Arc<Api>,
    _: Call,
    request: ComputeTreeStructureRequest,
) -> Result<ComputeTreeStructureResponse, Status> {
    let outcome = match parse_id(&request.tree) {
        Ok(tree) => api.targets.structure(tree).await,
        Err(error) => Err(error),
    };
    let status = report(&outcome, ComputeTreeStructureStatus::from_str_name);
    let tree_structure_hash = outcome.map(|tree| tree.to_string()).unwrap_or_default();
    Ok(ComputeTreeStructureResponse { status, tree_structure_hash })
}

pub async fn target(api: Arc<Api>, call: Call, request: ServeTargetRequest) -> Result<ServeTargetResponse, Status> {
    let request = parse_target_request(&api, &call, request)?;
    let _waiting = call.waiters.add();
    let outcome = api.targets.serve(request).await?;
    call.caller.require_unrevoked()?;
    match outcome {
        Outcome::Value(value) => Ok(ServeTargetResponse { target_value: Some(value.to_wire()), log: None }),
        Outcome::Log(log) => Ok(ServeTargetResponse { target_value: None, log: Some(log.to_wire()) }),
    }
}

fn parse_target_request(api: &Api, call: &Call, request: ServeTargetRequest) -> Result<targets::Request, Error> {
    let mode = mode_of(api, call);
    let parse_digest = |wire: Option<&reapi::Digest>, field| {
        let explain = |error| Error::Invalid(format!("{error}; this address serves justbuild's {} mode", mode.name()));
        Digest::required(Some(mode.function()), wire, field).map_err(explain)
    };
    let key = parse_digest(request.target_cache_key_id.as_ref(), "target_cache_key_id")?;
    let dispatch = match &request.dispatch_info {
        Some(wire) if !wire.hash.is_empty() => Some(parse_digest(Some(wire), "dispatch_info")?),
        _ => None,
    };
    let required = request.required_digests.iter().filter_map(|wire| parse_digest(Some(wire), "").ok());
    let properties = request.execution_properties.into_iter().map(|property| (property.name, property.value));
    Ok(targets::Request {
        mode,
        key,
        dispatch,
        required: required.collect(),
        properties: properties.collect(),
        keeps_artifact_root: request.keep_artifact_root,
        caller: call.caller.clone(),
    })
}

pub async fn variables(
    api: Arc<Api>,
    _: Call,
    request: ServeTargetVariablesRequest,
) -> Result<ServeTargetVariablesResponse, Status> {
    let root = parse_id(&request.root_tree)?;
    let flexible_config = api.targets.flexible_variables(root, request.target_file, request.target).await?;
    Ok(ServeTargetVariablesResponse { flexible_config })
}

pub async fn description(
    api: Arc<Api>,
    call: Call,
    request: ServeTargetDescriptionRequest,
) -> Result<ServeTargetDescriptionResponse, Status> {
    let root = parse_id(&request.root_tree)?;
    let digest = api.targets.describe(mode_of(&api, &call), root, request.target_file, request.target).await?;
    Ok(ServeTargetDescriptionResponse { description_id: Some(digest.to_wire()) })
}

pub async fn execution_endpoint(
    api: Arc<Api>,
    _: Call,
    _: RemoteExecutionEndpointRequest,
) -> Result<RemoteExecutionEndpointResponse, Status> {
    let Some(endpoint) = api.targets.endpoint() else { return Ok(RemoteExecutionEndpointResponse::default()) };
    Ok(RemoteExecutionEndpointResponse {
        address: serde_json::json!(endpoint.address).to_string(),
        remote_instance_name: endpoint.instance.as_str().into(),
    })
}

pub async fn compatibility(
    api: Arc<Api>,
    call: Call,
    _: CompatibilityRequest,
) -> Result<CompatibilityResponse, Status> {
    Ok(CompatibilityResponse { compatible: mode_of(&api, &call) == Mode::Compatible })
}

//! justbuild's serve endpoint: SourceTree, Target and Configuration.

use super::framing::{self, Call, Reply};
use crate::api::{Api, OtherMode};
use crate::base::git::{Id, Kind};
use crate::cache::Digest;
use crate::proto::just_serve::serve_archive_tree_request::{ArchiveType, SymlinksResolve};
use crate::proto::just_serve::*;
use crate::proto::reapi;
use crate::targets::{self, Archive, Distfile, Error, Format, Links, Mode, Outcome};
use std::sync::Arc;

fn mode(api: &Api, call: &Call) -> Mode {
    if call.has_mark::<OtherMode>() { api.targets.mode().other() } else { api.targets.mode() }
}

fn id(text: &str) -> Result<Id, Error> {
    text.parse().map_err(Error::Invalid)
}

/// The number that a reply's own enum gives to an outcome. The client is told no more, so the reason is logged.
fn status<T>(outcome: &Result<T, Error>, number: fn(&str) -> Option<i32>) -> i32 {
    let names: &[&str] = match outcome {
        Ok(_) => &["OK"],
        Err(Error::Unknown(_) | Error::Unmet(_)) => &["NOT_FOUND", "FAILED_PRECONDITION"],
        Err(Error::Unpack(_)) => &["UNPACK_ERROR"],
        Err(Error::Resolve(_)) => &["RESOLVE_ERROR"],
        Err(Error::Sync(_)) => &["SYNC_ERROR"],
        Err(_) => &[],
    };
    match outcome {
        Ok(_) => {}
        Err(error @ Error::Unknown(_)) => tracing::debug!(%error, "a source is unknown"),
        Err(error) => tracing::warn!(%error, "cannot serve a source"),
    }
    names.iter().chain(&["INTERNAL_ERROR"]).find_map(|name| number(name)).unwrap_or(i32::MAX)
}

macro_rules! status {
    ($outcome:expr, $numbers:ty) => {
        status(&$outcome, |name| <$numbers>::from_str_name(name).map(|status| status as i32))
    };
}

/// A tree's id, and its digest if it was to go to the CAS.
async fn offer(
    api: &Api,
    mode: Mode,
    tree: Result<Id, Error>,
    syncs: bool,
) -> (String, Result<Option<reapi::Digest>, Error>) {
    match tree {
        Ok(tree) if syncs => {
            let sent = api.targets.send(mode, Kind::Tree, tree).await.map(|digest| Some(digest.to_wire()));
            let sync_error =
                |error| if matches!(error, Error::Sync(_)) { error } else { Error::Sync(error.to_string()) };
            (tree.to_string(), sent.map_err(sync_error))
        }
        Ok(tree) => (tree.to_string(), Ok(None)),
        Err(error) => (String::new(), Err(error)),
    }
}

pub async fn commit_tree(api: Arc<Api>, mut call: Call) -> Reply {
    let ServeCommitTreeRequest { commit, subdir, sync_tree } = call.only_message().await?;
    let tree = async { api.targets.commit_tree(id(&commit)?, subdir).await }.await;
    let (tree, outcome) = offer(&api, mode(&api, &call), tree, sync_tree).await;
    let status = status!(outcome, serve_commit_tree_response::ServeCommitTreeStatus);
    framing::reply(&ServeCommitTreeResponse { tree, status, digest: outcome.unwrap_or_default() })
}

fn archive(request: &ServeArchiveTreeRequest) -> Result<Archive, Error> {
    let unknown = |field: &str| Error::Invalid(format!("{field} has a value that we do not know"));
    let format = match request.archive_type.try_into().map_err(|_| unknown("archive_type"))? {
        ArchiveType::Tar => Format::Tar,
        ArchiveType::Zip => Format::Zip,
    };
    let links = match request.resolve_symlinks.try_into().map_err(|_| unknown("resolve_symlinks"))? {
        SymlinksResolve::None => Links::Keep,
        SymlinksResolve::Ignore => Links::Drop,
        SymlinksResolve::Partial => Links::ReplaceUpwards,
        SymlinksResolve::Complete => Links::ReplaceAll,
    };
    Ok(Archive { content: id(&request.content)?, format, subdir: request.subdir.clone(), links })
}

pub async fn archive_tree(api: Arc<Api>, mut call: Call) -> Reply {
    let (request, _waiting) = (call.only_message().await?, call.waiters.add());
    let tree = async { api.targets.archive_tree(archive(&request)?).await }.await;
    let (tree, outcome) = offer(&api, mode(&api, &call), tree, request.sync_tree).await;
    let status = status!(outcome, serve_archive_tree_response::ServeArchiveTreeStatus);
    framing::reply(&ServeArchiveTreeResponse { tree, status, digest: outcome.unwrap_or_default() })
}

pub async fn distdir_tree(api: Arc<Api>, mut call: Call) -> Reply {
    let ServeDistdirTreeRequest { distfiles, sync_tree } = call.only_message().await?;
    let files = distfiles
        .into_iter()
        .map(|file| Ok(Distfile { content: id(&file.content)?, name: file.name, is_executable: file.executable }));
    let files = files.collect::<Result<_, Error>>();
    let tree = async { api.targets.distdir_tree(files?).await }.await;
    let (tree, outcome) = offer(&api, mode(&api, &call), tree, sync_tree).await;
    let status = status!(outcome, serve_distdir_tree_response::ServeDistdirTreeStatus);
    framing::reply(&ServeDistdirTreeResponse { tree, status, digest: outcome.unwrap_or_default() })
}

pub async fn content(api: Arc<Api>, mut call: Call) -> Reply {
    let (ServeContentRequest { content }, mode) = (call.only_message().await?, mode(&api, &call));
    let outcome = async { api.targets.send(mode, Kind::Blob, id(&content)?).await }.await;
    let status = status!(outcome, serve_content_response::ServeContentStatus);
    framing::reply(&ServeContentResponse { status, digest: outcome.ok().map(Digest::to_wire) })
}

pub async fn tree(api: Arc<Api>, mut call: Call) -> Reply {
    let (ServeTreeRequest { tree }, mode) = (call.only_message().await?, mode(&api, &call));
    let outcome = async { api.targets.send(mode, Kind::Tree, id(&tree)?).await }.await;
    let status = status!(outcome, serve_tree_response::ServeTreeStatus);
    framing::reply(&ServeTreeResponse { status, digest: outcome.ok().map(Digest::to_wire) })
}

pub async fn check_root_tree(api: Arc<Api>, mut call: Call) -> Reply {
    let CheckRootTreeRequest { tree } = call.only_message().await?;
    let outcome = async { api.targets.check_root(id(&tree)?).await }.await;
    framing::reply(&CheckRootTreeResponse { status: status!(outcome, check_root_tree_response::CheckRootTreeStatus) })
}

pub async fn get_remote_tree(api: Arc<Api>, mut call: Call) -> Reply {
    let GetRemoteTreeRequest { digest } = call.only_message().await?;
    let digest = Digest::required(Some(mode(&api, &call).function()), digest.as_ref(), "digest");
    let outcome = async { api.targets.receive(digest?).await }.await;
    framing::reply(&GetRemoteTreeResponse { status: status!(outcome, get_remote_tree_response::GetRemoteTreeStatus) })
}

pub async fn tree_structure(api: Arc<Api>, mut call: Call) -> Reply {
    let ComputeTreeStructureRequest { tree } = call.only_message().await?;
    let outcome = async { api.targets.structure(id(&tree)?).await }.await;
    let status = status!(outcome, compute_tree_structure_response::ComputeTreeStructureStatus);
    let tree_structure_hash = outcome.map(|tree| tree.to_string()).unwrap_or_default();
    framing::reply(&ComputeTreeStructureResponse { status, tree_structure_hash })
}

pub async fn target(api: Arc<Api>, mut call: Call) -> Reply {
    let (request, mode): (ServeTargetRequest, _) = (call.only_message().await?, mode(&api, &call));
    let digest = |wire: Option<&reapi::Digest>, field| {
        let wrong = |error| Error::Invalid(format!("{error}; this address serves justbuild's {} mode", mode.name()));
        Digest::required(Some(mode.function()), wire, field).map_err(wrong)
    };
    let dispatch = request.dispatch_info.as_ref().filter(|wire| !wire.hash.is_empty());
    let request = targets::Request {
        mode,
        key: digest(request.target_cache_key_id.as_ref(), "target_cache_key_id")?,
        dispatch: dispatch.map(|wire| digest(Some(wire), "dispatch_info")).transpose()?,
        required: request.required_digests.iter().flat_map(|wire| digest(Some(wire), "")).collect(),
        properties: request.execution_properties.into_iter().map(|it| (it.name, it.value)).collect(),
        keeps_artifact_root: request.keep_artifact_root,
        caller: call.caller.clone(),
    };
    let _waiting = call.waiters.add();
    let outcome = api.targets.serve(request).await?;
    call.caller.require_unrevoked()?;
    framing::reply(&match outcome {
        Outcome::Value(value) => ServeTargetResponse { target_value: Some(value.to_wire()), log: None },
        Outcome::Log(log) => ServeTargetResponse { target_value: None, log: Some(log.to_wire()) },
    })
}

pub async fn variables(api: Arc<Api>, mut call: Call) -> Reply {
    let ServeTargetVariablesRequest { root_tree, target_file, target } = call.only_message().await?;
    let flexible_config = api.targets.flexible_variables(id(&root_tree)?, target_file, target).await?;
    framing::reply(&ServeTargetVariablesResponse { flexible_config })
}

pub async fn description(api: Arc<Api>, mut call: Call) -> Reply {
    let ServeTargetDescriptionRequest { root_tree, target_file, target } = call.only_message().await?;
    let digest = api.targets.describe(mode(&api, &call), id(&root_tree)?, target_file, target).await?;
    framing::reply(&ServeTargetDescriptionResponse { description_id: Some(digest.to_wire()) })
}

pub async fn execution_endpoint(api: Arc<Api>, mut call: Call) -> Reply {
    let RemoteExecutionEndpointRequest {} = call.only_message().await?;
    let reply = api.targets.endpoint().map(|endpoint| RemoteExecutionEndpointResponse {
        address: serde_json::json!(endpoint.address).to_string(),
        remote_instance_name: endpoint.instance.as_str().into(),
    });
    framing::reply(&reply.unwrap_or_default())
}

pub async fn compatibility(api: Arc<Api>, mut call: Call) -> Reply {
    let CompatibilityRequest {} = call.only_message().await?;
    framing::reply(&CompatibilityResponse { compatible: mode(&api, &call) == Mode::Compatible })
}

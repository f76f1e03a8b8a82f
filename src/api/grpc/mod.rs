//! The gRPC services, and the one table that routes to them.

mod action_cache;
mod admin;
mod assets;
mod build_events;
mod bytestream;
mod capabilities;
mod cas;
mod errors;
mod execution;
mod framing;
#[cfg(test)]
mod fuzz;
mod history;
mod just_serve;
mod partitions;
mod queue;
mod resource;
mod results;
mod standard;

pub use standard::StandardServices;

use super::{Api, Body, Waiters};
use crate::access::{Need, Peer};
use crate::base::text::quote;
use crate::proto::buildyard::GetStatusRequest;
use crate::proto::code_name;
use framing::{Call, Reply};
use futures_util::future::BoxFuture;
use http::{Request, Response};
use hyper::body::Incoming;
use std::sync::Arc;
use std::time::Instant;
use tonic::{Code, Status};

struct Route {
    service: &'static str,
    method: &'static str,
    need: Need,
    handler: fn(Arc<Api>, Call) -> BoxFuture<'static, Reply>,
}

macro_rules! routes {
    ($($service:literal { $($method:literal: $need:ident => $handler:path,)* })*) => {
        &[$($(Route { service: $service, method: $method, need: Need::$need, handler: |api, call| Box::pin($handler(api, call)) },)*)*]
    };
}

const ROUTES: &[Route] = routes! {
    "build.bazel.remote.execution.v2.ActionCache" {
        "GetActionResult": Read => action_cache::get,
        "UpdateActionResult": Write => action_cache::update,
    }
    "google.bytestream.ByteStream" {
        "Read": ReadBlobs => bytestream::read,
        "Write": WriteBlobs => bytestream::write,
        "QueryWriteStatus": WriteBlobs => bytestream::query_write_status,
    }
    "build.bazel.remote.execution.v2.ContentAddressableStorage" {
        "FindMissingBlobs": ReadBlobs => cas::find_missing,
        "BatchUpdateBlobs": WriteBlobs => cas::batch_update,
        "BatchReadBlobs": ReadBlobs => cas::batch_read,
        "GetTree": ReadBlobs => cas::get_tree,
        "SplitBlob": ReadBlobs => cas::split,
        "SpliceBlob": WriteBlobs => cas::splice,
    }
    "build.bazel.remote.execution.v2.Capabilities" {
        "GetCapabilities": ReadBlobs => capabilities::get,
    }
    "build.bazel.remote.execution.v2.Execution" {
        "Execute": Execute => execution::execute,
        "WaitExecution": Read => execution::wait,
    }
    "build.bazel.remote.asset.v1.Fetch" {
        "FetchBlob": Read => assets::fetch_blob,
        "FetchDirectory": Read => assets::fetch_directory,
    }
    "build.bazel.remote.asset.v1.Push" {
        "PushBlob": Write => assets::push_blob,
        "PushDirectory": Write => assets::push_directory,
    }
    "google.devtools.remoteworkers.v1test2.Bots" {
        "CreateBotSession": Work => execution::create_bot_session,
        "UpdateBotSession": Work => execution::update_bot_session,
    }
    "buildbarn.completedactionlogger.CompletedActionLogger" {
        "LogCompletedActions": Write => history::log_completed_actions,
    }
    "google.longrunning.Operations" {
        "ListOperations": Read => history::list_operations,
        "GetOperation": Read => execution::get_operation,
        "CancelOperation": Execute => execution::cancel_operation,
    }
    "google.devtools.build.v1.PublishBuildEvent" {
        "PublishLifecycleEvent": Read => build_events::lifecycle,
        "PublishBuildToolEventStream": Read => build_events::stream,
    }
    "buildyard.v1.History" {
        "GetCosts": Read => history::get_costs,
        "Query": Read => history::query,
        "ListLookups": Read => history::list_lookups,
        "ExplainMisses": Read => history::explain_misses,
    }
    "buildyard.v1.Results" {
        "GetOrigin": Read => results::get_origin,
        "Purge": Write => results::purge,
    }
    "buildyard.v1.Queue" {
        "Put": BucketRole => queue::put,
        "PutBatch": BucketRole => queue::put_batch,
        "Get": BucketRole => queue::get,
        "Search": BucketRole => queue::search,
        "Cancel": BucketRole => queue::cancel,
        "CancelBatch": BucketRole => queue::cancel_batch,
        "Peek": BucketRole => queue::peek,
        "Lease": BucketRole => queue::lease,
        "Start": BucketRole => queue::start,
        "Heartbeat": BucketRole => queue::heartbeat,
        "HeartbeatBatch": BucketRole => queue::heartbeat_batch,
        "Succeed": BucketRole => queue::succeed,
        "Fail": BucketRole => queue::fail,
        "Retry": BucketRole => queue::retry,
        "Reset": BucketRole => queue::reset,
        "Pause": BucketRole => queue::pause,
        "GetBucket": BucketRole => queue::get_bucket,
        "DeleteManyBuilds": BucketRole => queue::delete_many_builds,
        "Take": BucketRole => queue::take,
        "Watch": BucketRole => queue::watch,
    }
    "buildyard.v1.BuildEventLog" {
        "AppendEvents": Write => partitions::append,
        "GetBuildRequestEvents": Read => partitions::request_events,
        "GetPartitionEvents": Read => partitions::partition_events,
        "GetJobRunEvents": Read => partitions::job_run_events,
        "GetEventsInRange": Read => partitions::events_in_range,
        "ExecuteQuery": Read => history::query,
        "FollowEvents": Read => partitions::follow,
        "GetCatalog": Read => partitions::catalog,
        "GetBuildRequest": Read => partitions::request,
        "Claim": Write => partitions::claim,
        "Renew": Write => partitions::renew,
        "Release": Write => partitions::release,
        "ListClaims": Read => partitions::claims,
    }
    "justbuild.just_serve.SourceTree" {
        "ServeCommitTree": WriteBlobs => just_serve::commit_tree,
        "ServeArchiveTree": WriteBlobs => just_serve::archive_tree,
        "ServeDistdirTree": WriteBlobs => just_serve::distdir_tree,
        "ServeContent": WriteBlobs => just_serve::content,
        "ServeTree": WriteBlobs => just_serve::tree,
        "CheckRootTree": WriteBlobs => just_serve::check_root_tree,
        "GetRemoteTree": WriteBlobs => just_serve::get_remote_tree,
        "ComputeTreeStructure": WriteBlobs => just_serve::tree_structure,
    }
    "justbuild.just_serve.Target" {
        "ServeTarget": Read => just_serve::target,
        "ServeTargetVariables": Read => just_serve::variables,
        "ServeTargetDescription": WriteBlobs => just_serve::description,
    }
    "justbuild.just_serve.Configuration" {
        "RemoteExecutionEndpoint": Read => just_serve::execution_endpoint,
        "Compatibility": Read => just_serve::compatibility,
    }
    "buildyard.v1.Admin" {
        "CreateToken": Admin => admin::create_token,
        "ListTokens": Admin => admin::list_tokens,
        "RevokeToken": Admin => admin::revoke_token,
        "Backup": Admin => admin::backup,
    }
    "buildyard.v1.Daemon" {
        "GetStatus": Read => get_status,
    }
    "grpc.health.v1.Health" {
        "Check": Nothing => standard::health,
        "Watch": Nothing => standard::health,
    }
    "grpc.reflection.v1.ServerReflection" {
        "ServerReflectionInfo": ReadBlobs => standard::reflection,
    }
    "grpc.reflection.v1alpha.ServerReflection" {
        "ServerReflectionInfo": ReadBlobs => standard::reflection_alpha,
    }
};

pub async fn serve(api: Arc<Api>, request: Request<Incoming>, peer: Peer, waiters: Waiters) -> Response<Body> {
    let (began, path) = (Instant::now(), request.uri().path());
    let (service, method) = path.trim_start_matches('/').split_once('/').unwrap_or_default();
    let Some(route) = ROUTES.iter().find(|route| route.method == method && route.service == service) else {
        api.metrics.count_request("unknown", code_name(Code::Unimplemented as i32), began);
        return framing::failure(Status::unimplemented(format!("buildyard has no method {}", quote(path))));
    };
    let reply = match api.admit(&request, &peer, route.need) {
        Ok(caller) => (route.handler)(api.clone(), Call::new(request, caller, waiters, api.memory.clone())).await,
        Err(refusal) => Err(refusal.into()),
    };
    api.metrics.count_request(
        route.method,
        code_name(reply.as_ref().map_or_else(Status::code, |_| Code::Ok) as i32),
        began,
    );
    reply.unwrap_or_else(|status| {
        match status.code() {
            Code::Internal => tracing::error!(method = route.method, error = status.message(), "a call failed"),
            code => tracing::debug!(method = route.method, ?code, error = status.message(), "a call was refused"),
        }
        framing::failure(status)
    })
}

pub fn unavailable(why: String) -> Response<Body> {
    framing::failure(Status::unavailable(why))
}

async fn get_status(api: Arc<Api>, mut call: Call) -> Reply {
    let GetStatusRequest {} = call.only_message().await?;
    framing::reply(&api.status(&call.caller).await)
}

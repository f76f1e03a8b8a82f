//! The gRPC services, and the one table that routes to them.

mod action_cache;
mod bytestream;
mod capabilities;
mod cas;
mod errors;
mod framing;
mod history;
mod resource;
mod results;
mod standard;

pub use standard::StandardServices;

use super::{Api, Body};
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
    handler: fn(Arc<Api>, Call) -> BoxFuture<'static, Reply>,
}

macro_rules! routes {
    ($($service:literal { $($method:literal => $handler:path,)* })*) => {
        &[$($(Route { service: $service, method: $method, handler: |api, call| Box::pin($handler(api, call)) },)*)*]
    };
}

const ROUTES: &[Route] = routes! {
    "build.bazel.remote.execution.v2.ActionCache" {
        "GetActionResult" => action_cache::get,
        "UpdateActionResult" => action_cache::update,
    }
    "google.bytestream.ByteStream" {
        "Read" => bytestream::read,
        "Write" => bytestream::write,
        "QueryWriteStatus" => bytestream::query_write_status,
    }
    "build.bazel.remote.execution.v2.ContentAddressableStorage" {
        "FindMissingBlobs" => cas::find_missing,
        "BatchUpdateBlobs" => cas::batch_update,
        "BatchReadBlobs" => cas::batch_read,
        "GetTree" => cas::get_tree,
        "SplitBlob" => cas::split,
        "SpliceBlob" => cas::splice,
    }
    "build.bazel.remote.execution.v2.Capabilities" {
        "GetCapabilities" => capabilities::get,
    }
    "buildbarn.completedactionlogger.CompletedActionLogger" {
        "LogCompletedActions" => history::log_completed_actions,
    }
    "google.longrunning.Operations" {
        "ListOperations" => history::list_operations,
        "GetOperation" => history::get_operation,
    }
    "buildyard.v1.History" {
        "GetCosts" => history::get_costs,
        "Query" => history::query,
        "ListLookups" => history::list_lookups,
    }
    "buildyard.v1.Results" {
        "GetOrigin" => results::get_origin,
        "Purge" => results::purge,
    }
    "buildyard.v1.Daemon" {
        "GetStatus" => get_status,
    }
    "grpc.health.v1.Health" {
        "Check" => standard::health,
        "Watch" => standard::health,
    }
    "grpc.reflection.v1.ServerReflection" {
        "ServerReflectionInfo" => standard::reflection,
    }
    "grpc.reflection.v1alpha.ServerReflection" {
        "ServerReflectionInfo" => standard::reflection_alpha,
    }
};

pub async fn serve(api: Arc<Api>, request: Request<Incoming>) -> Response<Body> {
    let (began, path) = (Instant::now(), request.uri().path());
    let (service, method) = path.trim_start_matches('/').split_once('/').unwrap_or_default();
    let Some(route) = ROUTES.iter().find(|route| route.method == method && route.service == service) else {
        api.metrics.count_request("unknown", code_name(Code::Unimplemented as i32), began);
        return framing::failure(Status::unimplemented(format!("buildyard has no method {}", quote(path))));
    };
    let reply = (route.handler)(api.clone(), Call::new(request, api.memory.clone())).await;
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

async fn get_status(api: Arc<Api>, mut call: Call) -> Reply {
    let GetStatusRequest {} = call.only_message().await?;
    framing::reply(&api.status().await)
}
